"""What a basis must give for one axis of modes, and the points at which it is summed."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.errors import InputError
from .._core.module import Placement
from .._core.stored import stored_as
from .._core.types import Quadrature

ModeArray = Annotated[np.ndarray, "modes"]
PointArray = Annotated[np.ndarray, "[coordinates] points"]
Table = Annotated[Tensor, "points modes"]
# At each wall, the r of r·u + ∂u/∂n. A wall that fixes the value has None.
Ratios = tuple[Tensor | float | None, Tensor | float | None]
EXACT = Placement(torch.float64, torch.device("cpu"))
# Radians of the fastest mode over half a panel.
PANEL_PHASE = 13.0
_gauss_rule = functools.cache(np.polynomial.legendre.leggauss)


@dataclass(frozen=True)
class Grid:
    """`size` points at (g + offset)·length/cells from the axis's start."""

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
        """Whether both ends are points."""
        return self.size > self.cells

    @property
    def weights(self) -> PointArray:
        weights = np.full(self.size, self.spacing)
        weights[[0, -1]] /= 1 + self.closed
        return weights


@stored_as("Nodes")
@dataclass(frozen=True, eq=False)
class Nodes:
    """Any points, measured from the axis's start, with their quadrature weights."""

    points: PointArray
    weights: PointArray
    closed = False

    @property
    def size(self) -> int:
        return len(self.weights)


class Pace(NamedTuple):
    """The modes are smooth between the `breaks`, with at most these `wavenumbers` there."""

    breaks: Annotated[np.ndarray, "pieces+1"]
    wavenumbers: Annotated[np.ndarray, "pieces"]


class Axis(ABC):
    """Orthonormal eigenfunctions of the axis's own operator, which is what `lap` stands for."""

    length: float
    # How many of x, y and z its points have.
    coordinates = 1
    most_modes = math.inf
    # Whether its operator is the Laplacian, with no coefficient that varies.
    is_laplacian = True

    @property
    def start(self) -> float:
        return 0.0

    @property
    def volume(self) -> float:
        """The size of its domain."""
        return self.length

    @property
    def ratios(self) -> Ratios | None:
        """None where there are no two walls."""
        return None

    @property
    def holds_a_value(self) -> bool:
        """Whether the modes vanish at a wall."""
        return any(ratio is None for ratio in self.ratios or ())

    @property
    def plain(self) -> "Axis":
        """The Laplacian's basis with the same walls."""
        return self

    @abstractmethod
    def rates(self, modes: int) -> Annotated[Tensor, "modes"]:
        """The eigenvalues, from the largest down, with their gradients."""

    @abstractmethod
    def table(self, x: PointArray, modes: int, derivative: Any = 0) -> Table:
        """The modes at `x`, with their gradients."""

    def pace(self, modes: int) -> Pace:
        return Pace(np.array([0.0, self.length]), np.array([(modes + 1) * math.pi / self.length]))

    def grid_for(self, modes: int, quadrature: Quadrature) -> Grid | Nodes:
        """Under "galerkin", a grid that projects cubic terms without aliasing."""
        return gauss_nodes([self.pace(modes)])

    def grid_size(self, modes: int, quadrature: Quadrature) -> int:
        """About that of `grid_for`, at no cost."""
        return 4 * modes + 16

    def shown(self, modes: int) -> Grid | Nodes:
        """The points at which results are given."""
        return Grid(self.length, modes, 0.5, modes)

    def setup_seconds(self, modes: int) -> float:
        return 0.0

    @property
    def learns(self) -> bool:
        """Whether its modes have gradients."""
        return False

    def settle(self) -> None:
        """Read now what an optimiser may change later."""
        return None

    def require_modes(self, modes: int) -> None:
        if modes > self.most_modes:
            raise InputError(
                f"{modes} modes were asked of a basis that has at most {self.most_modes}: "
                f"{self!r:.80}. Lower modes and noise_modes."
            )


def panels(paces: Sequence[Pace]) -> tuple[np.ndarray, np.ndarray]:
    """Edges that keep every break, and the phase over half of each panel."""
    breaks = np.unique(np.concatenate([pace.breaks for pace in paces]))
    middles = (breaks[1:] + breaks[:-1]) / 2
    fastest = np.max([p.wavenumbers[np.searchsorted(p.breaks, middles) - 1] for p in paces], 0)
    phases = fastest * np.diff(breaks) / 2
    counts = np.ceil(phases / PANEL_PHASE).clip(1).astype(int)
    ends = zip(breaks[:-1], breaks[1:], counts, strict=True)
    edges = np.concatenate(
        [*(np.linspace(a, b, n, endpoint=False) for a, b, n in ends), breaks[-1:]]
    )
    return edges, np.repeat(phases / counts, counts)


def gauss_nodes(paces: Sequence[Pace]) -> Nodes:
    edges, phases = panels(paces)
    rules = [_gauss_rule(math.ceil(2 * phase + 10)) for phase in phases]
    halves = np.diff(edges) / 2
    points = [a + half * (x + 1) for a, half, (x, _) in zip(edges, halves, rules, strict=False)]
    weights = [half * w for half, (_, w) in zip(halves, rules, strict=True)]
    return Nodes(np.concatenate(points), np.concatenate(weights))
