"""Sources and variances that long steps damp away, in the modes where |λ|h is not small.

A scheme that multiplies the drift and the noise by e^{Ah} loses both there. To see how much, the
drift and the diffusion are held at their values in a state that the run can reach. The scheme's
response to them over the run is then compared with the exact one, which is known in closed form.
"""

import functools
import math
from typing import NamedTuple

import torch

from .._core.types import Coeffs, PerMode, Scalar, Vector
from .._noise.integrals import TIME
from .._noise.memory import Memory, decaying
from .._operators.bound_linear import phi
from .._operators.dense_linear import DenseLinear
from .._operators.linear_equation import keeps_variance, variance_by_memory
from .._operators.state import State
from .._schemes.etdrk4 import ETDRK4
from .._schemes.exponential_euler import ExponentialEuler
from .._schemes.linear_implicit_euler import LinearImplicitEuler
from . import scales
from .fewer_modes import reduced
from .scales import ByField
from .tolerance import finite_part, inconclusive_if_it_fails
from .trial import Samples, Trial

# With a smaller |λ|h, the factor e^{λh} costs a mode little, and halving the step shows how much.
STIFF = 0.5
_DRAWS = 8
_MODES_AT_ONCE = 2**16
# These pass the drift through the φₖ or through (I − hA)⁻¹, so they need no trial.
_KEEP_SOURCES = (ExponentialEuler, ETDRK4, LinearImplicitEuler)


class _Noise(NamedTuple):
    """A state, increments, and each field's true variance: in all modes, and in the damped ones."""

    y: Vector
    increments: Samples
    whole: ByField
    damped: ByField


def _phi_in_parts(z: PerMode) -> PerMode:
    """φ(z), whose several temporaries would be the peak of a huge run's memory."""
    return torch.cat([phi(part) for part in z.split(_MODES_AT_ONCE, -1)], -1)


