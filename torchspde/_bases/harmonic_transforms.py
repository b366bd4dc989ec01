"""The spherical harmonic transform: a matrix product along the latitudes, then one FFT along each.

Between the two steps, the data are the cosine's and the sine's amplitude for each order m and each
latitude. A synthesis and an analysis are each other's transpose, but for the quadrature's weights.
"""

import math
import weakref
from collections.abc import Iterable
from typing import Annotated, Protocol

import numpy as np
import torch
from torch import Tensor

from .._core.module import Placement
from .._core.types import PerMode, Shape, Vector
from .harmonics import Angles, ByOrder, legendre_functions, positions

Amplitudes = Annotated[Tensor, "orders batch 2 latitudes"]
GridValues = Annotated[Tensor, "batch longitudes latitudes"]
# So many orders share a batch of matrices. Each batch leaves out the degrees below its orders.
_ORDERS_IN_A_BLOCK = 16


class LatitudeMatrices:
    """For each order m, a function of the latitude for each degree from about m on."""

    def __init__(
        self, by_degree: Iterable[ByOrder], degrees: int, latitudes: int, place: Placement
    ) -> None:
        self._firsts = range(0, degrees, _ORDERS_IN_A_BLOCK)
        blocks = [
            np.zeros((min(_ORDERS_IN_A_BLOCK, degrees - first), degrees - first, latitudes))
            for first in self._firsts
        ]
        for degree, values in enumerate(by_degree):
            for first, block in zip(self._firsts, blocks, strict=True):
                if first <= degree:
                    own = values[first : first + _ORDERS_IN_A_BLOCK]
                    block[: len(own), degree - first] = own
        # Later runs share them, and may need gradients.
        with torch.inference_mode(False):
            self._blocks = [place(block) for block in blocks]

    def summed(
        self, by_degree: Annotated[Tensor, "orders rows degrees"]
    ) -> Annotated[Tensor, "orders rows latitudes"]:
        """The sums over the degrees."""
        parts = zip(by_degree.split(_ORDERS_IN_A_BLOCK), self._firsts, self._blocks, strict=True)
        return torch.cat([torch.bmm(part[..., first:], block) for part, first, block in parts])

    def tested(
        self, by_latitude: Annotated[Tensor, "orders rows latitudes"]
    ) -> Annotated[Tensor, "orders rows degrees"]:
        """The transpose of `summed`."""
        parts = zip(by_latitude.split(_ORDERS_IN_A_BLOCK), self._firsts, self._blocks, strict=True)
        pad = torch.nn.functional.pad
        return torch.cat([pad(torch.bmm(part, b.mT), (first, 0)) for part, first, b in parts])


_in_use: weakref.WeakValueDictionary[object, LatitudeMatrices] = weakref.WeakValueDictionary()


def legendre_matrices(
    lat: Angles, degrees: int, derivative: int, place: Placement
) -> LatitudeMatrices:
    """A derivative of the Legendre functions. All transforms that need the same ones share them."""
    key = (lat.tobytes(), degrees, derivative, place)
    matrices = _in_use.get(key)
    if matrices is None:
        functions = legendre_functions(lat, degrees, derivative)
        matrices = _in_use[key] = LatitudeMatrices(functions, degrees, len(lat), place)
    return matrices


class LongitudeMap(Protocol):
    """The sums over the orders at each longitude, and their transpose."""

    points: int

    def summed(self, amplitudes: Amplitudes) -> GridValues: ...

    def tested(self, values: GridValues) -> Amplitudes: ...


class ByMatrix:
    """The sums of any `functions` of the longitude, at any points."""

    def __init__(self, functions: Annotated[Tensor, "orders 2 longitudes"]) -> None:
        self.points = functions.shape[-1]
        self._functions = functions

    def summed(self, amplitudes: Amplitudes) -> GridValues:
        return torch.einsum("mkx,mbky->bxy", self._functions, amplitudes)

    def tested(self, values: GridValues) -> Amplitudes:
        return torch.einsum("mkx,bxy->mbky", self._functions, values)


class ByFFT:
    """The sums of a derivative of the waves, at more than 2m even longitudes from 0."""

    def __init__(self, orders: int, points: int, derivative: int, place: Placement) -> None:
        self.points = points
        self._orders = orders
        m = np.arange(orders)
        # The inverse FFT of real data counts every order but 0 twice.
        shares = np.where(m == 0, 1.0, 0.5)
        of_derivative = (1j * m) ** derivative
        self._to_spectrum = _complex(shares * of_derivative, place)
        self._from_spectrum = _complex(of_derivative.conj(), place)

    def summed(self, amplitudes: Amplitudes) -> GridValues:
        cosines, sines = amplitudes.permute(2, 1, 3, 0).contiguous()
        spectrum = torch.complex(cosines, -sines) * self._to_spectrum
        return torch.fft.irfft(spectrum, self.points, norm="forward").mT

    def tested(self, values: GridValues) -> Amplitudes:
        spectrum = torch.fft.rfft(values.mT)[..., : self._orders] * self._from_spectrum
        return torch.stack([spectrum.real, -spectrum.imag]).permute(3, 1, 0, 2)


def _complex(numbers: np.ndarray, place: Placement) -> Tensor:
    return torch.complex(place(numbers.real.copy()), place(numbers.imag.copy()))


class HarmonicSynthesis:
    """The map from flat coefficients, times `scale`, to flat values, for any number of fields."""

    def __init__(
        self, modes: Shape, latitudes: LatitudeMatrices, longitudes: LongitudeMap, scale: PerMode
    ) -> None:
        self._size = math.prod(modes)
        self._degrees = max(modes)
        self._latitudes = latitudes
        self._longitudes = longitudes
        self._scale = scale
        # A mode that is not there reads a 0, which is put after the others.
        sources = positions(modes).ravel() % (self._size + 1)
        self._sources = torch.as_tensor(sources, device=scale.device)

    def __call__(self, y: Vector) -> Vector:
        y = y * self._scale
        rows = torch.nn.functional.pad(y.reshape(-1, self._size), (0, 1))
        by_order = rows.index_select(1, self._sources).unflatten(1, (self._degrees, 2, -1))
        amplitudes = self._latitudes.summed(by_order.transpose(0, 1).flatten(1, 2))
        values = self._longitudes.summed(amplitudes.unflatten(1, (-1, 2)))
        return values.reshape(*y.shape[:-1], -1)


class HarmonicAnalysis:
    """The map from flat values to their sums against each mode, with these `weights`."""

    def __init__(
        self,
        modes: Shape,
        latitudes: LatitudeMatrices,
        longitudes: LongitudeMap,
        weights: Annotated[Tensor, "longitudes latitudes"],
    ) -> None:
        self._latitudes = latitudes
        self._longitudes = longitudes
        self._weights = weights
        sources = np.argsort(positions(modes), axis=None)[-math.prod(modes) :]
        self._sources = torch.as_tensor(sources, device=weights.device)

    def __call__(self, values: Vector) -> Vector:
        weighted = values.reshape(-1, *self._weights.shape) * self._weights
        amplitudes = self._longitudes.tested(weighted)
        by_order = self._latitudes.tested(amplitudes.flatten(1, 2).contiguous())
        rows = by_order.unflatten(1, (-1, 2)).transpose(0, 1).flatten(1)
        return rows.index_select(1, self._sources).reshape(*values.shape[:-1], -1)
