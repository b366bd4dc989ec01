"""What the command prints. Of several ranks, only rank 0 speaks."""

import contextlib
import io
import itertools
import math
import os
import sys
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from rich.cells import cell_len
from rich.console import Console

from .._core import progress as bars
from .._core.errors import SPDEWarning
from .._core.text import SPELL_OUT

_COLUMNS = 80


def spell_out_missing_characters() -> None:
    """Make printing safe where the console's code page has no Greek letters."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)


def _console(stderr: bool = False) -> Console:
    bars.erase_bar()
    quiet = os.environ.get("RANK", "0") != "0"
    return Console(stderr=stderr, quiet=quiet, markup=False, emoji=False, highlight=False)


def _printable(value: Any) -> str:
    """Spelled out before the layout, so that columns stay in line."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return str(value).encode(encoding, SPELL_OUT).decode(encoding)


def say(text: str) -> None:
    _console().print(_printable(text), soft_wrap=True)


def number(value: float, form: str = ".2e") -> str:
    return "–" if math.isnan(value) else format(value, form)


def _aligned(cells: Sequence[str], widths: Sequence[int]) -> str:
    gaps = [" " * (width - cell_len(cell)) for cell, width in zip(cells, widths, strict=True)]
    rest = (gap + cell for gap, cell in zip(gaps[1:], cells[1:], strict=True))
    return "  ".join([cells[0] + gaps[0], *rest]).rstrip()


def table(title: str, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Where the first column leaves the others no room, its names go above their rows."""
    room = min(_console().width, _COLUMNS) if sys.stdout.isatty() else _COLUMNS
    head, *body = ([_printable(cell) for cell in row] for row in (columns, *rows))
    widths = [max(map(cell_len, column)) for column in zip(head, *body, strict=True)]
    if stacked := sum(widths) + 2 * (len(widths) - 1) > room:
        widths[0], head[0] = 0, ""
    lines = [*textwrap.wrap(_printable(title), room), _aligned(head, widths)]
    lines.append("─" * (sum(widths) + 2 * (len(widths) - 1)))
    for name, group in itertools.groupby(body, lambda row: row[0]):
        lines += textwrap.wrap(name, room) if stacked else []
        lines += [_aligned(["" if stacked else name, *row[1:]], widths) for row in group]
    say("\n".join(lines) + "\n")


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


def progress() -> contextlib.AbstractContextManager[bars.Update]:
    """A bar with the time left, or an occasional line when the output is not a terminal."""
    return bars.progress("", log=True)
