"""How numbers, tensors and user functions are held in modules and brought to a run's device."""

import copy
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor, nn

from .errors import InputError
from .phrases import only_if
from .stored import stored_as
from .tensors import as_real
from .threads import under_lock
from .types import UserFunction

Module = TypeVar("Module", bound=nn.Module)


@stored_as("Placement", "dtype", "device")
@dataclass(frozen=True)
class Placement:
    """The dtype and device of a run. Calling it converts a value, keeping its gradient."""

    dtype: torch.dtype
    device: torch.device

    def __call__(self, value: object) -> Tensor:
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

    def _keep(self, name: str, value: object, functions: bool = False) -> None:
        """Hold `value` as a parameter or a buffer, or with `functions` also as a function."""
        if callable(value) and functions:
            setattr(self, name, value)
            return
        label = f"{type(self).__name__}: {name}"
        try:
            tensor = as_real(label, value)
        except InputError:
            raise
        except (TypeError, ValueError, RuntimeError):
            kinds = "a number, a list or a tensor" + only_if(functions, ", or a function")
            raise InputError(f"{label}={value!r} is not valid: give {kinds}.") from None
        if not tensor.is_meta and not tensor.isfinite().all():
            raise InputError(f"{label} holds NaN or infinity: give finite numbers.")
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        else:
            self.register_buffer(name, tensor)


class _Converted:
    """A module called with copies of its tensors in another dtype or on another device."""

    def __init__(self, module: nn.Module, tensors: dict[str, Tensor]) -> None:
        self.module = module
        self.tensors = tensors

    def __call__(self, *arguments: object) -> object:
        # The copies stand in the module itself while it runs.
        return under_lock(torch.func.functional_call, self.module, self.tensors, arguments)


def placed(function: UserFunction, place: Placement) -> UserFunction:
    """`function`, computing at `place`, without changing the user's module."""
    if not isinstance(function, nn.Module):
        return function
    held = under_lock(lambda: dict(function.named_parameters()) | dict(function.named_buffers()))
    moved = {
        name: place(tensor) if tensor.is_floating_point() else tensor.to(place.device)
        for name, tensor in held.items()
    }
    if all(moved[name] is held[name] for name in held):
        return function
    return _Converted(function, moved)


def own_tensors(module: nn.Module) -> dict[str, Tensor]:
    """The parameters and then the buffers of `module` itself, under each name that they have."""
    parameters = module.named_parameters(recurse=False, remove_duplicate=False)
    buffers = module.named_buffers(recurse=False, remove_duplicate=False)
    return dict([*parameters, *buffers])


def shallow_copy(module: Module) -> Module:
    """A copy that shares the module's tensors and submodules, and may be given others."""
    copied = copy.copy(module)
    # A module keeps those in dicts, which `copy.copy` would share too.
    for name, value in vars(module).items():
        if isinstance(value, dict | set):
            vars(copied)[name] = value.copy()
    return copied


def safe_sqrt(value: Tensor) -> Tensor:
    """√value, with gradient 0 in place of infinity at 0."""
    above = value > 0
    return torch.where(above, torch.where(above, value, 1.0).sqrt(), 0.0)
