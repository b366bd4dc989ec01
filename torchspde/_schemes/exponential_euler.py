"""The exponential Euler scheme (paper, section 5.3)."""

from .._core.types import PerMode, Vector
from .._noise.integrals import CONVOLUTION
from .._operators.state import State
from .base import Stepper
from .noise_state import noise_state
from .requirements import check_flag


class ExponentialEuler(Stepper):
    """Order ½ for any B, at NK evaluations of B a step.

    Y ← e^{Ah} Y + A⁻¹(e^{Ah} − I) P_N F + e^{Ah} P_N B ΔW

    Args:
        tamed: divides the drift by 1 + h‖F‖, which keeps a superlinear drift from exploding.
        exact_variance: the last e^{Ah} damps the noise away in modes with abs(λ)h > 1. This
            replaces it by √((e^{2λh} − 1)/(2λh)), which gives each mode the variance of the
            stochastic convolution, with B held still over the step.
        exact_convolution: for additive noise. The last term becomes ∫e^{A(h − s)} P_N B dW itself,
            so that each path is right too, and rough noise leaves only the drift's error.
    """

    # Set on an instance only if it is used, which leaves stored keys as they were.
    exact_convolution = False

    def __init__(
        self, tamed: bool = False, exact_variance: bool = False, exact_convolution: bool = False
    ) -> None:
        super().__init__("exponential", tamed)
        self.exact_variance = check_flag("exact_variance", exact_variance)
        if check_flag("exact_convolution", exact_convolution):
            self.exact_convolution = True
            self.needs_integrals = (CONVOLUTION,)

    def prepare(self, eigenvalues: PerMode, h: float) -> None:
        self._integrate = self.A.combination(h, {1: h})
        if self.exact_variance:
            self._convolve = self._spread(h)
            self._noise_state = noise_state(self.A, self.B, h)

    def step(self, state: State, dW: Vector, convolution: Vector | None = None) -> Vector:
        """The next `y`.

        Args:
            state: the time and the solution at the start of the step.
            dW: the step's noise.
            convolution: the same noise as A has carried it, if that is to be exact.
        """
        if self.exact_variance and convolution is None:
            f = self.F(state)
            noise = self.B.kick(self._noise_state(state, f), dW)
            return self.propagate(state.y) + self._integrate(f) + self._convolve(noise)
        noise = self.B.kick(state, dW if convolution is None else convolution)
        drift = self._integrate(self.F(state))
        if convolution is not None:
            return self.propagate(state.y) + drift + noise
        return self.propagate(state.y + noise) + drift
