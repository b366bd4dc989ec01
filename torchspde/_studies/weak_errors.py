"""How far a study's levels move the mean of a functional."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import torch

from .._accuracy.norms import Final
from .._bases import series
from .._core.errors import warn
from .._core.types import History
from .._ensembles import path_functional
from .._ensembles.path_functional import PathFunctional, PerPath
from .._runs.settings import Settings
from .._solver.solve import as_solution
from . import fitting, levels
from .results import Order, Study, WeakError, compact

_GROUP_NUMBERS = 2**20
# Errors that fall more slowly than at this order have levelled off.
_LEAST_ORDER = 0.25


def _stalls(sizes: Sequence[float], rows: Sequence[WeakError]) -> bool:
    """Whether the two finest errors head for another value than 0, by more than sampling."""
    if len(set(sizes)) < 2:
        return False
    before, last = np.argsort(sizes)[-2:]
    coarse, fine = rows[before], rows[last]
    least = abs(fine.error) - 1.5 * fine.margin
    share = min(sizes[last] / sizes[before], 2) ** -_LEAST_ORDER
    crosses = coarse.error * fine.error < 0 and abs(coarse.error) > 1.5 * coarse.margin
    return least > 0 and (crosses or least > share * (abs(coarse.error) + coarse.margin))


class WeakErrors:
    """Taken from the final states that a study keeps, so they are no part of its identity."""

    def __init__(self, label: str, functional: object, runs: Sequence[Settings]) -> None:
        self._label, self._given = label, path_functional.check(label, functional)
        self.name = path_functional.name_of(self._given)
        for run in {run.modes: run for run in runs}.values():
            PathFunctional(label, self._given, run).rehearse()
        self.rows: list[WeakError] = []
        self.orders: list[Order] = []
        self._doubts: dict[str, None] = {}

    def values(self, run: Settings, history: History) -> PerPath:
        functional, size = PathFunctional(self._label, self._given, run), _GROUP_NUMBERS // run.size
        parts = []
        for first in range(0, len(history), max(size, 1)):
            rows = slice(first, first + max(size, 1))
            part = dataclasses.replace(run, paths=run.paths[rows])
            parts.append(functional(as_solution(part, run.place(history[rows]), 0.0, False)))
        return np.concatenate(parts)

    def exact_values(self, run: Settings, history: History, exact: Final) -> PerPath:
        """The exact solution is known at the end, and takes its start from a level's `history`."""
        modes = tuple(exact.shape[-len(run.modes) :])
        start = series.resize(history[:, 0].unflatten(-1, run.coefficient_shape), modes)
        frames = torch.stack([start.to(exact), exact], 1).flatten(2)
        return self.values(dataclasses.replace(run, modes=modes), frames)

    def add(self, runs: Sequence[Settings], values: Sequence[PerPath], truth: PerPath) -> None:
        """One scheme's levels."""
        label, against = repr(runs[0].scheme), levels.abscissa(runs)
        with np.errstate(invalid="ignore"):
            changes = np.stack(values) - truth
        if not np.isfinite(changes).all():
            self._doubts["The functional is not finite on some paths."] = None
            changes[~np.isfinite(changes).all(1)] = np.nan
        rounding = 100 * torch.finfo(runs[0].place.dtype).eps * np.abs(truth).mean()
        changes[np.abs(changes).max(1) < rounding] = 0.0
        margins = fitting.mean_margins(changes)
        sizes = np.array([levels.extent(run, against) for run in runs])
        fitted, margin, used = fitting.fit_weak_order(sizes, changes)
        self.orders.append(
            Order(label, against, fitted, fitted - margin, fitted + margin, float("nan"))
        )
        for index, run in enumerate(runs):
            mean, error, margin = map(
                float, (values[index].mean(), changes[index].mean(), margins[index])
            )
            shape = compact(run.modes), compact(run.noise_modes), run.steps
            self.rows.append(WeakError(label, *shape, mean, error, margin, bool(used[index])))
        if _stalls(sizes.tolist(), self.rows[-len(runs) :]):
            self._doubts[
                f"Those of {label} stop falling or change sign at the finest level. They may be "
                "the reference's own error, which the intervals leave out. Check them against a "
                "finer reference, or one by the same scheme, or add finer levels."
            ] = None
        has_plateaus = len(np.unique(truth)) < len(truth) / 2 and np.ptp(changes, axis=1).any()
        if has_plateaus and (changes != 0).sum(1).min() < 10:
            self._doubts[
                "At some level the functional differs from the reference's on fewer than 10 "
                "paths, so its interval cannot be trusted. Use more paths."
            ] = None

    def added_to(self, study: Study) -> Study:
        for doubt in self._doubts:
            warn(f"Weak errors of {self.name}: {doubt}")
        return dataclasses.replace(
            study, functional=self.name, weak_errors=self.rows, weak_orders=self.orders
        )
