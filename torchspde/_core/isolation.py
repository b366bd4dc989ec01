"""Keeping a solve apart from the autocast, TF32 and compiling of the program around it."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from types import FunctionType
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from . import torch_internals
from .errors import InputError, warn
from .tensors import NO_VMAP, replace_tensors, tensors_in

Function = TypeVar("Function", bound=Callable[..., object])
# PyTorch's name for the library that multiplies matrices on each kind of device.
_BACKENDS: dict[str, Any] = {"cpu": torch.backends.mkldnn, "cuda": torch.backends.cuda}
_PRODUCTS = {
    *("matmul", "__matmul__", "__rmatmul__", "mm", "bmm", "mv", "addmm", "baddbmm", "addmv"),
    *("einsum", "tensordot", "linear"),
}


class _FullProducts(TorchFunctionMode):
    """Multiplies float32 matrices in float64. TF32's switch is every thread's, so it stays on."""

    def __init__(self, device_types: list[str]) -> None:
        super().__init__()
        self.device_types = device_types

    def _would_be_rounded(self, tensor: Tensor) -> bool:
        return tensor.dtype == torch.float32 and tensor.device.type in self.device_types

    def __torch_function__(
        self,
        func: Callable[..., Tensor],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        is_product = getattr(func, "__name__", "") in _PRODUCTS and "out" not in kwargs
        if is_product and all(map(self._would_be_rounded, tensors_in((args, kwargs)))):
            args, kwargs = replace_tensors((args, kwargs), Tensor.double)
            return func(*args, **kwargs).float()
        return func(*args, **kwargs)


def _guards_of_precision() -> list[contextlib.AbstractContextManager[object]]:
    """Contexts that undo whatever lowers the precision now. Mostly there are none."""
    guards: list[contextlib.AbstractContextManager[object]] = []
    with_short_products = []
    for device_type, backend in _BACKENDS.items():
        if torch.is_autocast_enabled(device_type):
            guards.append(torch.autocast(device_type, enabled=False))
        if backend.matmul.fp32_precision in ("tf32", "bf16"):
            with_short_products.append(device_type)
    if with_short_products and not torch_internals.has_function_mode(_FullProducts, False):
        guards.append(_FullProducts(with_short_products))
    return guards


def isolated(function: Function) -> Function:
    """`function`, out of reach of the caller's autocast, TF32 and `torch.compile`."""

    def in_full_precision(*arguments: object, **options: object) -> object:
        try:
            guards = _guards_of_precision()
            if not guards:
                return function(*arguments, **options)
            with contextlib.ExitStack() as stack:
                for guard in guards:
                    stack.enter_context(guard)
                return function(*arguments, **options)
        except (RuntimeError, InputError) as error:
            is_batched = "vmap" in str(error) or "BatchedTensor" in str(error)
            if is_batched and torch_internals.may_be_in_func_transform():
                raise InputError(NO_VMAP) from error
            raise

    uncompiled = torch_internals.hidden_from_compiler(in_full_precision)

    @functools.wraps(function)
    def entry(*arguments: object, **options: object) -> object:
        # The first call of `uncompiled` imports the compiler, which takes a second.
        if torch_internals.may_be_under_compiler():
            return uncompiled(*arguments, **options)
        return in_full_precision(*arguments, **options)

    return cast(Function, entry)


def unwrapped(function: FunctionType) -> FunctionType:
    """What was given to `isolated`, if `function` came from there."""
    if function.__globals__ is globals():
        return getattr(function, "__wrapped__", function)
    return function


def warn_of_autocast_in_backward(result: Tensor) -> None:
    """Arrange a warning for a `backward` under autocast, which autograd's own operators follow."""
    device_type = result.device.type

    def check(gradients: object) -> None:
        if torch.is_autocast_enabled(device_type):
            warn(
                "backward() was called under autocast, which may round a float32 solve's "
                "gradients to half precision. Call it after the `with torch.autocast` block."
            )

    if result.grad_fn is not None and result.dtype == torch.float32 and device_type in _BACKENDS:
        result.grad_fn.register_prehook(check)
