"""Small steps replayed as CUDA graphs, which launch all the kernels of a chunk in one call.

A graph repeats kernels and runs no Python. A failed capture can also leave PyTorch's allocator
unwell, so chunks are first watched as they run, and only those that would replay are captured.
"""

import contextlib
import threading
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from .._core import torch_internals
from .._core.errors import SPDEError, warn
from .._core.interruptions import pass_on_interruption
from .._core.phrases import first_line
from .._core.tensors import largest_finite, leaves, tensors_in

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


def _copies(inputs: Sequence[Tensor]) -> list[Tensor]:
    return [tensor.clone(memory_format=torch.contiguous_format) for tensor in inputs]


class _Watch(torch_internals.OperatorMode):
    """Lists a call's kernels with their arguments. Two calls that list the same can be replayed.

    `is_fit` turns False at the first kernel that no graph can hold.
    """

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.kernels: list[tuple[torch_internals.Operator, list[object]]] = []
        self.is_fit = True
        # The inputs and the memory made during the call, numbered in their order.
        self._numbers = {torch_internals.memory_id(x): number for number, x in enumerate(inputs)}
        # Held, so that no other tensor takes the address of one.
        self._held = list(inputs)

    def _described(self, value: object) -> object:
        """What must be the same about an argument in each call."""
        if not isinstance(value, Tensor):
            return repr(value)
        if not value.is_cuda:
            return None if value.dim() or value.is_meta else repr(value.item())
        memory = torch_internals.memory_id(value)
        name = self._numbers.get(memory, memory)
        return name, value.shape, value.stride(), value.storage_offset()

    def __torch_dispatch__(
        self,
        operator: torch_internals.Operator,
        types: object,
        arguments: Sequence[object] = (),
        options: Mapping[str, object] | None = None,
    ) -> object:
        result = operator(*arguments, **(options or {}))
        inputs = tensors_in((arguments, options))
        outputs = tensors_in(result)
        if self.is_fit and any(x.is_cuda for x in (*inputs, *outputs)):
            self.is_fit = self._can_replay(operator, inputs, outputs)
            described = [self._described(value) for value in leaves((arguments, options))]
            self.kernels.append((operator, described))
            read = set(map(torch_internals.memory_id, inputs))
            for memory in map(torch_internals.memory_id, outputs):
                if memory not in read:
                    self._numbers[memory] = len(self._numbers)
            self._held += inputs + outputs
        return result

    def _can_replay(
        self, operator: torch_internals.Operator, inputs: list[Tensor], outputs: list[Tensor]
    ) -> bool:
        name = operator.overloadpacket.__name__
        tags = set(operator.tags)
        if name == "index" and all(x.dtype != torch.bool for x in inputs[1:]):
            # Only a mask makes the shape depend on the numbers.
            tags.discard(torch.Tag.dynamic_output_shape)
        if tags & _UNFIT_TAGS or any(part in name for part in _UNFIT_NAMES):
            return False
        on_host = [x for x in inputs if not x.is_cuda and not x.is_meta]
        takes_scalars = not any(part in name.split("_") for part in _TAKE_NO_HOST_SCALAR)
        if any(x.dim() or not takes_scalars for x in on_host):
            return False
        is_from_outside = any(torch_internals.memory_id(x) not in self._numbers for x in outputs)
        if is_from_outside and torch_internals.may_write_in_place(operator):
            return False
        return all(x.is_cuda or x.is_meta for x in outputs)

    def is_repeated_by(self, later: "_Watch") -> bool:
        return self.is_fit and later.is_fit and self.kernels == later.kernels


class _CapturedChunk:
    """A captured chunk. It reads and writes fixed memory, so each call copies in and out."""

    def __init__(self, chunk: Chunk, inputs: Sequence[Tensor]) -> None:
        self._inputs = _copies(inputs)
        self._graph = torch.cuda.CUDAGraph()
        ours = torch.cuda.current_stream()
        side = torch.cuda.Stream()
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


class GraphRunner:
    """Runs chunks, each shape of them as a graph once that has proved safe."""

    def __init__(self) -> None:
        self._graphs: dict[torch.Size, _CapturedChunk] = {}
        self._watched: dict[torch.Size, _Watch] = {}
        self._calls: Counter[torch.Size] = Counter()
        # A process may capture only one graph at a time.
        is_main_thread = threading.current_thread() is threading.main_thread()
        self._trying = is_main_thread and not torch_internals.missing_for_graphs()

    @property
    def used(self) -> bool:
        return bool(self._graphs)

    def __call__(self, plain: Chunk, fast: Chunk, *inputs: Tensor) -> Tensor:
        """The result of a chunk. `plain` is watched, and `fast`, its equal, is captured."""
        shape = inputs[-1].shape
        if shape in self._graphs:
            return self._graphs[shape](*inputs)
        if not self._trying or (shape not in self._calls and len(self._calls) >= _MOST_GRAPHS):
            return fast(*inputs)
        copies = _copies(inputs)
        before = self._watched.pop(shape, None)
        watch = _Watch(copies)
        with watch.watching():
            result = plain(*copies)
        self._calls[shape] += 1
        if before is not None and before.is_repeated_by(watch):
            self._adopt(fast, inputs, result)
        elif self._calls[shape] < _MOST_WATCHED:
            self._watched[shape] = watch
        else:
            self._trying = False
            self._watched.clear()
        return result

    def _adopt(self, chunk: Chunk, inputs: Sequence[Tensor], expected: Tensor) -> None:
        """Capture the chunk, and keep the graph if it gives the `expected` result."""
        try:
            with torch.cuda.device(expected.device):
                graph = _CapturedChunk(chunk, inputs)
                found = graph(*inputs)
        except (RuntimeError, SPDEError) as error:
            pass_on_interruption(error)
            reason = first_line(error) or type(error).__name__
        else:
            tolerance = torch.finfo(expected.dtype).eps ** 0.5 * largest_finite(expected)
            if torch.allclose(found, expected, 0.0, tolerance, equal_nan=True):
                self._graphs[inputs[-1].shape] = graph
                return
            reason = "its replay gave other numbers"
        self._trying = False
        warn(
            f"The steps could not be recorded as a CUDA graph ({reason}), so their kernels are "
            "launched one by one, which is slower. compile=False does not try."
        )
