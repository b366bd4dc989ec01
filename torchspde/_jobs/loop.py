"""The one loop of all resumable work.

The work says what to compute and what to store. The loop does the rest. It restores the last
checkpoint, and then repeats one round: each rank computes a piece, all ranks merge all pieces, and
rank 0 saves if it is time to. A signal on any rank ends the round early. What is complete is then
saved, and every rank raises `Interrupted`.
"""

import contextlib
import enum
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, Protocol, TypeVar

from .._core.errors import Interrupted
from .ranks import Ranks
from .signals import Cancelled, Signals

Stored = TypeVar("Stored")
Piece = TypeVar("Piece")
Result = TypeVar("Result")


class Resumable(Protocol[Stored]):
    """The state of some work, which outlives the process."""

    def load(self) -> Stored:
        """What the folder holds of it. Only rank 0 calls this."""

    def restore(self, stored: Stored, /) -> None:
        """Take up what `load` found. Every rank calls this."""

    def save(self) -> None:
        """Write it so that a kill at any moment leaves a sound state. Only rank 0 calls this."""


class Save(enum.Enum):
    """Whether the state is to be saved after a round."""

    NOW = enum.auto()
    # After `checkpoint_seconds`, or at a signal.
    WHEN_DUE = enum.auto()
    # The state is between two that can be resumed, or has nothing new.
    NOT_YET = enum.auto()


class TimeSlice:
    """The time until the next checkpoint, in which a rank computes by itself."""

    def __init__(self, signals: Signals, deadline: float) -> None:
        self._signals = signals
        self._deadline = deadline

    @property
    def is_over(self) -> bool:
        """Whether a checkpoint is due, by the clock or by a signal."""
        if self._signals.received or self._signals.save_soon:
            return True
        return time.monotonic() > self._deadline

    def attempt(self, compute: Callable[[], Result]) -> Result | None:
        """The result of `compute`, or None if a signal cancels it.

        Signals take effect only in here, and at any line. So `compute` must neither talk to other
        ranks nor leave a change half made in anything that will be saved.
        """
        with contextlib.suppress(Cancelled), self._signals.cancelling():
            return compute()
        return None


class Task(Protocol[Piece]):
    """Work on a `Resumable`, done in pieces."""

    @property
    def is_finished(self) -> bool:
        """Whether nothing is left to do. It is the same on every rank."""

    def compute(self, time_slice: TimeSlice, /) -> Piece:
        """Do this rank's next piece, and return what the other ranks must know of it."""

    def merge(self, pieces: list[Piece], /) -> Save:
        """Take in the pieces of all ranks, in their order. Every rank calls this."""


class ResumableTask(Resumable[Stored], Task[Piece], Protocol[Stored, Piece]):
    """A state together with the only task on it."""


@dataclass(frozen=True)
class _RankReport(Generic[Piece]):
    """What one rank tells the others at the end of a round."""

    piece: Piece
    is_due: bool
    signal: int


class Loop(Generic[Stored]):
    """Runs tasks on one `Resumable`. Every rank makes the same calls."""

    def __init__(
        self,
        state: Resumable[Stored],
        ranks: Ranks,
        signals: Signals,
        checkpoint_seconds: float,
        folder: Path | None,
    ) -> None:
        self._state = state
        self._ranks = ranks
        self._signals = signals
        self._checkpoint_seconds = checkpoint_seconds
        self._folder = folder
        self._deadline = time.monotonic() + checkpoint_seconds
        # What the last round asked for, until that is saved.
        self._unsaved = Save.NOT_YET

    def restore(self) -> None:
        """Take up the last checkpoint, which rank 0 reads for all."""
        self._state.restore(self._ranks.on_writer(self._state.load))

    @contextlib.contextmanager
    def taking_signals(self) -> Iterator["Loop[Stored]"]:
        """Take charge of the signals while the block runs."""
        with self._signals.listening():
            yield self
            # A signal may have come after the last round's exchange, on one rank only.
            signal = max(self._ranks.exchange(self._signals.received))
            if signal and self._unsaved is Save.WHEN_DUE:
                self.save()
            self._stop_at(signal)
        # A loop around this one finds a still later signal in its own next round.
        if not self._signals.is_listening:
            self._stop_at(self._signals.received)

    def run(self, task: Task[Piece]) -> None:
        """Take rounds until the task is finished, or until a signal comes."""
        while not task.is_finished:
            self._take_round(task)

    def _take_round(self, task: Task[Piece]) -> None:
        reports = self._ranks.on_each(lambda: self._compute(task))
        self._unsaved = task.merge([report.piece for report in reports])
        signal = max(report.signal for report in reports)
        is_due = signal > 0 or any(report.is_due for report in reports)
        if self._unsaved is Save.NOW or (self._unsaved is Save.WHEN_DUE and is_due):
            self.save()
        self._stop_at(signal)

    def save(self) -> None:
        """Save the state now, if there is a folder."""
        self._signals.save_soon = False
        self._unsaved = Save.NOT_YET
        if self._folder is not None:
            self._ranks.on_writer(self._state.save)
        self._deadline = time.monotonic() + self._checkpoint_seconds

    def _compute(self, task: Task[Piece]) -> _RankReport[Piece]:
        time_slice = TimeSlice(self._signals, self._deadline)
        piece = task.compute(time_slice)
        return _RankReport(piece, time_slice.is_over, self._signals.received)

    def _stop_at(self, signal: int) -> None:
        if not signal:
            return
        message = "Stopped by a signal."
        if self._folder is not None:
            message += f" Progress is saved: run again with output_dir={self._folder} to go on."
        raise Interrupted(message, signal)
