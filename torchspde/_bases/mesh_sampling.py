"""What a mesh's points miss of a function of x. Nothing is projected on a mesh."""

from collections.abc import Callable

import numpy as np
import torch

from .adaptive import MOST_VALUES, Samples
from .domain import Domain
from .grids import Points
from .mesh import Mesh

# A run warns if its mesh misreads this share of a function.
MOST_MESH_ERROR = 0.1
# Each triangle is cut into the square of this many smaller ones, which are read at their centres.
_CUTS = 4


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
def mesh_error(domain: Domain, evaluate: Callable[[Points], Samples], rows: int) -> float:
    """The error of the function's integral, as a share of ∫|w|. It is 0 off a mesh."""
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
    size = torch.maximum(fine.abs().sum(1), coarse.abs().sum(1))
    return float(((fine.sum(1) - coarse.sum(1)).abs() / size).nan_to_num(0.0, 0.0).max())
