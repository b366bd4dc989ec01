"""Values at the points of a mesh, as an image."""

from typing import Annotated

import numpy as np

Segments = Annotated[np.ndarray, "segments ends coordinates"]
_PIXELS = 320


class Raster:
    """A regular grid of pixels over the triangles `cells` between the points `x` and `y`.

    Attributes:
        x, y: the middles of the pixels.
        outline: the edges that belong to one triangle only.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, cells: np.ndarray) -> None:
        from matplotlib.tri import Triangulation

        pixel = max(np.ptp(x), np.ptp(y)) / _PIXELS
        self.x = np.arange(x.min() + pixel / 2, x.max(), pixel)
        self.y = np.arange(y.min() + pixel / 2, y.max(), pixel)
        pixels = np.meshgrid(self.x, self.y, indexing="ij")
        # The triangle of each pixel, or −1, and the pixel's barycentric coordinates there.
        found = Triangulation(x, y, cells).get_trifinder()(*pixels)
        corners = np.stack([x, y, np.ones(len(x))], -1)[cells]
        homogeneous = [*pixels, np.ones(found.shape)]
        shares = np.einsum("dij,ijdc->ijc", homogeneous, np.linalg.inv(corners)[found])
        self._shares = np.where(found[..., None] < 0, np.nan, shares).astype(np.float32)
        self._corners = cells[found]

        edges = np.sort(cells[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2))
        edges, counts = np.unique(edges, axis=0, return_counts=True)
        self.outline: Segments = np.stack([x, y], -1)[edges[counts == 1]]

    def image(
        self, movie: Annotated[np.ndarray, "times points [z]"]
    ) -> Annotated[np.ndarray, "times x y [z]"]:
        """The movie at the pixels. It is NaN outside the triangles."""
        single = np.moveaxis(movie, 1, -1).astype(np.float32)
        image = sum(single[..., self._corners[..., c]] * self._shares[..., c] for c in range(3))
        return np.moveaxis(np.asarray(image), (-2, -1), (1, 2))
