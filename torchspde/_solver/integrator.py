"""The one time loop."""

import math
from collections.abc import Callable, Iterator
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._checks import checklist
from .._checks.bounded_gradients import guard_gradients
from .._core.errors import NonFiniteError
from .._core.isolation import isolated
from .._core.types import Coeffs, History, LinearMap, Vector
from .._operators.initial import Rows
from .._runs import stopping
from .._runs.bound_run import BoundRun
from .._runs.stopwatch import Stopwatch
from .preparation import PreparedRun


class Integrator(PreparedRun):
    """A prepared run that advances one batch of paths at a time."""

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
            return bound.with_memory(y, binding.own(rows))
        stop_times = torch.full((len(rows),), torch.inf)
        failed = torch.zeros(len(rows), dtype=torch.bool)
        if run.start is not None:
            earlier_rows = run.start.rows_for(run.path_ids)[rows]
            stop_times = run.start.stop_times[earlier_rows]
            failed = run.start.failed[earlier_rows]
        if held is not None:
            stop_times = torch.where(held[rows].to(stop_times.device), run.t_start, stop_times)
        t = run.place(run.t_start)
        state = bound.with_memory(bound.space.encode(y), binding.own(rows))
        begun = bound.watched.begin(t, state, stop_times, failed)
        return self._converted(bound.space.decode, begun)

    def _converted(self, convert: LinearMap, y: Vector) -> Vector:
        """`convert` applied to the solution in `y`, and not to the columns after it."""
        size = self.run.size
        if y.dim() == 3 and self.run.step_has_rows and self.run.problem.bounds is not None:
            # A lattice's walls may differ by path, and have the paths on the last axis but one.
            solution = convert(y[..., :size].transpose(0, 1)).transpose(0, 1)
            return torch.cat([solution, y[..., size:]], -1)
        if y.shape[-1] == size:
            return convert(y)
        return torch.cat([convert(y[..., :size]), y[..., size:]], -1)

    def stretches(
        self, rows: Rows, step: int, coefficients: Coeffs, until: int | None = None
    ) -> Iterator[tuple[list[int], History]]:
        """From `step` on, the saved steps of each short stretch and its end, with their states."""
        run = self.run
        space = self._binding_for(rows).bound.space
        y = self._converted(space.encode, coefficients)
        last = run.steps if until is None else until
        for stops, states in self._stretches(rows, step, y, last, run.saved_steps):
            yield stops, self._converted(space.decode, states)

    def _stretches(
        self,
        rows: Rows,
        step: int,
        y: Vector,
        last: int,
        saved_steps: Callable[[int, int], list[int]],
    ) -> Iterator[tuple[list[int], History]]:
        """The same for states as the engine takes them, and for any `saved_steps`."""
        run = self.run
        binding = self._binding_for(rows)
        # Forward-mode differentiation refuses paths that share their memory.
        y = y.contiguous()
        if step == 0 and not _is_finite(y):
            raise NonFiniteError("", 0, _count_non_finite(y))
        while step < last:
            if run.watched and stopping.all_ended(y):
                stops = [*saved_steps(step, last - 1), last]
                states = y[:, None].expand(-1, len(stops), -1)
            else:
                length = binding.timer.steps if binding.timer else binding.engine.stretch
                end = min(step - step % length + length, last)
                stops = [*saved_steps(step, end - 1), end]
                states = self._timed_advance(rows, y, step, stops)
            end_states = states.select(1, -1)
            if not _is_finite(end_states):
                raise self._first_failure(rows, step, y, stops[-1], end_states)
            step = stops[-1]
            y = end_states
            if step == run.steps and self._checks_end:
                self._check_end(binding.bound, y)
            if step == last:
                guard_gradients(binding.bound, step, states)
            yield stops, states

    @isolated
    def _check_end(self, bound: BoundRun, y: Vector) -> None:
        """Warn of what only the states that a run reaches can show. One batch is enough."""
        self._checks_end = False
        checklist.run_end_checks(bound, y.detach(), self._reusable.verdicts)

    def march(
        self, rows: Rows, step: int, coefficients: Coeffs, until: int | None = None
    ) -> Iterator[tuple[int, Coeffs]]:
        """What `stretches` gives, one step and its states at a time."""
        for stops, states in self.stretches(rows, step, coefficients, until):
            yield from zip(stops, states.unbind(1), strict=True)

    def first_steps(self, rows: Rows, steps: int) -> Callable[[int], History]:
        """For timing: a function that takes so many steps from the start, with no checks.

        It gets a number of paths, for which it goes through `rows` as often as it needs.
        """
        binding = self._binding_for(rows)
        y = self._converted(binding.bound.space.encode, self.initial(rows))

        def take(paths: int) -> History:
            places = np.arange(paths) % len(rows)
            return binding.engine.advance(binding.own(rows)[places], y[places], 0, [steps])

        return take

    def _timed_advance(self, rows: Rows, y: Vector, step: int, stops: list[int]) -> History:
        timer = self._binding_for(rows).timer
        if not timer:
            return self._advance(rows, y, step, stops)
        clock = Stopwatch(y.device)
        states = self._advance(rows, y, step, stops)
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
    # A sum takes one pass, and settles it unless it overflows.
    return y.is_meta or math.isfinite(y.detach().sum()) or bool(y.isfinite().all())


def _count_non_finite(y: Vector) -> int:
    return int((~y.isfinite().all(-1)).sum())
