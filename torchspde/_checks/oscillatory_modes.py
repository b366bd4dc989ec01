"""Long steps that average the drift away on modes that A makes oscillate fast.

A scheme that holds F still over a step loses a damping or a growth on such modes. The loss stays
the same as the steps are halved, until they resolve the oscillation, so comparing runs hides it.
"""

import functools

import torch

from .._core.types import LinearMap, Vector
from .._operators.state import State
from .._schemes.etdrk4 import ETDRK4
from .._schemes.exponential_euler import ExponentialEuler
from .._schemes.exponential_milstein import ExponentialMilstein
from .._schemes.wagner_platen import WagnerPlaten
from .fewer_modes import reduced
from .role import warn
from .tolerance import finite_part
from .trial import Samples, Trial

MOST_SHARE = 0.1
# These pass the drift through the φₖ. The others split it from A.
_AVERAGING = (ExponentialEuler, ExponentialMilstein, ETDRK4, WagnerPlaten)
_TIMES = 16
# A round fraction of the run could be a whole number of periods.
_STRIDE = 0.9683 / _TIMES
# The drift is weakened by this, so that the scheme's errors of higher order in F drop out.
_WEAK = 1e-2


def _has_fast_oscillations(trial: Trial) -> bool:
    """Whether a mode that outlasts a step changes its phase by over a radian in it."""
    A = trial.equation.A
    if A.is_diagonal:
        return False
    z = A.eigenvalues * trial.run.h
    return bool(((z.imag.abs() > 1) & (z.real > -0.5)).any())


def _free_states(trial: Trial) -> Samples:
    """The paths at evenly spaced times, with no drift and with B as it is at the start."""
    stride = _STRIDE * trial.run.span
    propagate = trial.equation.A.phi(0, stride)
    increments = trial.normals(_TIMES, trial.run.noise_size) * stride**0.5
    y = trial.start
    states = []
    for kick in trial.kicks(trial.t_first, trial.start, increments):
        y = propagate(y + kick)
        states.append(y)
    return torch.stack(states)


def _false_gain(trial: Trial, half_step: LinearMap, y: Vector) -> Vector:
    """What a step adds to ‖y‖², beyond what the drift at the step's middle does."""
    h = trial.run.h
    scheme = trial.bound.plain_scheme
    weakened = trial.with_drift(lambda state: _WEAK * scheme._drift(state))
    no_noise = y.new_zeros(len(y), trial.run.noise_size)
    with_drift = trial.step(trial.t, y, no_noise, weakened)
    without = trial.step(trial.t, y, no_noise, trial.without_drift)
    by_scheme = (with_drift - without) / _WEAK
    true = h * half_step(trial.equation.F(State(trial.t + h / 2, half_step(y))))
    after = half_step(half_step(y))
    return 2 * (after.double() * (by_scheme - true)).sum(-1, keepdim=True)


@torch.no_grad()
def averaged_share(trial: Trial) -> float:
    """How far averaging moves the mean square over the run, as a share of it.

    This is to first order in F, and for the path where it is largest.
    """
    run = trial.run
    if not isinstance(run.scheme, _AVERAGING) or not trial.has_numbers:
        return 0.0
    trial = reduced(trial)
    run = trial.run
    if not _has_fast_oscillations(trial):
        return 0.0
    states = _free_states(trial)
    largest = states.double().square().sum(-1, keepdim=True).amax(0)
    gain = functools.partial(_false_gain, trial, trial.equation.A.phi(0, run.h / 2))

    def shares_at(y: Samples) -> Samples:
        # Opposite states cancel a forcing, which such a scheme is right to average.
        gains = (trial.each(gain, y) + trial.each(gain, -y)) / 2
        return finite_part(run.steps * gains / largest)

    # A large run with few steps is first tried at a few times, which mostly settles it.
    count = trial.affordable(_TIMES)
    if count < _TIMES:
        few = torch.linspace(0, _TIMES - 1, count).round().long()
        if shares_at(states[few]).abs().max() < MOST_SHARE / 100:
            return 0.0
    shares = shares_at(states)
    mean = shares.mean(0).abs()
    is_significant = mean > 3 * shares.std(0) / _TIMES**0.5
    return torch.where(is_significant, mean, 0.0).max().item()


def warn_of_averaged_drift(trial: Trial) -> None:
    """Warn if the scheme loses how the drift damps or feeds fast oscillations."""
    run = trial.run
    if averaged_share(trial) > MOST_SHARE:
        warn(
            f"At steps={run.steps}, the linear part turns some modes by over a radian a step, and "
            f"{run.scheme!r} averages away how the drift damps or feeds them. Their size may be "
            "far off, and halving the step hides it. Move linear terms from drift to linear, or "
            "use Strang or far more steps."
        )
