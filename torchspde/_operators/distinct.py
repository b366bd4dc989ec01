"""Equal matrices in a stack, whose functions need to be worked out only once."""

from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import torch_internals

# With fewer matrices, finding the equal ones costs more than it saves.
_LEAST_TO_SORT = 512


class Distinct(NamedTuple):
    """The distinct `matrices` of a stack, and `which` of them each of its matrices is."""

    matrices: Annotated[Tensor, "[paths] distinct slots slots"]
    which: Annotated[Tensor, "blocks"] | slice


def _may_have_derivatives(matrices: Tensor) -> bool:
    return (
        matrices.requires_grad
        or torch_internals.may_be_in_func_transform()
        or torch_internals.may_be_in_forward_mode()
    )


def distinct(matrices: Annotated[Tensor, "[paths] blocks slots slots"]) -> Distinct:
    """The matrices without repeats. All stay under differentiation, since theirs may differ."""
    if matrices.shape[-3] < _LEAST_TO_SORT or matrices.is_meta or _may_have_derivatives(matrices):
        return Distinct(matrices, slice(None))
    rows = matrices.movedim(-3, 0).flatten(1).contiguous().cpu().numpy()
    as_bytes = rows.view(f"V{rows[0].nbytes}").ravel()
    _, first, which = np.unique(as_bytes, return_index=True, return_inverse=True)
    return Distinct(matrices[..., first, :, :], torch.as_tensor(which, device=matrices.device))
