"""Products of axes, with the conditions at their walls."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.errors import InputError
from .._core.stored import stored_as
from .._core.types import Quadrature, Shape
from .axis import Axis, Grid, ModeArray, Nodes, gauss_nodes
from .conditions import Condition, Value
from .eigenbasis import Scattered
from .intervals import Dirichlet, Interval
from .mesh import Mesh
from .segment import Segment


@stored_as("Wall")
class Wall(NamedTuple):
    """`side` is 0 where the axis starts. The one wall of a mesh counts as where it ends."""

    axis: int
    side: int
    condition: Condition


@dataclass(frozen=True, init=False)
class Box:
    """A box in one to three dimensions: `Box(Periodic(2.0), Dirichlet(1.0))`.

    Args:
        axes: a `Dirichlet`, `Neumann`, `Periodic` or `Segment` for each of x, y and z.
    """

    axes: tuple[Any, ...]
    # For each field, the conditions that its axes do not hold themselves.
    _conditions: ClassVar[tuple[tuple[Wall, ...], ...]] = ()

    def __init__(self, *axes: Any) -> None:
        if not 1 <= len(axes) <= 3 or not all(isinstance(axis, Axis | Segment) for axis in axes):
            raise InputError(
                f"basis={axes!r} is not valid: give Dirichlet(), Neumann(), Periodic() or "
                "Segment(), a Box of one to three of them, a Mesh or an Eigenbasis."
            )
        if len(axes) > 1 and any(
            isinstance(axis, Scattered) or getattr(axis, "_varies", False) for axis in axes
        ):
            raise InputError(
                "A Mesh, an Eigenbasis or a Segment whose coefficients vary is a whole basis, and "
                "cannot be one axis of several. On a box, put terms that vary in x in the drift."
            )
        object.__setattr__(self, "axes", axes)

    @property
    def dimensions(self) -> int:
        """The number of axes."""
        return len(self.axes)

    @property
    def volume(self) -> float:
        """The product of the axes' lengths."""
        return math.prod(axis.volume for axis in resolved([self]).axes)

    @property
    def coordinates(self) -> int:
        return sum(axis.coordinates for axis in self.axes)

    @property
    def most_modes(self) -> float:
        """What every axis of every field can have. Only sines and cosines have no limit."""
        return min(axis.most_modes for box in self.by_field for axis in box.axes)

    @property
    def is_scattered(self) -> bool:
        """Whether its points have several coordinates and one axis, as those of a mesh do."""
        return self.coordinates > self.dimensions

    @property
    def extents(self) -> list[tuple[float, float, bool]]:
        """Of each coordinate: its least and its largest value, and whether it is periodic."""
        if isinstance(cloud := self.axes[0], Scattered):
            return [(along.min(), along.max(), False) for along in cloud.points.T]
        return [(a.start, a.start + a.length, a.ratios is None) for a in self.axes]

    @property
    def by_field(self) -> tuple["Box", ...]:
        """One box for all fields, or one for each."""
        return (self,)

    def of_field(self, field: int) -> "Box":
        return self.by_field[field % len(self.by_field)]

    @property
    def is_fast(self) -> bool:
        """Whether all fields share sines and cosines, which have a collocation grid."""
        return all(self.is_fast_along(axis) for axis in range(self.dimensions))

    def is_fast_along(self, axis: int) -> bool:
        own = self.axes[axis]
        return isinstance(own, Interval) and all(
            type(box.axes[axis]) is type(own) for box in self.by_field
        )

    def walls(self, field: int) -> list[Wall]:
        """Those that are not listed keep to their axis's condition, with zero data."""
        fixed = [
            Wall(number, side, Value(value))
            for number, axis in enumerate(self.of_field(field).axes)
            if isinstance(axis, Dirichlet)
            for side, value in enumerate((axis.left, axis.right))
            if value
        ]
        listed = self._conditions[field % len(self._conditions)] if self._conditions else ()
        return [*fixed, *listed]

    def grids(self, modes: Shape, quadrature: Quadrature) -> list[Grid | Nodes]:
        return [
            axis.grid_for(n, quadrature)
            if self.is_fast_along(number) or len(self.by_field) == 1
            else gauss_nodes([box.axes[number].pace(n) for box in self.by_field])
            for number, (axis, n) in enumerate(zip(self.axes, modes, strict=True))
        ]

    def grid_sizes(self, modes: Shape, quadrature: Quadrature) -> list[int]:
        """About those of `grids`, at no cost."""
        kind = quadrature if self.is_fast else "galerkin"
        return [
            max(box.axes[number].grid_size(n, kind) for box in self.by_field)
            for number, n in enumerate(modes)
        ]

    def shown(self, modes: Shape) -> list[Grid | Nodes]:
        return [
            axis.shown(n)
            if self.is_fast_along(number) or len(self.by_field) == 1
            else Axis.shown(axis, n)
            for number, (axis, n) in enumerate(zip(self.axes, modes, strict=True))
        ]

    def require_modes(self, modes: Shape) -> None:
        for box in self.by_field:
            for axis, n in zip(box.axes, modes, strict=True):
                axis.require_modes(n)

    @property
    def has_conditions(self) -> bool:
        return any(self._conditions)

    @property
    def has_moving_walls(self) -> bool:
        """Whether any wall's data change in time."""
        return any("t" in wall.condition.form for walls in self._conditions for wall in walls)

    def with_conditions(self, conditions: Sequence[Sequence[Wall]]) -> "Box":
        other = copy.copy(self)
        object.__setattr__(other, "_conditions", tuple(map(tuple, conditions)))
        return other

    def settled(self) -> "Box":
        """For a result, which outlives the problem's functions and the values of its tensors."""
        for box in self.by_field:
            for axis in box.axes:
                axis.settle()
        return self.with_conditions(()) if self.has_conditions else self


