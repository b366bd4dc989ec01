"""How a run is set up for the time loop."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Annotated

import numpy as np
from torch import Tensor

from .._checks import checklist, hidden_rows
from .._checks.trial import Trial
from .._core import memory
from .._core.errors import InputError
from .._core.functions import Misread
from .._core.isolation import isolated
from .._core.per_path import UNSLICEABLE
from .._core.types import Auto
from .._engines.base import Engine, Work, equal_batches
from .._engines.choice import choose
from .._engines.eager import EagerEngine
from .._engines.jumping import JumpingEngine, start_with_gradients
from .._operators.initial import Rows
from .._runs import footprint
from .._runs.bound_run import BoundRun
from .._runs.equal_paths import has_equal_paths
from .._runs.settings import Settings
from .._runs.stopwatch import StretchTimer
from .reuse import Reusable

GivenIncrements = Annotated[Tensor, "paths steps noise_modes"]
# The set-up of a path with so many numbers frees enough memory to be worth returning.
_HUGE_STATE = 2**20


@dataclasses.dataclass(frozen=True)
class Binding:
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


class PreparedRun:
    """A run that has been bound, checked and given an engine.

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
        reusable: Reusable | None = None,
        is_repeatable: Callable[[], bool] | None = None,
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
            reusable: the parts of an earlier set-up of a `whole` run. Those of this one join them.
            is_repeatable: tells whether the functions give the same results in every call, as far
                as their calls until then show. If so, and if the run `has_equal_paths`, the engine
                is one for the first path alone.
        """
        self.run = run
        self._increments = increments
        self._recompute = recompute
        self._workload = workload or len(run.paths)
        self._advise = advise
        self._whole = whole
        self._checks_end = advise
        self.has_equal_paths = False
        self._reusable = reusable or Reusable()
        self._is_repeatable = is_repeatable

        frees_much = self._reusable.bound is None and run.size >= _HUGE_STATE
        trial = self._set_up_from_earlier() or self._set_up_finding_hidden_rows()
        if advise:
            if frees_much:
                memory.release_freed_blocks()
            if checklist.ACCURACY not in trial.verdicts:
                trial = Trial.of(self.run, trial)
            if check_domain:
                checklist.run_checks(trial, checklist.DOMAIN)
            checklist.run_checks(trial, checklist.ACCURACY)
        if frees_much:
            del trial
            memory.release_freed_blocks()

    def _trial(self, run: Settings) -> Trial:
        """A trial of the whole run or of one like it, which shares the checks' verdicts."""
        start = self._reusable.start if run is self.run else None
        return Trial(BoundRun(run, start), verdicts=self._reusable.verdicts)

    def _set_up_from_earlier(self) -> Trial | None:
        """Set up with the equation that an earlier run has bound, if that takes these paths."""
        kept = self._reusable
        if kept.bound is None:
            return None
        trial = Trial(kept.bound.for_run(self.run, kept.start), verdicts=kept.verdicts)
        try:
            if checklist.FUNCTIONS not in kept.verdicts:
                hidden_rows.try_stop(trial)
            self._bind_whole(trial)
        except InputError:
            # A new set-up tells whether a function has a value for each path.
            return None
        trial.bound.warn_again()
        checklist.run_checks(trial, checklist.FUNCTIONS)
        return trial

    def _set_up_finding_hidden_rows(self) -> Trial:
        """Set up, with all paths in one batch if a function turns out to have a value for each."""
        self._reusable.forget_equation()
        on_any_paths = self._trial(hidden_rows.with_first_values(self.run))
        try:
            return self._set_up(on_any_paths)
        except InputError as error:
            first_error = error
        if not hidden_rows.may_explain(first_error, on_any_paths):
            raise first_error
        self.run = self.run.as_one_batch()
        self._reusable.forget_all()
        try:
            trial = self._set_up(self._trial(self.run))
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

        trial = self._trial(run) if has_own_rows else of_functions
        if has_own_rows and not self._whole:
            self._batch = equal_batches(min(self._workload, len(run.paths)), footprint.batch(run))
            self._binding = self._bind_batch(np.arange(self._batch))
        else:
            self._bind_whole(trial)
        checklist.run_checks(of_functions, checklist.FUNCTIONS)
        return trial

    def _one_path_serves(self, trial: Trial) -> bool:
        if self._is_repeatable is None or self.has_increments or not has_equal_paths(trial.run):
            return False
        # This refuses a function that reads its row, and its calls show one that draws.
        checklist.run_checks(trial, checklist.UNTRACED_STEP)
        return self._is_repeatable()

    def _bind_whole(self, trial: Trial) -> None:
        """Make the one binding that serves all paths."""
        self.has_equal_paths = self._one_path_serves(trial)
        paths = 1 if self.has_equal_paths else self._workload
        self._binding = self._bind(trial, paths, self._increments, self._reusable)
        self._batch = self._binding.engine.batch

    def _bind(
        self, trial: Trial, paths: int, increments: GivenIncrements | None, kept: Reusable
    ) -> Binding:
        bound = trial.bound
        start = kept.first_state
        if start is None:
            start = bound.first_state()
            if bound.jumps is not None:
                start = start_with_gradients(start, bound.run, bound.jumps)
        work = Work(bound.run, bound.whole_step, start, paths, increments, self._recompute)
        engine = kept.engine_for(work) or choose(work, trial, self._advise)
        kept.add(bound, work, engine)
        whole = engine if bound.jumps is None else JumpingEngine(engine, work, bound.jumps)
        timer = None
        if isinstance(engine, EagerEngine) and engine.is_timed:
            timer = StretchTimer(min(engine.chunk, whole.stretch), whole.stretch)
        return Binding(bound, whole, timer)

    @isolated
    def _bind_batch(self, rows: Rows) -> Binding:
        increments = None if self._increments is None else self._increments[rows]
        trial = Trial(BoundRun(self.run.subset(rows)))
        binding = self._bind(trial, len(rows), increments, Reusable())
        return dataclasses.replace(binding, rows=rows.copy(), positions=np.arange(len(rows)))

    def _binding_for(self, rows: Rows) -> Binding:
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
    def has_increments(self) -> bool:
        """Whether given increments replace the seed's."""
        return self._increments is not None

    @property
    def compiled(self) -> bool:
        return self.engine.compiled

    def batches(self, rows: Rows) -> Iterator[Rows]:
        """The rows in groups that are best advanced at once."""
        size = self._batch
        return (rows[first : first + size] for first in range(0, len(rows), size))
