"""The solution of dX = AX dt + B dW from 0, whose variance is what Wick powers subtract."""

import math

import torch

from .._bases import series
from .._bases.space import Space
from .._core.errors import InputError
from .._core.types import PerMode, Scalar
from .bound import BoundDiffusion
from .bound_linear import BoundLinear, phi
from .products import ModeByMode


class FreeField:
    """At a run's own modes and noise modes. It is checked when it is first asked."""

    def __init__(self, A: BoundLinear, B: BoundDiffusion, space: Space) -> None:
        self.A, self.B, self.space, self.is_used = A, B, space, False

    def intensities(self) -> PerMode:
        """The variance that each mode is given in a unit of time."""
        noise = getattr(self.B, "to_noise", None)
        if not isinstance(noise, ModeByMode) or not self.A.is_diagonal:
            lacking = (
                "additive noise in the solution's own modes, with a constant factor, no derivative "
                "and, under collocation, no more noise modes than modes"
                if self.A.is_diagonal
                else "a linear part that neither turns nor couples the modes"
            )
            raise InputError(
                f"wick needs {lacking}. For this equation, subtract the constant yourself."
            )
        squares = noise.scale.square().unflatten(-1, noise.source)
        return series.resize(squares, noise.modes).flatten(-len(noise.source))

    def variances(self) -> "Variances":
        self.is_used = True
        return Variances(self.intensities(), self.space.place(self.A.eigenvalues))

    @torch.no_grad()
    def share_kept(self, h: float, t: float) -> float:
        """Of the variance at t, where each step's noise is damped by e^{Ah}."""
        true = self.variances()(self.space.place(t))
        z = 2 * h * self.A.eigenvalues.clamp(max=0).to(true)
        return (true * z.exp() / phi(z)).sum().item() / (true.sum().item() or math.nan)


class Variances:
    def __init__(self, intensities: PerMode, rates: PerMode) -> None:
        self.intensities, self.rates = intensities, rates

    def __call__(self, t: Scalar) -> PerMode:
        return self.intensities * t * phi(2 * self.rates * t)
