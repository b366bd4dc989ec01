"""A splitting scheme that keeps each field inside its bounds."""

from typing import NamedTuple

import torch

from .._bases.bounds import least_distance
from .._core.errors import InputError
from .._core.types import Scalar, Values, Vector
from .._operators.discretization import Discretization
from .._operators.lattice_equation import LatticeEquation, require_lattice_form
from .._operators.lattice_linear import Semigroup
from .._operators.spde import SPDE
from .._operators.state import State
from .base import Stepper
from .bounded_edges import may_decay_within_step
from .bounded_exchange import with_total_kept
from .bounded_noise import BoundedNoise
from .cost import Evaluations

# A drift may grow a value by e to this power in half a step. More would overshoot a steady state.
_MOST_GROWTH = 2.0


def _phi(z: Values) -> Values:
    """φ₁(z) from the (2, 3) Padé approximant of eᶻ, which is positive and tends to 0 as eᶻ does."""
    return (60 + z * (z - 6)) / (60 + z * (z * (9 - z) - 36))


def _mean_decay(y: Values) -> Values:
    """φ₁(−y) for y ≥ 0, to 0.5%."""
    growth = 1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120))))
    return growth / (1 + y * growth)


class _Line(NamedTuple):
    """The drift as a straight line: Euler's half step, and hJ/2 as measured up to the `probe`.

    `euler_at_probe` is Euler's half step from there.
    """

    euler: Values
    slope: Values
    probe: Values
    euler_at_probe: Values


