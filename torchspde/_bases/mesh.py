"""The Laplacian's eigenbasis on triangles, by linear finite elements with a lumped mass."""

import functools
import math
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import validate
from .._core.errors import InputError
from .._core.extras import require
from .._core.module import Placement
from .._core.types import LinearMap, Shape
from . import eigenvectors
from .conditions import Condition, Wall
from .dense import Dense
from .field_lift import Reader, Sampler
from .grids import EXACT, Points
from .point_basis import PointBasis, array, checked_cells
from .segment import checked_wall
from .triangles import require_tiling

_MOST_REFINE, _DENSE_UP_TO = 8, 1200


class _Matrices(NamedTuple):
    """Sparse ∫∇u·∇v, ∫uv and ∫v ∂u along each axis, and each wall point's share of the wall."""

    stiffness: Any
    mass: Any
    derivatives: list[Any]
    wall: Annotated[np.ndarray, "wall_points"]
    wall_weights: Annotated[np.ndarray, "points"]


class Mesh(PointBasis):
    """A plane domain of triangles. It needs the extra `mesh`, which brings scikit-fem.

    The modes have one axis, in the order of their eigenvalues. Results are given at `points`.

    Args:
        points: shaped (points, 2).
        triangles: the numbers of each one's corners, shaped (triangles, 3).
        wall: a `Value`, `Slope`, `Robin` or `Flux` for the whole boundary. The default is
            `Value(0)`.
    """

    def __init__(self, points: Any, triangles: Any, wall: Condition | None = None) -> None:
        self.points = array("Mesh: points", points, ("points", 2))
        self.cells = checked_cells("Mesh: triangles", triangles, self.points)
        self.wall = checked_wall("Mesh: wall", wall)
        ratio = self.wall.ratio_and_factor(1.0)[0]
        if ratio is not None and (getattr(ratio, "requires_grad", False) or ratio < 0):
            raise InputError("Mesh: a Robin wall needs fixed numbers a and b of the same sign.")
        self._ratio = None if ratio is None else float(ratio)
        sides = self.points[self.cells[:, 1:]] - self.points[self.cells[:, :1]]
        areas = np.abs(np.linalg.det(sides)) / 2
        self.weights = np.bincount(self.cells.ravel(), np.repeat(areas / 3, 3), len(self.points))
        if not self.weights.all() or areas.min() <= 1e-14 * areas.max():
            raise InputError("Mesh: every point must be a corner, and every triangle have an area.")
        require_tiling(self.points, self.cells)

    @classmethod
    def disc(cls, radius: float = 1.0, refine: int = 5, wall: Condition | None = None) -> "Mesh":
        """A disc around the origin.

        Args:
            radius: its radius.
            refine: how often the triangles are quartered. 5 gives 2113 points.
            wall: the condition on the boundary.
        """
        made = require("skfem", "mesh").MeshTri.init_circle(_refinements(refine))
        return cls(made.p.T * validate.positive("radius", radius), made.t.T, wall)

    @classmethod
    def l_shape(cls, side: float = 2.0, refine: int = 5, wall: Condition | None = None) -> "Mesh":
        """A square around the origin, less its quarter with x > 0 and y > 0.

        Args:
            side: that of the whole square.
            refine: how often the triangles are quartered. 5 gives 3201 points.
            wall: the condition on the boundary.
        """
        made = require("skfem", "mesh").MeshTri.init_lshaped().refined(_refinements(refine))
        return cls(made.p.T * validate.positive("side", side) / 2, made.t.T, wall)

    def __repr__(self) -> str:
        ratio = self._ratio
        wall = "value" if ratio is None else f"robin {ratio!r}" if ratio else "slope"
        return f"Mesh({len(self.points)} points #{self._digest}, {wall})"

    @property
    def most_modes(self) -> int:  # type: ignore[override]
        return len(_operator(self)[1])

    def setup_seconds(self, modes: int) -> float:
        return 0.05 + 8e-9 * len(self.points) * eigenvectors.tier(modes) ** 2

    def _eigenpairs(self, modes: int) -> tuple[np.ndarray, np.ndarray]:
        self.require_modes(modes)
        rates, functions = _solved(self, min(eigenvectors.tier(modes), self.most_modes))
        return rates[:modes], functions[:, :modes]

    def rates(self, modes: int) -> Annotated[Tensor, "modes"]:
        return torch.tensor(self._eigenpairs(modes)[0])

    def _at_nodes(self, modes: int, orders: Shape) -> Annotated[np.ndarray, "points modes"]:
        return self._differentiated(self._eigenpairs(modes)[1], orders)

    def _differentiated(self, values: np.ndarray, orders: Shape) -> np.ndarray:
        """The mean of the slopes on the triangles around each point."""
        if sum(orders) > 1:
            raise InputError("A Mesh has first derivatives and lap, and no other second ones.")
        if not any(orders):
            return values.copy()
        return _matrices(self).derivatives[orders.index(1)] @ values / self.weights[:, None]

    def divergence(
        self, modes: int, axis: int | None, walls: Any
    ) -> Annotated[Tensor, "modes points"]:
        matrices, functions = _matrices(self), self._eigenpairs(modes)[1]
        wall = walls[0].condition
        if axis is not None:
            along = matrices.derivatives[axis]
            return EXACT(((-along if wall.is_flux else along.T) @ functions).T)
        if self._ratio or not (self._ratio is None or wall.is_flux or wall.is_zero):
            raise InputError(
                "On a Mesh, lap of an expression needs a wall with a value, a flux or slope 0."
            )
        return EXACT(-(matrices.stiffness @ functions).T)

    @property
    def _kind(self) -> str:
        return "a mesh"

    @property
    def _conditions_by_side(self) -> dict[int, Condition]:
        return {1: self.wall}

    def _field_lift(self, modes: int) -> "MeshLift":
        return MeshLift(self, modes)

    def _resolution_fault(self, modes: int) -> str | None:
        cells = self._cells_per_wave(modes)
        if cells >= 5:
            return None
        return (
            f"The mesh is too coarse for modes={modes}: the last have {cells:.2g} triangles "
            "to a wave, an error that no estimate sees. Refine the mesh, or use fewer modes."
        )

    def _cells_per_wave(self, modes: int) -> float:
        """Along the shortest wavelength of so many modes, by Weyl's law."""
        side = (2 * self.volume / len(self.cells)) ** 0.5
        return (math.pi * self.volume / modes) ** 0.5 / side

    @property
    def _wall_points(self) -> Annotated[np.ndarray, "2 wall_points"]:
        return self.points[_matrices(self).wall].T

    def _wall_sources(self) -> Annotated[np.ndarray, "points wall_points"]:
        """A unit flux at each wall point, as values on the grid."""
        matrices = _matrices(self)
        sources = np.zeros((len(self.points), len(matrices.wall)))
        sources[matrices.wall, np.arange(len(matrices.wall))] = 1
        return sources * (matrices.wall_weights / self.weights)[:, None]


