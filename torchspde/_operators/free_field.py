"""The solution of dX = AX dt + B dW from 0, whose covariances are what Wick powers subtract."""

from collections.abc import Callable
from typing import Annotated

from torch import Tensor

from .._bases.space import Space
from .._core.errors import InputError
from .._core.types import PerMode, Scalar
from .bound_linear import BoundLinear
from .diffusion import BoundDiffusion
from .linear_equation import IndependentModes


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
                f"wick needs {lacking}. For this equation, subtract the constant yourself."
            )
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
