"""A domain bound to a number of modes, a quadrature and a device."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import torch
from torch import Tensor

from .._core.functions import Call, require_coordinate
from .._core.interruptions import REFUSALS, suppress_errors
from .._core.module import Placement, placed
from .._core.per_path import PathAxis
from .._core.types import (
    Coeffs,
    GridPoints,
    LinearMap,
    PerMode,
    Quadrature,
    Scalar,
    Shape,
    Values,
    Vector,
)
from . import transforms
from .adaptive import Samples
from .bounds import Bounds
from .domain import Domain
from .features import kinks_of, may_hide
from .grids import Grid, Nodes, Points, product_of
from .mesh_sampling import mesh_error
from .product_rule import Cofactor
from .sampling import ProjectedProfile, Projector, SpatialProfile
from .separable import FactorProjection
from .some_fields import of_some_fields
from .space_maps import SpaceMaps
from .wall_data import WallData

# A constant, or a user's function of x.
Profile = Tensor | Callable[..., object]
# By the number of axes, how many times more modes the grid has on which a profile is projected.
_PROFILE_REFINEMENT = {1: 8, 2: 2, 3: 1}
_MOST_DENSE_MODES = 2048


class Space(SpaceMaps):
    """The space that a run's state lives in.

    The state is a tensor of coefficients, unless `prefer_grid` is granted. Collocation values
    and coefficients are then two views of one state, and keeping the values saves a transform
    in every step. Under "galerkin" the grid resolves `grid_modes` too, such as those of the noise.
    It has the given numbers of `points`, if those are enough.

    Every map takes the paths on its last axis but one. If each path has modes of its own, that
    axis must hold all paths, or one that stands for all, or be left out.
    """

    # Only a `LatticeSpace` has any.
    bounds: Bounds | None = None

    def __init__(
        self,
        domain: Domain,
        fields: int,
        modes: Shape,
        quadrature: Quadrature,
        place: Placement,
        grid_modes: Shape | None = None,
        prefer_grid: bool = False,
        paths: PathAxis | None = None,
        points: GridPoints = (),
    ) -> None:
        domain.require_modes(modes)
        self.domain = domain
        self.fields = fields
        self.modes = modes
        self.place = place
        self.size = fields * math.prod(modes)
        self.paths = paths or PathAxis(domain.paths or 1)
        domain.require_paths(self.paths.count)
        self.quadrature: Quadrature = quadrature if domain.is_fast else "galerkin"
        self.collocation = self.quadrature == "collocation"
        resolved = modes if self.collocation else tuple(map(max, modes, grid_modes or modes))
        self.on_grid = (
            prefer_grid and self.collocation and fields == 1 and domain.can_step_on_grid(modes)
        )
        self.walls = WallData.of(domain, fields, self._wall_modes, place, self.paths)
        # Whether the fields are the real and imaginary parts of half as many.
        self.is_complex = False
        # The modes whose Galerkin grid a formula's integrals are taken on.
        self.integral_modes = modes
        # The linear solution, which an equation sets when it is bound to this space.
        self.free_field: Any = None
        # The functions of x whose samples would have been wrong, for the run's checks.
        self.projected_profiles: list[ProjectedProfile] = []
        # What a mesh or a sphere's grid misreads of each function of x, by its label.
        self.mesh_errors: dict[str, float] = {}
        # Whether every term must be evaluated on this very grid.
        self.has_fixed_grid = self.collocation or bool(points)
        self._whole: Space | None = None
        self._read = frozenset(range(fields))
        self._use(self._first_grids(resolved, points))
        self.to_coefficients = self.analysis()

    def _first_grids(self, resolved: Shape, points: GridPoints) -> list[Grid | Nodes]:
        grids = self.domain.grids(resolved, self.quadrature)
        for axis, count in enumerate(points):
            if count is not None:
                grids[axis] = self.domain.grid_with(axis, resolved[axis], count) or grids[axis]
        return grids

    @property
    def _wall_modes(self) -> Shape:
        """The modes that resolve the data along the walls."""
        return self.modes

    def _use(self, grids: list[Grid | Nodes]) -> None:
        self.grids = grids
        self.points = tuple(grid.size for grid in grids)
        self.to_values = self.synthesis()
        self._x: Tensor | None = None
        self.boundary = self.lifted()

    @property
    def x(self) -> Annotated[Tensor, "[coordinates] *points"]:
        """The grid's coordinates, as a user's function gets them."""
        if self._x is None:
            self._x = self.place(product_of(self.axis_points))
        return self._x

    def seen_on(self, grids: Mapping[int, Grid | Nodes]) -> "Space":
        """This space with its values on other grids along some axes. It cannot project them."""
        other = copy.copy(self)
        other._use([grids.get(axis, own) for axis, own in enumerate(self.grids)])
        del other.to_coefficients
        return other

    def on_grids(self, grids: Mapping[int, Grid | Nodes]) -> "Space":
        """This space with another quadrature along some axes."""
        other = self.seen_on(grids)
        other._whole = self.whole
        other.to_coefficients = other.analysis()
        return other

    def alone(self) -> "Space":
        """This space as one of its own, which is no form of another."""
        other = copy.copy(self)
        other._whole = None
        return other

    def with_laplacian_modes(self) -> "Space":
        """This space on the same grids, with the Laplacian's modes and no data at the walls."""
        other = copy.copy(self)
        other.domain = self.domain.with_laplacian_modes().without_conditions()
        other.walls = None
        other._whole = None
        other._use(self.grids)
        other.to_coefficients = other.analysis()
        return other

    def reading(self, fields: frozenset[int]) -> "Space":
        """This space for a term that reads only some fields, which alone are transformed."""
        if fields and self._is_small:
            fields = frozenset(range(self.fields))
        if fields == self._read:
            return self
        other = copy.copy(self)
        other._whole = self.whole
        other._read = fields
        other.to_values = other.synthesis()
        return other

    @property
    def whole(self) -> "Space":
        """The run's own space, of which this may be a form for some terms."""
        return self._whole or self

    def at_points(self, points: Points) -> "Space":
        """This space with other points, in full precision. It serves only to call a function."""
        other = copy.copy(self)
        other.place = self.place.setup
        other.points = tuple(along.shape[-1] for along in points)
        other._x = other.place(product_of(points))
        return other

    # States

    def encode(self, coefficients: Coeffs) -> Vector:
        """The state that has these coefficients."""
        return self.to_values(coefficients) if self.on_grid else coefficients

    def decode(self, state: Vector) -> Coeffs:
        """The coefficients of a state."""
        return self.to_coefficients(state) if self.on_grid else state

    def values(self, state: Vector, t: Scalar | None = None) -> Values:
        """The solution on the grid, with the walls' data at the time `t`, or else at 0."""
        values = state if self.on_grid else self.to_values(state)
        return values if self.boundary is None else values + self.boundary(t)

    def project(self, values: Values) -> Vector:
        """The state that is the projection of these grid values."""
        return values if self.on_grid else self.to_coefficients(values)

    def projection(self, fields: frozenset[int]) -> LinearMap:
        """`project` for values that are known to be 0 in all other fields."""
        if len(fields) == self.fields or self.on_grid or self._is_small:
            return self.project
        where = (self.modes, self.grids, self.place)
        maps = {n: self.domain.of_field(n).analysis(*where) for n in fields}
        return of_some_fields(maps, self.fields, math.prod(self.modes))

    def truncate(self, values: Values) -> Values:
        """The grid values of that projection."""
        return values if self.collocation else self.to_values(self.to_coefficients(values))

    def multiplier(self, factor: PerMode) -> LinearMap:
        """The map on states that multiplies each mode by its factor."""
        if self.on_grid:
            return self.domain.grid_multiplier(factor, self.place)
        return transforms.Diagonal(self.place(factor))

    # Functions of x

    def sample(
        self, label: str, source: Profile, cofactor: Cofactor = Cofactor.PRODUCT
    ) -> Annotated[Tensor, "[paths] points"]:
        """The grid values of a constant or of a function of x, for integrals against `cofactor`.

        They are its samples, unless the grid does not resolve it.
        """
        ones = self.place(1.0).expand(self.fields * math.prod(self.points))
        if isinstance(source, Tensor):
            return ones * self.per_field(label, source, math.prod(self.points))
        formula = self.projected_formula(label, source, cofactor)
        call = Call(label, formula or placed(source, self.place), ("x",))
        result = call(self.x)
        if self._has_rows_of_paths(result):
            ones = ones.expand(self.paths.count, -1)
        values = self.pack(label, result, ones)
        if formula is None:
            require_coordinate(
                label, lambda x: self.by_field(self.pack(label, call(x), ones)), self.x
            )
        elif not self.domain.samples_profiles:
            return values
        with suppress_errors(*REFUSALS):
            return self._projected_function(label, source, values, cofactor)
        return values

    def projected_formula(
        self, label: str, function: object, cofactor: Cofactor
    ) -> Callable[..., object] | None:
        """A formula, or a method of one, for integrals on this grid alone. Else None."""
        owner = getattr(function, "__self__", function)
        if not hasattr(type(owner), "_projected_on"):
            return None
        projected = owner._projected_on(self, label, cofactor)  # type: ignore[attr-defined]
        return projected if owner is function else getattr(projected, function.__name__)  # type: ignore[attr-defined]

    @property
    def projector(self) -> Projector:
        return Projector(self.domain, self.modes, self.grids, self.place)

    def _projected_function(
        self, label: str, function: Callable[..., object], samples: Values, cofactor: Cofactor
    ) -> Values:
        """What stands for a Python function of x that has these `samples`."""
        call = Call(label, placed(function, self.place.setup), ("x",))

        def evaluate(points: Points) -> Samples:
            there = self.at_points(points)
            like = there.place(1.0).expand(*samples.shape[:-1], 1)
            return there.pack(label, call(there.x), like).reshape(-1, *there.points)

        kinks = kinks_of(function)
        profile = SpatialProfile(evaluate, (), kinks, is_python=True, may_hide=may_hide(function))
        projector = self.projector
        rows = samples.numel() // math.prod(self.points)
        if self.domain.samples_profiles:
            self.mesh_errors[label] = mesh_error(self.domain, self.grids, evaluate, rows)
            return samples
        error = projector.error(profile, rows)
        if error is None:
            return samples
        values = projector.projected(profile, error, cofactor)
        self.projected_profiles.append(projector.summary(label, error, values))
        return self.place(values.reshape(samples.shape))

    def _finer(self) -> "Space":
        """This space in full precision, on a grid that serves rough functions too."""
        finer = tuple(_PROFILE_REFINEMENT[len(self.modes)] * count for count in self.modes)
        if not self.domain.is_fast:
            # Matrices cost modes × points, and these grids have four points to a mode already.
            finer = tuple(min(count, _MOST_DENSE_MODES) for count in finer)
        place = self.place.setup
        space = Space(
            self.domain, self.fields, self.modes, self.quadrature, place, finer, paths=self.paths
        )
        space.projected_profiles = self.projected_profiles
        space.mesh_errors = self.mesh_errors
        return space

    def factor_projection(self, field: int) -> FactorProjection:
        own = self.domain.of_field(field)
        return FactorProjection(own, self.modes, self.grids, self.place.setup)

    def by_factors(self, label: str, source: Profile) -> Annotated[Tensor, "[paths] size"] | None:
        """The coefficients of a constant or a formula on a box, with no use of the whole grid.

        They are in full precision. It is None where that cannot be done.
        """
        is_box = len(self.modes) > 1 and not self.domain.samples_profiles
        if not is_box or self.domain.varies_by_path or self.walls is not None:
            return None
        if isinstance(source, Tensor):
            ones = [self.factor_projection(field).of_product({}) for field in range(self.fields)]
            return self.per_field(label, source) * torch.cat(ones).flatten()
        owner = getattr(source, "__self__", source)
        if not hasattr(type(owner), "_coefficients_on"):
            return None
        return owner._coefficients_on(self, label)  # type: ignore[union-attr]

    def coefficients_of(
        self, label: str, source: Profile, line: Tensor | float = 0.0
    ) -> Annotated[Tensor, "[paths] size"]:
        """The coefficients of a constant or a function of x, plus `line` times the lift at time 0.

        They are in full precision. `line` is a number, or one for each field.
        """
        if isinstance(source, Tensor) and self.boundary is None and not source.requires_grad:
            exact = self.place.setup(source)
            if exact.numel() in (1, self.fields) and not exact.any():
                return exact.new_zeros(self.size)
        fine = self._finer()
        coefficients = fine.by_factors(label, source)
        if coefficients is not None:
            return coefficients
        values = fine.sample(label, source, Cofactor.MODE)
        if fine.boundary is not None:
            share = fine.per_field(label, torch.as_tensor(line), math.prod(fine.points))
            values = values + share * fine.boundary(None)
        return fine.project(values)
