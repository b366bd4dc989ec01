"""From a run's saved states to a `Solution`."""

import copy
import dataclasses

import numpy as np
import torch
from torch import Tensor

from .._bases.box import box_of
from .._bases.recorded_lift import RecordedLift
from .._core.types import History
from .._noise.past import NoiseRecord
from .._operators.description import definitions_of, field_names, parameters_of
from .._results.names import ProblemNames
from .._results.solution import Solution
from .._runs import stopping
from .._runs.settings import Settings
from .._schemes.cost import Evaluations
from .reuse import without_inputs


def record_of(
    run: Settings, times: Tensor, paths: int, stop_times: Tensor | None
) -> RecordedLift | None:
    """The walls' data at these times, unless the basis holds them itself."""
    domain = run.problem.domain
    if not domain.has_conditions:
        return None
    return RecordedLift.of(domain, run.problem.fields, run.modes, times, paths, stop_times)


def names_of(run: Settings) -> ProblemNames:
    """What formulas about the run's solution may use."""
    problem = run.problem
    # A solution that held its start would keep every earlier one alive.
    alone = without_inputs(run)
    return ProblemNames(
        parameters_of(problem),
        definitions_of(problem),
        free_field=lambda: alone.discretization(alone.place.setup).space.free_field,
    )


class ResultForm:
    """All that a run's solutions have in common, whatever its seed and its states."""

    def __init__(self, run: Settings) -> None:
        self._run = run
        self._times = run.place(run.saved_times())
        self._evaluations = run.evaluations
        domain = run.problem.domain
        self._box = box_of(domain.settled())
        self._has_moving_walls = domain.has_moving_walls
        self._field_names = tuple(field_names(run.problem))
        self._scheme = repr(run.scheme)
        self._names = names_of(run)
        # By the number of paths.
        self._lifts: dict[int, RecordedLift | None] = {}

    def serves(self, run: Settings) -> bool:
        """Whether it is that of this run too, which has the same problem and options."""
        own = self._run
        if run.has_media and run.seed != own.seed:
            return False
        return (run.paths, run.t_start, run.watched) == (own.paths, own.t_start, own.watched)

    def at_steps(self, steps: list[int], times: list[float]) -> "ResultForm":
        """The form of the part of the run that has these `steps`, at these `times`."""
        other = copy.copy(self)
        other._times = self._run.place(torch.from_numpy(np.array(times)))
        taken = steps[-1] - steps[0]
        per_step = (count // self._run.steps for count in self._evaluations)
        other._evaluations = Evaluations(*(taken * count for count in per_step))
        if self._has_moving_walls:
            other._lifts = {}
        return other

    def _lift(self, stop_times: Tensor) -> RecordedLift | None:
        paths = len(stop_times)
        if self._run.watched:
            return record_of(self._run, self._times, paths, stop_times)
        if paths not in self._lifts:
            self._lifts[paths] = record_of(self._run, self._times, paths, None)
        lift = self._lifts[paths]
        return lift and dataclasses.replace(lift, amplitudes=lift.amplitudes.clone())

    def filled(
        self,
        history: History,
        seed: int,
        seconds: float,
        compiled: bool,
        code: str | None = None,
        noise_record: NoiseRecord | None = None,
    ) -> Solution:
        """The solution that has these states, with complex fields left as their two parts."""
        run = self._run
        stop_times = history.new_full(history.shape[:1], torch.inf)
        failed = history.new_full(history.shape[:1], False, dtype=torch.bool)
        if run.watched:
            columns = stopping.split(history)
            history = torch.where(columns.failed > 0, torch.nan, columns.solution)
            failed = columns.failed[:, -1, 0] > 0
            stopped_at = columns.stop_time[:, -1, 0].detach()
            stop_times = torch.where(stopped_at < 0, stop_times, stopped_at)
        if run.memory_size:
            history = history[..., : run.size].contiguous()
        if len(run.coefficient_shape) > 1:
            history = history.unflatten(-1, run.coefficient_shape)
        return Solution(
            self._times.clone(),
            history,
            self._evaluations,
            seconds,
            compiled,
            self._box,
            code,
            seed=seed,
            paths=run.paths if len(run.paths) == len(history) else None,
            stop_times=stop_times,
            failed=failed,
            field_names=self._field_names,
            _lift=self._lift(stop_times),
            _is_split=run.problem.is_complex or None,
            _scheme=self._scheme,
            _bounds=run.problem.bounds,
            _names=self._names.at_present(),
            _noise_record=noise_record,
        )
