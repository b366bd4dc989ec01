"""Operations on coefficients whose last dimensions are the modes of each axis."""

import functools
from collections.abc import Sequence
from typing import Annotated

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.types import Shape
from .axis import PointArray
from .box import Box
from .dense import Dense

Series = Annotated[Tensor, "*batch *modes"]
_MATRIX_NUMBERS = 2**22


def resize(coefficients: Series, modes: Shape) -> Series:
    """Cut off, or pad with zeros, to `modes`."""
    changes = [new - old for new, old in zip(modes, coefficients.shape[-len(modes) :], strict=True)]
    if not any(changes):
        return coefficients
    return pad(coefficients, [amount for change in reversed(changes) for amount in (0, change)])


def summed(
    box: Box, coefficients: Series, points: Sequence[PointArray]
) -> Annotated[Tensor, "*batch *points"]:
    """The series on the product of each axis's `points`, without what the walls' data add."""
    if len(box.by_field) > 1:
        fields = zip(box.by_field, coefficients.unbind(-1 - box.dimensions), strict=True)
        return torch.stack([summed(*part, points) for part in fields], -1 - box.dimensions)
    values = coefficients
    for axis, (basis, x) in enumerate(zip(box.axes, points, strict=True), start=-box.dimensions):
        modes = values.shape[axis]
        pieces = np.array_split(x, -(-x.shape[-1] * modes // _MATRIX_NUMBERS) or 1, axis=-1)
        parts = [Dense(basis.table(piece, modes).to(values))(values, axis) for piece in pieces]
        values = parts[0] if len(parts) == 1 else torch.cat(parts, axis)
    return values


def collocation_points(box: Box, modes: Shape) -> list[PointArray]:
    """Where results are given. Those of a mesh are shaped (coordinates, points)."""
    return [axis.start + grid.points for axis, grid in zip(box.axes, box.shown(modes), strict=True)]


def coordinates(box: Box, modes: Shape) -> list[PointArray]:
    """`collocation_points` for each of x, y and z. On a mesh they pair up point by point."""
    points = collocation_points(box, modes)
    return list(points[0]) if box.is_scattered else points


def cell_volumes(box: Box, modes: Shape) -> Annotated[np.ndarray, "*points"]:
    return functools.reduce(np.multiply.outer, [grid.weights for grid in box.shown(modes)])
