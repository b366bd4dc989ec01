"""The spherical harmonic transform: matrix products along the meridians, and FFTs across them.

Between the two steps, the data are the cosine's and the sine's amplitude for each order m and each
latitude. A synthesis and an analysis are each other's transpose, but for the quadrature's weights.
"""

import math
import weakref
from collections.abc import Iterable
from typing import Annotated, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.module import Placement
from .._core.types import PerMode, Shape, Vector
from .harmonics import Angles, ByOrder, Harmonics, legendre_functions

# The parity is that of l + m, and the last axis has every other degree.
ByDegree = Annotated[Tensor, "orders parity rows degrees/2"]
ByLatitude = Annotated[Tensor, "orders rows latitudes"]
Amplitudes = Annotated[Tensor, "orders batch 2 latitudes"]
GridValues = Annotated[Tensor, "batch longitudes latitudes"]
# So many orders share a batch of matrices. Each batch leaves out the degrees below its orders.
_BLOCK = 16


class LatitudeMatrices:
    """For each order m, a function of the latitude for each degree from about m on.

    Args:
        by_degree: The functions of each degree, at the latitudes that are not `mirrored`.
        degrees: The number of those.
        place: Where the matrices are kept.
        mirrored: How many further latitudes come first, as mirror images of the last ones.
        is_odd: Whether the functions change sign across the equator if l + m is even, and not if
            it is odd.
    """

    def __init__(
        self,
        by_degree: Iterable[ByOrder],
        degrees: int,
        place: Placement,
        mirrored: int = 0,
        is_odd: bool = False,
    ) -> None:
        self._mirrored = mirrored
        self._is_odd = is_odd
        blocks = []
        for degree, values in enumerate(by_degree):
            if degree % _BLOCK == 0:
                left = degrees - degree
                blocks.append(np.zeros((min(_BLOCK, left), 2, (left + 1) // 2, values.shape[1])))
            for first, block in zip(range(0, degree + 1, _BLOCK), blocks, strict=True):
                own = values[first : first + _BLOCK]
                orders = np.arange(len(own))
                block[orders, (degree + orders) % 2, (degree - first) // 2] = own
        # Later runs share them, and may need gradients.
        with torch.inference_mode(False):
            self._blocks = [place(block) for block in blocks]

    def summed(self, by_degree: ByDegree) -> ByLatitude:
        """The sums over the degrees."""
        parts = zip(by_degree.split(_BLOCK), self._blocks, strict=True)
        sums = torch.cat([part[..., -block.shape[-2] :] @ block for part, block in parts])
        even, odd = sums.unbind(1)
        if not self._mirrored:
            return even + odd
        images = odd - even if self._is_odd else even - odd
        return torch.cat([images[..., -self._mirrored :].flip(-1), even + odd], -1)

    def tested(self, by_latitude: ByLatitude) -> ByDegree:
        """The transpose of `summed`."""
        own = by_latitude[..., self._mirrored :]
        images = by_latitude[..., : self._mirrored].flip(-1)
        images = pad(images, (own.shape[-1] - self._mirrored, 0))
        folded = [own - images, own + images] if self._is_odd else [own + images, own - images]
        parts = zip(torch.stack(folded, 1).split(_BLOCK), self._blocks, strict=True)
        width = self._blocks[0].shape[-2]
        return torch.cat([pad(part @ b.mT, (width - b.shape[-2], 0)) for part, b in parts])


_in_use: weakref.WeakValueDictionary[object, LatitudeMatrices] = weakref.WeakValueDictionary()


def legendre_matrices(
    lat: Angles, degrees: int, derivative: int, place: Placement
) -> LatitudeMatrices:
    """A derivative of the Legendre functions. All transforms that need the same ones share them."""
    key = (lat.tobytes(), degrees, derivative, place)
    matrices = _in_use.get(key)
    if matrices is None:
        is_symmetric = np.abs(lat + lat[::-1]).max() < 1e-14
        mirrored = len(lat) // 2 if is_symmetric else 0
        functions = legendre_functions(lat[mirrored:], degrees, derivative)
        matrices = LatitudeMatrices(functions, degrees, place, mirrored, derivative % 2 == 1)
        _in_use[key] = matrices
    return matrices


class LongitudeMap(Protocol):
    """The sums over the orders at each longitude, and their transpose."""

    # What the amplitudes of a cosine and a sine must be multiplied by, before and after those.
    before_sum: Annotated[np.ndarray, "orders 2"]
    after_test: Annotated[np.ndarray, "orders 2"]

    def summed(self, amplitudes: Amplitudes) -> GridValues: ...

    def tested(self, values: GridValues) -> Amplitudes: ...


class ByMatrix:
    """The sums of any `functions` of the longitude, at any points."""

    def __init__(self, functions: Annotated[Tensor, "orders 2 longitudes"]) -> None:
        self._functions = functions
        self.before_sum = self.after_test = np.ones(functions.shape[:2])

    def summed(self, amplitudes: Amplitudes) -> GridValues:
        return self._functions.flatten(0, 1).T @ amplitudes.transpose(0, 1).flatten(1, 2)

    def tested(self, values: GridValues) -> Amplitudes:
        return (self._functions.flatten(0, 1) @ values).unflatten(1, (-1, 2)).transpose(0, 1)


class ByFFT:
    """The sums of cosines and sines, at more than 2m even longitudes from 0."""

    def __init__(self, orders: int, points: int) -> None:
        self._orders = orders
        self._points = points
        # A sine's amplitude is minus the imaginary part.
        self.after_test = np.tile([1.0, -1.0], (orders, 1))
        # The inverse FFT of real data counts every order but 0 twice.
        self.before_sum = self.after_test / 2
        self.before_sum[0] = [1.0, 0.0]

    def summed(self, amplitudes: Amplitudes) -> GridValues:
        # With the orders last, padding them also transposes, and the FFT needs no second copy.
        spectrum = torch.complex(*amplitudes.unbind(2)).permute(1, 2, 0)
        return torch.fft.irfft(spectrum, self._points, norm="forward").mT

    def tested(self, values: GridValues) -> Amplitudes:
        spectrum = torch.fft.rfft(values, dim=1)[:, : self._orders]
        return torch.view_as_real(spectrum).permute(1, 0, 3, 2).contiguous()


class _Slots(NamedTuple):
    """Where a derivative in longitude of each mode lies in an array of `shape`, and its factor."""

    shape: Shape
    positions: Annotated[np.ndarray, "size"]
    factors: Annotated[np.ndarray, "size"]


def _slots(modes: Shape, derivative: int, of_waves: Annotated[np.ndarray, "orders 2"]) -> _Slots:
    """The array's axes are the order, the parity, the cosine or the sine, and half the degree."""
    degree, order, is_sine = (each.ravel() for each in Harmonics.of(modes))
    # The derivative is mᵈ·cos(m·lon − quarters·π/2).
    quarters = (is_sine.astype(int) - derivative) % 4
    wave = quarters % 2
    factors = np.where(quarters < 2, 1, -1) * order.astype(float) ** derivative
    shape = (max(modes), 2, 2, (max(modes) + 1) // 2)
    positions = np.ravel_multi_index((order, (degree + order) % 2, wave, degree // 2), shape)
    return _Slots(shape, positions, factors * of_waves[order, wave])


class Stages(NamedTuple):
    """The two steps of a transform, and how often it differentiates in longitude."""

    latitudes: LatitudeMatrices
    longitudes: LongitudeMap
    derivative: int = 0


class HarmonicSynthesis:
    """The map from flat coefficients, times `scale`, to flat values, for any number of fields."""

    def __init__(self, modes: Shape, stages: Stages, scale: PerMode, place: Placement) -> None:
        slots = _slots(modes, stages.derivative, stages.longitudes.before_sum)
        self._stages = stages
        self._scale = scale
        self._size = math.prod(modes)
        self._shape = slots.shape
        # A slot that has no mode reads the first one, with a factor of 0.
        sources = np.zeros(math.prod(slots.shape), np.int64)
        factors = np.zeros(len(sources))
        sources[slots.positions] = np.arange(self._size)
        factors[slots.positions] = slots.factors
        self._sources = torch.as_tensor(sources, device=place.device)
        self._factors = place(factors)

    def __call__(self, y: Vector) -> Vector:
        y = y * self._scale
        rows = y.reshape(-1, self._size)
        slots = rows.gather(1, self._sources.expand(len(rows), -1)) * self._factors
        by_degree = slots.unflatten(1, self._shape).movedim(0, 2).flatten(2, 3)
        amplitudes = self._stages.latitudes.summed(by_degree).unflatten(1, (-1, 2))
        return self._stages.longitudes.summed(amplitudes).reshape(*y.shape[:-1], -1)


class HarmonicAnalysis:
    """The map from flat values to their sums against each mode, with these `weights`."""

    def __init__(
        self,
        modes: Shape,
        stages: Stages,
        weights: Annotated[np.ndarray, "longitudes latitudes"],
        place: Placement,
    ) -> None:
        slots = _slots(modes, stages.derivative, stages.longitudes.after_test)
        self._stages = stages
        self._weights = place(weights)
        self._sources = torch.as_tensor(slots.positions, device=place.device)
        self._factors = place(slots.factors)

    def __call__(self, values: Vector) -> Vector:
        weighted = values.reshape(-1, *self._weights.shape) * self._weights
        amplitudes = self._stages.longitudes.tested(weighted)
        by_degree = self._stages.latitudes.tested(amplitudes.flatten(1, 2))
        slots = by_degree.unflatten(2, (-1, 2)).movedim(2, 0).flatten(1)
        rows = slots.gather(1, self._sources.expand(len(slots), -1)) * self._factors
        return rows.reshape(*values.shape[:-1], -1)
