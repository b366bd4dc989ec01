"""The enhanced derivative-free Milstein scheme for commutative noise (paper, section 3)."""

from .._core.types import Vector
from .._operators.spde import SPDE
from .._operators.state import State
from .base import Stepper
from .cost import Evaluations


class CDFM(Stepper):
    """Order 1 for any commutative B, at 3NK evaluations of B a step.

    Y ← e^{Ah} P_N( Y + hF + B ΔW + [B(Y + ½√h P_N B ΔW) − B] ΔW/√h
                    + Σⱼ [B(Y − ½h √ηⱼ P_N B ẽⱼ) − B] √ηⱼ ẽⱼ )

    Args:
        propagator: "exponential" applies e^{Ah} after each step, and "implicit" applies (I − hA)⁻¹.
        tamed: divides the drift by 1 + h‖F‖, which keeps a superlinear drift from exploding.
    """

    order = 1.0

    def step(self, state: State, dW: Vector) -> Vector:
        B = self.B
        h = self.h
        sqrt_h = self.sqrt_h
        t = state.t

        u = B.argument(state)
        b = B(t, u)
        noise = B.times(b, dW)
        stage = B(t, u + (sqrt_h / 2) * B.truncate(noise))
        quadratic = B.times(stage - b, dW) * (1 / sqrt_h)
        ito = B.column_differences(t, u, b, -h / 2)
        return self.propagate(state.y + h * self.F(state) + B.project(noise + quadratic + ito))

    def evaluations(self, n: int, k: int, pointwise: bool) -> Evaluations:
        return Evaluations(n, 2 * n + n * k if pointwise else 3 * n * k, 0, k)

    def step_width(self, problem: SPDE, size: int, noise_size: int) -> int:
        return problem.diffusion.widths(size, noise_size)[1]
