"""The one time loop, and how a run is set up for it."""

import dataclasses
from collections.abc import Iterator
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._checks import checklist, hidden_rows
from .._checks.trial import Trial
from .._core.errors import InputError, NonFiniteError
from .._core.functions import Misread
from .._core.isolation import isolated
from .._core.per_path import UNSLICEABLE
from .._core.types import Auto, Coeffs, History, LinearMap, Vector
from .._engines.base import Engine, Work, equal_batches
from .._engines.choice import choose
from .._engines.eager import EagerEngine
from .._operators.initial import Rows
from .._runs import footprint, stopping
from .._runs.bound_run import BoundRun
from .._runs.settings import Settings
from .._runs.stopwatch import Stopwatch, StretchTimer

GivenIncrements = Annotated[Tensor, "paths steps noise_modes"]


@dataclasses.dataclass(frozen=True)
class _Binding:
    """A run bound to tensors, with the engine that advances it."""

    bound: BoundRun
    engine: Engine
    # What measures how many steps to take at once, where no model knows the device's speed.
    timer: StretchTimer | None
    # If it is for one batch only: those rows of the whole run, and their positions in its own.
    rows: Rows | None = None
    positions: Rows | None = None

    def own(self, rows: Rows) -> Rows:
        """Rows of the whole run, as the engine counts them."""
        return rows if self.positions is None else self.positions


