"""The figures that the command saves. Pyplot does not know of them."""

from collections.abc import Mapping, Sequence
from typing import Annotated, NamedTuple, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .error_chart import set_log_ticks
from .frames import Coordinate, Frames, snapshot_indices
from .plots import draw_figure, in_rows
from .style import COLOURS, VERBATIM


class CurvesInTime(Protocol):
    """A spectrum or a correlation of each of `names`, at every saved time."""

    @property
    def axis(self) -> Coordinate: ...
    @property
    def mean(self) -> Annotated[np.ndarray, "times [fields] axis"]: ...
    @property
    def margin(self) -> Annotated[np.ndarray, "times [fields] axis"]: ...
    @property
    def names(self) -> tuple[str, ...]: ...


class _Labels(NamedTuple):
    """The words and the scale of a panel for a spectrum or a correlation."""

    axis: str
    values: str
    is_logarithmic: bool


_LABELS = {
    "spectrum": _Labels("wavenumber k", "sum over a shell", True),
    "structure_factor": _Labels("wavenumber k", "S(k)", True),
    "spatial_correlation": _Labels("distance r", "C(r)", False),
    "time_correlation": _Labels("time s", "C(s, t)", False),
}


def space_time(frames: Frames) -> Figure:
    """A figure of time against the first axis, along the line through the middle of any other."""
    for name, points in list(frames.axes.items())[1:]:
        frames = frames.cut(name, (points[0] + points[-1]) / 2)
    return draw_figure(Figure(), frames, all_times=True)


def snapshots(frames: Frames) -> Figure:
    """A figure of a few times, as curves or as images."""
    return draw_figure(Figure(), frames.at(snapshot_indices(len(frames.times))), all_times=False)


def _draw_interval(
    panel: Axes, x: Coordinate, mean: np.ndarray, margin: np.ndarray, colour: str, label: str = ""
) -> None:
    panel.plot(x, mean, color=colour, label=label)
    panel.fill_between(x, mean - margin, mean + margin, color=colour, alpha=0.25, linewidth=0)


def _of_intervals(count: int, paths: str) -> tuple[Figure, list[Axes]]:
    figure = Figure()
    figure.suptitle(f"mean of {paths}, with its 95% interval", fontsize="medium")
    return figure, in_rows(count, 4.0, 3.1).on(figure)


def functionals(
    times: Coordinate, summaries: Mapping[str, Sequence[np.ndarray]], paths: str
) -> Figure:
    """A figure of each functional in time. A summary starts with the mean and its margin."""
    figure, panels = _of_intervals(len(summaries), paths)
    for panel, (name, (mean, margin, *_)) in zip(panels, summaries.items(), strict=True):
        _draw_interval(panel, times, mean, margin, COLOURS[0])
        panel.set_xlabel("t")
        panel.set_title(name, fontsize="medium", **VERBATIM)
    return figure


def correlations(times: Coordinate, found: Mapping[str, CurvesInTime], paths: str) -> Figure:
    """A figure of spectra and correlations at a few times, with a panel for each kind and field."""
    listed = [(kind, n) for kind, curves in found.items() for n in range(len(curves.names))]
    figure, panels = _of_intervals(len(listed), paths)
    # The first time is mostly the initial value, which has no noise yet.
    chosen = snapshot_indices(len(times))[1:] or [0]
    for panel, (kind, number) in zip(panels, listed, strict=True):
        curves = found[kind]
        labels = _LABELS[kind]
        shown = curves.axis > 0 if labels.is_logarithmic else np.isfinite(curves.axis)
        shape = (len(times), len(curves.names), -1)
        # A field has no value at the wavenumbers of a field with other walls.
        shown &= ~np.isnan(curves.mean.reshape(shape)[:, number]).all(0)
        mean = curves.mean.reshape(shape)[:, number, shown]
        margin = curves.margin.reshape(shape)[:, number, shown]
        for frame, colour in zip(chosen, COLOURS, strict=False):
            label = f"t = {times[frame]:.4g}"
            _draw_interval(
                panel, curves.axis[shown], mean[frame].real, margin[frame], colour, label
            )
        if labels.is_logarithmic and (mean[chosen].real > 0).any():
            panel.set(xscale="log", yscale="log")
            set_log_ticks(panel.xaxis)
            set_log_ticks(panel.yaxis)
        values = f"real part of {labels.values}" if np.iscomplexobj(mean) else labels.values
        panel.set(xlabel=labels.axis, ylabel=values)
        title = f"{kind.replace('_', ' ')} of {curves.names[number]}"
        panel.set_title(title, fontsize="medium", **VERBATIM)
        panel.legend(fontsize="small")
    return figure
