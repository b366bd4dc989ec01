"""Values at the points of a mesh, as an image."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np

from .._core.errors import InputError

_PIXELS = 320


def is_cylinder(points: Sequence[np.ndarray], field: np.ndarray) -> bool:
    """Whether the field has an axis for z, after that of the pairs of x and y."""
    return len(points) == 3 and field.shape[-2:] == (len(points[0]), len(points[2]))


def rasterized(
    points: Sequence[np.ndarray], cells: np.ndarray, *fields: Annotated[np.ndarray, "*lead points"]
) -> tuple[list[np.ndarray], list[Annotated[np.ndarray, "*lead x y"]]]:
    """A regular grid, and the `fields` on it. They are NaN outside the triangles.

    Of a cylinder, it keeps the middle z alone.
    """
    from matplotlib.tri import Triangulation

    if is_cylinder(points, fields[0]):
        middle = len(points[2]) // 2
        grid, images = rasterized(points[:2], cells, *(field[..., middle] for field in fields))
        return [*grid, points[2][[middle]]], [image[..., None] for image in images]
    if len(points) != 2:
        raise InputError("Only a plane Eigenbasis can be drawn. Plot its values() yourself.")
    pixel = max(np.ptp(along) for along in points) / _PIXELS
    grid = [np.arange(along.min() + pixel / 2, along.max(), pixel) for along in points]
    x, y = np.meshgrid(*grid, indexing="ij")
    # The triangle of each pixel, or −1, and the pixel's barycentric coordinates there.
    found = Triangulation(*points, cells).get_trifinder()(x, y)
    corners = np.stack([*points, np.ones(len(points[0]))], -1)[cells]
    shares = np.einsum("dij,ijdc->ijc", [x, y, np.ones_like(x)], np.linalg.inv(corners)[found])
    shares = np.where(found[..., None] < 0, np.nan, shares).astype(np.float32)
    corner_numbers = cells[found]

    def image(field: np.ndarray) -> np.ndarray:
        single = field.astype(np.float32)
        return sum(single[..., corner_numbers[..., c]] * shares[..., c] for c in range(3))

    return grid, [image(field) for field in fields]
