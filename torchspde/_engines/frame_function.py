"""A function with one value for each path, applied to all the frames of a history."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._core.interruptions import pass_on_interruption
from .._core.types import Coeffs, History, Scalar
from .._fused.compiler import program_for
from .._fused.expression import PATHS
from .._fused.fields.replay import FieldSizes
from .._fused.program import Given
from .._fused.tracing import Tape
from .._runs import footprint, lanes
from .._runs.settings import Settings
from .choice import may_compile
from .fused import why_unavailable

Times = Annotated[Tensor, "times"]
PerTime = Annotated[Tensor, "paths times"]

# Tracing takes longer than a few calls of the function.
_FEWEST_TRACED_CALLS = 8
# Compiling pays from so many numbers in all frames on, or from so many calls of the function.
_FEWEST_FUSED_NUMBERS = 2**19
_FEWEST_FUSED_CALLS = 128
# The frames that the compiled code gets at once should stay in the cache.
_FUSED_BLOCK_NUMBERS = 2**18


@dataclass(frozen=True)
class FrameFunction:
    """A function of the time and of the coefficients of a batch of paths of `run`.

    Attributes:
        reads_time: whether its values may depend on the time.
        has_rows: whether it holds values for each path, and so takes just those paths.
    """

    function: Callable[[Scalar, Coeffs], Annotated[Tensor, "paths"]]
    run: Settings
    reads_time: bool
    has_rows: bool

    def __call__(self, times: Times, history: History) -> PerTime:
        """Its values in each frame, by compiled code if that pays and is possible."""
        if self._wants_fusing(history):
            try:
                return self._fused(times, history)
            except Exception as error:
                # If the fault is the function's own, PyTorch meets it again.
                pass_on_interruption(error)
        return self._eager(times, history)

    def _frames_in_a_batch(self, paths: int) -> int:
        """How many frames PyTorch takes at once, as if they were further paths."""
        if self.reads_time or self.has_rows:
            return 1
        return max(footprint.batch(self.run) // paths, 1)

    def _eager(self, times: Times, history: History) -> PerTime:
        paths = len(history)
        count = self._frames_in_a_batch(paths)
        blocks = [
            self.function(t, block.flatten(0, 1)).reshape(paths, -1)
            for t, block in zip(times[::count], history.split(count, 1), strict=True)
        ]
        return torch.cat(blocks, 1)

    def _wants_fusing(self, history: History) -> bool:
        paths, frames, _ = history.shape
        calls = frames / self._frames_in_a_batch(paths)
        is_large = history.numel() >= _FEWEST_FUSED_NUMBERS or calls >= _FEWEST_FUSED_CALLS
        if calls < _FEWEST_TRACED_CALLS or not is_large:
            return False
        if not history.is_cpu or torch.is_grad_enabled():
            return False
        return may_compile(self.run) and not why_unavailable()

    def _fused(self, times: Times, history: History) -> PerTime:
        """The function is compiled as a step, whose noise is a frame and whose state its value."""
        paths, frames, size = history.shape

        def step(t: Scalar, last_value: Tensor, y: Coeffs) -> Tensor:
            return self.function(t, y)[:, None]

        with torch.inference_mode(False), torch.no_grad():
            arguments = times[0], history.new_zeros(PATHS, 1), history.new_zeros(PATHS, size)
            tape = Tape(step, arguments, paths if self.has_rows else 0)
        of_frames = FieldSizes(self.run.modes, self.run.modes)
        layouts = [None if each is None else of_frames for each in lanes.choices(self.run, paths)]
        program = program_for(tape, layouts)
        constants = program.constants_of(tape).numpy(force=True)
        own = program.own_constants_of(tape)
        own_constants = None if own is None else own.numpy(force=True)

        count = 1 if self.reads_time else max(_FUSED_BLOCK_NUMBERS // (paths * size), 1)
        values = np.zeros((paths, frames), program.dtype)
        for first in range(0, frames, count):
            block = slice(first, first + count)
            given = Given(constants, own_constants, history[:, block].numpy())
            bounds = range(min(count, frames - first) + 1)
            states = program.run(given, values[:, :1], bounds, (times[first].item(), 0.0))
            values[:, block] = program.state.untiled(states[:, 1:], paths)[..., 0]
        return torch.from_numpy(values)
