"""Which times a simulation keeps."""

import dataclasses

from .._core.errors import InputError
from .._runs.clock import steps_at
from .._runs.settings import Settings


def burn_in_steps(run: Settings, burn_in: float, name: str = "burn_in") -> int:
    """The number of steps before the first frame. `burn_in` is a time, or 0 for the run's start."""
    if not burn_in:
        return 0
    if run.save_steps is not None:
        raise InputError(f"Give either save_at or {name}: save_at keeps only the times it lists.")
    return steps_at(name, [burn_in], run.t_start, run.problem.t_final, run.steps)[0]


def with_frames(run: Settings, dropped: int, every: int) -> Settings:
    """The run with a frame after `dropped` steps, then after `every` so many, and at the end."""
    listed = (*range(dropped, run.steps, every), run.steps) if dropped else run.save_steps
    return dataclasses.replace(run, save_every=min(every, run.steps), save_steps=listed)
