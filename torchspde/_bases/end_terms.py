"""What the two ends of an interval add to a derivative that is taken by parts."""

from typing import cast

from .._core.module import Placement
from .._core.types import LinearMap, Shape
from .axis import Axis
from .domain import Domain, WallTerms
from .grids import Grids
from .mode_transforms import NO_DERIVATIVE
from .transforms import Transform, by_field
from .wall_weights import wall_grid, wall_weights


def end_terms(
    domain: Domain, axis: int, order: int, fields: int, modes: Shape, grids: Grids, place: Placement
) -> WallTerms:
    """The terms for a derivative of `order` 1 or 2 along an `axis` that has two walls."""
    edge = wall_grid(cast(Axis, domain.bases[axis]))
    sizes = tuple(edge.size if each == axis else grid.size for each, grid in enumerate(grids))
    # A wall whose total flux is given lets none of f pass on top of that.
    lets_pass = [
        [not _gives_flux(domain, field, axis, side) for side in range(2)] for field in range(fields)
    ]
    if len(domain.by_field) == 1 and all(each == lets_pass[0] for each in lets_pass):
        lets_pass = lets_pass[:1]
    from_values: list[LinearMap] = []
    from_slopes: list[LinearMap] = []
    for field, sides in enumerate(lets_pass):
        own = domain.of_field(field)
        inside = [
            own.axis_analysis(each, modes[each], grid, place, NO_DERIVATIVE)
            for each, grid in enumerate(grids)
        ]
        weights = wall_weights(cast(Axis, own.bases[axis]), modes[axis], grids[axis], order, sides)
        for maps, matrix in ((from_values, weights.values), (from_slopes, weights.slopes)):
            if matrix is not None:
                inside[axis] = domain.dense_map(matrix, place)
                maps.append(Transform(inside, sizes))
    return WallTerms(
        axis,
        edge,
        by_field(from_values) if from_values else None,
        by_field(from_slopes) if from_slopes else None,
    )


def _gives_flux(domain: Domain, field: int, axis: int, side: int) -> bool:
    return any(
        (wall.axis, wall.side) == (axis, side) and wall.condition.is_flux
        for wall in domain.walls(field)
    )
