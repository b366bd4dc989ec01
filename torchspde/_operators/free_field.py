"""The solution of dX = AX dt + B dW from 0, whose covariances are what Wick powers subtract."""

import math
from collections.abc import Callable
from typing import Annotated

import torch
from torch import Tensor

from .._bases import series
from .._bases.space import Space
from .._core.errors import InputError
from .._core.types import PerMode, Scalar
from .bound import BoundDiffusion
from .bound_linear import BoundLinear, phi
from .linear_equation import IndependentModes, LinearScheme
from .products import ModeByMode


class FreeField:
    """The linear equation's solution at a run's own modes and noise modes.

    Whether it has a closed form is checked when it is first asked for, which sets `is_used`.
    """

    def __init__(self, A: BoundLinear, B: BoundDiffusion, space: Space) -> None:
        self._A = A
        self._B = B
        self._space = space
        self.is_used = False

    def _amplitudes(self) -> Annotated[Tensor, "[paths] fields modes"]:
        """The factor on each mode's own Brownian motion."""
        noise = getattr(self._B, "to_noise", None)
        if not isinstance(noise, ModeByMode) or not self._A.is_diagonal:
            lacking = (
                "additive noise in the solution's own modes, with a constant factor, no derivative "
                "and, under collocation, no more noise modes than modes"
                if self._A.is_diagonal
                else "a linear part that neither turns nor couples the modes"
            )
            raise InputError(
                f"wick needs {lacking}. For this equation, subtract the constant yourself."
            )
        self.is_used = True
        amplitudes = noise.scale.unflatten(-1, noise.source)
        return series.resize(amplitudes, noise.modes).flatten(-len(noise.modes))

    def _rates(self) -> Annotated[Tensor, "[paths] fields modes"]:
        return self._space.place(self._A.eigenvalues).unflatten(-1, (self._space.fields, -1))

    def _modes(self) -> IndependentModes:
        intensities = self._amplitudes().square()
        return IndependentModes(self._rates().flatten(-2), intensities.flatten(-2))

    def variances(self) -> Callable[[Scalar], PerMode]:
        """The variance of every mode of every field, as a function of the time."""
        return self._modes().variance

    def covariances(self, first: int, second: int) -> Callable[[Scalar], PerMode] | None:
        """The covariance of each mode of one field with the same mode of another, in time.

        It is None where the two fields are independent. Different modes always are.
        """
        amplitudes = self._amplitudes()
        intensities = amplitudes[..., first, :] * amplitudes[..., second, :]
        if first != second:
            mixing = self._B.to_noise.mixed.__self__.mixing
            if mixing is None:
                return None
            intensities = intensities * (mixing[first] @ mixing[second])
        rates = self._rates()
        mean_rates = (rates[..., first, :] + rates[..., second, :]) / 2
        return IndependentModes(mean_rates, intensities).variance

    @torch.no_grad()
    def share_kept_by(self, scheme: LinearScheme, t: float, steps: int) -> float:
        """The share of the variance at t that the scheme keeps. It is NaN if there is none."""
        modes = self._modes()
        # Growing modes are few, and the drift decides what becomes of them.
        damped = IndependentModes(modes.rates.clamp(max=0), modes.intensities)
        kept = damped.scheme_variance(scheme, t, steps).sum()
        return (kept / damped.variance(t).sum()).item()

    # BRIDGE: use share_kept_by
    @torch.no_grad()
    def share_kept(self, h: float, t: float) -> float:
        """The share of the variance at t that is left if e^{Ah} damps each step's noise."""
        true = self.variances()(self._space.place(t))
        z = 2 * h * self._A.eigenvalues.clamp(max=0).to(true)
        return (true * z.exp() / phi(z)).sum().item() / (true.sum().item() or math.nan)
