"""Long steps that average the drift away on modes that A makes oscillate fast.

A scheme that holds F still over a step loses a damping, a growth or a shift of frequency on such
modes. The loss stays the same as the steps are halved, until they resolve the oscillation, so
comparing runs hides it. Nothing is lost of a mode that a source holds still.
"""

import functools
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from .._core.types import LinearMap, Vector
from .._operators.blocks import Blocks
from .._operators.state import State
from .._schemes.etdrk4 import ETDRK4
from .._schemes.exponential_euler import ExponentialEuler
from .._schemes.exponential_milstein import ExponentialMilstein
from .._schemes.wagner_platen import WagnerPlaten
from .fewer_modes import reduced
from .role import warn
from .scales import ByField
from .stiff_modes import STIFF
from .tolerance import finite_part
from .trial import Samples, Trial

BySample = Annotated[Tensor, "samples paths fields"]

MOST_SHARE = 0.08
# These pass the drift through the φₖ. The others split it from A.
_AVERAGING = (ExponentialEuler, ExponentialMilstein, ETDRK4, WagnerPlaten)
_TIMES = 16
# A round fraction of the run could be a whole number of periods.
_STRIDE = 0.9683 / _TIMES
# The drift is weakened by this, so that the scheme's errors of higher order in F drop out.
_WEAK = 1e-2


class _Motion(NamedTuple):
    """The paths at evenly spaced times, as a `centre` and a fast `oscillation` about it.

    `ahead` points along the phase of the part of that oscillation which the start excites.
    """

    centre: Samples
    oscillation: Samples
    ahead: Samples


def _has_fast_oscillations(trial: Trial) -> bool:
    """Whether a mode that outlasts a step changes its phase by over a radian in it."""
    A = trial.equation.A
    if A.is_diagonal:
        return False
    z = A.eigenvalues * trial.run.h
    return bool(((z.imag.abs() > 1) & (z.real > -0.5)).any())


def _motion(trial: Trial) -> _Motion:
    """What A and the noise make of the start, about what the first drift holds still."""
    run = trial.run
    A = trial.equation.A
    assert isinstance(A, Blocks)
    fast_inverse = A.pseudo_inverse(STIFF / run.h)
    held = -fast_inverse(finite_part(trial.equation.F(State(trial.t_first, trial.start))))

    stride = _STRIDE * run.span
    propagate = A.phi(0, stride)
    increments = trial.normals(_TIMES, run.noise_size) * stride**0.5
    from_start = trial.start - held
    from_noise = torch.zeros_like(from_start)
    free = []
    without_noise = []
    for kick in trial.kicks(trial.t_first, trial.start, increments):
        from_start = propagate(from_start)
        from_noise = propagate(from_noise + kick)
        free.append(from_start + from_noise)
        without_noise.append(from_start)

    states = torch.stack(free)
    oscillation = fast_inverse(A.apply(states))
    # A⁻¹ takes an oscillation through a quarter of its period.
    ahead = fast_inverse(torch.stack(without_noise)) / run.h
    return _Motion(held + states - oscillation, oscillation, ahead)


def _step_error(trial: Trial, half_step: LinearMap, y: Vector) -> Vector:
    """What the drift adds in a step, less what it does at the step's middle."""
    h = trial.run.h
    scheme = trial.bound.plain_scheme
    weakened = trial.with_drift(lambda state: _WEAK * scheme._drift(state))
    no_noise = y.new_zeros(len(y), trial.run.noise_size)
    with_drift = trial.step(trial.t, y, no_noise, weakened)
    without = trial.step(trial.t, y, no_noise, trial.without_drift)
    true = h * half_step(trial.equation.F(State(trial.t + h / 2, half_step(y))))
    return (with_drift - without) / _WEAK - true


