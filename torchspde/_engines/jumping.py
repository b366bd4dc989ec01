"""Any engine, for an equation with jumps.

Events do not depend on the solution. So the inner engine runs up to the end of the next step in
which a path of the batch has one, and the jumps are then added on just those paths.
"""

import bisect
import functools
from collections.abc import Sequence

import numpy as np
import torch

from .._core.types import History, Vector
from .._noise.integrals import Packed
from .._operators.initial import Rows
from .._runs import stopping
from .._runs.jump_step import JumpStep, StepWithEvents, rates_of, schedule
from .._runs.settings import Settings
from .._runs.taken_step import TakenStep
from .base import Engine, Work, equal_batches
from .noise_source import NoiseSource

# A stretch should hold no more events than these, and add them in no more calls than those.
_MOST_EVENTS = 2**18
_MOST_CALLS = 2**11
# A call of fewer steps should not walk down the noise's tree anew. The trees of so many Brownian
# motions can be kept.
_SHORT_CALL = 256
_MOST_MOTIONS = 2**16


def start_with_gradients(start: Vector, run: Settings, jumps: JumpStep) -> Vector:
    """The first state, which needs a gradient if jumps do, so that an engine passes that on."""
    y = start[:, : run.size].expand(len(run.paths) if run.step_has_rows else 1, -1)
    jumped = jumps.examples(run.place(run.t_start), y.clone())
    return torch.cat([start, *(each[:1, :0] for each in jumped)], -1)


class JumpingEngine(Engine):
    """Adds `jumps` to the steps that the `inner` engine takes for `work`."""

    def __init__(self, inner: Engine, work: Work, jumps: JumpStep) -> None:
        # A copy, since what it keeps for short calls should not outlive this solve.
        self._inner = inner.for_work(work) or inner
        self._work = work
        self._jumps = jumps
        self.code = inner.code
        self.batch = inner.batch
        self.stretch = inner.stretch
        per_path = float(rates_of(work.run).max(1).sum()) * work.run.h
        if per_path * inner.batch * _SHORT_CALL > 1:
            self._fit_sizes_to(per_path)
            self._inner.expect_short_calls()

    def _fit_sizes_to(self, per_path: float) -> None:
        """Lower `batch` and `stretch` for so many events in one step of a path."""
        run = self._work.run
        if not run.step_has_rows:
            most = min(self.batch, _MOST_EVENTS / per_path, _MOST_MOTIONS / self._work.address.size)
            self.batch = self._inner.batch = equal_batches(self._work.paths, int(most))
        per_step = per_path * self.batch
        calls = max(min(per_step, 1), per_path)
        self.stretch = max(1, int(min(self.stretch, _MOST_EVENTS / per_step, _MOST_CALLS / calls)))

    @property
    def compiled(self) -> bool:
        return self._inner.compiled

    def expect_short_calls(self) -> None:
        self._inner.expect_short_calls()

    @functools.cached_property
    def _noise(self) -> NoiseSource:
        """The inner engine's noise, for the paths that take a step again after a jump."""
        return NoiseSource(self._work)

    def _with_jumps(
        self, batch: Rows, before: Vector, after: Vector, due: StepWithEvents
    ) -> Vector:
        """The states at the end of a step, from those that the inner engine began and ended in."""
        run = self._work.run
        step, events, shares = due
        if run.watched:
            has_ended = (stopping.split(before).stop_time >= 0) | (stopping.split(after).failed > 0)
            goes_on = ~np.array(has_ended[:, 0].tolist())[events.rows]
            if not goes_on.any():
                return after
            events = events.picked(goes_on)
            shares = shares[goes_on]
        rows = np.unique(events.rows)
        index = torch.as_tensor(rows, device=after.device)
        first = before[index]
        last = after[index]

        def draw() -> Packed:
            return self._noise.take(batch, step, step + 1)[0]

        taken = TakenStep(run, self._work.scheme, step, batch, before, after, draw)
        t = taken.end
        solution = self._jumps(taken, events, shares)
        last = torch.cat([solution, last[:, run.size :]], -1)
        watched = self._work.scheme
        if isinstance(watched, stopping.Watched):
            stepped = stopping.split(last).solution
            last = self._jumps.on_rows(lambda n: watched.after(t, first[n], stepped[n]), rows)
        return after.index_copy(0, index, last)

    def advance(self, rows: Rows, y: Vector, start: int, stops: Sequence[int]) -> History:
        pieces = []
        reached = start
        for due in () if y.is_meta else schedule(self._work.run, rows, start, stops[-1]):
            saved = stops[bisect.bisect(stops, reached) : bisect.bisect(stops, due.step)]
            bounds = sorted({*saved, due.step, due.step + 1} - {reached})
            states = self._inner.advance(rows, y, reached, bounds)
            if saved:
                pieces.append(states[:, : len(saved)])
            before = y if len(bounds) == 1 else states[:, -2]
            y = self._with_jumps(rows, before, states[:, -1], due)
            reached = due.step + 1
            if stops[bisect.bisect_left(stops, reached)] == reached:
                pieces.append(y[:, None])
        if reached < stops[-1]:
            later = stops[bisect.bisect(stops, reached) :]
            pieces.append(self._inner.advance(rows, y, reached, later))
        return torch.cat(pieces, 1)
