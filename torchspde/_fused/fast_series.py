"""A series of sines and cosines on an even grid, as sparse matrices around a complex FFT.

Two neighbouring values make one complex number, zₘ = v₂ₘ + i·v₂ₘ₊₁. A mode of harmonic h adds to
the harmonics ±h of z, so z is an FFT of half the length. Where that length has a large prime
factor, Bluestein's identity 2hm = h² + m² − (m − h)² makes the sum a convolution of any length.
"""

import functools
import math
from typing import Annotated, NamedTuple

import numpy as np

from .._bases.axis_series import AxisSeries
from .._bases.intervals import Periodic
from .._native import fft
from .._native.factors import Factored, Fourier, Sparse

# Rough processor cycles for each number that a sparse factor writes, and for a whole call.
_SPARSE_CYCLES = 2.5
_CALL_CYCLES = 60


class _Lattice(NamedTuple):
    """The angles 2π(n + shift)/period, of which the first so many give all the grid's `values`."""

    period: int
    shift: float
    values: int
    is_folded: bool


def _lattice(series: AxisSeries) -> _Lattice:
    grid = series.grid
    if grid.offset == 0.5 and grid.size == grid.cells and not isinstance(series.basis, Periodic):
        # Between walls, every other midpoint of a whole period is a point or its mirror image.
        return _Lattice(grid.cells, 0.25, grid.cells, is_folded=True)
    return _Lattice(series.period, grid.offset, grid.size, is_folded=False)


def _highest_harmonic(series: AxisSeries) -> int:
    return int(series.basis.harmonics(series.modes)[-1])


def _direct_length(lattice: _Lattice) -> int:
    """The period of z."""
    return lattice.period // math.gcd(lattice.period, 2)


def _direct_cycles(series: AxisSeries) -> float:
    lattice = _lattice(series)
    length = _direct_length(lattice)
    if lattice.values > 2 * length or _highest_harmonic(series) > lattice.period:
        return math.inf
    is_in_order = not lattice.is_folded and lattice.values == 2 * length
    written = 2 * length if is_in_order else 2 * length + lattice.values
    return fft.cycles(length) + _SPARSE_CYCLES * written


def _convolution_length(series: AxisSeries) -> int:
    return fft.fastest_length(2 * _highest_harmonic(series) + math.ceil(series.grid.size / 2))


def _convolution_cycles(series: AxisSeries) -> float:
    length = _convolution_length(series)
    return 2 * fft.cycles(length) + _SPARSE_CYCLES * (4 * length + series.grid.size)


@functools.lru_cache(maxsize=256)
def cycles(series: AxisSeries) -> float:
    """The rough time of `factored(series)`, for a vector of lines."""
    return _CALL_CYCLES + min(_direct_cycles(series), _convolution_cycles(series))


def mode_weights(series: AxisSeries, period: int, shift: float) -> Annotated[np.ndarray, "modes"]:
    """The g of each mode, whose value at the angle 2π(n + shift)/period is Re g·e^{2πihn/period}.

    In an analysis they include the quadrature's weights.
    """
    basis = series.basis
    modes = series.modes
    sizes = basis.amplitudes(modes) * basis.wavenumbers(modes) ** series.derivative
    quarters = np.round(series.derivative - basis.phases(modes)).astype(int)
    phases = np.exp(2j * math.pi * basis.harmonics(modes) * shift / period)
    weights = sizes * np.array([1, 1j, -1, -1j])[quarters % 4] * phases
    return weights * series.weights if series.analysis else weights


def is_zero_at(series: AxisSeries) -> Annotated[np.ndarray, "points"]:
    """Where all modes vanish. Rounding must not leave a negative number there."""
    grid = series.grid
    if not _is_odd(series) or isinstance(series.basis, Periodic):
        return np.zeros(grid.size, bool)
    return (np.arange(grid.size) + grid.offset) % grid.cells == 0


def _is_odd(series: AxisSeries) -> bool:
    return (series.basis.phases(1)[0] - series.derivative) % 2 == 1


def chirp(n: np.ndarray, period: int) -> np.ndarray:
    """e^{2πi·n²/period}, with the angle reduced in whole numbers so that it stays exact."""
    return np.exp(2j * math.pi * (n**2 % period) / period)


