"""The one time loop."""

from collections.abc import Iterator
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._bases import series
from .._bases.space import Space
from .._checks import advice
from .._checks.oscillatory_modes import warn_of_averaged_drift
from .._checks.probe import Probe
from .._checks.resolution import warn_of_unresolved_domain
from .._checks.stability import warn_of_unstable_noise
from .._core.errors import InputError, NonFiniteError
from .._core.isolation import isolated
from .._core.types import Auto, Coeffs, History, LinearMap, Vector
from .._engines.base import Work
from .._engines.choice import choose
from .._engines.eager import EagerEngine
from .._operators.initial import Initial, Rows, Start
from .._runs import stopping
from .._runs.moving_walls import Moving
from .._runs.settings import Settings
from .._runs.stopwatch import Pace, Stopwatch


class Failures:
    """The earliest step at which any path became non-finite, and how many did so then."""

    def __init__(self, run: Settings) -> None:
        self.run, self.step, self.paths = run, run.steps, 0

    def add(self, error: NonFiniteError) -> None:
        if error.step < self.step:
            self.step, self.paths = error.step, 0
        self.paths += error.paths * (error.step == self.step)

    def raise_any(self) -> None:
        run = self.run
        if not self.paths:
            return
        fix = (
            "Use more steps, or tamed=True for a superlinear drift, and check that the equation's "
            "functions are defined wherever the solution goes. To keep the other paths, set "
            "on_failure='mask'."
        )
        raise NonFiniteError(
            f"{self.paths} of {len(run.paths)} paths turned non-finite at step {self.step} of "
            f"{run.steps} (t = {run.time_at(self.step):.4g}) with {run.scheme!r}. "
            + (fix if self.step else "The initial value must be finite."),
            self.step,
            self.paths,
        )


def _starting(run: Settings, space: Space, initial: Initial | None) -> Start:
    if run.start is None:
        return (initial or run.problem.initial).bound_to(space, run.seed, run.numbers or run.paths)
    if initial is not None:
        raise InputError("Give either start or initial, not both.")
    own = run.start.rows_for(run.paths)
    y = series.resize(run.start.coefficients, run.modes).flatten(1)
    if run.on_failure == "raise" and (failed := int(run.start.failed[own].sum())):
        raise InputError(f"{failed} paths of start have failed. Set on_failure='mask' to go on.")
    return lambda rows: y[own[rows]]


