"""Matrices applied along one axis."""

from typing import Annotated

import torch
from torch import Tensor

from .._core.types import Vector
from .delegation import delegate

MatrixOf = Annotated[Tensor, "outputs inputs"]


class Dense:
    """The map x ↦ matrix·x along a negative `axis`."""

    def __init__(self, matrix: MatrixOf) -> None:
        self.matrix = matrix

    def __call__(self, x: Vector, axis: int = -1) -> Vector:
        if x.dim() == 1:
            # `matmul` would squeeze in place, which cannot be traced.
            return (x[None] @ self.matrix.T)[0]
        if axis == -1:
            return x @ self.matrix.T
        # `matmul` would copy x into another layout first.
        stacked = x.flatten(axis + 1).reshape(-1, x.shape[axis], x.shape[axis + 1 :].numel())
        product = torch.bmm(self.matrix.expand(len(stacked), -1, -1), stacked)
        return product.view(*x.shape[:axis], -1, *x.shape[axis + 1 :])


class Mirrored(Dense):
    """A square matrix that commutes with reversal."""

    def __call__(self, x: Vector, axis: int = -1) -> Vector:
        result = delegate().mirrored(x, self.matrix)
        return super().__call__(x, axis) if result is None else result


class DenseByPath(Dense):
    """A matrix for each path, shaped (paths, outputs, inputs).

    The last `path_dims` dimensions of x belong to one path. The one before them holds the paths,
    and may have size 1 or be left out.
    """

    def __init__(self, matrix: Annotated[Tensor, "paths outputs inputs"], path_dims: int) -> None:
        super().__init__(matrix)
        self.path_dims = path_dims

    def __call__(self, x: Vector, axis: int = -1) -> Vector:
        x = x.movedim(axis, -1)
        lines = x.shape[-self.path_dims : -1]
        rows = x.reshape(*x.shape[: -self.path_dims], lines.numel(), x.shape[-1])
        product = rows @ self.matrix.mT
        return product.reshape(*product.shape[:-2], *lines, product.shape[-1]).movedim(-1, axis)


def matrix_map(matrix: Annotated[Tensor, "[paths] outputs inputs"], path_dims: int) -> Dense:
    """The map of one matrix, or of one for each path."""
    return Dense(matrix) if matrix.dim() == 2 else DenseByPath(matrix, path_dims)
