"""The time loop of a `Run`, which starts from any step and from states that a user has changed."""

import bisect
import contextlib
import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._checks import checklist
from .._checks.trial import Verdicts
from .._core.errors import NonFiniteError
from .._core.isolation import warn_of_autocast_in_backward
from .._core.progress import progress
from .._core.types import Auto, Coeffs, History, Vector
from .._noise.fractional import Fractional
from .._noise.past import NoisePast
from .._results.solution import Solution
from .._runs import branching, stopping
from .._runs.noise_record import noise_record
from .._runs.origin import Origin
from .._runs.settings import Settings
from .._runs.stopwatch import Stopwatch
from .._runs.timeline import Timeline, Window, ending_at
from .failures import Failures
from .integrator import Integrator
from .preparation import GivenIncrements
from .results import ResultForm
from .reuse import Reusable, without_inputs
from .run_state import RunState, with_numbers_of

# By so many units in the last place, the way to coefficients and back may change a grid's values.
_MOST_ROUNDINGS = 2**14


def steps_between(saved: Sequence[int], after: int, until: int) -> list[int]:
    """Those of the rising steps `saved` that are past `after`, up to and with `until`."""
    return list(saved[bisect.bisect_right(saved, after) : bisect.bisect_right(saved, until)])


class WindowIntegrator(Integrator):
    """The integrator of all paths over one `window`. Its methods count steps from the run's start.

    It never takes paths for equal, since a user may set them apart.
    """

    def __init__(
        self,
        run: Settings,
        timeline: Timeline,
        window: Window,
        increments: GivenIncrements | None,
        recompute: Auto,
        advise: bool,
        verdicts: Verdicts,
    ) -> None:
        parts = Reusable(verdicts)
        super().__init__(
            run, increments, recompute=recompute, advise=advise, whole=True, reusable=parts
        )
        self.window = window
        self._timeline = timeline
        self._takes_gradients = self._binding.bound.first_start.requires_grad
        # A run seldom ends with its window, so it asks for those checks itself.
        self._checks_end = False
        self._batches = list(self.batches(np.arange(len(run.paths))))
        if len(self._batches) == 1:
            self.engine.expect_short_calls()
        self._form = ResultForm(without_inputs(self.run))
        self._earlier_noise = None
        if run.problem._memory is Fractional:
            self._earlier_noise = run.past_of(np.arange(len(run.paths)))
        law = run.noise_memory()
        self._has_memory = law is not None
        sources = (increments, law and law.of_noises.parameter)
        self._noise_learns = any(each is not None and each.requires_grad for each in sources)
        # States name their integrator by this, and so do not keep it alive.
        self._token = object()

    def takes(self, state: RunState) -> bool:
        """Whether it can take the next step from `state`, with any gradients."""
        needs_gradients = state.coefficients.requires_grad and torch.is_grad_enabled()
        is_within = self.window.first <= state.step < self.window.last
        return is_within and (self._takes_gradients or not needs_gradients)

    def first_state(self) -> RunState:
        """The state at the start of the run's settings."""
        y = torch.cat([self.initial(rows) for rows in self._batches])
        past = self.run.past_of(np.arange(len(y)))
        _, state = self._result(y.unsqueeze(1), [self.window.first], 0.0, past)
        return state

    def advanced(
        self, state: RunState, last: int, saved: Sequence[int], checks: bool
    ) -> tuple[Solution, RunState]:
        """The solution at the state's step, the `saved` ones and `last`, and the state at its end.

        With `checks`, it gives the warnings that a solve which ended there would give at its end.
        """
        steps = [state.step, *steps_between(saved, state.step, last - 1), last]
        start = self._loop_state(state)
        stopwatch = Stopwatch(start.device)
        history = self._history(start, steps)
        if history.requires_grad and self.run.on_failure == "mask":
            history = self._with_finite_gradients(history, start, steps)
        warn_of_autocast_in_backward(history)
        seconds = stopwatch.seconds
        if checks:
            self._check_as_end(history[:, -1], last)
        past = state.reached._noise_past() if self.run.memory_size else None
        space = self._binding.bound.space
        if not space.on_grid:
            return self._result(history, steps, seconds, past)
        on_grid = history[:, -1, : self.run.size].detach().clone()
        return self._result(self._converted(space.decode, history), steps, seconds, past, on_grid)

    def _result(
        self,
        history: History,
        steps: list[int],
        seconds: float,
        past: NoisePast | None,
        on_grid: Tensor | None = None,
    ) -> tuple[Solution, RunState]:
        """The solution with these coefficients, and its end. The noise's memory began as `past`."""
        run = self.run
        times = list(map(self._timeline.time_at, steps))
        own_steps = [step - self.window.first for step in steps]
        record = None
        if self._has_memory:
            # A memory that depends on no parameter must not tie later steps to this graph.
            has_gradient = self._noise_learns or (past is not None and past.values.requires_grad)
            states = history if has_gradient else history.detach()
            record = noise_record(run, states, self.has_increments, own_steps)
        engine = self.engine
        form = self._form.at_steps(own_steps, times)
        real = form.filled(history, run.seed, seconds, engine.compiled, engine.code, record)
        solution = real._joined()
        return solution, RunState.at_end_of(
            solution, steps[-1], times[-1], self._token, self._earlier_noise, on_grid
        )

    def _loop_state(self, state: RunState) -> Vector:
        """The state as the engine takes it, with all of its columns."""
        run = self.run
        watched = self._binding.bound.watched
        y = state.real_coefficients
        stop_times = state.reached.stop_times
        if state.made_by is not self._token or (run.watched and state.is_edited):
            origin = self._origin(state)
            y = run.place(origin.coefficients).flatten(1)
            stop_times = origin.stop_times
        if watched is None:
            return self._with_memory(self._encoded(y, state), state)
        assert stop_times is not None
        failed = state.non_finite
        y = self._with_memory(self._encoded(torch.where(failed[:, None], 0.0, y), state), state)
        return watched.begin(run.place(state.t), y, stop_times, failed)

    def _encoded(self, coefficients: Coeffs, state: RunState) -> Vector:
        """Those as a solution of the engine's. Paths that nothing has moved keep all digits."""
        space = self._binding.bound.space
        y = space.encode(coefficients)
        if state.on_grid is None or not space.on_grid:
            return y
        rounding = _MOST_ROUNDINGS * torch.finfo(y.dtype).eps * y.detach().abs().amax(1, True)
        # Walls that have changed move a path too.
        is_near = ((y.detach() - state.on_grid).abs() <= rounding).all(1)
        return with_numbers_of(state.on_grid, y, (is_near & ~state.edited)[:, None])

    def _with_memory(self, y: Vector, state: RunState) -> Vector:
        """`y`, followed by the memory of a coloured noise, which is new if it was white so far."""
        if not self.run.memory_size:
            return y
        memory = state.memory
        if memory is None:
            return self._binding.bound.with_memory(y, np.arange(len(y)))
        return torch.cat([y, memory.to(y)], -1)

    def _origin(self, state: RunState) -> Origin:
        """The state as `start=` takes it: between the present walls, with its stops reviewed."""
        run = self.run
        present = dataclasses.replace(state.solution(), _noise_record=None)
        origin = dataclasses.replace(Origin.of(present, run.problem), time=state.t)
        if run.stop is None:
            return origin
        return branching.under_condition(origin, run.stop, self._binding.bound.space, run.paths)

    def _history(self, start: Vector, steps: list[int]) -> History:
        """The states at the `steps`, from those at the first."""
        first, *later = (step - self.window.first for step in steps)
        count = later[-1] - first
        saved_steps = functools.partial(steps_between, later)
        failures = Failures(self.run)
        histories = []
        done = 0
        is_long = count > self.engine.stretch or len(self._batches) > 1 or self._binding.timer
        with progress("solving") if is_long else contextlib.nullcontext() as update:
            for rows in self._batches:
                y = start if len(rows) == len(start) else start[done : done + len(rows)]
                frames = [y.unsqueeze(1)]
                until = min(later[-1], failures.step)
                try:
                    for stops, states in self._stretches(rows, first, y, until, saved_steps):
                        if update:
                            update((done + len(rows) * (stops[-1] - first) / count) / len(start))
                        ends_on_saved = saved_steps(stops[-1] - 1, stops[-1])
                        frames.append(states if ends_on_saved else states[:, :-1])
                except NonFiniteError as error:
                    failures.add(error)
                done += len(rows)
                if not failures.paths:
                    histories.append(torch.cat(frames, 1))
        failures.raise_any()
        return histories[0] if len(histories) == 1 else torch.cat(histories)

    def _with_finite_gradients(self, history: History, start: Vector, steps: list[int]) -> History:
        """`history`, solved again with each failed path held still at the start of another.

        A step that fails would give 0·∞ to every parameter that the paths share.
        """
        failed = stopping.split(history[:, -1]).failed > 0
        if history.is_meta or not failed.any() or failed.all():
            return history
        healthy: Tensor = start[~failed[:, 0]][:1].detach().clone()
        stopping.split(healthy).failed.fill_(1.0)
        survivors = self._history(torch.where(failed, healthy, start), steps)
        return torch.where(failed[:, None], history.detach(), survivors)

    @torch.no_grad()
    def _check_as_end(self, y: Vector, step: int) -> None:
        bound = self._binding.bound
        window = self.window
        if step < window.last:
            problem = ending_at(self.run.problem, self._timeline.time_at(step))
            steps = step - window.first
            shorter = dataclasses.replace(self.run, problem=problem, steps=steps, save_every=steps)
            bound = bound.for_run(shorter, bound.initial)
        checklist.run_end_checks(bound, y.detach(), dict(self._reusable.verdicts))
