"""Roots and powers whose gradients stay finite at a base of exactly 0.

Such a base is common: u on a Dirichlet wall, or the constant mode's eigenvalue. The chain rule
multiplies the root's infinite slope by a 0 there, which gives NaN. Here that slope counts as 0.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .tensors import is_func_wrapped

_ROOTS = (torch.sqrt, Tensor.sqrt)
_POWERS = (torch.pow, Tensor.pow, Tensor.__pow__)


def is_differentiated(value: object) -> bool:
    """Whether `value` needs gradients, or has a tangent as it does in Milstein's B′."""
    if not isinstance(value, Tensor):
        return False
    if value.requires_grad and torch.is_grad_enabled():
        return True
    return not torch.compiler.is_compiling() and is_func_wrapped(value)


def sqrt(base: Tensor) -> Tensor:
    """√base."""
    if not is_differentiated(base):
        return base.sqrt()
    is_zero = base == 0
    return torch.where(is_zero, 0.0, torch.where(is_zero, 1.0, base).sqrt())


def _is_root(exponent: object) -> bool:
    """Whether a power may have an infinite derivative at 0, where its value is 0."""
    if isinstance(exponent, float):
        return exponent > 0 and not exponent.is_integer()
    return isinstance(exponent, Tensor) and exponent.is_floating_point()


def power(base: Any, exponent: Any) -> Any:
    """base ** exponent, for numbers, tensors and anything else that has powers."""
    if not (is_differentiated(base) and _is_root(exponent)):
        return base**exponent
    is_zero = base == 0
    if isinstance(exponent, Tensor):
        is_zero = is_zero & (exponent > 0) & (exponent != 1)
    return torch.where(is_zero, 0.0, torch.where(is_zero, 1.0, base) ** exponent)


class FiniteRoots(TorchFunctionMode):
    """A context in which a user's function takes its roots by `sqrt` and `power`.

    Attributes:
        took_one: whether any root was taken in it.
        needed_gradients: whether the base of any needed gradients.
    """

    def __init__(self) -> None:
        super().__init__()
        self.took_one = False
        self.needed_gradients = False

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        if kwargs or not (func in _ROOTS or (func in _POWERS and _is_root(args[1]))):
            return func(*args, **(kwargs or {}))
        self.took_one = True
        self.needed_gradients = self.needed_gradients or is_differentiated(args[0])
        return sqrt(*args) if func in _ROOTS else power(*args)
