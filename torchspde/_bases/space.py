"""A basis bound to a number of modes, a quadrature and a device."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import torch
from torch import Tensor

from .._core.errors import InputError
from .._core.functions import LISTS, Call, require_coordinate, shaped
from .._core.module import Placement, placed
from .._core.per_path import PerPath
from .._core.types import (
    Coeffs,
    LinearMap,
    PerMode,
    PerPoint,
    Quadrature,
    Scalar,
    Shape,
    Values,
    Vector,
)
from . import transforms
from .axis_series import series_of
from .box import domain_of
from .dense import Dense, Mirrored
from .domain import Domain, WeakDerivative
from .grids import Grid, Nodes, PointArray, product_of
from .intervals import Periodic
from .wall_data import WallData

Boundary = Callable[[Scalar | None], PerPoint]
_MOST_DENSE_MODES = 2048


class _Diagonal:
    def __init__(self, factor: PerMode) -> None:
        self.factor = factor

    def __call__(self, y: Coeffs) -> Coeffs:
        return self.factor * y


class Space:
    """The space that a run's state lives in.

    The state is a tensor of coefficients, unless `prefer_grid` is granted. Collocation values
    and coefficients are then two views of one state, and keeping the values saves a transform
    in every step.
    """

    def __init__(
        self,
        box: Domain,
        fields: int,
        modes: Shape,
        quadrature: Quadrature,
        place: Placement,
        grid_modes: Shape | None = None,
        prefer_grid: bool = False,
        paths: PerPath | None = None,
    ) -> None:
        """Under "galerkin" the grid resolves `grid_modes` too, such as those of the noise."""
        box = self.box = domain_of(box)  # BRIDGE: use space.domain
        self.domain, self.fields, self.modes, self.place = box, fields, modes, place
        self.paths = paths or PerPath(1)
        self.quadrature: Quadrature = quadrature if box.is_fast else "galerkin"
        self.collocation = self.quadrature == "collocation"
        resolved = modes if self.collocation else tuple(map(max, modes, grid_modes or modes))
        box.require_modes(modes)
        grids: Any = box.grids(resolved, self.quadrature)
        self.size = fields * math.prod(modes)
        is_line = self.collocation and box.mode_axes == fields == 1
        self.on_grid = (
            prefer_grid and is_line and transforms.prefers_dense(box.bases[0], modes[0], grids[0])
        )
        self.walls = WallData.of(box, fields, modes, place, self.paths)
        # Whether the fields are the real and imaginary parts of half as many.
        self.is_complex = False
        # The linear solution, where an equation is bound to this space.
        self.free_field: Any = None
        self._use(grids)
        self.to_coefficients = self.analysis()

    def _use(self, grids: list[Grid | Nodes]) -> None:
        self.grids, self.points = grids, tuple(grid.size for grid in grids)
        self.to_values = self.synthesis()
        self._x: Tensor | None = None
        self.boundary = self.lifted()

    @property
    def axis_points(self) -> list[PointArray]:
        return self.domain.points_of(self.grids)

    @property
    def x(self) -> Annotated[Tensor, "[coordinates] *points"]:
        if self._x is None:
            self._x = self.place(product_of(self.axis_points))
        return self._x

    def seen_on(self, grids: Mapping[int, Grid | Nodes]) -> "Space":
        """This space with its values on other grids along some axes. It cannot project them."""
        other = copy.copy(self)
        other._use([grids.get(axis, own) for axis, own in enumerate(self.grids)])
        del other.to_coefficients
        return other

    def analysis(self, derivatives: Shape = (0, 0, 0)) -> LinearMap:
        return self.domain.analysis(self.modes, self.grids, self.place, (*derivatives, 0, 0)[:3])

    def synthesis(self, derivatives: Shape = (0, 0, 0), scale: PerMode | None = None) -> LinearMap:
        return self.domain.synthesis(self.modes, self.grids, self.place, derivatives, scale)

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
        by_field = []
        for own in self.domain.by_field:
            maps = [
                own.axis_variance_synthesis(axis, grid, self.place, orders, other_orders, sample)
                for axis, grid in enumerate(self.grids)
            ]
            by_field.append(transforms.Transform(maps, self.modes))
        return transforms.by_field(by_field)

    def lifted(self, orders: Shape = (), laplacians: int = 0) -> Boundary | None:
        """A derivative of the function that meets the walls' data, by time. None has no data."""
        if self.walls is None:
            return None
        lift = self.walls.lift
        return self.walls.through(lift.on(self.axis_points, self.place, orders, laplacians))

    def laplacian(self, place: Placement | None = None) -> PerMode:
        """The eigenvalues of the basis's own operator."""
        return (place or self.place)(self.domain.flat_eigenvalues(self.fields, self.modes))

    def encode(self, coefficients: Coeffs) -> Vector:
        return self.to_values(coefficients) if self.on_grid else coefficients

    def decode(self, state: Vector) -> Coeffs:
        return self.to_coefficients(state) if self.on_grid else state

    def values(self, state: Vector, t: Scalar | None = None) -> Values:
        """The solution on the grid, with the walls' data at the time `t`, or else at 0."""
        values = state if self.on_grid else self.to_values(state)
        return values if self.boundary is None else values + self.boundary(t)

    def project(self, values: Values) -> Vector:
        return values if self.on_grid else self.to_coefficients(values)

    def truncate(self, values: Values) -> Values:
        """P_N, from values to values."""
        return values if self.collocation else self.to_values(self.to_coefficients(values))

    def multiplier(self, factor: PerMode) -> LinearMap:
        """The map on states that multiplies each mode by its factor."""
        if not self.on_grid:
            return _Diagonal(self.place(factor))
        where, exact = (self.domain.bases[0], self.modes[0], self.grids[0], 0), self.place.setup
        to_values, back = (exact(series_of(*where, a).matrix) for a in (False, True))
        kind = Dense if isinstance(where[0], Periodic) else Mirrored
        return kind(self.place(to_values * factor @ back))

    def unpack(self, values: Values) -> Tensor:
        """Flat values as user functions see them: ([fields,] *batch, *points)."""
        if self.fields > 1:
            return self.by_field(values).movedim(values.dim() - 1, 0)
        return values if len(self.points) == 1 else values.unflatten(-1, self.points)

    def pack(self, label: str, result: Any, like: Values) -> Values:
        """The inverse of `unpack` for a user function's result."""
        shape, flat = (*like.shape[:-1], *self.points), -len(self.points)
        if self.fields == 1:
            if isinstance(result, LISTS) and len(result) == 1:
                result = result[0]
            return shaped(label, result, shape, like).flatten(flat)
        if not isinstance(result, LISTS):
            result = shaped(label, result, (self.fields, *shape), like).unbind()
        if len(result) != self.fields:
            raise InputError(
                f"{label} returned {len(result)} values: return one for each of the "
                f"{self.fields} fields."
            )
        return torch.cat([shaped(label, part, shape, like).flatten(flat) for part in result], -1)

    def per_field(self, label: str, value: Tensor, each: int | None = None) -> Tensor:
        """A scalar as it is; a number per field repeated for each of the field's modes.

        A number per path, or per path and field, keeps the paths as a first axis.
        """
        table = self.place(self.paths.by_field(label, value, self.fields))
        if table.shape[-1:] in ((), (1,)):
            return table
        return table.repeat_interleave(each or math.prod(self.modes), dim=-1)

    def sample(self, label: str, source: Tensor | Callable[..., Any]) -> PerPoint:
        """A constant, or a function of x, on the grid. Either may differ from path to path."""
        ones = self.place(1.0).expand(self.fields * math.prod(self.points))
        if isinstance(source, Tensor):
            return ones * self.per_field(label, source, math.prod(self.points))
        call = Call(label, placed(source, self.place), ("x",))
        result, axes = call(self.x), len(self.points)
        parts = result if isinstance(result, LISTS) else [result]
        stacked = self.fields > 1 and not isinstance(result, LISTS)
        # x itself has a first axis on a box, which must not pass for one of paths.
        if (isinstance(result, LISTS) or self.paths.count != self.domain.coordinates) and any(
            self.paths.lead(p, axes, stacked) for p in parts
        ):
            ones = ones.expand(self.paths.count, -1)
        values = self.pack(label, result, ones)
        require_coordinate(label, lambda x: self.by_field(self.pack(label, call(x), ones)), self.x)
        return values

    def by_field(self, values: Values) -> Annotated[Tensor, "*batch fields *points"]:
        return values.unflatten(-1, (self.fields, *self.points))

    def coefficients_of(
        self, label: str, source: Tensor | Callable[..., Any], line: Tensor | float = 0.0
    ) -> PerMode:
        """Of a constant or a function of x, plus `line` times the lift at time 0.

        They are in full precision. `line` is a number, or one for each field.
        """
        if isinstance(source, Tensor) and self.boundary is None and not source.requires_grad:
            exact = self.place.setup(source)
            if exact.numel() in (1, self.fields) and not exact.any():
                return exact.new_zeros(self.size)
        # A finer grid serves rough functions too.
        finer = tuple({1: 8, 2: 2, 3: 1}[len(self.modes)] * n for n in self.modes)
        if not self.domain.is_fast:
            # Matrices cost modes × points, and these grids have four points to a mode already.
            finer = tuple(map(max, self.modes, (min(n, _MOST_DENSE_MODES) for n in finer)))
        where = (self.domain, self.fields, self.modes, self.quadrature, self.place.setup)
        fine = Space(*where, finer, paths=self.paths)
        values = fine.sample(label, source)
        if fine.boundary is not None:
            each = math.prod(fine.points)
            values = values + fine.per_field(label, torch.as_tensor(line), each) * fine.boundary(
                None
            )
        return fine.project(values)