def _refinements(refine: Any) -> int:
    return validate.count("refine", refine, 1, _MOST_REFINE)


@functools.lru_cache(maxsize=4)
def _matrices(mesh: Mesh) -> _Matrices:
    skfem = require("skfem", "mesh")
    triangles = skfem.MeshTri(mesh.points.T.copy(), mesh.cells.T.copy())
    inside = skfem.Basis(triangles, skfem.ElementTriP1())

    def assembled(form: Any) -> Any:
        return skfem.BilinearForm(form).assemble(inside).tocsr()

    return _Matrices(
        assembled(lambda u, v, _: (u.grad * v.grad).sum(0)),
        assembled(lambda u, v, _: u * v),
        [assembled(lambda u, v, _, axis=axis: u.grad[axis] * v) for axis in range(2)],
        triangles.boundary_nodes(),
        skfem.LinearForm(lambda v, _: v).assemble(inside.boundary()),
    )


@functools.lru_cache(maxsize=4)
def _operator(mesh: Mesh) -> tuple[Any, np.ndarray]:
    """The stiffness with the wall's term, and the points whose values are free."""
    from scipy import sparse

    matrices, everywhere = _matrices(mesh), np.arange(len(mesh.points))
    if mesh._ratio is None:
        return matrices.stiffness, np.setdiff1d(everywhere, matrices.wall)
    return matrices.stiffness + sparse.diags(mesh._ratio * matrices.wall_weights), everywhere


