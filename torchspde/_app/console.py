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
from typing import TextIO

from rich.cells import cell_len
from rich.console import Console

from .._core import progress as bars
from .._core.errors import SPDEWarning
from .._core.text import SPELL_OUT, printable

_COLUMNS = 80


def spell_out_missing_characters() -> None:
    """Make printing safe where the console's code page has no Greek letters."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)


def is_first_rank() -> bool:
    return os.environ.get("RANK", "0") == "0"


def _console(stderr: bool = False) -> Console:
    """A console for plain text, with the progress bar out of its way."""
    bars.erase_bar()
    quiet = not is_first_rank()
    return Console(stderr=stderr, quiet=quiet, markup=False, emoji=False, highlight=False)


def _printable(value: object) -> str:
    return printable(str(value), sys.stdout)


def say(text: str) -> None:
    _console().print(_printable(text), soft_wrap=True)


def number(value: float, form: str = ".2e") -> str:
    """`value` in this format, or a dash for NaN."""
    return "–" if math.isnan(value) else format(value, form)


def _aligned(cells: Sequence[str], widths: Sequence[int]) -> str:
    """One line of a table, with the first cell to the left and the others to the right."""
    gaps = [" " * (width - cell_len(cell)) for cell, width in zip(cells, widths, strict=True)]
    rest = (gap + cell for gap, cell in zip(gaps[1:], cells[1:], strict=True))
    return "  ".join([cells[0] + gaps[0], *rest]).rstrip()


def _room() -> int:
    """The most characters in a line of a table."""
    return min(_console().width, _COLUMNS) if sys.stdout.isatty() else _COLUMNS


def table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table. If the first column leaves no room, its names go above their rows."""
    room = _room()
    # Characters are spelled out before the layout, so that the columns stay in line.
    head, *body = ([_printable(cell) for cell in row] for row in (columns, *rows))
    widths = [max(map(cell_len, column)) for column in zip(head, *body, strict=True)]
    gaps = 2 * (len(widths) - 1)
    names_go_above = sum(widths) + gaps > room
    if names_go_above:
        widths[0] = 0
        head[0] = ""
    lines = textwrap.wrap(_printable(title), room)
    lines += [_aligned(head, widths), "─" * (sum(widths) + gaps)]
    for name, group in itertools.groupby(body, lambda row: row[0]):
        if names_go_above:
            lines += textwrap.wrap(name, room)
        for row in group:
            lines.append(_aligned(["" if names_go_above else name, *row[1:]], widths))
    say("\n".join(lines) + "\n")


def wide_table(
    title: str, columns: Sequence[str], rows: Sequence[Sequence[str]], repeated: int
) -> None:
    """Print a table in as many parts as its width needs. Each has the first `repeated` columns."""
    widths = [max(map(cell_len, column)) + 2 for column in zip(columns, *rows, strict=True)]
    room = _room() + 2 - sum(widths[:repeated])
    parts: list[list[int]] = []
    for column in range(repeated, len(columns)):
        if not parts or sum(widths[i] for i in parts[-1]) + widths[column] > room:
            parts.append([])
        parts[-1].append(column)
    for part in parts:
        shown = [*range(repeated), *part]
        head, *body = ([row[i] for i in shown] for row in (columns, *rows))
        table(title if part is parts[0] else "", head, body)


@contextlib.contextmanager
def short_warnings() -> Iterator[None]:
    """Print each of our warnings once, as a line that names no place in the code."""
    usual = warnings.showwarning
    shown = set()

    def show(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if not issubclass(category, SPDEWarning):
            usual(message, category, filename, lineno, file, line)
        elif str(message) not in shown:
            shown.add(str(message))
            _console(stderr=True).print(f"warning: {message}", soft_wrap=True)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def progress() -> contextlib.AbstractContextManager[bars.Update]:
    """A bar with the time left, or an occasional line when the output is not a terminal."""
    return bars.progress("", log=True)
