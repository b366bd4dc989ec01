"""Fractional Brownian motions, made from ordinary ones by circulant embedding.

The M increments of a run are the first half of 2M that lie on a circle, where Fourier's transform
makes them independent. They are refined from the odd part of M on, as the Brownian ones are. Each
halving couples only two frequencies, so the steps of a finer run add up to those of a coarser one.
For H = ½ the result is the Brownian increments themselves.
"""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from .address import odd_part
from .memory import Memory

# Increments, with time on the last axis.
Series = Annotated[Tensor, "*batch steps"]
HalfSpectrum = Annotated[Tensor, "*batch frequencies"]

# Σ γₖ e^{kz} takes so many terms where Re z < −1, and else so many aliases on each side.
_DIRECT_TERMS = 16
_ALIASES = 4


def _relative_rise(power: Tensor, share: Tensor) -> Tensor:
    """(1 + share)^power − 1, without cancellation, and with a gradient at a share of −1."""
    return torch.expm1(power * share.log1p().clamp(min=-1e6))


def _covariances(power: Tensor, lags: Tensor) -> Tensor:
    """γₖ of unit steps at lags k ≥ 1, where `power` is 2H."""
    return lags**power * (_relative_rise(power, 1 / lags) + _relative_rise(power, -1 / lags)) / 2


def _eigenvalues(power: Tensor, steps: int, span: float) -> HalfSpectrum:
    """Those of the covariance of 2·`steps` increments on a circle of length 2·`span`."""
    lags = torch.arange(1, steps + 1).to(power)
    inner = _covariances(power, lags[:-1])
    # Half way round, the covariance of the continuous noise is mirrored within the step.
    last = lags[-1:]
    opposite = last**power * (power / last + _relative_rise(power, -1 / last))
    row = torch.cat([torch.ones_like(opposite), inner, opposite, inner.flip(-1)], -1)
    return (span / steps) ** power * torch.fft.rfft(row).real.clamp(min=1e-150)


class _Halving(NamedTuple):
    """The weights that give the transform of twice as many increments.

    Its slow and its fast half are each made of the coarse transform, and of that of the
    differences within each pair of Brownian increments.
    """

    slow_by_coarse: HalfSpectrum
    slow_by_fresh: HalfSpectrum
    fast_by_coarse: HalfSpectrum
    fast_by_fresh: HalfSpectrum

    @classmethod
    def to(cls, steps: int, power: Tensor, span: float) -> "_Halving":
        kept = steps // 2 + 1
        eigenvalues = _eigenvalues(power, steps, span)
        slow = eigenvalues[..., :kept]
        fast = eigenvalues.flip(-1)[..., :kept]
        shift = torch.exp(-1j * math.pi / steps * torch.arange(kept).to(power))
        even = (1 + shift) / 2
        odd = (1 - shift) / 2
        total = even.abs() ** 2 * slow + odd.abs() ** 2 * fast
        fresh = (steps * slow * fast / (span * total)).sqrt()
        return cls(even * slow / total, odd * fresh, odd * fast / total, even * fresh)

    def __call__(self, coarse: HalfSpectrum, differences: Series) -> HalfSpectrum:
        fresh = torch.fft.rfft(differences)
        slow = torch.addcmul(self.slow_by_coarse * coarse, self.slow_by_fresh, fresh)
        fast = torch.addcmul(self.fast_by_coarse * coarse, self.fast_by_fresh, fresh)
        return torch.cat([slow, fast[..., :-1].flip(-1).conj()], -1)


class Embedding:
    """The map from two independent Brownian motions to a fractional one, over a time `span`."""

    def __init__(self, hurst: Tensor, steps: int, span: float) -> None:
        power = 2 * hurst[..., None]
        roots = odd_part(steps)
        self._at_roots = (_eigenvalues(power, roots, span) * roots / span).sqrt()
        levels = range((steps // roots).bit_length() - 1)
        self._halvings = [_Halving.to(2 * roots << level, power, span) for level in levels]

    def __call__(self, brownian: Series, extra: Series) -> Series:
        """The increments, from those of the two motions."""
        sums = torch.cat([brownian, extra], -1)
        differences = []
        for _ in self._halvings:
            differences.append(sums[..., 0::2] - sums[..., 1::2])
            sums = sums[..., 0::2] + sums[..., 1::2]
        transform = self._at_roots * torch.fft.rfft(sums)
        for halving in self._halvings:
            transform = halving(transform, differences.pop())
        return torch.fft.irfft(transform)[..., : brownian.shape[-1]]


@dataclass(frozen=True, eq=False)
class Fractional(Memory):
    """Fractional Brownian motions, whose `parameter` is the Hurst index H."""

    key = "hurst"
    allowed = "a number above 0 and below 1"
    white = 0.5

    @staticmethod
    def _allows(parameter: Tensor) -> Tensor:
        return (parameter > 0) & (parameter < 1)

    def variance(self, h: float) -> Tensor:
        return h ** (2 * self.parameter - 1)

    def spectrum(self, rates: Tensor) -> Tensor:
        power = 2 * self.parameter
        return (1 + power).lgamma().exp() * (-rates) ** (1 - power)

    def later_covariances(self, z: Tensor, h: float) -> Tensor:
        is_slow = z.real > -1
        slow = torch.where(is_slow, z, -1.0)
        by_aliases = (self._sum_of_aliases(slow) - 1) / (2 * slow.exp())
        return self.variance(h) * torch.where(is_slow, by_aliases, self._first_terms(z))

    def step_spectrum(self, z: Tensor, h: float) -> Tensor:
        is_slow = z.real > -1
        by_aliases = self._sum_of_aliases(torch.where(is_slow, z, -1.0))
        directly = 1 + 2 * z.exp() * self._first_terms(z)
        return self.variance(h) * torch.where(is_slow, by_aliases, directly)

    def _first_terms(self, z: Tensor) -> Tensor:
        """Σ γₖ e^{(k − 1)z} for unit steps, as far as it matters where Re z < −1."""
        lags = torch.arange(1, _DIRECT_TERMS + 1).to(self.parameter)
        decay = z.exp()
        total = torch.zeros_like(z)
        for covariance in reversed(_covariances(2 * self.parameter[..., None], lags).unbind(-1)):
            total = covariance + decay * total
        return total

    def _sum_of_aliases(self, z: Tensor) -> Tensor:
        """`step_spectrum` for unit steps: 4Γ(1 + 2H) sinh²(z/2) Σₘ (2πim − z)^{−1−2H}."""
        power = 1 + 2 * self.parameter
        turn = 2j * math.pi
        w = -z - turn * (-z.imag / turn.imag).round() if z.is_complex() else -z + 0j
        total = sum((w + turn * m) ** -power for m in range(-_ALIASES, _ALIASES + 1))
        for step in (turn, -turn):
            # The other terms on this side, by Euler and Maclaurin's formula.
            edge = w + step * (_ALIASES + 0.5)
            total = total + edge**-power * (
                edge / (step * (power - 1)) - step * power / (24 * edge)
            )
        result = 4 * power.lgamma().exp() * (w / 2).sinh() ** 2 * total
        return result if z.is_complex() else result.real
