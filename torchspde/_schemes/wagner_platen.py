"""A derivative-free exponential Wagner–Platen scheme, after Becker, Jentzen and Kloeden."""

import torch

from .._core.errors import InputError
from .._core.module import safe_sqrt
from .._core.types import PerMode, Scalar, Vector
from .._noise.integrals import TIME
from .._operators.diffusion import TermSum
from .._operators.spde import SPDE
from .._operators.state import State
from .base import Stepper
from .cost import Evaluations

# The distance of the Gauss points from the middle of a step of length 1.
_GAUSS = 12**-0.5


class WagnerPlaten(Stepper):
    """Order 3/2 for a pointwise B and any F, at 2N evaluations of F and 5N of b a step.

    Y ← e^{Ah} Y + φ₁(hA) P_N( h(F + 2F̃)/3 + G ) + (6φ₁ − 12φ₂)(hA) P_N b (Z/h − ½ΔW)

    G = b ΔW + ½b′b (ΔW² − hv) + (b″b² + b′²b)(ΔW³ − 3hvΔW)/6 + (bₜ + b′a + ½b″b²v)(hΔW − Z)

    Here Z = ∫(Wₛ − Wₜ) ds, v = Σⱼ ηⱼ ẽⱼ² and a = AY + F. F̃ is F at t + ¾h and
    Y + ¾ha + (3/2) P_N bZ/h, and every derivative is a difference. Multiplicative noise shows
    this order at fixed N under collocation only, since it does not commute once projected.

    Where A turns or couples the modes, the φₖ would average the noise of fast modes away. There
    bΔW enters as two independent halves, at the step's two Gauss points, to the same order.

    Fields may share a noise, but unless B is additive, each field takes only one.

    Args:
        tamed: divides the drift by 1 + h‖F‖, which keeps a superlinear drift from exploding, and
            lowers the order to 1.
    """

    order = 1.5
    order_without_noise = 2.0
    needs_pointwise = True
    _sums_terms = True
    needs_integrals = (TIME,)
    stratonovich_terms = 2
    B: TermSum

    def __init__(self, tamed: bool = False) -> None:
        super().__init__("exponential", tamed)

    def prepare(self, eigenvalues: PerMode, h: float) -> None:
        # Of e^{A(h − s)} over the step: its mean, and its slope or its values at the Gauss points.
        self._mean = self.A.phi(1, h)
        if self.A.is_diagonal:
            self._slope = self.A.combination(h, {1: 6.0, 2: -12.0})
        else:
            self._early = self.A.phi(0, h * (0.5 + _GAUSS))
            self._late = self.A.phi(0, h * (0.5 - _GAUSS))
        # Differences reach as far as the noise does, however B and Q share its strength.
        reach = safe_sqrt(h * self.B.variance)
        self._reach = reach
        self._per_reach = torch.where(reach > 0, 1 / torch.where(reach > 0, reach, 1.0), 0.0)

    def step(self, state: State, dW: Vector, Z: Vector) -> Vector:  # type: ignore[override]
        """The next `y`.

        Args:
            state: the time and the solution at the start of the step.
            dW: the step's noise.
            Z: its time integral.
        """
        B = self.B
        h = self.h
        t = state.t
        y = state.y

        u = B.argument(state)
        b = B(t, u)
        drift = self.F(state)
        free = self.propagate(y)
        # This is ha to second order, and stays bounded in stiff modes.
        ahead = free - y + h * drift
        # Over the step, this is the mean of W − Wₜ.
        mean = Z * (1 / h)
        b_later = B(t + h, B.argument(State(t + h, y + ahead)))
        corrections = self._differences_along_b(t, u, b, dW, mean) + (b_later - b) * (dW - mean)

        stage = self.F(State(t + 0.75 * h, y + 0.75 * ahead + 1.5 * self._projected(b * mean)))
        drift_step = (h / 3) * (drift + 2 * stage)
        tilt = mean - 0.5 * dW
        if self.A.is_diagonal:
            change = drift_step + self._projected(b * dW + corrections)
            return free + self._mean(change) + self._slope(self._projected(b * tilt))
        early = self._projected(b * (0.5 * dW + tilt * (0.5 / _GAUSS)))
        late = self._projected(b * (0.5 * dW - tilt * (0.5 / _GAUSS)))
        change = drift_step + self._projected(corrections)
        return free + self._mean(change) + self._early(early) + self._late(late)

    def _differences_along_b(
        self, t: Scalar, u: Vector, b: Vector, dW: Vector, mean: Vector
    ) -> Vector:
        """The terms of G in b′b, b″b² and b′²b."""
        B = self.B
        reach = self._reach
        squared = (dW * self._per_reach) ** 2
        up = B.shifted_with_signs(t, u, b * reach)
        down = B.shifted_with_signs(t, u, b * -reach)
        nested = B(t, u + B.times(up - down, reach / 2))
        return (
            (up - down) * (squared - 1) * (reach / 4)
            + (up + down - 2 * b) * (squared * dW * (1 / 6) - 0.5 * mean)
            + (nested - b) * (squared - 3) * dW * (1 / 6)
        )

    def _projected(self, products: Vector) -> Vector:
        return self.B.project(self.B.sum_terms(products))

    def _check_sum_of_terms(self, problem: SPDE) -> None:
        super()._check_sum_of_terms(problem)
        diffusion = problem.diffusion
        if not diffusion.additive and not diffusion._has_one_noise_for_each_field(problem.fields):
            raise InputError(
                f"{type(self).__name__} takes its differences along one noise for each field. "
                "Here a field is multiplied by several, as it is by a complex noise, and order 3/2 "
                "would need their mixed terms too. Use DFMM, or DFM if the noise does not commute."
            )

    def evaluations(self, n: int, k: int, pointwise: bool) -> Evaluations:
        return Evaluations(2 * n, 5 * n, 0, k)
