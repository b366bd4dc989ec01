"""An exponential Milstein scheme that keeps steady states and the variance of fast modes."""

from typing import NamedTuple

import torch

from .._core.module import safe_sqrt
from .._core.types import PerMode, Scalar, Vector
from .._operators.diffusion import BoundDiffusion, TermSum
from .._operators.diffusion.noise_maps import Channel
from .._operators.spde import SPDE
from .._operators.state import State
from .base import Stepper
from .cost import Evaluations
from .fading import fading
from .noise_state import noise_state


class _PointwiseNoise(NamedTuple):
    """One of the noises that a pointwise B multiplies. Each tensor is laid out like ΔW.

    Attributes:
        channel: Where it stands among the noises, or None if it is the only one.
        half_r: Half the standard deviation r of its increment, where it stands, and else 0.
        inverse_r: 1/r, and 0 where the noise vanishes.
        covariance: That of its increment with each of the increments.
    """

    channel: Channel | None
    half_r: Vector
    inverse_r: Vector
    covariance: Vector


def _pointwise_noises(B: TermSum, h: Scalar) -> list[_PointwiseNoise]:
    variance = h * B.variance
    r = safe_sqrt(variance)
    inverse_r = torch.where(r > 0, 1 / torch.where(r > 0, r, 1.0), 0.0)
    if not B.channels:
        return [_PointwiseNoise(None, r / 2, inverse_r, variance)]
    return [
        _PointwiseNoise(
            channel,
            channel.mask * r / 2,
            channel.everywhere(inverse_r),
            channel.share * channel.everywhere(variance),
        )
        for channel in B.channels
    ]


class ExponentialMilstein(Stepper):
    """Order 1 for any commutative B, with the right steady states and variances at long steps.

    Y ← e^{Ah} Y + hφ₁(hA) P_N F + √φ₁(2hA) P_N( B ΔW + C )

    C is Milstein's correction, by differences that do not depend on any units. For a pointwise B,
    with r² = h Σⱼ ηⱼ ẽⱼ², it takes one more evaluation of b for each noise:

    C = [b(Y + ½ r θb) − b] (ΔW² − r²)/r

    For any other B, with fⱼ = √ηⱼ ẽⱼ, it takes three more of B:

    C = [B(Y + ½ θB ΔW) − B] ΔW − ½√h Σⱼ [B(Y + ½√h θB fⱼ) − B(Y − ½√h θB fⱼ)] fⱼ

    θ = 2φ₂(hA) is the share of a step's noise that A leaves to act on B within that step. It tends
    to 1 with h, and fades C out for rough noise at long steps. On the grid it is one number for
    each field, the mean over the noise's spectrum.

    Where A turns or couples the modes, B sees the oscillating ones half a step ahead. The step
    then ends by adding hφ₂(hA) times the change of F over it, at one more evaluation of F. With F
    held still, a mode that makes whole turns in a step would never follow a source that changes.

    Args:
        tamed: divides the drift by 1 + h‖F‖, which keeps a superlinear drift from exploding.
    """

    order = 1.0
    exact_variance = True
    _gains_from_grid = False

    def __init__(self, tamed: bool = False) -> None:
        super().__init__("exponential", tamed)

    def prepare(self, eigenvalues: PerMode, h: float) -> None:
        B = self.B
        self._integrate = self.A.combination(h, {1: h})
        self._convolve = self._spread(h)
        self._noise_state = noise_state(self.A, B, h)
        self._ramp = None if self.A.is_diagonal else self.A.combination(h, {2: h})
        self._fade = fading(self.A, B, h)
        self._noises: list[_PointwiseNoise] = []
        if isinstance(B, TermSum) and B.local and not B.additive:
            self._noises = _pointwise_noises(B, self.h)

    def step(self, state: State, dW: Vector) -> Vector:
        f = self.F(state)
        noise = self._noise(self._noise_state(state, f), dW)
        y = self.propagate(state.y) + self._integrate(f) + self._convolve(noise)
        if self._ramp is None:
            return y
        return y + self._ramp(self.F(State(state.t + self.h, y)) - f)

    def _noise(self, state: State, dW: Vector) -> Vector:
        """P_N( B ΔW + C )."""
        B = self.B
        t = state.t

        u = B.argument(state)
        b = B(t, u)
        noise = B.times(b, dW)
        if self._noises:
            noise = noise + self._pointwise_correction(t, u, b, dW)
        elif not B.additive:
            noise = noise + self._general_correction(t, u, b, dW, noise)
        return B.project(noise)

    def _pointwise_correction(self, t: Scalar, u: Vector, b: Vector, dW: Vector) -> Vector:
        """C for a pointwise B. Its mean is exactly 0, so that a martingale stays one."""
        B = self.B
        terms = []
        for channel, half_r, inverse_r, covariance in self._noises:
            own_dW = dW if channel is None else channel.everywhere(dW)
            difference = B(t, u + self._fade(B.times(b, half_r))) - b
            terms.append(B.times(difference, (own_dW * dW - covariance) * inverse_r))
        return sum(terms[1:], terms[0])

    def _general_correction(
        self, t: Scalar, u: Vector, b: Vector, dW: Vector, noise: Vector
    ) -> Vector:
        """C for any B, where `noise` is B ΔW."""
        B = self.B
        half_sqrt_h = self.sqrt_h / 2
        quadratic = B.times(B(t, u + 0.5 * self._fade(B.truncate(noise))) - b, dW)
        shifts = half_sqrt_h * self._fade(B.truncate(B.columns(b)))
        differences = B.own_columns(t, u + shifts) - B.own_columns(t, u - shifts)
        return quadratic - half_sqrt_h * differences.sum(0)

    def evaluations(self, n: int, k: int, pointwise: bool) -> Evaluations:
        return Evaluations(n, 2 * n if pointwise else 4 * n * k, 0, k)

    def step_width(self, problem: SPDE, size: int, noise_size: int) -> int:
        diffusion = problem.diffusion
        one_evaluation, by_column = diffusion.widths(size, noise_size)
        needs_columns = diffusion.differentiates or diffusion.takes_coefficients
        return by_column if needs_columns else one_evaluation

    def _form_of(self, B: BoundDiffusion) -> BoundDiffusion:
        B = super()._form_of(B)
        return B.unprojected() or B
