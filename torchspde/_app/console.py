"""What the command prints. Under torchrun, only rank 0 speaks."""

import contextlib
import io
import math
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from .. import _progress
from .._errors import SPDEWarning
from .._text import SPELL_OUT


def spell_out_missing_characters() -> None:
    """Make printing safe where the console's code page has no Greek letters."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)


def _console(stderr: bool = False) -> Console:
    _progress.erase_bar()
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


def progress() -> contextlib.AbstractContextManager[_progress.Update]:
    """A bar with the time left, or an occasional line when the output is not a terminal."""
    return _progress.progress("", log=True)
