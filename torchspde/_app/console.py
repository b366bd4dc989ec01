"""What the command prints. Under torchrun, only rank 0 speaks."""

import contextlib
import io
import math
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from rich.table import Table

from .._errors import SPDEWarning
from .._ledger import ledger
from .._text import SPELL_OUT

_PLAIN_FIRST_SECONDS, _PLAIN_EVERY_SECONDS = 5.0, 15.0
_DAY = 86400
_YEAR = 365.25 * _DAY


def spell_out_missing_characters() -> None:
    """Make printing safe where the console's code page has no Greek letters."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)


def _console(stderr: bool = False) -> Console:
    quiet = os.environ.get("RANK", "0") != "0"
    width = None if sys.stdout.isatty() else 160
    return Console(
        stderr=stderr, quiet=quiet, markup=False, emoji=False, highlight=False, width=width
    )


def _printable(value: Any) -> str:
    """Spelled out before the layout, so that columns stay in line."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return str(value).encode(encoding, SPELL_OUT).decode(encoding)


def say(text: str) -> None:
    _console().print(_printable(text), soft_wrap=True)


def number(value: float, form: str = ".2e") -> str:
    return "–" if math.isnan(value) else format(value, form)


def table(title: str, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    grid = Table(
        title=_printable(title),
        box=box.SIMPLE_HEAD,
        title_justify="left",
        pad_edge=False,
        padding=(0, 1, 0, 0),
        show_edge=False,
    )
    for index, name in enumerate(columns):
        grid.add_column(_printable(name), justify="right" if index else "left", overflow="fold")
    for row in rows:
        grid.add_row(*map(_printable, row))
    _console().print(grid, "")


@contextlib.contextmanager
def short_warnings() -> Iterator[None]:
    usual, shown = warnings.showwarning, set()

    def show(message: Any, category: type[Warning], *details: Any, **more: Any) -> None:
        if not issubclass(category, SPDEWarning):
            usual(message, category, *details, **more)
        elif str(message) not in shown:
            shown.add(str(message))
            _console(stderr=True).print(f"warning: {message}", soft_wrap=True)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def _clock(seconds: float) -> str:
    if seconds >= 2 * _YEAR:
        return f"{seconds / _YEAR:,.0f} years"
    if seconds >= 2 * _DAY:
        return f"{seconds / _DAY:.0f} days"
    return f"{int(seconds) // 3600}:{int(seconds) // 60 % 60:02}:{int(seconds) % 60:02}"


@contextlib.contextmanager
def progress() -> Iterator[Callable[[float, str], None]]:
    """A bar with the time left, or an occasional line when the output is not a terminal."""
    console, columns = _console(stderr=True), ("{task.percentage:3.0f}%", "{task.description}")
    bar = Progress(
        BarColumn(24),
        *(TextColumn(column, markup=False) for column in columns),
        console=console,
        transient=True,
        disable=not console.is_terminal,
        refresh_per_second=2,
    )
    task = bar.add_task("", total=1.0)
    started = time.monotonic()
    next_line = started + _PLAIN_FIRST_SECONDS
    baseline: tuple[float, float] | None = None

    def update(done: float, label: str) -> None:
        nonlocal next_line, baseline
        now = time.monotonic()
        # Neither compiling nor what a resumed run finds already done says anything about speed.
        if baseline is None or now - started < 1.0:
            baseline = done, now - ledger.seconds
        skipped, working = baseline[0], now - ledger.seconds - baseline[1]
        measured = done > skipped + (0.005 if working < 2.0 else 0.0)
        left = working * (1 - done) / (done - skipped) if measured else None
        text = f"warming up  {label}" if left is None else f"{_clock(left)} left  {label}"
        bar.update(task, completed=done, description=text)
        if not console.is_terminal and now > next_line:
            next_line = now + _PLAIN_EVERY_SECONDS
            console.print(f"{done:4.0%} {text}", soft_wrap=True)

    with bar if console.is_terminal else contextlib.nullcontext():
        yield update
