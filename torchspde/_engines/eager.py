"""Plain PyTorch, one operator at a time. The other engines are tested against this."""

import functools
import math
from collections.abc import Sequence
from typing import Annotated

import torch
from torch import Tensor

from .._bases.delegation import Delegate, delegating
from .._core.types import History, Increments, Vector
from .._operators.initial import Rows
from .._operators.state import State
from .._runs import footprint, timing
from .._runs.stopwatch import STRETCH_SECONDS
from .._schemes.base import Stepper, noise_arguments
from .base import Engine, Work, equal_batches
from .graphs import Replay
from .noise_source import Supply
from .recompute import recomputed

_CHUNK_NUMBERS, _MOST_CHUNK = 2**18, 16
# Past this many numbers in a tensor, a kernel takes longer to run than to launch.
_MOST_REPLAYED_NUMBERS = 2**19
# Watching and capturing a chunk costs about as much as running it eight times.
_LEAST_REPLAYED_CHUNKS = 16
_MOST_TIMED_STRETCH = 2**20


def run_chunk(
    scheme: Stepper, y: Vector, times: Annotated[Tensor, "steps"], increments: Increments
) -> Vector:
    noises = (part.unbind() for part in noise_arguments(scheme, increments))
    for t, *noise in zip(times.unbind(), *noises, strict=True):
        y = scheme.step(State(t, y), *noise)
    return y


class EagerEngine(Engine):
    def __init__(
        self,
        work: Work,
        differentiated: bool,
        together: bool = False,
        delegate: Delegate | None = None,
        may_replay: bool = False,
    ) -> None:
        """With `together`, all paths are one batch. A `delegate` takes over the transforms."""
        run, self.work, self._delegate = work.run, work, delegate
        self._supply = Supply(work)
        most = min(footprint.batch(run), self._supply.most_paths)
        self.batch = work.paths if together else equal_batches(work.paths, most)
        # The noise of a chunk of steps goes to the grid in one call.
        room = _CHUNK_NUMBERS // (self.batch * max(footprint.narrow(run), work.integrals.width))
        self.chunk = min(_MOST_CHUNK, 2 ** int(math.log2(max(1, room))))
        self.recomputes = differentiated and work.recomputes
        # No model knows a GPU's speed, so there `stretch` is only a limit to what is measured.
        self.is_timed = run.place.device.type not in ("cpu", "meta")
        steps = run.steps * STRETCH_SECONDS / timing.eager_seconds(run, self.batch)
        steps = _MOST_TIMED_STRETCH if self.is_timed else steps
        steps = min(steps, math.sqrt(run.steps)) if self.recomputes else steps
        self.stretch = self.chunk * max(1, round(steps / self.chunk))
        small = self.batch * footprint.width(run) <= _MOST_REPLAYED_NUMBERS
        pays = small and run.steps * work.paths >= _LEAST_REPLAYED_CHUNKS * self.chunk * self.batch
        possible = may_replay and run.place.device.type == "cuda" and not differentiated
        self._replay = Replay() if possible and pays else None

    @property
    def compiled(self) -> bool:  # type: ignore[override]
        return self._replay is not None and self._replay.used

    def _noise(self, rows: Rows, start: int, stop: int) -> Increments:
        """Increments from `start` on: whole chunks, about one block of them, at most to `stop`."""
        given = self.work.increments is not None
        left = 8 * self.chunk if given else self._supply.left_in_block(rows, start)
        return self._supply.take(rows, start, min(stop, start + left + -left % self.chunk))

    def _plain_chunk(self, y: Vector, times: Tensor, increments: Increments) -> Vector:
        with delegating(self._delegate):
            return run_chunk(self.work.scheme, y, times, increments)

    def _fast_chunk(self, y: Vector, times: Tensor, increments: Increments) -> Vector:
        return self._plain_chunk(y, times, increments)

    def _chunk(self, y: Vector, times: Tensor, increments: Increments) -> Vector:
        if self._replay is None or y.requires_grad:
            return self._fast_chunk(y, times, increments)
        return self._replay(self._plain_chunk, self._fast_chunk, y, times, increments)

    def _states(self, rows: Rows, step: int, stops: Sequence[int], y: Vector) -> History:
        run, states, noise = self.work.run, [], y[:0]
        for stop in stops:
            while step < stop:
                if not len(noise):
                    noise = self._noise(rows, step, stops[-1])
                    steps = torch.arange(
                        step, step + len(noise), dtype=torch.float64, device=y.device
                    )
                    times = run.place(steps * run.h + run.t_start)
                count = min(self.chunk, stop - step, len(noise))
                y = self._chunk(y, times[:count], noise[:count])
                step, times, noise = step + count, times[count:], noise[count:]
            states.append(y)
        return states[0][:, None] if len(states) == 1 else torch.stack(states, dim=1)

    def _sources(self) -> list[Tensor] | None:
        """The tensors that need gradients, if they are known before a stretch has run."""
        return None

    def advance(self, rows: Rows, y: Vector, start: int, stops: Sequence[int]) -> History:
        states = functools.partial(self._states, rows, start, stops)
        if self.recomputes and torch.is_grad_enabled():
            return recomputed(states, y, self.work.run.problem, self._sources())
        return states(y)