@functools.lru_cache(maxsize=8)
def _solved(mesh: Mesh, count: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy import sparse
    from scipy.sparse.linalg import eigsh

    (stiffness, free), shift = _operator(mesh), 1 / mesh.volume
    scale = sparse.diags(mesh.weights[free] ** -0.5)
    symmetric = (scale @ stiffness[free][:, free] @ scale).tocsc()
    if len(free) <= max(_DENSE_UP_TO, 4 * count):
        values, vectors = np.linalg.eigh(symmetric.toarray())
    else:
        values, vectors = eigsh(symmetric, count, sigma=-shift, v0=np.cos(free**2))
    order, functions = values.argsort()[:count], np.zeros((len(mesh.points), count))
    functions[free] = scale @ vectors[:, order]
    functions = functions @ eigenvectors.canonical(values[order] + shift, functions)
    # The lumped mass makes an eigenvalue too small by about as much as the full one too large.
    masses = (1 + (functions * (_matrices(mesh).mass @ functions)).sum(0)) / 2
    rates = -(functions * (stiffness @ functions)).sum(0) / masses
    return np.where(rates > -1e-9 * shift, 0.0, rates), functions


@functools.lru_cache(maxsize=2)
def extension(mesh: Mesh) -> tuple[Annotated[np.ndarray, "points wall_points"], np.ndarray]:
    """The functions that meet unit data at each wall point, and their Laplacians."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import splu

    (stiffness, free), matrices = _operator(mesh), _matrices(mesh)
    loads, wall = mesh._wall_sources() * mesh.weights[:, None], matrices.wall
    if mesh._ratio is None:
        functions = (loads != 0).astype(float)
        inner = splu(stiffness[free][:, free].tocsc())
        functions[free] = inner.solve(-stiffness[free][:, wall].toarray())
        return functions, np.zeros(len(wall))
    if mesh._ratio * mesh.length > 0.1:
        return splu(stiffness.tocsc()).solve(loads), np.zeros(len(wall))
    # What flows in must go somewhere, so on each connected piece these have a mean of 0 and a
    # constant Laplacian.
    count, pieces = connected_components(matrices.mass)
    columns = sparse.csc_matrix((mesh.weights, (free, pieces)))
    bordered = splu(sparse.bmat([[stiffness, columns], [columns.T, None]], "csc"))
    both = bordered.solve(np.vstack([loads, np.zeros((count, len(wall)))]))
    return both[:-count], both[-count:][pieces]


class MeshLift:
    """For one field. The amplitudes are the data at the wall's points."""

    def __init__(self, mesh: Mesh, modes: int) -> None:
        self.mesh: Mesh = mesh
        self.modes, self.size = modes, self.mesh._wall_points.shape[1]

    def on(self, points: Points, orders: Shape, laplacians: int, place: Placement) -> LinearMap:
        values, sources = extension(self.mesh)
        if laplacians:
            values = np.broadcast_to(sources * (laplacians == 1), values.shape)
        values = self.mesh._differentiated(values, orders)
        return Dense(place(self.mesh.interpolated(points[0], values)))

    def under_own_operator(self, points: Points, place: Placement) -> LinearMap:
        return self.on(points, (), 1, place)

    def as_flux(self, place: Placement) -> LinearMap:
        mesh = self.mesh
        sources = EXACT(mesh._wall_sources() * mesh.weights[:, None])
        return Dense(place(mesh.table(mesh._result_grid(0).points, self.modes).T @ sources))

    def sampler(
        self, walls: Sequence[Wall], read: Reader, place: Placement, fineness: int
    ) -> Sampler:
        return read(walls[0], [self.mesh._wall_points])
