"""Columns of numbers from a text file, as spreadsheets and NumPy really save it."""

import codecs
import csv
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from .._core.errors import InputError
from .column_names import places_of, require_ordered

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
# So few columns without names may be points with values and their errors, and are not an array.
_MOST_DOUBTFUL_COLUMNS = 4
Columns = list[list[float]]


class _Header(NamedTuple):
    """The last `line` above the numbers, which is 0 if there is none, and the columns' names."""

    line: int
    separator: str
    names: list[str]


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


def _trimmed(cells: list[str]) -> list[str]:
    """The cells without the empty ones at the end. A second stays, as a value that is missing."""
    while len(cells) > 2 and not cells[-1]:
        cells = cells[:-1]
    return cells


def _header_with_axes(lines: list[str], axes: Sequence[str]) -> _Header | None:
    """The last line above the numbers that names all `axes`. Any title comes before it."""
    found = None
    for number, line in enumerate(lines, 1):
        for separator in _SEPARATORS:
            names = _names(line, separator)
            if len(names) > len(axes) and set(axes) <= {name.lower() for name in names}:
                found = _Header(number, separator, names)
                break
        else:
            cells = _cells(line, found.separator) if found else []
            if sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) > 1:
                break
    return found


def _is_spoiled_row(cells: list[str], width: int) -> bool:
    """Whether a line that is not all numbers is still data, and so must not pass for a header."""
    has_numbers = any(_NUMBER.fullmatch(cell) for cell in cells)
    return has_numbers and len(_trimmed(cells)) == width and not _COMMENT.match(cells[0])


def _header_above_numbers(lines: list[str], values: Sequence[str]) -> _Header | None:
    """The header of the first line of numbers. It has no names if no line above that fits it."""
    for index, line in enumerate(lines):
        separator = next((mark for mark in _SEPARATORS if len(_cells(line, mark)) > 1), ",")
        cells = _trimmed(_cells(line, separator))
        is_numbers = all(_MEANT_AS_NUMBER.match(cell) for cell in cells if cell)
        if any(cells) and is_numbers and not _COMMENT.match(cells[0]):
            while index and _is_spoiled_row(_cells(lines[index - 1], separator), len(cells)):
                index -= 1
            above = [_trimmed(_names(earlier, separator)) for earlier in lines[:index]]
            fitting = [names for names in above if len(names) == len(cells) and names[-1]]
            # A title or a line of units may fit too.
            named = [names for names in fitting if set(values) & set(names)]
            return _Header(index, separator, (named or fitting or [[""] * len(cells)])[-1])
    return None


def _header(label: str, lines: list[str], axes: Sequence[str], values: Sequence[str]) -> _Header:
    found = _header_with_axes(lines, axes)
    # A comment in words may mention x without being a header.
    is_doubtful = found is not None and found.separator == " " and "#" in lines[found.line - 1]
    if found is None or is_doubtful:
        other = _header_above_numbers(lines, values)
        if found is None or (other is not None and len(other.names) != len(found.names)):
            found = other
    if found is None:
        first = next((line for line in lines if line.strip()), "")
        raise InputError(
            f"{label} has no line that names its columns, and none of numbers alone: it starts "
            f"with {first[:40]!r}. Put a line such as {','.join(axes)},u above the numbers."
        )
    return found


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


def _body(label: str, lines: list[str], header: _Header, places: Sequence[int]) -> list[_Row]:
    """The cells at `places` on each line of numbers."""
    start, separator, names = header
    body = [_Row(n, _cells(line, separator)) for n, line in enumerate(lines[start:], start + 1)]
    body = [row for row in body if any(row.cells) and not _COMMENT.match(row.cells[0])]
    rows = []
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
                name = names[place] or f"column {place + 1}"
                found = f"{cell[:40]!r}, which is not a plain finite number" if cell else "empty"
                raise InputError(
                    f"{label}, line {line}: {name} is {found}. Give a number such as "
                    "-1234.5, with no unit or thousands separator, or remove the line."
                )
        rows.append(_Row(line, picked))
    if not rows:
        raise InputError(f"{label} has no numbers below line {start}. Add a line for each point.")
    _require_one_decimal_mark(label, rows, separator)
    return rows


def _columns(rows: list[_Row]) -> Columns:
    numbers = [[float(cell.replace(",", ".")) for cell in row.cells] for row in rows]
    return [list(column) for column in zip(*numbers, strict=True)]


def _require_distinct_points(label: str, rows: list[_Row], coordinates: Columns) -> None:
    seen: dict[tuple[float, ...], int] = {}
    for row, point in zip(rows, zip(*coordinates, strict=True), strict=True):
        first = seen.setdefault(point, row.line)
        if first != row.line:
            raise InputError(
                f"{label}, line {row.line}: it repeats the point of line {first}. Give each once."
            )


def _wide_array(label: str, array: Columns, axes: Sequence[str], fields: int) -> Columns:
    """The result of `read_columns` for a file of many columns that have no names."""
    lines = [list(line) for line in zip(*array, strict=True)]
    if len(axes) == 2 and fields == 1:
        return [[], [], *lines]
    if len(axes) == 1 and len(lines) == fields:
        return [[], *lines]
    if len(axes) == 1 and len(lines) == 1 + fields:
        require_ordered(label, lines[0])
        return lines
    raise InputError(
        f"{label} has {len(lines)} lines of {len(array)} numbers, and no line that names its "
        f"columns. Put one above the numbers, with {', '.join(axes)} among the names."
    )


def read_columns(label: str, raw: bytes, axes: Sequence[str], values: Sequence[str]) -> Columns:
    """The columns `axes` and then `values`.

    If the file lists no points, those of the `axes` are empty. A row for each field follows then,
    or in two dimensions the rows of the one field.
    """
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{label} is a workbook or an archive. Save it as CSV, or as .npy.")
    lines = re.split(r"\r*\n|\r", decoded(raw))
    try:
        header = _header(label, lines, axes, values)
        names = header.names
        if not any(names) and len(names) > max(len(axes) + len(values), _MOST_DOUBTFUL_COLUMNS):
            array = _columns(_body(label, lines, header, range(len(names))))
            return _wide_array(label, array, axes, len(values))
        where = f"{label}, line {header.line}," if any(names) else label
        places = places_of(where, names, axes, values)
        rows = _body(label, lines, header, [place for place in places if place is not None])
    except csv.Error:
        raise InputError(f"{label} is not a table in text. Save it as CSV, or as .npy.") from None
    columns = _columns(rows)
    if places[0] is None:
        if len(axes) > 1:
            raise InputError(f"{label} lists no points. Add the columns {', '.join(axes)}.")
        return [[], *columns]
    _require_distinct_points(label, rows, columns[: len(axes)])
    if len(axes) == 1 and names[places[0]].lower() != axes[0]:
        require_ordered(label, columns[0])
    return columns
