"""A term g·∂ₐ(c·∂ᵦu) on a mesh, by its linear elements.

By parts, its product with a point's hat v is −∫ ∂ₐv·c·∂ᵦu, plus ∮ v·nₐ·c·∂ᵦu at a wall that does
not give the flux. The first integral is sampled at the middle of each triangle, and the second at
that of each edge of the wall.
"""

from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._bases.mesh import Mesh, _elements
from .._bases.space import Space
from .._core.types import Scalar, Values, Vector
from .derivatives import AXES
from .drift import Drift
from .state import State

# A weight for each corner of the triangle that a sample lies in.
ByCorner = Annotated[np.ndarray, "samples 3"]
ByAxis = Annotated[np.ndarray, "samples 2"]
_LABEL = "The linear part"


class _Samples(NamedTuple):
    """The points at which the integrals are sampled: all triangles, and then the wall's edges.

    Attributes:
        corners: The numbers of the points of each one's triangle.
        shares: Its barycentric coordinates there.
        gradients: Those of the three hats.
        areas: That of the triangle, and 0 for an edge.
        normals: The outward one of an edge, and 0 for a triangle.
        lengths: That of an edge, and 0 for a triangle.
    """

    corners: ByCorner
    shares: ByCorner
    gradients: Annotated[np.ndarray, "samples 3 2"]
    areas: Annotated[np.ndarray, "samples 1"]
    normals: ByAxis
    lengths: Annotated[np.ndarray, "samples 1"]


def _samples_of(mesh: Mesh) -> _Samples:
    cells = mesh.cells
    homogeneous = np.concatenate([mesh.points[cells], np.ones((len(cells), 3, 1))], -1)
    gradients = np.linalg.inv(homogeneous)[:, :2].swapaxes(1, 2)
    areas = np.abs(np.linalg.det(homogeneous))[:, None] / 2
    # An edge lies opposite a corner, and is on the wall if no other triangle has it.
    edges = np.sort(cells[:, [[1, 2], [2, 0], [0, 1]]]) @ [len(mesh.points), 1]
    _, numbers, counts = np.unique(edges.ravel(), return_inverse=True, return_counts=True)
    cell, opposite = np.nonzero(counts[numbers].reshape(-1, 3) == 1)
    inward = gradients[cell, opposite]
    steepness = np.linalg.norm(inward, axis=1, keepdims=True)
    after_cells = ((len(cells), 0), (0, 0))
    return _Samples(
        corners=np.concatenate([cells, cells[cell]]),
        shares=np.concatenate([np.full(cells.shape, 1 / 3), (1 - np.eye(3)[opposite]) / 2]),
        gradients=np.concatenate([gradients, gradients[cell]]),
        areas=np.pad(areas, ((0, len(cell)), (0, 0))),
        normals=np.pad(-inward / steepness, after_cells),
        lengths=np.pad(2 * areas[cell] * steepness, after_cells),
    )


def _robin_of(mesh: Mesh) -> Tensor | float:
    """The r of r·u + ∂u/∂n = g, with its gradient. It is 0 for a wall that holds a value."""
    return (mesh._robin or 0.0) if mesh._learned is None else mesh._learned


class MeshDiffusion(Drift):
    """factor(∂ₐ flux(∂ᵦu)), where a is the word `outer` and b the word `inner`.

    `flux` and `factor` are formulas f(t, x, u) that are linear in u.
    """

    def __init__(
        self, factor: Callable[..., object], outer: str, flux: Callable[..., object], inner: str
    ) -> None:
        super().__init__()
        self.factor = factor
        self.outer = outer
        self.flux = flux
        self.inner = inner

    def bound_to(self, space: Space) -> nn.Module:
        return _BoundMeshDiffusion(self, space)


