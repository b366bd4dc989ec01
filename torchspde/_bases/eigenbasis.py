"""A basis from any eigenpairs."""

import functools
from typing import Annotated

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._core import validate
from .._core.errors import InputError
from .._core.types import Shape
from .arrays import checked_array, checked_cells, real_tensor
from .dimension import intrinsic_dimension
from .domain import Cells
from .eigenvectors import with_exact_zeros
from .point_basis import NodeValues, PointBasis

_MOST_SKEW = 1e-6
# What a user's eigensolver may leave of an eigenvalue 0, relative to the next few.
_ROUNDING = 1e-10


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
        dimension: 1 for a curve and 2 for a surface, which scales Matérn and Gaussian noise. By
            default it is told from the points and their weights.
    """

    _knows_its_operator = False
    # A released pickle has none.
    dimension: int | None = None

    def __init__(
        self,
        points: ArrayLike | Tensor,
        weights: ArrayLike | Tensor,
        functions: ArrayLike | Tensor,
        eigenvalues: ArrayLike | Tensor,
        gradients: ArrayLike | Tensor | None = None,
        cells: ArrayLike | Tensor | None = None,
        *,
        dimension: int | None = None,
    ) -> None:
        is_line = real_tensor("Eigenbasis: points", points).dim() == 1
        shape = ("points",) if is_line else ("points", "coordinates")
        given = checked_array("Eigenbasis: points", points, shape)
        count = len(given)
        self.points = given.reshape(count, -1)
        if self.coordinates > 3 or count <= self.coordinates:
            raise InputError(f"Eigenbasis: points has shape {given.shape}: give (points, 1 to 3).")
        self.weights = checked_array("Eigenbasis: weights", weights, (count,))
        self.functions = checked_array("Eigenbasis: functions", functions, (count, "modes"))
        modes = self.functions.shape[1]
        self.eigenvalues = checked_array("Eigenbasis: eigenvalues", eigenvalues, (modes,))
        self.gradients = None
        if gradients is not None:
            wanted = (self.coordinates, count, modes)
            self.gradients = checked_array("Eigenbasis: gradients", gradients, wanted)
        self.cells = self._hull() if cells is None else checked_cells("cells", cells, self.points)
        if dimension is not None:
            self.dimension = validate.count("Eigenbasis: dimension", dimension, 1, self.coordinates)
        self._require_eigenpairs()

    def _hull(self) -> Cells:
        """The simplices that fill the points' convex hull."""
        from scipy.spatial import Delaunay, QhullError

        if self.coordinates == 1:
            order = self.points[:, 0].argsort()
            return np.stack([order[:-1], order[1:]], 1)
        try:
            return Delaunay(self.points).simplices.astype(np.int64)
        except QhullError as error:
            raise InputError(
                f"Eigenbasis: points have {self.coordinates} coordinates, but lie on one line "
                "or plane. Give their coordinates within it."
            ) from error

    def _require_eigenpairs(self) -> None:
        rises = np.diff(self.eigenvalues) > 1e-6 * np.abs(self.eigenvalues).max()
        if rises.any():
            raise InputError(
                f"Eigenbasis: eigenvalues rise after number {rises.argmax() + 1}. List them from "
                "the largest down. For the Laplacian they are −k², so those of −Δ need a minus."
            )
        gram = self.functions.T * self.weights @ self.functions
        skew = np.abs(gram - np.eye(len(gram))).max()
        if skew > _MOST_SKEW:
            raise InputError(
                f"Eigenbasis: functions are {skew:.2g} from orthonormal under the weights. Scale "
                "each so that Σ weights·f² = 1, and use the weights of the eigenproblem."
            )

    @property
    def most_modes(self) -> int:  # type: ignore[override]
        return len(self.eigenvalues)

    @property
    def _kind(self) -> str:
        if self._intrinsic_dimension == self.coordinates:
            return f"an eigenbasis of {self.most_modes} modes"
        shape = "curve" if self._intrinsic_dimension == 1 else "surface"
        return f"an eigenbasis of {self.most_modes} modes on a {shape}"

    @functools.cached_property
    def _intrinsic_dimension(self) -> int:
        return self.dimension or intrinsic_dimension(self.points, self.weights)

    def rates(self, modes: int) -> Annotated[Tensor, "modes"]:
        self.require_modes(modes)
        return with_exact_zeros(torch.tensor(self.eigenvalues), _ROUNDING)[:modes]

    def _at_nodes(self, modes: int, orders: Shape) -> NodeValues:
        if not any(orders):
            return self.functions[:, :modes]
        if self.gradients is None or sum(orders) > 1:
            raise InputError(
                "This Eigenbasis cannot take that derivative. It has lap, and with its gradients "
                "given, first derivatives too."
            )
        return self.gradients[orders.index(1), :, :modes]
