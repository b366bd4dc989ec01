"""The values of a formula's parameters where it is evaluated."""

import math
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from .._bases.box import Box
from .._operators.named_functions import NamedFunction
from .._operators.table import Table

# A `Box` holds the walls of a potential.
Parameter = Tensor | Table | NamedFunction | Box | float
# The step of a table's difference quotient, in its narrowest cells.
_STEP = 1e-4


def beside(value: Parameter, like: Tensor, axes: int) -> Tensor | float:
    """A parameter, ready to meet tensors such as `like` that end in so many axes.

    For a table, `like` holds the positions.
    """
    if isinstance(value, Table):
        return value._at(like)
    if not isinstance(value, Tensor):
        # A function goes as it is to the step that calls it.
        return cast(float, value)
    if value.dim() == 0 and value.dtype == torch.float64:
        return value.to(like.device)
    value = value.to(like)
    return value[(..., *[None] * (axes - 1))] if value.dim() == 2 else value


def rows_of(value: Parameter | None) -> int:
    """The number of paths that a parameter has values for. It is 1 if all share them."""
    if isinstance(value, NamedFunction):
        return value.rows
    if isinstance(value, Table):
        return math.prod(value._rows)
    return len(value) if isinstance(value, Tensor) and value.dim() == 2 else 1


def is_python(value: Parameter | None) -> bool:
    """Whether a parameter is a user's function."""
    return isinstance(value, NamedFunction) and value.is_python


def table_slope(table: Table, x: Tensor, axes: Sequence[int]) -> Tensor:
    """A table's derivative along each of some different axes.

    A table is linear within a cell, so a short difference quotient is exact there. On one of its
    points, that gives the mean of the slopes on both sides.
    """
    if not axes:
        return table._at(x)
    axis = axes[0]
    exact = x.double()
    knots = getattr(table, table.names[axis]).detach().to(exact).sort().values
    coordinates = list(exact.unbind()) if len(table.names) > 1 else [exact]
    step = _STEP * knots.diff().min()
    centre = coordinates[axis]
    if not table.periods[axis]:
        centre = centre.clamp(knots[0] + step, knots[-1] - step)

    def at(position: Tensor) -> Tensor:
        moved = [*coordinates[:axis], position, *coordinates[axis + 1 :]]
        return table_slope(table, torch.stack(moved) if len(moved) > 1 else position, axes[1:])

    return ((at(centre + step) - at(centre - step)) / (2 * step)).to(x.dtype)
