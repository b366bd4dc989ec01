"""Maps from coefficients to grid values and back, built from one map for each axis."""

import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._core.module import Placement
from .._core.types import LinearMap, PerMode, Shape, Vector
from . import fourier
from .axis_series import AxisSeries
from .delegation import delegate
from .dense import Dense, DenseByPath
from .grids import Grid
from .intervals import Interval, has_small_factors

# Takes a tensor and the negative number of the dimension along which it acts.
AxisMap = Callable[[Tensor, int], Tensor]
# Up to these mode counts a matrix is as fast as the FFT, by the FFT's kind of length.
_DENSE_UP_TO = {"smooth": 384, "awkward": 768}


def prefers_dense(basis: Interval, modes: int, grid: Grid) -> bool:
    """Whether a matrix serves better than the FFT."""
    kind = "smooth" if has_small_factors(basis.period(grid)) else "awkward"
    return modes <= _DENSE_UP_TO[kind] or not fourier.fits(basis, modes, grid)


class SeriesMap:
    """A sine, cosine or Fourier transform, by a matrix, the FFT or an engine's own code."""

    def __init__(self, series: AxisSeries, place: Placement) -> None:
        self.series = series
        self._place = place

    @functools.cached_property
    def apply(self) -> AxisMap:
        """The transform in PyTorch. A fused run never asks for it, and so needs no matrix."""
        series = self.series
        if prefers_dense(series.basis, series.modes, series.grid):
            return Dense(self._place(series.matrix))
        if series.analysis:
            return fourier.FourierAnalysis(series, self._place)
        return fourier.FourierSynthesis(series, self._place)

    def __call__(self, x: Tensor, axis: int) -> Tensor:
        result = delegate().series(x, self.series, axis)
        return self.apply(x, axis) if result is None else result


def map_along(apply: AxisMap, x: Tensor, axis: int) -> Tensor:
    """A map along one of the domain's axes, which an engine may take over if it is a matrix."""
    result = delegate().product(x, apply.matrix, axis) if type(apply) is Dense else None
    return apply(x, axis) if result is None else result


class Transform:
    """One map for each axis, on tensors whose last dimension is (fields, *shape) flattened.

    The argument is first multiplied by `scale`, if that is given. A synthesis ends on the last
    axis, so an analysis starts there, `backwards`. The values then need only exist line by line.
    """

    def __init__(
        self,
        maps: Sequence[AxisMap],
        shape: Shape,
        scale: PerMode | None = None,
        backwards: bool = False,
    ) -> None:
        self.maps = tuple(maps)
        axes = range(-len(maps), 0)
        self._axes = axes[::-1] if backwards else axes
        self.shape = shape
        self.scale = scale
        # A matrix for each path counts on the axis of fields being there.
        self._is_line = len(shape) == 1 and not isinstance(maps[0], DenseByPath)

    def __call__(self, x: Vector) -> Vector:
        if self.scale is not None:
            x = x * self.scale
        if self._is_line and x.shape[-1] == self.shape[0]:
            return map_along(self.maps[0], x, -1)
        fields = x.shape[-1] // math.prod(self.shape)
        x = x.unflatten(-1, (fields, *self.shape))
        for axis in self._axes:
            x = map_along(self.maps[axis], x, axis)
        return x.flatten(-len(self.shape) - 1)


class Diagonal:
    """The map that multiplies by `factor`."""

    def __init__(self, factor: PerMode) -> None:
        self.factor = factor

    def __call__(self, x: Vector) -> Vector:
        return self.factor * x


class Scaled:
    """A map whose result is multiplied by `factor`."""

    def __init__(self, apply: LinearMap, factor: PerMode) -> None:
        self.apply = apply
        self.factor = factor

    def __call__(self, x: Vector) -> Vector:
        return self.factor * self.apply(x)


class ByField:
    """A map of its own for each field."""

    def __init__(self, maps: Sequence[LinearMap]) -> None:
        self.maps = tuple(maps)

    def __call__(self, x: Vector) -> Vector:
        parts = x.chunk(len(self.maps), dim=-1)
        return side_by_side([apply(part) for apply, part in zip(self.maps, parts, strict=True)])


def by_field(maps: Sequence[LinearMap]) -> LinearMap:
    """The map on all fields, from one map for each or from one that serves them all."""
    return maps[0] if len(maps) == 1 else ByField(maps)


def added(maps: Sequence[LinearMap]) -> LinearMap:
    """The sum of the maps."""
    return lambda x: functools.reduce(torch.add, (apply(x) for apply in maps))


def side_by_side(parts: Sequence[Tensor]) -> Tensor:
    """The parts joined along the last axis, where only some may have an axis of paths."""
    if all(part.shape[:-1] == parts[0].shape[:-1] for part in parts):
        return torch.cat(list(parts), -1)
    leading = parts[0].shape[:-1]
    for part in parts:
        if (part.dim() - 1, part.shape[:-1].numel()) > (len(leading), leading.numel()):
            leading = part.shape[:-1]
    return torch.cat([part.expand(*leading, -1) for part in parts], -1)
