"""How far a study's levels move the mean of a functional."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import torch

from .._accuracy.norms import Final
from .._bases import series
from .._core.errors import warn
from .._core.types import History
from .._ensembles import path_functional
from .._ensembles.path_functional import PathFunctional, PathValues
from .._jobs.reporting import compact
from .._runs.settings import Settings
from .._solver.solve import as_solution
from . import fitting, levels
from .results import Order, Study, WeakError

# The functional is given at most this many numbers of the final states at once.
_GROUP_NUMBERS = 2**20
# Errors that fall more slowly than at this order have levelled off.
_LEAST_ORDER = 0.25


def _stalls(sizes: Sequence[float], rows: Sequence[WeakError]) -> bool:
    """Whether the two finest errors head for another value than 0, by more than sampling."""
    if len(set(sizes)) < 2:
        return False
    before, last = np.argsort(sizes)[-2:]
    coarse = rows[before]
    fine = rows[last]
    least_fine = abs(fine.error) - 1.5 * fine.margin
    most_coarse = abs(coarse.error) + coarse.margin
    slowest_fall = min(sizes[last] / sizes[before], 2) ** -_LEAST_ORDER
    changes_sign = coarse.error * fine.error < 0 and abs(coarse.error) > 1.5 * coarse.margin
    return least_fine > 0 and (changes_sign or least_fine > slowest_fall * most_coarse)


def _differs_too_rarely(changes: np.ndarray, truth: PathValues) -> bool:
    """Whether a functional with plateaus is off on too few paths to tell a level's error."""
    has_plateaus = len(np.unique(truth)) < len(truth) / 2 and np.ptp(changes, axis=1).any()
    return bool(has_plateaus and (changes != 0).sum(1).min() < 10)


class WeakErrors:
    """A study's errors in the mean of a functional, gathered one scheme at a time.

    They are taken from the final states that a study keeps, so they are no part of its identity.
    """

    def __init__(self, label: str, functional: object, runs: Sequence[Settings]) -> None:
        self._label = label
        self._functional = path_functional.check(label, functional)
        self.name = path_functional.name_of(self._functional)
        for run in {run.modes: run for run in runs}.values():
            one_row = run.subset([0]) if run.has_rows else run
            PathFunctional(label, self._functional, one_row).rehearse()
        self.rows: list[WeakError] = []
        self.orders: list[Order] = []
        self._doubts: list[str] = []

    def values(self, run: Settings, history: History) -> PathValues:
        """The functional on each path of a run, whose saved states are `history`."""
        size = max(_GROUP_NUMBERS // run.size, 1)
        values = []
        for first in range(0, len(history), size):
            rows = slice(first, first + size)
            part = run.subset(rows)
            solution = as_solution(part, run.place(history[rows]), 0.0, False)
            values.append(PathFunctional(self._label, self._functional, part)(solution))
        return np.concatenate(values)

    def exact_values(self, run: Settings, history: History, exact: Final) -> PathValues:
        """The same for the `exact` final states, which take their start from a level's history."""
        modes = tuple(exact.shape[-len(run.modes) :])
        start = series.resize(history[:, 0, : run.size].unflatten(-1, run.coefficient_shape), modes)
        frames = torch.stack([start.to(exact), exact], 1).flatten(2)
        return self.values(dataclasses.replace(run, modes=modes), frames)

    def add(
        self, runs: Sequence[Settings], values: Sequence[PathValues], truth: PathValues
    ) -> None:
        """Add the rows and the order of one scheme's levels."""
        label = repr(runs[0].scheme)
        against = levels.abscissa(runs)
        with np.errstate(invalid="ignore"):
            changes = np.stack(values) - truth
        if not np.isfinite(changes).all():
            self._doubts.append("The functional is not finite on some paths.")
            changes[~np.isfinite(changes).all(1)] = np.nan
        rounding = 100 * torch.finfo(runs[0].place.dtype).eps * np.abs(truth).mean()
        changes[np.abs(changes).max(1) < rounding] = 0.0
        margins = fitting.mean_margins(changes)
        sizes = np.array([levels.extent(run, against) for run in runs])
        fitted, margin, used = fitting.fit_weak_order(sizes, changes)
        self.orders.append(
            Order(label, against, fitted, fitted - margin, fitted + margin, math.nan)
        )
        for index, run in enumerate(runs):
            row = WeakError(
                label,
                compact(run.modes),
                compact(run.noise_modes),
                run.steps,
                mean=float(values[index].mean()),
                error=float(changes[index].mean()),
                margin=float(margins[index]),
                in_fit=bool(used[index]),
            )
            self.rows.append(row)
        if _stalls(sizes.tolist(), self.rows[-len(runs) :]):
            self._doubts.append(
                f"Those of {label} stop falling or change sign at the finest level. They may be "
                "the reference's own error, which the intervals leave out. Check them against a "
                "finer reference, or one by the same scheme, or add finer levels."
            )
        if _differs_too_rarely(changes, truth):
            self._doubts.append(
                "At some level the functional differs from the reference's on fewer than 10 "
                "paths, so its interval cannot be trusted. Use more paths."
            )

    def added_to(self, study: Study) -> Study:
        """The study with these errors. It warns of each doubt once."""
        for doubt in dict.fromkeys(self._doubts):
            warn(f"Weak errors of {self.name}: {doubt}")
        return dataclasses.replace(
            study, functional=self.name, weak_errors=self.rows, weak_orders=self.orders
        )
