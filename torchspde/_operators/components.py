"""A large matrix as independent blocks, on which its functions cost far less.

A coefficient that varies along one axis of a box couples only the modes along that axis.
"""

from collections.abc import Callable, Sequence
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

Matrices = Annotated[Tensor, "*batch n n"]
# Up to this size, no shortcut is worth the search for it.
_SMALL_SIZE = 200
_ROUNDING = 1e-13


def allows_shortcuts(*matrices: Matrices) -> bool:
    """Whether they are large, and need no gradients, which could lead away from any structure."""
    tracks = torch.is_grad_enabled() and any(matrix.requires_grad for matrix in matrices)
    return matrices[0].shape[-1] > _SMALL_SIZE and not tracks


def is_symmetric(matrix: Matrices) -> bool:
    """Whether it is so to rounding, in each row's and column's own scale."""
    scales = matrix.abs().amax(-1, keepdim=True).sqrt()
    return bool(((matrix - matrix.mT).abs() <= _ROUNDING * scales * scales.mT).all())


def without_rounding(matrix: Matrices, fields: int) -> Matrices:
    """The matrix with 0 for the entries that are rounding, beside those of the same two fields."""
    if not allows_shortcuts(matrix):
        return matrix
    sizes = matrix.abs().unflatten(-1, (fields, -1)).unflatten(-3, (fields, -1))
    scales = (sizes.amax(-1, keepdim=True) * sizes.amax(-3, keepdim=True)).sqrt()
    return torch.where((sizes > _ROUNDING * scales).reshape(matrix.shape), matrix, 0.0)


def _components(matrices: Sequence[Matrices]) -> list[Tensor]:
    """The indices of each block that all the matrices leave apart from the others."""
    from scipy.sparse.csgraph import connected_components

    size = matrices[0].shape[-1]
    linked = torch.cat([(each != 0).reshape(-1, size, size) for each in matrices]).any(0)
    count, labels = connected_components(linked.numpy(force=True), directed=False)
    return [torch.as_tensor(np.flatnonzero(labels == label)) for label in range(count)]


def blockwise(function: Callable[..., Sequence[Matrices]], *matrices: Matrices) -> list[Matrices]:
    """The results of a function of matrices, which is given each independent block alone."""
    components = _components(matrices) if allows_shortcuts(*matrices) else []
    if len(components) < 2:
        return list(function(*matrices))
    size = matrices[0].shape[-1]
    wholes: list[Matrices] = []
    for indices in components:
        rows = indices[:, None]
        parts = function(*(matrix[..., rows, indices] for matrix in matrices))
        wholes = wholes or [part.new_zeros(*part.shape[:-2], size, size) for part in parts]
        for whole, part in zip(wholes, parts, strict=True):
            whole[..., rows, indices] = part
    return wholes
