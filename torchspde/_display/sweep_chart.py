"""The results of a sweep against one of its keys."""

import itertools
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .error_chart import MARKERS, add_legend, set_log_ticks
from .style import COLOURS, VERBATIM, NotebookFigure

_PANEL_INCHES = (3.9, 3.0)
# Positive numbers get a logarithmic axis if the largest is so many times the least.
_LOGARITHMIC_FROM = 30
# The lines' points at one name are spread over this share of the distance to the next.
_SPREAD = 0.5


class SweepPoint(NamedTuple):
    """A result with its interval, at `x` on the line with the label `line`. NaN leaves a gap."""

    line: str
    x: float | str
    value: float
    low: float
    high: float


def _spans_decades(numbers: np.ndarray) -> bool:
    numbers = numbers[np.isfinite(numbers)]
    return len(numbers) > 0 and 0 < _LOGARITHMIC_FROM * numbers.min() <= numbers.max()


def _is_logarithmic(x: np.ndarray) -> bool:
    """Whether these rising numbers are spaced more evenly in their logarithms, as 1, 2, 4 are."""
    if len(x) < 3 or x[0] <= 0:
        return False

    def unevenness(places: np.ndarray) -> float:
        return np.diff(places).max() / np.diff(places).min()

    return unevenness(np.log(x)) < unevenness(x)


def _draw_line(axes: Axes, x: np.ndarray, points: Sequence[SweepPoint], style: str) -> Line2D:
    """Draw the points with their intervals, and return the line for the legend."""
    numbers = np.array([(point.value, point.low, point.high) for point in points])
    values, lows, highs = np.where(np.isfinite(numbers), numbers, np.nan).T
    order = np.argsort(x)
    (line,) = axes.plot(x[order], values[order], style, fillstyle="none", label=points[0].line)
    bars = np.abs([values - lows, highs - values])
    axes.errorbar(x, values, bars, fmt="none", color=line.get_color(), capsize=3)
    return line


def _draw_panel(axes: Axes, points: Sequence[SweepPoint], labels: Sequence[str]) -> list[Line2D]:
    """Draw the lines with these labels. Points at names are not joined."""
    places = list(dict.fromkeys(point.x for point in points))
    has_names = any(isinstance(place, str) for place in places)
    axes.set_prop_cycle(color=COLOURS)
    lines = []
    for number, label in enumerate(labels):
        own = [point for point in points if point.line == label]
        # Colours and markers are equally many, so each round of the colours shifts the markers.
        marker = MARKERS[(number + number // len(COLOURS)) % len(MARKERS)]
        if has_names:
            shift = _SPREAD * ((number + 0.5) / len(labels) - 0.5)
            x = np.array([places.index(point.x) + shift for point in own])
            lines.append(_draw_line(axes, x, own, marker))
        else:
            lines.append(_draw_line(axes, np.array([point.x for point in own]), own, marker + "-"))

    if has_names:
        names = [textwrap.fill(str(place), 24) for place in places]
        is_crowded = len(names) * max(map(len, names)) > 36
        axes.set_xticks(range(len(names)), names, fontsize="small", **VERBATIM)
        if is_crowded:
            for text in axes.get_xticklabels():
                text.set(rotation=30, horizontalalignment="right")
        axes.set_xlim(-0.5, len(names) - 0.5)
    else:
        numbers = np.unique(np.array(places, float))
        # The axis also reaches the jobs that have no results.
        axes.update_datalim([(x, 0) for x in numbers], updatey=False)
        if _is_logarithmic(numbers):
            axes.set_xscale("log")
            set_log_ticks(axes.xaxis, numbers.tolist())
    may_be_negative = any(point.low < 0 for point in points)
    if not may_be_negative and _spans_decades(np.array([point.value for point in points])):
        axes.set_yscale("log")
        set_log_ticks(axes.yaxis)
    axes.grid(alpha=0.25)
    return lines


def sweep_chart(panels: Mapping[str, Sequence[SweepPoint]], x_label: str, title: str) -> Figure:
    """A panel for each name, and one legend of the lines that have any value."""
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    points = itertools.chain(*panels.values())
    labels = list(dict.fromkeys(point.line for point in points if not math.isnan(point.value)))
    width, height = _PANEL_INCHES
    size = (max(columns, 1.5) * width, rows * height + 0.6 + 0.1 * len(labels))
    figure = NotebookFigure(figsize=size, layout="constrained")
    for number, (name, own) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, number)
        lines = _draw_panel(axes, own, labels)
        axes.set_xlabel(x_label, **VERBATIM)
        axes.set_title(textwrap.fill(name, 40), fontsize="medium", **VERBATIM)
    figure.suptitle(title, fontsize="medium", **VERBATIM)
    if any(labels):
        add_legend(figure, lines, columns=max(columns, 2))
    return figure
