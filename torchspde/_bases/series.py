"""Coefficients whose last dimensions are the modes of each axis."""

from typing import Annotated

from torch import Tensor
from torch.nn.functional import pad

from .._core.types import Shape

Series = Annotated[Tensor, "*batch *modes"]


def resize(coefficients: Series, modes: Shape) -> Series:
    """The coefficients cut off, or padded with zeros, to `modes`."""
    present = coefficients.shape[-len(modes) :]
    if tuple(present) == tuple(modes):
        return coefficients
    # `pad` takes the amounts before and after each axis, from the last axis to the first.
    amounts: list[int] = []
    for new, old in zip(reversed(modes), reversed(present), strict=True):
        amounts += [0, new - old]
    return pad(coefficients, amounts)
