"""The one interface to a region of space with its modes and its walls.

`IntervalProduct` implements it for boxes, `PointDomain` for meshes and eigenbases, and `Cylinder`
and `Sphere` for theirs. A new geometry subclasses `Domain`: the abstract methods are its own, and
the rest follow from them.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Annotated, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._core.errors import InputError
from .._core.module import Placement
from .._core.types import LinearMap, PerMode, Shape
from .axis import Modes, Rows
from .conditions import Condition, Slope, Value, Wall
from .field_lift import FieldLift
from .grids import Grid, Grids, Nodes, PointArray, Points
from .mode_transforms import ModeTransforms

Same = TypeVar("Same", bound="Domain")
Cells = Annotated[np.ndarray, "cells corners"]
Coordinates = Annotated[Tensor, "[coordinates] *points"]


class Extent(NamedTuple):
    """The range of one coordinate."""

    low: float
    high: float
    periodic: bool


class WallTerms(NamedTuple):
    """What f and ∂f at the two walls of `axis` add to the coefficients. None adds nothing.

    The maps take values on the run's grids, with `grid` in place of the one along `axis`.
    """

    axis: int
    grid: Grid
    from_values: LinearMap | None
    from_slopes: LinearMap | None


class NormalFlux(NamedTuple):
    """What ∂f/∂n adds to Δf at a wall that follows no axis, and at which ∂u/∂n is 0.

    `normals` point outward, are as long as each point's share of the wall, and are 0 inside.
    """

    normals: Coordinates
    from_slopes: LinearMap


class WeakDerivative(NamedTuple):
    """The coefficients of a derivative of f, by parts: `inside` of f's values, plus the walls'."""

    inside: LinearMap
    walls: Sequence[WallTerms] = ()
    normal_flux: NormalFlux | None = None


class Domain(ModeTransforms, ABC):
    """Where the fields live. Its base classes have the eigenvalues, grids and transforms.

    Two domains are equal if their modes are, whatever data their walls have.

    Args:
        bases: the modes along each of their axes.
        conditions: for each field or for all, the conditions that the bases do not hold themselves.
    """

    # Whether it comes with the points of its quadrature, which no number of modes changes.
    has_own_points = False
    # The simplices between those points.
    own_cells: Cells | None = None
    # That of a sphere. Any other domain has None.
    radius: float | None = None

    def __init__(self, bases: Sequence[Modes], conditions: Sequence[Sequence[Wall]] = ()) -> None:
        self.bases = tuple(bases)
        self.conditions = tuple(map(tuple, conditions))

    def __repr__(self) -> str:
        # Folders of results hold this text, and compare it when a run goes on.
        return f"Box(axes={self.bases!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Domain) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> tuple[tuple[Modes, ...], ...]:
        return tuple(own.bases for own in self.by_field)

    # The region

    @property
    @abstractmethod
    def extents(self) -> list[Extent]:
        """The range of each coordinate."""

    def extent_along(self, axis: int) -> Extent:
        """That of the first coordinate of an axis of modes."""
        return self.extents[self.coordinates_along(axis)[0]]

    @property
    def coordinates(self) -> int:
        """How many of x, y and z a point has."""
        return sum(basis.coordinates for basis in self.bases)

    @property
    def coordinate_names(self) -> tuple[str, ...]:
        """What results call those coordinates."""
        return ("x", "y", "z")[: self.coordinates]

    @property
    def has_paired_points(self) -> bool:
        """Whether the first axis of modes has several coordinates, whose lists then pair up."""
        return self.coordinates > self.mode_axes

    @property
    def volume(self) -> float:
        return math.prod(basis.volume for basis in self.bases)

    @property
    def cells(self) -> Cells | None:
        """The simplices on which a picture of paired points is drawn."""
        return self.own_cells if self.has_paired_points else None

    def describe(self) -> str:
        """The region in words."""
        return ", ".join(
            f"{name} in [{extent.low:.7g}, {extent.high:.7g}]"
            for name, extent in zip("xyz", self.extents, strict=False)
        )

    @abstractmethod
    def checked_points(self, coordinates: Sequence[PointArray]) -> Points:
        """The points along each axis of modes, from a user's flat list for each coordinate."""

    def _require_within_extents(self, coordinates: Sequence[PointArray]) -> None:
        for name, (low, high, periodic), x in zip("xyz", self.extents, coordinates, strict=False):
            # The slack admits ends that were rounded to float32.
            slack = math.inf if periodic else 1e-6 * max(high - low, abs(low), abs(high))
            inside = (x > low - slack) & (x < high + slack)
            if not inside.all():
                raise InputError(
                    f"values got {name}={x[~inside][0]:g}, outside the domain "
                    f"[{low:g}, {high:g}]. Give points within it."
                )

    def result_coordinates(self, modes: Shape) -> list[PointArray]:
        """`result_points` as one flat list for each coordinate."""
        points = self.result_points(modes)
        return [*points[0], *points[1:]] if self.has_paired_points else points

    # Integrals and derivatives

    @property
    def samples_profiles(self) -> bool:
        """Whether a function of x is read only at the grid's points, however narrow it is."""
        return self.has_own_points

    @property
    def projects_exactly(self) -> bool:
        """Whether its quadrature is known to return a series unchanged, to rounding."""
        return self.is_fast

    @abstractmethod
    def grids_at(self, x: Coordinates) -> list[Grid | Nodes]:
        """The grids of a run whose points are `x`."""

    def _integration_weights(self, axis: int, grid: Grid | Nodes) -> np.ndarray:
        return grid.weights

    def integrate(self, values: Tensor | float, grids: Grids, like: Tensor) -> Tensor:
        """The integral, shaped (*batch, 1, …, 1), of what broadcasts to (*batch, *points)."""
        for axis, grid in enumerate(grids):
            dim = axis - self.mode_axes
            weights = like.new_tensor(self._integration_weights(axis, grid))
            values = values * weights.reshape(-1, *[1] * (-1 - dim))
        return torch.as_tensor(values).sum(tuple(range(-self.mode_axes, 0)), keepdim=True)

    @abstractmethod
    def weak_derivative(
        self, coordinate: int | None, fields: int, modes: Shape, grids: Grids, place: Placement
    ) -> WeakDerivative:
        """The projection of ∂f along `coordinate`, or of Δf if that is None."""

    def conservative_derivative(
        self, coordinate: int, fields: int, modes: Shape, grids: Grids, place: Placement
    ) -> LinearMap:
        """The map from f to −⟨f, ∂eᵢ⟩, which is ⟨∂f, eᵢ⟩ if nothing crosses a wall."""
        return self.analysis(modes, grids, place, first_derivative(coordinate))

    # Steps on the collocation grid

    def can_step_on_grid(self, modes: Shape) -> bool:
        """Whether one field's state is cheaper to keep as its collocation values."""
        return False

    def grid_multiplier(self, factor: PerMode, place: Placement) -> LinearMap:
        """The map on those values that multiplies each mode by its factor."""
        raise NotImplementedError

    # The walls

    def walls(self, field: int) -> list[Wall]:
        """A field's walls. One that is not listed has its basis's condition, with zero data."""
        return list(self.conditions[field % len(self.conditions)]) if self.conditions else []

    def condition_at(self, field: int, axis: int, side: int) -> Condition:
        """A field's condition at one wall, whether `walls` lists it or not."""
        for wall in self.walls(field):
            if (wall.axis, wall.side) == (axis, side):
                return wall.condition
        robins = self.of_field(field).bases[axis].robin_coefficients
        return Value() if robins is None or robins[side] is None else Slope()

    def contact_angles(self, field: int) -> list[Wall]:
        """A field's slopes at the walls that give its flux too."""
        walls = self.walls(field)
        closed = {(wall.axis, wall.side) for wall in walls if wall.condition.is_flux}
        return [w for w in walls if (w.axis, w.side) in closed and not w.condition.is_flux]

    @property
    def has_conditions(self) -> bool:
        return any(self.conditions)

    @property
    def has_moving_walls(self) -> bool:
        """Whether any wall's data change in time."""
        return any("t" in wall.condition.form for walls in self.conditions for wall in walls)

    @property
    def holds_a_value(self) -> bool:
        """Whether some field's modes may vanish at a wall."""
        return any(basis.holds_a_value for basis in self._all_bases())

    @abstractmethod
    def field_lift(self, wall_modes: Shape, corners: bool) -> FieldLift:
        """The lift of one field, whose data `wall_modes` resolve along the walls."""

    # Related domains

    def with_conditions(self: Same, conditions: Sequence[Sequence[Wall]]) -> Same:
        other = copy.copy(self)
        other.conditions = tuple(map(tuple, conditions))
        return other

    def without_conditions(self: Same) -> Same:
        return self.with_conditions(())

    def settled(self: Same) -> Same:
        """The domain of a result, which outlives the problem's functions and tensors."""
        for basis in self._all_bases():
            basis.settle()
        return self.without_conditions()

    def for_paths(self, rows: Rows) -> "Domain":
        """The domain of a result, for some of its paths."""
        return self

    def with_laplacian_modes(self) -> "Domain":
        """This domain with the Laplacian's modes, where its own are another operator's."""
        return self

    @abstractmethod
    def constant(self) -> "Domain":
        """The domain whose one mode is 1 on this one's grids, for noise that is even in space."""

    def _moved_to(self, starts: Sequence[float]) -> "Domain":
        """This domain with its axes starting there, as far as they can be moved."""
        return self

    def for_noise(self, noise: "Domain") -> "Domain":
        """The basis that a user gave the `noise`, moved onto this domain, which it must cover."""
        lengths = [basis.length for basis in noise.bases]
        wanted = [basis.length for basis in self.bases]
        if len(lengths) != len(wanted) or not np.allclose(lengths, wanted, 1e-14, 0):
            raise InputError(
                f"The noise's basis has lengths {lengths}: use the problem's, {wanted}."
            )
        moved = noise._moved_to([basis.start for basis in self.bases])
        for basis, own in zip(moved.bases, self.bases, strict=True):
            if basis.start != own.start or basis.coordinates != own.coordinates:
                raise InputError(f"The noise's basis {noise!r} must lie on the problem's domain.")
        return moved.without_conditions()


def first_derivative(coordinate: int) -> Shape:
    """The orders along x, y and z of the derivative along one of them."""
    return tuple(1 if each == coordinate else 0 for each in range(3))
