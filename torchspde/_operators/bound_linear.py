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

_SERIES_TERMS = 18
# So many numbers stay in the cache through all the passes of a φ-function.
_PIECE = 2**15


def phi(z: Tensor) -> Tensor:
    """φ₁(z) = (eᶻ − 1)/z, with the right value and gradient at 0."""
    small = z.abs() < 1e-4
    safe = torch.where(small, 1.0, z)
    return torch.where(small, 1 + z * (1 / 2 + z * (1 / 6 + z / 24)), safe.expm1() / safe)


def phi_of_order(order: int, z: Tensor) -> Tensor:
    """φₖ(z), where φ₀ = eᶻ and φₖ₊₁ = (φₖ − 1/k!)/z."""
    return phi_combination({order: 1.0}, z)


def phi_combination(weights: Mapping[int, float], z: Tensor) -> Tensor:
    """Σₖ weightsₖ φₖ(z), in one pass for all k."""
    if z.device.type == "cpu" and z.numel() > _PIECE and not z.requires_grad:
        flat = z.flatten()
        result = torch.empty_like(flat)
        for start in range(0, len(flat), _PIECE):
            piece = slice(start, start + _PIECE)
            result[piece] = phi_combination(weights, flat[piece])
        return result.view(z.shape)
    terms = [weights[0] * z.exp()] if 0 in weights else []
    if max(weights) == 1:
        terms.append(weights[1] * phi(z))
    elif max(weights) > 1:
        # Near 0 the recursion cancels.
        small = z.abs() < 1
        near = _by_series(weights, torch.where(small, z, 0.0))
        far = _by_recursion(weights, torch.where(small, 1.0, z))
        terms.append(torch.where(small, near, far))
    return sum(terms[1:], terms[0])


def _by_series(weights: Mapping[int, float], z: Tensor) -> Tensor:
    """The terms with k > 0, from φₖ(z) = Σₚ zᵖ/(p + k)!."""
    coefficients = [
        sum(weight / math.factorial(power + order) for order, weight in weights.items() if order)
        for power in reversed(range(_SERIES_TERMS))
    ]
    total, *lower = torch.tensor(coefficients, dtype=z.dtype, device=z.device).unbind()
    for coefficient in lower:
        total = torch.addcmul(coefficient, total, z)
    return total


def _by_recursion(weights: Mapping[int, float], z: Tensor) -> Tensor:
    """The terms with k > 0, from φ₁ upwards."""
    current = z.expm1() / z
    terms = [weights[1] * current] if 1 in weights else []
    for order in range(2, max(weights) + 1):
        current = (current - 1 / math.factorial(order - 1)) / z
        if order in weights:
            terms.append(weights[order] * current)
    return sum(terms[1:], terms[0])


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
        return self.multiplier(phi_combination(weights, self.eigenvalues * h))

    @functools.cached_property
    def apply(self) -> LinearMap:
        return self.multiplier(self.eigenvalues)

    def multiplier(self, factor: PerMode) -> LinearMap:
        return self._space.multiplier(factor)

    def spread(self, h: float, additive: bool = True) -> LinearMap:
        return self.multiplier(phi(2 * self.eigenvalues * h).sqrt())

    def _resolvent(self, h: float) -> LinearMap:
        return self.multiplier(1 / (1 - self.eigenvalues * h))
