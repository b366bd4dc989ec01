"""The results of a sweep's jobs, as one table and one figure."""

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from .._core import validate
from .._core.errors import InputError
from .._core.phrases import counted, only_if
from .._display.summaries import html_table
from .._storage.tables import read_csv, write_csv
from .results import TextTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SWEEP_FILE = "sweep.csv"
DONE = "done"
# The value of a key, which is empty for a job that left the key at its default.
KeyValue = int | float | str
_LOW = " (95% from)"
_HIGH = " (95% to)"


class Headline(NamedTuple):
    """One of a job's main results, with the ends of its 95% interval, or NaN if it has none."""

    value: float
    low: float = math.nan
    high: float = math.nan

    @classmethod
    def around(cls, value: float, margin: float, least: float = -math.inf) -> "Headline":
        """The value ± the margin, for a quantity that cannot be below `least`."""
        return cls(float(value), float(max(value - margin, least)), float(value + margin))

    def __str__(self) -> str:
        margin = self.high - self.value
        if not margin > 0:
            is_count = self.value.is_integer() and abs(self.value) < 1e9
            return f"{self.value:.0f}" if is_count else f"{self.value:.4g}"
        if not math.isclose(self.value - self.low, margin, rel_tol=0.01):
            return f"{self.value:.2g} ({self.low:.2g} to {self.high:.2g})"
        if math.isinf(margin) or self.value == 0:
            return f"{self.value:.4g} ± {margin:.2g}"
        # The value ends at the margin's second digit.
        digits = math.floor(math.log10(abs(self.value))) - math.floor(math.log10(margin)) + 2
        value = f"{self.value:#.{min(max(digits, 2), 7)}g}"
        return f"{value.removesuffix('.')} ± {f'{margin:#.2g}'.removesuffix('.')}"


class SweepRow(NamedTuple):
    """A job of a sweep, or one scheme of a job that compares several."""

    settings: dict[str, KeyValue]
    results: dict[str, Headline]
    status: str
    folder: str


def key_value(text: str) -> KeyValue:
    """The finite number that the text spells, or else the text."""
    for kind in (int, float):
        try:
            number = kind(text)
        except ValueError:
            continue
        return number if abs(number) < math.inf else text
    return text


def _union(mappings: Iterable[Mapping[str, object]]) -> list[str]:
    """The keys of all the mappings, in the order in which they first occur."""
    return list(dict.fromkeys(key for mapping in mappings for key in mapping))


