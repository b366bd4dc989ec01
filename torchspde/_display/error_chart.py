"""Log-log charts of error against cost or time."""

import itertools
import math
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .style import COLOURS, VERBATIM, NotebookFigure

MARKERS = "os^vDPX"
_MOST_TICKS = 9


class ErrorCurve(NamedTuple):
    """One line of a chart, with the order that theory `expected` and the errors' `spreads`."""

    label: str
    x: Sequence[float]
    errors: Sequence[float]
    expected: float = math.nan
    spreads: Sequence[float] | None = None


def _tick_label(value: float, position: float) -> str:
    if 1e-3 <= value < 1e6:
        return f"{value:.0f}" if value >= 100 else f"{value:.3g}"
    digits, exponent = f"{value:.2e}".split("e")
    return f"{float(digits):g}e{int(exponent)}"


def set_log_ticks(axis: Axis, sizes: Sequence[float] = ()) -> None:
    """Put ticks at `sizes` if their labels have room, and else at round numbers."""
    low, high = np.log10(axis.get_view_interval())
    decades = high - low
    if len(sizes) and (np.diff(np.log10(sizes)) > decades / (1.5 * _MOST_TICKS)).all():
        axis.set_major_locator(ticker.FixedLocator(sizes))
        axis.set_minor_locator(ticker.NullLocator())
    else:
        multiples = (1, 2, 5) if 3 * decades < _MOST_TICKS else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=multiples))
    axis.set_major_formatter(_tick_label)
    axis.set_minor_formatter(ticker.NullFormatter())


def _draw_curve(axes: Axes, curve: ErrorCurve, colour: str, marker: str) -> Line2D:
    """Draw the errors, their bars and the expected slope. Returns the line for the legend."""
    x = np.array(curve.x, float)
    errors = np.array(curve.errors, float)
    errors[errors <= 0] = np.nan
    (line,) = axes.plot(x, errors, marker=marker, color=colour, label=curve.label, fillstyle="none")
    if curve.spreads is not None:
        # A bar that reached zero would have no end on this scale.
        bars = np.array([np.minimum(curve.spreads, 0.9 * errors), curve.spreads])
        axes.errorbar(x, errors, bars, fmt="none", color=colour, capsize=3)
    if math.isfinite(curve.expected):
        guide = errors[-1] * (x / x[-1]) ** -curve.expected
        axes.plot(x, guide, "--", color=colour, linewidth=0.8, alpha=0.6)
    return line


def add_legend(figure: Figure, lines: Sequence[Line2D], columns: int) -> None:
    """Put a legend of the lines below the figure, with their labels exactly as they are."""
    # The labels are filled in afterwards, since a legend drops those that start with _.
    legend = figure.legend(
        lines,
        ["-"] * len(lines),
        loc="outside lower center",
        fontsize="small",
        frameon=False,
        ncols=columns,
    )
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), **VERBATIM)


def error_chart(
    curves: Sequence[ErrorCurve], title: str, x_label: str, y_label: str, tick_sizes: bool = False
) -> Figure:
    """A log-log chart of the curves, with dashed lines of the expected slopes.

    `tick_sizes` puts the ticks at the curves' own x.
    """
    figure = NotebookFigure(figsize=(7.2, 5), layout="constrained")
    axes = figure.subplots()
    styled = zip(curves, itertools.cycle(COLOURS), itertools.cycle(MARKERS))
    lines = [_draw_curve(axes, curve, colour, marker) for curve, colour, marker in styled]
    if any(math.isfinite(curve.expected) for curve in curves):
        lines += axes.plot([], [], "--", color="grey", linewidth=0.8, label="slopes from theory")
    if any(error > 0 for curve in curves for error in curve.errors):
        axes.set(xscale="log", yscale="log")
        sizes = sorted({x for curve in curves for x in curve.x})
        set_log_ticks(axes.xaxis, sizes if tick_sizes else ())
        set_log_ticks(axes.yaxis)
    axes.set_xlabel(x_label, **VERBATIM)
    axes.set_ylabel(y_label, **VERBATIM)
    # Matplotlib's own wrapping measures the words as mathtext.
    axes.set_title(textwrap.fill(title, 80), fontsize="medium", **VERBATIM)
    axes.grid(alpha=0.25)
    add_legend(figure, lines, columns=2 if len(curves) < 6 else 1)
    return figure
