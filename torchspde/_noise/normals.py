"""The Box–Muller transform of random words.

Compiled code spends most of its time in calls to the library's log, sin and cos. It uses
inline series in their place, which agree with them to rounding.
"""

import math
from typing import Annotated

import torch
from torch import Tensor

from .threefry import Word

Real = Annotated[Tensor, "*broadcast float64"]


def _polynomial(x: Real, coefficients: list[float]) -> Real:
    result = x * coefficients[-1] + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        result = result * x + coefficient
    return result


def series_log(odd: Word) -> Real:
    """log(odd / 2³¹) for 0 < odd < 2³¹."""
    exponent = torch.zeros_like(odd)
    for bits in (16, 8, 4, 2, 1):
        shift = ((odd - (1 << (31 - bits))) >> 31) & bits
        odd, exponent = odd << shift, exponent + shift
    mantissa = odd.double()
    ratio = (mantissa - 2**30.5) / (mantissa + 2**30.5)
    area = ratio * _polynomial(ratio * ratio, [2 / (2 * k + 1) for k in range(10)])
    return area - (exponent.double() + 0.5) * math.log(2)


def series_cos_sin(word: Word) -> tuple[Real, Real]:
    """cos and sin of π·word/2³¹, from a quarter of that angle doubled twice."""
    angle = word.double() * (math.pi * 2.0**-33)
    square = angle * angle
    cos = _polynomial(square, [(-1) ** k / math.factorial(2 * k) for k in range(9)])
    sin = angle * _polynomial(square, [(-1) ** k / math.factorial(2 * k + 1) for k in range(8)])
    for _ in range(2):
        cos, sin = (cos - sin) * (cos + sin), (sin + sin) * cos
    return cos, sin


def normal_pair(first: Word, second: Word, variance: Real) -> tuple[Real, Real]:
    odd = (first & 0x7FFFFFFF) | 1
    if torch.compiler.is_compiling():
        log, (cos, sin) = series_log(odd), series_cos_sin(second)
    else:
        angle = second.double() * (math.pi * 2.0**-31)
        log, cos, sin = (odd.double() * 2.0**-31).log(), angle.cos(), angle.sin()
    radius = (log * (-2 * variance)).sqrt()
    return radius * cos, radius * sin