def _to_harmonics(
    series: AxisSeries, length: int, places: np.ndarray, factors: np.ndarray | float = 1.0
) -> Sparse:
    """From the modes to the harmonics +h and −h of z, which stand at `places` (2, modes)."""
    lattice = _lattice(series)
    g = mode_weights(series, lattice.period, lattice.shift)
    to_next = np.exp(2j * math.pi * series.basis.harmonics(series.modes) / lattice.period)
    weights = np.stack([g * (1 + 1j * to_next), g.conj() * (1 + 1j / to_next)]) * factors / 2
    rows = np.stack([2 * places, 2 * places + 1])
    columns = np.broadcast_to(np.arange(series.modes), rows.shape)
    blocks = np.broadcast_to(places.min(0), rows.shape)
    values = np.stack([weights.real, weights.imag])
    entries = (each.ravel() for each in (rows, columns, values, blocks))
    return Sparse(series.modes, 2 * length, *entries)


def _to_points(series: AxisSeries, length: int, factors: np.ndarray | None = None) -> Sparse:
    """From the parts of z, each times its entry in `factors`, to the grid's values."""
    lattice = _lattice(series)
    points = np.flatnonzero(~is_zero_at(series))
    places = points
    signs = np.ones(len(points))
    if lattice.is_folded:
        is_image = points % 2 == 1
        places = np.where(is_image, lattice.period - (points + 1) // 2, points // 2)
        signs = np.where(is_image & _is_odd(series), -1.0, 1.0)
    if factors is None:
        return Sparse(2 * length, series.grid.size, points, places, signs, places)
    pairs = places // 2
    # The imaginary part of a number is the real part of −i times it.
    weights = signs * factors[pairs] * np.where(places % 2 == 1, -1j, 1)
    columns = np.concatenate([2 * pairs, 2 * pairs + 1])
    values = np.concatenate([weights.real, -weights.imag])
    return Sparse(2 * length, series.grid.size, np.tile(points, 2), columns, values, columns // 2)


def _direct(series: AxisSeries) -> list[Sparse | Fourier]:
    lattice = _lattice(series)
    length = _direct_length(lattice)
    harmonics = series.basis.harmonics(series.modes) * (2 * length // lattice.period)
    factors: list[Sparse | Fourier] = [
        _to_harmonics(series, length, np.stack([harmonics, -harmonics]) % length),
        Fourier(length, 1),
    ]
    if lattice.is_folded or lattice.values < 2 * length or is_zero_at(series).any():
        factors.append(_to_points(series, length))
    return factors


def _product_with(factors: Annotated[np.ndarray, "length"]) -> Sparse:
    """The map that multiplies each complex number by its own factor."""
    n = np.arange(len(factors))
    rows = np.concatenate([2 * n, 2 * n, 2 * n + 1, 2 * n + 1])
    columns = np.concatenate([2 * n, 2 * n + 1, 2 * n, 2 * n + 1])
    values = np.concatenate([factors.real, -factors.imag, factors.imag, factors.real])
    return Sparse(2 * len(n), 2 * len(n), rows, columns, values, rows // 2)


def _by_convolution(series: AxisSeries) -> list[Sparse | Fourier]:
    period = _lattice(series).period
    length = _convolution_length(series)
    harmonics = series.basis.harmonics(series.modes)
    highest = _highest_harmonic(series)
    # Every difference m − h that occurs, at its place around the circle.
    differences = (np.arange(length) + highest) % length - highest
    spectrum = np.fft.fft(chirp(differences, period).conj()) / length
    places = np.stack([harmonics, -harmonics]) % length
    return [
        _to_harmonics(series, length, places, chirp(harmonics, period)),
        Fourier(length, -1),
        _product_with(spectrum),
        Fourier(length, 1),
        _to_points(series, length, chirp(np.arange(length), period)),
    ]


@functools.lru_cache(maxsize=64)
def factored(series: AxisSeries) -> Factored:
    """The transform, but for an analysis's `end_columns`."""
    is_direct = _direct_cycles(series) <= _convolution_cycles(series)
    synthesis = Factored(_direct(series) if is_direct else _by_convolution(series), cycles(series))
    return synthesis.transposed if series.analysis else synthesis
