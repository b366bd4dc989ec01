"""What a convergence study found."""

import csv
import io
import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _validate
from .._display.summaries import counted, html_table
from .._storage.files import require_known_format, write_text
from .._types import Shape, Size

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RESULTS_FORMAT = 1
_AXES = {
    "cost": "cost (evaluations per path)",
    "seconds": "seconds",
    "modes": "modes N",
    "noise_modes": "noise modes K",
    "steps": "steps M",
}


@dataclass(frozen=True)
class Measurement:
    """One scheme at one resolution. Counts are per path; `seconds` is for all paths."""

    scheme: str
    modes: Size
    noise_modes: Size
    steps: int
    paths: int
    error: float
    error_std: float
    cost: int
    seconds: float
    label: str
    drift_evaluations: int
    diffusion_evaluations: int
    derivative_evaluations: int
    normals: int
    compiled: bool


@dataclass(frozen=True)
class Order:
    """error ∝ against^−fitted, with a 95% confidence interval. Unknown values are NaN."""

    label: str
    against: str
    fitted: float
    low: float
    high: float
    expected: float


@dataclass(frozen=True, repr=False)
class Study:
    """Errors and orders of convergence.

    Attributes:
        results: a row for each scheme and level.
        orders: the fitted order of each scheme.
        reference: what the errors are measured against.
        norm: "H" or "grid".
    """

    results: list[Measurement]
    orders: list[Order]
    reference: str
    norm: str

    def figure(self, against: str = "cost") -> "Figure":
        """A log-log chart of the errors, with bars of one `error_std` each way.

        Args:
            against: "cost", "seconds", "modes", "noise_modes" or "steps".

        Returns:
            A Matplotlib figure, which shows in a notebook and has `savefig`.
        """
        from .charts import Curve, error_chart

        x_label, curves = _AXES[_validate.choice("against", against, _AXES)], []
        for order in self.orders:
            rows = [row for row in self.results if row.label == order.label]
            x = [statistics.geometric_mean(np.atleast_1d(getattr(row, against))) for row in rows]
            errors, spreads = [row.error for row in rows], [row.error_std for row in rows]
            curve = Curve(order.label, x, errors, spreads=spreads)
            if against == order.against and math.isfinite(order.fitted):
                label = f"{order.label}: slope {order.fitted:.2f}"
                curve = curve._replace(label=label, expected=order.expected)
            curves.append(curve)
        y_label = f"root-mean-square error ({self.norm} norm) ± std of batches"
        return error_chart(
            curves, self._setting(), x_label, y_label, against not in ("cost", "seconds")
        )

    def save(self, folder: str | Path) -> None:
        """Write results.csv and orders.csv, which `ts.load(folder)` opens.

        Args:
            folder: is made if it does not exist.
        """
        folder, shared = Path(folder).expanduser(), {"reference": self.reference, "norm": self.norm}
        write_csv(folder / "results.csv", [asdict(row) for row in self.results])
        write_csv(folder / "orders.csv", [asdict(row) | shared for row in self.orders])

    def _setting(self) -> str:
        paths = self.results[0].paths if self.results else 0
        return f"{counted(paths, 'path')}, against {self.reference}"

    def _verdict(self, order: Order) -> str:
        if not math.isfinite(order.fitted):
            return "no order"
        interval = f" ± {order.high - order.fitted:.2f}" * math.isfinite(order.high)
        expected = f" (expected {order.expected:.2f})" * math.isfinite(order.expected)
        return f"order {order.fitted:.2f}{interval} in {order.against}{expected}"

    def __repr__(self) -> str:
        lines = [f"<Study: {self._setting()}"]
        for order in self.orders:
            errors = [f"{row.error:.2e}" for row in self.results if row.label == order.label]
            ends = " to ".join(errors[:1] + errors[1:][-1:])
            lines.append(f"  {order.label}: error {ends}, {self._verdict(order)}")
        return "\n".join(lines) + ">"

    def _repr_html_(self) -> str:
        rows = [
            (
                r.label,
                *map(as_text, (r.modes, r.noise_modes, r.steps)),
                *(f"{x:.2e}" for x in (r.error, r.error_std, r.cost)),
            )
            for r in self.results
        ]
        columns = ("scheme", "modes", "noise modes", "steps", f"error ({self.norm})", "std", "cost")
        orders = [(order.label, self._verdict(order)) for order in self.orders]
        errors = html_table(f"Study: {self._setting()}", rows, columns)
        return errors + html_table("Orders, with 95% intervals", orders)


def compact(shape: Shape) -> Size:
    return shape[0] if len(set(shape)) == 1 else shape


def as_text(value: Any) -> str:
    return "x".join(map(str, value)) if isinstance(value, tuple) else str(value)


def _needs_guard(text: str) -> bool:
    """A spreadsheet would run text that starts like a formula, but not after an apostrophe."""
    text = text.lstrip("'")
    return text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))


def _cell(value: Any) -> str:
    return "'" * (isinstance(value, str) and _needs_guard(value)) + as_text(value)


def _line(values: Iterable[Any]) -> str:
    # With its default line ending, the writer quotes cells that hold either of its characters.
    text = io.StringIO()
    csv.writer(text).writerow(map(_cell, values))
    return text.getvalue().removesuffix("\r\n") + "\n"


def write_csv(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    table = [[*rows[0], "format"], *([*row.values(), RESULTS_FORMAT] for row in rows)]
    write_text(path, "".join(map(_line, table)))


def read_csv(path: Path) -> list[dict[str, str]]:
    """The rows that `write_csv` was given, as text."""
    with path.open(encoding="utf-8-sig", newline="") as file:
        names, *table = (
            [cell.removeprefix("'") if _needs_guard(cell) else cell for cell in line]
            for line in csv.reader(file)
            if line
        )
    rows = [dict(zip(names, line, strict=True)) for line in table]
    for row in rows:
        require_known_format(path, int(row.pop("format")), RESULTS_FORMAT)
    return rows
