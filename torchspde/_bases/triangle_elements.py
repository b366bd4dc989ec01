"""The Laplacian on triangles, by linear finite elements with a lumped mass."""

import functools
from typing import Annotated, NamedTuple

import numpy as np

from .._core.errors import InputError
from .._core.extras import require
from .._core.types import Shape
from . import eigenvectors
from .domain import Cells
from .grids import ModeArray
from .point_basis import Cloud, NodeValues
from .recovery import Curvatures, curvatures

ByWallPoint = Annotated[np.ndarray, "points wall_points"]
# Up to so many unknowns, the dense eigensolver is the faster.
_DENSE_UP_TO = 1200


class MeshEigenpairs(NamedTuple):
    """The eigenvalues from the largest down, and their functions at the points."""

    eigenvalues: ModeArray
    functions: NodeValues


class Extension(NamedTuple):
    """The functions that meet unit data at each wall point, and their Laplacians."""

    values: ByWallPoint
    laplacians: ByWallPoint


class TriangleElements:
    """The elements between `points`, whose lumped mass is `weights`.

    `robin` is the r of r·u + ∂u/∂n = 0 on the whole wall, or None for u = 0.

    Attributes:
        shift: a rate of the size of the slowest, which keeps the eigenvalue 0 away.
        stiffness: ∫∇u·∇v, without the wall's term.
        mass: ∫uv.
        derivatives: ∫v ∂u along each axis.
        wall: the numbers of the points on the wall.
        wall_weights: each point's share of the wall's length.
        operator: the stiffness with the wall's term.
        free: the numbers of the points whose values the wall does not fix.
    """

    def __init__(
        self, points: Cloud, cells: Cells, weights: np.ndarray, robin: float | None
    ) -> None:
        from scipy import sparse

        skfem = require("skfem", "mesh")
        triangles = skfem.MeshTri(points.T.copy(), cells.T.copy())
        inside = skfem.Basis(triangles, skfem.ElementTriP1())

        def assembled(form: object) -> sparse.csr_matrix:
            return skfem.BilinearForm(form).assemble(inside).tocsr()

        self.points = points
        self.weights = weights
        self.shift = 1 / float(weights.sum())
        self.robin = robin
        self.width = float(np.ptp(points, axis=0).max())
        self.stiffness = assembled(lambda u, v, _: (u.grad * v.grad).sum(0))
        self.mass = assembled(lambda u, v, _: u * v)
        self.derivatives = [assembled(lambda u, v, _, i=i: u.grad[i] * v) for i in range(2)]
        self.wall = triangles.boundary_nodes()
        self.wall_weights = skfem.LinearForm(lambda v, _: v).assemble(inside.boundary())
        self.operator = self.stiffness
        self.free = np.arange(len(points))
        if robin is None:
            self.free = np.setdiff1d(self.free, self.wall)
        else:
            self.operator = self.stiffness + sparse.diags(robin * self.wall_weights)
        self._solved: dict[int, MeshEigenpairs] = {}

    def computed_eigenpairs(self, modes: int) -> MeshEigenpairs:
        """Those of `modes`, and some more that complete the last group of equal eigenvalues."""
        count = min(eigenvectors.count_to_compute(modes), len(self.free))
        if count not in self._solved:
            self._solved[count] = self._solve(count)
        return self._solved[count]

    def eigenpairs(self, modes: int) -> MeshEigenpairs:
        eigenvalues, functions = self.computed_eigenpairs(modes)
        return MeshEigenpairs(eigenvalues[:modes], functions[:, :modes])

    def _solve(self, count: int) -> MeshEigenpairs:
        from scipy import sparse
        from scipy.sparse.linalg import eigsh

        free = self.free
        shift = self.shift
        scale = sparse.diags(self.weights[free] ** -0.5)
        symmetric = (scale @ self.operator[free][:, free] @ scale).tocsc()
        if len(free) <= max(_DENSE_UP_TO, 4 * count):
            values, vectors = np.linalg.eigh(symmetric.toarray())
        else:
            values, vectors = eigsh(symmetric, count, sigma=-shift, v0=np.cos(free**2))
        lowest = values.argsort()[:count]
        functions = np.zeros((len(self.weights), count))
        functions[free] = scale @ vectors[:, lowest]
        functions = functions @ eigenvectors.canonical(values[lowest] + shift, functions)
        # The lumped mass makes an eigenvalue too small by about as much as the full one too large.
        masses = (1 + (functions * (self.mass @ functions)).sum(0)) / 2
        eigenvalues = -(functions * (self.operator @ functions)).sum(0) / masses
        return MeshEigenpairs(np.where(eigenvalues > -1e-9 * shift, 0.0, eigenvalues), functions)

    @functools.cached_property
    def _curvatures(self) -> Curvatures:
        return curvatures(self.points, (self.mass != 0).astype(float), self.wall_weights > 0)

    def differentiated(self, values: NodeValues, orders: Shape) -> NodeValues:
        """A derivative at each point, less its `laplacian_share` of the Laplacian.

        A first derivative is the mean of the slopes on the triangles around the point.
        """
        if sum(orders) > 2:
            raise InputError(
                "A Mesh has first and second derivatives, also of lap(u), and no other third ones: "
                "its linear elements do not determine them. Write the term as dx or dy of a flux."
            )
        if not any(orders):
            return values.copy()
        if sum(orders) == 1:
            return self.derivatives[orders.index(1)] @ values / self.weights[:, None]
        if 1 in orders:
            return self._curvatures.shear @ values
        stretch = self._curvatures.stretch @ values
        return stretch if orders[0] else -stretch

    def wall_loads(self) -> ByWallPoint:
        """∫ g·v over the wall for each point's hat v, where g is 1 at one wall point."""
        loads = np.zeros((len(self.weights), len(self.wall)))
        loads[self.wall, np.arange(len(self.wall))] = self.wall_weights[self.wall]
        return loads

    @functools.cached_property
    def extension(self) -> Extension:
        """The harmonic extensions of the wall's data, or the nearest thing if there are none."""
        from scipy.sparse.linalg import splu

        loads = self.wall_loads()
        if self.robin is not None:
            return self._response_to(loads)
        values = (loads != 0).astype(float)
        inner = self.operator[self.free]
        solve = splu(inner[:, self.free].tocsc()).solve
        values[self.free] = solve(-inner[:, self.wall].toarray())
        return Extension(values, np.broadcast_to(0.0, loads.shape))

    @functools.cached_property
    def extension_slopes(self) -> Extension:
        """The derivatives of the `extension` by the Robin coefficient."""
        return self._response_to(-self.wall_weights[:, None] * self.extension.values)

    def _response_to(self, loads: ByWallPoint) -> Extension:
        """The functions that balance these `loads` on a wall that does not fix the value."""
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components
        from scipy.sparse.linalg import splu

        assert self.robin is not None
        if self.robin * self.width > 0.1:
            harmonic = np.broadcast_to(0.0, loads.shape)
            return Extension(splu(self.operator.tocsc()).solve(loads), harmonic)
        # What flows in must go somewhere, so on each connected piece these have a mean of 0 and a
        # constant Laplacian.
        count, pieces = connected_components(self.mass)
        means = sparse.csc_matrix((self.weights, (self.free, pieces)))
        bordered = splu(sparse.bmat([[self.operator, means], [means.T, None]], "csc"))
        solved = bordered.solve(np.vstack([loads, np.zeros((count, len(self.wall)))]))
        return Extension(solved[:-count], solved[-count:][pieces])


def laplacian_share(orders: Shape) -> float:
    """How much of the Laplacian is in a derivative. That part is known without a fit."""
    return 0.5 if 2 in orders else 0.0