class Integrator:
    """A scheme bound to an equation, which advances one batch of paths at a time.

    Paths are named by rows: their positions in `run.paths`.
    """

    @isolated
    def __init__(
        self,
        run: Settings,
        increments: Annotated[Tensor, "paths steps noise_modes"] | None = None,
        initial: Initial | None = None,
        recompute: Auto = "auto",
        workload: int | None = None,
        advise: bool = True,
        whole: bool = False,
        is_trial: bool = False,
    ) -> None:
        """`workload` is the number of paths that this process will solve, if not all.

        `whole` promises that all paths are asked for at once. A trial has fewer modes than the
        runs that follow it, so whether they resolve the domain is left to those.
        """
        self.run, equation = run, run.discretization()
        self.A, self.eigenvalues = equation.A, equation.A.rates
        self.space, scheme = equation.space, run.scheme.bound_to(equation, run.h)
        if self.space.walls is not None and self.space.walls.moves:
            scheme = Moving(scheme, self.space)
        self._start = _starting(run, self.space, initial)
        start = self.space.encode(run.place(self._start(np.arange(1))))
        probe, self._watched = Probe(run, equation, scheme, start), None
        if run.watched:
            scheme = self._watched = stopping.Watched(
                scheme, self.space, run.stop, run.on_failure == "mask"
            )
            probe.check_stop(self._watched, whole)
            start = torch.cat([start, start.new_tensor([[-1.0, 0.0]])], -1)
        work = Work(run, scheme, start, workload or len(run.paths), increments, recompute)
        self.engine = choose(work, probe, whole, advise)
        self._pace = None
        if isinstance(self.engine, EagerEngine) and self.engine.is_timed:
            self._pace = Pace(self.engine.chunk, self.engine.stretch)
        probe.check_functions()
        if advise:
            advice.warn_of_rounding(run, equation, None if probe.together else probe.start)
            advice.warn_of_aliased_noise(run, equation)
            if not is_trial:
                warn_of_unresolved_domain(run, self.space)
            if not probe.together:
                advice.warn_of_false_derivative(run, equation, probe.start)
                warn_of_unstable_noise(run, equation, probe.start)
                warn_of_averaged_drift(run, equation, probe.start)
                advice.warn_of_damped_wick(run, equation)
                advice.warn_of_mixed_modes(run, equation)
                advice.warn_of_noncommuting_noise(run)

    @property
    def compiled(self) -> bool:
        return self.engine.compiled

    def batches(self, rows: Rows) -> Iterator[Rows]:
        size = self.engine.batch
        return (rows[first : first + size] for first in range(0, len(rows), size))

    @isolated
    def initial(self, rows: Rows, held: Annotated[Tensor, "paths"] | None = None) -> Coeffs:
        """Like all states that the loop takes and gives, with `run.state_size` columns.

        In a watched run, the paths that are `held` stop at once.
        """
        run, y = self.run, self.run.place(self._start(rows))
        if self._watched is None:
            return y
        ends, failed = torch.full((len(rows),), torch.inf), torch.zeros(len(rows), dtype=torch.bool)
        if run.start is not None:
            own = run.start.rows_for(run.paths)[rows]
            ends, failed = run.start.stop_times[own], run.start.failed[own]
        if held is not None:
            ends = torch.where(held[rows].to(ends.device), run.t_start, ends)
        begun = self._watched.begin(run.place(run.t_start), self.space.encode(y), ends, failed)
        return self._converted(self.space.decode, begun)

    def _converted(self, convert: LinearMap, y: Vector) -> Vector:
        if self._watched is None:
            return convert(y)
        plain, *marks = stopping.split(y)
        return torch.cat([convert(plain), *marks], -1)

    def stretches(
        self, rows: Rows, step: int, coefficients: Coeffs, until: int | None = None
    ) -> Iterator[tuple[list[int], History]]:
        """From `step` on, the saved steps of each short stretch and its end, with their states."""
        run = self.run
        last = run.steps if until is None else until
        # Forward-mode differentiation refuses paths that share their memory.
        y = self._converted(self.space.encode, coefficients).contiguous()
        if step == 0 and not _finite(y):
            raise NonFiniteError("", 0, _broken(y))
        while step < last:
            over = self._watched is not None and stopping.all_ended(y)
            length = self._pace.steps if self._pace else self.engine.stretch
            end = last if over else min(step - step % length + length, last)
            stops = [*run.saved_steps(step, end - 1), end]
            states = (
                y[:, None].expand(-1, len(stops), -1) if over else self._timed(rows, y, step, stops)
            )
            if not _finite(states[:, -1]):
                raise self._first_failure(rows, step, y, end, states[:, -1])
            step, y = end, states[:, -1]
            yield stops, self._converted(self.space.decode, states)

    def march(
        self, rows: Rows, step: int, coefficients: Coeffs, until: int | None = None
    ) -> Iterator[tuple[int, Coeffs]]:
        """`stretches`, one step at a time."""
        for stops, states in self.stretches(rows, step, coefficients, until):
            yield from zip(stops, states.unbind(1), strict=True)

    def _timed(self, rows: Rows, y: Vector, step: int, stops: list[int]) -> History:
        clock = Stopwatch(y.device)
        states = self._advance(rows, y, step, stops)
        if self._pace:
            self._pace.record(stops[-1] - step, clock.seconds)
        return states

    @isolated
    def _advance(self, rows: Rows, y: Vector, step: int, stops: list[int]) -> History:
        return self.engine.advance(rows, y, step, stops)

    @torch.no_grad()
    def _first_failure(
        self, rows: Rows, step: int, sound: Vector, stop: int, broken: Vector
    ) -> NonFiniteError:
        """A non-finite value stays so, which lets bisection find the step that made it."""
        while stop - step > 1:
            middle = (step + stop) // 2
            if _finite(y := self._advance(rows, sound, step, [middle])[:, 0]):
                step, sound = middle, y
            else:
                stop, broken = middle, y
        return NonFiniteError("", stop, _broken(broken))


def _finite(y: Vector) -> bool:
    return y.is_meta or bool(y.isfinite().all())


def _broken(y: Vector) -> int:
    return int((~y.isfinite().all(-1)).sum())
