"""What is computed from a solution's coefficients, to be looked at."""

import dataclasses
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _validate
from .._bases import series
from .._bases.box import squared_wavenumbers
from .._display import frames
from .._errors import InputError, warn

if TYPE_CHECKING:
    from .solution import Solution

# By dimension, the points on an axis that make a few modes look smooth.
_SMOOTH = {1: 255, 2: 127, 3: 47}
_NUMBERS_AT_ONCE = 2**22


class Spectrum(NamedTuple):
    """The mean `power` in the shell around each of `wavenumbers`."""

    wavenumbers: Annotated[Tensor, "shells"]
    power: Annotated[Tensor, "[times] [fields] shells"]


def _survivors(solution: "Solution", times: list[int]) -> tuple[Tensor, int]:
    """The coefficients of the paths that did not fail, and the number that did."""
    chosen = solution.coefficients[:, times]
    if solution.failed is None:
        return chosen, 0
    if solution.failed.all():
        raise InputError(
            f"All {len(chosen)} paths failed, so there is no mean. "
            "plot(t='all', path=0) shows one up to its failure."
        )
    return chosen[~solution.failed], int(solution.failed.sum())


def spectrum(solution: "Solution", t: Any) -> Spectrum:
    times, box, modes = solution.times.numpy(force=True), solution._box, solution._modes
    every = frames.is_all(t)
    when = list(range(len(times))) if every else frames.time_indices(times, t)
    chosen, left_out = _survivors(solution, when)
    if left_out:
        warn(f"The spectrum is the mean of {frames.ensemble_caption(len(chosen), left_out)}.")
    width = min(k for axis in box.axes for k in axis.wavenumbers(2) if k > 0)
    nearest = np.floor(np.sqrt(squared_wavenumbers(box, modes)).ravel() / width + 0.5)
    shells, members = np.unique(nearest, return_inverse=True)
    squares = chosen.square().mean(0).flatten(-len(modes))
    power = squares.new_zeros(*squares.shape[:-1], len(shells))
    power = power.index_add(-1, torch.as_tensor(members, device=power.device), squares)
    wavenumbers = torch.as_tensor(shells * width).to(power)
    return Spectrum(wavenumbers, power if every or _validate.is_list(t) else power[0])


@torch.no_grad()
def frames_of(solution: "Solution", t: Any, path: Any, field: Any) -> frames.Frames:
    times, modes = solution.times.numpy(force=True), solution._modes
    when = frames.shown_times(times, t, len(modes))
    which, count = frames.shown_fields(solution.field_names, field), len(solution.coefficients)
    if path is None and count > 1:
        chosen, left_out = _survivors(solution, when)
        caption = frames.ensemble_caption(len(chosen), left_out)
    else:
        row = _validate.count("path", 0 if path is None else path, -count, count - 1)
        chosen = solution.coefficients[row, when][None]
        failed = solution.failed is not None and bool(solution.failed[row])
        caption = f"path {solution._path_numbers[row]}" + ", which failed" * failed
    chosen = chosen.reshape(*chosen.shape[:2], -1, *modes)[:, :, which]
    points = tuple(max(size, _SMOOTH[len(modes)]) for size in modes)

    def refined(coefficients: Tensor) -> "Solution":
        return dataclasses.replace(solution, coefficients=series.resize(coefficients, points))

    mean = refined(chosen.mean(0, keepdim=True))
    centre, spread = mean.values()[0], None
    if len(chosen) > 1:
        groups = chosen.split(max(_NUMBERS_AT_ONCE // centre.numel(), 1))
        squares = sum(
            (refined(group).values() - centre).double().square().sum(0) for group in groups
        )
        spread = (torch.as_tensor(squares) / (len(chosen) - 1)).sqrt().numpy(force=True)
    grid, names = [x.numpy(force=True) for x in mean.grid], [solution.field_names[i] for i in which]
    return frames.Frames(times[when], grid, names, centre.numpy(force=True), spread, caption)
