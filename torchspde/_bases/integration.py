"""Quadrature weights for integrals of the solution along an interval."""

import functools
from typing import Annotated

import numpy as np
from torch import Tensor

from .axis import Axis
from .grids import Grid, Nodes
from .intervals import Dirichlet, Neumann

# What the points next to a wall weigh beyond one cell, by the grid's offset from the wall. Sines
# slope there, which would leave a plain sum at second order. The second entry is for tiny grids.
_END_WEIGHTS = {
    0.0: ([-5 / 8, 1 / 6, -1 / 24], [-1 / 2]),
    0.5: ([1 / 12, -1 / 8, 1 / 24], [0.0]),
    1.0: ([11 / 12, -5 / 12], [1 / 2]),
}


def weights(basis: Axis, grid: Grid | Nodes) -> Annotated[np.ndarray, "points"]:
    """The weights that integrate a function of the modes of `basis` from its values on `grid`."""
    if isinstance(grid, Nodes):
        return grid.weights
    ends = np.zeros(grid.size)
    if isinstance(basis, Dirichlet):
        extra = next(each for each in _END_WEIGHTS[grid.offset] if len(each) <= grid.size)
        ends[: len(extra)] = extra
    return grid.spacing * (1 + ends + ends[::-1])


@functools.lru_cache(maxsize=8)
def _spline_nodes(points: bytes, length: float) -> Nodes:
    """Any points, with the weights that integrate the cubic spline through them."""
    from scipy.interpolate import BSpline, make_interp_spline
    from scipy.sparse.linalg import spsolve

    x = np.frombuffer(points)
    knots = make_interp_spline(x, x).t
    knots[:4] = min(0.0, x[0])
    knots[-4:] = max(length, x[-1])
    spline_integrals = (knots[4:] - knots[:-4]) / 4
    return Nodes(x, spsolve(BSpline.design_matrix(x, knots, 3).T.tocsc(), spline_integrals))


def grid_at(basis: Axis, x: Annotated[Tensor, "points"], is_even: bool) -> Grid | Nodes:
    """The grid of `basis` whose points are `x`. `is_even` says that they are equally spaced."""
    size = len(x)
    length = basis.length
    along = x - basis.start
    if not is_even and size > 3 and not x.is_meta:
        return _spline_nodes(along.double().numpy(force=True).tobytes(), length)
    if not isinstance(basis, Dirichlet):
        return Grid(length, size, 0.5 if isinstance(basis, Neumann) else 0.0, size)
    interior = Grid(length, size + 1, 1.0, size)
    if not x.is_meta and min(along[0], length - along[-1]) < interior.spacing / 2:
        return Grid(length, size - 1, 0.0, size)
    return interior
