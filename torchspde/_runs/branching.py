"""Stopped paths that go on, in a run that continues under another condition."""

from typing import Annotated

import torch
from torch import Tensor

from .._bases.space import Space
from .._core.types import Vector
from .._operators.wall_terms import projected_lift
from .origin import Origin
from .stopping import StopCondition, bound_condition, reads_time


@torch.no_grad()
def _still_stopped(
    stop: StopCondition, space: Space, y: Vector, stop_times: Tensor
) -> Annotated[Tensor, "paths"]:
    """Whether `stop` holds for each stopped path, at the time at which that stopped."""
    holds = bound_condition(stop, space)
    stopped = stop_times.isfinite()
    times = stop_times[stopped].unique()
    if not (reads_time(stop) or space.domain.has_moving_walls):
        return stopped & holds(times[0], y).flatten()
    still = torch.zeros_like(stopped)
    for t in times:
        still |= (stop_times == t) & holds(t, y).flatten()
    return still


def under_condition(origin: Origin, stop: StopCondition, space: Space, paths: range) -> Origin:
    """`origin` without the stops that `stop` would not have made.

    The condition that stopped a path still holds for it, so a plain continuation is unchanged.
    `space` must have the origin's own modes, at which that was tested.
    """
    rows = origin.rows_for(paths)
    states = origin.coefficients[rows]
    stop_times = space.place(origin.stop_times[rows])
    failed = origin.failed[rows]
    if not stop_times.isfinite().any():
        return origin
    y = space.encode(space.place(states).flatten(1))
    goes_on = stop_times.isfinite() & ~_still_stopped(stop, space, y, stop_times)
    if not goes_on.any():
        return origin
    if space.domain.has_moving_walls:
        # Coefficients are relative to the walls' data, which have moved on since each stop.
        lift = projected_lift(space)
        now = lift(space.place(origin.time))
        for t in stop_times[goes_on].unique():
            moved = goes_on & (stop_times == t)
            y = torch.where(moved[:, None], y + lift(t) - now, y)
        states = space.decode(y).reshape(states.shape).to(states)
    stop_times = torch.where(goes_on, torch.inf, stop_times).to(origin.stop_times)
    past = None if origin.past is None else origin.past.of_rows(rows)
    return Origin(origin.time, states, paths, stop_times, failed, past=past)
