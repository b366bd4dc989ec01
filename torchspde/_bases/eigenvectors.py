"""Rules that make computed eigenpairs the same in every run, whatever the rounding."""

from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .grids import ModeArray

Samples = Annotated[np.ndarray, "points modes"]
# Eigenvalues this close, relative to their distance from the shift, count as equal.
_EQUAL = 1e-6
# Those that differ by this much have eigenvectors that rounding hardly moves.
_DISTINCT = 1e-9
_SPARE_MODES = 8


def count_to_compute(modes: int) -> int:
    """How many eigenpairs to compute for `modes`: the next of 32, 45, 64, 91, ….

    Nearby requests then share one solution. The spare modes complete a group of equal eigenvalues.
    """
    half_doublings = max(np.ceil(2 * np.log2((modes + _SPARE_MODES) / 32)), 0)
    return round(32 * 2 ** (half_doublings / 2))


def with_exact_zeros(
    eigenvalues: Annotated[Tensor, "modes"], rounding: float
) -> Annotated[Tensor, "modes"]:
    """The eigenvalues, with 0 for any within `rounding` of the first few. Gradients are kept.

    A power law and `invlap` leave out the eigenvalue 0, and would blow up on 1e-30.
    """
    sizes = eigenvalues.detach().abs()
    is_zero = sizes <= rounding * sizes[:8].max()
    return torch.where(is_zero, eigenvalues - eigenvalues.detach(), eigenvalues)


def equal_groups(values: ModeArray) -> list[np.ndarray]:
    """The numbers in each group of equal ones, among positive `values` that are in order."""
    is_apart = np.abs(np.diff(values)) > _EQUAL * values[1:]
    groups = np.split(np.arange(len(values)), np.flatnonzero(is_apart) + 1)
    return [group for group in groups if len(group) > 1 and not _is_band(values, group)]


def _is_band(values: ModeArray, group: np.ndarray) -> bool:
    """Whether a `group` of close values is only the dense start of a longer sequence.

    So are the slow modes of a long interval, if a deep well sets the shift. Values that are truly
    equal, as those of many equal wells are, stand well apart from the next one.
    """
    spread = np.ptp(values[group])
    if len(group) <= _SPARE_MODES or spread <= _DISTINCT * values[group].max():
        return False
    last = group[-1]
    return last == len(values) - 1 or abs(values[last + 1] - values[last]) < spread


def _choosing_weights(points: int, count: int) -> Samples:
    return np.cos(np.outer(np.arange(1, points + 1) ** 2, np.arange(1, count + 1)))


def canonical_turn(samples: Samples, slopes: Samples) -> Annotated[np.ndarray, "modes modes"]:
    """The rate of rotation that keeps one group of modes `canonical`, as they move by `slopes`."""
    weights = _choosing_weights(*samples.shape)
    # The products of the modes with the weights must stay upper triangular.
    lower = np.tril(slopes.T @ weights @ np.linalg.inv(samples.T @ weights), -1)
    return lower - lower.T


def canonical(values: ModeArray, samples: Samples) -> Annotated[np.ndarray, "modes modes"]:
    """The orthogonal matrix that makes one choice among equally good eigenvectors.

    It goes by their `samples` at fixed points p. In a group of equal `values`, mode m is orthogonal
    to the first m − 1 of the weights cos(j·p²). Then each mode is positive at the first point
    where it has a thousandth of its height.
    """
    rotation = np.eye(len(values))
    for group in equal_groups(values):
        weights = _choosing_weights(len(samples), len(group))
        rotation[np.ix_(group, group)] = np.linalg.qr(samples[:, group].T @ weights)[0]
    rotated = samples @ rotation
    first = (np.abs(rotated) > 1e-3 * np.abs(rotated).max(0)).argmax(0)
    return rotation * np.sign(rotated[first, np.arange(len(values))])
