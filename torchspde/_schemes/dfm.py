"""The derivative-free Milstein scheme for any noise (von Hallern and Rößler, arXiv 2006.08275)."""

from typing import Annotated

from torch import Tensor

from .._core.types import Vector
from .._noise.integrals import ITERATED
from .._operators.spde import SPDE
from .._operators.state import State
from .base import Stepper
from .cost import Evaluations


class DFM(Stepper):
    """Order 1 for any B, whether or not it commutes, at 2NK evaluations of B a step.

    Y ← e^{Ah} P_N( Y + hF + B ΔW + Σⱼ [B(Y + Σᵢ P_N B fᵢ Iᵢⱼ) − B] fⱼ )

    Here fⱼ = √ηⱼ ẽⱼ and Iᵢⱼ = ∫∫_{r<s} dβᵢ(r) dβⱼ(s). Those integrals take about
    0.8 K/√h + K²/2 further normals a step.

    Args:
        propagator: "exponential" applies e^{Ah} after each step, and "implicit" applies (I − hA)⁻¹.
        tamed: divides the drift by 1 + h‖F‖, which keeps a superlinear drift from exploding.
    """

    order = 1.0
    needs_integrals = (ITERATED,)

    def step(  # type: ignore[override]
        self, state: State, dW: Vector, iterated: Annotated[Tensor, "paths i j"]
    ) -> Vector:
        """The next `y`.

        Args:
            state: the time and the solution at the start of the step.
            dW: the step's noise.
            iterated: its iterated integrals Iᵢⱼ.
        """
        B = self.B
        t = state.t

        u = B.argument(state)
        b = B(t, u)
        columns = B.columns(b)
        # For each j, this is Σᵢ P_N B fᵢ Iᵢⱼ.
        shifts = (iterated.mT @ B.truncate(columns).movedim(0, -2)).movedim(-2, 0)
        second = (B.own_columns(t, u + shifts) - columns).sum(0)
        return self.propagate(state.y + self.h * self.F(state) + B.project(B.times(b, dW) + second))

    def evaluations(self, n: int, k: int, pointwise: bool) -> Evaluations:
        return Evaluations(n, n + n * k if pointwise else 2 * n * k, 0, k)

    def step_width(self, problem: SPDE, size: int, noise_size: int) -> int:
        # The fused loop spells out the product that makes the shifts.
        return max(problem.diffusion.widths(size, noise_size)[1], size * noise_size**2)
