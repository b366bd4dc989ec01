"""Values at the points of a mesh, as an image."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np

from .._core.errors import InputError

_PIXELS = 320


def rasterized(
    points: Sequence[np.ndarray], cells: np.ndarray, *fields: Annotated[np.ndarray, "*lead points"]
) -> tuple[list[np.ndarray], list[Annotated[np.ndarray, "*lead x y"]]]:
    """A regular grid, and the `fields` on it. They are NaN outside the triangles."""
    from matplotlib.tri import Triangulation

    if len(points) != 2:
        raise InputError("Only a plane Eigenbasis can be drawn. Plot its values() yourself.")
    size = max(np.ptp(along) for along in points) / _PIXELS
    grid = [np.arange(along.min() + size / 2, along.max(), size) for along in points]
    x, y = np.meshgrid(*grid, indexing="ij")
    found = Triangulation(*points, cells).get_trifinder()(x, y)
    corners = np.stack([*points, np.ones(len(points[0]))], -1)[cells]
    shares = np.einsum("dij,ijdc->ijc", [x, y, np.ones_like(x)], np.linalg.inv(corners)[found])
    shares = np.where(found[..., None] < 0, np.nan, shares).astype(np.float32)
    at = cells[found]
    flat = [field.astype(np.float32) for field in fields]
    return grid, [sum(f[..., at[..., c]] * shares[..., c] for c in range(3)) for f in flat]
