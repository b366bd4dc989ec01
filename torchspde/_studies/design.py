"""The runs of a study, checked before any of them starts, and their measurement."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from .._accuracy.norms import Final, Norm, rms, squared_errors
from .._checks.role import solving
from .._core import validate
from .._core.errors import InputError
from .._core.types import Size
from .._ensembles.path_count import default_paths
from .._ensembles.path_functional import PathValues
from .._jobs.cache import solve_cached
from .._jobs.growth import growing_identity
from .._jobs.job import Job
from .._jobs.keys import Key, key_of
from .._jobs.reporting import OnProgress, compact, describe
from .._jobs.solve_state import SolveState
from .._noise.brownian import check_seed
from .._operators.spde import SPDE
from .._runs import footprint, timing
from .._runs.clock import step_count
from .._runs.given_grid import refuse_grid
from .._runs.scheme_choice import scheme_or_default
from .._runs.settings import Resolution, Settings
from .._schemes.base import Stepper
from .._storage.identity import Identity
from . import fitting, levels
from . import reference as references
from .audit import Audit, warn_if_coarse
from .growth import GrowableStudy
from .level_times import LevelTime, LevelTimer, what_is_timed
from .reference import Reference
from .results import Measurement, Order, Study
from .weak_errors import WeakErrors

Levels = Size | Sequence[Size]


def steps_for(steps: object, dt: Any, span: float) -> int | list[int]:
    """The step count for a `dt`, or a list of counts for a list."""
    if validate.is_list(dt):
        return [step_count(steps, each, span) for each in dt]
    return step_count(steps, dt, span)


def _checked_run(
    problem: SPDE, scheme: Stepper, level: Resolution, shared: dict[str, Any]
) -> Settings:
    def with_steps(steps: int) -> Settings:
        return Settings.check(
            problem, scheme, modes=level.modes, noise_modes=level.noise_modes, steps=steps, **shared
        )

    # Too many modes should be named as such, not by the step count that follows from them.
    footprint.require_memory(with_steps(1), 1)
    return with_steps(level.steps)


def _on_common_noise(runs: Sequence[Settings], finest: int) -> list[Settings]:
    return [dataclasses.replace(run, noise_steps=finest) for run in runs]


class _Solved(NamedTuple):
    """A finished run, with its final coefficients and the values of the functional, if any."""

    state: SolveState
    final: Final
    values: PathValues


class Design:
    """The checked runs of a study, before any of them starts.

    Attributes:
        series: the levels of each scheme.
        levels: those of all schemes, in one list.
        references: the reference of each scheme. There are none if the exact solution serves.
        distinct: the references by their labels. Schemes usually share one.
        runs: all that is solved, with the references first.
        balanced: whether K and M follow N.
    """

    def __init__(
        self,
        problem: SPDE,
        schemes: Stepper | Sequence[Stepper | None] | None,
        sizes: tuple[Levels, Levels | None, int | Sequence[int] | None],
        reference: object,
        norm: Norm,
        functional: object = None,
        functional_label: str = "functional",
        **shared: Any,
    ) -> None:
        given = list(schemes) if isinstance(schemes, list | tuple) else [schemes]
        listed = [scheme_or_default(scheme, problem) for scheme in given]
        labels = [repr(scheme) for scheme in listed]
        if not labels or len(set(labels)) < len(labels):
            raise InputError(f"schemes={labels} is not valid: list at least one, and each once.")
        self.problem = problem
        validate.choice("norm", norm, ("H", "grid"))
        self.norm = norm
        modes, noise_modes, steps = sizes
        self.balanced = noise_modes is None and steps is None
        is_weak = functional is not None
        shared["default_paths"] = default_paths(problem)
        # A fresh seed would give every run a noise of its own.
        shared["seed"] = check_seed(shared.get("seed", 0))

        series = []
        for scheme in listed:
            resolutions = levels.resolutions(problem, scheme, modes, noise_modes, steps)
            if any(level.modes != resolutions[0].modes for level in resolutions):
                refuse_grid(shared.get("grid"), "Leave it out, or hold modes fixed")
            series.append([_checked_run(problem, scheme, level, shared) for level in resolutions])
        fine_runs = self._references(reference, series, is_weak)
        finest = max(run.steps for runs in (*series, fine_runs) for run in runs)
        self.series = [_on_common_noise(runs, finest) for runs in series]
        self.levels = [run for runs in self.series for run in runs]
        self.references = _on_common_noise(fine_runs, finest)
        self.distinct = {describe(run): run for run in self.references}
        self.runs = [*self.distinct.values(), *self.levels]

        for run in self.runs:
            footprint.require_memory(run, len(run.paths), copies=3)
        references.require_shared_paths([*self.levels, *self.distinct.values()])
        pairs = list(zip(self.references, self.series, strict=False))
        self._warned = warn_if_coarse(pairs, weak=is_weak)
        self._weak = WeakErrors(functional_label, functional, self.runs) if is_weak else None

    def _references(
        self, wanted: object, series: list[list[Settings]], is_weak: bool
    ) -> list[Settings]:
        """A fine run for each scheme, or none if the exact solution is to be used."""
        if not isinstance(wanted, Reference):
            validate.choice("reference", wanted, ("auto", "exact", "fine"))
            if wanted == "exact" and self.problem.exact is None:
                raise InputError("reference='exact' needs an exact solution. Use 'fine'.")
            if wanted != "fine" and self.problem.exact is not None:
                return []
            wanted = Reference()
        varying = levels.refined(series[0]) or list(levels.SIZES)
        if self.problem.finite_noise_modes() and len(series[0]) == 1:
            varying.remove("noise_modes")
        all_levels = [run for runs in series for run in runs]
        return [
            references.fine_run(wanted, runs[0], all_levels, varying, is_weak) for runs in series
        ]

    @functools.cached_property
    def keys(self) -> dict[str, Key]:
        """The key of each run, by its label."""
        return {describe(run): key_of(run) for run in self.runs}

    def identity(self) -> Identity:
        """What the study's folder is known by. It may gain paths, levels and schemes."""
        return growing_identity(GrowableStudy(self.keys, self.levels, self.references, self.norm))

    def _solve(
        self, job: Job, run: Settings, timer: LevelTimer, on_progress: OnProgress | None
    ) -> _Solved:
        """Solve one of `runs`. A reference may come from the cache, and a level is timed."""
        label = describe(run)
        position = next(index for index, other in enumerate(self.runs) if other is run)
        seconds = self._expected_seconds

        def report(share: float) -> None:
            if on_progress is not None:
                done = sum(seconds[:position]) + share * seconds[position]
                on_progress(done / sum(seconds), label)

        report(0.0)
        key = self.keys[label]
        if position < len(self.distinct):
            with solving("reference"):
                state = solve_cached(job, key, report)
        else:
            with solving("level"):
                state = job.solve(run, job.checkpoint(key.text, key.text), report, timer.add)
        report(1.0)
        ends = state.history[:, -1, : run.size].copy()
        final = torch.from_numpy(ends).unflatten(-1, run.coefficient_shape)
        if self._weak is None:
            return _Solved(state, final, np.zeros(0))
        return _Solved(state, final, self._weak.values(run, torch.from_numpy(state.history)))

    @functools.cached_property
    def _expected_seconds(self) -> list[float]:
        return [timing.expected_seconds(run) for run in self.runs]

    def execute(self, job: Job, on_progress: OnProgress | None = None) -> Study:
        """Solve what the folder lacks, and measure it. All ranks must call."""
        timer = LevelTimer(job, self.levels)
        fine = {
            label: self._solve(job, run, timer, on_progress) for label, run in self.distinct.items()
        }
        exact = None if fine else references.exact_solution(self.levels)
        audit = Audit(self.runs, self._warned)
        squares_by_level = []
        orders = []
        for index, runs in enumerate(self.series):
            truth = fine[describe(self.references[index])].final if exact is None else exact
            squares = []
            distances = []
            values = []
            for run in runs:
                level = self._solve(job, run, timer, on_progress)
                errors = squared_errors(self.problem.domain, level.final, truth, self.norm)
                squares.append(errors.numpy())
                in_l2 = squared_errors(self.problem.domain, level.final, truth, "H")
                distances.append(in_l2.mean().sqrt().item())
                values.append(level.values)
            squares_by_level += squares
            orders.append(self._order(runs, np.stack(squares), rms(truth.double())))
            if exact is None:
                audit.check(self.references[index], truth.double(), runs, distances)
            if self._weak is not None:
                if exact is None:
                    true_values = fine[describe(self.references[index])].values
                else:
                    history = torch.from_numpy(level.state.history)
                    true_values = self._weak.exact_values(runs[-1], history, exact)
                self._weak.add(runs, values, true_values)
        audit.warn()
        times = timer.finish()
        results = [
            _measurement(run, own_squares, times[describe(run)])
            for run, own_squares in zip(self.levels, squares_by_level, strict=True)
        ]
        timing = what_is_timed(list(times.values()), self.levels[0])
        against = ", ".join(fine) or "the exact solution"
        reason = self.problem.outside_theory()
        study = Study(results, orders, against, self.norm, outside_theory=reason, timing=timing)
        return study if self._weak is None else self._weak.added_to(study)

    def _order(self, runs: Sequence[Settings], squares: fitting.Squares, size: float) -> Order:
        """The order that these levels show. `size` is the norm of the true solution."""
        against = levels.abscissa(runs)
        sizes = np.array([levels.extent(run, against) for run in runs])
        # An exact scheme leaves only rounding, whose slope is no order.
        is_rounding = squares.mean(-1, keepdims=True) < (100 * np.finfo(float).eps * size) ** 2
        fitted, margin = fitting.fit_order(sizes, np.where(is_rounding, 0.0, squares))
        return Order(
            label=repr(runs[0].scheme),
            against=against,
            fitted=fitted,
            low=fitted - margin,
            high=fitted + margin,
            expected=levels.expected_order(runs, self.balanced),
        )


def _measurement(run: Settings, squares: fitting.Squares, time: LevelTime) -> Measurement:
    error, error_std = fitting.error_and_std(squares)
    evaluations = run.evaluations
    return Measurement(
        scheme=type(run.scheme).__name__,
        modes=compact(run.modes),
        noise_modes=compact(run.noise_modes),
        steps=run.steps,
        paths=len(run.paths),
        error=error,
        error_std=error_std,
        cost=evaluations.total,
        seconds=time.seconds,
        label=repr(run.scheme),
        drift_evaluations=evaluations.drift,
        diffusion_evaluations=evaluations.diffusion,
        derivative_evaluations=evaluations.derivative,
        normals=evaluations.normals,
        compiled=time.compiled,
    )
