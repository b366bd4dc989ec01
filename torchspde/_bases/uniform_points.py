"""Points that are uniform in a domain's length, area or volume."""

from typing import Annotated

import numpy as np

from .domain import Domain
from .point_basis import PointBasis

Uniforms = Annotated[np.ndarray, "points numbers"]
PointList = Annotated[np.ndarray, "points coordinates"]


def _in_cells(basis: PointBasis, uniforms: Uniforms) -> PointList:
    """The first number picks a cell by its size, and the next ones a point in that."""
    corners = basis.points[basis.cells]
    sides = corners[:, 1:] - corners[:, :1]
    sizes = np.sqrt(np.abs(np.linalg.det(sides @ sides.swapaxes(1, 2)))).cumsum()
    cells = np.searchsorted(sizes, uniforms[:, 0] * sizes[-1])
    # The gaps between sorted uniform numbers are uniform on a simplex.
    cuts = np.sort(uniforms[:, 1 : corners.shape[1]], axis=1)
    shares = np.diff(cuts, axis=1, prepend=0.0, append=1.0)
    return np.einsum("pc,pcd->pd", shares, corners[cells])


def uniform_points(domain: Domain, uniforms: Annotated[np.ndarray, "points 4"]) -> PointList:
    """A point from each four uniform numbers. On a sphere it is a longitude and a latitude."""
    if domain.radius is not None:
        return np.stack([2 * np.pi * uniforms[:, 0], np.arcsin(2 * uniforms[:, 1] - 1)], 1)
    columns = []
    for basis in domain.bases:
        if isinstance(basis, PointBasis):
            columns.append(_in_cells(basis, uniforms))
            uniforms = uniforms[:, basis.cells.shape[1] :]
        else:
            columns.append(basis.start + basis.length * uniforms[:, :1])
            uniforms = uniforms[:, 1:]
    return np.hstack(columns)
