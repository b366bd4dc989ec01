"""The Runge–Kutta type scheme that the paper cites from Wang and Gan."""

from .._core.types import Scalar, Vector
from .._operators.diffusion import TermSum
from .._operators.state import State
from .base import Stepper
from .cost import Evaluations


class RKS(Stepper):
    """Order 1 for a pointwise B, at 2N evaluations of b a step.

    Y ← e^{Ah} P_N( Y + hF + b ΔW + [b(Y + √h b) − b] (ΔW² − h Σⱼ ηⱼ ẽⱼ²)/(2√h) )

    With shared or complex noise, b ΔW is a sum Σₖ bₖ ΔWₖ. The last term is then
    Σₖₗ [bₖ(Y + √h bₗ) − bₖ] (ΔWₖ ΔWₗ − h Cₖₗ)/(2√h), where C is the covariance of the noises.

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
        if B.term_count > 1 and B.channels:
            differences = self._for_each_noise(t, u, b, dW)
        else:
            differences = (B.shifted(t, u, sqrt_h * b) - b) * (dW**2 - h * B.variance)
        noise = B.project(B.sum_terms(b * dW + differences * (0.5 / sqrt_h)))
        return self.propagate(state.y + h * self.F(state) + noise)

    def _for_each_noise(self, t: Scalar, u: Vector, b: Vector, dW: Vector) -> Vector:
        """Σₗ [bₖ(u + √h bₗ) − bₖ] (ΔWₖ ΔWₗ − h Cₖₗ), for each k."""
        B = self.B
        parts = []
        for channel in B.channels:
            stage = B(t, u + B.times(self.sqrt_h * b, channel.mask))
            covariance = channel.share * channel.everywhere(B.variance)
            parts.append((stage - b) * (dW * channel.everywhere(dW) - self.h * covariance))
        return sum(parts[1:], parts[0])

    def evaluations(self, n: int, k: int, pointwise: bool) -> Evaluations:
        return Evaluations(n, 2 * n, 0, k)
