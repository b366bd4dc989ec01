"""What the points of a mesh or a sphere miss of a function of x. Nothing is projected there."""

from collections.abc import Callable

import numpy as np
import torch

from .adaptive import MOST_VALUES, Samples
from .domain import Domain
from .grids import Grids, Points
from .mesh import Mesh
from .sphere import Sphere

# A run warns if its mesh misreads this share of a function.
MOST_MESH_ERROR = 0.1
# Each triangle is cut into the square of this many smaller ones, which are read at their centres.
_CUTS = 4
# A sphere's grid is compared with one that has three times its latitudes, and at least so many.
_FEWEST_LATITUDES = 128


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
        return _sphere_error(domain, grids, evaluate, rows)
    mesh = domain.bases[0]
    if not isinstance(mesh, Mesh) or rows * len(mesh.cells) * _CUTS**2 > MOST_VALUES:
        return 0.0
    corners = mesh.points[mesh.cells]
    sides = corners[:, 1:] - corners[:, :1]
    areas = np.abs(sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]) / 2
    fine = evaluate([(_centres() @ corners).reshape(-1, 2).T.copy()])
    coarse = evaluate([mesh.points.T.copy()])
    fine = fine * fine.new_tensor(np.repeat(areas / _CUTS**2, _CUTS**2))
    coarse = coarse * coarse.new_tensor(mesh.weights)
    return _misread_share(fine, coarse)


def _sphere_error(
    sphere: Sphere, grids: Grids, evaluate: Callable[[Points], Samples], rows: int
) -> float:
    count = max(3 * grids[1].size, _FEWEST_LATITUDES)
    if rows * 2 * count**2 > MOST_VALUES:
        return 0.0

    def summands(own: Grids) -> Samples:
        values = evaluate(sphere.points_of(own))
        return (values * values.new_tensor(np.outer(own[0].weights, own[1].weights))).flatten(1)

    return _misread_share(summands(sphere.result_grids((count, count))), summands(grids))


def _misread_share(fine: Samples, coarse: Samples) -> float:
    """The largest difference of two quadratures, from their summands, over the integral of |w|."""
    size = torch.maximum(fine.abs().sum(1), coarse.abs().sum(1))
    return float(((fine.sum(1) - coarse.sum(1)).abs() / size).nan_to_num(0.0, 0.0).max())
