"""The lift of one field on a box.

It is a multilinear function through the values at the corners plus, for each wall, the harmonic
extension of what is left of that wall's data. The amplitudes are those of the two walls of each
axis, in the modes along them, and then the values at the corners.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Annotated, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._core.module import Placement
from .._core.types import LinearMap, Scalar, Shape
from .axis import Axis
from .conditions import Wall
from .dense import Dense, matrix_map
from .field_lift import Amplitudes, Reader, Sampler
from .grids import EXACT, PointArray, Points
from .mode_transforms import NO_DERIVATIVE, ModeTransforms
from .profiles import Profiles, profiles_of
from .transforms import Transform, added, map_along, side_by_side

Item = TypeVar("Item")
# By a wall's own dimension, the least number of modes whose grid its data are read on.
_SAMPLED_MODES = {1: 1024, 2: 48}


def _without(items: Sequence[Item], axis: int) -> list[Item]:
    return [item for number, item in enumerate(items) if number != axis]


class _WallSampler(NamedTuple):
    """A wall's data in the modes along it, and how much of them each corner's function meets."""

    sample: Sampler
    met_by_corners: Annotated[Tensor, "[paths] corners amplitudes"] | None


class BoxLift:
    """The lift between the walls of `axes`, along which `wall_modes` resolve the data.

    `product` makes the modes of a wall from the axes that span it.
    """

    def __init__(
        self,
        axes: Sequence[Axis],
        wall_modes: Shape,
        corners: bool,
        product: Callable[[Sequence[Axis]], ModeTransforms],
    ) -> None:
        # A lift must add no slope at other walls. A flux, which has no corners, meets the modes.
        self.axes = [axis._without_tails() for axis in axes] if corners else axes
        self.wall_modes = wall_modes
        self.product = product
        self.walled = [number for number, axis in enumerate(axes) if axis.robin_coefficients]
        self.corner_shape = tuple(2 if axis.robin_coefficients else 1 for axis in axes)
        self.has_corners = corners and len(self.walled) > 1
        self.sizes = [2 * math.prod(_without(wall_modes, axis)) for axis in self.walled]
        if self.has_corners:
            self.sizes.append(math.prod(self.corner_shape))
        self.size = sum(self.sizes)

    def belongs_to(self, axis: int | None) -> Annotated[np.ndarray, "amplitudes"]:
        """1 for the amplitudes of the walls across `axis`, or of the corners for None."""
        owners = [*self.walled, None][: len(self.sizes)]
        return np.repeat([1.0 if owner == axis else 0.0 for owner in owners], self.sizes)

    def _fixes_value(self, axis: int, side: int) -> bool:
        robins = self.axes[axis].robin_coefficients
        return robins is not None and robins[side] is None

    # From amplitudes to values

    def _profiles(self, axis: int) -> Profiles:
        spanning = _without(self.axes, axis)
        squares = EXACT(0.0)
        if spanning:
            squares = -self.product(spanning).eigenvalues(tuple(_without(self.wall_modes, axis)))
        return profiles_of(self.axes[axis], squares, len(spanning))

    def _from_walls(
        self,
        axis: int,
        across: Annotated[Tensor, "[paths] *along 2 points"],
        along_maps: Sequence[Dense] = (),
    ) -> LinearMap:
        """The map that takes the amplitudes of two walls `across` their axis, and along them."""
        part = self.walled.index(axis)
        count = len(self.axes)
        shape = (2, *_without(self.wall_modes, axis))
        along_dims = _without(range(-count, 0), axis)

        def spread(amplitudes: Amplitudes) -> Tensor:
            own = amplitudes.split(self.sizes, -1)[part].unflatten(-1, shape).movedim(-count, -1)
            values = (own[..., None] * across).sum(-2).movedim(-1, axis - count)
            for dim, apply in zip(along_dims, along_maps, strict=False):
                values = map_along(apply, values, dim)
            return values.flatten(-count)

        return spread

    def _from_corners(self, points: Points, orders: Shape, place: Placement) -> LinearMap:
        maps = []
        for axis, x, order in zip(self.axes, points, orders, strict=False):
            rising = np.polynomial.Polynomial([-axis.start, 1]) / axis.length
            hats = [1 - rising, rising] if axis.robin_coefficients else [rising**0]
            maps.append(Dense(place(np.stack([hat.deriv(order)(x) for hat in hats], 1))))
        transform = Transform(maps, self.corner_shape)
        return lambda amplitudes: transform(amplitudes[..., -self.sizes[-1] :])

    def _derivative(self, points: Points, orders: Shape, place: Placement) -> LinearMap:
        maps = [self._from_corners(points, orders, place)] if self.has_corners else []
        count = len(self.axes)
        for axis in self.walled:
            along_maps = []
            for other in _without(range(count), axis):
                table = self.axes[other].table(points[other], self.wall_modes[other], orders[other])
                along_maps.append(matrix_map(place(table), count))
            across = place(self._profiles(axis)(points[axis], orders[axis]))
            maps.append(self._from_walls(axis, across, along_maps))
        return added(maps)

    def on(self, points: Points, orders: Shape, laplacians: int, place: Placement) -> LinearMap:
        maps = []
        # Each Laplacian adds two derivatives along one axis or another.
        for axes in itertools.product(range(len(self.axes)), repeat=laplacians):
            raised = tuple(order + 2 * axes.count(axis) for axis, order in enumerate(orders))
            maps.append(self._derivative(points, raised, place))
        return added(maps)

    def under_own_operator(self, points: Points, place: Placement) -> LinearMap:
        if self.axes[0].is_laplacian:
            return self.on(points, NO_DERIVATIVE, 1, place)
        return self._from_walls(0, place(self._profiles(0).under_own_operator(points[0])))

    def as_flux(self, place: Placement) -> LinearMap:
        maps = []
        for axis in self.walled:
            basis = self.axes[axis]
            at_walls = basis.table(basis._ends, self.wall_modes[axis])
            along = [1] * (len(self.axes) - 1)
            across = at_walls.reshape(*at_walls.shape[:-2], *along, *at_walls.shape[-2:])
            maps.append(self._from_walls(axis, place(across)))
        return added(maps)

    # From the walls' data to amplitudes

    def _on_wall(self, axis: int, side: int, along: Points) -> list[PointArray]:
        """The points on each axis, given those `along` a wall."""
        return [*along[:axis], self.axes[axis]._ends[[side]], *along[axis:]]

    def _corner_sampler(self, walls: Sequence[Wall], read: Reader, place: Placement) -> Sampler:
        """The values at the corners. Each is the mean over its walls that fix the value."""
        ends = [
            axis._ends[:count] for axis, count in zip(self.axes, self.corner_shape, strict=True)
        ]
        masks = {}
        for axis, side in itertools.product(self.walled, range(2)):
            masks[axis, side] = np.zeros(self.corner_shape)
            if self._fixes_value(axis, side):
                masks[axis, side].swapaxes(0, axis)[side] = 1
        walls_at_corner = np.maximum(sum(masks.values()), 1)
        readings = []
        shares = []
        for wall in walls:
            points = self._on_wall(wall.axis, wall.side, _without(ends, wall.axis))
            readings.append(read(wall, points))
            shares.append(place(masks[wall.axis, wall.side] / walls_at_corner))

        def sample(t: Scalar) -> Amplitudes:
            terms = (reading(t) * share for reading, share in zip(readings, shares, strict=True))
            return functools.reduce(torch.add, terms).flatten(-len(self.axes))

        return sample

    def _data_of_corners(
        self, axis: int, side: int, points: Points, place: Placement
    ) -> Annotated[Tensor, "corners paths|1 points"]:
        """The data that each corner's function meets at these `points` of a wall."""
        units = place(np.eye(self.sizes[-1]))[:, None]
        values = self._from_corners(points, NO_DERIVATIVE, place)(units)
        robins = self.axes[axis].robin_coefficients
        if robins is None or robins[side] is None:
            return values
        slopes = self._from_corners(points, (0,) * axis + (1, 0, 0), place)(units)
        return place(robins[side]) * values + (slopes if side else -slopes)

    def _wall_sampler(
        self, axis: int, side: int, wall: Wall | None, read: Reader, place: Placement, fineness: int
    ) -> _WallSampler:
        spanning = _without(self.axes, axis)
        modes = tuple(_without(self.wall_modes, axis))
        along: Points = []
        analysis: LinearMap = _unchanged
        if spanning:
            face = self.product(spanning)
            finer = tuple(fineness * max(n, _SAMPLED_MODES[len(spanning)]) for n in modes)
            grids = face.grids(finer, "galerkin")
            along = face.points_of(grids)
            analysis = face.analysis(modes, grids, place)
        points = self._on_wall(axis, side, along)
        reading = None if wall is None else read(wall, points)
        zeros = place(np.zeros(math.prod(modes)))

        def sample(t: Scalar) -> Amplitudes:
            return zeros if reading is None else analysis(reading(t).flatten(-len(points)))

        if not self.has_corners:
            return _WallSampler(sample, None)
        met = analysis(self._data_of_corners(axis, side, points, place))
        return _WallSampler(sample, met.transpose(0, 1).squeeze(0))

    def sampler(
        self, walls: Sequence[Wall], read: Reader, place: Placement, fineness: int
    ) -> Sampler:
        given = {(wall.axis, wall.side): wall for wall in walls}
        each = [
            self._wall_sampler(axis, side, given.get((axis, side)), read, place, fineness)
            for axis, side in itertools.product(self.walled, range(2))
        ]

        def on_walls(t: Scalar) -> Amplitudes:
            return side_by_side([wall.sample(t) for wall in each])

        if not self.has_corners:
            return on_walls
        at_corners = self._corner_sampler(walls, read, place)
        parts = [wall.met_by_corners for wall in each if wall.met_by_corners is not None]
        met_by_corners = matrix_map(side_by_side(parts).mT, 1)

        def sample(t: Scalar) -> Amplitudes:
            corners = at_corners(t)
            return side_by_side([on_walls(t) - met_by_corners(corners), corners])

        return sample


def _unchanged(values: Tensor) -> Tensor:
    return values
