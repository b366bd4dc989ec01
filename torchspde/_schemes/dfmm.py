"""The derivative-free multiplicative Milstein scheme (paper, section 4.3)."""

from .._core.types import Vector
from .._operators.diffusion import TermSum
from .._operators.state import State
from .base import Stepper
from .cost import Evaluations


class DFMM(Stepper):
    """Order 1 for a pointwise B, at 3N evaluations of b a step.

    Y ← e^{Ah} P_N( Y + hF + b ΔW + [b(Y + ½√h (P_N b) ΔW) − b] ΔW/√h
                    + [b(Y − ½h P_N b) − b] Σⱼ ηⱼ ẽⱼ² )

    With P_N(b ΔW) in place of (P_N b) ΔW, the two corrections' means would not cancel.

    With shared or complex noise, b ΔW is a sum Σₖ bₖ ΔWₖ. The last correction then has a term for
    each noise, which shifts Y by the factors of the noises that are correlated with it.

    Args:
        propagator: "exponential" applies e^{Ah} after each step, and "implicit" applies (I − hA)⁻¹.
        tamed: divides the drift by 1 + h‖F‖, which keeps a superlinear drift from exploding.
    """

    order = 1.0
    needs_pointwise = True
    _sums_terms = True
    B: TermSum

    def step(self, state: State, dW: Vector) -> Vector:
        B = self.B
        h = self.h
        sqrt_h = self.sqrt_h
        t = state.t

        u = B.argument(state)
        b = B(t, u)
        direction = B.truncate_factors(b)
        stage = B(t, u + B.times((sqrt_h / 2) * direction, dW))
        quadratic = (stage - b) * dW * (1 / sqrt_h)
        ito = (B.shifted(t, u, -(h / 2) * direction) - b) * B.variance
        noise = B.project(B.sum_terms(b * dW + quadratic + ito))
        return self.propagate(state.y + h * self.F(state) + noise)

    def evaluations(self, n: int, k: int, pointwise: bool) -> Evaluations:
        return Evaluations(n, 3 * n, 0, k)
