"""The results of traced operators, of which only the shape and the type matter.

A large result is left unwritten, so tracing a field costs neither time nor memory.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.tensors import tensors_in
from .._core.torch_internals import Operator
from .._core.types import Shape
from .operations import ELEMENTWISE, FILLS

# Up to this many numbers, it is quicker to let PyTorch work the result out.
_FEW_NUMBERS = 2**14


def stand_in(tensor: Tensor) -> Tensor:
    """A new contiguous tensor with the shape and type of this one."""
    if tensor.numel() > _FEW_NUMBERS:
        return tensor.new_empty(tensor.shape)
    return tensor.detach().clone(memory_format=torch.contiguous_format)


def _corner(argument: object) -> object:
    """An argument with each of its tensors cut down to one number."""
    if isinstance(argument, list):
        return [_corner(item) for item in argument]
    return argument[(slice(1),) * argument.dim()] if isinstance(argument, Tensor) else argument


def _shape(name: str, tensors: Sequence[Tensor], arguments: Sequence[Any]) -> Shape | None:
    """The result's shape, for the operators that make large tensors in most steps."""
    shapes = [tuple(tensor.shape) for tensor in tensors]
    if name in ELEMENTWISE or name == "clone" or (name in FILLS and name.endswith("_like")):
        return np.broadcast_shapes(*shapes)
    if name == "cat":
        axis = arguments[1] if len(arguments) > 1 else 0
        joined = list(shapes[0])
        joined[axis] = sum(shape[axis] for shape in shapes)
        others = {tuple(np.delete(shape, axis)) for shape in shapes}
        return tuple(joined) if len(others) == 1 else None
    return None


def result_of(
    name: str, operator: Operator, arguments: Sequence[Any], options: Mapping[str, object]
) -> Any:
    """What the operator returns, with any numbers in it."""
    tensors = list(tensors_in(arguments))
    is_large = any(tensor.numel() > _FEW_NUMBERS for tensor in tensors)
    shape = _shape(name, tensors, arguments) if is_large else None
    if shape is None:
        return operator(*arguments, **options)
    sample = operator(*map(_corner, arguments), **options)
    return torch.empty(shape, dtype=sample.dtype, device=sample.device)
