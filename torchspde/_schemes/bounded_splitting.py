"""A splitting scheme that keeps each field inside its bounds."""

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
from .bounded_noise import BoundedNoise
from .cost import Evaluations

# A drift may grow a value by e to this power in half a step. More would overshoot a steady state.
_MOST_GROWTH = 2.0


def _phi(z: Values) -> Values:
    """φ₁(z) from the (2, 3) Padé approximant of eᶻ, which is positive and tends to 0 as eᶻ does."""
    return (60 + z * (z - 6)) / (60 + z * (z * (9 - z) - 36))


class BoundedSplitting(Stepper):
    """The scheme for a problem with `bounds`, which no value ever leaves. It has order ½.

    The solution is its values at one point for each mode, and the linear part is taken by finite
    differences, whose semigroup S has only positive weights. A step is

    u ← S(h/2) ∘ D(h/2) ∘ N ∘ D(h/2) ∘ S(h/2) u,   D(s) u = u + sφ₁(sJ) f(u),   N u = u + ξ′

    J is the slope of the drift f at each point, from a difference, and a drift that points outward
    stops at the bound. ξ′ is a function of the increment ξ = b(u) ΔW with the same mean and
    variance, which never crosses a bound and may end on it. If b does not vanish at the bound, that
    reflects ξ instead.
    """

    order = 0.5
    order_without_noise = 2.0
    noise_age = 0.5
    _keeps_bounds = True

    _equation: LatticeEquation
    _diffuse_half: Semigroup
    _add_noise: BoundedNoise

    def __init__(self) -> None:
        super().__init__()

    def step(self, state: State, dW: Vector) -> Vector:
        space = self._equation.space
        t = state.t
        h = self.h

        u = space.values(state.y, t)
        u = self._diffuse_half(t + h / 4, u)
        u = self._drift_half(t + h / 4, u)
        u = self._add_noise(t + h / 2, u, dW)
        u = self._drift_half(t + 3 * h / 4, u)
        u = self._diffuse_half(t + 3 * h / 4, u)
        return space.state_of(u, t + h)

    def _drift_half(self, t: Scalar, u: Values) -> Values:
        """D(h/2) u, which has order 5 for a linear f, and is stable for a stiff one."""
        if not self._equation.has_drift:
            return u
        space = self._equation.space
        s = self.h / 2
        euler = s * self.F(State(t, space.state_of(u, t)))

        # The slope is measured along Euler's step, but no farther than half way to a bound.
        probe = 0.5 * (u + space.bounds.clipped(u + 2 * euler))
        rise = s * self.F(State(t, space.state_of(probe, t))) - euler
        run = probe - u
        rounding = least_distance(0.0, u.dtype) + torch.finfo(u.dtype).eps * rise.abs()
        has_slope = run.abs() > rounding
        sJ = torch.where(has_slope, rise, 0.0) / torch.where(has_slope, run, 1.0)

        return space.bounds.clipped(u + _phi(sJ.clamp(max=_MOST_GROWTH)) * euler)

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
        return bound
