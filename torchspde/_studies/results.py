"""What a convergence study found."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._core import validate
from .._core.errors import InputError
from .._core.phrases import counted
from .._core.stored import stored_as
from .._core.types import Size
from .._display.summaries import html_table
from .._storage.tables import as_text, write_csv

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
    """One scheme at one resolution. Counts are per path; `seconds` is for all paths.

    `seconds` is the steady cost of one path times `paths`, on one thread. It covers the steps and
    their noise, and neither set-up nor compilation. It comes from the fastest of a few repeats of a
    part of the run. So that levels can be compared, `compiled` is the same for all of a study's.
    """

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
    """A scheme's order: error ∝ against^−fitted, with a 95% interval. Unknown values are NaN."""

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
        timing: what the `seconds` of the results measure. It is None for a study that an earlier
            release saved, whose seconds are those of a single solve on any engine.
    """

    results: list[Measurement]
    orders: list[Order]
    reference: str
    norm: str
    functional: str | None = None
    weak_errors: list[WeakError] = field(default_factory=list)
    weak_orders: list[Order] = field(default_factory=list)
    outside_theory: str | None = None
    timing: str | None = None

    def figure(self, against: str = "cost", weak: bool = False) -> "Figure":
        """A log-log chart of the errors, with bars of one `error_std` each way.

        Args:
            against: "cost", "seconds", "modes", "noise_modes" or "steps". The seconds are those of
                all paths at a warm, steady rate, without set-up or compilation. Either all levels
                are timed in compiled code or none is, and the axis says which.
            weak: draw the sizes of the weak errors instead, with their 95% intervals.

        Returns:
            A Matplotlib figure, which shows in a notebook and has `savefig`.
        """
        from .._display.error_chart import ErrorCurve, error_chart

        if weak and not self.weak_errors:
            raise InputError("This study has no weak errors. Run it with a functional.")
        x_label = _AXES[validate.choice("against", against, _AXES)]
        if against == "seconds" and self.timing:
            x_label = f"seconds for {counted(self.results[0].paths, 'path')} ({self.timing})"
        if weak:
            errors = [abs(row.error) for row in self.weak_errors]
            spreads = [row.margin for row in self.weak_errors]
            y_label = f"|error| of the mean of {self.functional:.30}, with 95% intervals"
        else:
            errors = [row.error for row in self.results]
            spreads = [row.error_std for row in self.results]
            y_label = f"root-mean-square error ({self.norm} norm) ± std of batches"
        curves = []
        for order in self.weak_orders if weak else self.orders:
            own = [i for i, row in enumerate(self.results) if row.label == order.label]
            sizes = [np.atleast_1d(getattr(self.results[i], against)) for i in own]
            curve = ErrorCurve(
                order.label,
                x=[statistics.geometric_mean(size) for size in sizes],
                errors=[errors[i] for i in own],
                spreads=[spreads[i] for i in own],
            )
            if against == order.against and math.isfinite(order.fitted):
                label = f"{order.label}: slope {order.fitted:.2f}"
                curve = curve._replace(label=label, expected=order.expected)
            curves.append(curve)
        tick_sizes = against not in ("cost", "seconds")
        return error_chart(curves, self._setting(), x_label, y_label, tick_sizes)

    def save(self, folder: str | Path) -> None:
        """Write results.csv, orders.csv and any weak errors, which `ts.load(folder)` opens.

        Args:
            folder: is made if it does not exist.
        """
        folder = Path(folder).expanduser()
        shared = {"reference": self.reference, "norm": self.norm}
        if self.outside_theory:
            shared["outside_theory"] = self.outside_theory
        if self.timing:
            shared["timing"] = self.timing
        write_csv(folder / "results.csv", [asdict(row) for row in self.results])
        write_csv(folder / "orders.csv", [asdict(row) | shared for row in self.orders])
        tables: list[Sequence[WeakError | Order]] = [self.weak_errors, self.weak_orders]
        named = {"functional": self.functional}
        for name, rows in zip(WEAK_FILES, tables, strict=True):
            if rows:
                write_csv(folder / name, [asdict(row) | named for row in rows])
            else:
                # Those of an earlier call would pass for this one's.
                (folder / name).unlink(missing_ok=True)

    def _setting(self) -> str:
        paths = self.results[0].paths if self.results else 0
        return f"{counted(paths, 'path')}, against {self.reference}"

    def __repr__(self) -> str:
        lines = [f"<Study: {self._setting()}"]
        for order in self.orders:
            errors = [f"{row.error:.2e}" for row in self.results if row.label == order.label]
            ends = f"{errors[0]} to {errors[-1]}" if len(errors) > 1 else "".join(errors)
            lines.append(f"  {order.label}: error {ends}, {_order_text(order)}")
        for order in self.weak_orders:
            last = [row for row in self.weak_errors if row.label == order.label][-1]
            error = f"weak error {last.error:.2e} ± {last.margin:.1e} at the last level"
            lines.append(f"  {order.label}: {error}, {_order_text(order)}")
        if self.outside_theory:
            lines.append(f"  {self.outside_theory}")
        return "\n".join(lines) + ">"

    def _repr_html_(self) -> str:
        rows = [
            (row.label, *_sizes(row), f"{row.error:.2e}", f"{row.error_std:.2e}", f"{row.cost:.2e}")
            for row in self.results
        ]
        columns = ("scheme", "modes", "noise modes", "steps", f"error ({self.norm})", "std", "cost")
        text = html_table(f"Study: {self._setting()}", rows, columns)
        title = "Orders, with 95% intervals"
        if self.outside_theory:
            title += f". {self.outside_theory}"
        text += _orders_html(title, self.orders)
        if self.weak_errors:
            text += html_table(*weak_table(self))
            text += _orders_html("Weak orders, with 95% intervals", self.weak_orders)
        return text


def _order_text(order: Order) -> str:
    if not math.isfinite(order.fitted):
        return "no order"
    text = f"order {order.fitted:.2f}"
    if math.isfinite(order.high):
        text += f" ± {order.high - order.fitted:.2f}"
    text += f" in {order.against}"
    if math.isfinite(order.expected):
        text += f" (expected {order.expected:.2f})"
    return text


def _orders_html(title: str, orders: Sequence[Order]) -> str:
    return html_table(title, [(order.label, _order_text(order)) for order in orders])


def _sizes(row: Measurement | WeakError) -> list[str]:
    return [as_text(size) for size in (row.modes, row.noise_modes, row.steps)]


class TextTable(NamedTuple):
    """A table that is ready to be shown."""

    title: str
    rows: list[tuple[str, ...]]
    columns: tuple[str, ...]


def weak_table(study: Study) -> TextTable:
    """The table of a study's weak errors."""
    rows = [
        (
            row.label,
            *_sizes(row),
            f"{row.mean:.5g}",
            f"{row.error:.2e}",
            f"{row.margin:.1e}",
            "yes" if row.in_fit else "no",
        )
        for row in study.weak_errors
    ]
    columns = ("scheme", "N", "K", "M", "mean", "error", "± 95%", "in fit")
    return TextTable(f"Weak errors of {study.functional}", rows, columns)
