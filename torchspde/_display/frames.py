"""The part of a result that a plot shows."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from .._core import validate
from .._core.errors import InputError
from .clouds import rasterized
from .summaries import counted, span

Axis = Annotated[np.ndarray, "points"]
Fields = Annotated[np.ndarray, "times fields *points"]
_SNAPSHOTS = 4


@dataclass(frozen=True)
class Frames:
    """One path, or a mean with its standard deviation as `spread`."""

    times: Axis
    grid: Sequence[Axis]
    names: Sequence[str]
    centre: Fields
    spread: Fields | None
    caption: str


def snapshot_indices(count: int) -> list[int]:
    return np.unique(np.linspace(0, count - 1, _SNAPSHOTS).round().astype(int)).tolist()


def time_indices(times: Axis, t: Any) -> list[int]:
    """Where one time or a list of them was saved. None is the last."""
    if t is None:
        return [len(times) - 1]
    indices = []
    for given in t if validate.is_list(t) else [t]:
        value = given.item() if getattr(given, "ndim", None) == 0 else given
        distances = np.abs(times.astype(float) - validate.finite("t", value))
        nearest = int(distances.argmin())
        # The slack admits float32, and a time as a message prints it.
        if distances[nearest] > 1e-5 * abs(value) + 1e-12 * abs(times[-1]):
            raise InputError(
                f"t={value:g} was not saved: the result has {span(times)}, and the nearest is "
                f"t={times[nearest]:g}. Use that, or solve with save_at."
            )
        indices.append(nearest)
    if not indices:
        raise InputError(f"t={t!r} is empty: give at least one time.")
    return indices


def is_all(t: Any) -> bool:
    return isinstance(t, str) and bool(validate.choice("t", t, ["all"]))


def shown_times(times: Axis, t: Any, dimensions: int) -> list[int]:
    if not is_all(t):
        return time_indices(times, t)
    return list(range(len(times))) if dimensions == 1 else snapshot_indices(len(times))


def shown_fields(names: Sequence[str], field: Any, in_pairs: bool = False) -> list[int]:
    """`in_pairs` says that they are the parts of complex fields, which `field` may mean whole."""
    if field is None:
        return list(range(len(names)))
    if in_pairs and field not in names:
        (whole,) = shown_fields([name.removesuffix("_re") for name in names[::2]], field)
        return [2 * whole, 2 * whole + 1]
    if isinstance(field, numbers.Integral):
        return [validate.count("field", field, 0, len(names) - 1)]
    return [list(names).index(validate.choice("field", field, names))]


def ensemble_caption(paths: int, left_out: int) -> str:
    return counted(paths, "path") + f" ({left_out} failed and left out)" * bool(left_out)


def plot_statistics(
    axes: Mapping[str, Axis],
    names: Sequence[str],
    mean: np.ndarray,
    variance: np.ndarray,
    paths: int,
    left_out: int,
    t: Any = None,
    field: Any = None,
    ax: Any = None,
    cells: np.ndarray | None = None,
) -> Any:
    """As `Solution.plot`, from a mean and a variance shaped (times, [fields,] *points)."""
    from .plots import draw

    times, *grid = axes.values()
    when, which = shown_times(times, t, len(grid)), shown_fields(names, field)
    shape = (len(times), len(names), *mean.shape[1 + (len(names) > 1) :])
    centre, square = (part.reshape(shape)[when][:, which] for part in (mean, variance))
    if cells is not None:
        grid, (centre, square) = rasterized(grid, cells, centre, square)
        square = square.clip(0)
    spread, caption = np.sqrt(square) if paths > 1 else None, ensemble_caption(paths, left_out)
    frames = Frames(times[when], grid, [names[i] for i in which], centre, spread, caption)
    return draw(frames, is_all(t), ax)
