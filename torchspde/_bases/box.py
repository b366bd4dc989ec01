"""`Box`, in which users write a basis and files keep it, and the `Domain` that it stands for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import nn

from .._core.errors import InputError
from .._core.stored import stored_as
from .._core.types import Quadrature, Shape
from .axis import Modes
from .conditions import Wall
from .cylinder import Cylinder
from .domain import Domain, Extent
from .field_meshes import FieldMeshes
from .field_products import FieldProducts
from .grids import Grid, Nodes
from .interval_product import IntervalProduct
from .mesh import Mesh
from .point_basis import PointBasis
from .point_domain import PointDomain
from .segment import Segment
from .sphere import Sphere
from .sphere_axes import SphereAxis


@dataclass(frozen=True, init=False)
class Box:
    """A box in one to three dimensions: `Box(Periodic(2.0), Dirichlet(1.0))`.

    Args:
        axes: a `Dirichlet`, `Neumann`, `Periodic` or `Segment` for each of x, y and z. Or a `Mesh`
            for x and y, and one of those for z, which makes a cylinder.
    """

    axes: tuple[Modes | Segment, ...]
    # In a box that was made from a domain: the conditions of that domain.
    _conditions: ClassVar[tuple[tuple[Wall, ...], ...] | None] = None

    def __init__(self, *axes: Modes | Segment) -> None:
        if not 1 <= len(axes) <= 3 or not all(isinstance(axis, Modes | Segment) for axis in axes):
            raise InputError(
                f"basis={axes!r} is not valid: give Dirichlet(), Neumann(), Periodic() or "
                "Segment(), a Box of one to three of them, a Mesh or an Eigenbasis."
            )
        is_cylinder = len(axes) == 2 and isinstance(axes[0], Mesh)
        if len(axes) > 1 and any(map(_is_whole_basis, axes[1:] if is_cylinder else axes)):
            raise InputError(
                "An Eigenbasis or a Segment whose coefficients vary cannot be one axis of several, "
                "and a Mesh only as in Box(mesh, interval). On a box, write coefficients that vary "
                "in the linear part's formula."
            )
        object.__setattr__(self, "axes", axes)

    @property
    def dimensions(self) -> int:
        """The number of axes."""
        return len(self.axes)

    @property
    def volume(self) -> float:
        """The product of the axes' lengths."""
        return domain_of(self).volume

    # Released names, which the package no longer uses. It asks the `Domain`.

    @property
    def coordinates(self) -> int:
        return domain_of(self).coordinates

    @property
    def most_modes(self) -> float:
        """The number of modes that every axis can have. Only sines and cosines have no limit."""
        return domain_of(self).most_modes

    @property
    def is_scattered(self) -> bool:
        return domain_of(self).has_paired_points

    @property
    def extents(self) -> list[Extent]:
        return domain_of(self).extents

    @property
    def is_fast(self) -> bool:
        return domain_of(self).is_fast

    @property
    def has_conditions(self) -> bool:
        return domain_of(self).has_conditions

    @property
    def has_moving_walls(self) -> bool:
        """Whether any wall's data change in time."""
        return domain_of(self).has_moving_walls

    @property
    def by_field(self) -> tuple["Box", ...]:
        return (self,)

    def of_field(self, field: int) -> "Box":
        return self.by_field[field % len(self.by_field)]

    def is_fast_along(self, axis: int) -> bool:
        return domain_of(self).is_fast_along(axis)

    def walls(self, field: int) -> list[Wall]:
        return domain_of(self).walls(field)

    def grids(self, modes: Shape, quadrature: Quadrature) -> list[Grid | Nodes]:
        return domain_of(self).grids(modes, quadrature)

    def grid_sizes(self, modes: Shape, quadrature: Quadrature) -> list[int]:
        return domain_of(self).grid_sizes(modes, quadrature)

    def shown(self, modes: Shape) -> list[Grid | Nodes]:
        return domain_of(self).result_grids(modes)

    def require_modes(self, modes: Shape) -> None:
        domain_of(self).require_modes(modes)

    def with_conditions(self, conditions: Sequence[Sequence[Wall]]) -> "Box":
        return box_of(domain_of(self).with_conditions(conditions))

    def settled(self) -> "Box":
        return box_of(domain_of(self).settled())


@stored_as("FieldBoxes")
@dataclass(frozen=True, init=False)
class FieldBoxes(Box):
    """The boxes of fields that have modes of their own. `axes` are those of the first."""

    each: tuple[Box, ...]

    def __init__(self, each: Sequence[Box]) -> None:
        super().__init__(*each[0].axes)
        object.__setattr__(self, "each", tuple(each))

    def __repr__(self) -> str:
        return repr(list(self.each))

    @property
    def by_field(self) -> tuple[Box, ...]:
        return self.each


