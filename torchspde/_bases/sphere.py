"""The surface of a sphere, whose modes are the real spherical harmonics."""

import math
from collections.abc import Sequence
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._core.errors import InputError
from .._core.module import Placement
from .._core.stored import stored_as
from .._core.types import LinearMap, PerMode, Quadrature, Shape
from . import harmonics
from .axis import ModeValues
from .domain import Coordinates, Domain, Extent, WeakDerivative, first_derivative
from .field_lift import FieldLift
from .grids import EXACT, Grid, Grids, Nodes, PointArray, Points
from .harmonic_transforms import (
    ByFFT,
    ByMatrix,
    HarmonicAnalysis,
    HarmonicSynthesis,
    LatitudeMatrices,
    Stages,
    legendre_matrices,
)
from .harmonics import Harmonics, legendre_functions, waves
from .interval_product import IntervalProduct
from .intervals import Constant
from .mode_product import Eigenvalues
from .mode_transforms import NO_DERIVATIVE, TABLE_NUMBERS
from .sphere_axes import EvenLongitudes, Latitude, Longitude
from .transforms import added

# It admits a pole that was rounded to float32.
_POLE_SLACK = 1e-6
# With fewer, a matrix is as fast, and lets a step be fused.
FEWEST_DEGREES_FOR_FFT = 65


