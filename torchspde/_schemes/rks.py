"""The Runge–Kutta type scheme that the paper cites from Wang and Gan."""

from .._core.types import Vector
from .._operators.state import State
from .base import Stepper
from .cost import Evaluations


class RKS(Stepper):
    """Order 1 for a pointwise B, at 2N evaluations of b a step.

    Y ← e^{Ah} P_N( Y + hF + b ΔW + [b(Y + √h b) − b] (ΔW² − h Σⱼ ηⱼ ẽⱼ²)/(2√h) )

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
        correction = (B.shifted(t, u, sqrt_h * b) - b) * (dW**2 - h * B.variance) * (0.5 / sqrt_h)
        return self.propagate(state.y + h * self.F(state) + B.project(b * dW + correction))

    def evaluations(self, n: int, k: int, pointwise: bool) -> Evaluations:
        return Evaluations(n, 2 * n, 0, k)