class BoundedSplitting(Stepper):
    """The scheme for a problem with `bounds`, which no value ever leaves. It has order ½.

    The solution is its values at one point for each mode, and the linear part is taken by finite
    differences, whose semigroup S has only positive weights. A step is

    u ← S(h/2) ∘ D(h/2) ∘ N ∘ D(h/2) ∘ S(h/2) u,   D(s) u = u + sφ₁(sJ) f(u),   N u = u + ξ′

    J is the slope of the drift f at each point, from a difference, and a drift that points outward
    stops at the bound. ξ′ is a function of the increment ξ = b(u) ΔW with the same mean and
    variance, which never crosses a bound and may end on it. If b does not vanish at the bound, that
    reflects ξ instead. If b is proportional to the distance from the bound, that stays positive.
    Fields that exchange a noise keep their total.

    A stiff drift would wipe out noise that enters in the middle of a step. So for a single field, N
    then comes later within the second D, with the size that leaves the right variance.
    """

    order = 0.5
    order_without_noise = 2.0
    noise_age = 0.5
    _keeps_bounds = True

    _equation: LatticeEquation
    _diffuse_half: Semigroup
    _add_noise: BoundedNoise
    _delays_noise: bool

    def __init__(self) -> None:
        super().__init__()

    def step(self, state: State, dW: Vector) -> Vector:
        space = self._equation.space
        t = state.t
        h = self.h

        u = space.values(state.y, t)
        u = self._diffuse_half(t + h / 4, u)
        u = self._drift_half(t + h / 4, u)
        if self._delays_noise:
            u = self._drift_around_noise(t, u, dW)
        else:
            u = self._add_noise(t + h / 2, u, dW)
            u = self._drift_half(t + 3 * h / 4, u)
        u = self._diffuse_half(t + 3 * h / 4, u)
        return space.state_of(u, t + h)

    def _line(self, t: Scalar, u: Values) -> _Line:
        """The drift's secant along Euler's half step, as far as that is inside the bounds."""
        space = self._equation.space
        s = self.h / 2
        eps = torch.finfo(u.dtype).eps
        euler = s * self.F(State(t, space.state_of(u, t)))

        target = u + euler
        if self._delays_noise:
            # The noise needs the slope at a steady state too.
            least = eps**0.5 * u.abs()
            target = torch.where(euler.abs() < least, u - eps**0.5 * u, target)
        # A steady state may lie very near a bound, and only a probe beyond it can tell.
        is_cut = space.bounds.clipped(target) != target
        probe = torch.where(is_cut, space.bounds.just_inside(target), target)
        euler_at_probe = s * self.F(State(t, space.state_of(probe, t)))
        rise = euler_at_probe - euler
        # A drift such as 1/u has no useful value there, so its steady state is taken as half way.
        rise = torch.where(is_cut & (eps**0.5 * rise.abs() > euler.abs()), -2 * euler, rise)

        run = probe - u
        has_slope = run.abs() > least_distance(0.0, u.dtype) + eps * rise.abs()
        slope = torch.where(has_slope, rise, 0.0) / torch.where(has_slope, run, 1.0)
        return _Line(euler, slope.clamp(max=_MOST_GROWTH), probe, euler_at_probe)

    def _along(self, line: _Line, u: Values, share: Values | float = 1.0) -> Values:
        """D(share·h/2) u, which has order 5 for a linear f, and is stable for a stiff one."""
        change = share * _phi(share * line.slope) * line.euler
        bounds = self._equation.space.bounds
        return bounds.clipped(u + with_total_kept(bounds, change, line.euler, line.euler_at_probe))

    def _drift_half(self, t: Scalar, u: Values) -> Values:
        return self._along(self._line(t, u), u) if self._equation.has_drift else u

    def _noise_decay(self, t: Scalar, u: Values, line: _Line) -> Values:
        """The exponent by which half a step damps earlier noise, beside the noise that is new.

        That is the drift's own decay, less that of the diffusion. So it is 0 for du = −u dt + u dW.
        """
        here = self._add_noise.variance(t, u)
        there = self._add_noise.variance(t, 0.999 * u + 0.001 * line.probe)
        scale = 0.001 * (line.probe - u) * (here + there)
        is_known = scale.abs() > least_distance(0.0, u.dtype)
        growth = line.euler * (there - here) / torch.where(is_known, scale, 1.0)
        fading = torch.where(is_known, growth, 0.0).clamp(max=0)
        # Its fifth power must not overflow, nor the gradient of that.
        most_decay = torch.finfo(u.dtype).max ** (1 / 8)
        return (fading - line.slope).clamp(0, most_decay)

    def _drift_around_noise(self, t: Scalar, u: Values, dW: Vector) -> Values:
        """D(r·h/2) ∘ N ∘ D((1 − r)·h/2) u from the step's start `t`. Decay lowers r from 1."""
        middle = t + self.h / 2
        late = t + 3 * self.h / 4
        line = self._line(late, u)
        decay = self._noise_decay(middle, u, line)
        r = 1 / (1 + decay * decay)
        # The noise must leave φ₁(−4·decay) of its variance, after the last D has damped it by e⁻ʸ.
        y = r * decay
        gain = _mean_decay(4 * decay).sqrt() * (1 + y * (1 + y * (1 / 2 + y * (1 / 6))))

        u = self._along(line, u, 1 - r)
        u = self._add_noise(middle, u, dW, gain)
        return self._along(self._line(late, u), u, r)

    def evaluations(self, n: int, k: int, pointwise: bool) -> Evaluations:
        return Evaluations(4 * n, n, 0, k)

    def _check(self, problem: SPDE) -> None:
        if problem.bounds is None:
            raise InputError(
                f"{self!r} is for a problem with bounds. Give it some, as in bounds=[0, None], or "
                "leave the scheme out."
            )
        require_lattice_form(problem)
        super()._check(problem)

    def bound_to(self, equation: Discretization, h: float) -> Stepper:
        """A copy that is ready to take steps of size `h` on the lattice of `equation`."""
        bound = super().bound_to(equation, h)
        assert isinstance(bound, BoundedSplitting) and isinstance(equation, LatticeEquation)
        bound._equation = equation
        bound._diffuse_half = equation.A.semigroup(h / 2)
        bound._add_noise = BoundedNoise(equation, bound.h)
        bound._delays_noise = may_decay_within_step(equation, h)
        return bound
