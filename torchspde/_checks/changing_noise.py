"""Noise that fades or grows with the solution, which `exact_variance` holds still over a step."""

import torch

from .._core.types import Coeffs, Scalar, Vector
from .._operators.bound_linear import phi
from .._operators.state import State
from .._schemes.noise_state import noise_state
from .fast_drift import StepError, most_variance_error
from .noise_size import kick_at, noise_vanishes_at_end, whole_norms
from .scales import ByField
from .tolerance import finite_part
from .trial import Trial

# Nothing is left to be wrong of a noise that has faded to this share of its start.
_GONE = 1e-8


def _strength(trial: Trial, y: Vector) -> ByField:
    """The norm of the noise at these states. What it owes to the time is another check's."""
    return whole_norms(trial, kick_at(trial, trial.t, y)).double()


def _unseen_growth(trial: Trial, t: Scalar, y: Vector) -> ByField:
    """The logarithm of the growth of the noise's variance in a step, as far as B misses it."""
    A = trial.equation.A
    h = trial.run.h
    drift = finite_part(trial.equation.F(State(t, y)))
    seen = noise_state(A, trial.equation.B, h)(State(t, y), drift).y
    midway = y + A.combination(h / 2, {1: h / 2})(A.apply(y) + drift)
    return 4 * finite_part((_strength(trial, midway) / _strength(trial, seen)).log())


def _error_at(growth: ByField) -> ByField:
    """The share by which the variance is off, if it grows by e^growth in each step."""
    return finite_part(phi(-growth) - 1).abs()


def noise_error(trial: Trial, ends: Coeffs) -> StepError | None:
    """What is off because the noise has followed a solution that decays or grows throughout."""
    run = trial.run
    if run.problem.diffusion.additive or not getattr(run.scheme, "exact_variance", False):
        return None
    most = most_variance_error(run)
    end = trial.space.encode(ends)
    change = _strength(trial, end) / _strength(trial, trial.start)
    growth = torch.where(change > _GONE, 2 * finite_part(change.log()) / run.steps, 0.0)
    # One path's change may be chance, or a transient that the run has forgotten.
    for t, y in ((trial.t_first, trial.start), (trial.t_last, end)):
        if _error_at(growth).max() <= most / 2:
            return None
        unseen = _unseen_growth(trial, t, y)
        growth = torch.where(growth * unseen > 0, unseen, 0.0).clamp(
            -2 * growth.abs(), 2 * growth.abs()
        )
    share = _error_at(growth).max().item()
    if share > most and not noise_vanishes_at_end(trial, ends).all():
        return StepError("the variance", share)
    return None
