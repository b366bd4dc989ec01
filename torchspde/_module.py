"""How numbers, tensors and user functions are held in modules and brought to a run's device."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ._errors import InputError


@dataclass(frozen=True)
class Placement:
    """The dtype and device of a run. Calling it converts a value, keeping its gradient."""

    dtype: torch.dtype
    device: torch.device

    def __call__(self, value: Any) -> Tensor:
        if isinstance(value, Tensor) and value.is_meta and self.device.type != "meta":
            # The set-up of a run on the meta device needs numbers, and any will do.
            return torch.full(value.shape, 0.5, dtype=self.dtype, device=self.device)
        return torch.as_tensor(value, dtype=self.dtype, device=self.device)

    @property
    def setup(self) -> "Placement":
        """Where spectra and initial values are worked out: in full precision, with real data."""
        device = torch.device("cpu") if self.device.type == "meta" else self.device
        return Placement(torch.float64, device)


class Part(nn.Module):
    """A piece of an equation. What it keeps follows `.to()`, `parameters()` and `state_dict()`."""

    def _keep(self, name: str, value: Any, functions: bool = False) -> None:
        if callable(value) and functions:
            setattr(self, name, value)
            return
        label = f"{type(self).__name__}: {name}"
        try:
            is_float = isinstance(value, Tensor) and value.is_floating_point()
            tensor = value if is_float else torch.as_tensor(value, dtype=torch.float64)
        except (TypeError, ValueError, RuntimeError):
            kinds = "a number, a list or a tensor" + (", or a function" if functions else "")
            raise InputError(f"{label}={value!r} is not valid: give {kinds}.") from None
        if not tensor.is_meta and not tensor.isfinite().all():
            raise InputError(f"{label} holds NaN or infinity: give finite numbers.")
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        else:
            self.register_buffer(name, tensor)


def accepts(function: Callable[..., Any], arguments: int) -> bool:
    target = function.forward if isinstance(function, nn.Module) else function
    try:
        inspect.signature(target).bind(*range(arguments))
    except TypeError:
        return False
    except ValueError:  # Built-ins such as torch.sin have no signature.
        return arguments == 1
    return True


def pick_form(owner: str, function: Any, forms: dict[int, str]) -> int:
    """The number of arguments of the first form that `function` accepts."""
    if callable(function):
        for arguments in forms:
            if accepts(function, arguments):
                return arguments
    raise InputError(f"{owner} needs a function {' or '.join(forms.values())}, not {function!r}.")


class _Converted:
    """A module called with copies of its tensors in another dtype or on another device."""

    def __init__(self, module: nn.Module, tensors: dict[str, Tensor]) -> None:
        self.module, self.tensors = module, tensors

    def __call__(self, *arguments: Any) -> Any:
        return torch.func.functional_call(self.module, self.tensors, arguments)


def placed(function: Callable[..., Any], place: Placement) -> Callable[..., Any]:
    """`function`, computing at `place`, without changing the user's module."""
    if not isinstance(function, nn.Module):
        return function
    held = dict(function.named_parameters()) | dict(function.named_buffers())
    moved = {
        name: place(tensor) if tensor.is_floating_point() else tensor.to(place.device)
        for name, tensor in held.items()
    }
    return (
        function if all(moved[name] is held[name] for name in held) else _Converted(function, moved)
    )


def shaped(label: str, value: Any, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """A user function's result, broadcast to `shape`."""
    if isinstance(value, int | float):
        return like.new_full((), value).expand(shape)
    if isinstance(value, np.ndarray):
        value = torch.as_tensor(value, device=like.device)
    if not isinstance(value, Tensor):
        raise InputError(f"{label} returned {type(value).__name__}: return a tensor or a number.")
    if value.shape != shape:
        pairs = zip(reversed(value.shape), reversed(shape), strict=False)
        if value.dim() > len(shape) or any(got not in (1, wanted) for got, wanted in pairs):
            raise InputError(
                f"{label} returned shape {tuple(value.shape)}: return shape {tuple(shape)}, "
                "or one that broadcasts to it."
            )
        value = value.expand(shape)
    return value if value.dtype == like.dtype else value.to(like.dtype)


def safe_sqrt(value: Tensor) -> Tensor:
    """√value, with gradient 0 in place of infinity at 0."""
    above = value > 0
    return torch.where(above, torch.where(above, value, 1.0).sqrt(), 0.0)
