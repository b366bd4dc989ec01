"""Integrals over the domain, and the drift that has some."""

import copy
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor, nn

from .._bases.box import Box
from .._bases.intervals import Dirichlet, Grid, Interval, Neumann
from .._bases.space import Space
from .._operators.derivatives import BoundDerivative
from .._operators.drift import PointwiseDrift
from .._operators.state import State
from .._types import Vector

# What the points next to a wall weigh beyond one cell, by the grid's offset from the wall. Sines
# slope there, which would leave a plain sum at second order. The second entry is for tiny grids.
_END_WEIGHTS = {
    0.0: ([-5 / 8, 1 / 6, -1 / 24], [-1 / 2]),
    0.5: ([1 / 12, -1 / 8, 1 / 24], [0.0]),
    1.0: ([11 / 12, -5 / 12], [1 / 2]),
}


def _weights(basis: Interval, grid: Grid) -> Annotated[np.ndarray, "points"]:
    ends = np.zeros(grid.size)
    if isinstance(basis, Dirichlet):
        extra = next(each for each in _END_WEIGHTS[grid.offset] if len(each) <= grid.size)
        ends[: len(extra)] = extra
    return grid.spacing * (1 + ends + ends[::-1])


def grids_of(box: Box, x: Annotated[Tensor, "[axes] *points"]) -> list[Grid]:
    """The grids of a run whose points are `x`."""
    grids = []
    for axis, basis in enumerate(box.axes):
        along = x[axis] if box.dimensions > 1 else x
        size, length = along.shape[axis], basis.length
        grid = Grid(length, size, 0.5 * isinstance(basis, Neumann), size)
        if isinstance(basis, Dirichlet):
            grid = Grid(length, size + 1, 1.0, size)
            gaps = [] if x.is_meta else [along.min(), length - along.max()]
            if any(gap < grid.spacing / 2 for gap in gaps):
                grid = Grid(length, size - 1, 0.0, size)
        grids.append(grid)
    return grids


def integrate(values: Any, box: Box, grids: Sequence[Grid], like: Tensor) -> Tensor:
    """From (*batch, *points), or what broadcasts to it, to (*batch, 1, …, 1)."""
    for axis, (basis, grid) in enumerate(zip(box.axes, grids, strict=True), -box.dimensions):
        weights = torch.as_tensor(_weights(basis, grid), dtype=like.dtype, device=like.device)
        values = (values * weights.reshape(-1, *[1] * (-1 - axis))).sum(axis, keepdim=True)
    return values


class NonlocalDrift(PointwiseDrift):
    """A drift whose `function` is a `Formulas` with integrals."""

    def is_local(self) -> bool:
        return False

    def bound_to(self, space: Space) -> nn.Module:
        # Each run holds its own integrals, so runs of one problem do not meet.
        own: Any = copy.copy(self.function)
        return _Nonlocal(PointwiseDrift(own, own.derivatives, self.outer), space)


class _Nonlocal(nn.Module):
    """Takes the integrals from the coefficients, at the midpoints of a Galerkin grid.

    So they depend neither on the run's quadrature nor on the points that the formula is called on.
    """

    def __init__(self, drift: PointwiseDrift, space: Space) -> None:
        super().__init__()
        self.formulas: Any = drift.function
        self.term = drift.bound_to(space)
        fine = Space(space.box, space.fields, space.modes, "galerkin", space.place)
        self.midpoints = copy.copy(fine)
        self.midpoints._use([Grid(grid.length, grid.cells, 0.5, grid.cells) for grid in fine.grids])
        self.inputs = [BoundDerivative(w, fine, self.midpoints) for w in [(), *drift.words]]

    def forward(self, state: State) -> Vector:
        space = self.midpoints
        inputs = [space.unpack(to(state.y)) for to in self.inputs]
        self.formulas._held = self.formulas.integrals(space.grids, state.t, space.x, *inputs)
        try:
            return self.term(state)
        finally:
            self.formulas._held = None