@stored_as("FieldBoxes")
@dataclass(frozen=True, init=False)
class FieldBoxes(Box):
    """Fields on one domain with bases of their own. `axes` are those of the first."""

    each: tuple[Box, ...]

    def __init__(self, each: Sequence[Box]) -> None:
        super().__init__(*each[0].axes)
        object.__setattr__(self, "each", tuple(each))
        extents = {tuple(box.extents) for box in each}
        if len(extents) > 1 or any(isinstance(box.axes[0], Scattered) for box in each):
            raise InputError(
                f"The fields have the bases {self!r}. They may differ in their walls and "
                "coefficients, but must share the domain and its periodic axes, or else one mesh."
            )

    def __repr__(self) -> str:
        return repr(list(self.each))

    @property
    def by_field(self) -> tuple[Box, ...]:
        return self.each


def as_box(basis: Any) -> Box:
    return basis if isinstance(basis, Box) else Box(basis)


def joined(boxes: Sequence[Box]) -> Box:
    """One box if those of all fields are the same."""
    return boxes[0] if all(box == boxes[0] for box in boxes[1:]) else FieldBoxes(boxes)


def conditions_of(box: Box) -> list[Wall]:
    walls = [Wall(0, 1, axis.wall) for axis in box.axes if isinstance(axis, Mesh)]
    for number, axis in enumerate(box.axes):
        if isinstance(axis, Segment):
            walls += [Wall(number, side, wall) for side, wall in enumerate(axis._walls)]
    return walls


def resolved(boxes: Sequence[Box], fixed: bool = False) -> Box:
    """The boxes of the fields as one, in which each `Segment` has become its present basis.

    A `fixed` one has no gradients, and may be kept for what kind of basis it is.
    """
    if fixed:
        with torch.no_grad():
            return resolved(boxes)
    if len(boxes) == 1 and not any(isinstance(axis, Segment | Mesh) for axis in boxes[0].axes):
        return boxes[0]
    bases = [Box(*(a._axis() if isinstance(a, Segment) else a for a in box.axes)) for box in boxes]
    # Equal bases that learn from different tensors must stay apart.
    apart = not _share_tensors(boxes) and any(axis.learns for box in bases for axis in box.axes)
    whole = FieldBoxes(bases) if apart else joined(bases)
    return whole.with_conditions([conditions_of(box) for box in boxes])


def _share_tensors(boxes: Sequence[Box]) -> bool:
    shapers = [[getattr(axis, "_shapers", None) for axis in box.axes] for box in boxes]
    return all(each == shapers[0] for each in shapers)


def axis_rates(box: Box, modes: Shape) -> list[Annotated[Tensor, "*modes"]]:
    """Each axis's share of the eigenvalues of one field's Laplacian."""
    each = [axis.rates(n) for axis, n in zip(box.axes, modes, strict=True)]
    return list(torch.meshgrid(each, indexing="ij"))


def rates(box: Box, modes: Shape) -> Annotated[Tensor, "*modes"]:
    first, *others = axis_rates(box, modes)
    return sum(others, first)


def squared_wavenumbers(box: Box, modes: Shape) -> ModeArray:
    """|k|² of each mode, shaped as `modes`. A mode that grows counts as k = 0."""
    return np.maximum(-rates(box, modes).detach().numpy(), 0.0)
