"""Coefficients to grid values and back, by whichever of a matrix and an FFT is faster."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Annotated

import numpy as np
from torch import Tensor

from .._module import Placement
from .._types import PerMode, Shape, Vector
from . import fourier
from .dense import dense_map
from .intervals import Grid, Interval, ModeArray, has_small_factors

AxisMap = Callable[[Tensor, int], Tensor]
# Up to these mode counts a matrix is as fast as the FFT, by the FFT's kind of length.
_DENSE_UP_TO = {"smooth": 384, "awkward": 768}


def prefers_dense(basis: Interval, modes: int, grid: Grid) -> bool:
    kind = "smooth" if has_small_factors(fourier.fft_length(basis, grid)) else "awkward"
    return modes <= _DENSE_UP_TO[kind] or not fourier.fits(basis, modes, grid)


@functools.lru_cache(maxsize=16)
def synthesis_matrix(
    basis: Interval, modes: int, grid: Grid, derivative: int = 0
) -> Annotated[np.ndarray, "points modes"]:
    return basis.functions(grid.points, modes, derivative)


def _weights(basis: Interval, modes: int, grid: Grid) -> ModeArray:
    # The grid sees the highest periodic cosine only at its peaks, which doubles its norm.
    highest = 2 * basis._harmonics(modes) == fourier.fft_length(basis, grid)
    return grid.spacing * np.where(highest, 0.5, 1.0)


def _end_columns(basis: Interval, modes: int, grid: Grid) -> Annotated[np.ndarray, "modes 2"]:
    """What the sine sum misses of the two straight lines that are 1 at one end and 0 at the other.

    With these added, a function that does not vanish at the ends is projected as accurately as
    one that does: its coefficients' 1/k part is exact, and only a 1/k³ part aliases.
    """
    k, half_cell = basis.wavenumbers(modes), grid.spacing / 2
    left = basis._amplitudes(modes) * (1 / k - half_cell / np.tan(k * half_cell))
    return np.stack([left, left * (-1.0) ** np.arange(modes)], axis=1)


@functools.lru_cache(maxsize=16)
def analysis_matrix(
    basis: Interval, modes: int, grid: Grid, derivative: int = 0
) -> Annotated[np.ndarray, "modes points"]:
    weights = _weights(basis, modes, grid) * (-1) ** derivative
    matrix = (synthesis_matrix(basis, modes, grid, derivative) * weights).T.copy()
    if grid.closed and not derivative:
        matrix[:, [0, -1]] = _end_columns(basis, modes, grid)
    return matrix


def is_mirrored(basis: Interval, grid: Grid) -> bool:
    """Whether reflection about the midpoint maps the grid to itself and each mode to ± itself."""
    return basis._alternates and 2 * grid.offset + grid.size - 1 == grid.cells


class Transform:
    """One map per axis, on tensors whose last dimension is fields and axes flattened."""

    def __init__(self, maps: Sequence[AxisMap], shape: Shape, scale: Tensor | None = None) -> None:
        self.maps, self.shape, self.scale = tuple(maps), shape, scale

    def __call__(self, x: Vector) -> Vector:
        if self.scale is not None:
            x = x * self.scale
        if len(self.shape) == 1 and x.shape[-1] == self.shape[0]:
            return self.maps[0](x, -1)
        x = x.unflatten(-1, (x.shape[-1] // math.prod(self.shape), *self.shape))
        for axis, apply in enumerate(self.maps, start=-len(self.maps)):
            x = apply(x, axis)
        return x.flatten(-len(self.shape) - 1)


def synthesis(
    axes: Sequence[Interval],
    modes: Shape,
    grids: Sequence[Grid],
    place: Placement,
    paths_last: bool = False,
    derivatives: Shape = (0, 0, 0),
    scale: PerMode | None = None,
) -> Transform:
    """Coefficients, times `scale`, to the values of a derivative of their series."""
    maps: list[AxisMap] = []
    for basis, count, grid, order in zip(axes, modes, grids, derivatives, strict=False):
        if not prefers_dense(basis, count, grid):
            maps.append(fourier.FourierSynthesis(basis, count, grid, order, place))
            continue
        matrix = place(synthesis_matrix(basis, count, grid, order))
        if scale is not None and len(axes) == 1 and len(scale) == count:
            matrix, scale = matrix * scale, None
        symmetric = is_mirrored(basis, grid) and order % 2 == 0
        maps.append(dense_map(matrix, "modes", "points", paths_last, symmetric))
    return Transform(maps, modes, scale)


def analysis(
    axes: Sequence[Interval],
    modes: Shape,
    grids: Sequence[Grid],
    place: Placement,
    paths_last: bool = False,
    derivatives: Shape = (0, 0, 0),
) -> Transform:
    """Grid values f to the coefficients ⟨f, eᵢ⟩, or to −⟨f, eᵢ′⟩ along an axis of `derivatives`."""
    maps: list[AxisMap] = []
    for basis, count, grid, order in zip(axes, modes, grids, derivatives, strict=False):
        if prefers_dense(basis, count, grid):
            matrix = place(analysis_matrix(basis, count, grid, order))
            symmetric = is_mirrored(basis, grid) and not order
            maps.append(dense_map(matrix, "points", "modes", paths_last, symmetric))
        else:
            ends = _end_columns(basis, count, grid) if grid.closed and not order else None
            weights = _weights(basis, count, grid)
            maps.append(fourier.FourierAnalysis(basis, grid, weights, ends, place, order))
    return Transform(maps, tuple(grid.size for grid in grids))
