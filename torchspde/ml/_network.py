"""Making a user's network ready for the samples that it will be trained on."""

from typing import Annotated

import torch
from torch import Tensor, nn

from .._core.errors import InputError, warn


def _cast(network: nn.Module, dtype: torch.dtype) -> None:
    """`Module.to(dtype)` would drop the imaginary part of complex weights, such as an FNO's."""
    (network.double if dtype == torch.float64 else network.float)()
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
    if any(isinstance(part, nn.modules.batchnorm._BatchNorm) for part in network.modules()):
        warn(
            "Batch normalisation sees only its own rank's share of each batch, so the result "
            "depends on the number of ranks. GroupNorm does not."
        )
