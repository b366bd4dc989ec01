"""How a check calls a user's function, and how it compares two results."""

import contextlib
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._core.functions import Misread
from .._core.interruptions import REFUSALS, pass_on_interruption


@contextlib.contextmanager
def inconclusive_if_it_fails() -> Iterator[None]:
    """Leave the block if a function refuses a state, size or dtype that the run may never meet."""
    try:
        yield
    except Misread:
        raise
    except REFUSALS as error:
        pass_on_interruption(error)


def finite_part(values: Tensor) -> Tensor:
    """The values, with 0 for those that are NaN or infinite."""
    return values.nan_to_num(0.0, 0.0, 0.0)


def differ(first: Tensor, second: Tensor, scale: Tensor | float) -> bool:
    """Whether two results differ by more than rounding.

    `scale` is the size that such a result has in this problem. A result that is itself only
    rounding is measured against that, and a larger one against its own size.
    """
    share = max(1e-5, 1e4 * torch.finfo(first.dtype).eps)
    tolerance = share * (finite_part(first).abs().max() + scale)
    same = (first == second) | (first.isnan() & second.isnan())
    return not (same | ((first - second).abs() <= tolerance)).all().item()


def changes_with_other_paths(
    in_one_batch: Callable[[], Tensor],
    in_another: Callable[[], Tensor],
    scale: Tensor | float,
    known: Tensor | None = None,
) -> bool:
    """Whether one path's result depends on the batch that it is in.

    `known` is what `in_one_batch` has given before, which saves a call.
    """
    first = in_one_batch() if known is None else known
    if not differ(first, in_another(), scale):
        return False
    # A function that draws random numbers differs from itself too, and cannot be judged.
    return not differ(first, in_one_batch(), scale)