class _BoundMeshDiffusion(nn.Module):
    """The map from a state to the coefficients of a `MeshDiffusion`."""

    def __init__(self, term: MeshDiffusion, space: Space) -> None:
        super().__init__()
        meshes = [space.domain.of_field(field).bases[0] for field in range(space.fields)]
        self._meshes = [mesh for mesh in meshes if isinstance(mesh, Mesh)]
        mesh = self._meshes[0]
        samples = _samples_of(mesh)
        self._factor = term.factor
        self._flux = term.flux
        self._space = space
        self._corners = torch.as_tensor(samples.corners, device=space.place.device)
        self._wall = torch.as_tensor(_elements(mesh).wall, device=space.place.device).long()
        positions = np.einsum("sc,scd->ds", samples.shares, mesh.points[samples.corners])
        self._at_samples = space.at_points([positions])
        self._x = space.place(positions)

        outer = AXES.index(term.outer)
        inner = AXES.index(term.inner)
        fields = range(space.fields)
        self._tests = space.place(np.stack([self._test_weights(samples, f, outer) for f in fields]))
        slopes = np.stack([self._slope_weights(samples, f, inner) for f in fields], 1)
        from_values, self._from_data = space.place(slopes)
        robins = torch.stack([space.place(_robin_of(own)) for own in self._meshes])
        self._from_values = from_values - robins[:, None, None] * self._from_data
        self._areas = space.place(mesh.weights)
        self._masses = space.place(
            torch.cat([own._mode_masses(*space.modes) for own in self._meshes])
        )

    def _gives_flux(self, field: int) -> bool:
        return any(wall.condition.is_flux for wall in self._space.domain.walls(field))

    def _test_weights(self, samples: _Samples, field: int, axis: int) -> ByCorner:
        """What a unit flux along `axis` at a sample adds to each of its corners."""
        inside = -samples.areas * samples.gradients[..., axis]
        if self._gives_flux(field):
            return inside
        return inside + samples.lengths * samples.normals[:, [axis]] * samples.shares

    def _slope_weights(
        self, samples: _Samples, field: int, axis: int
    ) -> Annotated[np.ndarray, "2 samples 3"]:
        """The derivative along `axis`, from the corners' values and from ∂u/∂n there."""
        slopes = samples.gradients[..., axis]
        if self._meshes[field]._robin is None or self._gives_flux(field):
            return np.stack([slopes, np.zeros_like(slopes)])
        # The wall's condition gives ∂u/∂n = g − robin·u, in place of the triangle's own.
        normal = samples.normals[:, [axis]]
        across = np.einsum("scd,sd->sc", samples.gradients, samples.normals)
        return np.stack([slopes - normal * across, normal * samples.shares])

    def _data(self, t: Scalar) -> Annotated[Tensor, "[paths] fields points"]:
        """The walls' data at the points of the mesh, which are 0 inside."""
        walls = self._space.walls
        assert walls is not None
        zeros = torch.zeros_like(self._areas)

        def spread(amplitudes: Tensor) -> Tensor:
            return zeros.expand(*amplitudes.shape[:-1], -1).index_copy(-1, self._wall, amplitudes)

        return walls.lift.of_each(lambda part: spread)(walls(t)).unflatten(-1, (-1, len(zeros)))

    def _slopes(self, state: State) -> Values:
        values = self._space.by_field(self._space.values(state.y, state.t))
        slopes = (values[..., self._corners] * self._from_values).sum(-1)
        if self._space.walls is not None:
            slopes = slopes + (self._data(state.t)[..., self._corners] * self._from_data).sum(-1)
        return slopes.flatten(-2)

    def forward(self, state: State) -> Vector:
        space = self._space
        there = self._at_samples
        slopes = self._slopes(state)
        flux = there.pack(_LABEL, self._flux(state.t, self._x, there.unpack(slopes)), slopes)
        loads = (there.by_field(flux)[..., None] * self._tests).flatten(-2)
        zeros = loads.new_zeros(*loads.shape[:-1], len(self._areas))
        divergence = (zeros.index_add(-1, self._corners.flatten(), loads) / self._areas).flatten(-2)
        values = self._factor(state.t, space.x, space.unpack(divergence))
        return space.project(space.pack(_LABEL, values, divergence)) / self._masses
