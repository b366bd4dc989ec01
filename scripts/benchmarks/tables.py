"""Tables that give one figure for each of many cases, with its range and its worst case."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

Cells = list[float | str]


class Table(NamedTuple):
    """Cells by case, under `columns`. The last cell of each case is the figure."""

    title: str
    columns: list[str]
    rows: dict[str, Cells]
    unit: str = "×"
    is_higher_better: bool = True

    def as_markdown(self) -> str:
        """The title, the table, and a sentence with the range."""
        rows = (
            [case, *map(_text, cells[:-1]), _text(cells[-1]) + self.unit]
            for case, cells in self.rows.items()
        )
        table = markdown(["Case", *self.columns], rows, text_columns=1)
        parts = [f"### {self.title}", table]
        if len(self.rows) > 1:
            parts.append(f"The last column runs from {self.span()}. Worst: {self.worst()}.")
        return "\n\n".join(parts)

    def span(self) -> str:
        """The least and the greatest figure."""
        figures = [cells[-1] for cells in self.rows.values()]
        return f"{_text(min(figures))}{self.unit} to {_text(max(figures))}{self.unit}"

    def worst(self) -> str:
        """The case with the worst figure."""
        pick = min if self.is_higher_better else max
        return pick(self.rows, key=lambda case: self.rows[case][-1])


def overview(tables: Sequence[Table]) -> str:
    """One line for each table."""
    rows = ([table.title, table.columns[-1], table.span(), table.worst()] for table in tables)
    lines = markdown(["Work", "Figure", "Range", "Worst case"], rows, text_columns=4)
    return f"### Overview\n\n{lines}"


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int) -> str:
    """A table whose first columns are aligned to the left, and the rest to the right."""
    rule = "|" + "---|" * text_columns + "--:|" * (len(header) - text_columns)
    return "\n".join([line(header), rule, *map(line, rows)])


def line(cells: Sequence[str]) -> str:
    """One row of a Markdown table."""
    return f"| {' | '.join(cells)} |"


def _text(cell: float | str) -> str:
    if isinstance(cell, str):
        return cell
    return np.format_float_positional(cell, precision=3, fractional=False, trim="-")
