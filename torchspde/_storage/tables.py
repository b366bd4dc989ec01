"""CSV files that carry a format version, and that are safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from .files import require_known_format, write_text

TABLE_FORMAT = 1


def as_text(value: object) -> str:
    """The value as a table shows it. A shape such as (4, 8) is written 4x8."""
    if isinstance(value, tuple):
        return "x".join(map(str, value))
    return str(value)


def _needs_guard(text: str) -> bool:
    """Whether a spreadsheet would run the text as a formula. An apostrophe in front stops that."""
    text = text.lstrip("'")
    return text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))


def _guarded(value: object) -> str:
    if isinstance(value, str) and _needs_guard(value):
        return "'" + value
    return as_text(value)


def _unguarded(cell: str) -> str:
    return cell.removeprefix("'") if _needs_guard(cell) else cell


def _line(values: Iterable[object]) -> str:
    # With its default line ending, the writer quotes cells that hold either of its characters.
    text = io.StringIO()
    csv.writer(text).writerow(map(_guarded, values))
    return text.getvalue().removesuffix("\r\n") + "\n"


def write_csv(path: Path, rows: Sequence[Mapping[str, object]], shared: bool = False) -> None:
    """Write rows that all have the same keys, with the format's version as a last column.

    Other processes may be writing a `shared` file too.
    """
    lines = [_line([*rows[0], "format"])]
    lines += [_line([*row.values(), TABLE_FORMAT]) for row in rows]
    write_text(path, "".join(lines), shared)


def read_csv(path: Path) -> list[dict[str, str]]:
    """The rows that `write_csv` was given, as text."""
    with path.open(encoding="utf-8-sig", newline="") as file:
        names, *lines = [list(map(_unguarded, line)) for line in csv.reader(file) if line]
    rows = [dict(zip(names, line, strict=True)) for line in lines]
    for row in rows:
        require_known_format(path, int(row.pop("format")), TABLE_FORMAT)
    return rows
