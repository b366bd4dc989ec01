"""Small steps replayed as CUDA graphs, which launch all the kernels of a chunk in one call.

A graph repeats kernels and runs no Python. A failed capture can also leave PyTorch's allocator
unwell, so chunks are first watched as they run, and only those that would replay are captured.
"""

import contextlib
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import torch_internals
from .._core.errors import SPDEError, warn
from .._core.interruptions import pass_on_interruption
from .._core.tensors import leaves

# From a state, the times and the noise of some steps, to the state after them.
Chunk = Callable[[Tensor, Tensor, Tensor], Tensor]
# The first call may fill caches, so it need not look like the next two.
_MOST_WATCHED = 3
_MOST_GRAPHS = 8
_UNFIT_TAGS = {
    torch.Tag.nondeterministic_seeded,
    torch.Tag.data_dependent_output,
    torch.Tag.dynamic_output_shape,
}
# These copy from the host, or wait for a status from the device.
_UNFIT_NAMES = ("lift_fresh", "linalg", "cholesky", "unique", "histc")
_TAKE_NO_HOST_SCALAR = ("copy", "index", "where", "to")


class _Watch(torch_internals.OperatorMode):
    """Lists a call's kernels with their arguments. Two calls that list the same can be replayed."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.kernels: list[Any] = []
        self.fit = True
        self._made = {
            torch_internals.memory_id(tensor): number for number, tensor in enumerate(inputs)
        }
        # Held, so that no other tensor takes the address of one.
        self._held: list[Any] = [inputs]

    def _described(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return repr(value)
        if not value.is_cuda:
            return None if value.dim() or value.is_meta else repr(value.item())
        memory = torch_internals.memory_id(value)
        return self._made.get(memory, memory), value.shape, value.stride(), value.storage_offset()

    def __torch_dispatch__(
        self, operator: Any, types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        result = operator(*arguments, **(options or {}))
        given = list(leaves((arguments, options)))
        inputs = [x for x in given if isinstance(x, Tensor)]
        outputs = [x for x in leaves(result) if isinstance(x, Tensor)]
        if self.fit and any(x.is_cuda for x in (*inputs, *outputs)):
            self.fit = self._can_replay(operator, inputs, outputs)
            self.kernels.append((operator, [self._described(value) for value in given]))
            read = set(map(torch_internals.memory_id, inputs))
            for memory in (m for m in map(torch_internals.memory_id, outputs) if m not in read):
                self._made[memory] = len(self._made)
            self._held += [inputs, outputs]
        return result

    def _can_replay(self, operator: Any, inputs: list[Tensor], outputs: list[Tensor]) -> bool:
        name, tags = operator.overloadpacket.__name__, set(operator.tags)
        if name == "index" and all(x.dtype != torch.bool for x in inputs[1:]):
            tags.discard(torch.Tag.dynamic_output_shape)
        if tags & _UNFIT_TAGS or any(part in name for part in _UNFIT_NAMES):
            return False
        on_host = [x for x in inputs if not x.is_cuda and not x.is_meta]
        takes_scalars = not any(part in name.split("_") for part in _TAKE_NO_HOST_SCALAR)
        if any(x.dim() or not takes_scalars for x in on_host):
            return False
        if torch_internals.may_write_in_place(operator) and any(
            torch_internals.memory_id(x) not in self._made for x in outputs
        ):
            return False
        return all(x.is_cuda or x.is_meta for x in outputs)


class _Graph:
    def __init__(self, chunk: Chunk, inputs: Sequence[Tensor]) -> None:
        self._inputs = [tensor.clone(memory_format=torch.contiguous_format) for tensor in inputs]
        self._graph = torch.cuda.CUDAGraph()
        ours, side = torch.cuda.current_stream(), torch.cuda.Stream()
        side.wait_stream(ours)
        # Not `torch.cuda.graph`, which empties the program's cache of memory, and stays on its
        # own stream after a failure.
        try:
            with torch.cuda.stream(side):
                # cuBLAS and cuFFT set themselves up for a stream in its first call.
                chunk(*self._inputs)
                side.synchronize()
                self._capture(chunk)
        finally:
            ours.wait_stream(side)

    def _capture(self, chunk: Chunk) -> None:
        # A DataLoader's thread may pin memory meanwhile.
        self._graph.capture_begin(capture_error_mode="thread_local")
        try:
            self._output = chunk(*self._inputs)
        except BaseException:
            with contextlib.suppress(RuntimeError):
                self._graph.capture_end()
            raise
        self._graph.capture_end()

    def __call__(self, *inputs: Tensor) -> Tensor:
        for fixed, tensor in zip(self._inputs, inputs, strict=True):
            fixed.copy_(tensor)
        self._graph.replay()
        return self._output.clone()


class Replay:
    """Runs chunks, each shape of them as a graph once that has proved safe."""

    def __init__(self) -> None:
        self._graphs: dict[torch.Size, _Graph] = {}
        self._watched: dict[torch.Size, _Watch] = {}
        self._calls: Counter[torch.Size] = Counter()
        # A process may capture only one graph at a time.
        self._trying = threading.current_thread() is threading.main_thread()
        self._trying &= not torch_internals.missing_for_graphs()

    @property
    def used(self) -> bool:
        return bool(self._graphs)

    def __call__(self, plain: Chunk, fast: Chunk, *inputs: Tensor) -> Tensor:
        """`plain` is watched, and `fast`, which does the same, is captured."""
        shape = inputs[-1].shape
        if shape in self._graphs:
            return self._graphs[shape](*inputs)
        if not self._trying or (shape not in self._calls and len(self._calls) >= _MOST_GRAPHS):
            return fast(*inputs)
        copies = [tensor.clone(memory_format=torch.contiguous_format) for tensor in inputs]
        watch, before = _Watch(copies), self._watched.pop(shape, None)
        with watch.watching():
            result = plain(*copies)
        self._calls[shape] += 1
        if watch.fit and before and before.fit and before.kernels == watch.kernels:
            self._adopt(fast, inputs, result)
        elif self._calls[shape] < _MOST_WATCHED:
            self._watched[shape] = watch
        else:
            self._trying = False
            self._watched.clear()
        return result

    def _adopt(self, chunk: Chunk, inputs: Sequence[Tensor], expected: Tensor) -> None:
        try:
            with torch.cuda.device(expected.device):
                graph = _Graph(chunk, inputs)
                found = graph(*inputs)
        except (RuntimeError, SPDEError) as error:
            pass_on_interruption(error)
            reason = (str(error).strip().splitlines() or [type(error).__name__])[0][:200]
        else:
            size = expected.nan_to_num(0.0, 0.0, 0.0).abs().max().item()
            tolerance = torch.finfo(expected.dtype).eps ** 0.5 * size
            if torch.allclose(found, expected, 0.0, tolerance, equal_nan=True):
                self._graphs[inputs[-1].shape] = graph
                return
            reason = "its replay gave other numbers"
        self._trying = False
        warn(
            f"The steps could not be recorded as a CUDA graph ({reason}), so their kernels are "
            "launched one by one, which is slower. compile=False does not try."
        )
