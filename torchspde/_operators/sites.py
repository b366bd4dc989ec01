"""A point, a line or a plane of the domain: what a formula is there, and a delta that sits there.

Both are the run's own transforms on a grid with one point along the pinned axes. Where a position
is a tensor, that grid has nodes there instead, between which it is interpolated.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._bases.dense import Dense
from .._bases.grids import Grid, Nodes
from .._bases.interpolation import Interpolation, Position, interpolation_along
from .._bases.mode_transforms import NO_DERIVATIVE
from .._bases.space import Space
from .._bases.transforms import Scaled, Transform, side_by_side
from .._core.complex_pairs import Pair
from .._core.errors import InputError
from .._core.types import Coeffs, LinearMap, PerMode, Scalar, Shape, Values
from . import derivatives
from .derivatives import Words
from .locations import Location, arguments_on

# By the number of free axes, how many times more modes their grids resolve for a formula in x.
_REFINEMENT = {0: 1, 1: 8, 2: 2}


class Whereabouts(NamedTuple):
    """Where a site is at one moment. A position that is plain numbers needs none of this.

    Attributes:
        position: The pinned coordinates.
        weights: For each pinned axis of modes, those of its nodes.
        inside: 1 where the position is in the domain, and else 0.
    """

    position: Position | None
    weights: Mapping[int, Tensor]
    inside: Tensor | None


def _one_point(point: np.ndarray) -> Nodes:
    return Nodes(point, np.ones(1))


def _first_point(space: Space, axis: int) -> Nodes:
    return _one_point(space.grids[axis].points[..., :1])


def on_coefficients(space: Space) -> Space:
    """The run's space, for states that are coefficients."""
    if not space.whole.on_grid:
        return space.whole
    other = copy.copy(space.whole)
    other.on_grid = False
    return other


