"""What a scheme may ask of the linear part A."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping

import torch
from torch import Tensor

from .._bases.space import Space
from .._core.errors import InputError
from .._core.types import LinearMap, PerMode


def phi(z: Tensor) -> Tensor:
    """φ₁(z) = (eᶻ − 1)/z, with the right value and gradient at 0."""
    small = z.abs() < 1e-4
    safe = torch.where(small, 1.0, z)
    return torch.where(small, 1 + z * (1 / 2 + z * (1 / 6 + z / 24)), safe.expm1() / safe)


def phi_of_order(order: int, z: Tensor) -> Tensor:
    """φₖ(z), where φ₀ = eᶻ and φₖ₊₁ = (φₖ − 1/k!)/z. Near 0 that cancels, so it sums the series."""
    if order == 0:
        return z.exp()
    if order == 1:
        return phi(z)
    small = z.abs() < 1
    near = torch.where(small, z, 0.0)
    far = torch.where(small, 1.0, z)
    series = torch.zeros_like(z)
    for power in reversed(range(18)):
        series = series * near + 1 / math.factorial(power + order)
    recursion = (phi_of_order(order - 1, far) - 1 / math.factorial(order - 1)) / far
    return torch.where(small, series, recursion)


class BoundLinear(ABC):
    """A at a resolution. Its functions are worked out once, in full precision, as maps on states.

    `eigenvalues` has one for each mode. They are complex unless A `is_diagonal`.
    """

    is_diagonal: bool
    eigenvalues: PerMode

    @property
    def rates(self) -> PerMode:
        """How fast the modes grow: the real parts of the eigenvalues."""
        return self.eigenvalues.real

    def phi(self, order: int, h: float) -> LinearMap:
        """φₖ(hA) for k = `order`, where φ₀ is the exponential."""
        return self.combination(h, {order: 1.0})

    @abstractmethod
    def combination(self, h: float, weights: Mapping[int, float]) -> LinearMap:
        """Σₖ weightsₖ φₖ(hA)."""

    @property
    @abstractmethod
    def apply(self) -> LinearMap:
        """A itself."""

    @abstractmethod
    def multiplier(self, factor: PerMode) -> LinearMap:
        """The function of A that has the value `factor` at each of the `eigenvalues`."""

    @abstractmethod
    def spread(self, h: float, additive: bool = True) -> LinearMap:
        """The map that gives an increment the variance of its stochastic convolution over a step.

        It is exact where A only damps and turns each mode, and else leaves no mode damped away.
        Noise enters in the middle of the step on average, and turns for about half of it. Noise
        that is not `additive` is made from a solution that `half_turn` has turned for the other
        half, so the two phases add up exactly in modes that last.
        """

    def half_turn(self, h: float) -> LinearMap | None:
        """The map from AY + F to what half a step adds to the modes that turn and last.

        It is None if A is diagonal, since no mode turns then.
        """
        return None

    def resolvent(self, h: float) -> LinearMap:
        """(I − hA)⁻¹."""
        fastest = self.rates.max().item() * h
        if fastest >= 1:
            raise InputError(
                f"A mode grows with h·λ = {fastest:.3g}, and (I − hA)⁻¹ needs h·λ < 1. "
                "Use more steps, or an exponential scheme."
            )
        return self._resolvent(h)

    @abstractmethod
    def _resolvent(self, h: float) -> LinearMap:
        """(I − hA)⁻¹, which is known to exist."""


class DiagonalLinear(BoundLinear):
    """An A that multiplies each mode by its eigenvalue."""

    is_diagonal = True

    def __init__(self, eigenvalues: PerMode, space: Space) -> None:
        self.eigenvalues = eigenvalues
        self._space = space

    def combination(self, h: float, weights: Mapping[int, float]) -> LinearMap:
        z = self.eigenvalues * h
        terms = [weight * phi_of_order(order, z) for order, weight in weights.items()]
        return self.multiplier(sum(terms[1:], terms[0]))

    @functools.cached_property
    def apply(self) -> LinearMap:
        return self.multiplier(self.eigenvalues)

    def multiplier(self, factor: PerMode) -> LinearMap:
        return self._space.multiplier(factor)

    def spread(self, h: float, additive: bool = True) -> LinearMap:
        return self.multiplier(phi(2 * self.eigenvalues * h).sqrt())

    def _resolvent(self, h: float) -> LinearMap:
        return self.multiplier(1 / (1 - self.eigenvalues * h))
