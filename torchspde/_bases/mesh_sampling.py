"""What the points of a mesh or a sphere miss of a function of x. Nothing is projected there."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch

from .adaptive import MOST_VALUES, Samples
from .axis import midpoints
from .domain import Domain
from .grids import Grids, Nodes, Points
from .mesh import Mesh
from .sphere import Sphere

# A run warns if its mesh misreads this share of a function.
MOST_MESH_ERROR = 0.1
# Each triangle is cut into the square of this many smaller ones, which are read at their centres.
_CUTS = 4
# Latitudes and a cylinder's heights are compared with three times as many, and at least these.
_FEWEST_ALONG_LINE = 128


def _centres() -> np.ndarray:
    """The barycentric coordinates of those centres."""
    centres = [
        (i + shift, j + shift)
        for shift in (1 / 3, 2 / 3)
        for i in range(_CUTS)
        for j in range(_CUTS)
        if i + j + 2 * shift < _CUTS
    ]
    first, second = np.array(centres).T / _CUTS
    return np.stack([first, second, 1 - first - second], 1)


@torch.no_grad()
def mesh_error(
    domain: Domain, grids: Grids, evaluate: Callable[[Points], Samples], rows: int
) -> float:
    """The error of the function's integral, as a share of ∫|w|. It is 0 where that is unknown."""
    if isinstance(domain, Sphere):
        count = max(3 * grids[1].size, _FEWEST_ALONG_LINE)
        return _error_against(domain, grids, [domain.result_grids((count, count))], evaluate, rows)
    mesh, *lines = domain.bases
    if not isinstance(mesh, Mesh):
        return 0.0
    corners = mesh.points[mesh.cells]
    sides = corners[:, 1:] - corners[:, :1]
    areas = np.abs(sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]) / 2
    centres = (_centres() @ corners).reshape(-1, 2).T.copy()
    finer: list[Grids] = [[Nodes(centres, np.repeat(areas / _CUTS**2, _CUTS**2)), *grids[1:]]]
    for line in lines:
        count = max(3 * grids[1].size, _FEWEST_ALONG_LINE)
        finer.append([grids[0], midpoints(line.length, count)])
    return _error_against(domain, grids, finer, evaluate, rows)


def _error_against(
    domain: Domain,
    grids: Grids,
    finer: Sequence[Grids],
    evaluate: Callable[[Points], Samples],
    rows: int,
) -> float:
    """The largest error that any of the `finer` quadratures shows, as far as they fit in memory."""

    def summands(own: Grids) -> Samples:
        values = evaluate(domain.points_of(own))
        weights = functools.reduce(np.multiply.outer, [grid.weights for grid in own])
        return (values * values.new_tensor(weights)).flatten(1)

    fitting = [own for own in finer if rows * math.prod(g.size for g in own) <= MOST_VALUES]
    return max((_misread_share(summands(own), summands(grids)) for own in fitting), default=0.0)


def _misread_share(fine: Samples, coarse: Samples) -> float:
    """The largest difference of two quadratures, from their summands, over the integral of |w|."""
    size = torch.maximum(fine.abs().sum(1), coarse.abs().sum(1))
    return float(((fine.sum(1) - coarse.sum(1)).abs() / size).nan_to_num(0.0, 0.0).max())
