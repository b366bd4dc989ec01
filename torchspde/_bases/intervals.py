"""Eigenbases of the Laplacian on an interval.

Every mode is a·cos(kx − pπ/2), with p = 0 for a cosine and p = 1 for a sine.
"""

import dataclasses
import math
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Annotated, ClassVar

import numpy as np
from torch import Tensor

from .._core import validate
from .._core.types import Quadrature
from .axis import Axis, ModeValues, RobinCoefficients
from .grids import EXACT, Grid, ModeArray, PointArray

# Up to this many cells the transforms are dense and do not care about the length's factors.
_ANY_LENGTH = 600


def has_small_factors(length: int) -> bool:
    """Whether an FFT of this length is fast."""
    for factor in (2, 3, 5, 7):
        while length % factor == 0:
            length //= factor
    return length == 1


def _cells(least: int) -> int:
    """The first number of cells from `least` on that has a fast transform."""
    # Absurd requests must reach the memory check without a long search.
    while _ANY_LENGTH < least < 2**24 and not has_small_factors(least):
        least += 1
    return least


@dataclass(frozen=True, repr=False)
class Interval(Axis):
    """An axis whose modes are sines and cosines, which have fast transforms on even grids."""

    length: float = 1.0
    # None is 0, which keeps the keys of stored runs as they were.
    origin: float | None = field(default=None, kw_only=True)

    _lengths_per_period: ClassVar[int] = 2
    # Mode i has the harmonic (i + _lead) // _per_harmonic.
    _lead: ClassVar[int] = 0
    _per_harmonic: ClassVar[int] = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "length", validate.positive("length", self.length))
        if self.origin is not None:
            object.__setattr__(self, "origin", validate.finite("origin", self.origin) or None)

    def __repr__(self) -> str:
        given = (f"{k}={v!r}" for k, v in dataclasses.asdict(self).items() if v is not None)
        return f"{type(self).__name__}({', '.join(given)})"

    @property
    def start(self) -> float:
        return self.origin or 0.0

    def rates(self, modes: int) -> Annotated[Tensor, "modes"]:
        return EXACT(-(self.wavenumbers(modes) ** 2))

    def table(self, x: PointArray, modes: int, derivative: int = 0) -> ModeValues:
        return EXACT(self.functions(x, modes, derivative))

    def grid_size(self, modes: int, quadrature: Quadrature) -> int:
        return self.grid_for(modes, quadrature).size

    def _result_grid(self, modes: int) -> Grid:
        return self.grid_for(modes, "collocation")

    def _far_eigenvalues(
        self, numbers: Annotated[np.ndarray, "numbers"], known: int, dimension: int
    ) -> Annotated[np.ndarray, "numbers"]:
        # Wavenumbers repeat their pattern every two modes.
        first = self.wavenumbers(3)
        pairs, within = np.divmod(numbers - 1, 2)
        return -((first[within] + pairs * (first[2] - first[0])) ** 2)

    @abstractmethod
    def phases(self, modes: int) -> ModeArray:
        """The p of each mode: 0 for a cosine and 1 for a sine."""

    @abstractmethod
    def grid_for(self, modes: int, quadrature: Quadrature) -> Grid: ...

    def harmonics(self, modes: int) -> ModeArray:
        """How many waves each mode has in the modes' common period."""
        return (np.arange(modes) + self._lead) // self._per_harmonic

    def _wavenumber_of(self, numbers: Tensor) -> Tensor:
        """The k of the modes with any `numbers`, counted from 1."""
        harmonics = ((numbers - 1 + self._lead) / self._per_harmonic).floor()
        return 2 * math.pi * harmonics / (self._lengths_per_period * self.length)

    def _highest_harmonic(self, modes: int) -> int:
        return (modes - 1 + self._lead) // self._per_harmonic

    def _grid_with(self, modes: int, points: int) -> Grid:
        """The Galerkin grid with so many points, or with the fewest that tell the modes apart."""
        usual = self.grid_for(modes, "galerkin")
        beyond_cells = usual.size - usual.cells
        least = 2 * self._highest_harmonic(modes) // self._lengths_per_period + 1
        return usual.with_cells(max(points - beyond_cells, least))

    def amplitudes(self, modes: int) -> ModeArray:
        """The a of each mode, which gives it the norm 1."""
        return np.sqrt(np.where(self.harmonics(modes) == 0, 1.0, 2.0) / self.length)

    def period(self, grid: Grid) -> int:
        """The modes' common period, in cells of `grid`."""
        return self._lengths_per_period * grid.cells

    def wavenumbers(self, modes: int) -> ModeArray:
        """The k of each mode. The Laplacian's eigenvalues are −k².

        Args:
            modes: how many, from the first.
        """
        return 2 * math.pi * self.harmonics(modes) / (self._lengths_per_period * self.length)

    def functions(
        self, x: PointArray, modes: int, derivative: int = 0
    ) -> Annotated[np.ndarray, "points modes"]:
        """The orthonormal eigenfunctions.

        Args:
            x: the points.
            modes: how many, from the first.
            derivative: how often to differentiate them.
        """
        k = self.wavenumbers(modes)
        phase = (self.phases(modes) - derivative) * (math.pi / 2)
        angle = np.outer(np.subtract(x, self.start), k) - phase
        waves = np.cos(angle)
        # A zero at a wall must not round to a negative number, whose root is NaN.
        waves[np.abs(waves) < 1e-15 * np.abs(angle)] = 0.0
        return self.amplitudes(modes) * k**derivative * waves


