"""The semigroup of a random walk along one axis of a lattice.

Each new value is a weighted mean of old ones and of the walls' values, so no bound is crossed. The
weights are applied as they are, and not through a transform, whose rounding would reach every point
and swamp the small values far ahead of a front. Only a step that spreads over hundreds of cells is
worth a transform.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._bases.axis import Modes, RobinCoefficient, RobinCoefficients
from .._bases.axis_series import series_of
from .._bases.dense import Dense
from .._bases.grids import EXACT, Grid
from .._bases.intervals import Interval
from .._bases.transforms import AxisMap, SeriesMap, prefers_dense
from .._core.module import Placement
from .bound_linear import phi

ByPath = Annotated[Tensor, "[paths 1]"]
Weights = Annotated[Tensor, "[paths] points offsets"]
# The matrix exponential is no better than this.
_LEAST_WEIGHT = 1e-14
# A fused step sums at most so many terms at once.
_TERMS_AT_ONCE = 64
# By the number of axes: a matrix is the faster unless it is so many times wider than its band.
_BAND_PAYS_FROM = {1: 8, 2: 16, 3: 16}
# A wider band costs more than a transform.
_WIDEST_BAND = 200
# The states after the points: for each wall one that swallows the walker, and then one that feeds.
_WALL_STATES = 4


class _Ghost(NamedTuple):
    """The value one cell past the outermost point is own·u + data·g, for the wall's data g."""

    own: Tensor | float
    data: Tensor | float


def _ghost(robin: RobinCoefficient, grid: Grid) -> _Ghost:
    if robin is None:
        is_on_wall = grid.offset == 1
        return _Ghost(0.0, 1.0) if is_on_wall else _Ghost(-1.0, 2.0)
    half = EXACT(robin) * grid.spacing / 2
    return _Ghost((1 - half) / (1 + half), grid.spacing / (1 + half))


class Banded:
    """The map x ↦ Σₖ weights[i, k]·x[i + k − before] along a negative axis."""

    def __init__(self, weights: Weights, before: int, is_periodic: bool, axes: int) -> None:
        self.before = before
        self.width = weights.shape[-1]
        self.is_periodic = is_periodic
        if weights.dim() > 2:
            weights = weights.unflatten(0, (-1, *[1] * (axes - 1)))
        self.weights = [part.contiguous() for part in weights.split(_TERMS_AT_ONCE, -1)]

    def __call__(self, x: Tensor, axis: int) -> Tensor:
        x = x.movedim(axis, -1)
        after = self.width - 1 - self.before
        if self.is_periodic:
            padded = torch.cat([x[..., x.shape[-1] - self.before :], x, x[..., :after]], -1)
        else:
            padded = torch.nn.functional.pad(x, (self.before, after))
        windows = padded.unfold(-1, self.width, 1).split(_TERMS_AT_ONCE, -1)
        sums = [(own * part).sum(-1) for own, part in zip(self.weights, windows, strict=True)]
        return sum(sums[1:], sums[0]).movedim(-1, axis)


class WalkStep(NamedTuple):
    """What a walk does in some time.

    Attributes:
        apply: The map of the values.
        from_walls: For each wall, what each point gains for a unit of its data.
        has_transform: Whether `apply` leaves the rounding of a transform.
    """

    apply: AxisMap
    from_walls: Sequence[Annotated[Tensor, "[paths] points"]]
    has_transform: bool = False


