"""Log-log charts of error against cost or time."""

import itertools
import math
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^vDPX"
# Text properties for what a user may have written, in which $ is only a sign.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}


class Curve(NamedTuple):
    label: str
    x: Sequence[float]
    errors: Sequence[float]
    expected: float = math.nan


def error_chart(curves: Sequence[Curve], title: str, x_label: str, y_label: str) -> Figure:
    """Dashed lines have the expected slopes, and end at each curve's last point."""
    figure = Figure(figsize=(7.2, 5), layout="constrained")
    axes = figure.subplots()
    entries = []
    for curve, colour, marker in zip(curves, itertools.cycle(COLOURS), itertools.cycle(_MARKERS)):
        x, errors = np.array(curve.x, float), np.array(curve.errors, float)
        errors[errors <= 0] = np.nan
        entries += axes.plot(
            x, errors, marker=marker, color=colour, label=curve.label, fillstyle="none"
        )
        if math.isfinite(curve.expected):
            guide = errors[-1] * (x / x[-1]) ** -curve.expected
            axes.plot(x, guide, "--", color=colour, linewidth=0.8, alpha=0.6)
    if any(math.isfinite(curve.expected) for curve in curves):
        entries += axes.plot([], [], "--", color="grey", linewidth=0.8, label="slopes from theory")
    if any(error > 0 for curve in curves for error in curve.errors):
        axes.set(xscale="log", yscale="log")
    axes.set_xlabel(x_label, **VERBATIM)
    axes.set_ylabel(y_label, **VERBATIM)
    # Matplotlib's own wrapping measures the words as mathtext.
    axes.set_title(textwrap.fill(title, 80), fontsize="medium", **VERBATIM)
    axes.grid(alpha=0.25)
    # The labels are filled in afterwards, since a legend drops those that start with _.
    legend = figure.legend(
        entries,
        ["-"] * len(entries),
        loc="outside lower center",
        fontsize="small",
        frameon=False,
        ncols=1 + (len(curves) < 6),
    )
    for text, line in zip(legend.get_texts(), entries, strict=True):
        text.set(text=line.get_label(), **VERBATIM)
    return figure
