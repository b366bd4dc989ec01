"""The solution of dX = AX dt + B dW from 0, whose covariances are what Wick powers subtract."""

from collections.abc import Callable, Sequence
from typing import Annotated

import torch
from torch import Tensor

from .._bases.space import Space
from .._core.errors import InputError
from .._core.types import PerMode, Scalar
from .bound_linear import BoundLinear
from .diffusion import BoundDiffusion
from .linear_equation import IndependentModes

# From the number of a field to its second constant, under a run's scheme and step.
SunsetOfField = Callable[[int], Annotated[Tensor, "paths"]]


class FreeField:
    """The linear equation's solution at a run's own modes and noise modes.

    Whether it has a closed form is checked when it is first asked for, which sets `is_used`.
    An equation that is bound without a scheme, only to be looked at, has no `sunset_of`.
    """

    def __init__(
        self,
        A: BoundLinear,
        B: BoundDiffusion,
        space: Space,
        sunset_of: SunsetOfField | None,
        is_white: bool,
    ) -> None:
        self._A = A
        self._B = B
        self._space = space
        self._sunset_of = sunset_of
        self._is_white = is_white
        self._sunsets: dict[int, Tensor] = {}
        self.is_used = False

    @property
    def depends_on_step(self) -> bool:
        """Whether a formula has read a constant that holds for one size of step only."""
        return bool(self._sunsets)

    def _own_amplitudes(self, word: str) -> PerMode:
        """The factor on each mode's own Brownian motion, which a formula's `word` needs."""
        if not self._is_white:
            raise InputError(
                f"{word} needs noise that is white in time, and this one has memory. Subtract the "
                "constant yourself."
            )
        amplitudes = self._B.mode_amplitudes
        if amplitudes is None or not self._A.is_diagonal:
            lacking = (
                "additive noise in the solution's own modes, with a constant factor, no "
                "derivative, no dW of another field (give a correlation in its place) and, under "
                "collocation, no more noise modes than modes"
                if self._A.is_diagonal
                else "a linear part that neither turns nor couples the modes"
            )
            raise InputError(
                f"{word} needs {lacking}. For this equation, subtract the constant yourself."
            )
        return amplitudes

    def _amplitudes(self) -> Annotated[Tensor, "[paths] fields modes"]:
        amplitudes = self._own_amplitudes("wick")
        self.is_used = True
        return amplitudes.unflatten(-1, (self._space.fields, -1))

    def _rates(self) -> Annotated[Tensor, "[paths] fields modes"]:
        return self._space.place(self._A.eigenvalues).unflatten(-1, (self._space.fields, -1))

    def variances(self) -> Callable[[Scalar], PerMode]:
        """The variance of every mode of every field, as a function of the time."""
        intensities = self._amplitudes().square()
        return IndependentModes(self._rates().flatten(-2), intensities.flatten(-2)).variance

    def covariances(self, first: int, second: int) -> Callable[[Scalar], PerMode] | None:
        """The covariance of each mode of one field with the same mode of another, in time.

        It is None where the two fields are independent. Different modes always are.
        """
        amplitudes = self._amplitudes()
        intensities = amplitudes[..., first, :] * amplitudes[..., second, :]
        if first != second:
            if self._B.correlation is None:
                return None
            intensities = intensities * self._B.correlation[first, second]
        rates = self._rates()
        mean_rates = (rates[..., first, :] + rates[..., second, :]) / 2
        return IndependentModes(mean_rates, intensities).variance

    def sunset(self, fields: Sequence[int]) -> Annotated[Tensor, "[paths] 1"]:
        """The second constant of Φ⁴₃, which must be the same for all these fields."""
        self._own_amplitudes("sunset")
        if self._sunset_of is None:
            return self._space.place([0.0])
        for field in fields:
            if field not in self._sunsets:
                self._sunsets[field] = self._sunset_of(field)
        first, *others = (self._sunsets[field] for field in fields)
        if not all(torch.allclose(other, first, rtol=1e-9, atol=0) for other in others):
            raise InputError(
                "sunset differs between the fields, since their noises or linear parts do. Name "
                "the field that you mean, as in sunset(u)."
            )
        return first if len(first) == 1 else first[:, None]
