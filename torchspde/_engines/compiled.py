"""Chunks of steps through `torch.compile`, for devices other than the CPU."""

from collections.abc import Hashable, Sequence

import numpy as np
from torch import Tensor

from .._core.torch_compile import Kernel
from .._core.types import History, Increments, Vector
from .._operators.initial import Rows
from .base import Work
from .eager import EagerEngine, run_chunk
from .recompute import has_stand_ins

# Enough steps to hide the overhead of a call. More would only take longer to compile.
_MOST_CHUNK = 8


class CompiledEngine(EagerEngine):
    def __init__(self, work: Work, sources: list[Tensor], key: Hashable) -> None:
        """Compiled code has no branches, so one step has met all its `sources` of gradients."""
        super().__init__(work, bool(sources) or work.start.requires_grad, may_replay=True)
        most, every = min(self.chunk, _MOST_CHUNK), work.run.save_every
        divisor = max(size for size in range(1, most + 1) if every % size == 0)
        self.chunk = divisor if 2 * divisor > most or every < 8 * most else most
        self.stretch += -self.stretch % self.chunk
        self._known, self._padded = sources, (np.zeros(0), np.zeros(0))
        label = f"{work.run.scheme!r} on this problem"
        self._kernel = Kernel(run_chunk, label, key)

    @property
    def compiled(self) -> bool:  # type: ignore[override]
        return self._kernel.compiled or super().compiled

    def _fast_chunk(self, y: Vector, times: Tensor, increments: Increments) -> Vector:
        # A shorter chunk would need compiling anew.
        fits = len(times) == self.chunk and not has_stand_ins()
        kernel = self._kernel if fits else run_chunk
        return kernel(self.work.scheme, y.contiguous(), times, increments.contiguous())

    def _sources(self) -> list[Tensor] | None:
        return self._known if self._kernel.compiled else None

    def advance(self, rows: Rows, y: Vector, start: int, stops: Sequence[int]) -> History:
        if len(rows) == self.batch:
            return super().advance(rows, y, start, stops)
        # Repeating the last path gives every batch the shape that was compiled.
        filled = np.minimum(np.arange(self.batch), len(rows) - 1)
        if self._padded[0] is not rows:
            self._padded = rows, rows[filled]
        return super().advance(self._padded[1], y[filled.tolist()], start, stops)[: len(rows)]
