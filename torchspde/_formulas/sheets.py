"""Columns of numbers from a CSV file, as spreadsheets really save it."""

import codecs
import csv
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from .._core.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = ("\t", ";", ",", "|", " ")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# A spreadsheet's errors, such as #N/A and ####, start as comments do.
_COMMENT = re.compile(r"#(?![A-Z]{2}|N/|#)|```")
_MEANT_AS_NUMBER = re.compile(r"[-+.,]?(\d|#|(nan|inf|n/?a)$)", re.IGNORECASE)
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\]|/.*| in .*)$")


class _Row(NamedTuple):
    """The cells on one line of the file, which counts its lines from 1."""

    line: int
    cells: list[str]


def decoded(raw: bytes) -> str:
    """Text in the encoding that it marks, without the invisible characters that editors add."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    text = raw.decode(encoding, errors="replace").rstrip("\x1a")
    return re.sub("[\ufeff\u200b]", "", re.sub("[\u00a0\u202f]", " ", text))


def _cells(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == " " else line
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip().strip("'").replace("−", "-") for cell in cells]


def _names(line: str, separator: str) -> list[str]:
    """The cells of a header, without their units."""
    line = re.sub(r" +(\(.*?\)|\[.*?\])", "", line.lstrip("#% "))
    return [_UNIT.sub("", cell) for cell in _cells(line, separator)]


def _position(label: str, name: str, names: list[str]) -> int | None:
    found = [i for i, each in enumerate(names) if each == name]
    found = found or [i for i, each in enumerate(names) if each.lower() == name.lower()]
    if len(found) > 1:
        raise InputError(f"{label} has two columns named {name}. Rename or remove one.")
    return found[0] if found else None


def _header(label: str, lines: list[str], axes: Sequence[str]) -> tuple[int, str, list[str]]:
    """The header's line number, the separator and the columns' names. Any title comes before it."""
    found = None
    for number, line in enumerate(lines, 1):
        for separator in _SEPARATORS:
            names = _names(line, separator)
            if len(names) > len(axes) and set(axes) <= {name.lower() for name in names}:
                found = number, separator, names
                break
        else:
            if found and sum(bool(_NUMBER.fullmatch(c)) for c in _cells(line, found[1])) > 1:
                break
    if found is None:
        first = next((line for line in lines if line.strip()), "")
        raise InputError(
            f"{label} has no line that names its columns: it starts with {first[:40]!r}. Put a "
            f"line such as {','.join(axes)},u above the numbers."
        )
    return found


def _wanted(label: str, names: list[str], axes: Sequence[str], values: Sequence[str]) -> list[int]:
    """The positions of the columns `axes` and `values` among the `names`."""
    places = [_position(label, name, names) for name in (*axes, *values)]
    others = [i for i, name in enumerate(names) if name and name.lower() not in list(axes)]
    if len(values) == len(others) == 1:
        places[-1] = others[0]
    if None in places:
        raise InputError(
            f"{label} has no column {(*axes, *values)[places.index(None)]}: its columns are "
            f"{', '.join(filter(None, names))}. Rename the one that is meant."
        )
    return [place for place in places if place is not None]


def _require_one_decimal_mark(label: str, rows: list[_Row], separator: str) -> None:
    """1,250 may be a thousand and more, unless other numbers show that the comma is decimal."""
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    commas, points = ([each for each in cells if mark in each[1]] for mark in ",.")
    if commas and points:
        line, cell = min(commas, points, key=len)[0]
        raise InputError(
            f"{label}, line {line}: {cell!r} is ambiguous, since the file has both commas and "
            "points in numbers. Use one decimal mark, and no thousands separators."
        )
    suspects = commas or (points if separator == ";" else [])
    if suspects and all(_GROUPED.fullmatch(cell) for _, cell in suspects):
        line, cell = suspects[0]
        raise InputError(
            f"{label}, line {line}: {cell!r} may have a decimal mark or a thousands separator. "
            "Save it with commas between columns, decimal points and no thousands separators."
        )


def read_columns(
    label: str, raw: bytes, axes: Sequence[str], values: Sequence[str]
) -> list[list[float]]:
    """The columns `axes` and then `values`. A lone column of values may have any name."""
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{label} is a workbook or an archive. Save it as CSV, or as .npy.")
    lines = re.split(r"\r*\n|\r", decoded(raw))
    try:
        start, separator, names = _header(label, lines, axes)
        body = [_Row(n, _cells(line, separator)) for n, line in enumerate(lines[start:], start + 1)]
    except csv.Error:
        raise InputError(f"{label} is not a table in text. Save it as CSV, or as .npy.") from None
    places = _wanted(f"{label}, line {start},", names, axes, values)
    rows = []
    body = [row for row in body if any(row.cells) and not _COMMENT.match(row.cells[0])]
    for line, cells in body:
        if any(cells[len(names) :]):
            raise InputError(
                f"{label}, line {line}: it has {len(cells)} cells for {len(names)} columns. With "
                "decimal commas, put semicolons between the columns."
            )
        picked = [cells[place] if place < len(cells) else "" for place in places]
        is_units = line == body[0].line and not any(map(_MEANT_AS_NUMBER.match, picked))
        if is_units or _names(lines[line - 1], separator) == names:
            continue
        for place, cell in zip(places, picked, strict=True):
            if not _NUMBER.fullmatch(cell) or not math.isfinite(float(cell.replace(",", "."))):
                found = f"{cell[:40]!r}, which is not a plain finite number" if cell else "empty"
                raise InputError(
                    f"{label}, line {line}: {names[place]} is {found}. Give a number such as "
                    "-1234.5, with no unit or thousands separator, or remove the line."
                )
        rows.append(_Row(line, picked))
    if not rows:
        raise InputError(f"{label} has no numbers below line {start}. Add a line for each point.")
    _require_one_decimal_mark(label, rows, separator)
    numbers = [[float(cell.replace(",", ".")) for cell in row.cells] for row in rows]
    seen: dict[tuple[float, ...], int] = {}
    for row, each in zip(rows, numbers, strict=True):
        first = seen.setdefault(tuple(each[: len(axes)]), row.line)
        if first != row.line:
            raise InputError(
                f"{label}, line {row.line}: it repeats the point of line {first}. Give each once."
            )
    return [list(column) for column in zip(*numbers, strict=True)]
