"""Plain PyTorch, one operator at a time. The other engines are tested against this."""

import copy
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
from .base import Engine, Work, equal_batches, round_up
from .graphs import GraphRunner
from .noise_source import NoiseSource
from .recompute import recomputed

# A chunk is a few steps that are run by one call, and may be compiled or replayed as one.
_CHUNK_NUMBERS = 2**18
_MOST_CHUNK = 16
# Past this many numbers in a tensor, a kernel takes longer to run than to launch.
_MOST_REPLAYED_NUMBERS = 2**19
# Watching and capturing a chunk costs about as much as running it eight times.
_LEAST_REPLAYED_CHUNKS = 16
_MOST_TIMED_STRETCH = 2**20


def run_chunk(
    scheme: Stepper, y: Vector, times: Annotated[Tensor, "steps"], increments: Increments
) -> Vector:
    """The state after a step from each of the `times`."""
    noises = (part.unbind() for part in noise_arguments(scheme, increments))
    for t, *noise in zip(times.unbind(), *noises, strict=True):
        y = scheme.step(State(t, y), *noise)
    return y


class EagerEngine(Engine):
    """Calls the scheme's `step` for each step.

    Args:
        work: what to run.
        differentiated: whether anything in the steps needs a gradient.
        one_batch: whether all paths must be solved at once.
        delegate: takes over the transforms.
        may_replay: whether chunks may be recorded as CUDA graphs.
    """

    def __init__(
        self,
        work: Work,
        differentiated: bool,
        one_batch: bool = False,
        delegate: Delegate | None = None,
        may_replay: bool = False,
    ) -> None:
        run = work.run
        self.work = work
        self._delegate = delegate
        self._noise_source = NoiseSource(work)
        self.recomputes = differentiated and work.recomputes
        # No model knows a GPU's speed, so there `stretch` is only a limit to what is measured.
        self.is_timed = run.place.device.type not in ("cpu", "meta")

        most_paths = min(footprint.batch(run), self._noise_source.most_paths)
        self.batch = work.paths if one_batch else equal_batches(work.paths, most_paths)
        self.chunk = self._chunk_length()
        self.stretch = self._stretch_length()
        can_replay = may_replay and run.place.device.type == "cuda" and not differentiated
        self._replay = GraphRunner(work) if can_replay and self._replay_pays() else None

    def for_work(self, work: Work) -> "EagerEngine | None":
        # On a GPU, the choice of an engine depends on the runs before.
        if self.is_timed:
            return None
        other = copy.copy(self)
        other.work = work
        other._noise_source = NoiseSource(work)
        return other

    def _chunk_length(self) -> int:
        """A power of 2 for which a chunk's noise can go to the grid in one call."""
        numbers_per_path = max(footprint.narrow(self.work.run), self.work.integrals.width)
        most = max(1, _CHUNK_NUMBERS // (self.batch * numbers_per_path))
        return min(_MOST_CHUNK, 2 ** int(math.log2(most)))

    def _stretch_length(self) -> int:
        run = self.work.run
        steps: float = _MOST_TIMED_STRETCH
        if not self.is_timed:
            steps = run.steps * STRETCH_SECONDS / timing.eager_seconds(run, self.batch)
        if self.recomputes:
            # The memory is then that of √M stored states and of a graph of √M steps.
            steps = min(steps, math.sqrt(run.steps))
        return self.chunk * max(1, round(steps / self.chunk))

    def _replay_pays(self) -> bool:
        run = self.work.run
        is_small = self.batch * footprint.width(run) <= _MOST_REPLAYED_NUMBERS
        chunks = run.steps * self.work.paths / (self.chunk * self.batch)
        return is_small and chunks >= _LEAST_REPLAYED_CHUNKS

    @property
    def compiled(self) -> bool:
        return self._replay is not None and self._replay.used

    def _noise(self, rows: Rows, start: int, stop: int) -> Increments:
        """Increments from `start` on: whole chunks, about one block of them, at most to `stop`."""
        if self.work.increments is None:
            steps = round_up(self._noise_source.left_in_block(rows, start), self.chunk)
        else:
            steps = 8 * self.chunk
        return self._noise_source.take(rows, start, min(stop, start + steps))

    def _times(self, start: int, count: int, device: torch.device) -> Annotated[Tensor, "steps"]:
        run = self.work.run
        steps = torch.arange(start, start + count, dtype=torch.float64, device=device)
        return run.place(steps * run.h + run.t_start)

    def _plain_chunk(self, y: Vector, times: Tensor, increments: Increments) -> Vector:
        with delegating(self._delegate):
            return run_chunk(self.work.scheme, y, times, increments)

    def _fast_chunk(self, y: Vector, times: Tensor, increments: Increments) -> Vector:
        """What `_plain_chunk` gives, by any faster means that a subclass has."""
        return self._plain_chunk(y, times, increments)

    def _chunk(self, y: Vector, times: Tensor, increments: Increments) -> Vector:
        if self._replay is None or y.requires_grad:
            return self._fast_chunk(y, times, increments)
        return self._replay(self._plain_chunk, self._fast_chunk, y, times, increments)

    def _states(self, rows: Rows, step: int, stops: Sequence[int], y: Vector) -> History:
        states = []
        # The noise and the times of the steps ahead. There are none yet.
        noise = times = y[:0]
        for stop in stops:
            while step < stop:
                if len(noise) == 0:
                    noise = self._noise(rows, step, stops[-1])
                    times = self._times(step, len(noise), y.device)
                count = min(self.chunk, stop - step, len(noise))
                y = self._chunk(y, times[:count], noise[:count])
                step += count
                times = times[count:]
                noise = noise[count:]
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
