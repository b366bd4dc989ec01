"""Makes a changed state meet the walls that read the solution.

The modes have a tail for each such wall, which holds its slope or its value. A step sets that tail
by the wall's condition. Here Newton's method does the same, after a change between two steps.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._bases.enriched import EnrichedAxis
from .._core.errors import warn
from .._operators.description import WallResidual, wall_residuals_of
from .._operators.spde import SPDE
from .run_state import RunState

Directions = Annotated[Tensor, "paths walls size"]
_MOST_ITERATIONS = 30


def _tails(state: RunState, walls: Sequence[WallResidual]) -> Directions | None:
    """The tails' steady response to a source at each wall, or None if the modes have no tails."""
    real = state.frame._split()
    (modes,) = real._modes
    y = state.real_coefficients
    parts = 2 if state.coefficients.is_complex() else 1
    directions = []
    for wall in walls:
        for field in range(parts * wall.field, parts * (wall.field + 1)):
            (axis,) = real._domain.of_field(field).bases
            if not isinstance(axis, EnrichedAxis) or axis._kept(modes) == modes:
                return None
            tails = slice(axis._kept(modes), None)
            at_wall = axis._at_walls(modes, 0)[..., wall.side, tails]
            response = (at_wall / axis.rates(modes)[..., tails]).detach()
            direction = y.new_zeros(len(y), len(real.field_names), modes)
            direction[:, field, tails] = (response / response.norm(dim=-1, keepdim=True)).to(y)
            directions.append(direction.flatten(1))
    return torch.stack(directions, 1)


def _residuals(
    state: RunState, walls: Sequence[WallResidual], trials: Annotated[Tensor, "paths trials size"]
) -> Annotated[Tensor, "paths trials walls"]:
    """How far these real coefficients are from each wall's condition. A complex one gives two."""
    frames = state.frame._picked(times=[0] * trials.shape[1])
    each = [state.with_real_coefficients(y).coefficients for y in trials.unbind(1)]
    solution = dataclasses.replace(frames, coefficients=torch.stack(each, 1))
    (extent,) = solution._domain.extents
    columns = []
    for wall in walls:
        values = solution.evaluate(wall.formula, np.array([extent[wall.side]]))
        columns += [values.real, values.imag] if values.is_complex() else [values]
    return torch.cat(columns, -1)


def meeting_walls(
    state: RunState,
    problem: SPDE,
    changed: Annotated[Tensor, "paths"] | None = None,
    restored: Callable[[RunState], RunState] | None = None,
) -> RunState:
    """The state in which the `changed` paths, by default all, meet the walls of `problem`.

    Given a state with other tails, `restored` gives one that keeps those tails, and again has the
    values that were set.
    """
    walls = wall_residuals_of(problem)
    y = state.real_coefficients
    if not walls or y.is_meta or problem.bounds is not None or state.frame._names.lost:
        return state
    directions = _tails(state, walls)
    if directions is None:
        return state
    size = y.detach().abs().amax(1, keepdim=True)
    size = torch.where(size > 0, size, 1.0)
    if restored is not None:
        with torch.no_grad():
            moved = [state.with_real_coefficients(y + size * d) for d in directions.unbind(1)]
            ends = torch.stack([restored(each).real_coefficients for each in moved], 1)
            directions = (ends - y[:, None]) / size[..., None]

    small = torch.finfo(y.dtype).eps ** 0.5 * size
    nudges = small[..., None] * directions
    is_wanted = ~state.non_finite if changed is None else changed & ~state.non_finite
    new = y
    for _ in range(_MOST_ITERATIONS):
        trials = torch.cat([new[:, None], new[:, None] + nudges], 1)
        residuals = _residuals(state, walls, trials)
        jacobian = (residuals[:, 1:] - residuals[:, :1]).detach().mT / small[..., None]
        step = torch.linalg.solve_ex(jacobian, residuals[:, 0, :, None]).result
        new = new - (step * directions).sum(1)
        has_converged = (step[..., 0].abs() <= small).all(1)
        if has_converged[is_wanted].all():
            break
    else:
        warn(
            "After this change, some paths cannot meet a wall that reads the solution, so their "
            "slope or value on that wall is off. Use more modes, or change the state less."
        )
    return state.with_real_coefficients(torch.where((is_wanted & has_converged)[:, None], new, y))
