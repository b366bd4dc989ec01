"""Random media: parameters that are a Gaussian field, drawn anew for each path.

This is medium format 1, which docs/reference/formats.md describes.
"""

import functools
import math
from collections.abc import Sequence
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._bases.adaptive import as_array
from .._bases.box import Box, domain_of
from .._bases.domain import Domain, Extent
from .._bases.grids import EXACT
from .._bases.intervals import Periodic
from .._core.module import safe_sqrt, shallow_copy
from .._core.per_path import PathAxis
from .._core.types import Shape
from .._noise.address import MEDIUM
from .._noise.stream import standard_normals
from .._noise.wiener import ByMode, Variances, check_variances, tabulate, variances_text
from .named_functions import NamedFunction

MEDIUM_FORMAT = 1
# By the number of coordinates, the modes on each axis of a medium that names none.
DEFAULT_MODES = {1: 257, 2: 65, 3: 17}
ByPath = Annotated[Tensor, "paths *modes"]


def circles_around(extents: Sequence[Extent]) -> tuple[Periodic, ...]:
    """The axes of a medium's modes: each periodic one, and any other at twice its length."""
    return tuple(
        Periodic(high - low if periodic else 2 * (high - low), origin=low)
        for low, high, periodic in extents
    )


class RandomMedium(NamedFunction):
    """Σⱼ √ηⱼ ξⱼ eⱼ(x), where ξⱼ depends only on the seed, the path, the medium and the mode.

    The eⱼ are Fourier modes. Between walls they have twice the length for their period, so the
    medium is stationary and does not feel the walls. Outside a run it is that of seed 0 and path 0.

    Args:
        eigenvalues: The variances ηⱼ, in any form that `QWiener` takes.
        domain: Where it is read.
        modes: How many it has on each axis, whatever a run's are.
        number: Its place among the equation's media.
    """

    eigenvalues: ByMode
    _paths: Annotated[Tensor, "[paths] 1"]

    def __init__(self, eigenvalues: Variances, domain: Domain, modes: Shape, number: int) -> None:
        super().__init__()
        self._keep("eigenvalues", eigenvalues, functions=True)
        self.axes = circles_around(domain.extents)
        self._grid_axes = domain.mode_axes
        self.modes = modes
        self.number = number
        self.format = MEDIUM_FORMAT
        self._seed = 0
        self.register_buffer("_paths", EXACT([0.0]))

    @property
    def rows(self) -> int:
        return self._paths.numel()

    @property
    def _path_numbers(self) -> Annotated[np.ndarray, "paths"]:
        return as_array(self._paths.flatten()).astype(np.int64)

    def is_drawn_for(self, seed: int, paths: Annotated[np.ndarray, "paths"]) -> bool:
        return seed == self._seed and np.array_equal(self._path_numbers, paths)

    def drawn_for(self, seed: int, paths: Annotated[np.ndarray, "paths"]) -> "RandomMedium":
        """The medium of the paths with these numbers. They are drawn when it is first read."""
        other = shallow_copy(self)
        vars(other).pop("_normals", None)
        other._seed = seed
        other._paths = EXACT(paths)[:, None]
        return other

    @functools.cached_property
    def _normals(self) -> ByPath:
        paths = self._path_numbers
        count = self.number + 1
        normals = standard_normals(self._seed, paths, count, self.modes, MEDIUM, EXACT.device)
        return normals.unflatten(-1, (count, *self.modes))[:, -1].clone()

    def variances(self, paths: int) -> Annotated[Tensor, "[paths] *modes"]:
        """The ηⱼ, for a spectrum that may have values for so many paths."""
        label = "A random parameter's eigenvalues"
        domain = domain_of(Box(*self.axes))
        table = tabulate(label, self.eigenvalues, domain, self.modes, EXACT, PathAxis(paths))
        return check_variances(label, table)

    def _waves(self, axis: int, x: Tensor, order: int) -> Annotated[Tensor, "*x modes"]:
        """The derivative of this order of the modes along an axis."""
        basis = self.axes[axis]
        modes = self.modes[axis]
        k = basis.wavenumbers(modes)
        angles = (x[..., None] - basis.start) * x.new_tensor(k)
        phases = x.new_tensor((basis.phases(modes) - order) * math.pi / 2)
        return x.new_tensor(basis.amplitudes(modes) * k**order) * torch.cos(angles - phases)

    def _derivative(self, orders: Shape, *coordinates: Tensor) -> Annotated[Tensor, "[paths] *x"]:
        """At points whose last axes are a grid's. One before those holds the paths."""
        orders = orders or (0,) * len(coordinates)
        points = torch.broadcast_tensors(*coordinates)
        shape = points[0].shape
        coefficients = (safe_sqrt(self.variances(self.rows)) * self._normals).to(points[0])
        if len(shape) > self._grid_axes:
            by_path = [x.flatten(-self._grid_axes) for x in points]
            values = self._at_paired(coefficients, by_path, orders)
            return values.unflatten(-1, shape[-self._grid_axes :])
        if len(shape) == len(points):
            values = self._on_product(coefficients, points, orders)
        else:
            values = self._at_paired(coefficients, [x.reshape(1, -1) for x in points], orders)
        values = values.reshape(-1, *shape)
        return values[0] if len(values) == 1 else values

    def _on_product(self, values: ByPath, points: Sequence[Tensor], orders: Shape) -> Tensor:
        """The series on a box's grid, axis by axis."""
        for axis, x in enumerate(points):
            line = x.movedim(axis, -1)[(0,) * (len(points) - 1)]
            values = values.movedim(1, -1) @ self._waves(axis, line, orders[axis]).T
        return values

    def _at_paired(
        self, coefficients: ByPath, points: Sequence[Tensor], orders: Shape
    ) -> Annotated[Tensor, "*batch paths points"]:
        """The series at points shaped (*batch, paths or 1, points)."""
        *others, last = (self._waves(axis, x, orders[axis]).mT for axis, x in enumerate(points))
        values = coefficients.reshape(len(coefficients), -1, self.modes[-1]) @ last
        for waves in reversed(others):
            values = (values.unflatten(-2, (-1, waves.shape[-2])) * waves.unsqueeze(-3)).sum(-2)
        return values.squeeze(-2)

    def as_text(self) -> str:
        variances = variances_text(self.eigenvalues, len(self.modes))
        return f"random, {variances}, in {' x '.join(map(str, self.modes))} modes"
