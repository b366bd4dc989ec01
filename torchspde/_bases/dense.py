"""Matrices applied along one axis."""

from typing import Annotated

import torch
from torch import Tensor

from .._core.types import Vector
from .delegation import delegate

MatrixOf = Annotated[Tensor, "outputs inputs"]


class Dense:
    """x ↦ matrix·x along a negative `axis`."""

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
