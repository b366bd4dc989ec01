"""Second derivatives of values on a mesh, from a quadratic that is fitted around each point."""

from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np

from .._core.errors import InputError
from .point_basis import Cloud

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

# A fit is refused if its least singular value is below this.
_LEAST_SINGULAR = 1e-9
# Near points count for more, which halves the error on smooth modes.
_FALLOFF = 4.0


class Curvatures(NamedTuple):
    """The matrices of the two second derivatives that the Laplacian does not give."""

    # (∂ₓ² − ∂ᵧ²)/2
    stretch: "csr_matrix"
    # ∂ₓ∂ᵧ
    shear: "csr_matrix"


def curvatures(
    points: Cloud, neighbours: "csr_matrix", on_wall: Annotated[np.ndarray, "points"]
) -> Curvatures:
    """The fits over two rings of `neighbours`, and over three for a point on the wall.

    The mean of the slopes, taken twice, would be wrong by a fixed share along the wall.
    """
    from scipy import sparse

    two_rings = neighbours @ neighbours
    patches = (two_rings + sparse.diags(on_wall.astype(float)) @ two_rings @ neighbours).tocsr()
    patches.eliminate_zeros()
    sizes = np.diff(patches.indptr)
    stretch = np.zeros(patches.nnz)
    shear = np.zeros(patches.nnz)
    for size in np.unique(sizes):
        centres = np.flatnonzero(sizes == size)
        entries = patches.indptr[centres, None] + np.arange(size)
        offsets = points[patches.indices[entries]] - points[centres, None]
        stretch[entries], shear[entries] = _fit_weights(offsets, points[centres])
    layout = (patches.indices, patches.indptr)
    return Curvatures(sparse.csr_matrix((stretch, *layout)), sparse.csr_matrix((shear, *layout)))


def _fit_weights(
    offsets: Annotated[np.ndarray, "patches points 2"], centres: Cloud
) -> Annotated[np.ndarray, "2 patches points"]:
    """Each point's weight in the stretch and in the shear of its patch."""
    radii = np.abs(offsets).max((1, 2))[:, None]
    x, y = np.moveaxis(offsets, -1, 0) / radii
    monomials = np.stack([x**2 - y**2, 2 * x * y, x**2 + y**2, x, y, np.ones_like(x)], -1)
    ranks = np.linalg.matrix_rank(monomials, tol=_LEAST_SINGULAR)
    if ranks.min() < monomials.shape[-1]:
        x, y = centres[ranks.argmin()]
        raise InputError(
            f"Near ({x:g}, {y:g}) the Mesh has too few points for a second derivative. Refine it, "
            "so that it is at least two triangles wide."
        )
    nearness = np.exp(-_FALLOFF * (x**2 + y**2))
    fit = np.linalg.pinv(nearness[..., None] * monomials)
    return 2 * fit[:, :2].swapaxes(0, 1) * nearness / radii**2
