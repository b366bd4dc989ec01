"""The linear equation dX = AX dt + B dW from X = 0, with a constant B, in closed form.

Its solution is the stochastic convolution ∫₀ᵗ e^{A(t − s)} B dW(s). A scheme replaces that by

    X ← decay·X + gain·B ΔW,

so every moment below is a geometric sum over the steps. Leading axes, such as one of paths,
broadcast.
"""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from .._core.types import PerMode, Scalar
from .._noise.integrals import CONVOLUTION, TIME
from .._noise.memory import Memory, decaying
from .bound_linear import phi, phi_of_order

# e^z overflows a little past 700, and its square must not.
_LARGEST_EXPONENT = 300.0


class LinearScheme(Protocol):
    """What decides a scheme's decay and gain, besides `exact_variance` where it has that."""

    @property
    def propagator(self) -> str: ...
    @property
    def noise_age(self) -> float: ...
    @property
    def needs_integrals(self) -> tuple[str, ...]: ...


def keeps_variance(scheme: LinearScheme) -> bool:
    """Whether the scheme gives each mode its true variance, however long the step is."""
    return getattr(scheme, "exact_variance", False) or CONVOLUTION in scheme.needs_integrals


def _geometric_sum(log_ratio: Tensor, terms: int) -> Tensor:
    """Σ e^{n·log_ratio} over 0 ≤ n < terms."""
    return terms * phi((terms * log_ratio).clamp(max=_LARGEST_EXPONENT)) / phi(log_ratio)


def _decay_and_gain(scheme: LinearScheme, z: PerMode) -> tuple[PerMode, PerMode]:
    """The logarithm of a step's decay, and its gain, where λh is `z`."""
    log_decay = z if scheme.propagator == "exponential" else -(-z).log1p()
    if keeps_variance(scheme):
        return log_decay, phi(2 * z).sqrt()
    return log_decay, (scheme.noise_age * log_decay).exp()


def variance_by_memory(memory: Memory, rates: PerMode, t: float) -> PerMode:
    """About the factor by which a noise's memory changes each mode's variance at t.

    It is exact for a mode that has become stationary.
    """
    z = decaying(rates * t)
    return memory.spectrum((z - z.real + z.real.clamp(max=-1)) / t).real


@dataclass(frozen=True)
class IndependentModes:
    """dXⱼ = rateⱼ Xⱼ dt + √intensityⱼ dβⱼ. Each result has a value for every mode."""

    rates: PerMode
    intensities: PerMode

    def variance(self, t: Scalar | float) -> PerMode:
        """E Xⱼ(t)²."""
        return self.intensities * t * phi(2 * self.rates * t)

    def scheme_variance(self, scheme: LinearScheme, t: float, steps: int) -> PerMode:
        """The variance that the scheme's increments alone have built up at t."""
        h = t / steps
        log_decay, gain = _decay_and_gain(scheme, self.rates * h)
        return self.intensities * h * gain**2 * _geometric_sum(2 * log_decay, steps)

    def squared_error(
        self, scheme: LinearScheme, t: float, steps: int, finer: int | None = None
    ) -> PerMode:
        """The mean-square distance at t from the true solution, on the same noise.

        With `finer`, a multiple of `steps`, it is the distance from the scheme with that many.
        """
        if CONVOLUTION in scheme.needs_integrals:
            return torch.zeros_like(self.rates * self.intensities)
        if TIME in scheme.needs_integrals:
            still_open = 0.0 if finer is None else self._left_by_time_integrals(t, finer)
            return (self._left_by_time_integrals(t, steps) - still_open).clamp(min=0)
        h = t / steps
        log_decay, gain = _decay_and_gain(scheme, self.rates * h)
        # Over one of these steps, the other solution has its own decay and its mean gain.
        if finer is None:
            other_variance = self.variance(t)
            other_log_decay = self.rates * h
            other_gain = phi(other_log_decay)
        else:
            parts = finer // steps
            fine_log_decay, fine_gain = _decay_and_gain(scheme, self.rates * h / parts)
            other_variance = self.scheme_variance(scheme, t, finer)
            other_log_decay = parts * fine_log_decay
            other_gain = fine_gain * _geometric_sum(fine_log_decay, parts) / parts
        shared = h * gain * other_gain * _geometric_sum(log_decay + other_log_decay, steps)
        own_variance = self.scheme_variance(scheme, t, steps)
        error = own_variance + other_variance - 2 * self.intensities * shared
        # Below this, the difference is rounding.
        return torch.where(error > 1e-14 * other_variance, error, 0.0)

    def _left_by_time_integrals(self, t: float, steps: int) -> PerMode:
        """The variance that the steps' increments and time integrals do not determine."""
        h = t / steps
        z = self.rates * h
        slope = 6 * phi(z) - 12 * phi_of_order(2, z)
        each_step = phi(2 * z) - phi(z) ** 2 - slope**2 / 12
        each_step = torch.where(z.abs() < 0.01, z**4 / 720, each_step)
        return self.intensities * h * each_step * _geometric_sum(2 * z, steps)
