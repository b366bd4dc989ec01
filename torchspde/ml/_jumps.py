"""The jumps that drive a run, as values on a dataset's grid."""

from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._runs.jump_step import JumpStep, events_of
from .._runs.settings import Settings

# The value of each field at which a size that reads the solution is taken. At 1, as at 0, many
# sizes vanish.
_LEVEL = 0.5


def jump_values(
    run: Settings, points: list[np.ndarray]
) -> Annotated[Tensor, "paths times [fields] *points"]:
    """The sum of each path's jumps since the first frame, at its frames and at these points."""
    problem = run.problem
    equation = run.discretization()
    times = run.saved_times()
    paths = len(run.paths)
    level = equation.space.coefficients_of("The level", torch.tensor(_LEVEL), line=-1.0)
    y = run.place(level).expand(paths, -1)
    events = events_of(run, np.arange(paths), times[0], times[-1])
    frames = np.searchsorted(times, events.times, side="right")

    added = y.new_zeros(paths * len(times), run.size)
    for group, sizes in JumpStep(run, equation).sizes_at(run.place(0.0), y, events):
        places = events.rows[group] * len(times) + frames[group]
        added.index_add_(0, torch.as_tensor(places, device=y.device), sizes)
    totals = added.reshape(paths, len(times), problem.fields, *run.modes).cumsum(1)
    fields = [
        problem.domain.of_field(field).evaluate(totals[:, :, field], points)
        for field in range(problem.fields)
    ]
    return torch.stack(fields, dim=2) if len(fields) > 1 else fields[0]
