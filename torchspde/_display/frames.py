"""The part of a result that a plot shows."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Literal, NamedTuple

import numpy as np
from torch import Tensor

from .._bases.domain import Extent
from .._core import validate
from .._core.errors import InputError
from .._core.phrases import counted, only_if
from .clouds import Raster, Segments
from .summaries import span

# The saved times, or the points along one coordinate.
Coordinate = Annotated[np.ndarray, "points"]
Movie = Annotated[np.ndarray, "times *points"]
Times = float | Sequence[float] | Tensor | Literal["all"] | None
# The position of a cut along some coordinates, by their names.
Slice = Mapping[str, float] | None
_SNAPSHOTS = 4


class Shown(NamedTuple):
    """A real quantity: one path as `centre`, or a mean with its standard deviation as `spread`."""

    name: str
    centre: Movie
    spread: Movie | None = None

    @property
    def edges(self) -> tuple[Movie, Movie]:
        """The lower and the upper edge of its band."""
        spread = 0.0 if self.spread is None else self.spread
        return self.centre - spread, self.centre + spread

    def mapped(self, function: Callable[[Movie], Movie]) -> "Shown":
        spread = None if self.spread is None else function(self.spread)
        return Shown(self.name, function(self.centre), spread)


@dataclass(frozen=True)
class Frames:
    """Quantities to draw, on the product of `times` and the `axes`.

    Attributes:
        paths: which paths they come from, in words.
        cuts: where they were cut, such as "z = 0.5".
        outline: the wall of a mesh.
        remarks: further lines of the caption.
        stop_time: when the one path that is shown has stopped.
        compared: the names of quantities whose images share one colour scale.
    """

    times: Coordinate
    axes: Mapping[str, Coordinate]
    shown: Sequence[Shown]
    paths: str
    cuts: tuple[str, ...] = ()
    outline: Segments | None = None
    remarks: tuple[str, ...] = ()
    stop_time: float = math.inf
    compared: tuple[str, ...] = ()

    @property
    def has_spread(self) -> bool:
        return any(each.spread is not None for each in self.shown)

    @property
    def is_map(self) -> bool:
        return tuple(self.axes) == ("lon", "lat")

    @property
    def caption(self) -> str:
        """The paths and the cuts, and below them the remarks."""
        cuts = only_if(self.cuts, f", slice at {', '.join(self.cuts)}")
        return "\n".join([self.paths + cuts, *self.remarks])

    def with_remark(self, remark: str) -> "Frames":
        return replace(self, remarks=(*self.remarks, remark))

    def mapped(self, function: Callable[[Movie], Movie]) -> "Frames":
        return replace(self, shown=[each.mapped(function) for each in self.shown])

    def at(self, when: list[int]) -> "Frames":
        """The frames at these positions."""
        return replace(self.mapped(lambda movie: movie[when]), times=self.times[when])

    def cut(self, name: str, position: float) -> "Frames":
        """The frames at the point of one axis that is nearest to `position`."""
        points = self.axes[name]
        index = int(np.abs(points - position).argmin())
        # It is counted from the end, since a mesh's x and y share their axis.
        axis = list(self.axes).index(name) - len(self.axes)
        found = 0.0 if abs(points[index]) < 1e-12 * np.ptp(points) else points[index]
        return replace(
            self.mapped(lambda movie: movie.take(index, axis)),
            axes={other: along for other, along in self.axes.items() if other != name},
            cuts=(*self.cuts, f"{name} = {found:.4g}"),
        )

    def sliced(self, positions: Mapping[str, float], cells: np.ndarray | None = None) -> "Frames":
        """The frames cut at the `positions`. With a mesh's `cells`, they become images first."""
        frames = self
        if "z" in positions and (cells is None or self.shown[0].centre.ndim == 3):
            frames = frames.cut("z", positions["z"])
        if cells is not None:
            frames = frames._rasterized(cells)
        for name in sorted(positions.keys() & frames.axes.keys()):
            frames = replace(frames.cut(name, positions[name]), outline=None)
        return frames

    def _rasterized(self, cells: np.ndarray) -> "Frames":
        if len(self.axes) != self.shown[0].centre.ndim:
            raise InputError("Only a plane Eigenbasis can be drawn. Plot its values() yourself.")
        raster = Raster(self.axes["x"], self.axes["y"], cells)
        axes = {**self.axes, "x": raster.x, "y": raster.y}
        return replace(self.mapped(raster.image), axes=axes, outline=raster.outline)

    def time_labels(self) -> list[str]:
        """The text "t = ..." for each time, with digits enough to tell them apart."""
        for digits in range(4, 17):
            labels = [f"t = {t:.{digits}g}" for t in self.times]
            if len(set(labels)) == len(set(self.times)):
                break
        return [
            f"t = {self.stop_time:.{digits}g} (stopped)" if t > self.stop_time else label
            for t, label in zip(self.times, labels, strict=True)
        ]