@dataclass(frozen=True, repr=False)
class Sweep:
    """The main results of the jobs of `torchspde --multirun`. `ts.load` of its folder gives this.

    Attributes:
        rows: one for each job, or for each scheme of a study that compares several. A row has the
            `settings` that the command line gave it, its `folder`, and a `status`, which is "done",
            "unfinished" or "failed: " with the reason. Its `results` map names to a `value` with
            the ends `low` and `high` of its 95% interval, which are NaN if it has none.
    """

    rows: list[SweepRow]

    @classmethod
    def _of(cls, rows: Iterable[SweepRow]) -> "Sweep":
        """The sweep with these rows in order, each with a value for every key."""
        rows = list(rows)
        unset: dict[str, KeyValue] = dict.fromkeys(_union(row.settings for row in rows), "")
        filled = [row._replace(settings=unset | row.settings) for row in rows]

        def place(row: SweepRow) -> list[tuple[bool, KeyValue]]:
            return [(isinstance(value, str), value) for value in row.settings.values()]

        return cls(sorted(filled, key=place))

    @functools.cached_property
    def keys(self) -> list[str]:
        """The swept keys: those whose values differ between the rows."""
        return [key for key in self.rows[0].settings if len(self._values(key)) > 1]

    def _values(self, key: str) -> list[KeyValue]:
        return list(dict.fromkeys(row.settings[key] for row in self.rows))

    def _short(self, key: str) -> str:
        """The key's last part, such as nu for problem.parameters.nu, unless that is ambiguous."""
        last = key.rpartition(".")[2]
        return last if [other.rpartition(".")[2] for other in self.keys].count(last) == 1 else key

    def _describe(self, row: SweepRow, keys: Iterable[str]) -> str:
        """The row's values of these keys, as in "nu=0.1, seed=2"."""
        return ", ".join(f"{self._short(key)}={_shown(row.settings[key])}" for key in keys)

    def _title(self) -> str:
        jobs = {row.folder: row.status for row in self.rows}
        lacking = sum(status != DONE for status in jobs.values())
        remark = only_if(lacking, f", {lacking} of them without results")
        return f"Sweep of {counted(len(jobs), 'job')}{remark}. Intervals are at 95%."

    def _table(self) -> TextTable:
        """The swept keys, and then the results, or the status where there are none."""
        keys = self.keys
        names = _union(row.results for row in self.rows)
        rows = []
        for row in self.rows:
            cells = [_shown(row.settings[key]) for key in keys]
            blank = "–" if row.status == DONE else row.status.partition(":")[0]
            cells += [str(row.results.get(name, blank)) for name in names]
            rows.append(tuple(cells) if names else (*cells, row.status.partition(":")[0]))
        return TextTable(self._title(), rows, (*map(self._short, keys), *(names or ["status"])))

    def _best_abscissa(self) -> str | None:
        """The swept key that suits an axis best. Seeds have no order that means anything."""

        def merit(key: str) -> tuple[bool, bool, int]:
            values = self._values(key)
            has_numbers = not any(isinstance(value, str) for value in values)
            return key != "seed", has_numbers, len(values)

        return max(self.keys, key=merit, default=None)

    def figure(self, against: str | None = None) -> "Figure":
        """A panel for each result, with its 95% intervals, against one of the swept keys.

        Args:
            against: the key on the horizontal axis. The default is the numeric one with the most
                values. Each combination of the other keys gets a line.

        Returns:
            A Matplotlib figure, which shows in a notebook and has `savefig`.
        """
        from .._display.sweep_chart import SweepPoint, sweep_chart

        names = _union(row.results for row in self.rows)
        if not names:
            raise InputError("No job of this sweep has results to draw.")
        keys = self.keys
        if against is None:
            against = self._best_abscissa()
        else:
            spellings = {name: key for key in keys for name in (key, self._short(key))}
            against = spellings[validate.choice("against", against, spellings)]
        others = [key for key in keys if key != against]
        panels: dict[str, list[SweepPoint]] = {name: [] for name in names}
        for row in self.rows:
            line = self._describe(row, others)
            x = "the only job" if against is None else row.settings[against]
            for name in names:
                result = row.results.get(name, Headline(math.nan))
                panels[name].append(SweepPoint(line, "default" if x == "" else x, *result))
        return sweep_chart(panels, against or "", self._title())

    def __repr__(self) -> str:
        title, rows, columns = self._table()
        widths = [max(map(len, column)) for column in zip(columns, *rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in (columns, *rows)]
        return "\n".join([title, *lines])

    def _repr_html_(self) -> str:
        return html_table(*self._table())


def _shown(value: KeyValue) -> str:
    if isinstance(value, float):
        return f"{value:.12g}"
    return str(value) or "–"


def write_sweep(path: Path, sweep: Sweep) -> None:
    """Write the keys, the status, the folder, and three columns for each result."""
    names = _union(row.results for row in sweep.rows)
    lines = []
    for row in sweep.rows:
        line: dict[str, object] = {**row.settings, "status": row.status, "folder": row.folder}
        for name in names:
            value, low, high = row.results.get(name, Headline(math.nan))
            line |= {name: value, name + _LOW: low, name + _HIGH: high}
        lines.append(line)
    write_csv(path, lines, shared=True)


def _read_row(line: dict[str, str]) -> SweepRow:
    columns = list(line)
    settings = {key: key_value(line[key]) for key in columns[: columns.index("status")]}
    results = {
        name: Headline(float(line[name]), float(line[name + _LOW]), float(line[name + _HIGH]))
        for name in columns[columns.index("folder") + 1 :: 3]
        if not math.isnan(float(line[name]))
    }
    return SweepRow(settings, results, line["status"], line["folder"])


def read_sweep(*paths: Path) -> Sweep:
    """The sweep with the rows of all these files of `write_sweep`."""
    return Sweep._of(_read_row(line) for path in paths for line in read_csv(path))
