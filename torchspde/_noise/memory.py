"""What coloured and fractional noise share: Gaussian increments that are correlated in time.

Such a noise N has the covariance C(s) = E N′(t)N′(t + s), and its increments over steps of length h
have the covariances γ₀, γ₁, … Every quantity here is 1 or 0 for white noise.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, ClassVar, TypeVar

import torch
from torch import Tensor

from .._core.errors import InputError

# The version of the noise that a seed gives for `correlation_time` and `hurst`.
MEMORY_FORMAT = 1
ByNoise = Annotated[Tensor, "[paths] noises"]
AnyMemory = TypeVar("AnyMemory", bound="Memory")

# An undamped oscillation has no stationary variance, so it is given this share of its frequency,
# up to so much in a step, as its damping.
_LEAST_DAMPING_BY_ANGLE = 0.01
_MOST_ADDED_DAMPING = 0.05
_LEAST_DAMPING = 1e-12


@dataclass(frozen=True, eq=False)
class Memory(ABC):
    """The law in time of some independent noises. Arguments broadcast against its `parameter`."""

    parameter: ByNoise

    # The parameter's name, the values that it may take, and the one that makes the noise white.
    key: ClassVar[str]
    allowed: ClassVar[str]
    white: ClassVar[float]

    @classmethod
    def check(cls, label: str, parameter: Tensor) -> None:
        """Refuse a parameter that is out of range."""
        if parameter.is_meta:
            return
        bad = parameter[~(parameter.isfinite() & cls._allows(parameter))]
        if len(bad):
            raise InputError(f"{label}={bad[0].item():g} is not valid: give {cls.allowed}.")

    @staticmethod
    @abstractmethod
    def _allows(parameter: Tensor) -> Tensor:
        """Whether each value is in range."""

    @abstractmethod
    def variance(self, h: float) -> Tensor:
        """γ₀/h."""

    @abstractmethod
    def spectrum(self, rates: Tensor) -> Tensor:
        """2∫₀^∞ C(s) e^{λs} ds for each rate λ.

        Its real part is the stationary variance of dX = λX dt + dN, over that under white noise.
        """

    @abstractmethod
    def later_covariances(self, z: Tensor, h: float) -> Tensor:
        """Σ γₖ e^{(k − 1)z}/h over k ≥ 1."""

    def step_spectrum(self, z: Tensor, h: float) -> Tensor:
        """What `spectrum` is to the equation, for the recursion X ← e^z X + ΔN."""
        return self.variance(h) + 2 * z.exp() * self.later_covariances(z, h)

    @property
    def is_shared(self) -> bool:
        """Whether all the noises have one and the same parameter."""
        return self.parameter.shape[-1] == 1 or self.parameter.stride(-1) == 0

    def repeated(self: AnyMemory, count: int) -> AnyMemory:
        """The same law for `count` modes of each noise, side by side."""
        return dataclasses.replace(self, parameter=self.parameter.repeat_interleave(count, -1))

    def of_noises(self: AnyMemory, noises: Sequence[int]) -> AnyMemory:
        """The law of the noises at these positions."""
        return dataclasses.replace(self, parameter=self.parameter[..., list(noises)])


def decaying(z: Tensor) -> Tensor:
    """z = λh with a real part below 0, at which a `Memory` can be asked. Growth counts as decay."""
    if not z.is_complex():
        return -z.abs().clamp(min=_LEAST_DAMPING)
    least = (_LEAST_DAMPING_BY_ANGLE * z.imag.abs()).clamp(_LEAST_DAMPING, _MOST_ADDED_DAMPING)
    return torch.complex(-torch.maximum(z.real.abs(), least), z.imag)
