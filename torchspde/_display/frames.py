"""The part of a result that a plot shows."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from .._core import validate
from .._core.errors import InputError
from .._core.phrases import counted
from .summaries import span

# The saved times, or the points along one of x, y and z.
Coordinate = Annotated[np.ndarray, "points"]
Fields = Annotated[np.ndarray, "times fields *points"]
_SNAPSHOTS = 4


@dataclass(frozen=True)
class Frames:
    """Fields to draw: one path as `centre`, or a mean with its standard deviation as `spread`."""

    times: Coordinate
    grid: Sequence[Coordinate]
    names: Sequence[str]
    centre: Fields
    spread: Fields | None
    caption: str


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


def shown_times(times: Coordinate, t: object, coordinates: int) -> list[int]:
    """`time_indices` for a plot, in which "all" gives only a few images."""
    if is_all(t) and coordinates > 1:
        return snapshot_indices(len(times))
    return time_indices(times, t)


def shown_fields(names: Sequence[str], field: object, in_pairs: bool = False) -> list[int]:
    """The positions of the fields that a user means by a name or a number. None means all.

    `in_pairs` says that they are the parts of complex fields, which `field` may mean whole.
    """
    if field is None:
        return list(range(len(names)))
    if in_pairs and field not in names:
        (whole,) = shown_fields([name.removesuffix("_re") for name in names[::2]], field)
        return [2 * whole, 2 * whole + 1]
    if isinstance(field, numbers.Integral):
        return [validate.count("field", field, 0, len(names) - 1)]
    return [list(names).index(validate.choice("field", field, names))]


def ensemble_caption(paths: int, left_out: int) -> str:
    """What a mean is taken over, in words."""
    caption = counted(paths, "path")
    return f"{caption} ({left_out} failed and left out)" if left_out else caption