class Site:
    """A `Location` in a space.

    Args:
        location: Where it is.
        space: That of the run.
        grids: Those of its free axes. The others are left out.
        resolved: The modes that interpolation must be exact for, if those are not the run's own.

    Attributes:
        nodes: The space on whose grid the fields are read, and from which a delta is projected.
        points: That of a formula's values, with one point along each pinned axis.
    """

    def __init__(
        self,
        location: Location,
        space: Space,
        grids: Sequence[Grid | Nodes],
        resolved: Shape | None = None,
    ) -> None:
        self.location = location
        space = self.space = on_coefficients(space)
        domain = space.domain
        self._axes = tuple(
            axis
            for axis in range(domain.mode_axes)
            if domain.coordinates_along(axis)[0] in location.coordinates
        )
        free = dict(enumerate(grids))
        self._interpolations: dict[int, Interpolation] = {}
        self._fixed: Whereabouts | None = None
        if isinstance(location.position, tuple):
            self.nodes = self.points = space.seen_on(free | self._nodes_at(location.position))
            self._fixed = Whereabouts(None, {}, None)
            return

        if domain.radius is not None:
            raise InputError(
                f"{location.label} has a point whose position is a tensor or moves. On a sphere, "
                "give plain numbers, or write a narrow Gaussian."
            )
        self._anywhere = space.seen_on({a: _first_point(space, a) for a in range(len(grids))})
        self._arguments = arguments_on(location.position, space, self._anywhere)
        known = None
        if not location.moves:
            known = self._position(space.place(0.0), space.place(torch.zeros(1, space.size)))
        for axis in self._axes:
            own = None if known is None else self._along(known, axis)
            modes = (resolved or space.modes)[axis]
            self._interpolations[axis] = interpolation_along(domain, axis, modes, space.place, own)
        self.nodes = space.seen_on(free | {a: i.nodes for a, i in self._interpolations.items()})
        self.points = space.seen_on(free | {a: _first_point(space, a) for a in self._axes})
        if known is not None:
            self._fixed = self._whereabouts_of(known)
            inside = self._fixed.inside
            assert inside is not None
            if not inside.is_meta and not inside.all():
                self._refuse_outside(known.detach()[inside[..., 0] == 0][0])

    @classmethod
    def for_delta(
        cls, location: Location, space: Space, is_profile: bool, noise_modes: Shape | None = None
    ) -> "Site":
        """The site of a delta, whose factor may be a profile in x, and may multiply a noise."""
        finer = _REFINEMENT[space.domain.coordinates - len(location.coordinates)]
        modes = tuple(map(max, space.modes, noise_modes or space.modes))
        grids = space.domain.grids(modes, "galerkin")
        if is_profile and finer > 1:
            fine = space.domain.limit_modes([finer * count for count in modes])
            grids = space.domain.grids(fine, "galerkin")
        products = None if noise_modes is None else tuple(2 * count for count in modes)
        return cls(location, space, grids, products)

    def _nodes_at(self, position: Sequence[float]) -> dict[int, Nodes]:
        domain = self.space.domain
        coordinates = [np.array([extent.low]) for extent in domain.extents]
        for coordinate, value in zip(self.location.coordinates, position, strict=True):
            coordinates[coordinate] = np.array([value])
        try:
            points = domain.checked_points(coordinates)
            if domain.has_own_points:
                domain.table(0, points[0], 1, NO_DERIVATIVE)
        except InputError:
            self._refuse_outside(position)
        if not domain.has_paired_points:
            points = coordinates
        return {axis: _one_point(points[axis] - domain.bases[axis].start) for axis in self._axes}

    def _refuse_outside(self, position: Sequence[float] | Tensor) -> None:
        pairs = zip(self.location.coordinates, position, strict=True)
        text = ", ".join(f"{derivatives.COORDINATES[n]} = {float(value):g}" for n, value in pairs)
        raise InputError(
            f"{self.location.label} has a point at {text}, outside the domain, which is "
            f"{self.space.domain.describe()}. Give a position within it or on its wall."
        )

    # Where it is

    def _position(self, t: Scalar, y: Coeffs) -> Position:
        formula = self.location.position
        assert not isinstance(formula, tuple)
        space = self._anywhere
        arguments = [space.unpack(values) for values in self._arguments(t, y)]
        columns = []
        for value in formula.evaluated(t, y.new_zeros(()), *arguments):
            if isinstance(value, Pair):
                raise InputError(f"{self.location.label} has a complex position. Take its re.")
            column = value.to(y.dtype) if isinstance(value, Tensor) else y.new_full((), value)
            has_paths = column.dim() > len(space.modes)
            columns.append(column.flatten(-len(space.modes)) if has_paths else column.reshape(1))
        return side_by_side(columns)

    def _along(self, position: Position, axis: int) -> Position:
        """The part of a position that belongs to one axis of modes."""
        along = self.space.domain.coordinates_along(axis)
        return position.narrow(-1, self.location.coordinates.index(along[0]), len(along))

    def _whereabouts_of(self, position: Position) -> Whereabouts:
        found = {a: to(self._along(position, a)) for a, to in self._interpolations.items()}
        first, *others = (each.inside for each in found.values())
        weights = {axis: each.weights for axis, each in found.items()}
        return Whereabouts(position, weights, math.prod(others, start=first))

    @property
    def position(self) -> Annotated[Tensor, "[paths 1] coordinates"]:
        """The pinned coordinates of a site that does not move."""
        assert self._fixed is not None
        if self._fixed.position is None:
            return self.space.place(self.location.position)
        return self._fixed.position[..., None, :]

    def whereabouts(self, t: Scalar, y: Coeffs) -> Whereabouts:
        """Where it is at the time `t`, for the coefficients `y`."""
        return self._fixed or self._whereabouts_of(self._position(t, y))

    def coordinates(self, where: Whereabouts) -> Tensor:
        """The x that a formula gets there."""
        x = self.points.x
        if where.position is None:
            return x
        if self.space.domain.coordinates == 1:
            return where.position
        each = list(x.unbind())
        columns = where.position.split(1, -1)
        for coordinate, column in zip(self.location.coordinates, columns, strict=True):
            each[coordinate] = column.reshape(*column.shape[:-1], *[1] * len(self.space.modes))
        return torch.stack(torch.broadcast_tensors(*each))

    # Between its nodes and its points

    def _across(self, numbers: Tensor, axis: int) -> Tensor:
        """Numbers along one axis, ready to meet a tensor shaped (*batch, fields, *points)."""
        shape = [1] * (1 + len(self.space.modes))
        shape[1 + axis] = numbers.shape[-1]
        return numbers.reshape(*numbers.shape[:-1], *shape)

    def gathered(self, values: Values, where: Whereabouts) -> Values:
        """The values at its points, from those at its nodes."""
        count = len(self.space.modes)
        by_field = self.nodes.by_field(values)
        for axis, weights in where.weights.items():
            by_field = (by_field * self._across(weights, axis)).sum(axis - count, keepdim=True)
        return by_field.flatten(-1 - count)

    def scattered(self, values: Values, where: Whereabouts) -> Values:
        """The strengths of deltas at its nodes that stand for these at its points."""
        if where.inside is None:
            return values
        by_field = self.points.by_field(values * where.inside)
        for axis, weights in where.weights.items():
            by_field = by_field * self._across(weights, axis)
        return by_field.flatten(-1 - len(self.space.modes))

    def _by_parts(self, words: Words) -> tuple[Shape, PerMode | float]:
        """The orders of some derivatives that go onto the modes, and the factor for their laps."""
        if not self.space.domain.is_laplacian:
            words = tuple(" ".join(words).replace("lap", "dx dx").split())
        orders, laplacians = derivatives.counted(words)
        return orders, self.space.laplacian() ** laplacians if laplacians else 1.0

    def analysis(self, words: Words) -> LinearMap:
        """The map from the strengths of deltas at its nodes to the coefficients of a derivative."""
        orders, factor = self._by_parts(words)
        analysis = self.nodes.analysis(orders)
        return Scaled(analysis, factor) if isinstance(factor, Tensor) else analysis

    def projection(self, words: Words) -> Callable[[Values, Whereabouts], Coeffs]:
        """The map from f at its points to the coefficients of a derivative of f times its delta.

        It equals the analysis of `scattered` values, but never fills the product of the nodes.
        """
        if not self._interpolations:
            analysis = self.analysis(words)
            return lambda values, where: analysis(values)
        orders, factor = self._by_parts(words)
        space = self.space
        count = len(space.modes)
        unchanged = Dense(space.place(torch.ones(1, 1)))
        by_field = []
        for own in space.domain.by_field:
            maps = [
                own.axis_analysis(axis, space.modes[axis], grid, space.place, orders)
                for axis, grid in enumerate(self.nodes.grids)
            ]
            free = [unchanged if axis in self._axes else to for axis, to in enumerate(maps)]
            by_field.append((Transform(free, self.points.points, backwards=True), maps))
        shape = [1 if axis in self._axes else n for axis, n in enumerate(space.modes)]

        def project(values: Values, where: Whereabouts) -> Coeffs:
            assert where.inside is not None
            parts = (values * where.inside).chunk(len(by_field), -1)
            results = []
            for part, (along_free_axes, maps) in zip(parts, by_field, strict=True):
                result = along_free_axes(part).unflatten(-1, (-1, *shape))
                for axis, weights in where.weights.items():
                    result = result * maps[axis](self._across(weights, axis), axis - count)
                results.append(result.flatten(-1 - count))
            return factor * side_by_side(results)

        return project
