"""A drift that would answer a jump much within its step, where the scheme answers in the next."""

import torch

from .._core.types import Coeffs, Vector
from .._runs.jump_step import rates_of
from .fast_drift import MOST_ERROR, MOST_ROUGH_ERROR, StepError
from .half_steps import drifted
from .noise_size import whole_norms
from .scales import ByField
from .tolerance import finite_part
from .trial import Trial


def jump_error(trial: Trial, ends: Coeffs) -> StepError | None:
    """What is off if it matters whether a jump or a step comes first, from these `ends`."""
    run = trial.run
    jumps = trial.bound.jumps
    if jumps is None or run.scheme.tamed or not trial.drift_reads_solution:
        return None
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
    # One example tells less of a drift that answers differently in other states.
    most = MOST_ERROR if trial.has_linear_drift else MOST_ROUGH_ERROR
    return StepError("what the jumps add", share) if share > most else None
