"""The code of a complex FFT in which each lane of the vectors is a transform of its own.

A complex number is two vectors in a row: the real parts, and then the imaginary parts.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .code import WORD, Pointer, Type, Value

# Rough processor cycles for each point of a pass, by its radix. Larger ones outgrow the registers.
_PASS_CYCLES = {2: 4.2, 3: 4.4, 4: 4.5, 5: 5.3, 6: 5.4, 7: 6.5, 8: 5.8, 9: 7.0, 10: 7.0}
_PASS_CYCLES |= {11: 9.5, 12: 7.2, 13: 11.0, 16: 9.0}


@dataclass(frozen=True)
class Complex:
    """A complex number in generated code."""

    real: Value
    imaginary: Value

    @staticmethod
    def read(numbers: Pointer, index: Value | int) -> "Complex":
        pair = numbers + index * 2
        return Complex(pair[0], pair[1])

    def write(self, numbers: Pointer, index: Value | int) -> None:
        pair = numbers + index * 2
        pair[0] = self.real
        pair[1] = self.imaginary

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imaginary + other.imaginary)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imaginary - other.imaginary)

    def __mul__(self, other: "Complex | complex") -> "Complex":
        c = other.real
        s = other.imaginary if isinstance(other, Complex) else other.imag
        return Complex(self.real * c - self.imaginary * s, self.real * s + self.imaginary * c)

    def scaled(self, factor: Value | float) -> "Complex":
        return Complex(self.real * factor, self.imaginary * factor)

    def times_i(self) -> "Complex":
        return Complex(-self.imaginary, self.real)

    def rotated(self, turns: int, period: int) -> "Complex":
        """This times e^{2πi·turns/period}."""
        quarters, rest = divmod(4 * turns, period)
        if rest:
            return self * complex(np.exp(2j * math.pi * turns / period))
        result = self
        for _ in range(quarters % 4):
            result = result.times_i()
        return result


def _prime_butterfly(x: Sequence[Complex], sign: int) -> list[Complex]:
    """The points j and n − j share their cosines, and their sines but for the sign."""
    n = len(x)
    half = range(1, n // 2 + 1)
    sums = [x[j] + x[n - j] for j in half]
    differences = [x[j] - x[n - j] for j in half]
    result = [sum(sums, x[0])] * n
    for k in half:
        angles = [sign * 2 * math.pi * j * k / n for j in half]
        cosines = [z.scaled(math.cos(angle)) for z, angle in zip(sums, angles, strict=True)]
        sines = [z.scaled(math.sin(angle)) for z, angle in zip(differences, angles, strict=True)]
        even = sum(cosines, x[0])
        odd = sum(sines[1:], sines[0]).times_i()
        result[k] = even + odd
        result[n - k] = even - odd
    return result


def butterfly(x: Sequence[Complex], sign: int) -> list[Complex]:
    """The sums Σⱼ xⱼ e^{±2πijk/n} of a few numbers, in straight-line code."""
    n = len(x)
    if n <= 2:
        return [x[0] + x[1], x[0] - x[1]] if n == 2 else list(x)
    divisors = [p for p in range(2, n) if n % p == 0]
    if not divisors:
        return _prime_butterfly(x, sign)
    coprime = [p for p in divisors if math.gcd(p, n // p) == 1]
    p = coprime[0] if coprime else divisors[len(divisors) // 2]
    q = n // p
    if coprime:
        # Good and Thomas's numbering needs no rotation between the two stages.
        columns = [butterfly([x[(q * a + p * b) % n] for a in range(p)], sign) for b in range(q)]
        rows = [butterfly([column[k] for column in columns], sign) for k in range(p)]
        return [rows[k % p][k % q] for k in range(n)]
    columns = [butterfly(x[b::q], sign) for b in range(q)]
    rows = [
        butterfly([column[k].rotated(sign * b * k, n) for b, column in enumerate(columns)], sign)
        for k in range(p)
    ]
    return [rows[k % p][k // p] for k in range(n)]


@functools.cache
def radices(length: int) -> tuple[int, ...] | None:
    """The radices of the fastest passes, or None if the length has a large prime factor."""
    if length == 1:
        return ()
    options = []
    for radix in _PASS_CYCLES:
        rest = radices(length // radix) if length % radix == 0 else None
        if rest is not None:
            options.append(tuple(sorted((radix, *rest))))
    return min(options, key=lambda passes: sum(map(_PASS_CYCLES.__getitem__, passes)), default=None)


def cycles(length: int) -> float:
    """Rough processor cycles of a transform. They are infinite where there is none."""
    passes = radices(length)
    return math.inf if passes is None else length * sum(map(_PASS_CYCLES.__getitem__, passes))


def fastest_length(least: int) -> int:
    """The length from `least` on whose transform takes the least time."""
    return min(range(least, least + least // 3 + 2), key=cycles)


def transform(out: Pointer, x: Pointer, work: Pointer, length: int, sign: int) -> None:
    """Code for outₖ = Σⱼ xⱼ e^{±2πijk/length}. `work` may be `x`, and neither may be `out`."""
    f = out.code
    passes = radices(length)
    assert passes is not None
    *early, last = passes or (1,)
    span = length
    # Decimation in frequency: each pass splits every span into `radix` shorter transforms.
    for radix in early:
        stride = span // radix
        turns = np.outer(np.arange(stride), np.arange(1, radix)) / span
        twiddles = f.table(np.exp(sign * 2j * math.pi * turns).view(float), Type(x.item.element))
        with f.loop(length // span) as group, f.loop(stride) as j:
            first = (group * span + j) * 2
            source = x + first
            target = work + first
            own = twiddles + j * (2 * (radix - 1))
            results = butterfly([Complex.read(source, q * stride) for q in range(radix)], sign)
            for q, result in enumerate(results):
                if q:
                    result *= Complex(*(own[2 * q - n].spread(x.item.lanes) for n in (2, 1)))
                result.write(target, q * stride)
        x = work
        span = stride
    # The groups now stand in the order of their harmonics' reversed digits.
    harmonics = f.table(np.arange(length // last).reshape(early[::-1]).T, WORD)
    with f.loop(length // last) as group:
        source = x + group * (2 * last)
        target = out + harmonics[group].cast("zext", "i64") * 2
        results = butterfly([Complex.read(source, q) for q in range(last)], sign)
        for q, result in enumerate(results):
            result.write(target, q * (length // last))
