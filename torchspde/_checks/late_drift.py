"""Jumps that come too fast for the steps, or that the drift would answer much within a step."""

import torch

from .._core.types import Coeffs, Vector
from .._runs.jump_step import rates_of
from .fast_drift import MOST_ERROR, MOST_ROUGH_ERROR, StepError
from .half_steps import drifted
from .jump_reruns import measured_error, with_jumps
from .noise_size import whole_norms
from .scales import ByField
from .tolerance import finite_part
from .trial import Trial

# Steps follow a jump to first order. They are rerun where the order of a jump and a step matters
# by this share, or where a step has so many events.
_MOST_SHARE = 0.15
_MOST_EVENTS = 0.4
_QUANTITY = "what the jumps add"


def _share_of_order(trial: Trial, ends: Coeffs) -> float:
    """The share of a jump by which it matters whether that or a step comes first, from `ends`."""
    run = trial.run
    jumps = trial.bound.jumps
    if jumps is None or not trial.drift_reads_solution:
        return 0.0
    t = trial.t_last
    propagate = trial.bound.plain_scheme.propagate

    def norms(states: Vector) -> ByField:
        return whole_norms(trial, trial.space.decode(states))

    y = trial.space.encode(ends)
    stepped = drifted(trial.bound, t, y)
    only_drifted = y + stepped - propagate(y)
    share = 0.0
    expected_events = rates_of(run).max(1) * run.span
    each = zip(expected_events, jumps.examples(t, y), jumps.examples(t, only_drifted), strict=True)
    for events, early, late in each:
        difference = drifted(trial.bound, t, y + early) - (stepped + propagate(late))
        # Jumps that add up to little beside the solution count for that much less.
        sizes = torch.stack([norms(early), norms(late), norms(y) / events]).amax(0)
        # On average, a jump comes in the middle of its step.
        share = max(share, finite_part(norms(difference) / sizes).max().item() / 2)
    return share


def second_order_error(trial: Trial, states: Vector, share: float) -> StepError | None:
    """What is off though steps follow a jump to first order, if its order matters by `share`."""
    jumps = trial.bound.jumps
    assert jumps is not None
    events = rates_of(trial.run).max(1)[jumps.reads_solution].sum() * trial.run.h
    if share > _MOST_SHARE:
        return measured_error(trial, states, StepError(_QUANTITY, share))
    return measured_error(trial, states, None) if events > _MOST_EVENTS else None


def jump_error(trial: Trial, ends: Coeffs, states: Vector) -> StepError | None:
    """What jumps put off in paths that have ended in `states`, of which `ends` are typical."""
    jumps = trial.bound.jumps
    problem = trial.run.problem
    if jumps is None or trial.run.scheme.tamed:
        return None
    if not trial.drift_reads_solution and problem.diffusion.additive and problem._memory is None:
        return None
    share = _share_of_order(trial, ends)
    # One example tells less of a drift that answers differently in other states.
    most = MOST_ERROR if trial.has_linear_drift else MOST_ROUGH_ERROR
    if share > most and not all(jumps.reads_solution):
        # The drift first answers a size that does not read the solution in the next step.
        return with_jumps(trial, states, StepError(_QUANTITY, share))
    return second_order_error(trial, states, share)
