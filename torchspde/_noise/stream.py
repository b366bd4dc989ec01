"""The increments of some paths, drawn in whichever way is fastest."""

import math
from collections.abc import Callable
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._core.memory import keep_freed_blocks
from .._core.torch_compile import Kernel, worth_compiling
from .._core.types import Auto, Increments, Shape
from .._native import machine
from . import bridge
from .address import Address
from .native import NativeSource, source_of

_BLOCK_NUMBERS = 2**18
_STREAMS_PER_BATCH = 2**15
_EAGER_SECONDS_PER_NORMAL = 4e-8
# Fewer normals than this are drawn in PyTorch before machine code for them is ready.
_LEAST_NATIVE_NORMALS = 2**18
_COMPILE_SECONDS = 6.0


def _is_native(device: torch.device, compile: Auto, normals: int) -> bool:
    """Whether to draw so many normals in machine code."""
    wanted = normals >= _LEAST_NATIVE_NORMALS if compile == "auto" else compile
    return device.type == "cpu" and bool(wanted) and not machine.unavailable()


class Stream:
    """The increments of some paths, for any stretch of steps and in any order.

    They come fastest if `block_steps` are asked for at a time.
    """

    def __init__(
        self,
        address: Address,
        paths: Annotated[np.ndarray, "paths"],
        device: torch.device,
        compile: Auto = "auto",
    ) -> None:
        keep_freed_blocks()
        self._shape = (len(paths), address.size)
        words = address.words(paths).reshape(3, -1)
        normals = words.shape[1] * address.steps
        steps = 2 ** int(math.log2(max(1, _BLOCK_NUMBERS // words.shape[1])))
        self._source: NativeSource | bridge.Bridge
        if _is_native(device, compile, normals):
            self.block_steps = steps
            self._source = source_of(address, words, short_blocks=steps < min(256, address.steps))
            return
        key = ("noise", device)
        seconds = normals * _EAGER_SECONDS_PER_NORMAL
        self.block_steps = max(16, steps)
        split: Callable[..., Tensor] = bridge.split
        on_gpu = device.type not in ("cpu", "meta")
        if on_gpu and worth_compiling(key, compile, seconds, _COMPILE_SECONDS):
            # Compiled blocks must be large enough to hide a call.
            self.block_steps = max(16, 4 * steps)
            split = Kernel(split, "The noise generator", key, lambda: bridge.split_example(device))
        self._source = bridge.Bridge(address, words, self.block_steps, device, split)

    def take(self, start: int, stop: int) -> Increments:
        """The increments of the steps from `start` up to `stop`."""
        return torch.as_tensor(self._source.take(start, stop)).unflatten(1, self._shape)


def all_increments(
    address: Address, paths: np.ndarray, dtype: torch.dtype, device: torch.device, compile: Auto
) -> Increments:
    """The increments of every step for these paths, drawn with little memory besides."""
    shape = (address.steps, len(paths), address.size)
    if dtype == torch.float64 and _is_native(device, compile, math.prod(shape)):
        source = source_of(address, address.words(paths).reshape(3, -1))
        return torch.from_numpy(source.take(0, address.steps)).view(shape)
    result = torch.empty(shape, dtype=dtype, device=device)
    batch = max(1, _STREAMS_PER_BATCH // address.size)
    for first in range(0, len(paths), batch):
        stream = Stream(address, paths[first : first + batch], device, compile)
        for start in range(0, address.steps, stream.block_steps):
            stop = min(start + stream.block_steps, address.steps)
            result[start:stop, first : first + batch] = stream.take(start, stop)
    return result


def standard_normals(
    seed: int, paths: np.ndarray, fields: int, modes: Shape, purpose: int, device: torch.device
) -> Annotated[Tensor, "paths modes"]:
    """One normal per path and mode, independent of those drawn for any other `purpose`."""
    mode: Auto = "auto" if device.type == "cpu" else False
    return Stream(Address(seed, fields, modes, 1, 1.0, purpose), paths, device, mode).take(0, 1)[0]
