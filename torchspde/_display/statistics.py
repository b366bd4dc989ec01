"""The plot of a simulation's mean and variance."""

from collections.abc import Mapping, Sequence
from typing import Annotated

import numpy as np

from .clouds import rasterized
from .frames import Coordinate, Frames, ensemble_caption, is_all, shown_fields, shown_times
from .maps import grid_of
from .plots import Drawing, GivenAxes, draw

Moment = Annotated[np.ndarray, "times [fields] *points"]


def plot_statistics(
    axes: Mapping[str, Coordinate],
    names: Sequence[str],
    mean: Moment,
    variance: Moment,
    paths: int,
    left_out: int,
    t: object = None,
    field: object = None,
    ax: GivenAxes = None,
    cells: np.ndarray | None = None,
) -> Drawing:
    """Draw as `Solution.plot` does. `axes` has the times and then each coordinate."""
    times = axes["t"]
    grid = grid_of(axes)
    when = shown_times(times, t, len(grid))
    which = shown_fields(names, field)
    if len(names) == 1:
        mean = mean[:, None]
        variance = variance[:, None]
    mean = mean[when][:, which]
    variance = variance[when][:, which]
    if cells is not None:
        grid, (mean, variance) = rasterized(grid, cells, mean, variance)
        variance = variance.clip(0)
    frames = Frames(
        times=times[when],
        grid=grid,
        names=[names[number] for number in which],
        centre=mean,
        spread=np.sqrt(variance) if paths > 1 else None,
        caption=ensemble_caption(paths, left_out),
    )
    return draw(frames, is_all(t), ax)
