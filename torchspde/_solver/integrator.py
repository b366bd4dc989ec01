"""The one time loop."""

import time
from collections.abc import Iterator
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._errors import NonFiniteError
from .._ledger import ledger
from .._operators.initial import Initial, Rows
from .._types import Auto, Coeffs, History, Vector
from . import advice
from .engines.base import Work
from .engines.choice import choose
from .probe import Probe
from .settings import Settings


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
            "functions are defined wherever the solution goes."
        )
        raise NonFiniteError(
            f"{self.paths} of {len(run.paths)} paths turned non-finite at step {self.step} of "
            f"{run.steps} (t = {self.step * run.h:.4g}) with {run.scheme!r}. "
            + (fix if self.step else "The initial value must be finite."),
            self.step,
            self.paths,
        )


class Integrator:
    """A scheme bound to an equation, which advances one batch of paths at a time.

    Paths are named by rows: their positions in `run.paths`.
    """

    def __init__(
        self,
        run: Settings,
        increments: Annotated[Tensor, "paths steps noise_modes"] | None = None,
        initial: Initial | None = None,
        recompute: Auto = "auto",
        workload: int | None = None,
        advise: bool = True,
        whole: bool = False,
    ) -> None:
        """`workload` is the number of paths that this process will solve, if not all.

        `whole` promises that all paths are asked for at once.
        """
        self.run, equation = run, run.discretization()
        self.eigenvalues = equation.eigenvalues
        self.space, scheme = equation.space, run.scheme.bound_to(equation, run.h)
        self._start = (initial or run.problem.initial).bound_to(self.space, run.seed, run.paths)
        start = self.space.encode(self.initial(np.arange(1)))
        probe = Probe(run, equation, scheme, start)
        work = Work(run, scheme, start, workload or len(run.paths), increments, recompute)
        self.engine = choose(work, probe, whole, advise)
        probe.check_coordinates()
        if advise:
            advice.warn_of_rounding(run, equation, None if probe.together else probe.start)
            advice.warn_of_mixed_modes(run, equation)
            if not probe.together:
                advice.warn_of_noncommuting_noise(run)

    @property
    def compiled(self) -> bool:
        return self.engine.compiled

    def batches(self, rows: Rows) -> Iterator[Rows]:
        size = self.engine.batch
        return (rows[first : first + size] for first in range(0, len(rows), size))

    def initial(self, rows: Rows) -> Coeffs:
        return self.run.place(self._start(rows))

    def stretches(
        self, rows: Rows, step: int, coefficients: Coeffs, until: int | None = None
    ) -> Iterator[tuple[list[int], History]]:
        """From `step` on, the saved steps of each short stretch and its end, with their states."""
        run, length = self.run, self.engine.stretch
        last = run.steps if until is None else until
        # Forward-mode differentiation refuses paths that share their memory.
        y = self.space.encode(coefficients).contiguous()
        if step == 0 and not _finite(y):
            raise NonFiniteError("", 0, _broken(y))
        while step < last:
            end, every = min(step - step % length + length, last), run.save_every
            stops = [*range(step - step % every + every, end, every), end]
            states = self._advance(rows, y, step, stops)
            if not _finite(states[:, -1]):
                raise self._first_failure(rows, step, y, end, states[:, -1])
            step, y = end, states[:, -1]
            yield stops, self.space.decode(states)

    def march(
        self, rows: Rows, step: int, coefficients: Coeffs, until: int | None = None
    ) -> Iterator[tuple[int, Coeffs]]:
        """`stretches`, one step at a time."""
        for stops, states in self.stretches(rows, step, coefficients, until):
            yield from zip(stops, states.unbind(1), strict=True)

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


class Stopwatch:
    """Wall time without compilation, with the device's queue drained at both ends."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._start = self._now()

    def _now(self) -> float:
        if self._device.type == "cuda":
            torch.cuda.synchronize(self._device)
        return time.perf_counter() - ledger.seconds

    @property
    def seconds(self) -> float:
        return self._now() - self._start
