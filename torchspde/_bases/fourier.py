"""Sine, cosine and Fourier series on a uniform grid, all through one real FFT."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.module import Placement
from .._core.types import Shape, Vector
from .axis_series import AxisSeries
from .grids import Grid, ModeArray, PointArray
from .intervals import Interval


def fits(basis: Interval, modes: int, grid: Grid) -> bool:
    """Whether one period of the grid holds every point and resolves every mode."""
    length = basis.period(grid)
    highest = (modes - 1 + basis._lead) // basis._per_harmonic
    return 2 * highest <= length and grid.size <= length


def _angles(basis: Interval, modes: int, grid: Grid, derivative: int = 0) -> ModeArray:
    """Each mode's phase at the first grid point."""
    phase = (basis.phases(modes) - derivative) * (math.pi / 2)
    return basis.wavenumbers(modes) * grid.points[0] - phase


class _FourierMap:
    """What the two transforms share: each mode's complex factor, times its entry in `weights`."""

    def __init__(self, series: AxisSeries, weights: ModeArray, place: Placement) -> None:
        basis = series.basis
        self.modes = series.modes
        self.lead = basis._lead
        self.per_harmonic = basis._per_harmonic
        self.length = series.period
        self.points = series.grid.size
        k = basis.wavenumbers(self.modes)
        sizes = weights * basis.amplitudes(self.modes) * k**series.derivative
        angles = _angles(basis, self.modes, series.grid, series.derivative)
        self.real = place(sizes * np.cos(angles))
        self.imaginary = place(sizes * np.sin(angles))


class FourierSynthesis(_FourierMap):
    """The map from coefficients to grid values."""

    def __init__(self, series: AxisSeries, place: Placement) -> None:
        # `irfft` counts every harmonic twice, except the first and the last.
        once = 2 * series.basis.harmonics(series.modes) % series.period == 0
        super().__init__(series, np.where(once, 1.0, 0.5), place)
        # Those two must be real: a CPU ignores their imaginary parts, but cuFFT need not.
        self.imaginary = self.imaginary * place(~once)

    def _by_harmonic(self, x: Vector) -> Vector:
        """The sum over the modes of each harmonic."""
        slots = (self.length // 2 + 1) * self.per_harmonic
        x = pad(x, (self.lead, slots - self.lead - self.modes))
        return x if self.per_harmonic == 1 else x[..., 0::2] + x[..., 1::2]

    def __call__(self, x: Vector, axis: int = -1) -> Vector:
        x = x.movedim(axis, -1)
        parts = [self._by_harmonic(x * self.real), self._by_harmonic(x * self.imaginary)]
        spectrum = torch.view_as_complex(torch.stack(parts, dim=-1))
        values = torch.fft.irfft(spectrum, self.length, norm="forward")
        return values[..., : self.points].movedim(-1, axis)


class FourierAnalysis(_FourierMap):
    """The map from grid values to coefficients."""

    def __init__(self, series: AxisSeries, place: Placement) -> None:
        super().__init__(series, series.weights, place)
        ends = series.end_columns
        self.ends = None if ends is None else place(ends.T.copy())

    def __call__(self, x: Vector, axis: int = -1) -> Vector:
        x = x.movedim(axis, -1)
        spectrum = torch.view_as_real(torch.fft.rfft(x, self.length))
        if self.per_harmonic > 1:
            spectrum = spectrum.repeat_interleave(self.per_harmonic, dim=-2)
        spectrum = spectrum[..., self.lead : self.lead + self.modes, :]
        result = spectrum[..., 0] * self.real + spectrum[..., 1] * self.imaginary
        if self.ends is not None:
            result = result + x[..., :1] * self.ends[0] + x[..., -1:] * self.ends[1]
        return result.movedim(-1, axis)


def sum_of_squares(basis: Interval, grid: Grid, weights: Tensor, axis: int) -> Tensor:
    """Σⱼ weightsⱼ eⱼ(x)² along `axis` in O(n log n), by cos²θ = (1 + cos 2θ)/2."""
    weights = weights.movedim(axis, -1)
    modes = weights.shape[-1]
    length = basis.period(grid)
    device = weights.device
    halves = weights * torch.as_tensor(basis.amplitudes(modes) ** 2 / 2, device=device)
    terms = halves * torch.as_tensor(np.exp(2j * _angles(basis, modes, grid)), device=device)
    slots = torch.as_tensor(2 * basis.harmonics(modes) % length, device=device)
    spectrum = terms.new_zeros(*terms.shape[:-1], length).index_add(-1, slots, terms)
    waves = torch.fft.ifft(spectrum, norm="forward").real
    points = torch.arange(grid.size, device=device) % length
    return (halves.sum(-1, keepdim=True) + waves[..., points]).movedim(-1, axis)


class PairedSquares:
    """The map from v to Σⱼ vⱼ eⱼ(x)² on a periodic axis where each sine has its cosine's v.

    Since cos² + sin² = 1, only a last cosine that has no sine makes the sum vary in x.
    """

    def __init__(
        self, basis: Interval, modes: int, x: PointArray, derivative: int, place: Placement
    ) -> None:
        k = basis.wavenumbers(modes)
        weights = k ** (2 * derivative) / basis.length
        lone_square = np.zeros(len(x))
        if modes % 2 == 0:
            lone_square = 2 * weights[-1] * np.cos(k[-1] * x + derivative * math.pi / 2) ** 2
            weights[-1] = 0.0
        self.weights = place(weights)
        self.lone_square = place(lone_square)

    def __call__(self, v: Tensor, axis: int) -> Tensor:
        v = v.movedim(axis, -1)
        total = (v * self.weights).sum(-1, keepdim=True) + v[..., -1:] * self.lone_square
        return total.movedim(-1, axis)


class UniformSquares:
    """The same on all axes at once, where no cosine lacks its sine. The sum is then one number."""

    def __init__(
        self, bases: Sequence[Interval], modes: Shape, points: int, orders: Shape, place: Placement
    ) -> None:
        by_axis = [
            basis.wavenumbers(count) ** (2 * order) / basis.length
            for basis, count, order in zip(bases, modes, orders, strict=False)
        ]
        self.weights = place(functools.reduce(np.multiply.outer, by_axis)).flatten()
        self.points = points

    def __call__(self, v: Tensor) -> Tensor:
        totals = (v.unflatten(-1, (-1, len(self.weights))) * self.weights).sum(-1, keepdim=True)
        return totals.expand(*totals.shape[:-1], self.points).flatten(-2)
