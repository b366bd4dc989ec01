"""The code of a series along one line, with neighbouring numbers in the lanes.

The values are vⱼ = Re Σₕ Cₕ e^{2πihj/P}, where Cₕ comes from the modes of harmonic h. That is one
FFT if the period P suits one, and otherwise Bluestein's convolution, which is two.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from .._bases.axis_series import AxisSeries
from .._native import fft
from .._native.code import Array, Function, Pointer, Type, Value, transposed
from .._native.fft import Complex
from . import fast_series

_MOST_LANES = 8
# Rough processor cycles for each vector, beside those of the FFT within each lane.
_ACROSS_CYCLES = 20


def _cycles(length: int, lanes: int) -> float:
    """The time of an FFT with so many lanes, or infinity if they do not suit its length."""
    rows, rest = divmod(length, lanes)
    return math.inf if rest or rows < lanes else fft.cycles(rows) + _ACROSS_CYCLES * rows


class _Plan(NamedTuple):
    """The length of the FFT, its lanes, and whether it serves a convolution."""

    cycles: float
    length: int
    lanes: int
    is_convolution: bool


def _plan(series: AxisSeries, harmonics: int) -> _Plan:
    points = series.grid.size
    rows = fft.fastest_length(max(math.ceil((harmonics + points) / _MOST_LANES), _MOST_LANES))
    length = rows * _MOST_LANES
    plans = [_Plan(2 * _cycles(length, _MOST_LANES), length, _MOST_LANES, True)]
    period = series.period
    if max(harmonics, points) <= period:
        plans += [_Plan(_cycles(period, lanes), period, lanes, False) for lanes in (2, 4, 8)]
    return min(plans)


class LongLine:
    """Writes the `function` that takes modes to values, or else its transpose.

    Both have the quadrature's weights and `end_columns` if the series is an analysis.

    Attributes:
        numbers: the scratch memory that the function needs.
    """

    def __init__(self, series: AxisSeries, to_values: bool, element: str) -> None:
        basis = series.basis
        self._series = series
        self._harmonics = int(basis.harmonics(series.modes)[-1]) + 1
        self._plan = plan = _plan(series, self._harmonics)
        self._lanes = plan.lanes
        self._vector = Type(element, plan.lanes)
        self.cycles = plan.cycles
        numbers = Array(Type(element))
        self.function = f = Function("apply", out=numbers, x=numbers, scratch=numbers)
        f.may_contract = True
        # Rows of complex vectors lie in the first room, and the others are in the line's order.
        room = 2 * (plan.length + -plan.length % 16) + 48
        self.numbers = 2 * room
        self._rows = f.scratch.to(self._vector)
        self._spare = f.scratch + room
        self._real = f.scratch
        self._imaginary = f.scratch + room // 2 // 8 * 8

        # Each harmonic has so many modes in a row, from the first harmonic's on.
        weights = np.zeros((self._harmonics, basis._per_harmonic), complex)
        modes = fast_series.mode_weights(series, series.period, series.grid.offset)
        weights.ravel()[basis._lead :][: series.modes] = modes
        factors = np.where(fast_series.is_zero_at(series), 0.0, 1.0 + 0j)
        if plan.is_convolution:
            weights *= self._chirp(np.arange(self._harmonics))[:, None]
            factors *= self._chirp(np.arange(series.grid.size))
        if to_values:
            self._from_modes(weights)
            self._sums(self._harmonics)
            self._to_values(factors)
        else:
            self._from_values(factors)
            self._sums(series.grid.size)
            self._to_modes(weights)
        if series.analysis and series.end_columns is not None:
            self._add_ends(series.end_columns, to_values)

    def _chirp(self, n: np.ndarray) -> np.ndarray:
        return fast_series.chirp(n, 2 * self._series.period)

    def _count(self, numbers: int) -> int:
        """The vectors that hold so many numbers."""
        return math.ceil(numbers / self._lanes)

    def _table(self, numbers: Annotated[np.ndarray, "length *columns"]) -> Pointer:
        """Complex numbers as vectors: for each stretch of the line, those of every column."""
        padded = np.zeros((self._count(len(numbers)) * self._lanes, numbers[0].size), complex)
        padded[: len(numbers)] = numbers.reshape(len(numbers), -1)
        parts = padded.view(float).reshape(-1, self._lanes, 2 * numbers[0].size)
        return self.function.table(parts.swapaxes(1, 2), self._vector)

    def _padded_copy(self, count: int, lead: int = 0) -> Pointer:
        """The input after `lead` zeros, and before enough to fill any vector that is read."""
        f = self.function
        self._spare.to(self._vector)[0] = 0.0
        f.copy((self._spare + lead).to(self._vector), f.x.to(self._vector), self._count(count))
        end = (self._spare + (lead + count)).to(self._vector)
        for n in range(2):
            end[n] = 0.0
        return self._spare.to(self._vector)

    def _zero_from(self, row: int) -> None:
        with self.function.loop(2 * self._plan.length // self._lanes, 2 * row) as i:
            self._rows[i] = 0.0

    def _from_modes(self, weights: Annotated[np.ndarray, "harmonics modes_each"]) -> None:
        f = self.function
        each = weights.shape[1]
        modes = self._padded_copy(self._series.modes, self._series.basis._lead)
        table = self._table(weights)
        with f.loop(self._count(self._harmonics)) as row:
            given = [modes[row * each + n] for n in range(each)]
            terms = []
            for n in range(each):
                lanes = list(range(n, each * self._lanes, each))
                own = f.shuffle(given[0], given[-1], lanes)
                terms.append(Complex.read(table, row * each + n).scaled(own))
            sum(terms[1:], terms[0]).write(self._rows, row)
        self._zero_from(self._count(self._harmonics))

    def _from_values(self, factors: Annotated[np.ndarray, "points"]) -> None:
        f = self.function
        table = self._table(factors)
        whole, rest = divmod(len(factors), self._lanes)
        values = f.x.to(self._vector)
        with f.loop(whole) as row:
            Complex.read(table, row).scaled(values[row]).write(self._rows, row)
        if rest:
            lanes = [lane if lane < rest else self._lanes for lane in range(self._lanes)]
            last = f.shuffle(values[whole], f.value(0.0, self._vector), lanes)
            Complex.read(table, whole).scaled(last).write(self._rows, whole)
        self._zero_from(self._count(len(factors)))

    def _sum_at(self, row: Value) -> Complex:
        """A vector of the sums that an FFT has left."""
        return Complex(self._real.to(self._vector)[row], self._imaginary.to(self._vector)[row])

    def _to_values(self, factors: Annotated[np.ndarray, "points"]) -> None:
        f = self.function
        table = self._table(factors)
        with f.loop(self._count(len(factors))) as row:
            f.out.to(self._vector)[row] = (self._sum_at(row) * Complex.read(table, row)).real

    def _to_modes(self, weights: Annotated[np.ndarray, "harmonics modes_each"]) -> None:
        f = self.function
        each = weights.shape[1]
        table = self._table(weights)
        modes = self._spare.to(self._vector)
        with f.loop(self._count(self._harmonics)) as row:
            sums = self._sum_at(row)
            parts = [(sums * Complex.read(table, row * each + n)).real for n in range(each)]
            for n in range(each):
                places = range(n * self._lanes, (n + 1) * self._lanes)
                lanes = [place // each + place % each * self._lanes for place in places]
                modes[row * each + n] = f.shuffle(parts[0], parts[-1], lanes)
        first = (self._spare + self._series.basis._lead).to(self._vector)
        f.copy(f.out.to(self._vector), first, self._count(self._series.modes))

    def _add_ends(self, ends: Annotated[np.ndarray, "modes 2"], to_values: bool) -> None:
        f = self.function
        last = self._series.grid.size - 1
        table = self._table(ends[:, 0] + 1j * ends[:, 1])
        if not to_values:
            left, right = (f.x[end].spread(self._lanes) for end in (0, last))
            out = f.out.to(self._vector)
            with f.loop(self._count(len(ends))) as row:
                columns = Complex.read(table, row)
                out[row] = out[row] + columns.real * left + columns.imaginary * right
            return
        modes = self._padded_copy(len(ends))
        totals = [f.variable(f.value(0.0, self._vector)) for _ in range(2)]
        with f.loop(self._count(len(ends))) as row:
            for n, total in enumerate(totals):
                total[0] = total[0] + table[row * 2 + n] * modes[row]
        for end, total in zip((0, last), totals, strict=True):
            lanes = [total.to(f.out.item)[lane] for lane in range(self._lanes)]
            f.out[end] = sum(lanes[1:], lanes[0])

    def _sums(self, inputs: int) -> None:
        """Σₙ zₙ e^{2πink/P}, but for the chirps, of the first `inputs` numbers in the rows."""
        self._fft(1)
        if not self._plan.is_convolution:
            return
        f = self.function
        length = self._plan.length
        # Every difference k − n that occurs, at its place around the circle.
        differences = (np.arange(length) + inputs - 1) % length - (inputs - 1)
        table = self._table(np.fft.ifft(self._chirp(differences).conj()))
        products = self._spare.to(self._vector)
        with f.loop(length // self._lanes) as row:
            (self._sum_at(row) * Complex.read(table, row)).write(products, row)
        self._fft(-1, products)

    def _fft(self, sign: int, x: Pointer | None = None) -> None:
        """The FFT of the rows, or of `x`: first within each lane, and then across the lanes."""
        f = self.function
        lanes = self._lanes
        count = self._plan.length // lanes
        within = self._spare.to(self._vector)
        if x is not None and len(fft.radices(count) or ()) < 2:
            f.copy(self._rows, x, 2 * count)
            x = None
        fft.transform(within, x or self._rows, self._rows, count, sign)
        turns = np.outer(np.arange(count), np.arange(lanes)) / self._plan.length
        twiddles = self._table(np.exp(sign * 2j * math.pi * turns).ravel())
        with f.loop(math.ceil(count / lanes)) as square:
            # The last square overlaps the one before, in place of being padded.
            first = (square * lanes).intrinsic("smin", f.value(count - lanes, square.type))
            rows = [
                Complex.read(within + first * 2, n) * Complex.read(twiddles + first * 2, n)
                for n in range(lanes)
            ]
            real = transposed([row.real for row in rows])
            imaginary = transposed([row.imaginary for row in rows])
            for n, sums in enumerate(fft.butterfly(list(map(Complex, real, imaginary)), sign)):
                (self._real + (first + n * count)).to(self._vector)[0] = sums.real
                (self._imaginary + (first + n * count)).to(self._vector)[0] = sums.imaginary
