"""The Milstein scheme of Jentzen and Röckner (paper, section 1)."""

from typing import Literal

from .._core import validate
from .._core.types import PerMode, Vector
from .._operators.diffusion import BoundMatrix
from .._operators.spde import SPDE
from .._operators.state import State
from .base import Propagator, Stepper
from .cost import Evaluations


class Milstein(Stepper):
    """Order 1 for any commutative B.

    Y ← e^{Ah} P_N( Y + hF + B ΔW + ½ B′(B ΔW, ΔW) − ½h Σⱼ ηⱼ B′(B ẽⱼ, ẽⱼ) )

    Args:
        propagator: "exponential" applies e^{Ah} after each step, and "implicit" applies (I − hA)⁻¹.
        tamed: divides the drift by 1 + h‖F‖, which keeps a superlinear drift from exploding.
        derivative: "forward" takes only the directional derivatives, at 2NK evaluations a step.
            "tensor" evaluates all of B′, at the paper's N²K. Both give the same step, and for a
            pointwise B both cost N.
    """

    order = 1.0

    def __init__(
        self,
        propagator: Propagator = "exponential",
        tamed: bool = False,
        derivative: Literal["forward", "tensor"] = "forward",
    ) -> None:
        super().__init__(propagator, tamed)
        self.derivative = validate.choice("derivative", derivative, ("forward", "tensor"))

    def prepare(self, eigenvalues: PerMode, h: float) -> None:
        self._whole_tensor = self.derivative == "tensor"
        if self._whole_tensor:
            # Only a diffusion that is given by its matrix has a tensor to spell out.
            self.B = self.B.as_matrix() or self.B

    def step(self, state: State, dW: Vector) -> Vector:
        B = self.B
        h = self.h
        t = state.t

        u = B.argument(state)
        b = B(t, u)
        noise = B.times(b, dW)
        if self._whole_tensor and isinstance(B, BoundMatrix):
            weights = noise[:, :, None] * dW[:, None, :] - h * b * B.amplitudes[..., None, :] ** 2
            second = B.contract(B.derivative_tensor(t, u), weights)
        elif B.is_diagonal:
            second = B.derivative(t, u, b) * (dW**2 - h * B.variance)
        else:
            second = B.times(B.derivative(t, u, noise), dW) - h * B.column_derivatives(t, u, b)
        return self.propagate(state.y + h * self.F(state) + B.project(noise + 0.5 * second))

    def evaluations(self, n: int, k: int, pointwise: bool) -> Evaluations:
        if pointwise:
            return Evaluations(n, n, n, k)
        derivatives = n * n * k if self.derivative == "tensor" else 2 * n * k
        return Evaluations(n, n * k, derivatives, k)

    def step_width(self, problem: SPDE, size: int, noise_size: int) -> int:
        if problem.diffusion.pointwise:
            return size
        if self.derivative == "tensor":
            return size * size * noise_size
        return problem.diffusion.widths(size, noise_size)[1]
