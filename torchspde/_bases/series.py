"""Operations on coefficients whose last dimensions are the modes of each axis."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._types import Shape
from .box import Box, boundary_line
from .dense import Dense
from .intervals import PointArray

Series = Annotated[Tensor, "*batch *modes"]
_MATRIX_NUMBERS = 2**22


def resize(coefficients: Series, modes: Shape) -> Series:
    """Cut off, or pad with zeros, to `modes`."""
    changes = [new - old for new, old in zip(modes, coefficients.shape[-len(modes) :], strict=True)]
    if not any(changes):
        return coefficients
    return pad(coefficients, [amount for change in reversed(changes) for amount in (0, change)])


def evaluate(
    box: Box, coefficients: Series, points: Sequence[PointArray], boundary: bool = True
) -> Annotated[Tensor, "*batch *points"]:
    """The series on the product of each axis's `points`; `boundary` adds Dirichlet values."""
    values, dtype, device = coefficients, coefficients.dtype, coefficients.device
    for axis, (basis, x) in enumerate(zip(box.axes, points, strict=True), start=-box.dimensions):
        modes = values.shape[axis]
        pieces = np.array_split(x, -(-len(x) * modes // _MATRIX_NUMBERS) or 1)
        matrices = (
            torch.as_tensor(basis.functions(p, modes), dtype=dtype, device=device) for p in pieces
        )
        parts = [Dense(matrix)(values, axis) for matrix in matrices]
        values = parts[0] if len(parts) == 1 else torch.cat(parts, axis)
    line = boundary_line(box, points[0]) if boundary else None
    return values if line is None else values + torch.as_tensor(line, dtype=dtype, device=device)


def collocation_points(box: Box, modes: Shape) -> list[PointArray]:
    return [axis.grid_for(n, "collocation").points for axis, n in zip(box.axes, modes, strict=True)]


def cell_volume(box: Box, modes: Shape) -> float:
    volume = 1.0
    for axis, n in zip(box.axes, modes, strict=True):
        volume *= axis.grid_for(n, "collocation").spacing
    return volume
