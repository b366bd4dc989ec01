"""The transforms between a domain's coefficients and its values."""

import math
from abc import abstractmethod
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._core.module import Placement
from .._core.types import LinearMap, PerMode, Shape
from .axis import ModeValues
from .dense import Dense, matrix_map
from .grids import EXACT, Grid, Grids, Nodes, PointArray, Points
from .mode_product import Eigenvalues, ModeProduct
from .transforms import AxisMap, Transform, by_field

NO_DERIVATIVE = (0, 0, 0)
# A table of the modes' values is made in pieces of at most so many numbers.
TABLE_NUMBERS = 2**22


class ModeTransforms(ModeProduct):
    """Every transform, from a dense `table` of the modes' values along each axis.

    A subclass overrides what it can do faster. `orders` counts the derivatives along x, y and z.
    """

    @abstractmethod
    def table(self, axis: int, x: PointArray, modes: int, orders: Shape) -> ModeValues:
        """The values at `x` of a derivative of the modes along `axis`."""

    def _table_on(self, axis: int, grid: Grid | Nodes, modes: int, orders: Shape) -> ModeValues:
        return self.table(axis, self.bases[axis].start + grid.points, modes, orders)

    def dense_map(
        self, matrix: Annotated[Tensor, "[paths] outputs inputs"], place: Placement
    ) -> Dense:
        """A matrix as one axis's share of a `Transform`."""
        return matrix_map(place(matrix).contiguous(), 1 + self.mode_axes)

    def _axis_synthesis(
        self, axis: int, modes: int, grid: Grid | Nodes, place: Placement, orders: Shape
    ) -> AxisMap:
        return self.dense_map(self._table_on(axis, grid, modes, orders), place)

    def axis_analysis(
        self, axis: int, modes: int, grid: Grid | Nodes, place: Placement, orders: Shape
    ) -> AxisMap:
        along = self.coordinates_along(axis)
        order = sum(orders[along.start : along.stop])
        weights = EXACT(grid.weights * (-1) ** order)
        tested = self._table_on(axis, grid, modes, orders) * weights[:, None]
        return self.dense_map(tested.mT, place)

    def synthesis(
        self,
        modes: Shape,
        grids: Grids,
        place: Placement,
        orders: Shape = NO_DERIVATIVE,
        scale: PerMode | None = None,
    ) -> LinearMap:
        """The map from coefficients, times `scale`, to a derivative of their series on `grids`."""
        count = len(self.by_field)
        scales = [None] * count if scale is None else scale.chunk(count, -1)
        transforms = []
        for own, own_scale in zip(self.by_field, scales, strict=True):
            maps = [
                own._axis_synthesis(axis, modes[axis], grid, place, orders)
                for axis, grid in enumerate(grids)
            ]
            transforms.append(Transform(maps, modes, own_scale))
        return by_field(transforms)

    def analysis(
        self, modes: Shape, grids: Grids, place: Placement, orders: Shape = NO_DERIVATIVE
    ) -> LinearMap:
        """The map from grid values f to ⟨f, eᵢ⟩, or to −⟨f, ∂eᵢ⟩ for a first derivative."""
        transforms = []
        for own in self.by_field:
            maps = [
                own.axis_analysis(axis, modes[axis], grid, place, orders)
                for axis, grid in enumerate(grids)
            ]
            points = tuple(grid.size for grid in grids)
            transforms.append(Transform(maps, points, backwards=True))
        return by_field(transforms)

    def evaluate(
        self, coefficients: Annotated[Tensor, "paths *batch *modes"], points: Points
    ) -> Annotated[Tensor, "paths *batch *points"]:
        """The series on the product of `points`, without what the walls' data add."""
        if len(self.by_field) > 1:
            field_dim = -1 - self.mode_axes
            fields = zip(self.by_field, coefficients.unbind(field_dim), strict=True)
            return torch.stack([own.evaluate(part, points) for own, part in fields], field_dim)
        values = coefficients
        for axis, x in enumerate(points):
            dim = axis - self.mode_axes
            modes = values.shape[dim]
            numbers = x.shape[-1] * modes * (self.bases[axis]._paths or 1)
            count = max(min(math.ceil(numbers / TABLE_NUMBERS), x.shape[-1]), 1)
            parts = []
            for piece in np.array_split(x, count, axis=-1):
                table = self.table(axis, piece, modes, NO_DERIVATIVE).to(values)
                parts.append(matrix_map(table, values.dim() - 1)(values, dim))
            values = parts[0] if count == 1 else torch.cat(parts, dim)
        return values

    def _axis_sum_of_squares(self, axis: int, weights: Tensor, grid: Grid | Nodes) -> Tensor:
        dim = axis - self.mode_axes
        table = self._table_on(axis, grid, weights.shape[dim], NO_DERIVATIVE).to(weights)
        return matrix_map(table**2, self.mode_axes)(weights, dim)

    def sum_of_squares(
        self, weights: Eigenvalues, grids: Grids
    ) -> Annotated[Tensor, "[paths] *points"]:
        """Σⱼ weightsⱼ eⱼ(x)² on `grids`, for the modes of one field."""
        for axis, grid in enumerate(grids):
            weights = self._axis_sum_of_squares(axis, weights, grid)
        return weights

    def variance_synthesis(
        self,
        modes: Shape,
        grids: Grids,
        place: Placement,
        orders: Shape,
        other_orders: Shape,
        sample: Annotated[Tensor, "*batch *modes"],
    ) -> LinearMap:
        """The map that `Space.variance_synthesis` describes."""
        transforms = []
        for own in self.by_field:
            maps = [
                own.axis_variance_synthesis(axis, grid, place, orders, other_orders, sample)
                for axis, grid in enumerate(grids)
            ]
            transforms.append(Transform(maps, modes))
        return by_field(transforms)

    def axis_variance_synthesis(
        self,
        axis: int,
        grid: Grid | Nodes,
        place: Placement,
        orders: Shape,
        other_orders: Shape,
        sample: Annotated[Tensor, "*batch *modes"],
    ) -> AxisMap:
        """One axis's share of `variance_synthesis`."""
        modes = sample.shape[axis - self.mode_axes]
        table = self._table_on(axis, grid, modes, orders)
        if other_orders == orders:
            return self.dense_map(table**2, place)
        return self.dense_map(table * self._table_on(axis, grid, modes, other_orders), place)
