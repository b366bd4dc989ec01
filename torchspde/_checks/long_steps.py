"""Steps that are too long for the drift, the noise or the data, judged once a run has ended."""

from .._core.types import Coeffs, Vector
from . import scales
from .changing_noise import noise_error
from .fast_data import data_error
from .fast_drift import StepError, drift_error
from .jump_reruns import with_jumps
from .late_drift import jump_error
from .lost_norm import norm_error
from .role import is_meant_to_be_coarse, warn
from .tolerance import finite_part, inconclusive_if_it_fails
from .trial import Trial

_MOST_PATHS = 64
_FOR_DRIFT = "Use more steps, or move the drift's linear terms into `linear`, where they are exact."
# Each way to find an error, with what the scheme then does not follow, and the fix.
_CAUSES = (
    (
        drift_error,
        "how the drift reacts to the solution",
        _FOR_DRIFT,
    ),
    (
        noise_error,
        "noise that decays or grows with the solution within a step",
        "Use more steps, or Strang if no source holds the solution up.",
    ),
    (
        norm_error,
        "how far the noise turns the solution within a step",
        "Use more steps.",
    ),
    (
        data_error,
        "a switch, a pulse or another change in t within a step",
        "Use more steps, so that each such change takes several.",
    ),
)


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


def warn_of_long_steps(trial: Trial, states: Vector) -> None:
    """Warn of the first error that is found, in the paths that have ended in these `states`."""
    run = trial.run
    # A path that has stopped early is not at the run's last time.
    if is_meant_to_be_coarse() or run.stop is not None:
        return
    # A user's scheme may remember earlier steps, so single steps say nothing of it.
    if not str(type(run.scheme).step.__module__).startswith("torchspde."):
        return
    ends = _typical_ends(trial, states)

    def warn_of(error: StepError, cause: str, fix: str) -> None:
        warn(f"At steps={run.steps}, {run.scheme!r} does not follow {cause}, so {error}. {fix}")

    error = None
    for find_error, cause, fix in _CAUSES:
        with inconclusive_if_it_fails():
            error = find_error(trial, ends)
        if error is not None:
            warn_of(with_jumps(trial, states, error), cause, fix)
            return
    with inconclusive_if_it_fails():
        error = jump_error(trial, ends, states)
    if error is not None:
        warn_of(error, "how the drift or the noise answers a jump within its step", _FOR_DRIFT)
