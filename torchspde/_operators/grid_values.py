"""Initial values on the collocation grid."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._bases import series
from .._bases.dense import Dense
from .._bases.eigenbasis import Scattered
from .._bases.intervals import Dirichlet, Interval, Neumann, Periodic
from .._bases.space import Space
from .._core.errors import InputError, warn
from .._core.types import Number
from .initial import Initial, Start, real_fields, rows_of


class GridValues(Initial):
    """An initial value on the collocation grid, which has no point on a wall.

    Args:
        values: shaped `([paths,] [fields,] *points)`, with any number of points.
        ends: if True, the points are instead equally spaced from end to end, both included.
            Values that look so get a warning, unless this is False.
    """

    values: Tensor

    def __init__(self, values: Number, ends: bool | None = None) -> None:
        super().__init__()
        self._keep_parts("values", values)
        if not (ends is None or isinstance(ends, bool)):
            raise InputError(f"GridValues: ends={ends!r} is not valid: give True or False.")
        self.ends = ends

    def bound_to(self, space: Space, seed: int, paths: Sequence[int]) -> Start:
        given, inner = real_fields(self, self.values, space, paths)
        if isinstance(space.box.axes[0], Scattered) and given.shape[-1:] == space.points:
            values = space.place(given).flatten(-inner)
            return rows_of(space.project(values - space.values(values.new_zeros(space.size))))
        if not space.box.is_fast:
            raise InputError(
                "GridValues needs walls of one kind on each axis, or one value for each point of "
                "a mesh. Here, give the points too, with ts.Table(x, values)."
            )
        place, axes = space.place.setup, list(enumerate(space.box.axes, -space.box.dimensions))
        values = place(given)
        for axis, basis in axes if self.ends else ():
            values = _without_ends(values, axis, basis)
        if self.ends is None and all(_seems_to_have_ends(values, *each) for each in axes):
            warn(
                "GridValues: the first and last values look like those at the domain's two ends, "
                "but are read on the collocation grid, which shifts them. Pass ends=True if they "
                "include both ends, as np.linspace(0, length, n) does, and else ends=False."
            )
        points = tuple(values.shape[-len(axes) :])
        grid = Space(space.box, space.fields, points, "collocation", place)
        values = values.flatten(-inner)
        own = grid.project(values if grid.boundary is None else values - grid.boundary(None))
        resized = series.resize(own.unflatten(-1, (space.fields, *points)), space.modes)
        return rows_of(resized.flatten(-len(points) - 1))


def _without_ends(values: Tensor, axis: int, basis: Interval) -> Tensor:
    """Values from wall to wall, as values on a collocation grid."""
    count = values.shape[axis]
    if count < 3:
        raise InputError(f"GridValues: ends=True needs at least 3 points an axis, not {count}.")
    if not isinstance(basis, Neumann):
        first = int(isinstance(basis, Dirichlet))
        return values.narrow(axis, first, count - 1 - first)
    given = basis.functions(basis.start + np.linspace(0, basis.length, count), count)
    wanted = basis.functions(basis.start + basis.shown(count).points, count)
    # These cosines are orthogonal under the trapezoid rule.
    weighted = given.T * np.where(np.arange(count) % (count - 1), 1.0, 0.5)
    matrix = wanted @ (weighted / (weighted * given.T).sum(1, keepdims=True))
    return Dense(torch.as_tensor(matrix).to(values))(values, axis)


def _seems_to_have_ends(values: Tensor, axis: int, basis: Interval) -> bool:
    """Whether both ends meet the walls' condition far more closely than their neighbours do."""
    if values.shape[axis] < 5 or values.is_meta:
        return False
    u = values.detach().movedim(axis, 0)
    if isinstance(basis, Dirichlet):
        ends = torch.stack([u[0] - basis.left, u[-1] - basis.right])
    elif isinstance(basis, Periodic):
        ends = u[0] - u[-1]
    else:
        # A zero slope makes the first two differences 1:3 from a wall, and 1:2 from a midpoint.
        sides = torch.stack([u[:3], u[-3:].flip(0)], dim=1).diff(dim=0)
        return bool((3 * sides[0] - sides[1]).norm() < 0.1 * (2 * sides[0] - sides[1]).norm())
    steps = torch.stack([u[1] - u[0], u[-2] - u[-1]]).abs().max()
    return bool(ends.abs().max() < 1e-4 * steps and steps > 1e-4 * u.abs().max())
