"""The semigroup of a random walk along one axis of a lattice.

Each new value is a weighted mean of old ones and of the walls' values, so no bound is crossed. The
weights are applied as they are, and not through a transform, whose rounding would reach every point
and swamp the small values far ahead of a front.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._bases.axis import RobinCoefficient, RobinCoefficients
from .._bases.dense import Dense
from .._bases.grids import EXACT, Grid
from .._bases.transforms import AxisMap
from .._core.module import Placement

ByPath = Annotated[Tensor, "[paths 1]"]
Weights = Annotated[Tensor, "[paths] points offsets"]
# The matrix exponential is no better than this.
_LEAST_WEIGHT = 1e-14
# A fused step sums at most so many terms at once.
_TERMS_AT_ONCE = 64
# By the number of axes: a matrix is the faster unless it is so many times wider than its band.
_BAND_PAYS_FROM = {1: 8, 2: 16, 3: 16}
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
    """

    apply: AxisMap
    from_walls: Sequence[Annotated[Tensor, "[paths] points"]]


@dataclass(frozen=True)
class Walk:
    """du/dt = from_left·(u[i − 1] − u[i]) + from_right·(u[i + 1] − u[i]) on the points of `grid`.

    `robins` are those of the walls, and None on a circle. `gives_flux` tells for each wall whether
    its data are the inflow itself.
    """

    from_left: ByPath
    from_right: ByPath
    grid: Grid
    robins: RobinCoefficients | None
    gives_flux: tuple[bool, bool] = (False, False)

    def _reach(self, time: float) -> int:
        """The number of cells that a walker all but never goes beyond."""
        variance = time * (self.from_left + self.from_right).max().item()
        shift = time * (self.from_left - self.from_right).abs().max().item()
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
            ghost = _ghost(self.robins[side], self.grid)
            losses = ones_at(end, count + side) - ones_at(end, end)
            loss = rate * (1 - ghost.own)
            inflow = rate * ghost.data
            if self.gives_flux[side]:
                # What a current would carry through the wall stays in the last cell.
                loss = rate - rates[1 - side]
                inflow = EXACT(1 / self.grid.spacing)
            generator = generator + times(loss, losses)
            generator = generator + times(inflow, ones_at(end, count + 2 + side))
        return generator

    def step(self, time: float, place: Placement, axes: int) -> WalkStep:
        """Its semigroup, for one of so many `axes`."""
        size = self.grid.size
        # The middle of a long line is all alike, so a short line shows every kind of point.
        count = min(size, 2 * self._reach(time) + 1)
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
