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


def summed(box, coefficients, points):  # type: ignore[no-untyped-def]  # BRIDGE: use Domain.evaluate
    return box.evaluate(coefficients, points)


def collocation_points(box, modes):  # type: ignore[no-untyped-def]  # BRIDGE: use Domain.result_points
    return box.result_points(modes)


def coordinates(box, modes):  # type: ignore[no-untyped-def]  # BRIDGE: use Domain.result_coordinates
    return box.result_coordinates(modes)


def cell_volumes(box, modes):  # type: ignore[no-untyped-def]  # BRIDGE: use Domain.result_weights
    return box.result_weights(modes)
