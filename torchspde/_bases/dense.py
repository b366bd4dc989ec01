"""Matrices applied along one axis."""

from typing import Annotated, Literal

import torch
from torch import Tensor

from .._types import Vector

Side = Literal["modes", "points"]
MatrixOf = Annotated[Tensor, "outputs inputs"]
# Below this size the extra passes over the data cost more than half a matrix saves.
_FOLD_FROM = 96


def _times(matrix: MatrixOf, x: Annotated[Tensor, "*batch inputs columns"]) -> Tensor:
    if x.dim() == 2:
        return matrix @ x
    # `matmul` would copy x into another layout first.
    stacked = x.flatten(0, -3)
    product = torch.bmm(matrix.expand(stacked.shape[0], -1, -1), stacked)
    return product.unflatten(0, x.shape[:-2])


class Dense:
    """x ↦ matrix·x along a negative `axis`. With `paths_last`, paths stay adjacent in memory."""

    def __init__(self, matrix: MatrixOf, paths_last: bool = False) -> None:
        self.matrix, self.paths_last = matrix.contiguous(), paths_last

    def __call__(self, x: Vector, axis: int = -1) -> Vector:
        if axis < -1:
            return _times(self.matrix, x.flatten(axis + 1)).unflatten(-1, x.shape[axis + 1 :])
        if self.paths_last and x.dim() > 1:
            return _times(self.matrix, x.mT).mT
        return x @ self.matrix.T


def _halves(x: Annotated[Tensor, "*batch size columns"], side: Side) -> tuple[Tensor, Tensor]:
    """The parts of x that are even and odd about the midpoint."""
    if side == "modes":
        return x[..., 0::2, :], x[..., 1::2, :]
    left, right = x.chunk(2, dim=-2)
    return left + right.flip(-2), left - right.flip(-2)


class Folded:
    """A matrix that maps even to even and odd to odd, applied as two quarter-size blocks."""

    def __init__(self, matrix: MatrixOf, source: Side, target: Side) -> None:
        self.source, self.target = source, target
        scale = 0.5 ** [source, target].count("points")
        even, odd = _halves(matrix * scale, target)
        self.blocks = torch.stack([_halves(even.T, source)[0].T, _halves(odd.T, source)[1].T])

    def __call__(self, x: Vector, axis: int = -1) -> Vector:
        if x.dim() == 1:
            return self(x[None])[0]
        even, odd = _halves(x.mT, self.source)
        if x.dim() == 2:
            even, odd = torch.bmm(self.blocks, torch.stack([even, odd])).unbind()
        else:
            even, odd = _times(self.blocks[0], even), _times(self.blocks[1], odd)
        if self.target == "modes":
            return torch.stack([even, odd], dim=-2).flatten(-3, -2).mT
        return torch.cat([even + odd, (even - odd).flip(-2)], dim=-2).mT


def dense_map(
    matrix: MatrixOf, source: Side, target: Side, paths_last: bool, symmetric: bool
) -> Dense | Folded:
    foldable = all(size % 2 == 0 and size >= _FOLD_FROM for size in matrix.shape)
    if paths_last and symmetric and foldable:
        return Folded(matrix, source, target)
    return Dense(matrix, paths_last)
