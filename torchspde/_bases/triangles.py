"""Faults of a triangulation that would change the equation without a sign."""

from typing import Annotated

import numpy as np

from .._core.errors import InputError
from .domain import Cells

PlanePoints = Annotated[np.ndarray, "points 2"]
Sides = Annotated[np.ndarray, "sides 2"]
# As a share of a side's length: a narrower gap beside it is rounding, and no slit.
_LEAST_GAP = 1e-4
_SIDES_AT_ONCE = 128


def _near(points: PlanePoints, side: np.ndarray) -> str:
    x, y = points[side].mean(0)
    return f"near ({x:g}, {y:g})"


def _outline(points: PlanePoints, cells: Cells) -> Sides:
    """The sides that belong to one triangle only, each with that triangle on its left."""
    clockwise = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
    turned = np.where(clockwise[:, None], cells[:, ::-1], cells)
    sides = np.stack([turned, np.roll(turned, -1, 1)], -1).reshape(-1, 2)
    # One number for each side, and that of the same side in the other direction.
    forth = sides @ [len(points), 1]
    back = sides @ [1, len(points)]
    _, first, counts = np.unique(forth, return_index=True, return_counts=True)
    if counts.max() > 1:
        raise InputError(
            f"Mesh: triangles overlap {_near(points, sides[first[counts.argmax()]])}. List each "
            "once, and let no corner cross the side that faces it."
        )
    return sides[~np.isin(forth, back)]


def require_tiling(points: PlanePoints, cells: Cells) -> None:
    """Refuse triangles that overlap, or that touch without sharing a side.

    Every side without a neighbour becomes a wall, so the domain must end there.
    """
    outline = _outline(points, cells)
    # As complex numbers. `outside` lies just beyond the middle of each side.
    starts, ends = (points @ [1, 1j])[outline.T]
    outside = (starts + ends) / 2 - 1j * _LEAST_GAP * (ends - starts)
    for at in range(0, len(outline), _SIDES_AT_ONCE):
        z = outside[at : at + _SIDES_AT_ONCE, None]
        # The outline winds around a point once for each triangle that covers it.
        covered = np.angle((ends - z) * (starts - z).conj()).sum(1) > np.pi
        if covered.any():
            raise InputError(
                f"Mesh: triangles meet {_near(points, outline[at + covered.argmax()])} without "
                "sharing their corners, which would put a wall between them. Merge points that "
                "coincide, and put no corner in the middle of a side. For a slit, leave a gap."
            )
