"""The domain of a mesh or an eigenbasis: points at which the modes are given."""

from collections.abc import Sequence

import numpy as np
import torch

from .._core.errors import InputError
from .._core.module import Placement
from .._core.stored import stored_as
from .._core.types import Shape
from .axis import ModeValues
from .dense import Dense
from .domain import Cells, Coordinates, Domain, Extent, NormalFlux, WeakDerivative
from .field_lift import FieldLift
from .grids import Grid, Grids, Nodes, PointArray, Points
from .interval_product import IntervalProduct
from .intervals import Constant
from .mode_transforms import NO_DERIVATIVE
from .point_basis import PointBasis
from .transforms import by_field


@stored_as("PointDomain")
class PointDomain(Domain):
    """A region of any shape. Its modes have one axis, whatever the number of coordinates."""

    bases: tuple[PointBasis]
    has_own_points = True

    @property
    def _basis(self) -> PointBasis:
        return self.bases[0]

    @property
    def intrinsic_dimension(self) -> int:
        return self._basis._intrinsic_dimension

    @property
    def knows_its_operator(self) -> bool:
        return self._basis._knows_its_operator

    @property
    def own_cells(self) -> Cells:  # type: ignore[override]
        return self._basis.cells

    @property
    def extents(self) -> list[Extent]:
        return [Extent(along.min(), along.max(), False) for along in self._basis.points.T]

    def describe(self) -> str:
        return f"{self._basis._kind} with {len(self._basis.points)} points, {super().describe()}"

    def checked_points(self, coordinates: Sequence[PointArray]) -> Points:
        if not self.has_paired_points:
            self._require_within_extents(coordinates)
            return coordinates
        shapes = [x.shape for x in coordinates]
        if len({*shapes} - {(1,)}) > 1 or not np.isfinite(np.concatenate(coordinates)).all():
            raise InputError(
                f"values got shapes {shapes}. On a mesh the coordinates pair up: give as many "
                "finite numbers for each."
            )
        return [np.stack(np.broadcast_arrays(*coordinates))]

    def table(self, axis: int, x: PointArray, modes: int, orders: Shape) -> ModeValues:
        return self._basis.table(x, modes, orders)

    def grids_at(self, x: Coordinates) -> list[Grid | Nodes]:
        return [self._basis._nodes]

    def weak_derivative(
        self, coordinate: int | None, fields: int, modes: Shape, grids: Grids, place: Placement
    ) -> WeakDerivative:
        matrices = [
            self.of_field(field)._basis.divergence(modes[0], coordinate, self.walls(field))
            for field in range(fields)
        ]
        inside = by_field([Dense(place(matrix)) for matrix in matrices])
        flux = self._normal_flux(fields, modes[0], place) if coordinate is None else None
        return WeakDerivative(inside, normal_flux=flux)

    def _normal_flux(self, fields: int, modes: int, place: Placement) -> NormalFlux | None:
        """That through the walls that fix the slope, and not the flux."""
        normals = None
        maps = []
        for field in range(fields):
            basis = self.of_field(field)._basis
            own = basis._slope_wall_normals()
            functions = place(basis._at_nodes(modes, NO_DERIVATIVE).T)
            if own is None or any(wall.condition.is_flux for wall in self.walls(field)):
                functions = torch.zeros_like(functions)
            else:
                normals = own
            maps.append(Dense(functions))
        return None if normals is None else NormalFlux(place(normals), by_field(maps))

    def field_lift(self, wall_modes: Shape, corners: bool) -> FieldLift:
        return self._basis._field_lift(wall_modes[0])

    def constant(self) -> Domain:
        return IntervalProduct([Constant(self._basis.length)])
