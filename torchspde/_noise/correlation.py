"""Correlation between the noises of several fields."""

from typing import Annotated

import torch
from torch import Tensor

from .._core.errors import InputError
from .._core.module import safe_sqrt

Square = Annotated[Tensor, "fields fields"]
# How far a given matrix may be off, as one in float32 is.
_SLACK = 1e-6
_LEAST_PIVOT = 1e-12


def root_of(correlation: Square, fields: int) -> Square:
    """The lower triangle L with L·Lᵀ = correlation.

    This is Cholesky's method, written out because PyTorch's refuses a singular matrix, such as
    that of two fields with the same noise.
    """
    _require_correlation(correlation, fields)
    rest = (correlation + correlation.T) / 2
    columns = []
    for field in range(fields):
        pivot = rest[field, field]
        # A field whose noise the earlier ones determine adds no noise of its own.
        is_new = pivot > _LEAST_PIVOT
        is_below = torch.arange(fields, device=rest.device) >= field
        column = rest[field] / torch.where(is_new, safe_sqrt(pivot), 1.0)
        column = torch.where(is_below & is_new, column, 0.0)
        columns.append(column)
        rest = rest - torch.outer(column, column)
    if rest.abs().max() > _SLACK:
        raise InputError(
            f"No noises can have correlation={correlation.tolist()}: the matrix has a negative "
            "eigenvalue. Bring its entries nearer to 0."
        )
    return torch.stack(columns, 1)


def _require_correlation(correlation: Square, fields: int) -> None:
    if correlation.shape != (fields, fields):
        raise InputError(
            f"correlation has shape {tuple(correlation.shape)}: give a row of {fields} numbers for "
            f"each of the {fields} field(s)."
        )
    asymmetry = (correlation - correlation.T).abs().max()
    off_one = (correlation.diagonal() - 1).abs().max()
    if asymmetry > _SLACK or off_one > _SLACK:
        raise InputError(
            f"correlation={correlation.tolist()} must be symmetric, with 1 on its diagonal. The "
            "noises' sizes go in diffusion."
        )