class _Averaging:
    """The errors that a scheme makes on a trial's fast oscillations, for each path and field."""

    def __init__(self, trial: Trial) -> None:
        self._trial = trial
        self._motion = _motion(trial)

    def _products(self, first: Samples, second: Samples) -> BySample:
        """The inner products of each field, where a complex one counts as one."""
        space = self._trial.space
        fields = space.fields // 2 if space.is_complex else space.fields
        return (first.double() * second).unflatten(-1, (fields, -1)).sum(-1)

    def _norm(self, states: Samples) -> ByField:
        """The root mean square over the times."""
        return self._products(states, states).mean(0).sqrt()

    @functools.cached_property
    def _size(self) -> ByField:
        """The norm of the solution, with the walls' data."""
        trial = self._trial
        centre, oscillation, _ = self._motion
        states = centre + oscillation
        if trial.space.boundary is not None:
            states = states + trial.space.project(trial.space.boundary(trial.t))
        return self._norm(states)

    def _odd_part(self, function: LinearMap, times: Tensor | slice) -> Samples:
        """What the oscillation adds to a function of the state, at some of the times."""
        centre = self._motion.centre[times]
        oscillation = self._motion.oscillation[times]
        forth = self._trial.each(function, centre + oscillation)
        back = self._trial.each(function, centre - oscillation)
        return (forth - back) / 2

    def largest_effect(self, times: Tensor) -> float:
        """The share of a field that the drift on the oscillation, at these times, adds up to."""
        trial = self._trial
        drift = self._odd_part(lambda y: trial.equation.F(State(trial.t, y)), times)
        effect = trial.run.span * self._products(drift, drift).sqrt()
        return finite_part(effect / self._size).max().item()

    def share(self) -> float:
        """The largest share of a field that the errors add up to, in amplitude or in phase."""
        trial = self._trial
        half_step = trial.equation.A.phi(0, trial.run.h / 2)
        # The even part holds a forcing, which such a scheme is right to average.
        errors = self._odd_part(functools.partial(_step_error, trial, half_step), slice(None))

        def total_along(direction: Samples) -> ByField:
            products = self._products(errors, half_step(half_step(direction)))
            shares = trial.run.steps * products / self._norm(direction) / self._size
            return _significant_mean(finite_part(shares))

        _, oscillation, ahead = self._motion
        # A lost damping leaves no more than the oscillation itself, and a phase twice that.
        whole = finite_part(self._norm(oscillation) / self._size)
        by_amplitude = torch.minimum(total_along(oscillation), whole).abs()
        by_phase = torch.minimum(total_along(ahead).abs(), 2 * whole)
        return torch.maximum(by_amplitude, by_phase).max().item()


def _significant_mean(values: BySample) -> ByField:
    """The mean over the times, or 0 where it could be chance."""
    mean = values.mean(0)
    return torch.where(mean.abs() > 3 * values.std(0) / len(values) ** 0.5, mean, 0.0)


@torch.no_grad()
def averaged_share(trial: Trial) -> float:
    """How far averaging moves a field over the run, as a share of its mean square.

    That is twice the share of its size. It is to first order in F, and for the worst path.
    """
    if not isinstance(trial.run.scheme, _AVERAGING) or not trial.has_numbers:
        return 0.0
    if not _has_fast_oscillations(trial):
        return 0.0
    trial = reduced(trial)
    if not _has_fast_oscillations(trial):
        return 0.0
    averaging = _Averaging(trial)
    # A large run with few steps is first tried at a few times, which mostly settles it.
    count = trial.affordable(_TIMES)
    if count < _TIMES:
        few = torch.linspace(0, _TIMES - 1, count).round().long()
        if averaging.largest_effect(few) < MOST_SHARE / 20:
            return 0.0
    return 2 * averaging.share()


def warn_of_averaged_drift(trial: Trial) -> None:
    """Warn if the scheme loses how the drift damps, feeds or turns fast oscillations."""
    run = trial.run
    if averaged_share(trial) > MOST_SHARE:
        warn(
            f"At steps={run.steps}, the linear part turns some modes by over a radian a step, and "
            f"{run.scheme!r} averages away how the drift damps, feeds or turns them. Their size "
            "or phase may be far off, and halving the step hides it. Move linear terms from drift "
            "to linear, or use Strang or far more steps."
        )
