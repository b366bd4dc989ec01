"""One axis of modes. A domain's modes are the products of those on each of its axes."""

import math
from abc import ABC, abstractmethod
from typing import Annotated

import numpy as np
from torch import Tensor

from .._core.errors import InputError
from .._core.types import Quadrature
from .conditions import Condition
from .grids import Grid, Nodes, PointArray, WavenumberBounds, gauss_nodes

ModeValues = Annotated[Tensor, "[paths] points modes"]
# The r of r·u + ∂u/∂n at a wall: 0 where the slope is fixed, and None where the value is.
RobinCoefficient = Annotated[Tensor, "[paths 1]"] | float | None
RobinCoefficients = tuple[RobinCoefficient, RobinCoefficient]
# Picks some of the paths, or of the saved times.
Rows = slice | list[int] | Tensor


class Modes(ABC):
    """Orthonormal eigenfunctions in one sequence, of the operator that `lap` stands for."""

    length: float
    # How many of x, y and z its points have.
    coordinates = 1
    most_modes = math.inf
    # Whether its operator is the Laplacian, with no coefficient that varies.
    is_laplacian = True
    # The number of paths, if each has modes of its own.
    _paths: int | None = None

    @property
    def start(self) -> float:
        """The position from which its grids are measured."""
        return 0.0

    @property
    def volume(self) -> float:
        """The size of its domain."""
        return self.length

    @property
    def holds_a_value(self) -> bool:
        """Whether the modes may vanish at a wall."""
        return True

    @property
    def learns(self) -> bool:
        """Whether its modes have gradients."""
        return False

    @abstractmethod
    def rates(self, modes: int) -> Annotated[Tensor, "[paths] modes"]:
        """The eigenvalues, from the largest down, with their gradients."""

    @abstractmethod
    def table(self, x: PointArray, modes: int, derivative: int = 0) -> ModeValues:
        """The values of the modes, or of a derivative of them, at `x`, with their gradients."""

    @abstractmethod
    def grid_for(self, modes: int, quadrature: Quadrature) -> Grid | Nodes:
        """The quadrature's points. Under "galerkin" they project cubic terms without aliasing."""

    @abstractmethod
    def grid_size(self, modes: int, quadrature: Quadrature) -> int:
        """About the number of points of `grid_for`, at no cost."""

    @abstractmethod
    def _result_grid(self, modes: int) -> Grid | Nodes:
        """The points at which results are given."""

    def setup_seconds(self, modes: int) -> float:
        """About how long it takes to compute so many modes."""
        return 0.0

    def settle(self) -> None:
        """Read now what an optimiser may change later."""
        return None

    def require_modes(self, modes: int) -> None:
        if modes > self.most_modes:
            raise InputError(
                f"{modes} modes were asked of a basis that has at most {self.most_modes}: "
                f"{self!r:.80}. Lower modes and noise_modes."
            )

    @property
    def _conditions_by_side(self) -> dict[int, Condition]:
        """The conditions, with their data, that it was made with."""
        return {}

    def _for_paths(self, rows: Rows) -> "Modes":
        """The modes of some of the paths."""
        return self

    def _resolution_fault(self, modes: int) -> str | None:
        """What so many modes fail to resolve, as the text of a warning."""
        return None

    @property
    def _has_jumps(self) -> bool:
        """Whether the diffusivity jumps, and with it the slope of every mode."""
        return False

    def _couplings(self, modes: int) -> Annotated[Tensor, "[paths] modes modes"] | None:
        """The operator's entries between different modes, if some are mixtures of close ones."""
        return None

    def _far_eigenvalues(
        self, numbers: Annotated[np.ndarray, "numbers"], known: int, dimension: int
    ) -> Annotated[np.ndarray, "numbers"]:
        """The eigenvalues of modes with any `numbers`, counted from 1.

        Past the `known` ones they follow Weyl's law: |λ|^(dimension/2) grows evenly.
        """
        known = int(min(max(known, 24), self.most_modes))
        eigenvalues = self.rates(known).detach().numpy()
        counted = (eigenvalues[0] - eigenvalues).clip(0) ** (dimension / 2)
        middle = known // 2 - 1
        growth = (counted[-1] - counted[middle]) / (known - 1 - middle)
        extended = counted[-1] + (numbers - known) * growth
        beyond = eigenvalues[0] - extended.clip(0) ** (2 / dimension)
        return np.where(numbers <= known, eigenvalues[np.minimum(numbers, known) - 1], beyond)

    # These serve an interval. Other modes have them because a release did.

    @property
    def robin_coefficients(self) -> RobinCoefficients | None:
        """The r of r·u + ∂u/∂n = 0 at the two ends. None where there are no two walls."""
        return None

    def _wavenumber_bounds(self, modes: int) -> WavenumberBounds:
        fastest = (modes + 1) * math.pi / self.length
        return WavenumberBounds(np.array([0.0, self.length]), np.array([fastest]))

    def _with_laplacian_modes(self) -> "Modes":
        return self

    # Released names, which the package no longer uses.

    @property
    def ratios(self) -> RobinCoefficients | None:
        return self.robin_coefficients

    @property
    def plain(self) -> "Modes":
        return self._with_laplacian_modes()

    def pace(self, modes: int) -> WavenumberBounds:
        return self._wavenumber_bounds(modes)

    def shown(self, modes: int) -> Grid | Nodes:
        return self._result_grid(modes)


class Axis(Modes):
    """Modes on the interval from `start` to `start + length`, periodic or between two walls."""

    @property
    def holds_a_value(self) -> bool:
        """Whether the modes vanish at a wall."""
        return any(robin is None for robin in self.robin_coefficients or ())

    @property
    def _ends(self) -> PointArray:
        return self.start + np.array([0.0, self.length])

    def _at_walls(self, modes: int, derivative: int) -> ModeValues:
        """A derivative of the modes at both walls, as the walls' conditions have it."""
        return self.table(self._ends, modes, derivative)

    def _without_tails(self) -> "Axis":
        """The modes that meet the walls' conditions, if some of its own do not."""
        return self

    def grid_for(self, modes: int, quadrature: Quadrature) -> Grid | Nodes:
        return gauss_nodes(self._wavenumber_bounds(modes))

    def grid_size(self, modes: int, quadrature: Quadrature) -> int:
        return 4 * modes + 16

    def _result_grid(self, modes: int) -> Grid | Nodes:
        return midpoints(self.length, modes)

    def _for_paths(self, rows: Rows) -> "Axis":
        return self

    def _with_laplacian_modes(self) -> "Axis":
        """The Laplacian's modes between the same walls."""
        return self


def midpoints(length: float, count: int) -> Grid:
    return Grid(length, count, 0.5, count)
