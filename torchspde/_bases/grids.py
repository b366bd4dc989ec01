"""The points along one axis of modes at which a series is summed, with their quadrature weights."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
import torch

from .._core.module import Placement
from .._core.stored import stored_as

ModeArray = Annotated[np.ndarray, "modes"]
PointArray = Annotated[np.ndarray, "[coordinates] points"]
# The points along each axis of modes. Values are taken on their product.
Points = Sequence[PointArray]
# Where bases are worked out, whatever the dtype and device of a run.
EXACT = Placement(torch.float64, torch.device("cpu"))
# The most radians that the fastest mode turns through over half a panel.
PANEL_PHASE = 13.0
_gauss_rule = functools.cache(np.polynomial.legendre.leggauss)


@dataclass(frozen=True)
class Grid:
    """Equally spaced points: number i of `size` is (i + offset)·length/cells from the start."""

    length: float
    cells: int
    offset: float
    size: int

    @property
    def points(self) -> PointArray:
        return (np.arange(self.size) + self.offset) * self.spacing

    @property
    def spacing(self) -> float:
        return self.length / self.cells

    @property
    def closed(self) -> bool:
        """Whether both ends of the axis are among the points."""
        return self.size > self.cells

    def with_cells(self, cells: int) -> "Grid":
        """The same kind of grid with another number of cells."""
        return Grid(self.length, cells, self.offset, cells + self.size - self.cells)

    @property
    def weights(self) -> PointArray:
        """The weights of the trapezoid rule on a closed grid, and else one cell for each point."""
        weights = np.full(self.size, self.spacing)
        if self.closed:
            weights[[0, -1]] /= 2
        return weights


@stored_as("Nodes")
@dataclass(frozen=True, eq=False)
class Nodes:
    """Any points, measured from the axis's start, with their quadrature weights."""

    points: PointArray
    weights: Annotated[np.ndarray, "points"]
    closed = False

    @property
    def size(self) -> int:
        return len(self.weights)


Grids = Sequence[Grid | Nodes]


class WavenumberBounds(NamedTuple):
    """How fast modes vary: they are smooth between the `breaks`, with at most `wavenumbers`."""

    breaks: Annotated[np.ndarray, "pieces+1"]
    wavenumbers: Annotated[np.ndarray, "pieces"]

    def at(self, x: PointArray) -> Annotated[np.ndarray, "points"]:
        return self.wavenumbers[np.searchsorted(self.breaks, x) - 1]


class Panels(NamedTuple):
    """Parts of an interval, and the radians that the fastest mode turns through in half of each."""

    edges: Annotated[np.ndarray, "panels+1"]
    phases: Annotated[np.ndarray, "panels"]


def largest_of(bounds: Sequence[WavenumberBounds]) -> WavenumberBounds:
    """The bounds that hold for several families of modes at once."""
    breaks = np.unique(np.concatenate([each.breaks for each in bounds]))
    middles = (breaks[1:] + breaks[:-1]) / 2
    return WavenumberBounds(breaks, np.max([each.at(middles) for each in bounds], axis=0))


def panels(bounds: WavenumberBounds) -> Panels:
    """The fewest equal panels between each pair of breaks that keep to `PANEL_PHASE`."""
    breaks = bounds.breaks
    phases = bounds.wavenumbers * np.diff(breaks) / 2
    counts = np.ceil(phases / PANEL_PHASE).clip(1).astype(int)
    edges = [
        np.linspace(low, high, count, endpoint=False)
        for low, high, count in zip(breaks[:-1], breaks[1:], counts, strict=True)
    ]
    return Panels(np.concatenate([*edges, breaks[-1:]]), np.repeat(phases / counts, counts))


def gauss_nodes(bounds: WavenumberBounds) -> Nodes:
    """A composite Gauss rule that integrates the product of any four modes."""
    edges, phases = panels(bounds)
    points = []
    weights = []
    for low, half_width, phase in zip(edges[:-1], np.diff(edges) / 2, phases, strict=True):
        unit_points, unit_weights = _gauss_rule(math.ceil(2 * phase + 10))
        points.append(low + half_width * (unit_points + 1))
        weights.append(half_width * unit_weights)
    return Nodes(np.concatenate(points), np.concatenate(weights))


def product_of(points: Points) -> Annotated[np.ndarray, "[coordinates] *points"]:
    """The coordinates of every point in the product of each axis's `points`."""
    if len(points) == 1:
        return points[0]
    coordinates: list[np.ndarray] = []
    for axis, along in enumerate(points):
        shape = [1] * len(points)
        shape[axis] = along.shape[-1]
        coordinates.extend(along.reshape(math.prod(along.shape[:-1]), *shape))
    return np.stack(np.broadcast_arrays(*coordinates))
