"""A user's network: making it ready for the samples, and storing its weights."""

from typing import Annotated

import torch
from torch import Tensor, nn

from .._core.errors import InputError, warn
from .._storage.files import Arrays

_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)


def _cast(network: nn.Module, dtype: torch.dtype) -> None:
    """Change the precision. `Module.to(dtype)` would make complex weights, as in an FNO, real."""
    if dtype == torch.float64:
        network.double()
    else:
        network.float()
    for tensor in (*network.parameters(), *network.buffers()):
        if tensor.dtype.is_complex:
            tensor.data = tensor.data.to(dtype.to_complex())


def prepare(network: nn.Module, inputs: Annotated[Tensor, "1 channels times *points"]) -> None:
    """Give the network the device and precision of `inputs`, and try it on them.

    The trial also makes the weights of lazy layers, which DDP and a checkpoint need.
    """
    # A network that has weights in this precision may hold others on purpose.
    if not any(weight.dtype == inputs.dtype for weight in network.parameters()):
        _cast(network, inputs.dtype)
    network.to(inputs.device).eval()
    try:
        with torch.no_grad():
            network(inputs)[:, 0].expand_as(inputs[:, 0])
    except (RuntimeError, ValueError, TypeError, IndexError) as error:
        precision = str(inputs.dtype).removeprefix("torch.")
        raise InputError(
            f"task.model must map {precision} inputs of shape (samples, channels, times, *points), "
            f"here {tuple(inputs.shape)}, to the same times and points. Change it, or "
            f"task.precision. It gave {type(error).__name__}: {str(error)[:200]}"
        ) from error
    if not any(weight.requires_grad for weight in network.parameters()):
        raise InputError("task.model has no weights to train. Name another network.")


def warn_of_batch_statistics(network: nn.Module) -> None:
    """Warn if the network would train differently on several ranks."""
    if any(isinstance(part, _BATCH_NORMS) for part in network.modules()):
        warn(
            "Batch normalisation sees only its own rank's share of each batch, so the result "
            "depends on the number of ranks. GroupNorm does not."
        )


def _tensors_of(model: nn.Module) -> dict[str, Tensor]:
    # neuraloperator also puts its constructor's arguments in the state.
    return {name: value for name, value in model.state_dict().items() if isinstance(value, Tensor)}


def weights_of(model: nn.Module) -> Arrays:
    """The model's parameters and buffers, by name."""
    return {name: value.numpy(force=True) for name, value in _tensors_of(model).items()}


def weight_mismatch(model: nn.Module, stored: Arrays) -> str | None:
    """How stored weights differ from the model's by name or shape, if they do."""
    own = _tensors_of(model)
    for name in [*own, *stored]:
        if name not in stored:
            return f"the network's {name} is new"
        if name not in own:
            return f"the network's {name} is gone"
        then = tuple(stored[name].shape)
        now = tuple(own[name].shape)
        if then != now:
            return f"the network's {name} had shape {then}, now {now}"
    return None