class Responses:
    """What a drift and a noise that are held still build up over the run, by the scheme or not."""

    def __init__(self, trial: Trial) -> None:
        self.trial = trial
        self.run = trial.run
        self.space = trial.space
        z = trial.equation.A.eigenvalues.detach() * self.run.h
        # Growing modes are few, and the drift decides what becomes of them.
        self.z = z - z.real.clamp(min=0)
        self.is_damped = self.z.real < -STIFF

    def _times(self, factor: PerMode, y: Vector) -> Coeffs:
        """The function of A that has the value `factor` at each eigenvalue, applied to `y`."""
        A = self.trial.equation.A
        if A.is_diagonal:
            return self.trial.place(factor) * self.space.decode(y)
        if isinstance(A, DenseLinear) and not A.has_eigenbasis:
            # Each mode has an eigenvalue near its own decay, which serves to tell a gross loss.
            return self.trial.place(factor.real) * y
        return self.space.decode(A.multiplier(factor)(y))

    def _norms(self, coefficients: Coeffs) -> ByField:
        return scales.field_norms(coefficients, self.space)

    def _sum_over_steps(self, z: PerMode) -> PerMode:
        """Σ e^{nz} over the run's steps."""
        return self.run.steps * _phi_in_parts(self.run.steps * z) / _phi_in_parts(z)

    @functools.cached_property
    def _log_decay(self) -> PerMode:
        """The logarithm of what a step of the scheme leaves of each mode."""
        return self.z if self.run.scheme.propagator == "exponential" else -(1 - self.z).log()

    @functools.cached_property
    def _loses_noise(self) -> PerMode:
        """Whether A damps a mode much in a step, or the scheme does in A's place."""
        return self.is_damped | (self._log_decay.real < -STIFF)

    @functools.cached_property
    def lasting_state(self) -> Coeffs:
        """What A and the walls make of the start. What goes within a few steps is left out."""
        lasting = self._times(self._decay * ~self.is_damped, self.trial.start)
        forcing = self.trial.equation.wall_forcing
        return lasting if forcing is None else lasting + self.exact(forcing.at(self.trial.t_last))

    @functools.cached_property
    def _decay(self) -> PerMode:
        return (self.run.steps * self.z).exp()

    @functools.cached_property
    def _gain(self) -> PerMode:
        """What a constant drift of 1 adds to each mode over the run."""
        return self.run.span * phi(self.run.steps * self.z)

    def drift_at(self, t: Scalar, y: Vector) -> Vector:
        """The drift, without what the walls' data add. Every scheme keeps that."""
        return finite_part(self.trial.equation.without_wall_forcing().F(State(t, y)))

    def exact(self, drift: Vector, weights: PerMode | float = 1.0) -> Coeffs:
        """The response to a constant drift over the run, with a weight for each mode."""
        return self._times(weights * self._gain, drift)

    def _by_scheme(self, t: Scalar, y: Vector, drift: Vector, counted: PerMode) -> Coeffs:
        """The scheme's response to a constant drift over the run, in the `counted` modes."""
        trial = self.trial
        no_noise = y.new_zeros(len(y), self.run.noise_size)
        driven = trial.step(t, y, no_noise, trial.with_drift(lambda state: drift))
        free = trial.step(t, y, no_noise, trial.without_drift)
        return self._times(counted * self._sum_over_steps(self._log_decay), driven - free)

    def _source_share(
        self, t: Scalar, y: Vector, drift: Vector, counted: PerMode, least: float
    ) -> ByField:
        """The error of the response in the `counted` modes, as a share of each field's size."""
        norms = scales.at_start(self.space, self._times(self._decay, self.trial.start), t)
        norms += [self._norms(self.lasting_state), self._norms(self.exact(drift))]
        size = scales.largest_of(norms, self.space)
        if not self.run.scheme.tamed:
            # No scheme of order 1 loses more than this, which needs no step to find.
            at_most = self.exact(drift, counted * self.z.abs().clamp(max=1))
            if (self._norms(at_most) / size).max() <= least:
                return torch.zeros_like(size)
        exact = self.exact(drift, counted)
        lost = exact - self._by_scheme(t, y, drift, counted)
        if self.trial.equation.A.is_diagonal:
            # A response that is too large is no loss, and halving the step shows it.
            lost = torch.where(lost * exact.sign() > 0, lost, 0.0)
        return self._norms(lost) / size

    def of_lasting_state(self, t: Scalar, least: float) -> ByField:
        """The share lost of what the drift feeds into the damped modes."""
        y = self.space.encode(self.lasting_state)
        return self._source_share(t, y, self.drift_at(t, y), self.is_damped, least)

    def of_sustained_start(self, t: Scalar, least: float) -> ByField:
        """The share lost of a start that A would damp within a few steps, but the drift keeps."""
        y = self.trial.start
        damped = self._times(self.is_damped.to(self.z.dtype), y)
        size = self._norms(self.trial.coefficients)
        if not (self._norms(damped) > least * size).any():
            return torch.zeros_like(size)
        drift = self.drift_at(t, y)
        kept = self.exact(drift, self.is_damped)
        is_sustained = self._norms(kept - damped) < self._norms(kept + damped)
        is_sustained &= self._norms(kept) > 0.9 * self._norms(damped)
        share = self._source_share(t, y, drift, self.is_damped, least)
        return torch.where(is_sustained, share, 0.0)

    def of_plain_source(self, t: Scalar, least: float) -> ByField:
        """The share lost of the drift at 0 in any mode, as by taming or in modes that oscillate."""
        y = torch.zeros_like(self.trial.start)
        drift = self.drift_at(t, y)
        every_mode = torch.ones_like(self.is_damped)
        share = self._source_share(t, y, drift, every_mode, least)
        if share.max() <= least:
            return share
        # A drift that fades as the solution grows is only delayed.
        later = self.drift_at(t, self.space.encode(self._by_scheme(t, y, drift, every_mode)))
        change = self._norms(self.space.decode(later - drift))
        return torch.where(change <= 0.5 * self._norms(self.space.decode(drift)), share, 0.0)

    def _variance(self, factor: PerMode, kicks: Samples) -> ByField:
        """Each field's variance, if each mode keeps `factor` times that of the kicks."""
        return self._norms(self._times(factor.sqrt(), kicks)).double().square().mean(0)

    def state_at(self, t: Scalar) -> Vector:
        """The lasting part of the start, with what the drift soon adds to it."""
        y = self.space.encode(self.lasting_state)
        # A drift may keep its value for one step or for the whole run, so take a time between.
        steps = math.sqrt(self.run.steps)
        added = self._times(steps * self.run.h * phi(steps * self.z), self.drift_at(t, y))
        return y + self.space.encode(added)

    @property
    def _draws(self) -> int:
        """How many samples of the noise to take. One is exact if each mode has its own noise."""
        equation = self.trial.equation
        if equation.A.is_diagonal and self.trial.drives_modes_alone:
            return 1
        return self.trial.affordable(_DRAWS)

    @functools.cached_property
    def _memory(self) -> Memory | None:
        """The law in time of each mode's noise, unless that is white."""
        memory = self.trial.equation.memory
        return None if memory is None else memory.of_fields.repeated(math.prod(self.run.modes))

    @property
    def _by_memory(self) -> PerMode | float:
        if self._memory is None:
            return 1.0
        return variance_by_memory(self._memory, self.z / self.run.h, self.run.span)

    def _turned(self, kicks: Samples) -> Samples:
        """The kicks as A turns them within a step. Beside a gross loss, that can be left out."""
        return kicks

    def noise_at(self, t: Scalar) -> _Noise:
        """A sample of the noise in the state that lasts, and the variance that it builds up."""
        trial = self.trial
        run = self.run
        y = trial.start if run.problem.diffusion.additive else self.state_at(t)
        increments = trial.normals(self._draws, run.noise_size).sign() * run.h**0.5
        exact = run.steps * _phi_in_parts(2 * run.steps * self.z.real) * self._by_memory
        kicks = self._turned(trial.kicks(t, y, increments))
        whole = self._variance(exact, kicks)
        return _Noise(y, increments, whole, self._variance(exact * self._loses_noise, kicks))

    def _rounding(self, whole: ByField) -> ByField:
        """The variance that rounding gives each field, beside these true ones."""
        largest = whole.amax(-1, keepdim=True)
        if not self.run.problem.diffusion.additive:
            largest = torch.maximum(largest, self.trial.size.double() ** 2)
        return (100 * torch.finfo(self.trial.place.dtype).eps) ** 2 * largest

    def of_variance(self, t: Scalar, least: float) -> ByField:
        """The share lost of each field's variance."""
        trial = self.trial
        y, increments, whole, damped = self.noise_at(t)
        if (damped > least * whole).any():
            # A field with only rounding for its noise has no variance to lose.
            whole = torch.where(whole > self._rounding(whole), whole, math.inf)
        if not (damped > least * whole).any():
            return torch.zeros_like(whole)

        scheme = trial.without_drift

        def odd_part(y: Vector, dW: Vector) -> Vector:
            return (trial.step(t, y, dW, scheme) - trial.step(t, y, -dW, scheme)) / 2

        responses = trial.each(odd_part, y, increments)
        kept = self._sum_over_steps(2 * self._log_decay.real) * self._loses_noise
        if self._memory is not None:
            kept = kept * self._memory.step_spectrum(decaying(self._log_decay), self.run.h).real
        return (damped - self._variance(kept, responses)) / whole


