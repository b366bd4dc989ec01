"""One line that shows how far a long call has come, and the time left."""

import contextlib
import os
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from typing import Protocol, TextIO

import torch.distributed as dist

from .compile_time import compile_stats
from .text import SPELL_OUT

_BAR_FIRST_SECONDS, _BAR_EVERY_SECONDS = 1.5, 0.25
_LOG_FIRST_SECONDS, _LOG_EVERY_SECONDS = 5.0, 15.0
_CELLS = 20
_DAY = 86400
_YEAR = 365.25 * _DAY


class Update(Protocol):
    def __call__(self, share_done: float, text: str = "", /) -> None: ...


def _clock(seconds: float) -> str:
    if seconds >= 2 * _YEAR:
        return f"{seconds / _YEAR:,.0f} years"
    if seconds >= 2 * _DAY:
        return f"{seconds / _DAY:.0f} days"
    return f"{int(seconds) // 3600}:{int(seconds) // 60 % 60:02}:{int(seconds) % 60:02}"


class _Meter:
    """A bar that is drawn over itself, or else an occasional line for a log."""

    def __init__(self, label: str, stream: TextIO, in_place: bool) -> None:
        self.label, self.stream, self.in_place = label, stream, in_place
        self.started = time.monotonic()
        self.due = self.started + (_BAR_FIRST_SECONDS if in_place else _LOG_FIRST_SECONDS)
        self.done, self.text, self.drawn = 0.0, "", 0
        # Pairs of a share and the working time at which it was reported.
        self.baseline: tuple[float, float] | None = None
        self.latest = (0.0, 0.0)

    def update(self, share_done: float, text: str = "", /) -> None:
        now = time.monotonic()
        self.done, self.text = min(max(0.0, share_done), 1.0), text
        self.latest = self.done, now - compile_stats.seconds
        # Neither compiling nor what a resumed run finds already done says anything about speed.
        if self.baseline is None or now - self.started < 1.0:
            self.baseline = self.latest
        self.refresh()

    def _time_left(self, now: float) -> str:
        (done, then), (skipped, began) = self.latest, self.baseline or self.latest
        if done <= skipped + (0.005 if then - began < 2.0 else 0.0):
            return "warming up"
        left = (then - began) * (1 - done) / (done - skipped)
        return f"{_clock(max(left - (now - compile_stats.seconds - then), 0.0))} left"

    def refresh(self, share_done: float = 0.0, text: str = "", /) -> None:
        """Draw if it is time to. As the `Update` of inner calls, this keeps the clock going."""
        if (now := time.monotonic()) < self.due:
            return
        self.due = now + (_BAR_EVERY_SECONDS if self.in_place else _LOG_EVERY_SECONDS)
        words = f"{self.done:4.0%} {self._time_left(now)}  {self.text}".rstrip()
        if not self.in_place:
            self._write(self._printable(f"{self.label} {words}".strip()) + "\n")
            return
        full, empty = "█░" if self._printable("█░") == "█░" else "#-"
        cells = (full * int(self.done * _CELLS)).ljust(_CELLS, empty)
        line = self._printable(" ".join(f"{self.label} {cells} {words}".strip().splitlines()))
        line = line[: shutil.get_terminal_size().columns - 1].ljust(self.drawn)
        # The cursor goes back, so that a warning is written over the bar and not after it.
        self._write(f"\r{line}\r")
        self.drawn = len(line)

    def erase(self) -> None:
        if self.drawn:
            self._write(f"\r{' ' * self.drawn}\r")
            self.drawn = 0

    def _printable(self, text: str) -> str:
        encoding = getattr(self.stream, "encoding", None) or "utf-8"
        return text.encode(encoding, SPELL_OUT).decode(encoding)

    def _write(self, text: str) -> None:
        # A terminal that has gone away must not end the run.
        with contextlib.suppress(OSError, ValueError):
            self.stream.write(text)
            self.stream.flush()


_outermost = threading.Lock()
_shown: _Meter | None = None


def _ignore(share_done: float, text: str = "", /) -> None:
    pass


def _is_first_rank() -> bool:
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank() == 0
    return os.environ.get("RANK", "0") == "0"


def _meter(label: str, log: bool) -> _Meter | None:
    switch = os.environ.get("TORCHSPDE_PROGRESS", "").strip().lower()
    if switch in ("0", "false", "no", "off") or not _is_first_rank():
        return None
    # A notebook paints standard error red.
    if any(kind.__module__.startswith("ipykernel.") for kind in type(sys.stdout).__mro__):
        return _Meter(label, sys.stdout, in_place=True)
    try:
        is_terminal = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
    except (AttributeError, ValueError):
        return None
    return _Meter(label, sys.stderr, is_terminal) if is_terminal or log else None


def erase_bar() -> None:
    """Make room for other output. The bar comes back with its next update."""
    if meter := _shown:
        meter.erase()


@contextlib.contextmanager
def progress(label: str, log: bool = False) -> Iterator[Update]:
    """Show a bar at a terminal or in a notebook, once the block has run for a while.

    Only the outermost block of rank 0 has a bar, and none has with TORCHSPDE_PROGRESS=0.

    Args:
        label: what is being done, in a word or two.
        log: print an occasional line where no bar can be drawn, as in a pipe.

    Yields:
        `update(share_done, text="")`. Call it with 0 first, and then as often as is convenient.
    """
    global _shown
    if not _outermost.acquire(blocking=False):
        yield outer.refresh if (outer := _shown) else _ignore
        return
    try:
        _shown = _meter(label, log)
        yield _shown.update if _shown else _ignore
    finally:
        try:
            erase_bar()
        finally:
            _shown = None
            _outermost.release()
