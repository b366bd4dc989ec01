"""Coloured noise f dt, where τ df = −f dt + dW and f is stationary.

The integrals ΔN of f over equal steps are an ARMA(1, 1) sequence. So one Brownian increment a step
gives them their exact joint law, for any h/τ:

    ΔN = σ z + c ΔW,    z ← a z + √((1 − a²)/h) ΔW,    a = e^{−h/τ}

Here z is a standard normal: the mean of f given the past, scaled. For h ≪ τ it is √(2τ) f.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.module import Placement
from .._core.types import Vector
from .memory import Memory

# This τ/h gives white noise, to rounding. It is added, since a clamp would lose the gradient at 0.
_LEAST_TIME = 1e-18


class ColouredFilter(NamedTuple):
    """The coefficients of one step."""

    sigma: Tensor
    c: Tensor
    # 1 − a, since single precision would round an a near 1.
    loss: Tensor
    renewal: Tensor

    def increments(self, z: Vector, dW: Vector) -> Vector:
        """ΔN."""
        return self.sigma * z + self.c * dW

    def advanced(self, z: Vector, dW: Vector) -> Vector:
        """The next z."""
        return z + (self.renewal * dW - self.loss * z)

    def placed(self, place: Placement) -> "ColouredFilter":
        return ColouredFilter(*map(place, self))


def _langevin(x: Tensor) -> Tensor:
    """coth x − 1/x."""
    small = x < 0.05
    near = torch.where(small, x, 0.0)
    far = torch.where(small, 1.0, x)
    series = near * (1 / 3 - near**2 * (1 / 45 - near**2 * (2 / 945 - near**2 / 4725)))
    return torch.where(small, series, 1 / far.tanh() - 1 / far)


@dataclass(frozen=True, eq=False)
class Coloured(Memory):
    """Ornstein–Uhlenbeck processes, whose `parameter` is the correlation time τ."""

    key = "correlation_time"
    allowed = "a time of at least 0"
    white = 0.0

    @staticmethod
    def _allows(parameter: Tensor) -> Tensor:
        return parameter >= 0

    def _ratio(self, h: float) -> Tensor:
        """h/τ."""
        return 1 / (self.parameter / h + _LEAST_TIME)

    def filter(self, h: float) -> ColouredFilter:
        """The coefficients for steps of length h."""
        ratio = self._ratio(h)
        loss = -torch.expm1(-ratio)
        q = (ratio / 2).tanh().rsqrt()
        root = _langevin(ratio / 2).sqrt()
        return ColouredFilter(
            sigma=h**0.5 * loss / (ratio * (q + root)),
            c=loss * (1 + q * root) / 2,
            loss=loss,
            renewal=(loss * (2 - loss) / h).sqrt(),
        )

    def variance(self, h: float) -> Tensor:
        step = self.filter(h)
        return step.sigma**2 / h + step.c**2

    def spectrum(self, rates: Tensor) -> Tensor:
        return 1 / (1 - rates * self.parameter)

    def later_covariances(self, z: Tensor, h: float) -> Tensor:
        ratio = self._ratio(h)
        first = torch.expm1(-ratio) ** 2 / (2 * ratio)
        return -first / torch.expm1(z - ratio)
