"""Chunks of steps through `torch.compile`, for devices other than the CPU."""

from collections.abc import Hashable, Sequence

import numpy as np
from torch import Tensor

from .._core.torch_compile import Kernel
from .._core.types import History, Increments, Vector
from .._operators.initial import Rows
from .base import Work, round_up
from .eager import EagerEngine, run_chunk
from .recompute import has_stand_ins

# Enough steps to hide the overhead of a call. More would only take longer to compile.
_MOST_CHUNK = 8


def _chunk_length(most: int, save_every: int) -> int:
    """A length that divides the steps between saves, if that is worth a shorter chunk."""
    divisor = max(length for length in range(1, most + 1) if save_every % length == 0)
    is_nearly_as_long = 2 * divisor > most
    saves_often = save_every < 8 * most
    return divisor if is_nearly_as_long or saves_often else most


class CompiledEngine(EagerEngine):
    """The eager engine, with each chunk of steps compiled.

    Args:
        work: what to run.
        sources: the tensors that need gradients. Compiled code has no branches, so one trial step
            has met them all.
        key: engines with equal keys share their code.
    """

    def __init__(self, work: Work, sources: list[Tensor], key: Hashable) -> None:
        super().__init__(work, bool(sources) or work.start.requires_grad, may_replay=True)
        self.chunk = _chunk_length(min(self.chunk, _MOST_CHUNK), work.run.save_every)
        self.stretch = round_up(self.stretch, self.chunk)
        self._known_sources = sources
        self._kernel = Kernel(run_chunk, f"{work.run.scheme!r} on this problem", key)
        self._short_rows: Rows = np.zeros(0, int)
        self._padded_rows = self._short_rows

    @property
    def compiled(self) -> bool:
        return self._kernel.compiled or super().compiled

    def _fast_chunk(self, y: Vector, times: Tensor, increments: Increments) -> Vector:
        # A shorter chunk would need compiling anew.
        fits = len(times) == self.chunk and not has_stand_ins()
        kernel = self._kernel if fits else run_chunk
        return kernel(self.work.scheme, y.contiguous(), times, increments.contiguous())

    def _sources(self) -> list[Tensor] | None:
        return self._known_sources if self._kernel.compiled else None

    def advance(self, rows: Rows, y: Vector, start: int, stops: Sequence[int]) -> History:
        if len(rows) == self.batch:
            return super().advance(rows, y, start, stops)
        # Repeating the last path gives every batch the shape that was compiled.
        padded = np.minimum(np.arange(self.batch), len(rows) - 1)
        if self._short_rows is not rows:
            # The noise source keeps its blocks as long as it is given the same array.
            self._short_rows = rows
            self._padded_rows = rows[padded]
        states = super().advance(self._padded_rows, y[padded.tolist()], start, stops)
        return states[: len(rows)]
