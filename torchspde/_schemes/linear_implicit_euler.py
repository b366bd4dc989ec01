"""The linear implicit Euler scheme (paper, section 5.3)."""

from .._core.types import Vector
from .._operators.state import State
from .base import Stepper


class LinearImplicitEuler(Stepper):
    """Order ½ for any B, at NK evaluations of B a step.

    Y ← (I − hA)⁻¹ P_N( Y + hF + B ΔW )

    Args:
        tamed: divides the drift by 1 + h‖F‖, which keeps a superlinear drift from exploding.
    """

    def __init__(self, tamed: bool = False) -> None:
        super().__init__("implicit", tamed)

    def step(self, state: State, dW: Vector) -> Vector:
        return self.propagate(state.y + self.h * self.F(state) + self.B.kick(state, dW))