class Integrator:
    """A run that has been checked and given an engine, and advances one batch of paths at a time.

    Paths are named by rows: their positions in `run.paths`. One binding of the equation serves all
    of them, unless it has per-path values. Then each batch is bound to its own.
    """

    @isolated
    def __init__(
        self,
        run: Settings,
        increments: GivenIncrements | None = None,
        *,
        recompute: Auto = "auto",
        workload: int | None = None,
        advise: bool = True,
        whole: bool = False,
        check_domain: bool = True,
    ) -> None:
        """Bind the run, refuse its mistakes and choose its engine.

        Args:
            run: what to solve.
            increments: Brownian increments in place of the seed's.
            recompute: whether a backward pass runs the steps again, to save memory.
            workload: the number of paths that this process will solve, if not all.
            advise: whether to warn of a run that will be inaccurate or slow.
            whole: a promise that all paths are asked for at once.
            check_domain: whether that advice includes modes that do not resolve the domain.
        """
        self.run = run
        self._increments = increments
        self._recompute = recompute
        self._workload = workload or len(run.paths)
        self._advise = advise
        self._whole = whole
        self._checks_end = advise

        trial = self._set_up_finding_hidden_rows()
        if advise:
            trial = Trial.of(self.run, trial)
            if check_domain:
                checklist.run_checks(trial, checklist.DOMAIN)
            checklist.run_checks(trial, checklist.ACCURACY)

    def _set_up_finding_hidden_rows(self) -> Trial:
        """Set up, with all paths in one batch if a function turns out to have a value for each."""
        on_any_paths = Trial(BoundRun(hidden_rows.with_first_values(self.run)))
        try:
            return self._set_up(on_any_paths)
        except InputError as error:
            first_error = error
        if not hidden_rows.may_explain(first_error, on_any_paths):
            raise first_error
        self.run = self.run.as_one_batch()
        try:
            trial = self._set_up(Trial(BoundRun(self.run)))
        except InputError as error:
            if isinstance(error, Misread) or hidden_rows.fails_to_bind(on_any_paths):
                raise
            raise first_error from first_error.__cause__
        if not self._whole and len(self.run.paths) > 1:
            raise InputError(f"{first_error} {UNSLICEABLE}")
        return trial

    def _set_up(self, of_functions: Trial) -> Trial:
        """Try the functions on this trial, make the first binding, and return the run's trial."""
        run = self.run
        has_own_rows = run.step_has_rows and not run.hidden_rows
        if has_own_rows:
            hidden_rows.try_step(of_functions)
        if run.step_has_rows:
            checklist.run_checks(of_functions, checklist.UNTRACED_STEP)
        hidden_rows.try_stop(of_functions)

        trial = Trial(BoundRun(run)) if has_own_rows else of_functions
        if has_own_rows and not self._whole:
            self._batch = equal_batches(min(self._workload, len(run.paths)), footprint.batch(run))
            self._binding = self._bind_batch(np.arange(self._batch))
        else:
            self._binding = self._bind(trial, self._workload, self._increments)
            self._batch = self._binding.engine.batch
        checklist.run_checks(of_functions, checklist.FUNCTIONS)
        return trial

    def _bind(self, trial: Trial, paths: int, increments: GivenIncrements | None) -> _Binding:
        bound = trial.bound
        start = bound.space.encode(bound.first_start)
        if bound.watched is not None:
            # The columns of a path that has neither stopped nor failed.
            start = torch.cat([start, start.new_tensor([[-1.0, 0.0]])], -1)
        scheme = bound.watched or bound.scheme
        work = Work(bound.run, scheme, start, paths, increments, self._recompute)
        engine = choose(work, trial, self._advise)
        timer = None
        if isinstance(engine, EagerEngine) and engine.is_timed:
            timer = StretchTimer(engine.chunk, engine.stretch)
        return _Binding(bound, engine, timer)

    @isolated
    def _bind_batch(self, rows: Rows) -> _Binding:
        increments = None if self._increments is None else self._increments[rows]
        binding = self._bind(Trial(BoundRun(self.run.subset(rows))), len(rows), increments)
        return dataclasses.replace(binding, rows=rows.copy(), positions=np.arange(len(rows)))

    def _binding_for(self, rows: Rows) -> _Binding:
        """The binding that takes these rows. Only the latest is kept."""
        bound_rows = self._binding.rows
        if bound_rows is not None and not np.array_equal(bound_rows, rows):
            self._binding = self._bind_batch(rows)
        return self._binding

    @property
    def engine(self) -> Engine:
        """The engine of the latest batch."""
        return self._binding.engine

    @property
    def compiled(self) -> bool:
        return self.engine.compiled

    def batches(self, rows: Rows) -> Iterator[Rows]:
        """The rows in groups that are best advanced at once."""
        size = self._batch
        return (rows[first : first + size] for first in range(0, len(rows), size))

    @isolated
    def initial(self, rows: Rows, held: Annotated[Tensor, "paths"] | None = None) -> Coeffs:
        """The first states, which like all that the loop takes have `run.state_size` columns.

        In a watched run, the paths that are `held` stop at once.
        """
        run = self.run
        binding = self._binding_for(rows)
        bound = binding.bound
        y = bound.start(binding.own(rows))
        if bound.watched is None:
            return y
        stop_times = torch.full((len(rows),), torch.inf)
        failed = torch.zeros(len(rows), dtype=torch.bool)
        if run.start is not None:
            earlier_rows = run.start.rows_for(run.path_ids)[rows]
            stop_times = run.start.stop_times[earlier_rows]
            failed = run.start.failed[earlier_rows]
        if held is not None:
            stop_times = torch.where(held[rows].to(stop_times.device), run.t_start, stop_times)
        t = run.place(run.t_start)
        begun = bound.watched.begin(t, bound.space.encode(y), stop_times, failed)
        return self._converted(bound.space.decode, begun)

    def _converted(self, convert: LinearMap, y: Vector) -> Vector:
        """`convert` applied to the solution in `y`, and not to the columns of a watched run."""
        if not self.run.watched:
            return convert(y)
        solution, *columns = stopping.split(y)
        return torch.cat([convert(solution), *columns], -1)

    def stretches(
        self, rows: Rows, step: int, coefficients: Coeffs, until: int | None = None
    ) -> Iterator[tuple[list[int], History]]:
        """From `step` on, the saved steps of each short stretch and its end, with their states."""
        run = self.run
        binding = self._binding_for(rows)
        space = binding.bound.space
        last = run.steps if until is None else until
        # Forward-mode differentiation refuses paths that share their memory.
        y = self._converted(space.encode, coefficients).contiguous()
        if step == 0 and not _is_finite(y):
            raise NonFiniteError("", 0, _count_non_finite(y))
        while step < last:
            if run.watched and stopping.all_ended(y):
                stops = [*run.saved_steps(step, last - 1), last]
                states = y[:, None].expand(-1, len(stops), -1)
            else:
                length = binding.timer.steps if binding.timer else binding.engine.stretch
                end = min(step - step % length + length, last)
                stops = [*run.saved_steps(step, end - 1), end]
                states = self._timed_advance(rows, y, step, stops)
            if not _is_finite(states[:, -1]):
                raise self._first_failure(rows, step, y, stops[-1], states[:, -1])
            step = stops[-1]
            y = states[:, -1]
            if step == run.steps and self._checks_end:
                self._check_end(binding.bound, y)
            yield stops, self._converted(space.decode, states)

    @isolated
    def _check_end(self, bound: BoundRun, y: Vector) -> None:
        """Warn of what only the states that a run reaches can show. One batch is enough."""
        self._checks_end = False
        solution = stopping.split(y).solution if self.run.watched else y
        checklist.run_end_checks(bound, bound.space.decode(solution.detach()))

    def march(
        self, rows: Rows, step: int, coefficients: Coeffs, until: int | None = None
    ) -> Iterator[tuple[int, Coeffs]]:
        """What `stretches` gives, one step and its states at a time."""
        for stops, states in self.stretches(rows, step, coefficients, until):
            yield from zip(stops, states.unbind(1), strict=True)

    def _timed_advance(self, rows: Rows, y: Vector, step: int, stops: list[int]) -> History:
        timer = self._binding_for(rows).timer
        clock = Stopwatch(y.device)
        states = self._advance(rows, y, step, stops)
        if timer:
            timer.record(stops[-1] - step, clock.seconds)
        return states

    @isolated
    def _advance(self, rows: Rows, y: Vector, step: int, stops: list[int]) -> History:
        binding = self._binding_for(rows)
        return binding.engine.advance(binding.own(rows), y, step, stops)

    @torch.no_grad()
    def _first_failure(
        self, rows: Rows, step: int, finite: Vector, stop: int, broken: Vector
    ) -> NonFiniteError:
        """The error for the first non-finite step, by bisection: such a value stays so."""
        while stop - step > 1:
            middle = (step + stop) // 2
            y = self._advance(rows, finite, step, [middle])[:, 0]
            if _is_finite(y):
                step = middle
                finite = y
            else:
                stop = middle
                broken = y
        return NonFiniteError("", stop, _count_non_finite(broken))


def _is_finite(y: Vector) -> bool:
    return y.is_meta or bool(y.isfinite().all())


def _count_non_finite(y: Vector) -> int:
    return int((~y.isfinite().all(-1)).sum())
