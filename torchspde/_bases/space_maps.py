"""A domain's maps at the resolution of a `Space`."""

import math
from collections.abc import Callable
from typing import Annotated

from torch import Tensor

from .._core.module import Placement
from .._core.types import LinearMap, PerMode, PerPoint, Scalar, Shape
from .domain import WeakDerivative
from .grids import Grid, Nodes, PointArray
from .mode_transforms import NO_DERIVATIVE
from .some_fields import of_some_fields
from .value_layout import ValueLayout
from .wall_data import WallData

_LEAST_POINTS_APART = 192


class SpaceMaps(ValueLayout):
    """The transforms and derivatives of a `Space`, between its modes and its `grids`."""

    grids: list[Grid | Nodes]
    walls: WallData | None
    # The fields that go to the grid. The others get the value 0 there.
    _read: frozenset[int]

    @property
    def axis_points(self) -> list[PointArray]:
        """The grid's positions along each axis of modes."""
        return self.domain.points_of(self.grids)

    @property
    def _is_small(self) -> bool:
        """Whether taking the fields apart would cost more than transforming them all."""
        return math.prod(self.points) < _LEAST_POINTS_APART

    def analysis(self, orders: Shape = NO_DERIVATIVE) -> LinearMap:
        """The map from grid values f to ⟨f, eᵢ⟩, or to −⟨f, ∂eᵢ⟩ for a first derivative."""
        return self.domain.analysis(self.modes, self.grids, self.place, orders)

    def synthesis(self, orders: Shape = NO_DERIVATIVE, scale: PerMode | None = None) -> LinearMap:
        """The map from coefficients, times `scale`, to the grid values of a derivative."""
        where = (self.modes, self.grids, self.place, orders)
        if len(self._read) == self.fields:
            return self.domain.synthesis(*where, scale)
        scales = [None] * self.fields if scale is None else scale.chunk(self.fields, -1)
        maps = {n: self.domain.of_field(n).synthesis(*where, scales[n]) for n in self._read}
        return of_some_fields(maps, self.fields, math.prod(self.points))

    def integrate(self, values: Tensor | float, like: Tensor) -> Tensor:
        """The integral, shaped (*batch, 1, …, 1), of what broadcasts to (*batch, *points)."""
        return self.domain.integrate(values, self.grids, like)

    def weak_derivative(self, coordinate: int | None) -> WeakDerivative:
        """The projection by parts of ∂f along `coordinate`, or of Δf if that is None."""
        return self.domain.weak_derivative(
            coordinate, self.fields, self.modes, self.grids, self.place
        )

    def conservative_derivative(self, coordinate: int) -> LinearMap:
        """The map from f to −⟨f, ∂eᵢ⟩, which is ⟨∂f, eᵢ⟩ if nothing crosses a wall."""
        return self.domain.conservative_derivative(
            coordinate, self.fields, self.modes, self.grids, self.place
        )

    def variance_synthesis(
        self, orders: Shape, other_orders: Shape, sample: Annotated[Tensor, "*batch *modes"]
    ) -> LinearMap:
        """The map from v to Σⱼ vⱼ D₁eⱼ D₂eⱼ on the grid, for the derivatives of these orders.

        For independent modes with the variances v, that is the covariance of the two derivatives.
        `sample` holds typical variances, whose symmetries the map may rely on.
        """
        where = (self.modes, self.grids, self.place)
        return self.domain.variance_synthesis(*where, orders, other_orders, sample)

    def lifted(
        self, orders: Shape = (), laplacians: int = 0
    ) -> Callable[[Scalar | None], PerPoint] | None:
        """A derivative of the lift on the grid, as a function of time. None if there is no lift."""
        if self.walls is None:
            return None
        on_grid = self.walls.lift.on(self.axis_points, self.place, orders, laplacians)
        return self.walls.through(on_grid)

    def laplacian(self, place: Placement | None = None) -> Annotated[Tensor, "[paths] size"]:
        """The eigenvalues of the operator that `lap` stands for."""
        return (place or self.place)(self.domain.flat_eigenvalues(self.fields, self.modes))
