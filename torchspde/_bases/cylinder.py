"""The domain of a mesh times an interval."""

from collections.abc import Sequence

import numpy as np

from .._core.errors import InputError
from .._core.module import Placement
from .._core.stored import stored_as
from .._core.types import Coeffs, Quadrature, Shape, Values
from . import integration
from .axis import Axis, Modes, ModeValues
from .conditions import Wall
from .dense import Dense
from .domain import (
    Cells,
    Coordinates,
    Domain,
    Extent,
    NormalFlux,
    WeakDerivative,
    first_derivative,
)
from .end_terms import end_terms
from .field_lift import FieldLift
from .grids import EXACT, Grid, Grids, Nodes, PointArray, Points, gauss_nodes
from .interval_product import IntervalProduct
from .intervals import Constant, Dirichlet, Periodic
from .mesh import Mesh
from .mode_product import Eigenvalues
from .mode_transforms import NO_DERIVATIVE
from .point_domain import PointDomain
from .transforms import Transform, added, by_field

# What formulas and descriptions call the walls of each axis.
CYLINDER_WALLS = ("side", "z")


@stored_as("Cylinder")
class Cylinder(Domain):
    """A mesh in x and y, times an interval in z. The modes have one axis for each of the two."""

    bases: tuple[Mesh, Axis]
    has_own_points = True

    def __init__(self, bases: Sequence[Modes], conditions: Sequence[Sequence[Wall]] = ()) -> None:
        super().__init__(bases, conditions)
        line = self.bases[1]
        holds_data = isinstance(line, Dirichlet) and (line.left or line.right)
        if holds_data or not all(wall.condition.is_zero for own in conditions for wall in own):
            raise InputError(
                "On a mesh times an interval, the walls' data must be 0. Solve for u less a "
                "function that meets them, and add what the equation makes of that to the drift."
            )
        if self.varies_by_path:
            raise InputError(
                "On a mesh times an interval, a Robin wall's a and b must be the same for all "
                "paths. Solve for each value."
            )

    @property
    def _section(self) -> PointDomain:
        sides = [[wall for wall in own if wall.axis == 0] for own in self.conditions]
        return PointDomain(self.bases[:1], sides)

    @property
    def _line(self) -> IntervalProduct:
        return IntervalProduct(self.bases[1:])

    # The region

    @property
    def intrinsic_dimension(self) -> int:
        return 3

    @property
    def own_cells(self) -> Cells:  # type: ignore[override]
        return self.bases[0].cells

    @property
    def extents(self) -> list[Extent]:
        return [*self._section.extents, *self._line.extents]

    def describe(self) -> str:
        return f"a mesh with {len(self.bases[0].points)} points along z, {super().describe()}"

    def checked_points(self, coordinates: Sequence[PointArray]) -> Points:
        """x and y pair up, and z spans a product with those pairs."""
        pairs = self._section.checked_points(coordinates[:2])
        # The mesh itself tells which pairs lie within it.
        corner = [np.array([extent.low]) for extent in self._section.extents]
        self._require_within_extents([*corner, coordinates[2]])
        return [*pairs, coordinates[2]]

    # The modes

    def table(self, axis: int, x: PointArray, modes: int, orders: Shape) -> ModeValues:
        if axis == 0:
            return self.bases[0].table(x, modes, orders[:2])
        return self.bases[1].table(x, modes, sum(orders[2:]))

    def far_eigenvalues(self, numbers: Sequence[np.ndarray], known: Shape) -> list[Eigenvalues]:
        each = zip(self.bases, numbers, known, strict=True)
        return self._spread([EXACT(b._far_eigenvalues(j, n, b.coordinates)) for b, j, n in each])

    def grids(self, modes: Shape, quadrature: Quadrature) -> list[Grid | Nodes]:
        mesh, line = self.bases
        if isinstance(line, Periodic):
            return [mesh._nodes, line.grid_for(modes[1], "galerkin")]
        return [mesh._nodes, gauss_nodes(line._wavenumber_bounds(modes[1]))]

    def grids_at(self, x: Coordinates) -> list[Grid | Nodes]:
        mesh, line = self.bases
        return [mesh._nodes, integration.grid_at(line, x[2, 0], isinstance(line, Periodic))]

    # Derivatives

    def weak_derivative(
        self, coordinate: int | None, fields: int, modes: Shape, grids: Grids, place: Placement
    ) -> WeakDerivative:
        sizes = (grids[0].size, grids[1].size)
        across, along = (
            self.axis_analysis(axis, modes[axis], grids[axis], place, NO_DERIVATIVE)
            for axis in range(2)
        )
        order = 2 if coordinate is None else 1
        has_ends = not self.extents[2].periodic
        ends = [end_terms(self, 1, order, fields, modes, grids, place)] if has_ends else []
        if coordinate == 2:
            return WeakDerivative(self.analysis(modes, grids, place, first_derivative(2)), ends)

        section = self._section
        matrices = [
            self.bases[0].divergence(modes[0], coordinate, section.walls(field))
            for field in range(fields)
        ]
        in_plane = by_field([Transform([Dense(place(each)), along], sizes) for each in matrices])
        if coordinate is not None:
            return WeakDerivative(in_plane)
        curvature = self.axis_analysis(1, modes[1], grids[1], place, (0, 0, 2))
        inside = added([in_plane, Transform([across, curvature], sizes)])
        return WeakDerivative(inside, ends, self._normal_flux(fields, modes, grids, place))

    def _normal_flux(
        self, fields: int, modes: Shape, grids: Grids, place: Placement
    ) -> NormalFlux | None:
        """That through the side, which is the section's at each z."""
        flux = self._section._normal_flux(fields, modes[0], place)
        if flux is None:
            return None
        normals = flux.normals.new_zeros(3, grids[0].size, grids[1].size)
        normals[:2] = flux.normals[..., None]
        along = self.axis_analysis(1, modes[1], grids[1], place, NO_DERIVATIVE)

        def from_slopes(slopes: Values) -> Coeffs:
            by_mode = along(slopes.unflatten(-1, (-1, grids[1].size)), -1)
            return flux.from_slopes(by_mode.mT).mT.flatten(-2)

        return NormalFlux(normals, from_slopes)

    # Related domains

    def field_lift(self, wall_modes: Shape, corners: bool) -> FieldLift:
        raise NotImplementedError("A cylinder's walls have no data.")

    def constant(self) -> Domain:
        return IntervalProduct([Constant(basis.length) for basis in self.bases])

    def _moved_to(self, starts: Sequence[float]) -> Domain:
        return Cylinder([self.bases[0], *self._line._moved_to(starts[1:]).bases])
