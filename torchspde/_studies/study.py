"""Error against cost for several schemes and resolutions, on the same Brownian paths."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch

from .._accuracy.norms import Final, Norm, difference, rms, squared_errors
from .._core import validate
from .._core.errors import InputError
from .._core.isolation import isolated
from .._core.types import Auto, Quadrature, Size
from .._ensembles.path_functional import FunctionalLike, PathValues
from .._jobs import identities
from .._jobs.job import Job
from .._jobs.keys import Key, key_of
from .._jobs.progress import Progress
from .._jobs.reporting import OnProgress, compact, reporting
from .._jobs.reporting import describe as describe  # BRIDGE: use _jobs.reporting
from .._operators.spde import SPDE
from .._runs import footprint, timing
from .._runs.clock import step_count
from .._runs.settings import Resolution, Settings
from .._schemes.base import Stepper, check_scheme
from .._storage.identity import Identity
from . import fitting, growth, levels
from . import reference as references
from .audit import Audit
from .reference import Reference
from .results import Measurement, Order, Study
from .weak_errors import WeakErrors

Levels = Size | Sequence[Size]


def steps_for(steps: Any, dt: Any, span: float) -> Any:
    """The step count for a `dt`, or a list of counts for a list."""
    if validate.is_list(dt):
        return [step_count(steps, each, span) for each in dt]
    return step_count(steps, dt, span)


def _checked(problem: SPDE, scheme: Stepper, level: Resolution, shared: dict[str, Any]) -> Settings:
    # Too many modes should be named as such, not by the step count that follows from them.
    footprint.require_memory(Settings.check(problem, scheme, *level[:2], 1, **shared), 1)
    return Settings.check(problem, scheme, *level, **shared)


class Design:
    """The checked runs of a study, before any of them starts."""

    def __init__(
        self,
        problem: SPDE,
        schemes: Stepper | Sequence[Stepper],
        sizes: tuple[Any, Any, Any],
        reference: Any,
        norm: Norm,
        functional: Any = None,
        functional_label: str = "functional",
        **shared: Any,
    ) -> None:
        listed: list[Any] = list(schemes) if isinstance(schemes, list | tuple) else [schemes]
        labels = [repr(check_scheme(scheme, problem)) for scheme in listed]
        if not labels or len(set(labels)) < len(labels):
            raise InputError(f"schemes={labels} is not valid: list at least one, and each once.")
        self.problem, self.norm = problem, validate.choice("norm", norm, ("H", "grid"))
        self.balanced = sizes[1] is None and sizes[2] is None
        self.series = [
            [
                _checked(problem, scheme, level, shared)
                for level in levels.resolutions(problem, scheme, *sizes)
            ]
            for scheme in listed
        ]
        self.levels = [run for runs in self.series for run in runs]
        self.references = self._references(reference, weak=functional is not None)
        finest = max(run.steps for run in (*self.levels, *self.references))

        def coupled(runs: Sequence[Settings]) -> list[Settings]:
            return [dataclasses.replace(run, noise_steps=finest) for run in runs]

        self.series = [coupled(runs) for runs in self.series]
        self.levels, self.references = coupled(self.levels), coupled(self.references)
        # Schemes usually share one reference.
        self.distinct = {describe(run): run for run in self.references}
        self.runs = [*self.distinct.values(), *self.levels]
        for run in self.runs:
            footprint.require_memory(run, len(run.paths), copies=3)
        references.require_shared_paths([*self.levels, *self.distinct.values()])
        pairs = list(zip(self.references, self.series, strict=False))
        self._warned = references.warn_if_coarse(pairs, weak=functional is not None)
        self._weak = (
            None if functional is None else WeakErrors(functional_label, functional, self.runs)
        )

    def _references(self, wanted: Any, weak: bool) -> list[Settings]:
        if not isinstance(wanted, Reference):
            validate.choice("reference", wanted, ("auto", "exact", "fine"))
            if wanted == "exact" and self.problem.exact is None:
                raise InputError("reference='exact' needs an exact solution. Use 'fine'.")
            if wanted != "fine" and self.problem.exact is not None:
                return []
            wanted = Reference()
        varying = levels.refined(self.series[0]) or list(levels.SIZES)
        if self.problem.finite_noise_modes() and len(self.series[0]) == 1:
            varying.remove("noise_modes")
        return [
            references.fine_run(wanted, runs[0], self.levels, varying, weak) for runs in self.series
        ]

    @functools.cached_property
    def keys(self) -> dict[str, Key]:
        return {describe(run): key_of(run) for run in self.runs}

    def identity(self) -> Identity:
        """What the study's folder is known by, and what it may have grown from."""
        grown_from = functools.partial(
            growth.grown_from, self.keys, self.levels, self.references, self.norm
        )
        plain = identities.of_study(self.levels[0], self.norm, self.keys)
        return dataclasses.replace(plain, grown_from=grown_from)

    def execute(self, job: Job, on_progress: OnProgress | None = None) -> Study:
        weights = [timing.expected_seconds(run) for run in self.runs]
        done, weak = 0.0, self._weak
        values: dict[str, PathValues] = {}

        def solve(run: Settings, solver: Callable[..., Progress]) -> tuple[Final, Progress]:
            nonlocal done
            label, share = describe(run), timing.expected_seconds(run) / sum(weights)

            def report(fraction: float) -> None:
                if on_progress is not None:
                    on_progress(done + share * fraction, label)

            report(0.0)
            key = self.keys[label]
            progress = solver(run, key.text, key, report)
            report(1.0)
            done += share
            if weak is not None:
                values[label] = weak.values(run, torch.from_numpy(progress.history))
            final = torch.from_numpy(progress.history[:, -1].copy())
            return final.unflatten(-1, run.coefficient_shape), progress

        truths = {label: solve(run, job.solve_cached)[0] for label, run in self.distinct.items()}
        exact = None if truths else references.exact_solution(self.levels)
        results, orders, audit = [], [], Audit(self.runs, self._warned)
        for index, runs in enumerate(self.series):
            truth = truths[describe(self.references[index])] if exact is None else exact
            squares, distances = [], []
            for run in runs:
                final, progress = solve(run, job.solve)
                squares.append(
                    squared_errors(self.problem.basis_box, final, truth, self.norm).numpy()
                )
                distances.append(rms(difference(truth.double(), final.double())))
                results.append(_measurement(run, squares[-1], progress))
            orders.append(self._order(runs, np.stack(squares), rms(truth.double())))
            if exact is None:
                audit.check(self.references[index], truth.double(), runs, distances)
            if weak is not None:
                true_values = (
                    values[describe(self.references[index])]
                    if exact is None
                    else weak.exact_values(runs[-1], torch.from_numpy(progress.history), exact)
                )
                weak.add(runs, [values[describe(run)] for run in runs], true_values)
        audit.warn()
        against, reason = ", ".join(truths) or "the exact solution", self.problem.outside_theory()
        study = Study(results, orders, against, self.norm, outside_theory=reason)
        return study if weak is None else weak.added_to(study)

    def _order(self, runs: Sequence[Settings], squares: fitting.Squares, size: float) -> Order:
        against = levels.abscissa(runs)
        sizes = np.array([levels.extent(run, against) for run in runs])
        # An exact scheme leaves only rounding, whose slope is no order.
        exact = squares.mean(-1, keepdims=True) < (100 * np.finfo(float).eps * size) ** 2
        fitted, margin = fitting.fit_order(sizes, np.where(exact, 0.0, squares))
        expected = levels.expected_order(runs, self.balanced)
        return Order(
            repr(runs[0].scheme), against, fitted, fitted - margin, fitted + margin, expected
        )


