"""One solve as resumable work: its paths are shared out over the ranks, and saved at any step."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._core.errors import NonFiniteError
from .._core.types import Coeffs, History
from .._operators.initial import Rows
from .._runs.settings import Settings
from .._runs.stopwatch import Stopwatch
from .._solver.failures import Failures
from .._solver.integrator import Integrator
from .checkpoint import Checkpoint, SavedState
from .loop import Save, TimeSlice
from .ranks import Ranks
from .reporting import OnShare
from .solve_state import SolveState

# Time and progress are looked at about so often in a batch of paths, however many its frames.
_LOOKS_PER_BATCH = 32


class _Frames(NamedTuple):
    """The states of some paths after rising steps. All but the last are saved steps."""

    rows: Rows
    steps: list[int]
    states: History


class _Advance(NamedTuple):
    """What one rank did between two checkpoints. A rank that works alone sends no `state`."""

    rows: Rows
    state: SolveState | None
    is_finished: bool
    seconds: float
    compiled: bool
    # The earliest step at which paths have failed, and how many of this rank's did so then.
    failed_step: int
    failed_paths: int


class ResumableSolve:
    """A solve for `Job.complete`. Afterwards, every rank has all paths in `state`."""

    state: SolveState
    # This rank's share of the paths that are not finished.
    rows: Rows
    is_finished: bool

    def __init__(
        self, run: Settings, checkpoint: Checkpoint, ranks: Ranks, report: OnShare
    ) -> None:
        self._run = run
        self._checkpoint = checkpoint
        self._ranks = ranks
        self._report = report
        self._own_failures = Failures(run)
        self._frames: Iterator[_Frames] | None = None
        self._compiled = False
        # What this rank's paths were solved with, if any were left to solve.
        self.integrator: Integrator | None = None
        # Those of all ranks, as of the last round.
        self.failures = Failures(run)

    def load(self) -> SavedState | None:
        return self._checkpoint.load()

    def restore(self, stored: SavedState | None) -> None:
        if stored is None:
            self.state = SolveState.empty(self._run)
        else:
            self.state = SolveState.from_saved(stored).fitted_to(self._run)
        unfinished = np.flatnonzero(self.state.steps < self._run.steps)
        self.rows = self._ranks.share(unfinished)
        self.is_finished = len(unfinished) == 0

    def save(self) -> None:
        self._checkpoint.save(*self.state.to_saved())

    def compute(self, time_slice: TimeSlice) -> _Advance:
        if self._frames is None:
            self._frames = time_slice.attempt(self._set_up)
        stopwatch = Stopwatch(self._run.place.device)
        steps_before = self.state.steps.copy()
        is_finished = self._frames is not None and self._advance(self._frames, time_slice)
        # Rows at step 0 have nothing to share yet: their start is recorded again on resuming.
        changed = np.flatnonzero(self.state.steps != steps_before)
        return _Advance(
            rows=changed,
            seconds=stopwatch.seconds,
            state=self.state.of_rows(changed) if self._ranks.count > 1 else None,
            is_finished=is_finished,
            compiled=self._compiled,
            failed_step=self._own_failures.step,
            failed_paths=self._own_failures.paths,
        )

    def merge(self, advances: list[_Advance]) -> Save:
        self.failures = Failures(self._run)
        for advance in advances:
            if advance.state is not None:
                self.state.set_rows(advance.rows, advance.state)
            if advance.failed_paths:
                self.failures.add(NonFiniteError("", advance.failed_step, advance.failed_paths))
                # This rank's paths need go no further than that step.
                self._own_failures.add(NonFiniteError("", advance.failed_step, 0))
        self.state.seconds += max(advance.seconds for advance in advances)
        self.state.compiled |= any(advance.compiled for advance in advances)
        self.is_finished = all(advance.is_finished for advance in advances)
        return Save.NOW

    def _set_up(self) -> Iterator[_Frames]:
        """The frames that this rank has to compute. Each is computed when it is asked for."""
        if len(self.rows) == 0:
            return iter(())
        self.integrator = Integrator(self._run, workload=len(self.rows))
        return self._frames_by(self.integrator)

    def _frames_by(self, integrator: Integrator) -> Iterator[_Frames]:
        steps = self.state.steps[self.rows]
        for start in np.unique(steps)[::-1].tolist():
            for batch in integrator.batches(self.rows[steps == start]):
                try:
                    yield from self._frames_of_batch(integrator, batch, start)
                except NonFiniteError as error:
                    self._own_failures.add(error)

    def _frames_of_batch(self, integrator: Integrator, rows: Rows, start: int) -> Iterator[_Frames]:
        first = self._run.place(self.state.latest[rows]) if start else integrator.initial(rows)
        yield _Frames(rows, [start], first[:, None])
        count = math.ceil(self._run.saves / _LOOKS_PER_BATCH)
        for steps, states in integrator.stretches(rows, start, first, self._own_failures.step):
            self._compiled = integrator.compiled
            for place in range(0, len(steps), count):
                block = slice(place, place + count)
                yield _Frames(rows, steps[block], states[:, block])
                if steps[block][-1] >= self._own_failures.step:
                    return

    def _advance(self, frames: Iterator[_Frames], time_slice: TimeSlice) -> bool:
        """Record frames until the time is over. Returns whether none is left."""
        while True:
            block = time_slice.attempt(lambda: next(frames, "finished"))
            if not isinstance(block, _Frames):
                return block == "finished"
            rows, steps, states = block
            if len(steps) > 1:
                first = self._run.frame_of(steps[0])
                assert first is not None
                earlier = slice(first, first + len(steps) - 1)
                self.state.history[rows, earlier] = states[:, :-1].numpy(force=True)
            self.record(rows, steps[-1], states[:, -1])
            self._report(self.state.steps[self.rows].mean() / self._run.steps)
            if time_slice.is_over:
                return False

    def record(self, rows: Rows, step: int, y: Coeffs) -> None:
        """Note that these paths are in the state `y` after `step`."""
        values = y.numpy(force=True)
        frame = self._run.frame_of(step)
        if frame is not None:
            self.state.history[rows, frame] = values
        # A resumed run must start from a finite state to find the step where it stops being so.
        if np.isfinite(values).all():
            self.state.steps[rows] = step
            self.state.latest[rows] = values
