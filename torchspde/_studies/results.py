"""What a convergence study found."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core import validate
from .._core.errors import InputError
from .._core.stored import stored_as
from .._core.types import Size
from .._display.summaries import counted, html_table
from .._jobs.reporting import compact as compact  # BRIDGE: use _jobs.reporting
from .._storage.tables import as_text as as_text  # BRIDGE: use _storage.tables
from .._storage.tables import read_csv as read_csv  # BRIDGE: use _storage.tables
from .._storage.tables import write_csv as write_csv  # BRIDGE: use _storage.tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WEAK_FILES = ("weak_errors.csv", "weak_orders.csv")
_AXES = {
    "cost": "cost (evaluations per path)",
    "seconds": "seconds",
    "modes": "modes N",
    "noise_modes": "noise modes K",
    "steps": "steps M",
}


@stored_as("Measurement")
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


@stored_as("Order")
@dataclass(frozen=True)
class Order:
    """error ∝ against^−fitted, with a 95% confidence interval. Unknown values are NaN."""

    label: str
    against: str
    fitted: float
    low: float
    high: float
    expected: float


@stored_as("WeakError")
@dataclass(frozen=True)
class WeakError:
    """A functional's `mean` at one level, and that less the reference's, `error` ± `margin` (95%).

    `in_fit` says whether the level counts in the fitted order.
    """

    label: str
    modes: Size
    noise_modes: Size
    steps: int
    mean: float
    error: float
    margin: float
    in_fit: bool


@dataclass(frozen=True, repr=False)
class Study:
    """Errors and orders of convergence.

    Attributes:
        results: a row for each scheme and level.
        orders: the fitted order of each scheme.
        reference: what the errors are measured against.
        norm: "H" or "grid".
        functional: the name or formula of the functional, if the study has one.
        weak_errors: for each row of `results`, the functional's `mean`, its `error` against the
            reference's, the 95% `margin` of that, and whether it is `in_fit`.
        weak_orders: the order that each scheme's weak errors show.
        outside_theory: why no order is expected, if the paper's theory does not cover the equation.
    """

    results: list[Measurement]
    orders: list[Order]
    reference: str
    norm: str
    functional: str | None = None
    weak_errors: list[WeakError] = field(default_factory=list)
    weak_orders: list[Order] = field(default_factory=list)
    outside_theory: str | None = None

    def figure(self, against: str = "cost", weak: bool = False) -> "Figure":
        """A log-log chart of the errors, with bars of one `error_std` each way.

        Args:
            against: "cost", "seconds", "modes", "noise_modes" or "steps".
            weak: draw the sizes of the weak errors instead, with their 95% intervals.

        Returns:
            A Matplotlib figure, which shows in a notebook and has `savefig`.
        """
        from .._display.error_chart import ErrorCurve, error_chart

        if weak and not self.weak_errors:
            raise InputError("This study has no weak errors. Run it with a functional.")
        x_label, curves = _AXES[validate.choice("against", against, _AXES)], []
        points = [(row.error, row.error_std) for row in self.results]
        y_label = f"root-mean-square error ({self.norm} norm) ± std of batches"
        if weak:
            points = [(abs(row.error), row.margin) for row in self.weak_errors]
            y_label = f"|error| of the mean of {self.functional:.30}, with 95% intervals"
        for order in self.weak_orders if weak else self.orders:
            own = [i for i, row in enumerate(self.results) if row.label == order.label]
            sizes = (getattr(self.results[i], against) for i in own)
            x = [statistics.geometric_mean(np.atleast_1d(size)) for size in sizes]
            errors, spreads = [points[i][0] for i in own], [points[i][1] for i in own]
            curve = ErrorCurve(order.label, x, errors, spreads=spreads)
            if against == order.against and math.isfinite(order.fitted):
                label = f"{order.label}: slope {order.fitted:.2f}"
                curve = curve._replace(label=label, expected=order.expected)
            curves.append(curve)
        return error_chart(
            curves, self._setting(), x_label, y_label, against not in ("cost", "seconds")
        )

    def save(self, folder: str | Path) -> None:
        """Write results.csv, orders.csv and any weak errors, which `ts.load(folder)` opens.

        Args:
            folder: is made if it does not exist.
        """
        folder, shared = Path(folder).expanduser(), {"reference": self.reference, "norm": self.norm}
        if self.outside_theory:
            shared["outside_theory"] = self.outside_theory
        write_csv(folder / "results.csv", [asdict(row) for row in self.results])
        write_csv(folder / "orders.csv", [asdict(row) | shared for row in self.orders])
        tables: list[Sequence[Any]] = [self.weak_errors, self.weak_orders]
        for name, rows in zip(WEAK_FILES, tables, strict=True):
            if rows:
                write_csv(
                    folder / name, [asdict(r) | {"functional": self.functional} for r in rows]
                )
            else:
                # Those of an earlier call would pass for this one's.
                (folder / name).unlink(missing_ok=True)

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
        for order in self.weak_orders:
            last = [row for row in self.weak_errors if row.label == order.label][-1]
            error = f"weak error {last.error:.2e} ± {last.margin:.1e} at the last level"
            lines.append(f"  {order.label}: {error}, {self._verdict(order)}")
        lines += [f"  {self.outside_theory}"] * bool(self.outside_theory)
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
        reason = f". {self.outside_theory}" * bool(self.outside_theory)
        text = errors + html_table(f"Orders, with 95% intervals{reason}", orders)
        if self.weak_errors:
            text += html_table(*weak_table(self))
            orders = [(order.label, self._verdict(order)) for order in self.weak_orders]
            text += html_table("Weak orders, with 95% intervals", orders)
        return text


def weak_table(study: Study) -> tuple[str, list[tuple[str, ...]], tuple[str, ...]]:
    """Its title, rows and columns."""
    rows = [
        (
            row.label,
            *map(as_text, (row.modes, row.noise_modes, row.steps)),
            *(f"{row.mean:.5g}", f"{row.error:.2e}", f"{row.margin:.1e}"),
            "yes" if row.in_fit else "no",
        )
        for row in study.weak_errors
    ]
    columns = ("scheme", "N", "K", "M", "mean", "error", "± 95%", "in fit")
    return f"Weak errors of {study.functional}", rows, columns
