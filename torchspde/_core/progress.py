"""One line that shows how far a long call has come, and the time left."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterator
from typing import NamedTuple, Protocol, TextIO

import torch.distributed as dist

from .compile_time import compile_stats
from .text import printable

_BAR_CELLS = 20
_DAY = 86400
_YEAR = 365.25 * _DAY


class Update(Protocol):
    """Reports the share of the work that is done, from 0 to 1, and what is being done now."""

    def __call__(self, share_done: float, text: str = "", /) -> None: ...


def _duration(seconds: float) -> str:
    if seconds >= 2 * _YEAR:
        return f"{seconds / _YEAR:,.0f} years"
    if seconds >= 2 * _DAY:
        return f"{seconds / _DAY:.0f} days"
    minutes, seconds = divmod(int(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{seconds:02}"


def _working_time() -> float:
    """A clock that stands still while code is compiled, which says nothing about speed."""
    return time.monotonic() - compile_stats.seconds


class _Report(NamedTuple):
    """A share of the work, and the working time at which it was done."""

    share: float
    time: float


class _Log:
    """Shows progress as an occasional line of text."""

    first_seconds = 5.0
    every_seconds = 15.0

    def __init__(self, label: str, stream: TextIO) -> None:
        self.label = label
        self.stream = stream
        self.text = ""
        self.started = time.monotonic()
        self.due = self.started + self.first_seconds
        self.latest = _Report(0.0, 0.0)
        # The speed is measured from here.
        self.baseline: _Report | None = None

    def update(self, share_done: float, text: str = "", /) -> None:
        self.latest = _Report(min(max(0.0, share_done), 1.0), _working_time())
        self.text = text
        # In its first second, a resumed run reports what it finds already done.
        if self.baseline is None or time.monotonic() - self.started < 1.0:
            self.baseline = self.latest
        self.refresh()

    def refresh(self, share_done: float = 0.0, text: str = "", /) -> None:
        """Draw if it is time to. As the `Update` of inner calls, this keeps the clock going."""
        now = time.monotonic()
        if now >= self.due:
            self.due = now + self.every_seconds
            self._draw(f"{self.latest.share:4.0%} {self._time_left()}  {self.text}".rstrip())

    def _time_left(self) -> str:
        baseline = self.baseline or self.latest
        gained = self.latest.share - baseline.share
        spent = self.latest.time - baseline.time
        if gained <= 0 or (gained <= 0.005 and spent < 2.0):
            return "warming up"
        finish = self.latest.time + spent * (1 - self.latest.share) / gained
        return f"{_duration(max(finish - _working_time(), 0.0))} left"

    def _draw(self, status: str) -> None:
        self._write(printable(f"{self.label} {status}".strip(), self.stream) + "\n")

    def erase(self) -> None:
        """The lines of a log stay."""

    def _write(self, text: str) -> None:
        # A terminal that has gone away must not end the run.
        with contextlib.suppress(OSError, ValueError):
            self.stream.write(text)
            self.stream.flush()


class _Bar(_Log):
    """Shows progress as a bar that rich lays out, drawn over itself.

    It is no `rich.live.Live`, which needs ipywidgets in a notebook, takes over the streams of the
    whole process, and leaves the cursor hidden if the run is killed.
    """

    first_seconds = 1.5
    every_seconds = 0.25

    def __init__(self, label: str, stream: TextIO) -> None:
        super().__init__(label, stream)
        self._cells_drawn = 0

    def _draw(self, status: str) -> None:
        # Imported late, since most calls end before their bar is due.
        from rich.console import Console
        from rich.progress_bar import ProgressBar
        from rich.text import Text

        console = Console(file=self.stream, force_jupyter=False)
        # A notebook overwrites a line character by character, codes for colours included.
        console.no_color |= self.stream is sys.stdout or console.legacy_windows
        bar = Text()
        for piece in console.render(ProgressBar(1.0, self.latest.share, width=_BAR_CELLS)):
            bar.append(piece.text, piece.style)
        bar.align("left", _BAR_CELLS)
        label = printable(f"{self.label} ".lstrip(), self.stream)
        line = Text.assemble(label, bar, " ", printable(status, self.stream).replace("\n", " "))
        line.truncate(console.width - 1)
        line.pad_right(max(0, min(self._cells_drawn, console.width - 1) - line.cell_len))
        with console.capture() as rendered:
            console.print(line, end="", soft_wrap=True)
        # The cursor goes back, so that a warning is written over the bar and not after it.
        self._write(f"\r{rendered.get()}\r")
        self._cells_drawn = line.cell_len

    def erase(self) -> None:
        if self._cells_drawn:
            self._write(f"\r{' ' * self._cells_drawn}\r")
            self._cells_drawn = 0


_outermost = threading.Lock()
_shown: _Log | None = None


def _ignore(share_done: float, text: str = "", /) -> None:
    pass


def _is_first_rank() -> bool:
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank() == 0
    return os.environ.get("RANK", "0") == "0"


def _display(label: str, log: bool) -> _Log | None:
    """What suits the place where this process prints, or None for silence."""
    switch = os.environ.get("TORCHSPDE_PROGRESS", "").strip().lower()
    if switch in ("0", "false", "no", "off") or not _is_first_rank():
        return None
    # A notebook paints standard error red.
    if any(kind.__module__.startswith("ipykernel.") for kind in type(sys.stdout).__mro__):
        return _Bar(label, sys.stdout)
    try:
        is_terminal = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
    except (AttributeError, ValueError):
        return None
    if is_terminal:
        return _Bar(label, sys.stderr)
    return _Log(label, sys.stderr) if log else None


def erase_bar() -> None:
    """Make room for other output. The bar comes back with its next update."""
    shown = _shown
    if shown is not None:
        shown.erase()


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
        outer = _shown
        yield outer.refresh if outer else _ignore
        return
    try:
        _shown = _display(label, log)
        yield _shown.update if _shown else _ignore
    finally:
        try:
            erase_bar()
        finally:
            _shown = None
            _outermost.release()