def with_stops(frames: Frames, stop_times: Annotated[np.ndarray, "paths"]) -> Frames:
    """The frames of paths with these `stop_times`, saying so if any has stopped before the last."""
    last = frames.times.max()
    stopped = stop_times[stop_times < last]
    if not len(stopped):
        return frames
    if len(stop_times) > 1:
        return frames.with_remark(f"{len(stopped)} stopped before t = {last:.4g}, and held since")
    frames = frames.with_remark(f"stopped at t = {stopped[0]:.4g}, and held since")
    return replace(frames, stop_time=float(stopped[0]))


def slice_positions(given: object, extents: Mapping[str, Extent]) -> dict[str, float]:
    """Where a user's `slice` cuts. In three dimensions, the default is the middle of z."""
    if given is None or given == {}:
        return {"z": (extents["z"].low + extents["z"].high) / 2} if "z" in extents else {}
    if len(extents) == 1:
        raise InputError(f"slice={given!r:.60} would leave nothing of a line. Leave it out.")
    if not isinstance(given, Mapping) or len(given) >= len(extents):
        raise InputError(
            f"slice={given!r:.60} is not valid: give positions for some but not all of "
            f"{', '.join(extents)}, as in {{'{list(extents)[-1]}': 0.5}}."
        )
    positions = {}
    for name, value in given.items():
        low, high, periodic = extents[validate.choice("slice", name, extents)]
        position = validate.finite(f"slice[{name!r}]", value)
        if periodic:
            position = low + (position - low) % (high - low)
        if not low <= position <= high:
            raise InputError(
                f"slice has {name}={value:g}, outside the domain [{low:g}, {high:g}]. Give a "
                "position within it."
            )
        positions[name] = position
    return positions


def snapshot_indices(count: int) -> list[int]:
    """The positions of a few of `count` times, evenly spread from the first to the last."""
    return np.unique(np.linspace(0, count - 1, _SNAPSHOTS).round().astype(int)).tolist()


def _time_index(times: Coordinate, t: object) -> int:
    value = validate.finite("t", t.item() if getattr(t, "ndim", None) == 0 else t)  # type: ignore[attr-defined]
    distances = np.abs(times.astype(float) - value)
    nearest = int(distances.argmin())
    # The slack admits float32, and a time as a message prints it.
    if distances[nearest] > 1e-5 * abs(value) + 1e-12 * abs(times[-1]):
        raise InputError(
            f"t={value:g} was not saved: the result has {span(times)}, and the nearest is "
            f"t={times[nearest]:g}. Use that, or solve with save_at."
        )
    return nearest


def is_all(t: object) -> bool:
    """Whether a user asked for all times. Any other word is refused."""
    return isinstance(t, str) and bool(validate.choice("t", t, ["all"]))


def is_several(t: object) -> bool:
    """Whether a result for this `t` has an axis of times."""
    return is_all(t) or validate.is_list(t)


def time_indices(times: Coordinate, t: object) -> list[int]:
    """The positions among `times` of one time, of a list of them, or of "all". None is the last."""
    if t is None:
        return [len(times) - 1]
    if is_all(t):
        return list(range(len(times)))
    if not validate.is_list(t):
        return [_time_index(times, t)]
    indices = [_time_index(times, each) for each in t]  # type: ignore[attr-defined]
    if not indices:
        raise InputError(f"t={t!r} is empty: give at least one time.")
    return indices


def shown_times(
    times: Coordinate, t: object, slice: Slice, extents: Mapping[str, Extent]
) -> list[int]:
    """`time_indices` for a plot, in which "all" gives only a few images."""
    if is_all(t) and len(extents) - len(slice_positions(slice, extents)) > 1:
        return snapshot_indices(len(times))
    return time_indices(times, t)


def ensemble_caption(paths: int, left_out: int) -> str:
    """What a mean is taken over, in words."""
    caption = counted(paths, "path")
    return f"{caption} ({left_out} failed and left out)" if left_out else caption
