"""The public handle on the events that a seed gives an equation's jumps."""

from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._bases.uniform_points import uniform_points
from .._core import validate
from .._core.errors import InputError
from .._operators.spde import SPDE
from .jump_step import events_of
from .settings import Settings

ByEvent = Annotated[Tensor, "events"]


class JumpEvents(NamedTuple):
    """The events of some paths, by path and then by time. Each attribute has a row for each event.

    Args:
        path: the position of its path among those that were asked for.
        clock: the position of its clock in the list of `jumps`.
        time: when it happens.
        normal: the standard normal number that was drawn for it.
        uniform: the uniform one between 0 and 1.
        point: the coordinates of its uniform point. On a sphere, the longitude and the latitude.
    """

    path: ByEvent
    clock: ByEvent
    time: ByEvent
    normal: ByEvent
    uniform: ByEvent
    point: Annotated[Tensor, "events coordinates"]


def listed_events(run: Settings, first: float) -> JumpEvents:
    """Those of all the run's paths, from the time `first` on."""
    if not run.problem.listed_parts("jumps"):
        raise InputError("This problem has no jumps. Give it some, as in jumps={'rate': 3, ...}.")
    events = events_of(run, np.arange(len(run.paths)), first, run.problem.t_final)
    points = uniform_points(run.problem.domain, events.place)
    columns = (events.rows, events.clocks, events.times, events.normal, events.uniform, points)
    return JumpEvents(*map(torch.from_numpy, columns))


def jump_events(problem: SPDE, *, paths: int | range = 1, seed: int = 0) -> JumpEvents:
    """The events at which `solve` makes a problem jump, from time 0 to its `t_final`.

    They are the same for any modes, steps and scheme, and in a run that goes on with `start`.

    Args:
        problem: an equation with `jumps`.
        paths: a count, or a range of path numbers.
        seed: names the events, as in `solve`.
    """
    run = Settings.check(
        problem, None, modes=1, steps=1, paths=validate.path_range(paths), seed=seed
    )
    return listed_events(run, 0.0)