@dataclass(frozen=True, repr=False)
class Dirichlet(Interval):
    """Fixed values at both ends. The modes are sin(iπx/L) for i = 1, 2, ….

    With nonzero `left` or `right` the coefficients are those of the solution less a function
    that has these values: in one dimension, the straight line between them.

    Args:
        length: that of the axis.
        left: the value where the axis starts.
        right: the value where it ends.
        origin: where it starts, by default at 0.
    """

    left: float = 0.0
    right: float = 0.0

    _lead = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        for end in ("left", "right"):
            object.__setattr__(self, end, validate.finite(end, getattr(self, end)))

    @property
    def robin_coefficients(self) -> RobinCoefficients:
        return None, None

    def phases(self, modes: int) -> ModeArray:
        return np.ones(modes)

    def grid_for(self, modes: int, quadrature: Quadrature) -> Grid:
        if quadrature == "collocation":
            return Grid(self.length, modes + 1, 1.0, modes)
        cells = _cells(2 * modes + 1)
        return Grid(self.length, cells, 0.0, cells + 1)


@dataclass(frozen=True, repr=False)
class Neumann(Interval):
    """Zero slope at both ends. The modes are cos(iπx/L) for i = 0, 1, ….

    Args:
        length: that of the axis.
        origin: where it starts, by default at 0.
    """

    @property
    def robin_coefficients(self) -> RobinCoefficients:
        return 0.0, 0.0

    def phases(self, modes: int) -> ModeArray:
        return np.zeros(modes)

    def grid_for(self, modes: int, quadrature: Quadrature) -> Grid:
        # A doubled grid leaves a fifth of the truncation error when f slopes at an end.
        cells = modes if quadrature == "collocation" else _cells(3 * modes)
        return Grid(self.length, cells, 0.5, cells)


@dataclass(frozen=True, repr=False)
class Periodic(Interval):
    """The modes are 1, cos(2πx/L), sin(2πx/L), cos(4πx/L), sin(4πx/L), ….

    Args:
        length: that of the axis.
        origin: where it starts, by default at 0.
    """

    _lengths_per_period = 1
    _lead = 1
    _per_harmonic = 2

    def phases(self, modes: int) -> ModeArray:
        index = np.arange(modes)
        return ((index % 2 == 0) & (index > 0)).astype(float)

    def grid_for(self, modes: int, quadrature: Quadrature) -> Grid:
        cells = modes if quadrature == "collocation" else _cells(2 * modes + 1)
        return Grid(self.length, cells, 0.0, cells)


@dataclass(frozen=True, repr=False)
class Constant(Neumann):
    """The single function 1, for noise that does not vary in space."""

    def _highest_harmonic(self, modes: int) -> int:
        return 0

    def amplitudes(self, modes: int) -> ModeArray:
        return (np.arange(modes) == 0).astype(float)

    def table(self, x: PointArray, modes: int, derivative: int = 0) -> ModeValues:
        return EXACT(np.outer(np.ones(x.shape[-1]), self.amplitudes(modes)))
