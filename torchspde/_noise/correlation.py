"""Correlation between the noises of several fields."""

from typing import Annotated

import torch
from torch import Tensor

from .._core.errors import InputError
from .._core.module import safe_sqrt

Square = Annotated[Tensor, "fields fields"]
_SLACK = 1e-6


def root_of(correlation: Square, fields: int) -> Square:
    """The lower triangle L with L·Lᵀ = correlation, which may be singular."""
    if correlation.shape != (fields, fields):
        raise InputError(
            f"correlation has shape {tuple(correlation.shape)}: give a row of {fields} numbers for "
            f"each of the {fields} field(s)."
        )
    if (correlation - correlation.T).abs().max() > _SLACK or (
        correlation.diagonal() - 1
    ).abs().max() > _SLACK:
        raise InputError(
            f"correlation={correlation.tolist()} must be symmetric, with 1 on its diagonal. The "
            "noises' sizes go in diffusion."
        )
    rest, columns = (correlation + correlation.T) / 2, []
    for field in range(fields):
        pivot, below = rest[field, field], torch.arange(fields, device=rest.device) >= field
        is_new = pivot > 1e-12
        columns.append(rest[field] * below * is_new / torch.where(is_new, safe_sqrt(pivot), 1.0))
        rest = rest - torch.outer(columns[-1], columns[-1])
    if rest.abs().max() > _SLACK:
        raise InputError(
            f"No noises can have correlation={correlation.tolist()}: the matrix has a negative "
            "eigenvalue. Bring its entries nearer to 0."
        )
    return torch.stack(columns, 1)
