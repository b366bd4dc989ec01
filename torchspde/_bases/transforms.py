"""Coefficients to grid values and back, by whichever of a matrix and an FFT is faster."""

import math
from collections.abc import Callable, Sequence

from torch import Tensor

from .._module import Placement
from .._types import PerMode, Shape, Vector
from . import fourier
from .axis_series import AxisSeries
from .delegation import delegate
from .dense import Dense
from .intervals import Grid, Interval, has_small_factors

AxisMap = Callable[[Tensor, int], Tensor]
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


def synthesis(
    axes: Sequence[Interval],
    modes: Shape,
    grids: Sequence[Grid],
    place: Placement,
    derivatives: Shape = (0, 0, 0),
    scale: PerMode | None = None,
) -> Transform:
    """Coefficients, times `scale`, to the values of a derivative of their series."""
    each = zip(axes, modes, grids, derivatives, strict=False)
    return Transform([SeriesMap(AxisSeries(*axis), place) for axis in each], modes, scale)


def analysis(
    axes: Sequence[Interval],
    modes: Shape,
    grids: Sequence[Grid],
    place: Placement,
    derivatives: Shape = (0, 0, 0),
) -> Transform:
    """Grid values f to the coefficients ⟨f, eᵢ⟩, or to −⟨f, eᵢ′⟩ along an axis of `derivatives`."""
    each = zip(axes, modes, grids, derivatives, strict=False)
    maps = [SeriesMap(AxisSeries(*axis, analysis=True), place) for axis in each]
    return Transform(maps, tuple(grid.size for grid in grids))
