"""Integrals over the domain, and the drift that has some."""

import contextlib
import copy
import functools
from collections.abc import Iterator, Sequence
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor, nn

from .._bases.axis import Axis, Grid, Nodes
from .._bases.box import Box
from .._bases.eigenbasis import Scattered
from .._bases.intervals import Dirichlet, Neumann
from .._bases.space import Space
from .._core.functions import Call
from .._core.stored import stored_as
from .._core.types import Coeffs, Scalar, Vector
from .._operators.derivatives import parse
from .._operators.drift import PointwiseDrift
from .._operators.inputs import input_of
from .._operators.state import State

# What the points next to a wall weigh beyond one cell, by the grid's offset from the wall. Sines
# slope there, which would leave a plain sum at second order. The second entry is for tiny grids.
_END_WEIGHTS = {
    0.0: ([-5 / 8, 1 / 6, -1 / 24], [-1 / 2]),
    0.5: ([1 / 12, -1 / 8, 1 / 24], [0.0]),
    1.0: ([11 / 12, -5 / 12], [1 / 2]),
}


def _weights(basis: Axis, grid: Grid | Nodes) -> Annotated[np.ndarray, "points"]:
    if isinstance(grid, Nodes):
        return grid.weights
    ends = np.zeros(grid.size)
    if isinstance(basis, Dirichlet):
        extra = next(each for each in _END_WEIGHTS[grid.offset] if len(each) <= grid.size)
        ends[: len(extra)] = extra
    return grid.spacing * (1 + ends + ends[::-1])


@functools.lru_cache(maxsize=8)
def _spline_nodes(points: bytes, length: float) -> Nodes:
    """Weights for any points, which integrate the cubic spline through them."""
    from scipy.interpolate import BSpline, make_interp_spline
    from scipy.sparse.linalg import spsolve

    x = np.frombuffer(points)
    knots = make_interp_spline(x, x).t
    knots[:4], knots[-4:] = min(0.0, x[0]), max(length, x[-1])
    return Nodes(
        x, spsolve(BSpline.design_matrix(x, knots, 3).T.tocsc(), (knots[4:] - knots[:-4]) / 4)
    )


def grids_of(box: Box, x: Annotated[Tensor, "[coordinates] *points"]) -> list[Grid | Nodes]:
    """The grids of a run whose points are `x`."""
    if isinstance(box.axes[0], Scattered):
        return box.shown((0,))
    grids: list[Grid | Nodes] = []
    for axis, basis in enumerate(box.axes):
        along = (x[axis] if box.dimensions > 1 else x).movedim(axis, 0)
        size, length = len(along), basis.length
        own = along.reshape(size, -1)[:, 0] - basis.start
        grid: Grid | Nodes = Grid(length, size, 0.5 * isinstance(basis, Neumann), size)
        if not box.is_fast_along(axis) and size > 3 and not x.is_meta:
            grid = _spline_nodes(own.double().numpy(force=True).tobytes(), length)
        elif isinstance(basis, Dirichlet):
            grid = Grid(length, size + 1, 1.0, size)
            if not x.is_meta and min(own[0], length - own[-1]) < grid.spacing / 2:
                grid = Grid(length, size - 1, 0.0, size)
        grids.append(grid)
    return grids


def integrate(values: Any, box: Box, grids: Sequence[Grid | Nodes], like: Tensor) -> Tensor:
    """From (*batch, *points), or what broadcasts to it, to (*batch, 1, …, 1)."""
    for axis, (basis, grid) in enumerate(zip(box.axes, grids, strict=True), -box.dimensions):
        weights = torch.as_tensor(_weights(basis, grid), dtype=like.dtype, device=like.device)
        values = (values * weights.reshape(-1, *[1] * (-1 - axis))).sum(axis, keepdim=True)
    return values


class Integrals:
    """Those in some `Formulas`, taken from the coefficients at the midpoints of a Galerkin grid.

    So they depend neither on the run's quadrature nor on the points that a formula is called on.
    """

    def __init__(self, formulas: Any, space: Space) -> None:
        fine = Space(
            space.box, space.fields, space.modes, "galerkin", space.place, paths=space.paths
        )
        even = {axis: grid for axis, grid in enumerate(fine.grids) if isinstance(grid, Grid)}
        middles = {
            axis: Grid(grid.length, grid.cells, 0.5, grid.cells) for axis, grid in even.items()
        }
        self.formulas, self.space, fine.free_field = (
            formulas,
            fine.seen_on(middles),
            space.free_field,
        )
        words = [(), *map(parse, formulas.derivatives)]
        self.inputs = [input_of(each, fine, self.space) for each in words]
        take = functools.partial(formulas.integrals, self.space.grids)
        self.take = Call("An integral", take, ("t", "x", *("_".join([*w, "u"]) for w in words)))

    @contextlib.contextmanager
    def held(self, t: Scalar, y: Coeffs, since: Scalar | None = None) -> Iterator[None]:
        """Within this, the formulas use the integrals of the state `y`, which is as `since`."""
        inputs = [self.space.unpack(to(y, t if since is None else since)) for to in self.inputs]
        self.formulas._held = self.take(t, self.space.x, *inputs)
        try:
            yield
        finally:
            self.formulas._held = None


@stored_as("NonlocalDrift")
class NonlocalDrift(PointwiseDrift):
    """A drift whose `function` is a `Formulas` with integrals."""

    def is_local(self) -> bool:
        return False

    def bound_to(self, space: Space) -> nn.Module:
        # Each run holds its own integrals, so runs of one problem do not meet.
        own: Any = copy.copy(self.function)
        return _Nonlocal(PointwiseDrift(own, own.derivatives, self.outer), space)


class _Nonlocal(nn.Module):
    def __init__(self, drift: PointwiseDrift, space: Space) -> None:
        super().__init__()
        self.integrals, self.term = Integrals(drift.function, space), drift.bound_to(space)

    def forward(self, state: State) -> Vector:
        with self.integrals.held(state.t, state.y):
            return self.term(state)
