"""Coefficients to grid values and back, by whichever of a matrix and an FFT is faster."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.module import Placement
from .._core.types import LinearMap, PerMode, Shape, Vector
from . import fourier
from .axis import EXACT, Axis, Grid, Nodes
from .axis_series import AxisSeries
from .delegation import delegate
from .dense import Dense
from .intervals import Interval, has_small_factors

AxisMap = Callable[[Tensor, int], Tensor]
Grids = Sequence[Grid | Nodes]
# Up to these mode counts a matrix is as fast as the FFT, by the FFT's kind of length.
_DENSE_UP_TO = {"smooth": 384, "awkward": 768}


def prefers_dense(basis: Interval, modes: int, grid: Grid) -> bool:
    kind = "smooth" if has_small_factors(basis.period(grid)) else "awkward"
    return modes <= _DENSE_UP_TO[kind] or not fourier.fits(basis, modes, grid)


class SeriesMap:
    def __init__(self, series: AxisSeries, place: Placement) -> None:
        self.series = series
        self.apply: AxisMap
        if prefers_dense(series.basis, series.modes, series.grid):
            self.apply = Dense(place(series.matrix))
        else:
            by_fft = fourier.FourierAnalysis if series.analysis else fourier.FourierSynthesis
            self.apply = by_fft(series, place)

    def __call__(self, x: Tensor, axis: int) -> Tensor:
        result = delegate().series(x, self.series, axis)
        return self.apply(x, axis) if result is None else result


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


class ByField:
    """A map of its own for each field."""

    def __init__(self, maps: Sequence[LinearMap]) -> None:
        self.maps = tuple(maps)

    def __call__(self, x: Vector) -> Vector:
        parts = x.chunk(len(self.maps), dim=-1)
        return torch.cat([to(part) for to, part in zip(self.maps, parts, strict=True)], dim=-1)


def by_field(maps: Sequence[LinearMap]) -> LinearMap:
    """A single map serves all fields."""
    return maps[0] if len(maps) == 1 else ByField(maps)


def is_fast(basis: Axis, grid: Grid | Nodes) -> bool:
    return isinstance(basis, Interval) and isinstance(grid, Grid)


def series_of(
    basis: Interval, modes: int, grid: Any, derivative: int, analysis: bool
) -> AxisSeries:
    at_zero = dataclasses.replace(basis, origin=None) if basis.origin else basis
    return AxisSeries(at_zero, modes, grid, derivative, analysis)


def along(
    basis: Any, modes: int, grid: Any, derivative: Any, place: Placement, analysis: bool = False
) -> AxisMap:
    """One axis's share of a synthesis, or of an analysis."""
    if is_fast(basis, grid):
        return SeriesMap(series_of(basis, modes, grid, derivative, analysis), place)
    table = basis.table(basis.start + grid.points, modes, derivative)
    if analysis:
        table = (table * EXACT(grid.weights * (-1) ** np.sum(derivative))[:, None]).T
    return Dense(place(table).contiguous())


def _maps(
    axes: Sequence[Axis],
    modes: Shape,
    grids: Grids,
    place: Placement,
    derivatives: Shape,
    analysis: bool,
) -> list[AxisMap]:
    # A mesh's one axis of modes takes the derivatives along all its coordinates.
    orders = [derivatives] if axes and axes[0].coordinates > 1 else derivatives
    each = zip(axes, modes, grids, orders, strict=False)
    return [along(*axis, place, analysis) for axis in each]


def synthesis(
    axes: Sequence[Axis],
    modes: Shape,
    grids: Grids,
    place: Placement,
    derivatives: Shape = (0, 0, 0),
    scale: PerMode | None = None,
) -> Transform:
    """Coefficients, times `scale`, to the values of a derivative of their series."""
    return Transform(_maps(axes, modes, grids, place, derivatives, False), modes, scale)


def analysis(
    axes: Sequence[Axis],
    modes: Shape,
    grids: Grids,
    place: Placement,
    derivatives: Shape = (0, 0, 0),
) -> Transform:
    """Grid values f to the coefficients ⟨f, eᵢ⟩, or to −⟨f, eᵢ′⟩ along an axis of `derivatives`."""
    sizes = tuple(grid.size for grid in grids)
    return Transform(_maps(axes, modes, grids, place, derivatives, True), sizes)