def _decays_as_declared(trial: Trial) -> bool:
    """Whether a step treats A as its `propagator` says. A user's may have a rule of its own."""
    scheme = trial.without_drift
    if type(scheme).__module__.startswith("torchspde."):
        return True
    change = 1e-3 * trial.offset
    no_noise = change.new_zeros(len(change), trial.run.noise_size)
    changed = trial.step(trial.t, trial.start + change, no_noise, scheme)
    left = changed - trial.step(trial.t, trial.start, no_noise, scheme)
    declared = scheme.propagate(change)
    return bool((left - declared).norm() <= 0.2 * (change - declared).norm())


def _has_stiff_modes(trial: Trial) -> bool:
    return trial.equation.A.eigenvalues.abs().max().item() * trial.run.h > STIFF


def _times(trial: Trial, is_constant: bool) -> list[Scalar]:
    return [trial.t] if is_constant else [trial.t, trial.t_last]


def lost_source(trial: Trial, least: float) -> float:
    """The largest share of a field that the scheme loses of the drift's effect.

    A share below `least` may be given as 0.
    """
    scheme = trial.run.scheme
    if not scheme.tamed and (keeps_variance(scheme) or type(scheme) in _KEEP_SOURCES):
        return 0.0
    trial = reduced(trial)
    if not scheme.tamed and not _has_stiff_modes(trial):
        return 0.0
    with inconclusive_if_it_fails():
        responses = Responses(trial)
        measures = [responses.of_lasting_state, responses.of_sustained_start]
        if scheme.tamed or not trial.equation.A.is_diagonal:
            measures.append(responses.of_plain_source)
        times = _times(trial, trial.has_constant_drift)
        share = max(finite_part(of(t, least)).max().item() for of in measures for t in times)
        return share if share > least and _decays_as_declared(trial) else 0.0
    return 0.0


def may_lose_variance(trial: Trial, least: float) -> bool:
    """Whether the scheme damps a mode so much that it may lose more than the share `least`."""
    scheme = trial.run.scheme
    # A trial step has no time integrals, which carry a part of the variance.
    is_measurable = TIME not in scheme.needs_integrals
    if trial.run.problem.diffusion.is_zero or keeps_variance(scheme) or not is_measurable:
        return False
    A = trial.equation.A
    # (I − hA)⁻¹ damps modes that only turn, too.
    speeds = -A.rates if scheme.propagator == "exponential" else A.eigenvalues.abs()
    # A mode loses less than the share |λ|h.
    return speeds.max().item() * trial.run.h >= max(least, STIFF)


def lost_variance(trial: Trial, least: float) -> float:
    """The largest share of a field's variance that the scheme damps away.

    A share below `least` may be given as 0.
    """
    if not may_lose_variance(trial, least):
        return 0.0
    trial = reduced(trial, for_noise=True)
    with inconclusive_if_it_fails():
        responses = Responses(trial)
        times = _times(trial, trial.has_constant_diffusion)
        share = max(finite_part(responses.of_variance(t, least)).max().item() for t in times)
        return share if share > least and _decays_as_declared(trial) else 0.0
    return 0.0
