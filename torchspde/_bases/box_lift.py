"""The lift on a box."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from .._core.module import Placement
from .._core.types import LinearMap, Shape
from . import transforms
from .conditions import Wall
from .dense import Dense
from .domain import Domain
from .field_lift import Amplitudes, Reader, Sampler, added, side_by_side
from .grids import EXACT, PointArray, Points
from .profiles import Profiles, SteadyProfiles, profiles_of

# By a wall's own dimension, the least number of modes whose grid its data are read on.
_SAMPLED_MODES = {1: 1024, 2: 48}


class BoxLift:
    """For one field. The data are resolved by `along` modes on each axis that a wall spans."""

    def __init__(self, box: Domain, along: Shape, corners: bool = True) -> None:
        self.axes, self.along = box.bases, along
        self.kind = type(box)
        self.walled = [number for number, axis in enumerate(box.bases) if axis.robin_coefficients]
        self.corners = tuple(1 + bool(axis.robin_coefficients) for axis in box.bases)
        self.has_corners = corners and len(self.walled) > 1
        self.sizes = [2 * math.prod(self._others(along, a)) for a in self.walled]
        self.sizes += [math.prod(self.corners)] * self.has_corners
        self.size = sum(self.sizes)

    @staticmethod
    def _others(each: Sequence[Any], axis: int) -> list[Any]:
        return [item for number, item in enumerate(each) if number != axis]

    def _profiles(self, axis: int) -> Profiles | SteadyProfiles:
        others = zip(self._others(self.axes, axis), self._others(self.along, axis), strict=True)
        squares = EXACT(0.0)
        for basis, modes in others:
            squares = squares[..., None] - basis.rates(modes)
        return profiles_of(self.axes[axis], squares)

    def _from_walls(self, axis: int, across: Tensor, maps: Sequence[Dense]) -> LinearMap:
        """`across` takes the two walls' amplitudes along `axis`, and `maps` along the others."""
        part, count = self.walled.index(axis), len(self.axes)
        shape, dims = (2, *self._others(self.along, axis)), self._others(range(-count, 0), axis)

        def spread(amplitudes: Amplitudes) -> Tensor:
            own = amplitudes.split(self.sizes, -1)[part].unflatten(-1, shape).movedim(-count, -1)
            values = (own[..., None] * across).sum(-2).movedim(-1, axis - count)
            for dim, apply in zip(dims, maps, strict=False):
                values = apply(values, dim)
            return values.flatten(-count)

        return spread

    def _from_corners(self, points: Points, orders: Shape, place: Placement) -> LinearMap:
        maps = []
        for axis, x, order in zip(self.axes, points, orders, strict=False):
            rising = np.polynomial.Polynomial([-axis.start, 1]) / axis.length
            hats = [1 - rising, rising] if axis.robin_coefficients else [rising**0]
            maps.append(Dense(place(np.stack([hat.deriv(order)(x) for hat in hats], 1))))
        transform = transforms.Transform(maps, self.corners)
        return lambda amplitudes: transform(amplitudes[..., -self.sizes[-1] :])

    def _derivative(self, points: Points, orders: Shape, place: Placement) -> LinearMap:
        maps = [self._from_corners(points, orders, place)] if self.has_corners else []
        for axis in self.walled:
            each = list(zip(self.axes, points, self.along, orders, strict=False))
            others = [Dense(place(b.table(*at))) for b, *at in self._others(each, axis)]
            across = place(self._profiles(axis)(points[axis], orders[axis]))
            maps.append(self._from_walls(axis, across, others))
        return added(maps)

    def on(self, points: Points, orders: Shape, laplacians: int, place: Placement) -> LinearMap:
        """From amplitudes to the flat values of a derivative, on the product of `points`."""
        terms = itertools.product(range(len(self.axes)), repeat=laplacians)
        raised = [tuple(n + 2 * term.count(a) for a, n in enumerate(orders)) for term in terms]
        return added([self._derivative(points, each, place) for each in raised])

    def under_own_operator(self, points: Points, place: Placement) -> LinearMap:
        if self.axes[0].is_laplacian:
            return self.on(points, (0, 0, 0), 1, place)
        return self._from_walls(0, place(self._profiles(0).under_own_operator(points[0])), [])

    def as_flux(self, place: Placement) -> LinearMap:
        """From the amplitudes of what flows in to ∫ flux·eᵢ over the walls."""
        maps = []
        for axis in self.walled:
            basis = self.axes[axis]
            ends = basis.table(basis.start + np.array([0.0, basis.length]), self.along[axis])
            maps.append(self._from_walls(axis, place(ends), []))
        return added(maps)

    def _on_wall(self, axis: int, side: int, others: Points) -> list[PointArray]:
        basis = self.axes[axis]
        return [*others[:axis], np.array([basis.start + side * basis.length]), *others[axis:]]

    def _corner_sampler(self, walls: Sequence[Wall], read: Reader, place: Placement) -> Sampler:
        """Each corner has the mean of the values that its walls give it."""
        ends = [a.start + a.length * np.arange(n) for a, n in zip(self.axes, self.corners)]  # noqa: B905
        count, masks = len(self.axes), {}
        for axis, side in itertools.product(self.walled, range(2)):
            masks[axis, side] = np.zeros(self.corners)
            masks[axis, side].swapaxes(0, axis)[side] = (
                self.axes[axis].robin_coefficients[side] is None
            )
        meeting = np.maximum(sum(masks.values()), 1)
        terms = [
            (
                read(w, self._on_wall(*w[:2], self._others(ends, w.axis))),
                place(masks[w[:2]] / meeting),
            )
            for w in walls
        ]
        return lambda t: functools.reduce(torch.add, (g(t) * m for g, m in terms)).flatten(-count)

    def _wall_sampler(
        self, axis: int, side: int, wall: Wall | None, read: Reader, place: Placement, fineness: int
    ) -> tuple[Sampler, Annotated[Tensor, "amplitudes corners"] | None]:
        """A wall's data in the modes along it, and what the corners' function meets of them."""
        bases, modes = self._others(self.axes, axis), tuple(self._others(self.along, axis))
        finer = [fineness * max(n, _SAMPLED_MODES[len(bases)]) for n in modes]
        grids = [basis.grid_for(n, "galerkin") for basis, n in zip(bases, finer, strict=True)]
        at = [basis.start + grid.points for basis, grid in zip(bases, grids, strict=True)]
        points, ratio = self._on_wall(axis, side, at), self.axes[axis].robin_coefficients[side]
        analysis = self.kind(bases).analysis(modes, grids, place) if bases else lambda g: g
        reading, zero = wall and read(wall, points), place(np.zeros(math.prod(modes)))

        def sample(t: Tensor) -> Amplitudes:
            return analysis(reading(t).flatten(-len(points))) if reading else zero

        if not self.has_corners:
            return sample, None

        def of_corners(order: int) -> Tensor:
            apply = self._from_corners(points, (0,) * axis + (order, 0, 0), place)
            return apply(place(np.eye(self.sizes[-1])))

        met = of_corners(0)
        met = met if ratio is None else place(ratio) * met + (2 * side - 1) * of_corners(1)
        return sample, analysis(met).T

    def sampler(
        self, walls: Sequence[Wall], read: Reader, place: Placement, fineness: int
    ) -> Sampler:
        given = {wall[:2]: wall for wall in walls}
        each = [
            self._wall_sampler(*where, given.get(where), read, place, fineness)
            for where in itertools.product(self.walled, range(2))
        ]

        def on_walls(t: Tensor) -> Amplitudes:
            return side_by_side([of_wall(t) for of_wall, _ in each])

        if not self.has_corners:
            return on_walls
        at_corners = self._corner_sampler(walls, read, place)
        met = Dense(torch.cat([part for _, part in each if part is not None]))

        def sample(t: Tensor) -> Amplitudes:
            corners = at_corners(t)
            return side_by_side([on_walls(t) - met(corners), corners])

        return sample
