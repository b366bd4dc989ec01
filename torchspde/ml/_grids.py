"""The points at which samples are stored."""

import numpy as np

from .._bases import series
from .._bases.axis import PointArray
from .._bases.box import Box
from .._bases.eigenbasis import Scattered
from .._bases.intervals import Dirichlet
from .._core.types import Shape


def has_own_points(box: Box) -> bool:
    """Whether the basis comes with its points, as a mesh does, in place of a uniform grid."""
    return isinstance(box.axes[0], Scattered)


def stored_points(box: Box, shape: Shape, closed: bool) -> list[PointArray]:
    """Where results are given, which `closed` continues to the walls if that keeps the spacing.

    The grid of sines stops one cell short of each wall, and any other half a cell.
    """
    points = series.collocation_points(box, shape)
    for number, axis in enumerate(box.axes):
        if closed and box.is_fast_along(number) and isinstance(axis, Dirichlet):
            points[number] = np.r_[axis.start, points[number], axis.start + axis.length]
    return points
