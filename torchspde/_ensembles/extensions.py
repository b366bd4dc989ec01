"""Which times a simulation keeps, and the legs of one that has been taken to a later end."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

from .._core.errors import InputError
from .._runs.clock import steps_at
from .._runs.settings import Settings


def burnt_steps(run: Settings, burn_in: Any, name: str = "burn_in") -> int:
    """The steps before the first frame. `burn_in` is a time, or 0 for the run's start."""
    if not burn_in:
        return 0
    if run.save_steps is not None:
        raise InputError(f"Give either save_at or {name}: save_at keeps only the times it lists.")
    return steps_at(name, [burn_in], run.t_start, run.problem.t_final, run.steps)[0]


def framed(run: Settings, dropped: int, every: int) -> Settings:
    """With a frame after `dropped` steps, then after `every` so many, and at the end."""
    listed = (*range(dropped, run.steps, every), run.steps) if dropped else run.save_steps
    return dataclasses.replace(run, save_every=min(every, run.steps), save_steps=listed)


def split(run: Settings, earlier_ends: Sequence[float]) -> list[Settings]:
    """The run up to each end. All but the first still lack their start, which is the last's end."""
    if not earlier_ends:
        return [run]
    if run.save_steps is not None or run.on_failure == "mask":
        raise InputError(
            "A simulation with task.save_at or task.on_failure=mask cannot take a later end in its "
            "own folder. Go on in another output_dir, with that folder as task.start."
        )
    ends = [*earlier_ends, run.problem.t_final]
    marks = steps_at("task.earlier_ends", ends, run.t_start, run.problem.t_final, run.steps)
    if not marks[0]:
        raise InputError(f"task.earlier_ends has t = {ends[0]:g}, the run's start. Leave it out.")
    legs = []
    for end, before, last in zip(ends, (0, *marks), marks, strict=False):
        problem, steps = copy.copy(run.problem), last - before
        problem.t_final = end
        legs.append(dataclasses.replace(run, problem=problem, steps=steps, save_every=steps))
    return legs
