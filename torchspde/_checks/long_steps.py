"""Steps that are too long for the drift, the noise or the data, judged once a run has ended."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from .._core.types import Coeffs, Vector
from . import scales
from .changing_noise import noise_error
from .fast_data import data_error
from .fast_drift import StepError, drift_error
from .jump_reruns import with_jumps
from .late_drift import jump_error
from .lost_norm import norm_error
from .role import is_meant_to_be_coarse, warn
from .shared_decay import spectrum_error
from .stopped_paths import MovingPaths, moving_paths
from .tolerance import finite_part, inconclusive_if_it_fails
from .trial import Trial

_MOST_PATHS = 64
_FOR_DRIFT = "Use more steps, or move the drift's linear terms into `linear`, where they are exact."


class _Cause(NamedTuple):
    """A way to find an error, with what the scheme then does not follow, and the fix."""

    find_error: Callable[[Trial, Coeffs], StepError | None]
    unfollowed: str
    fix: str


def _causes(have_stopped: bool) -> list[_Cause]:
    return [
        _Cause(
            functools.partial(drift_error, have_stopped=have_stopped),
            "how the drift reacts to the solution",
            _FOR_DRIFT,
        ),
        _Cause(
            noise_error,
            "noise that decays or grows with the solution within a step",
            "Use more steps, or Strang if no source holds the solution up.",
        ),
        _Cause(norm_error, "how far the noise turns the solution within a step", "Use more steps."),
        _Cause(
            data_error,
            "a switch, a pulse or another change in t within a step",
            "Use more steps, so that each such change takes several.",
        ),
    ]


def _typical_ends(trial: Trial, states: Vector) -> Coeffs:
    """The coefficients of the trial's paths, or of one whose fields all have their usual size."""
    if trial.run.step_has_rows:
        return finite_part(trial.space.decode(states[: trial.paths]))
    if trial.run.has_rows or trial.is_large:
        return finite_part(trial.space.decode(states[:1]))
    ends = finite_part(trial.space.decode(states[:_MOST_PATHS]))
    norms = scales.field_norms(ends, trial.space).double()
    usual = norms.square().mean(0).sqrt()
    distances = (norms - usual).abs() / usual
    return ends[finite_part(distances).amax(-1).argmin()][None]


def _first_fault(paths: MovingPaths, ends: Coeffs) -> str | None:
    """What the scheme does not follow in these paths, as the end of a sentence about it."""
    trial = paths.trial
    # Reruns of the jumps go on from these, so they must not be exploding.
    may_explode = paths.have_stopped and not trial.has_linear_drift
    states = trial.start if may_explode else paths.states
    error = None
    for find_error, cause, fix in _causes(paths.have_stopped):
        with inconclusive_if_it_fails():
            error = find_error(trial, ends)
        if error is not None:
            return f"does not follow {cause}, so {with_jumps(trial, states, error)}. {fix}"
    with inconclusive_if_it_fails():
        error = jump_error(trial, trial.coefficients if may_explode else ends, states)
    if error is None:
        return None
    cause = "how the drift or the noise answers a jump within its step"
    return f"does not follow {cause}, so {error}. {_FOR_DRIFT}"


def _spectrum_fault(trial: Trial, ends: Coeffs) -> str | None:
    """The same for the fast modes, which may be far further off than a whole field."""
    with inconclusive_if_it_fails():
        share = spectrum_error(trial, ends)
        if share is not None:
            return (
                "does not follow a drift that shares the decay of fast modes with `linear`, so the "
                f"variance of the fastest modes is off by about {share:.0%}. Use more steps, or "
                "bring the coefficient in `linear` nearer to the true one."
            )
    return None


def warn_of_long_steps(trial: Trial, whole_states: Vector) -> None:
    """Warn of the first error that is found, in the paths that have ended in these states."""
    run = trial.run
    if is_meant_to_be_coarse():
        return
    # A user's scheme may remember earlier steps, so single steps say nothing of it.
    if not str(type(run.scheme).step.__module__).startswith("torchspde."):
        return
    for paths in moving_paths(trial, whole_states):
        ends = _typical_ends(paths.trial, paths.states)
        faults = [_first_fault(paths, ends), _spectrum_fault(paths.trial, ends)]
        if any(faults):
            told = " It also ".join(fault for fault in faults if fault)
            warn(f"At steps={run.steps}, {run.scheme!r} {told}")
            return
