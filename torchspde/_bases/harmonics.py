"""Real spherical harmonics: where each lies among the coefficients, and its Legendre function.

The coefficients of the degrees below L fill an L×L array, in which degree l has the 2l + 1 entries
whose larger index is l. Entry [l, m] goes with cos(m·lon), and entry [m − 1, l] with sin(m·lon). So
the array for more degrees starts with that for fewer.
"""

import math
from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np

from .._core.types import Shape

ByMode = Annotated[np.ndarray, "*modes"]
Angles = Annotated[np.ndarray, "points"]
ByOrder = Annotated[np.ndarray, "orders points"]
# Smaller values add nothing to a sum, and would slow it down as subnormal numbers.
_NEGLIGIBLE = 1e-25


class Harmonics(NamedTuple):
    """The degree l and the order m of each mode, and whether it is a sine in longitude."""

    degree: ByMode
    order: ByMode
    is_sine: ByMode

    @classmethod
    def of(cls, modes: Shape) -> "Harmonics":
        row, column = np.indices(modes)
        is_sine = column > row
        return cls(np.maximum(row, column), np.where(is_sine, row + 1, column), is_sine)


def positions(modes: Shape) -> Annotated[np.ndarray, "orders 2 degrees"]:
    """The flat position of the cosine and the sine of each order and degree, or −1 for none."""
    degree, order, is_sine = Harmonics.of(modes)
    found = np.full((max(modes), 2, max(modes)), -1)
    found[order, is_sine.astype(int), degree] = np.arange(degree.size).reshape(modes)
    return found


def legendre_functions(lat: Angles, degrees: int, derivative: int = 0) -> Iterator[ByOrder]:
    """For l = 0, 1, …, a derivative in latitude of the functions of the orders m = 0…l.

    With cos(m·lon) or sin(m·lon) they are orthonormal on the unit sphere. The recurrence is that of
    the normalised functions, which stay of moderate size at any degree.
    """
    sine = np.sin(lat)
    cosine = np.cos(lat)
    before = np.zeros((0, len(lat)))
    current = np.full((1, len(lat)), 1 / math.sqrt(4 * math.pi))
    for degree in range(degrees):
        values = current
        for _ in range(derivative):
            values = _latitude_derivative(values)
        values = np.where(np.abs(values) < _NEGLIGIBLE, 0.0, values)
        # A cosine and a sine have half the mean square of a constant.
        values[1:] *= math.sqrt(2)
        yield values

        following = sine * current
        following[:-1] -= _recurrence_factors(degree)[:-1] * before
        following /= _recurrence_factors(degree + 1)[:-1]
        sectoral = math.sqrt((2 * degree + 3) / (2 * degree + 2)) * cosine * current[-1]
        before = current
        current = np.vstack([following, sectoral])


def _recurrence_factors(degree: int) -> Annotated[np.ndarray, "orders 1"]:
    """The εₗ of sin(lat)·Pₗ = εₗ₊₁Pₗ₊₁ + εₗPₗ₋₁, for each order."""
    orders = np.arange(degree + 1)[:, None]
    return np.sqrt((degree**2 - orders**2) / abs(4 * degree**2 - 1))


def _latitude_derivative(values: ByOrder) -> ByOrder:
    """That of one degree's functions, from the orders beside each, so that no pole is special."""
    degree = len(values) - 1
    orders = np.arange(degree)[:, None]
    ladder = np.sqrt((degree - orders) * (degree + orders + 1)) / 2
    slopes = np.zeros_like(values)
    slopes[:-1] += ladder * values[1:]
    slopes[1:] -= ladder * values[:-1]
    # The order −1 adds as much as the order 1.
    slopes[0] *= 2
    return slopes


def waves(
    lon: Angles, orders: int, derivative: int = 0
) -> Annotated[np.ndarray, "orders 2 points"]:
    """A derivative of cos(m·lon) and sin(m·lon), for each order m."""
    m = np.arange(orders)[:, None]
    exponentials = (1j * m) ** derivative * np.exp(1j * m * lon)
    return np.stack([exponentials.real, exponentials.imag], 1)


def table_at(
    lon: Angles, lat: Angles, modes: Shape, orders: Shape
) -> Annotated[np.ndarray, "points size"]:
    """A derivative of every mode of the unit sphere, at points whose coordinates pair up."""
    places = positions(modes)
    in_longitude = waves(lon, max(modes), orders[0])
    # The last row takes what has no place.
    table = np.zeros((math.prod(modes) + 1, len(lon)))
    for degree, in_latitude in enumerate(legendre_functions(lat, max(modes), orders[1])):
        own = slice(degree + 1)
        table[places[own, :, degree]] = in_longitude[own] * in_latitude[:, None]
    return table[:-1].T
