"""The paths of a run with `stop`, as runs that end before their paths are held still."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._core.types import Vector
from .._operators.initial import Rows
from .._runs import stopping
from .._runs.bound_run import BoundRun
from .._runs.timeline import ending_at
from .trial import Trial


class MovingPaths(NamedTuple):
    """A `trial` whose paths take all of its steps, and the `states` in which they end or stop."""

    trial: Trial
    states: Vector
    have_stopped: bool


def _trial_of(trial: Trial, rows: Rows, steps: int) -> Trial:
    """The trial of the first `steps` of the paths at these positions."""
    run = trial.run
    if steps < run.steps:
        problem = ending_at(run.problem, run.time_at(steps))
        saved = tuple(sorted({*run.saved_steps(until=steps), steps}))
        run = dataclasses.replace(run, problem=problem, steps=steps, save_steps=saved)
    if run.step_has_rows:
        return Trial(BoundRun(run.subset(rows)))
    if run.has_rows:
        return Trial(trial.bound.for_run(run.subset(rows)))
    return Trial(trial.bound.for_run(run, trial.bound.initial))


def moving_paths(trial: Trial, whole_states: Vector) -> Iterator[MovingPaths]:
    """The paths that never stop, and then the later half of the others, up to the median stop."""
    run = trial.run
    states = whole_states[:, : run.size]
    stop_times = np.full(len(states), -1.0)
    if run.watched:
        stop_times = stopping.split(whole_states).stop_time[:, 0].double().cpu().numpy()
    has_stopped = stop_times >= 0
    if not has_stopped.any():
        yield MovingPaths(trial, states, have_stopped=False)
        return

    taken = np.where(has_stopped, np.rint((stop_times - run.t_start) / run.h), run.steps)
    if run.hidden_rows:
        # These paths cannot be taken apart, so all are judged up to the first stop.
        groups = [np.arange(len(states))]
    else:
        groups = [np.flatnonzero(~has_stopped)]
        has_moved = has_stopped & (taken > 0)
        if has_moved.any():
            groups.append(np.flatnonzero(has_moved & (taken >= np.median(taken[has_moved]))))
    for rows in groups:
        if len(rows) and taken[rows].min() > 0:
            shorter = _trial_of(trial, rows, int(taken[rows].min()))
            yield MovingPaths(shorter, states[rows], bool(has_stopped[rows].any()))