Basis = Modes | Segment | Box


def _is_whole_basis(axis: Modes | Segment) -> bool:
    return axis._varies if isinstance(axis, Segment) else isinstance(axis, PointBasis)


def as_box(basis: Basis | Domain) -> Box:
    if isinstance(basis, Domain):
        return box_of(basis)
    return basis if isinstance(basis, Box) else Box(basis)


def box_of(domain: Domain) -> Box:
    """The `Box` that stands for `domain`."""
    each = [Box(*own.bases) for own in domain.by_field]
    box = each[0] if len(each) == 1 else FieldBoxes(each)
    # Without them, the box of a mesh would stand for the wall that the mesh was made with.
    if domain.has_conditions or domain.has_own_points:
        object.__setattr__(box, "_conditions", domain.conditions)
    return box


def domain_of(basis: Basis | Domain | Sequence[Basis], fixed: bool = False) -> Domain:
    """The domain of one basis, or of one for each field, for the values that tensors have now.

    A `fixed` one has no gradients, and may be kept to say what kind of domain it is.
    """
    if isinstance(basis, Domain):
        return basis
    if fixed:
        with torch.no_grad():
            return domain_of(basis)
    boxes = [as_box(each) for each in (basis if isinstance(basis, Sequence) else [basis])]
    if len(boxes) == 1 and isinstance(boxes[0], FieldBoxes):
        whole = _of_each_field([_of_one_field(box) for box in boxes[0].each])
        return whole.with_conditions(boxes[0]._conditions or ())
    domains = [_of_one_field(box) for box in boxes]
    if len(domains) == 1:
        return domains[0]
    # Equal modes that learn from different tensors must stay apart.
    learns = any(basis.learns for domain in domains for basis in domain.bases)
    whole = _of_each_field(domains) if learns and not _share_tensors(boxes) else joined(domains)
    return whole.with_conditions([own.conditions[0] if own.conditions else () for own in domains])


def _modes_of(axis: Modes | Segment, box: Box) -> Modes:
    """The modes of an axis now. A box that was made from a domain keeps those that it had."""
    if isinstance(axis, Segment):
        return axis._axis()
    return axis._at_present() if isinstance(axis, Mesh) and box._conditions is None else axis


def _of_one_field(box: Box) -> Domain:
    bases = [_modes_of(axis, box) for axis in box.axes]
    if isinstance(bases[0], SphereAxis):
        return Sphere(bases[0].radius)
    kind: type[Domain] = IntervalProduct
    if isinstance(bases[0], PointBasis):
        kind = PointDomain if len(bases) == 1 else Cylinder
    if box._conditions is not None:
        return kind(bases, box._conditions)
    walls = [
        Wall(number, side, condition)
        for number, axis in enumerate(box.axes)
        for side, condition in axis._conditions_by_side.items()
    ]
    return kind(bases, [walls] if walls else ())


def _is_same_mesh(first: Modes, second: Modes) -> bool:
    return isinstance(first, Mesh) and isinstance(second, Mesh) and first._digest == second._digest


def _of_each_field(domains: Sequence[Domain]) -> Domain:
    meshes = [own.without_conditions() for own in domains if isinstance(own, PointDomain)]
    if sum(_is_same_mesh(own.bases[0], domains[0].bases[0]) for own in meshes) == len(domains):
        return FieldMeshes(meshes)
    products = [own.without_conditions() for own in domains if isinstance(own, IntervalProduct)]
    if len(products) < len(domains) or any(own.extents != domains[0].extents for own in domains):
        raise InputError(
            f"The fields have the bases {list(domains)!r}. They may differ in their walls and "
            "coefficients, but must share the domain and its periodic axes, or else one mesh."
        )
    return FieldProducts(products)


def joined(domains: Sequence[Domain]) -> Domain:
    """The domain of all fields from that of each, which is the first if all are equal."""
    if all(own == domains[0] for own in domains[1:]):
        return domains[0]
    return _of_each_field(domains)


def _share_tensors(boxes: Sequence[Box]) -> bool:
    """Whether the modes of all these boxes depend on the very same objects."""
    sources = [
        [axis._mode_source_ids if isinstance(axis, Segment | Mesh) else None for axis in box.axes]
        for box in boxes
    ]
    return all(each == sources[0] for each in sources)


def modules_of(boxes: Sequence[Box]) -> list[nn.Module]:
    """The segments and the walls of meshes, which hold the tensors that a problem must list."""
    parts = [getattr(axis, "wall", axis) for box in boxes for axis in box.axes]
    return [part for part in parts if isinstance(part, nn.Module)]
