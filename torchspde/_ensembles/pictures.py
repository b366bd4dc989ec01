"""What the plots and films of a simulation's mean and variance show."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from .._bases.domain import Extent
from .._core import validate
from .._core.complex_pairs import part_names
from .._core.errors import InputError
from .._display.frames import Frames, Shown, Slice, ensemble_caption, slice_positions, with_stops
from .._results.pictures import extents_of
from .._results.quantities import FieldChoice
from .._results.solution import Solution
from .._storage.files import Arrays
from .moments import Summary


class Summarised(Protocol):
    """What is read of `Statistics` here."""

    @property
    def paths(self) -> int: ...
    @property
    def left_out(self) -> int: ...
    @property
    def axes(self) -> Arrays: ...
    @property
    def field(self) -> Summary: ...
    @property
    def field_names(self) -> tuple[str, ...]: ...
    @property
    def stop_times(self) -> np.ndarray | None: ...
    @property
    def solution(self) -> Solution | None: ...
    @property
    def cells(self) -> np.ndarray | None: ...


def _space(result: Summarised) -> Arrays:
    return {name: points for name, points in result.axes.items() if name != "t"}


def extents(result: Summarised) -> dict[str, Extent]:
    """The range of each coordinate."""
    if result.solution is not None:
        return extents_of(result.solution._domain)
    return {name: Extent(x.min(), x.max(), False) for name, x in _space(result).items()}


def _with_walls(result: Summarised, frames: Frames) -> Frames:
    """The frames of all fields on a line, continued to each wall that holds all paths alike."""
    kept = result.solution
    if kept is None or len(frames.axes) > 1:
        return frames
    lift = kept._lift
    if lift is not None:
        paths, times, _ = lift.amplitudes.shape
        # A stopped path keeps the data of its own time.
        if paths > 1 or (times > 1 and result.stop_times is not None):
            return frames
        # One kept path cannot show whether the others have the same data.
        if len(kept.coefficients) == 1 and result.paths > 1:
            return frames
    domain = kept._domain
    robins = [own.bases[0].robin_coefficients for own in domain.by_field]
    x = frames.axes["x"]
    for side, wall in enumerate(domain.extents[0][:2]):
        is_held = [each is not None and each[side] is None for each in robins]
        if not any(is_held):
            continue
        first = kept._picked([0])._split()
        held = replace(first, coefficients=first.coefficients.nan_to_num()).values([wall])
        data = held.numpy(force=True).reshape(len(frames.times), -1)
        place = side * len(x)
        x = np.insert(x, place, wall)
        shown = []
        for number, (name, centre, spread) in enumerate(frames.shown):
            gap = 0.0 if is_held[number % len(is_held)] else np.nan
            centre = np.insert(centre, place, data[:, number] + gap, 1)
            spread = None if spread is None else np.insert(spread, place, gap, 1)
            shown.append(Shown(name, centre, spread))
        frames = replace(frames, axes={"x": x}, shown=shown)
    return frames


def _root_mean_square(name: str, parts: Sequence[Shown], paths: int) -> Shown:
    """That of a complex field's modulus, which the moments of its two `parts` give."""
    squares = sum(each.centre**2 for each in parts)
    if paths == 1:
        return Shown(f"|{name}|", np.sqrt(squares))
    variance = sum(each.spread**2 for each in parts if each.spread is not None)
    return Shown(f"root mean square of |{name}|", np.sqrt(squares + variance * (1 - 1 / paths)))


def _chosen(shown: Sequence[Shown], field: FieldChoice, paths: int) -> list[Shown]:
    """What a user's `field` stands for. A complex one has its parts and its modulus."""
    by_name = {each.name: each for each in shown}
    wholes = [name.removesuffix("_re") for name in list(by_name)[::2]]
    names = wholes if part_names(wholes) == tuple(by_name) else list(by_name)
    listed: Sequence[object] = field if validate.is_list(field) else [field]  # type: ignore[assignment]
    chosen = []
    for name in names if field is None else listed:
        if not isinstance(name, str):
            name = names[validate.count("field", name, 0, len(names) - 1)]
        if name in by_name:
            chosen.append(by_name[name])
        elif name in names:
            parts = [by_name[part] for part in part_names([name])]
            chosen += [*parts, _root_mean_square(name, parts, paths)]
        else:
            raise InputError(
                f"field={name!r} is not known. The choices are: {', '.join(names)}. Statistics "
                "have only the fields' own moments, but solution.plot draws a formula of the kept "
                "paths."
            )
    if not chosen:
        raise InputError(f"field={field!r} is empty: give at least one field.")
    return chosen


def frames_of(
    result: Summarised,
    when: list[int] | None = None,
    field: FieldChoice = None,
    slice: Slice = None,
) -> Frames:
    """The frames at the positions `when`, by default at all. The rest is as for `plot`."""
    paths = result.paths - result.left_out
    mean = result.field.mean
    deviation = np.sqrt(result.field.variance)
    if len(result.field_names) == 1:
        mean = mean[:, None]
        deviation = deviation[:, None]
    shown = [
        Shown(name, mean[:, number], deviation[:, number] if paths > 1 else None)
        for number, name in enumerate(result.field_names)
    ]
    words = ensemble_caption(paths, result.left_out)
    frames = _with_walls(result, Frames(result.axes["t"], _space(result), shown, words))
    frames = frames if when is None else frames.at(when)
    frames = replace(frames, shown=_chosen(frames.shown, field, paths))
    if result.stop_times is not None:
        frames = with_stops(frames, result.stop_times)
    return frames.sliced(slice_positions(slice, extents(result)), result.cells)
