"""The longitude and the latitude of a sphere, with their quadrature."""

import functools
import math
from dataclasses import dataclass
from typing import Annotated, NoReturn

import numpy as np
from torch import Tensor

from .._core.stored import stored_as
from .._core.types import Quadrature
from .axis import Modes
from .grids import Nodes, PointArray
from .lengths import fast_length


class EvenLongitudes(Nodes):
    """Equally spaced longitudes from 0, on which a transform is an FFT."""


@dataclass(frozen=True)
class SphereAxis(Modes):
    """One of a sphere's two angles. A mode is no product along them, so `Sphere` has the modes."""

    radius: float
    # Past this degree, cos(lat)^m underflows at latitudes where the mode is not small.
    most_modes = 1900

    @property
    def holds_a_value(self) -> bool:
        return False

    def rates(self, modes: int) -> Annotated[Tensor, "modes"]:
        raise NotImplementedError("The eigenvalues of a sphere are no sums along its axes.")

    def table(self, x: PointArray, modes: int, derivative: int = 0) -> NoReturn:
        raise NotImplementedError("The modes of a sphere are no products along its axes.")

    def nodes(self, count: int) -> Nodes:
        """Its quadrature with so many points."""
        raise NotImplementedError

    def points_for(self, degree: int) -> int:
        """The fewest points that integrate every polynomial of this degree in x, y and z."""
        raise NotImplementedError

    def exact_nodes(self, degree: int) -> Nodes:
        """A fast quadrature for such polynomials."""
        return self.nodes(self.points_for(degree))

    def grid_for(self, modes: int, quadrature: Quadrature) -> Nodes:
        return self.exact_nodes(4 * modes - 1)

    def grid_size(self, modes: int, quadrature: Quadrature) -> int:
        return self.points_for(4 * modes - 1)

    def _result_grid(self, modes: int) -> Nodes:
        return self.nodes(self.points_for(2 * modes - 1))


@stored_as("Longitude")
@dataclass(frozen=True)
class Longitude(SphereAxis):
    """From 0 to 2π, eastward from the x axis."""

    length = 2 * math.pi

    def nodes(self, count: int) -> Nodes:
        spacing = self.length / count
        return EvenLongitudes(np.arange(count) * spacing, np.full(count, spacing))

    def points_for(self, degree: int) -> int:
        return degree + 1

    def exact_nodes(self, degree: int) -> Nodes:
        return self.nodes(fast_length(self.points_for(degree)))


@stored_as("Latitude")
@dataclass(frozen=True)
class Latitude(SphereAxis):
    """From −π/2 to π/2. Its weights have the factor R²·cos(lat) of the area."""

    length = math.pi

    @property
    def start(self) -> float:
        return -math.pi / 2

    def nodes(self, count: int) -> Nodes:
        sines, weights = _gauss_rule(count)
        return Nodes(np.arcsin(sines) - self.start, self.radius**2 * weights)

    def points_for(self, degree: int) -> int:
        return degree // 2 + 1


@functools.lru_cache(maxsize=32)
def _gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss–Legendre points on (−1, 1) and their weights."""
    from scipy.special import roots_legendre

    points, _ = roots_legendre(count)
    # SciPy's own weights lose digits near the ends, and this sum of squares does not.
    squares = np.polynomial.legendre.legvander(points, count - 1) ** 2
    return points, 1 / (squares @ (np.arange(count) + 0.5))