def _measurement(run: Settings, squares: fitting.Squares, progress: Progress) -> Measurement:
    return Measurement(
        type(run.scheme).__name__,
        compact(run.modes),
        compact(run.noise_modes),
        run.steps,
        len(run.paths),
        *fitting.error_and_std(squares),
        run.evaluations.total,
        progress.seconds,
        repr(run.scheme),
        *run.evaluations,
        progress.compiled,
    )


@isolated
def convergence_study(
    problem: SPDE,
    schemes: Stepper | Sequence[Stepper],
    *,
    modes: Levels,
    noise_modes: Levels | None = None,
    steps: int | Sequence[int] | None = None,
    dt: float | Sequence[float] | None = None,
    reference: Reference | Literal["auto", "exact", "fine"] = "auto",
    norm: Norm = "H",
    functional: FunctionalLike | None = None,
    paths: int | range = 100,
    seed: int = 0,
    quadrature: Quadrature = "galerkin",
    dtype: torch.dtype | str | None = None,
    device: torch.device | str | None = None,
    compile: Auto = "auto",
    output_dir: str | Path | None = None,
    cache_dir: str | Path | None = None,
    distributed: bool = False,
    progress: OnProgress | None = None,
) -> Study:
    """The root-mean-square error at the final time for each scheme and level, and the orders.

    Args:
        problem: the equation.
        schemes: one scheme, or a list of those to compare.
        modes, noise_modes, steps: a list is refined, and a number is held fixed. K and M that
            are left out follow N as `ts.theory.resolution` says for the scheme's nominal order,
            or as K = N and M = N² when the problem has no regularity.
        dt: the size of a step, or a list of them, in place of `steps`.
        reference: "auto" is the exact solution if there is one, and else a fine solution.
        norm: "H" is the L² norm; "grid" sums over each level's collocation points.
        functional: adds the weak errors of its mean. It is a function from a `Solution` to a
            (paths,) tensor, or a formula that is integrated over the domain, such as "u^2".
        paths: a count, or a range of path numbers.
        seed, quadrature, dtype, device, compile: as in `ts.solve`.
        output_dir: gets the results and checkpoints. The same call resumes from there, and one
            with more paths, levels or schemes computes only what is new.
        cache_dir: where studies share their references.
        distributed: shard the paths over the ranks of `torch.distributed`. All must call.
        progress: called with the share of work done and the name of the current run. The
            default is a bar, at a terminal or in a notebook.
    """
    if dt is not None:
        # What is no SPDE gets its message from the design.
        steps = steps_for(steps, dt, problem.t_final) if isinstance(problem, SPDE) else None
    design = Design(
        problem,
        schemes,
        (modes, noise_modes, steps),
        reference,
        norm,
        functional,
        paths=paths,
        seed=seed,
        quadrature=quadrature,
        dtype=dtype,
        device=device,
        compile=compile,
    )
    with Job(output_dir, cache_dir, distributed).holding(design.identity) as job:
        with reporting("study", progress) as update:
            study = design.execute(job, update)
        if job.folder is not None and job.ranks.is_writer:
            study.save(job.folder)
    return study
