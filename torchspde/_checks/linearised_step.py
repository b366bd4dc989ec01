"""An equation and its scheme as matrices, with the drift linearised and the noise held still.

Both can then be taken through any number of steps by doubling, and the equation exactly, however
stiff it is. So this sees errors that halving the step would hide.
"""

import functools
import math
from collections.abc import Callable
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from .._core.types import Coeffs, Scalar, Vector
from .._operators.state import State
from .._schemes.base import Stepper
from .scales import ByField
from .trial import Samples, Trial

# It acts on coefficients from the right.
Matrix = Annotated[Tensor, "paths rows size"]
_SMALL = 1e-6
# Over so short a time, in units of the fastest rate, the midpoint rule gives a covariance.
_SHORT = 0.1


class Transition(NamedTuple):
    """What some time does to a state: a `propagator`, and the `covariance` that the noise adds."""

    propagator: Matrix
    covariance: Matrix

    def then(self, later: "Transition") -> "Transition":
        carried = later.propagator.mT @ self.covariance @ later.propagator
        return Transition(self.propagator @ later.propagator, carried + later.covariance)

    def repeated(self, count: int) -> "Transition":
        if count == 1:
            return self
        doubled = self.then(self).repeated(count // 2)
        return doubled.then(self) if count % 2 else doubled


def exact_transition(generator: Matrix, noise: Matrix, h: float) -> Transition:
    """That of dy = y·generator dt + dW·noise over the time h."""
    fastest = generator.abs().sum(-1).max().item() * h
    pieces = 2 ** math.ceil(math.log2(max(fastest / _SHORT, 1)))
    half = torch.linalg.matrix_exp(generator * (h / pieces / 2))
    midway = noise @ half
    return Transition(half @ half, midway.mT @ midway * (h / pieces)).repeated(pieces)


class LinearisedStep:
    """One step of a small trial in float64, near the states `y` at the time `t`.

    Each field's coefficients are in units of its entry in `sizes`.
    """

    def __init__(self, trial: Trial, t: Scalar, y: Vector, sizes: ByField) -> None:
        self._trial = trial
        self._t = t
        self._y = y
        self._units = sizes.repeat_interleave(math.prod(trial.run.modes), -1)
        changes = _SMALL * torch.eye(trial.run.size).to(y)[:, None] * self._units
        self._changes = trial.each(trial.space.encode, changes)
        self._nearby = torch.cat([y[None], y + self._changes])

        drift = trial.bound.plain_scheme._drift
        drifts = trial.each(lambda y: drift(State(t, y)), self._nearby)
        self._linear_slope = trial.equation.A.apply(y)
        self._slope = self._matrix((self._linear_slope + drifts[0])[None])
        self._jacobian = self._derivative(drifts)
        self._linear = self._matrix(trial.each(trial.equation.A.apply, self._changes)) / _SMALL
        self._generator = self._linear + self._jacobian

    def _matrix(self, rows: Samples) -> Matrix:
        return (self._trial.each(self._trial.space.decode, rows) / self._units).transpose(0, 1)

    def _derivative(self, at_nearby_states: Samples) -> Matrix:
        return self._matrix(at_nearby_states[1:] - at_nearby_states[0]) / _SMALL

    def _scheme_with(self, jacobian: Matrix) -> Stepper:
        """The scheme with a drift that has this derivative, and that holds the states still."""
        space = self._trial.space

        def drift(state: State) -> Vector:
            by_path = state.y.unflatten(0, (-1, len(self._y)))
            change = self._matrix(by_path - self._y) @ jacobian
            response = space.encode((change.transpose(0, 1) * self._units).flatten(0, 1))
            return (response.view_as(by_path) - self._linear_slope).flatten(0, 1)

        return self._trial.with_drift(drift)

    def _stepper(self, jacobian: Matrix) -> Callable[[Vector, Vector], Vector]:
        scheme = self._scheme_with(jacobian)
        return lambda y, increments: self._trial.step(self._t, y, increments, scheme)

    @functools.cached_property
    def _unit_noises(self) -> Samples:
        return torch.eye(self._trial.run.noise_size).to(self._y)[:, None]

    @functools.cached_property
    def _noise(self) -> Matrix:
        return self._matrix(self._trial.kicks(self._t, self._y, self._unit_noises))

    def _responses(self, jacobian: Matrix) -> Transition:
        """How a step with this drift responds to a change of the state, and to its noise."""
        trial = self._trial
        step = self._stepper(jacobian)
        no_noise = self._y.new_zeros(1, trial.run.noise_size)
        propagator = self._derivative(trial.each(step, self._nearby, no_noise))
        if trial.run.problem.diffusion.is_zero:
            return Transition(propagator, torch.zeros_like(propagator))
        increments = _SMALL * trial.run.h**0.5 * self._unit_noises
        with_none = torch.cat([torch.zeros_like(increments[:1]), increments])
        noise = self._derivative(trial.each(step, self._y, with_none))
        return Transition(propagator, noise.mT @ noise)

    @functools.cached_property
    def _responses_without_drift(self) -> Transition:
        return self._responses(torch.zeros_like(self._jacobian))

    @functools.cached_property
    def _propagator(self) -> Matrix:
        propagate = self._trial.bound.plain_scheme.propagate
        return self._matrix(self._trial.each(propagate, self._changes)) / _SMALL

    def by_scheme(self) -> Transition:
        """The scheme's step."""
        propagator, covariance = self._responses(self._jacobian)
        if not self._trial.run.problem.diffusion.additive:
            # Without an increment, Milstein's correction is not 0, as it is on average.
            propagator = propagator - self._responses_without_drift.propagator + self._propagator
        return Transition(propagator, covariance)

    def by_scheme_without_drift(self) -> Transition:
        return Transition(self._propagator, self._responses_without_drift.covariance)

    def exact(self) -> Transition:
        """The equation's own step."""
        return exact_transition(self._generator, self._noise, self._trial.run.h)

    def exact_without_drift(self) -> Transition:
        return exact_transition(self._linear, self._noise, self._trial.run.h)

    def from_rest(self) -> Matrix:
        """The states less the steady state, as one row. A mode that has none gets a far one."""
        least_rate = 0.01 / self._trial.run.span
        shifted = self._generator - least_rate * torch.eye(self._trial.run.size).to(self._y)
        return torch.linalg.solve_ex(shifted, self._slope, left=False).result

    def in_own_units(self, row: Matrix) -> Coeffs:
        return row[:, 0] * self._units

    def variances(self, transition: Transition) -> ByField:
        """The integral of each field's variance over the domain."""
        by_mode = transition.covariance.diagonal(dim1=-2, dim2=-1) * self._units**2
        return by_mode.unflatten(-1, (self._trial.space.fields, -1)).sum(-1)
