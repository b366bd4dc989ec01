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
from .._storage.files import write_text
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


@dataclass(frozen=True)
class Study:
    results: list[Measurement]
    orders: list[Order]
    reference: str
    norm: str

    def figure(self, against: str = "cost") -> "Figure":
        """A log-log chart against "cost", "seconds", "modes", "noise_modes" or "steps"."""
        from .charts import Curve, error_chart

        x_label, curves = _AXES[_validate.choice("against", against, _AXES)], []
        for order in self.orders:
            rows = [row for row in self.results if row.label == order.label]
            x = [statistics.geometric_mean(np.atleast_1d(getattr(row, against))) for row in rows]
            curve = Curve(order.label, x, [row.error for row in rows])
            if against == order.against and math.isfinite(order.fitted):
                label = f"{order.label}: slope {order.fitted:.2f}"
                curve = curve._replace(label=label, expected=order.expected)
            curves.append(curve)
        title = f"{self.results[0].paths} paths, against {self.reference}"
        return error_chart(curves, title, x_label, f"root-mean-square error ({self.norm} norm)")

    def save(self, folder: str | Path) -> None:
        """Write results.csv and orders.csv."""
        write_csv(Path(folder) / "results.csv", [asdict(row) for row in self.results])
        write_csv(Path(folder) / "orders.csv", [asdict(row) for row in self.orders])


def compact(shape: Shape) -> Size:
    return shape[0] if len(set(shape)) == 1 else shape


def as_text(value: Any) -> str:
    return "x".join(map(str, value)) if isinstance(value, tuple) else str(value)


def _cell(value: Any) -> str:
    """A spreadsheet would run text that starts like a formula, but not after an apostrophe."""
    runs = isinstance(value, str) and (
        value.startswith(("\t", "\r")) or value.lstrip().startswith(("=", "+", "-", "@"))
    )
    return "'" * runs + as_text(value)


def _line(values: Iterable[Any]) -> str:
    # With its default line ending, the writer quotes cells that hold either of its characters.
    text = io.StringIO()
    csv.writer(text).writerow(map(_cell, values))
    return text.getvalue().removesuffix("\r\n") + "\n"


def write_csv(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    table = [[*rows[0], "format"], *([*row.values(), RESULTS_FORMAT] for row in rows)]
    write_text(path, "".join(map(_line, table)))
