"""Turning a user's numbers into tensors, and finding tensors in nested arguments."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from .errors import InputError

Nested = TypeVar("Nested")
# Within a step, `isinstance` takes tuples: the compiler of PyTorch 2.9 cannot trace `list | tuple`.
LISTS = (list, tuple)
_NEVER_TENSORS = {int, float, bool, type(None), slice}
NO_VMAP = (
    "torch.vmap cannot batch a solve, which looks at its numbers. Its paths are a batch already: "
    "give paths=n, with an initial value for each, or parameters shaped (n, 1)."
)


def leaves(value: object) -> Iterator[object]:
    """All that `value` holds in nested lists, tuples and dicts, or else `value` itself."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, LISTS):
        for item in value:
            yield from leaves(item)
    else:
        yield value


def tensors_in(value: object) -> list[Tensor]:
    """The tensors among the `leaves` of `value`. It is called often, and so does not recurse."""
    found = []
    pending = [value]
    while pending:
        item: Any = pending.pop()
        if type(item) in _NEVER_TENSORS:
            continue
        if isinstance(item, LISTS):
            pending += item
        elif isinstance(item, dict):
            pending += item.values()
        elif isinstance(item, Tensor):
            found.append(item)
    return found[::-1]


def replace_tensors(value: Nested, replace: Callable[[Tensor], Tensor]) -> Nested:
    """`value` with `replace(tensor)` for each tensor in its plain lists, tuples and dicts."""
    given: Any = value
    if isinstance(given, Tensor):
        return cast(Nested, replace(given))
    if type(given) in LISTS:
        return type(given)([replace_tensors(item, replace) for item in given])
    if type(given) is dict:
        return cast(Nested, {key: replace_tensors(item, replace) for key, item in given.items()})
    return value


def is_func_wrapped(tensor: Tensor) -> bool:
    """Whether `tensor` belongs to a transform of `torch.func`, such as grad or vmap."""
    return torch.func.debug_unwrap(tensor, recurse=False) is not tensor


def _refuse_batched(tensor: Tensor) -> None:
    # Each vmap hides one axis.
    if not torch.compiler.is_compiling() and torch.func.debug_unwrap(tensor).dim() > tensor.dim():
        raise InputError(NO_VMAP)


def require_real(label: str, value: object) -> None:
    """Refuse complex numbers."""
    is_complex = value.is_complex() if isinstance(value, Tensor) else np.iscomplexobj(value)  # type: ignore[arg-type]
    if is_complex:
        raise InputError(
            f"{label} is complex, and fields are real by default. With ts.equation(complex=True), "
            "formulas and initial values may be complex, and all else comes in parts: a + i*b."
        )


def as_real(label: str, value: object) -> Tensor:
    """Numbers as a tensor. One that is real already stays as it is, and all else is float64.

    Raises TypeError or ValueError for what is not an array of numbers.
    """
    if isinstance(value, Tensor):
        require_real(label, value)
        _refuse_batched(value)
        return value if value.is_floating_point() else value.double()
    if isinstance(value, LISTS) and _holds_tensors(value):
        # `as_tensor` would cut a list's tensors off from their gradients.
        return _stacked([as_real(label, item).double() for item in value])
    array = np.asarray(value)
    require_real(label, array)
    if array.dtype.kind not in "biufO" or (array.dtype.hasobject and None in array):
        raise TypeError
    return torch.from_numpy(array.astype(np.float64, order="C"))


def _holds_tensors(value: object) -> bool:
    if isinstance(value, LISTS):
        return any(map(_holds_tensors, value))
    return isinstance(value, Tensor)


def _stacked(parts: list[Tensor]) -> Tensor:
    """The parts along a new first axis, on a device other than the CPU if one of them is."""
    device = max((part.device for part in parts), key=lambda where: where.type != "cpu")
    has_value_per_path = any(part.dim() > 1 and part.shape[-1] == 1 for part in parts)
    if has_value_per_path:
        parts = list(torch.broadcast_tensors(*parts))
    return torch.stack([part.to(device) for part in parts])


def largest_finite(tensor: Tensor) -> float:
    """The largest absolute value among the finite entries."""
    return tensor.nan_to_num(0.0, 0.0, 0.0).abs().max().item()
