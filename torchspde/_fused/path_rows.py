"""Tensors with a row for every path, in a step that is traced on only `PATHS` of them."""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._core.tensors import is_func_wrapped
from .expression import PATHS
from .operations import ELEMENTWISE

_ELEMENTWISE_FUNCTIONS = {*ELEMENTWISE, "rdiv", "rpow", "rtruediv", "truediv", "min", "max"}


def axis_of_paths(value: Tensor, traced: Sequence[Tensor], paths: int) -> int | None:
    """The one axis, from the end, that is `paths` long in `value` and `PATHS` in `traced`."""
    short = {axis for x in traced for axis in range(-x.dim(), 0) if x.shape[axis] == PATHS}
    axes = [axis for axis in short if -axis <= value.dim() and value.shape[axis] == paths]
    return axes[0] if len(axes) == 1 else None


class RowsUnderDerivatives(TorchFunctionMode):
    """Has a tape take such a tensor's rows before it meets a traced one within `torch.func.jvp`.

    There, PyTorch compares the shapes of their derivatives before the tape sees either.
    """

    def __init__(self, paths: int, traced_class: type[Tensor]) -> None:
        super().__init__()
        self._paths = paths
        self._traced_class = traced_class

    def _is_traced(self, value: Tensor) -> bool:
        return isinstance(torch.func.debug_unwrap(value), self._traced_class)

    def _with_traced_rows(self, value: object, traced: list[Tensor]) -> object:
        if not isinstance(value, Tensor) or self._is_traced(value):
            return value
        axis = axis_of_paths(value, traced, self._paths)
        if axis is None:
            return value
        # Unlike a sum or a product, `where` passes derivatives on without comparing them.
        shape = (PATHS, *[1] * (-axis - 1))
        return torch.where(traced[0].new_ones(shape, dtype=torch.bool), value, value)

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        if getattr(func, "__name__", "").strip("_") in _ELEMENTWISE_FUNCTIONS:
            tensors = [x for x in args if isinstance(x, Tensor)]
            if any(map(is_func_wrapped, tensors)):
                traced = list(filter(self._is_traced, tensors))
                args = [self._with_traced_rows(x, traced) for x in args]
        return func(*args, **(kwargs or {}))
