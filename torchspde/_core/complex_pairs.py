"""Complex values as pairs of real ones, which every engine can run."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .module import safe_sqrt

Real = Tensor | float
# A higher power is taken through the logarithm.
_MOST_PRODUCTS = 16


def _is_number(value: Real, number: float) -> bool:
    return not isinstance(value, Tensor) and value == number


def _times(a: Real, b: Real) -> Real:
    """a·b, with no work for a plain 0 or 1."""
    if _is_number(a, 0) or _is_number(b, 0):
        return 0.0
    if _is_number(a, 1):
        return b
    return a if _is_number(b, 1) else a * b


def _plus(a: Real, b: Real) -> Real:
    """a + b, with no work for a plain 0."""
    if _is_number(a, 0):
        return b
    return a if _is_number(b, 0) else a + b


class Pair:
    """The complex value re + i·im. A part that is the plain number 0 costs nothing."""

    def __init__(self, re: Real, im: Real) -> None:
        self.re = re
        self.im = im

    @classmethod
    def of(cls, value: "Pair | Real | complex | np.ndarray") -> "Pair":
        """Any real or complex value as a pair."""
        if isinstance(value, np.ndarray):
            value = torch.as_tensor(value)
        if isinstance(value, complex) or (isinstance(value, Tensor) and value.is_complex()):
            return cls(value.real, value.imag)
        return _as_pair(value)

    def __neg__(self) -> "Pair":
        return Pair(-self.re, -self.im)

    def __add__(self, other: "Pair | Real") -> "Pair":
        other = _as_pair(other)
        return Pair(_plus(self.re, other.re), _plus(self.im, other.im))

    def __sub__(self, other: "Pair | Real") -> "Pair":
        return self + -other

    def __rsub__(self, other: Real) -> "Pair":
        return -self + other

    def __mul__(self, other: "Pair | Real") -> "Pair":
        other = _as_pair(other)
        re = _plus(_times(self.re, other.re), -_times(self.im, other.im))
        im = _plus(_times(self.re, other.im), _times(self.im, other.re))
        return Pair(re, im)

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, other: "Pair | Real") -> "Pair":
        return self * (1 / other)

    def __rtruediv__(self, other: Real) -> "Pair":
        return Pair(self.re, -self.im) * (other / self.squared_size())

    def __pow__(self, power: "Pair | Real") -> "Pair":
        if not isinstance(power, (float, int)) or power % 1 or abs(power) > _MOST_PRODUCTS:
            return self._through_logarithm(power)
        product = Pair(1.0, 0.0)
        for _ in range(int(abs(power))):
            product = product * self
        return product if power >= 0 else 1 / product

    def _through_logarithm(self, power: "Pair | Real") -> "Pair":
        size = self.squared_size()
        if not (isinstance(size, Tensor) and isinstance(power, float) and power > 0):
            return apply("exp", apply("log", self) * power)
        # The logarithm of 0 would leave the value right, and the gradient NaN.
        is_zero = size == 0
        beside = Pair(torch.where(is_zero, size.new_ones(()), self.re), self.im)
        result = apply("exp", apply("log", beside) * power)
        return Pair(torch.where(is_zero, 0.0, result.re), torch.where(is_zero, 0.0, result.im))

    def __rpow__(self, base: Real) -> "Pair":
        return Pair(base, 0.0) ** self

    def squared_size(self) -> Real:
        return _plus(_times(self.re, self.re), _times(self.im, self.im))


def _as_pair(value: Pair | Real) -> Pair:
    return value if isinstance(value, Pair) else Pair(value, 0.0)


def _polar(size: Tensor, angle: Tensor) -> Pair:
    return Pair(size * angle.cos(), size * angle.sin())


# Each takes the real and the imaginary part.
FUNCTIONS: dict[str, Callable[[Tensor, Tensor], Pair | Tensor]] = {
    "re": lambda a, b: a,
    "im": lambda a, b: b,
    "conj": lambda a, b: Pair(a, -b),
    "abs": lambda a, b: safe_sqrt(a * a + b * b),
    "arg": lambda a, b: torch.atan2(b, a),
    "exp": lambda a, b: _polar(a.exp(), b),
    "log": lambda a, b: Pair((a * a + b * b).log() / 2, torch.atan2(b, a)),
    "sqrt": lambda a, b: _polar(safe_sqrt(safe_sqrt(a * a + b * b)), torch.atan2(b, a) / 2),
    "sin": lambda a, b: Pair(a.sin() * b.cosh(), a.cos() * b.sinh()),
    "cos": lambda a, b: Pair(a.cos() * b.cosh(), -a.sin() * b.sinh()),
    "sinh": lambda a, b: Pair(a.sinh() * b.cos(), a.cosh() * b.sin()),
    "cosh": lambda a, b: Pair(a.cosh() * b.cos(), a.sinh() * b.sin()),
}
FUNCTIONS["ln"] = FUNCTIONS["log"]


def apply(name: str, z: Pair) -> Any:
    """One of `FUNCTIONS` at `z`: a tensor from a real function such as abs, and else a pair."""
    tensors = [part for part in (z.re, z.im) if isinstance(part, Tensor)]
    like = tensors[0] if tensors else torch.zeros((), dtype=torch.float64)
    parts = [part if isinstance(part, Tensor) else like.new_full((), part) for part in (z.re, z.im)]
    return FUNCTIONS[name](*parts)


def by_part(function: Callable[..., Real], *values: Pair | Real) -> Pair | Real:
    """A real function of the real parts and of the imaginary parts, if any value has both."""
    if not any(isinstance(value, Pair) for value in values):
        return function(*values)
    pairs = [_as_pair(value) for value in values]
    return Pair(function(*(z.re for z in pairs)), function(*(z.im for z in pairs)))


class Split(list[Real]):
    """The real and then the imaginary part of each field."""

    def __init__(self, values: Iterable[Pair | Real | complex | np.ndarray]) -> None:
        super().__init__(part for z in map(Pair.of, values) for part in (z.re, z.im))


def part_names(names: Sequence[str]) -> tuple[str, ...]:
    """The names of the real fields that stand for complex ones: u_re, u_im, v_re, ..."""
    return tuple(f"{name}_{part}" for name in names for part in ("re", "im"))


def joined(parts: Tensor, axis: int) -> Tensor:
    """Complex numbers from neighbours along `axis`. A single field is left with no such axis."""
    axis %= parts.dim()
    re, im = parts.unflatten(axis, (-1, 2)).unbind(axis + 1)
    return torch.complex(re, im).squeeze(axis)


def split(values: Tensor, axis: int, fields: int) -> Tensor:
    """The inverse of `joined`, for so many complex `fields`. `axis` counts from the end."""
    if fields == 1:
        values = values.unsqueeze(axis)
    imaginary = values.imag if values.is_complex() else torch.zeros_like(values)
    real = values.real if values.is_complex() else values
    return torch.stack([real, imaginary], axis).flatten(axis - 1, axis)
