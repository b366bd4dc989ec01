"""The stages of a simulation that has been taken to a later end: one for each end it has had."""

import copy
import dataclasses
from collections.abc import Sequence

from .._core.errors import InputError
from .._runs.clock import steps_at
from .._runs.settings import Settings


def split_into_stages(run: Settings, earlier_ends: Sequence[float]) -> list[Settings]:
    """The run up to each end. The later stages still lack their start, which is not yet solved."""
    if not earlier_ends:
        return [run]
    if run.save_steps is not None or run.on_failure == "mask":
        raise InputError(
            "A simulation with task.save_at or task.on_failure=mask cannot take a later end in its "
            "own folder. Go on in another output_dir, with that folder as task.start."
        )
    ends = [*earlier_ends, run.problem.t_final]
    last_steps = steps_at("task.earlier_ends", ends, run.t_start, run.problem.t_final, run.steps)
    if last_steps[0] == 0:
        raise InputError(f"task.earlier_ends has t = {ends[0]:g}, the run's start. Leave it out.")
    stages = []
    steps_before = 0
    for end, last_step in zip(ends, last_steps, strict=False):
        problem = copy.copy(run.problem)
        problem.t_final = end
        steps = last_step - steps_before
        stages.append(dataclasses.replace(run, problem=problem, steps=steps, save_every=steps))
        steps_before = last_step
    return stages


def saved_steps(stages: Sequence[Settings]) -> list[int]:
    """The steps of all frames, counted through all stages."""
    steps = stages[0].saved_steps()
    steps_before = stages[0].steps
    for stage in stages[1:]:
        steps += [steps_before + step for step in stage.saved_steps(after=0)]
        steps_before += stage.steps
    return steps
