"""Checks of the arrays from which a user makes a mesh or an eigenbasis."""

import numpy as np
from torch import Tensor

from .._core.errors import InputError
from .._core.tensors import as_real
from .domain import Cells


def real_tensor(label: str, value: object) -> Tensor:
    try:
        return as_real(label, value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{label} is not an array of real numbers.") from error


def checked_array(label: str, value: object, shape: tuple[int | str, ...]) -> np.ndarray:
    """A copy of `value` in full precision. `shape` has a name where any size above 0 will do."""
    tensor = real_tensor(label, value)
    wanted = ", ".join(map(str, shape))
    if not tensor.numel():
        raise InputError(f"{label} is empty: give ({wanted}).")
    fits = tensor.dim() == len(shape) and all(
        isinstance(size, str) or size == given
        for size, given in zip(shape, tensor.shape, strict=True)
    )
    if not fits:
        raise InputError(f"{label} has shape {tuple(tensor.shape)}: give ({wanted}).")
    if tensor.requires_grad or not tensor.isfinite().all():
        raise InputError(f"{label} must hold finite numbers, and cannot get gradients.")
    return tensor.double().numpy(force=True).copy()


def checked_cells(label: str, cells: object, points: np.ndarray) -> Cells:
    """The numbers of the corners of each simplex between `points`."""
    corners = checked_array(label, cells, ("cells", points.shape[1] + 1))
    if (corners % 1).any() or corners.min() < 0 or corners.max() >= len(points):
        raise InputError(f"{label} must list the points' numbers, from 0 to {len(points) - 1}.")
    return corners.astype(np.int64)
