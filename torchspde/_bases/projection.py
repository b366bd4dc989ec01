"""The orthogonal projection of a series on other modes of the same region."""

import math

import numpy as np

from .._core.module import Placement
from .._core.types import LinearMap, Shape
from .axis import Modes
from .domain import Domain
from .grids import EXACT, Nodes, gauss_nodes, largest_of
from .mode_transforms import NO_DERIVATIVE
from .point_basis import PointBasis
from .transforms import Transform, by_field

# Two meshes of one curved region differ in their outlines, by up to this share of its size.
_OUTLINE_SLACK = 0.03
_ROUNDING = 1e-10


def is_same_region(first: Domain, second: Domain) -> bool:
    """Whether two domains cover one region, whatever their walls, coefficients and meshes are."""

    def layout(domain: Domain) -> list[tuple[int, bool]]:
        return [(basis.coordinates, isinstance(basis, PointBasis)) for basis in domain.bases]

    if layout(first) != layout(second) or first.radius != second.radius:
        return False
    slack = _OUTLINE_SLACK if first.has_own_points else _ROUNDING
    for one, other in zip(first.extents, second.extents, strict=True):
        shifts = np.abs([one.low - other.low, one.high - other.high])
        if shifts.max() > slack * (one.high - one.low):
            return False
    return math.isclose(first.volume, second.volume, rel_tol=slack)


def common_nodes(source: Domain, target: Domain, axis: int, modes: int) -> Nodes:
    """A quadrature along `axis` for the products of so many modes of two domains."""
    basis = target.bases[axis]
    if isinstance(basis, PointBasis):
        return basis._nodes
    bases: list[Modes] = [own.bases[axis] for own in (*source.by_field, *target.by_field)]
    return gauss_nodes(largest_of([own._wavenumber_bounds(modes) for own in bases]))


def projection(
    source: Domain,
    source_modes: Shape,
    target: Domain,
    modes: Shape,
    place: Placement,
    fixed_source: bool = False,
) -> LinearMap:
    """The map from flat coefficients in `source` to those of the nearest series in `target`.

    The walls' data are no part of either series. The modes of a `fixed_source` pass on no gradient.
    """
    transforms = []
    for field in range(max(len(source.by_field), len(target.by_field))):
        old = source.of_field(field)
        new = target.of_field(field)
        maps = []
        for axis, (old_count, count) in enumerate(zip(source_modes, modes, strict=True)):
            nodes = common_nodes(old, new, axis, max(old_count, count))
            x = new.bases[axis].start + nodes.points
            tested = new.table(axis, x, count, NO_DERIVATIVE).mT * EXACT(nodes.weights)
            functions = old.table(axis, x, old_count, NO_DERIVATIVE)
            overlaps = tested @ (functions.detach() if fixed_source else functions)
            maps.append(new.dense_map(overlaps, place))
        transforms.append(Transform(maps, source_modes))
    return by_field(transforms)
