"""The derivative-free multiplicative Milstein scheme (paper, section 4.3)."""

from .._core.types import Vector
from .._operators.state import State
from .base import Stepper
from .cost import Evaluations


class DFMM(Stepper):
    """Order 1 for a pointwise B, at 3N evaluations of b a step.

    Y ← e^{Ah} P_N( Y + hF + b ΔW + [b(Y + ½√h (P_N b) ΔW) − b] ΔW/√h
                    + [b(Y − ½h P_N b) − b] Σⱼ ηⱼ ẽⱼ² )

    With P_N(b ΔW) in place of (P_N b) ΔW, the two corrections' means would not cancel.

    Args:
        propagator: "exponential" applies e^{Ah} after each step, and "implicit" applies (I − hA)⁻¹.
        tamed: divides the drift by 1 + h‖F‖, which keeps a superlinear drift from exploding.
    """

    order = 1.0
    needs_pointwise = True

    def step(self, state: State, dW: Vector) -> Vector:
        B, h, sqrt_h, t = self.B, self.h, self.sqrt_h, state.t
        u = B.argument(state)
        b = B(t, u)
        direction = B.truncate(b)
        quadratic = (B(t, u + (sqrt_h / 2) * direction * dW) - b) * dW * (1 / sqrt_h)
        ito = (B.shifted(t, u, -(h / 2) * direction) - b) * B.variance
        return self.propagate(state.y + h * self.F(state) + B.project(b * dW + quadratic + ito))

    def evaluations(self, n: int, k: int, pointwise: bool) -> Evaluations:
        return Evaluations(n, 3 * n, 0, k)
