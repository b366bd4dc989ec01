"""A basis from any eigenpairs."""

from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from .._core.errors import InputError
from .._core.types import Shape
from .point_basis import Cells, PointBasis, _real, array, checked_cells

Scattered = PointBasis  # BRIDGE: use Domain.has_own_points
_MOST_SKEW = 1e-6


class Eigenbasis(PointBasis):
    """The eigenpairs of any self-adjoint operator, which `lap` then stands for.

    The modes have one axis, whatever the number of coordinates. Results are given at `points`.

    Args:
        points: shaped (points,) on a line, and else (points, 2) or (points, 3).
        weights: the points' quadrature weights.
        functions: the eigenfunctions there, shaped (points, modes). They must be orthonormal
            under the weights.
        eigenvalues: theirs, from the largest down. Those of the Laplacian are −k².
        gradients: shaped (coordinates, points, modes), if the equation has first derivatives.
        cells: the points' numbers for each triangle or tetrahedron, which pictures and values
            between the points use. The default fills the points' convex hull.
    """

    _knows_its_operator = False

    def __init__(
        self,
        points: Any,
        weights: Any,
        functions: Any,
        eigenvalues: Any,
        gradients: Any = None,
        cells: Any = None,
    ) -> None:
        on_line = _real("Eigenbasis: points", points).dim() == 1
        given = array("Eigenbasis: points", points, ("points", "coordinates")[: 2 - on_line])
        self.points, count = given.reshape(len(given), -1), len(given)
        if self.coordinates > 3 or count <= self.coordinates:
            raise InputError(f"Eigenbasis: points has shape {given.shape}: give (points, 1 to 3).")
        self.weights = array("Eigenbasis: weights", weights, (count,))
        self.functions = array("Eigenbasis: functions", functions, (count, "modes"))
        self.eigenvalues = array("Eigenbasis: eigenvalues", eigenvalues, self.functions.shape[1:])
        self.gradients = None
        if gradients is not None:
            wanted = (self.coordinates, *self.functions.shape)
            self.gradients = array("Eigenbasis: gradients", gradients, wanted)
        self.cells = self._hull() if cells is None else checked_cells("cells", cells, self.points)
        self._require_eigenpairs()

    def _hull(self) -> Cells:
        from scipy.spatial import Delaunay, QhullError

        if self.coordinates > 1:
            try:
                return Delaunay(self.points).simplices.astype(np.int64)
            except QhullError as error:
                raise InputError(
                    f"Eigenbasis: points have {self.coordinates} coordinates, but lie on one line "
                    "or plane. Give their coordinates within it."
                ) from error
        order = self.points[:, 0].argsort()
        return np.stack([order[:-1], order[1:]], 1)

    def _require_eigenpairs(self) -> None:
        rises = np.diff(self.eigenvalues) > 1e-6 * np.abs(self.eigenvalues).max()
        if rises.any():
            raise InputError(
                f"Eigenbasis: eigenvalues rise after number {rises.argmax() + 1}. List them from "
                "the largest down. For the Laplacian they are −k², so those of −Δ need a minus."
            )
        gram = self.functions.T * self.weights @ self.functions
        if (skew := np.abs(gram - np.eye(len(gram))).max()) > _MOST_SKEW:
            raise InputError(
                f"Eigenbasis: functions are {skew:.2g} from orthonormal under the weights. Scale "
                "each so that Σ weights·f² = 1, and use the weights of the eigenproblem."
            )

    @property
    def most_modes(self) -> int:  # type: ignore[override]
        return len(self.eigenvalues)

    @property
    def _kind(self) -> str:
        return f"an eigenbasis of {self.most_modes} modes"

    def rates(self, modes: int) -> Annotated[Tensor, "modes"]:
        self.require_modes(modes)
        return torch.tensor(self.eigenvalues[:modes])

    def _at_nodes(self, modes: int, orders: Shape) -> Annotated[np.ndarray, "points modes"]:
        if not any(orders):
            return self.functions[:, :modes]
        if self.gradients is None or sum(orders) > 1:
            raise InputError(
                "This Eigenbasis cannot take that derivative. It has lap, and with its gradients "
                "given, first derivatives too."
            )
        return self.gradients[orders.index(1), :, :modes]
