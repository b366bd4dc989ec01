"""Whether a cloud of points fills its coordinates, or lies on a surface or a curve among them."""

import math
from typing import Annotated

import numpy as np

from .point_basis import Cloud

_NEIGHBOURS = 24
_LEAST_NEIGHBOURS = 6
_PATCHES = 256
# A patch is flat in a direction along which it spreads less than this share of its widest spread.
_FLAT = 0.25
# The factor within which the weights of a patch must add up to its length or its area.
_WEIGHT_SLACK = 2.0


def intrinsic_dimension(points: Cloud, weights: Annotated[np.ndarray, "points"]) -> int:
    """The dimension of what the points cover, from small patches of nearest neighbours.

    It is below the number of coordinates only if most patches are flat, and if their weights also
    measure the length or the area that they then have. A grid that is much finer along one axis has
    flat patches too, but its weights do not.
    """
    from scipy.spatial import KDTree

    count, coordinates = points.shape
    neighbours = min(_NEIGHBOURS, count // 8)
    if coordinates == 1 or neighbours < _LEAST_NEIGHBOURS:
        return coordinates
    # The golden ratio spreads the centres without locking onto the rows of a grid.
    centres = (np.arange(_PATCHES) * (math.sqrt(5) - 1) / 2 % 1 * count).astype(int)
    distances, patches = KDTree(points).query(points[centres], neighbours)
    offsets = points[patches] - points[patches].mean(1, keepdims=True)
    spreads = np.linalg.svd(offsets, compute_uv=False)
    dimension = int(np.median((spreads > _FLAT * spreads[:, :1]).sum(1)))
    if not 0 < dimension < coordinates:
        return coordinates
    radii = distances[:, -1]
    sizes = 2 * radii if dimension == 1 else math.pi * radii**2
    weight_per_size = np.median(weights[patches].sum(1) / sizes)
    return dimension if 1 / _WEIGHT_SLACK < weight_per_size < _WEIGHT_SLACK else coordinates