@stored_as("Sphere")
class Sphere(Domain):
    """A sphere. Its two coordinates are the longitude and the latitude, in radians.

    `orders` count the plain partial derivatives by those angles. No grid has a point at a pole.
    """

    bases: tuple[Longitude, Latitude]
    radius: float

    def __init__(self, radius: float) -> None:
        super().__init__([Longitude(radius), Latitude(radius)])
        self.radius = radius

    @property
    def samples_profiles(self) -> bool:
        return True

    @property
    def projects_exactly(self) -> bool:
        return True

    @property
    def intrinsic_dimension(self) -> int:
        return 2

    @property
    def knows_its_operator(self) -> bool:
        # It is no plain sum of second derivatives by the angles.
        return False

    @property
    def coordinate_names(self) -> tuple[str, ...]:
        return ("lon", "lat")

    @property
    def extents(self) -> list[Extent]:
        return [Extent(0.0, 2 * math.pi, True), Extent(-math.pi / 2, math.pi / 2, False)]

    @property
    def volume(self) -> float:
        return 4 * math.pi * self.radius**2

    def describe(self) -> str:
        return f"a sphere of radius {self.radius:.7g}"

    def checked_points(self, coordinates: Sequence[PointArray]) -> Points:
        """One array of pairs, which `evaluate` tells from the two axes of a grid."""
        shapes = [x.shape for x in coordinates]
        if len({*shapes} - {(1,)}) > 1 or not np.isfinite(np.concatenate(coordinates)).all():
            raise InputError(
                f"values got shapes {shapes}. On a sphere the longitudes and the latitudes pair "
                "up: give as many finite numbers for each."
            )
        lat = coordinates[1]
        beyond = np.abs(lat) > math.pi / 2 + _POLE_SLACK
        if beyond.any():
            raise InputError(
                f"values got lat={lat[beyond][0]:g}, which is past a pole. Give the longitudes "
                "and then the latitudes, in radians."
            )
        return [np.stack(np.broadcast_arrays(*coordinates))]

    # The modes

    def require_modes(self, modes: Shape) -> None:
        if modes[0] != modes[1]:
            raise InputError(
                f"{modes} modes do not fit a sphere. Give one number L, for the degrees below L."
            )
        super().require_modes(modes)

    def degrees(self, modes: Shape) -> Annotated[np.ndarray, "*modes"]:
        """The degree l of each mode."""
        return Harmonics.of(modes).degree

    def _eigenvalue_of(self, degree: np.ndarray) -> Tensor:
        return EXACT(-degree * (degree + 1.0) / self.radius**2)

    def eigenvalues(self, modes: Shape) -> Eigenvalues:
        return self._eigenvalue_of(self.degrees(modes))

    def axis_eigenvalues(self, modes: Shape) -> list[Eigenvalues]:
        """Those of the second derivative in longitude. The one in latitude mixes the degrees."""
        return [EXACT(-(Harmonics.of(modes).order ** 2))]

    def far_eigenvalues(self, numbers: Sequence[np.ndarray], known: Shape) -> list[Eigenvalues]:
        whole = self._eigenvalue_of(np.maximum.outer(*numbers) - 1)
        return [whole, torch.zeros_like(whole)]

    def least_wavenumber(self) -> float:
        return math.sqrt(2) / self.radius

    def wave_pairs(self, modes: Shape) -> Annotated[np.ndarray, "pairs 2"]:
        """The flat positions of each cosine in longitude and of its sine, or −1 if it has none."""
        pairs = harmonics.positions(modes).swapaxes(1, 2).reshape(-1, 2)
        return pairs[pairs[:, 0] >= 0]

    def matrix_numbers(self, modes: Shape, noise_modes: Shape, quadrature: Quadrature) -> int:
        # Three sets of triangles for the terms, and one on the finer grid of the initial value.
        return 3 * max(*modes, *noise_modes) ** 3

    # Grids

    def grid_with(self, axis: int, modes: int, points: int) -> Nodes:
        basis = self.bases[axis]
        return basis.nodes(max(points, basis.points_for(2 * modes - 2)))

    def grids_at(self, x: Coordinates) -> list[Grid | Nodes]:
        return [basis.nodes(count) for basis, count in zip(self.bases, x.shape[-2:], strict=True)]

    # Transforms

    def table(self, axis: int, x: PointArray, modes: int, orders: Shape) -> ModeValues:
        return self.bases[axis].table(x, modes)

    def table_at(
        self, pairs: Annotated[np.ndarray, "2 points"], modes: Shape, orders: Shape = NO_DERIVATIVE
    ) -> Annotated[Tensor, "points size"]:
        """A derivative of every mode at some points."""
        return EXACT(harmonics.table_at(pairs[0], pairs[1], modes, orders) / self.radius)

    def _stages(self, modes: Shape, grids: Grids, place: Placement, orders: Shape) -> Stages:
        degrees = max(modes)
        lon, lat = self.points_of(grids)
        latitudes = legendre_matrices(lat, degrees, orders[1], place)
        has_fft = isinstance(grids[0], EvenLongitudes) and len(lon) >= 2 * degrees - 1
        if has_fft and degrees >= FEWEST_DEGREES_FOR_FFT:
            return Stages(latitudes, ByFFT(degrees, len(lon)), orders[0])
        return Stages(latitudes, ByMatrix(place(waves(lon, degrees))), orders[0])

    def synthesis(
        self,
        modes: Shape,
        grids: Grids,
        place: Placement,
        orders: Shape = NO_DERIVATIVE,
        scale: PerMode | None = None,
    ) -> LinearMap:
        factor = place(1.0 if scale is None else scale) / self.radius
        return HarmonicSynthesis(modes, self._stages(modes, grids, place, orders), factor, place)

    def analysis(
        self, modes: Shape, grids: Grids, place: Placement, orders: Shape = NO_DERIVATIVE
    ) -> LinearMap:
        weights = np.outer(grids[0].weights, grids[1].weights) * (-1) ** sum(orders) / self.radius
        return HarmonicAnalysis(modes, self._stages(modes, grids, place, orders), weights, place)

    def evaluate(
        self, coefficients: Annotated[Tensor, "paths *batch *modes"], points: Points
    ) -> Annotated[Tensor, "paths *batch *points"]:
        """The series on the product of longitudes and latitudes, or at one array of pairs."""
        modes = tuple(coefficients.shape[-2:])
        y = coefficients.flatten(-2)
        if len(points) == 1:
            pieces = max(math.ceil(points[0].shape[1] * y.shape[-1] / TABLE_NUMBERS), 1)
            split = np.array_split(points[0], pieces, axis=1)
            return torch.cat([y @ self.table_at(pairs, modes).to(y).T for pairs in split], -1)
        grids = [
            Nodes(x - b.start, np.ones(len(x))) for b, x in zip(self.bases, points, strict=True)
        ]
        to_values = self.synthesis(modes, grids, Placement(y.dtype, y.device))
        return to_values(y).unflatten(-1, [grid.size for grid in grids])

    def variance_synthesis(
        self,
        modes: Shape,
        grids: Grids,
        place: Placement,
        orders: Shape,
        other_orders: Shape,
        sample: Annotated[Tensor, "*batch *modes"],
    ) -> LinearMap:
        degrees = max(modes)
        lon, lat = self.points_of(grids)
        first = legendre_functions(lat, degrees, orders[1])
        second = legendre_functions(lat, degrees, other_orders[1])
        latitudes = LatitudeMatrices(map(np.multiply, first, second), degrees, place)
        products = waves(lon, degrees, orders[0]) * waves(lon, degrees, other_orders[0])
        stages = Stages(latitudes, ByMatrix(place(products)))
        return HarmonicSynthesis(modes, stages, place(self.radius**-2), place)

    def sum_of_squares(
        self, weights: Eigenvalues, grids: Grids
    ) -> Annotated[Tensor, "[paths] *points"]:
        where = (tuple(weights.shape[-2:]), grids, Placement(weights.dtype, weights.device))
        to_values = self.variance_synthesis(*where, NO_DERIVATIVE, NO_DERIVATIVE, weights)
        return to_values(weights.flatten(-2)).unflatten(-1, [grid.size for grid in grids])

    def weak_derivative(
        self, coordinate: int | None, fields: int, modes: Shape, grids: Grids, place: Placement
    ) -> WeakDerivative:
        if coordinate is not None:
            by_parts = self.conservative_derivative(coordinate, fields, modes, grids, place)
            return WeakDerivative(by_parts)
        project = self.analysis(modes, grids, place)
        eigenvalues = place(self.flat_eigenvalues(fields, modes))
        return WeakDerivative(lambda values: eigenvalues * project(values))

    def conservative_derivative(
        self, coordinate: int, fields: int, modes: Shape, grids: Grids, place: Placement
    ) -> LinearMap:
        by_parts = self.analysis(modes, grids, place, first_derivative(coordinate))
        if coordinate == 0:
            return by_parts
        # By parts, the derivative also meets the factor cos(lat) of the area.
        lon, lat = grids
        tilted = Nodes(lat.points, lat.weights * np.tan(self.points_of(grids)[1]))
        return added([by_parts, self.analysis(modes, [lon, tilted], place)])

    def field_lift(self, wall_modes: Shape, corners: bool) -> FieldLift:
        raise NotImplementedError("A sphere has no walls.")

    def constant(self) -> Domain:
        return IntervalProduct([Constant(basis.length) for basis in self.bases])
