"""How numbers, tensors and user functions are held in modules and brought to a run's device."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .errors import InputError
from .functions import as_real, shaped
from .isolation import alone
from .stored import stored_as

__all__ = ["Part", "Placement", "placed", "safe_sqrt", "shaped"]


@stored_as("Placement", "dtype", "device")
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
            tensor = as_real(label, value)
        except InputError:
            raise
        except (TypeError, ValueError, RuntimeError):
            kinds = "a number, a list or a tensor" + (", or a function" if functions else "")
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
        self.module, self.tensors = module, tensors

    def __call__(self, *arguments: Any) -> Any:
        # The copies stand in the module itself while it runs.
        return alone(torch.func.functional_call, self.module, self.tensors, arguments)


def placed(function: Callable[..., Any], place: Placement) -> Callable[..., Any]:
    """`function`, computing at `place`, without changing the user's module."""
    if not isinstance(function, nn.Module):
        return function
    held = alone(lambda: dict(function.named_parameters()) | dict(function.named_buffers()))
    moved = {
        name: place(tensor) if tensor.is_floating_point() else tensor.to(place.device)
        for name, tensor in held.items()
    }
    return (
        function if all(moved[name] is held[name] for name in held) else _Converted(function, moved)
    )


def safe_sqrt(value: Tensor) -> Tensor:
    """√value, with gradient 0 in place of infinity at 0."""
    above = value > 0
    return torch.where(above, torch.where(above, value, 1.0).sqrt(), 0.0)