@dataclass(frozen=True)
class Walk:
    """du/dt = from_left·(u[i − 1] − u[i]) + from_right·(u[i + 1] − u[i]) on the points of `grid`.

    `basis` has the walls. `gives_flux` tells for each wall whether its data are the inflow itself.
    """

    spread: ByPath
    current: ByPath
    grid: Grid
    basis: Modes
    gives_flux: tuple[bool, bool]

    @property
    def from_left(self) -> ByPath:
        return self.spread + self.current

    @property
    def from_right(self) -> ByPath:
        return self.spread - self.current

    @property
    def robins(self) -> RobinCoefficients | None:
        return self.basis.robin_coefficients

    def _inflow(self, side: int) -> Tensor:
        """What the point next to a wall gains in a unit of time, for a unit of the wall's data."""
        assert self.robins is not None
        if self.gives_flux[side]:
            return EXACT(1 / self.grid.spacing)
        rate = self.from_right if side else self.from_left
        return rate * _ghost(self.robins[side], self.grid).data

    def _reach(self, time: float) -> int:
        """The number of cells that a walker all but never goes beyond."""
        variance = 2 * time * self.spread.max().item()
        shift = 2 * time * self.current.abs().max().item()
        return math.ceil(shift + 8 * math.sqrt(variance) + 8)

    def _generator(self, count: int) -> Annotated[Tensor, "[paths] count+4 count+4"]:
        """That of so many points, followed by the walls' states."""

        def ones_at(rows: np.ndarray | int, columns: np.ndarray | int) -> Tensor:
            matrix = np.zeros((count + _WALL_STATES, count + _WALL_STATES))
            matrix[rows, columns] = 1.0
            return EXACT(matrix)

        def times(rate: Tensor | float, matrix: Tensor) -> Tensor:
            return EXACT(rate)[..., None] * matrix

        points = np.arange(count)
        generator = EXACT(0.0)
        rates = (self.from_left, self.from_right)
        for side, rate in enumerate(rates):
            neighbours = points + (1 if side else -1)
            is_inside = (neighbours == neighbours % count) | (self.robins is None)
            rows = points[is_inside]
            jumps = ones_at(rows, neighbours[is_inside] % count) - ones_at(rows, rows)
            generator = generator + times(rate, jumps)
            if self.robins is None:
                continue
            end = points[-side]
            losses = ones_at(end, count + side) - ones_at(end, end)
            loss = rate * (1 - _ghost(self.robins[side], self.grid).own)
            if self.gives_flux[side]:
                # What a current would carry through the wall stays in the last cell.
                loss = rate - rates[1 - side]
            generator = generator + times(loss, losses)
            generator = generator + times(self._inflow(side), ones_at(end, count + 2 + side))
        return generator

    def step(self, time: float, place: Placement, axes: int) -> WalkStep:
        """Its semigroup, for one of so many `axes`."""
        size = self.grid.size
        # The middle of a long line is all alike, so a short line shows every kind of point.
        count = min(size, 2 * self._reach(time) + 1)
        basis = self.basis
        is_even = not (self.current.requires_grad or self.current.any())
        is_long = isinstance(basis, Interval) and not prefers_dense(basis, size, self.grid)
        if is_even and is_long and count > _WIDEST_BAND:
            return self._by_transform(time, place, axes)
        kinds = np.insert(np.arange(count), count // 2, np.full(size - count, count // 2))
        exponential = torch.linalg.matrix_exp(time * self._generator(count))[..., :count, :]
        chances, fed = exponential.split([count + 2, 2], -1)

        least = max(_LEAST_WEIGHT, torch.finfo(place.dtype).eps / 16)
        chances = torch.where(chances.abs() > least, chances, 0.0)
        chances = chances / chances.sum(-1, keepdim=True)
        fed = torch.where(fed.abs() > least * fed.abs().amax(-2, keepdim=True), fed, 0.0)
        from_walls = [
            place((chances[..., count + side] if robin is None else fed[..., side])[..., kinds])
            for side, robin in enumerate(self.robins or ())
        ]
        return WalkStep(self._map(chances[..., :count], kinds, place, axes), from_walls)

    def _by_transform(self, time: float, place: Placement, axes: int) -> WalkStep:
        """The semigroup of a walk without a current, in sines or cosines."""
        basis = self.basis
        assert isinstance(basis, Interval)
        size = self.grid.size
        analysis = series_of(basis, size, self.grid, analysis=True)
        synthesis = series_of(basis, size, self.grid)
        halves = EXACT(np.sin(basis.wavenumbers(size) * self.grid.spacing / 2))
        exponents = -4 * time * self.spread * halves**2

        from_walls = []
        for side in range(len(self.robins or ())):
            unit = EXACT(np.arange(size) == (size - 1 if side else 0))
            source = self._inflow(side) * SeriesMap(analysis, EXACT)(unit, -1)
            from_walls.append(
                place(SeriesMap(synthesis, EXACT)(time * phi(exponents) * source, -1))
            )

        to_modes = SeriesMap(analysis, place)
        to_values = SeriesMap(synthesis, place)
        factor = place(exponents.exp())

        def apply(x: Tensor, axis: int) -> Tensor:
            along = [size if dim == axis else 1 for dim in range(-axes, 0)]
            return to_values(factor.unflatten(-1, along) * to_modes(x, axis), axis)

        return WalkStep(apply, from_walls, has_transform=True)

    def _map(self, short: Tensor, kinds: np.ndarray, place: Placement, axes: int) -> AxisMap:
        """The map on the whole line, whose points have the rows `kinds` of a `short` line's."""
        count = short.shape[-1]
        size = len(kinds)
        is_periodic = self.robins is None
        rows, columns = short.detach().reshape(-1, count, count).any(0).nonzero().T.numpy()
        distances = columns - rows
        if is_periodic:
            distances = (distances + count // 2) % count - count // 2
        offsets = np.arange(distances.min(initial=0), distances.max(initial=0) + 1)
        sources = kinds[:, None] + offsets
        exists = EXACT(is_periodic | (sources == sources % count))
        weights = short[..., kinds[:, None], sources % count] * exists
        if weights.dim() > 2 or size > _BAND_PAYS_FROM[axes] * len(offsets):
            return Banded(place(weights), int(-offsets[0]), is_periodic, axes)
        places = torch.as_tensor((np.arange(size)[:, None] + offsets) % size)
        return Dense(place(weights.new_zeros(size, size).scatter_add(-1, places, weights)))
