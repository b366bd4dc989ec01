"""Small steps replayed as CUDA graphs, which launch all the kernels of a chunk in one call.

A graph repeats kernels and runs no Python. A failed capture can also leave PyTorch's allocator
unwell, so chunks are first watched as they run, and only those that would replay are captured.
"""

import contextlib
import functools
import threading
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from .._core import torch_internals
from .._core.compile_time import compile_stats
from .._core.errors import SPDEError, warn
from .._core.interruptions import pass_on_interruption
from .._core.phrases import first_line
from .._core.tensors import largest_finite, leaves, tensors_in
from .base import Work
from .python_state import PythonState

# From a state, the times and the noise of some steps, to the state after them.
Chunk = Callable[[Tensor, Tensor, Tensor], Tensor]
# The first call may fill caches, so it need not look like the next two.
_MOST_WATCHED = 3
_MOST_GRAPHS = 8
_MOST_WARM_UPS = 4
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


class _CaptureSite:
    """The stream and the memory pool that all graphs on one device are captured with.

    PyTorch keeps a pool's memory after its graphs have gone, and cuBLAS a workspace for each
    stream, so new ones for each solve would fill the card. Graphs can share a pool since they
    replay one at a time, and each result is copied out at once.
    """

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self.stream = torch.cuda.Stream()
        self._pool = torch.cuda.graph_pool_handle()
        # PyTorch refuses a pool whose graphs have all gone, so the latest is kept.
        self._latest: torch.cuda.CUDAGraph | None = None
        self._replaying_on = torch.cuda.current_stream()

    def capture(self, work: Callable[[], Tensor]) -> tuple[torch.cuda.CUDAGraph, Tensor]:
        """A graph of `work`, and the tensor that a replay fills. `stream` must be current."""
        graph = torch.cuda.CUDAGraph()
        try:
            # A DataLoader's thread may pin memory meanwhile.
            graph.capture_begin(pool=self._pool, capture_error_mode="thread_local")
            output = work()
            graph.capture_end()
        except BaseException:
            with contextlib.suppress(RuntimeError):
                graph.capture_end()
            # The allocator may still count the pool as being captured to.
            self._pool = torch.cuda.graph_pool_handle()
            raise
        self._latest = graph
        return graph, output

    def wait_for_other_replays(self) -> None:
        """Keep this replay apart from those that the program has put on another stream."""
        current = torch.cuda.current_stream(self._device)
        if current != self._replaying_on:
            current.wait_stream(self._replaying_on)
            self._replaying_on = current


_sites: dict[torch.device, _CaptureSite] = {}


class _CapturedChunk:
    """A captured chunk. It reads and writes fixed memory, so each call copies in and out."""

    def __init__(self, chunk: Chunk, inputs: Sequence[Tensor]) -> None:
        device = inputs[0].device
        if device not in _sites:
            _sites[device] = _CaptureSite(device)
        self._site = _sites[device]
        self._inputs = _copies(inputs)
        work = functools.partial(chunk, *self._inputs)
        ours = torch.cuda.current_stream()
        side = self._site.stream
        side.wait_stream(ours)
        # Not `torch.cuda.graph`, which empties the program's cache of memory, and stays on its
        # own stream after a failure.
        try:
            with torch.cuda.stream(side):
                _warm_up(work)
                side.synchronize()
                self._graph, self._output = self._site.capture(work)
        finally:
            ours.wait_stream(side)

    def __call__(self, *inputs: Tensor) -> Tensor:
        self._site.wait_for_other_replays()
        for fixed, tensor in zip(self._inputs, inputs, strict=True):
            fixed.copy_(tensor)
        self._graph.replay()
        return self._output.clone()


def _warm_up(work: Callable[[], Tensor]) -> None:
    """Call `work` until it compiles nothing more, which no capture could hold.

    cuBLAS and cuFFT also set themselves up for a stream in its first call.
    """
    for _ in range(_MOST_WARM_UPS):
        before = compile_stats.compilations
        work()
        if compile_stats.compilations == before:
            return
    raise RuntimeError("they are compiled anew at each call")


class GraphRunner:
    """Runs chunks, each shape of them as a graph once that has proved safe."""

    def __init__(self, work: Work) -> None:
        self._work = work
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
        python_state = PythonState(self._work)
        with watch.watching():
            result = plain(*copies)
        if PythonState(self._work).change_since(python_state):
            watch.is_fit = False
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
