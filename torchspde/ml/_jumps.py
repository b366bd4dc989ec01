"""The jumps that drive a run, as values on a dataset's grid."""

from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._runs.jump_step import events_of
from .._runs.lattice_jumps import bound_jumps
from .._runs.settings import Settings


def jump_values(
    run: Settings, points: list[np.ndarray]
) -> Annotated[Tensor, "paths times [fields] *points"]:
    """The sum of each path's jumps since the first frame, at its frames and at these points."""
    problem = run.problem
    times = run.saved_times()
    paths = len(run.paths)
    events = events_of(run, np.arange(paths), times[0], times[-1])
    frames = np.searchsorted(times, events.times, side="right")

    added = run.place(torch.zeros(paths * len(times), run.size))
    for group, sizes in bound_jumps(run, run.discretization()).forcing(events):
        places = events.rows[group] * len(times) + frames[group]
        added.index_add_(0, torch.as_tensor(places, device=added.device), sizes)
    totals = added.reshape(paths, len(times), problem.fields, *run.modes).cumsum(1)
    fields = [
        problem.domain.of_field(field).evaluate(totals[:, :, field], points)
        for field in range(problem.fields)
    ]
    return torch.stack(fields, dim=2) if len(fields) > 1 else fields[0]
