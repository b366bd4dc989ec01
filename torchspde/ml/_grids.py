"""The points at which samples are stored."""

import numpy as np

from .._bases import series
from .._bases.box import Box
from .._bases.intervals import Dirichlet, PointArray
from .._types import Shape


def stored_points(box: Box, shape: Shape, closed: bool) -> list[PointArray]:
    """The collocation points, which `closed` continues to the walls where they keep their spacing.

    A Dirichlet grid stops one cell short of each wall, and a Neumann grid half a cell.
    """
    return [
        np.concatenate([[0.0], x, [axis.length]]) if closed and isinstance(axis, Dirichlet) else x
        for axis, x in zip(box.axes, series.collocation_points(box, shape), strict=True)
    ]
