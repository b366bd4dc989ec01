"""The domain of a box: a product of one to three intervals."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Annotated, cast

import numpy as np
import torch
from torch import Tensor

from .._core.errors import InputError
from .._core.module import Placement
from .._core.stored import stored_as
from .._core.types import LinearMap, PerMode, Quadrature, Shape
from . import fourier, integration
from .axis import Axis, ModeValues, Rows
from .axis_series import series_of
from .box_lift import BoxLift
from .conditions import Value, Wall
from .dense import Dense, Mirrored
from .domain import Coordinates, Domain, Extent, WeakDerivative, first_derivative
from .end_terms import end_terms
from .grids import Grid, Grids, Nodes, PointArray, Points
from .intervals import Constant, Dirichlet, Interval, Periodic
from .mode_product import Eigenvalues
from .transforms import AxisMap, Scaled, SeriesMap, prefers_dense
from .wall_weights import wall_grid


@stored_as("IntervalProduct")
class IntervalProduct(Domain):
    """A box, with one axis of modes for each coordinate. Sines and cosines have fast transforms."""

    bases: tuple[Axis, ...]

    @property
    def intrinsic_dimension(self) -> int:
        return len(self.bases)

    @property
    def extents(self) -> list[Extent]:
        return [
            Extent(basis.start, basis.start + basis.length, basis.robin_coefficients is None)
            for basis in self.bases
        ]

    def checked_points(self, coordinates: Sequence[PointArray]) -> Points:
        self._require_within_extents(coordinates)
        return coordinates

    def table(self, axis: int, x: PointArray, modes: int, orders: Shape) -> ModeValues:
        return self.bases[axis].table(x, modes, orders[axis])

    def _table_on(self, axis: int, grid: Grid | Nodes, modes: int, orders: Shape) -> ModeValues:
        if grid == wall_grid(self.bases[axis]):
            return self.bases[axis]._at_walls(modes, orders[axis])
        return super()._table_on(axis, grid, modes, orders)

    def axis_eigenvalues(self, modes: Shape) -> list[Eigenvalues]:
        return self._eigenvalue_terms(modes) if self.is_laplacian else []

    def with_laplacian_modes(self) -> "IntervalProduct":
        if self.is_laplacian:
            return self
        return IntervalProduct([basis._with_laplacian_modes() for basis in self.bases])

    def for_paths(self, rows: Rows) -> "IntervalProduct":
        return IntervalProduct([basis._for_paths(rows) for basis in self.bases])

    def constant(self) -> Domain:
        return IntervalProduct([Constant(basis.length, origin=basis.start) for basis in self.bases])

    def _moved_to(self, starts: Sequence[float]) -> Domain:
        moved = [
            dataclasses.replace(basis, origin=start) if isinstance(basis, Interval) else basis
            for basis, start in zip(self.bases, starts, strict=True)
        ]
        return IntervalProduct(moved)

    # Sines and cosines on even grids

    def is_fast_along(self, axis: int) -> bool:
        kind = type(self.bases[axis])
        return issubclass(kind, Interval) and all(
            type(own.bases[axis]) is kind for own in self.by_field
        )

    def _fast_bases(self) -> dict[int, Interval]:
        return {
            axis: basis
            for axis, basis in enumerate(self.bases)
            if isinstance(basis, Interval) and self.is_fast_along(axis)
        }

    def grid_with(self, axis: int, modes: int, points: int) -> Grid | None:
        basis = self._fast_bases().get(axis)
        return None if basis is None else basis._grid_with(modes, points)

    def fft_lengths(self, modes: Shape, quadrature: Quadrature) -> list[int | None]:
        lengths = super().fft_lengths(modes, quadrature)
        for axis, basis in self._fast_bases().items():
            lengths[axis] = basis.period(basis.grid_for(modes[axis], quadrature))
        return lengths

    def matrix_numbers(self, modes: Shape, noise_modes: Shape, quadrature: Quadrature) -> int:
        numbers = super().matrix_numbers(modes, noise_modes, quadrature)
        for axis, basis in self._fast_bases().items():
            grid = basis.grid_for(modes[axis], quadrature)
            if not fourier.fits(basis, noise_modes[axis], grid):
                numbers += 3 * noise_modes[axis] * grid.size
        return numbers

    def result_points(self, modes: Shape, closed: bool = False) -> list[PointArray]:
        points = super().result_points(modes)
        for axis, basis in self._fast_bases().items():
            # The grid of sines stops one cell short of each wall, and any other half a cell.
            if closed and isinstance(basis, Dirichlet):
                points[axis] = np.r_[basis.start, points[axis], basis.start + basis.length]
        return points

    def can_step_on_grid(self, modes: Shape) -> bool:
        basis = self._fast_bases().get(0)
        if basis is None or self.mode_axes > 1:
            return False
        return prefers_dense(basis, modes[0], basis.grid_for(modes[0], "collocation"))

    def grid_multiplier(self, factor: PerMode, place: Placement) -> LinearMap:
        basis = self._fast_bases()[0]
        modes = factor.shape[-1]
        grid = basis.grid_for(modes, "collocation")
        to_values = place.setup(series_of(basis, modes, grid).matrix)
        to_coefficients = place.setup(series_of(basis, modes, grid, analysis=True).matrix)
        kind = Dense if isinstance(basis, Periodic) else Mirrored
        return kind(place(to_values * factor @ to_coefficients))

    def _axis_synthesis(
        self, axis: int, modes: int, grid: Grid | Nodes, place: Placement, orders: Shape
    ) -> AxisMap:
        basis = self.bases[axis]
        if isinstance(basis, Interval) and isinstance(grid, Grid):
            return SeriesMap(series_of(basis, modes, grid, orders[axis]), place)
        return super()._axis_synthesis(axis, modes, grid, place, orders)

    def axis_analysis(
        self, axis: int, modes: int, grid: Grid | Nodes, place: Placement, orders: Shape
    ) -> AxisMap:
        basis = self.bases[axis]
        if isinstance(basis, Interval) and isinstance(grid, Grid):
            return SeriesMap(series_of(basis, modes, grid, orders[axis], analysis=True), place)
        return super().axis_analysis(axis, modes, grid, place, orders)

    def _axis_sum_of_squares(self, axis: int, weights: Tensor, grid: Grid | Nodes) -> Tensor:
        basis = self.bases[axis]
        if isinstance(basis, Interval) and isinstance(grid, Grid):
            return fourier.sum_of_squares(basis, grid, weights, axis - self.mode_axes)
        return super()._axis_sum_of_squares(axis, weights, grid)

    def _pairs_variances(
        self,
        axis: int,
        orders: Shape,
        other_orders: Shape,
        sample: Annotated[Tensor, "*batch *modes"],
    ) -> bool:
        """Whether along this axis each sine's square comes with that of its cosine."""
        is_square = orders[axis] == other_orders[axis]
        if not (isinstance(self.bases[axis], Periodic) and is_square) or sample.is_meta:
            return False
        variances = sample.movedim(axis - self.mode_axes, 0)
        return torch.equal(variances[1:-1:2], variances[2::2])

    def variance_synthesis(
        self,
        modes: Shape,
        grids: Grids,
        place: Placement,
        orders: Shape,
        other_orders: Shape,
        sample: Annotated[Tensor, "*batch *modes"],
    ) -> LinearMap:
        is_uniform = all(
            count % 2 == 1 and own._pairs_variances(axis, orders, other_orders, sample)
            for own in self.by_field
            for axis, count in enumerate(modes)
        )
        if not is_uniform:
            return super().variance_synthesis(modes, grids, place, orders, other_orders, sample)
        points = math.prod(grid.size for grid in grids)
        bases = cast(Sequence[Periodic], self.bases)
        return fourier.UniformSquares(bases, modes, points, orders, place)

    def axis_variance_synthesis(
        self,
        axis: int,
        grid: Grid | Nodes,
        place: Placement,
        orders: Shape,
        other_orders: Shape,
        sample: Annotated[Tensor, "*batch *modes"],
    ) -> AxisMap:
        basis = self.bases[axis]
        # In three dimensions a matrix is small, and fuses better than sums along single axes.
        if self.mode_axes < 3 and self._pairs_variances(axis, orders, other_orders, sample):
            assert isinstance(basis, Periodic)
            modes = sample.shape[axis - self.mode_axes]
            return fourier.PairedSquares(basis, modes, grid.points, orders[axis], place)
        return super().axis_variance_synthesis(axis, grid, place, orders, other_orders, sample)

    # Integrals and derivatives

    def grids_at(self, x: Coordinates) -> list[Grid | Nodes]:
        grids = []
        for axis, basis in enumerate(self.bases):
            along = (x[axis] if self.mode_axes > 1 else x).movedim(axis, 0)
            line = along.reshape(len(along), -1)[:, 0]
            grids.append(integration.grid_at(basis, line, self.is_fast_along(axis)))
        return grids

    def _integration_weights(self, axis: int, grid: Grid | Nodes) -> np.ndarray:
        return integration.weights(self.bases[axis], grid)

    def conservative_derivative(
        self, coordinate: int, fields: int, modes: Shape, grids: Grids, place: Placement
    ) -> LinearMap:
        analysis = super().conservative_derivative(coordinate, fields, modes, grids, place)
        grid = grids[coordinate]
        if not grid.closed:
            return analysis
        # The analysis gives each point a whole cell, and the trapezoid rule a wall only half.
        shares = [np.ones(each.size) for each in grids]
        shares[coordinate] = grid.weights / grid.weights[1]
        weights = place(np.tile(functools.reduce(np.multiply.outer, shares).ravel(), fields))
        return lambda values: analysis(values * weights)

    def weak_derivative(
        self, coordinate: int | None, fields: int, modes: Shape, grids: Grids, place: Placement
    ) -> WeakDerivative:
        if coordinate is not None:
            inside = self.analysis(modes, grids, place, first_derivative(coordinate))
            axes = [coordinate]
        elif self.is_laplacian:
            eigenvalues = place(self.flat_eigenvalues(fields, modes))
            inside = Scaled(self.analysis(modes, grids, place), eigenvalues)
            axes = list(range(self.mode_axes))
        elif not any(basis._has_jumps for basis in self._all_bases()):
            # Only a line has modes of another operator.
            inside = self.analysis(modes, grids, place, (2, 0, 0))
            axes = [0]
        else:
            raise InputError(
                "Where the diffusivity jumps, so do the modes' slopes, and a Python function "
                "cannot have outer='lap'. Write it as dx of a flux, such as dx(3*u^2*dx(u)) for "
                "lap(u^3)."
            )
        order = 2 if coordinate is None else 1
        walled = [axis for axis in axes if not self.extents[axis].periodic]
        terms = [end_terms(self, axis, order, fields, modes, grids, place) for axis in walled]
        return WeakDerivative(inside, terms)

    # The walls

    def walls(self, field: int) -> list[Wall]:
        held = [
            Wall(axis, side, Value(value))
            for axis, basis in enumerate(self.of_field(field).bases)
            if isinstance(basis, Dirichlet)
            for side, value in enumerate((basis.left, basis.right))
            if value
        ]
        return held + super().walls(field)

    def field_lift(self, wall_modes: Shape, corners: bool) -> BoxLift:
        return BoxLift(self.bases, wall_modes, corners, IntervalProduct)
