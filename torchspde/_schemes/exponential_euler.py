"""The exponential Euler scheme (paper, section 5.3)."""

from .._errors import InputError
from .._operators.diffusion import AdditiveDiffusion
from .._operators.spde import SPDE
from .._operators.state import State
from .._types import PerMode, Vector
from .base import Stepper


class ExponentialEuler(Stepper):
    """Order ½ for any B, at NK evaluations of B a step.

    Y ← e^{Ah} Y + A⁻¹(e^{Ah} − I) P_N F + e^{Ah} P_N B ΔW

    Args:
        tamed: divides the drift by 1 + h‖F‖, which keeps a superlinear drift from exploding.
        exact_variance: for additive noise. The last e^{Ah} damps rough noise away in modes with
            abs(λ)h > 1. This replaces it by √((e^{2λh} − 1)/(2λh)), which gives each mode the
            variance of the stochastic convolution.
    """

    def __init__(self, tamed: bool = False, exact_variance: bool = False) -> None:
        super().__init__("exponential", tamed)
        if not isinstance(exact_variance, bool):
            raise InputError(f"exact_variance={exact_variance!r} is not valid: give True or False.")
        self.exact_variance = exact_variance

    def prepare(self, eigenvalues: PerMode, h: float) -> None:
        self._integrate = self.A.combination(h, {1: h})
        if self.exact_variance:
            self._convolve = self.A.spread(h)

    def step(self, state: State, dW: Vector) -> Vector:
        B = self.B
        noise = B.project(B.times(B(state.t, B.argument(state)), dW))
        drift = self._integrate(self.F(state))
        if self.exact_variance:
            return self.propagate(state.y) + drift + self._convolve(noise)
        return self.propagate(state.y + noise) + drift

    def _check(self, problem: SPDE) -> None:
        if self.exact_variance and not isinstance(problem.diffusion, AdditiveDiffusion):
            raise InputError(
                "exact_variance=True needs an AdditiveDiffusion, and this problem has a "
                f"{type(problem.diffusion).__name__}. Use ExponentialEuler() or CDFM."
            )
