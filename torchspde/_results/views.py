"""What is computed from a solution's coefficients, to be looked at."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._bases.domain import Domain
from .._core import validate
from .._core.errors import InputError, warn
from .._core.functions import as_real
from .._display import frames
from .._display.clouds import rasterized

if TYPE_CHECKING:
    from .solution import Solution

# By dimension, the points on an axis that make a few modes look smooth.
_SMOOTH = {1: 255, 2: 127, 3: 47}
_NUMBERS_AT_ONCE = 2**22


class Spectrum(NamedTuple):
    """The mean `power` in the shell around each of `wavenumbers`."""

    wavenumbers: Annotated[Tensor, "shells"]
    power: Annotated[Tensor, "[times] [fields] shells"]


def checked_points(box: Domain, x: Sequence[Any]) -> list[np.ndarray]:
    try:
        points = [np.atleast_1d(as_real("x", a).double().numpy(force=True)) for a in x]
    except (TypeError, ValueError):
        raise InputError(f"values got {x!r:.60}: give lists of real numbers.") from None
    shapes = [axis.shape for axis in points]
    if len(points) != box.coordinates or any(len(shape) != 1 for shape in shapes):
        raise InputError(
            f"values got shapes {shapes}: give one flat list of points for each of the "
            f"{box.coordinates} axes."
        )
    return list(box.checked_points(points))


def _survivors(solution: "Solution", times: list[int]) -> tuple["Solution", int]:
    """The paths that did not fail, and the number that did."""
    if solution.failed is None:
        return solution._picked(times=times), 0
    if solution.failed.all():
        raise InputError(
            f"All {len(solution.failed)} paths failed, so there is no mean. "
            "plot(t='all', path=0) shows one up to its failure."
        )
    return solution._picked(~solution.failed, times), int(solution.failed.sum())


def spectrum(solution: "Solution", t: Any) -> Spectrum:
    times, modes = solution.times.numpy(force=True), solution._modes
    every, boxes = frames.is_all(t), solution._domain.by_field
    when = list(range(len(times))) if every else frames.time_indices(times, t)
    chosen, left_out = _survivors(solution, when)
    y = chosen.coefficients
    if left_out:
        warn(f"The spectrum is the mean of {frames.ensemble_caption(len(y), left_out)}.")
    boxes = boxes[:: 1 + y.is_complex()]
    lowest = [-axis.rates(min(2, axis.most_modes)).detach() for box in boxes for axis in box.bases]
    width = min((float(k2) for pair in lowest for k2 in pair if k2 > 1e-20), default=1.0) ** 0.5
    lengths = np.sqrt([box.squared_wavenumbers(modes).detach().numpy().ravel() for box in boxes])
    shells, members = np.unique(np.floor(lengths.ravel() / width + 0.5), return_inverse=True)
    squares = y.abs().square().mean(0).flatten(-len(modes))
    index = torch.as_tensor(members.reshape(len(boxes), -1), device=y.device).squeeze(0)
    power = squares.new_zeros(*squares.shape[:-1], len(shells))
    power = power.scatter_add(-1, index.expand(squares.shape), squares)
    wavenumbers = torch.as_tensor(shells * width).to(power)
    return Spectrum(wavenumbers, power if every or validate.is_list(t) else power[0])


@torch.no_grad()
def frames_of(solution: "Solution", t: Any, path: Any, field: Any) -> frames.Frames:
    times, modes, box = solution.times.numpy(force=True), solution._modes, solution._domain
    when = frames.shown_times(times, t, box.coordinates)
    which = frames.shown_fields(solution.field_names, field, bool(solution._is_split))
    if path is None and len(solution.coefficients) > 1:
        chosen, left_out = _survivors(solution, when)
        caption = frames.ensemble_caption(len(chosen.coefficients), left_out)
    else:
        count = len(solution.coefficients)
        row = validate.count("path", 0 if path is None else path, -count, count - 1)
        chosen = solution._picked([row], when)
        failed = solution.failed is not None and bool(solution.failed[row])
        caption = f"path {solution._path_numbers[row]}" + ", which failed" * failed
    fine, count = tuple(max(size, _SMOOTH[len(modes)]) for size in modes), len(chosen.coefficients)

    def values(rows: slice) -> Tensor:
        own = chosen._picked(rows)._on_grid(fine)
        return own.reshape(*own.shape[:2], -1, *own.shape[-len(modes) :])[:, :, which].double()

    first = values(slice(1))[0]
    group = max(_NUMBERS_AT_ONCE // first.numel(), 1)
    total, squares = torch.zeros_like(first), torch.zeros_like(first)
    for begin in range(1, count, group):
        apart = values(slice(begin, begin + group)) - first
        total, squares = total + apart.sum(0), squares + apart.square().sum(0)
    parts = [first + total / count]
    parts += [((squares - total**2 / count).clamp(min=0) / (count - 1)).sqrt()] * (count > 1)
    grid, shown = box.result_coordinates(fine), [part.numpy(force=True) for part in parts]
    if box.cells is not None:
        grid, shown = rasterized(grid, box.cells, *shown)
    names = [solution.field_names[i] for i in which]
    return frames.Frames(times[when], grid, names, shown[0], (*shown, None)[1], caption)
