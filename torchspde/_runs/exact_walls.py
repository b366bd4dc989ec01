"""Steps in which what the walls' data add is integrated exactly, whatever the scheme.

The state y is the solution less its lift ℓ, so that dy = (Ay + G + F) dt + B dW with
G = Aℓ + inflow − dℓ/dt. Over one step, let w solve dw = (Aw + G) dt from the steady state of G.
Then y − w solves the same equation without G, and that is what the scheme is given to step.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._bases.space import Space
from .._core.types import LinearMap, Scalar, Vector
from .._operators.blocks import Blocks
from .._operators.bound_linear import BoundLinear
from .._operators.diffusion import BoundDiffusion
from .._operators.discretization import Discretization
from .._operators.state import State
from .._operators.wall_terms import WallForcing, projected_lift
from .._schemes.base import Stepper
from .._schemes.etdrk4 import ETDRK4
from .._schemes.exponential_euler import ExponentialEuler


class _Response(NamedTuple):
    """The w of one step: its `start`, and its `rise` until the end, which is None for 0."""

    start: Vector
    rise: Vector | None


class _LinearResponse:
    """The maps from G to w.

    Args:
        A: the linear part.
        h: the size of a step.
        dtype: that of the states.
        implicit: whether the scheme propagates by (I − hA)⁻¹. Then w does too, since only so do
            the two together keep a solution that is linear in time.
    """

    def __init__(self, A: BoundLinear, h: float, dtype: torch.dtype, implicit: bool) -> None:
        # A slower mode has no steady state, or one so large that the solution would round away.
        least_rate = torch.finfo(dtype).eps ** (1 / 3) / h
        self._A = A
        self._h = h
        self._has_slow_modes = True
        if isinstance(A, Blocks):
            self._inverse = A.pseudo_inverse(least_rate)
            self._slow_part: LinearMap = self._unbalanced
        else:
            is_slow = A.eigenvalues.abs() <= least_rate
            rates = torch.where(is_slow, 1.0, A.eigenvalues)
            self._inverse = A.multiplier(torch.where(is_slow, 0.0, 1 / rates))
            self._slow_part = A.multiplier(is_slow.to(rates))
            self._has_slow_modes = is_slow.is_meta or bool(is_slow.any())
        self._resolvent = A.resolvent(h) if implicit else None
        self._of_constant = self._by_resolvent if implicit else A.combination(h, {1: h})
        self._of_ramp = self._ramp_by_resolvent if implicit else A.combination(h, {2: h})

    def _unbalanced(self, forcing: Vector) -> Vector:
        return forcing - self._A.apply(self._inverse(forcing))

    def _by_resolvent(self, forcing: Vector) -> Vector:
        assert self._resolvent is not None
        return self._h * self._resolvent(forcing)

    def _ramp_by_resolvent(self, change: Vector) -> Vector:
        # The slow modes take the trapezoid rule, which lets in the exact mass.
        return self._by_resolvent(change - 0.5 * self._slow_part(change))

    def __call__(self, forcing: Vector, change: Vector | None = None) -> _Response:
        """The response to a G that starts as `forcing`, and grows evenly by `change`."""
        rises = []
        if self._has_slow_modes:
            rises.append(self._of_constant(self._slow_part(forcing)))
        if change is not None:
            rises.append(self._of_ramp(change))
        return _Response(-self._inverse(forcing), sum(rises[1:], rises[0]) if rises else None)


class _Step(NamedTuple):
    """The step under way: its `response`, and the whole state of each deviation seen so far."""

    t: Scalar
    response: _Response
    states: list[tuple[State, State]]


class ExactWalls(Stepper):
    """A bound scheme that steps the deviation from the walls' linear response.

    Data that move are taken to be linear in time over a step. That needs no derivative of them,
    and is right where they jump.

    Args:
        scheme: a bound scheme whose drift lacks `forcing`. It is changed to take deviations.
        forcing: the part of G other than −dℓ/dt, if there is one.
        space: that of the state.
        h: the size of a step.
    """

    def __init__(
        self, scheme: Stepper, forcing: WallForcing | None, space: Space, h: float
    ) -> None:
        self.scheme = scheme
        self.B = scheme.B
        self.h = scheme.h
        self.bound_integrals = scheme.bound_integrals
        self._per_step = space.place(1 / h)
        self._forcing = forcing
        self._moving_data = space.walls if space.walls is not None and space.walls.moves else None
        self._lift = None if self._moving_data is None else projected_lift(space)
        implicit = scheme.propagator == "implicit"
        self._respond = _LinearResponse(scheme.A, h, space.place.dtype, implicit)
        self._fixed_response = None
        if forcing is not None and not forcing.moves and self._lift is None:
            self._fixed_response = self._respond(forcing.at(None))
        self._step: _Step | None = None
        scheme._drift = self._of_deviation(scheme._drift)
        scheme.B = self._diffusion_of_deviation(scheme.B)
        if not type(scheme).prepare.__module__.startswith("torchspde."):
            # A user's `prepare` may have kept the B that it saw.
            scheme.prepare(scheme.A.eigenvalues, h)

    def _whole(self, deviation: State) -> State:
        """The state that has this deviation. F and B get the same one, and share its transform."""
        assert self._step is not None
        for known, state in self._step.states:
            if known is deviation:
                return state
        start, rise = self._step.response
        y = deviation.y + start
        if rise is not None:
            y = y + rise * ((deviation.t - self._step.t) * self._per_step)
        state = State(deviation.t, y)
        self._step.states.append((deviation, state))
        return state

    def _of_deviation(self, function: Callable[[State], Vector]) -> Callable[[State], Vector]:
        return lambda deviation: function(self._whole(deviation))

    def _diffusion_of_deviation(self, B: BoundDiffusion) -> BoundDiffusion:
        shifted = copy.copy(B)
        shifted.argument = self._of_deviation(B.argument)  # type: ignore[assignment]
        return shifted

    def _response_from(self, t: Scalar) -> _Response:
        if self._fixed_response is not None:
            return self._fixed_response
        end = t + self.h
        terms = []
        change = None
        if self._lift is not None:
            terms.append((self._lift(t) - self._lift(end)) * self._per_step)
        if self._forcing is not None:
            first = self._forcing.just_after(t)
            terms.append(first)
            if self._forcing.moves:
                change = self._forcing.at(end) - first
        return self._respond(sum(terms[1:], terms[0]), change)

    def _stepped(self, state: State, dW: Vector, *integrals: Tensor) -> Vector:
        response = self._response_from(state.t)
        deviation = State(state.t, state.y - response.start)
        self._step = _Step(state.t, response, [(deviation, state)])
        try:
            y = self.scheme.step(deviation, dW, *integrals) + response.start
        finally:
            self._step = None
        return y if response.rise is None else y + response.rise

    def step(self, state: State, dW: Vector, *integrals: Tensor) -> Vector:
        if self._moving_data is None:
            return self._stepped(state, dW, *integrals)
        with self._moving_data.remembering():
            return self._stepped(state, dW, *integrals)


def _weighs_exactly(scheme: Stepper, forcing: WallForcing) -> bool:
    """Whether the scheme's own φ-functions already serve the forcing, so that it may keep it."""
    if scheme.tamed:
        return False
    author = scheme._author_of_step()
    # Euler takes a flux at the start of a step, like any source. But Aℓ must keep up with ℓ.
    return author is ETDRK4 or (author is ExponentialEuler and not forcing.lift_moves)


def with_exact_walls(scheme: Stepper, equation: Discretization, h: float) -> Stepper | None:
    """`scheme` bound to `equation` within `ExactWalls`, or None if it has no need of that."""
    space = equation.space
    forcing = equation.wall_forcing
    if scheme._keeps_bounds:
        # Its semigroup reads the walls itself.
        return None
    if forcing is not None and not _weighs_exactly(scheme, forcing):
        return ExactWalls(scheme.bound_to(equation.without_wall_forcing(), h), forcing, space, h)
    if space.walls is not None and space.walls.moves:
        return ExactWalls(scheme.bound_to(equation, h), None, space, h)
    return None
