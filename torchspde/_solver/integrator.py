"""The one time loop."""

import functools
import math
import time
from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from .._compile import LONG_CHAIN, NO_BUFFERS, Kernel, ledger
from .._errors import NonFiniteError
from .._noise.bridge import Stream, split_kernel
from .._operators.initial import Initial, Rows
from .._operators.matrix import BoundMatrix
from .._operators.state import State
from .._schemes.base import Stepper
from .._types import Auto, Coeffs, Increments, Vector
from . import advice
from .probe import Probe
from .recompute import GradientSources, recomputed
from .settings import Settings

_COMPILE_SECONDS = 4.0
# Between looks at the host, in estimated eager seconds. Compiled code is several times faster.
_SEGMENT_SECONDS = 1.0
_RECOMPUTE_FROM_STEPS = 256


def run_chunk(
    scheme: Stepper,
    space: Any,
    y: Vector,
    times: Annotated[Tensor, "steps"],
    increments: Increments,
) -> Vector:
    for t, dW in zip(times.unbind(), scheme.B.noise(increments).unbind(), strict=True):
        y = scheme.step(State(t, y), dW)
    return space.arrange(y)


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
        problem, place = run.problem, run.place
        self.run, self._increments = run, increments
        self.equation = run.discretization()
        self.space = self.equation.space
        self._scheme = run.scheme._bind(self.equation, run.h)
        self._start = (initial or problem.initial)._bind(self.space, run.seed, run.paths)
        self._chunk = run.chunk
        self._stream: tuple[Rows, Stream] | None = None
        start = self.initial(np.arange(1))
        probe = Probe(run, self.equation, self._scheme, self.space.encode(start))
        self._together = probe.needs_all_paths(whole)
        probe.check_coordinates()
        self._sources = self._find_sources(probe, start.requires_grad)
        if advise:
            advice.warn_of_rounding(run, self.equation, None if self._together else probe.start)
            advice.warn_of_mixed_modes(run, self.equation)
            if not self._together:
                advice.warn_of_noncommuting_noise(run)

        paths = workload or len(run.paths)
        self.batch = paths if self._together else run.batch_for(paths)
        long = run.steps >= _RECOMPUTE_FROM_STEPS
        self._recompute = torch.is_grad_enabled() and (long if recompute == "auto" else recompute)
        parts = tuple(type(module) for module in problem.modules())
        key = (repr(run.scheme), parts, run.modes, run.noise_modes, run.quadrature, place.dtype)
        seconds = paths * run.eager_seconds * (4 if self._sources else 1)
        tuning = LONG_CHAIN if run.fused else {}
        if isinstance(self._scheme.B, BoundMatrix):
            tuning = NO_BUFFERS
        self._kernel = Kernel(
            run_chunk,
            f"{run.scheme!r} on this problem",
            (key, self.batch, self._chunk),
            run.compile,
            place.device,
            seconds,
            _COMPILE_SECONDS * (3 if self._sources else 1),
            tuning,
        )
        normals = paths * run.steps * run.noise_size
        self._split = split_kernel(increments is None and run.compile, place.device, normals)

    @property
    def compiled(self) -> bool:
        return self._kernel.compiled

    def _find_sources(self, probe: Probe, differentiated: bool) -> list[Tensor]:
        if not torch.is_grad_enabled():
            return []
        rows = len(self.run.paths) if self._together else 1 + (self.run.width < 2**16)
        with GradientSources() as sources:
            probe.first_step(rows)
        if differentiated or sources.found:
            probe.first_step(rows, differentiated=True)
        # A parameter may first be used at a later time.
        others = [*self.run.problem.parameters(), self._increments]
        found = sources.found | {id(t): t for t in others if t is not None and t.requires_grad}
        return list(found.values())

    def batches(self, rows: Rows) -> Iterator[Rows]:
        return (rows[first : first + self.batch] for first in range(0, len(rows), self.batch))

    def initial(self, rows: Rows) -> Coeffs:
        return self.run.place(self._start(rows))

    def _stream_of(self, rows: Rows) -> Stream:
        """Only the latest batch's blocks are kept, in the backward pass too."""
        if self._stream is None or self._stream[0] is not rows:
            run = self.run
            indices = run.paths.start + rows * run.paths.step
            where = (run.problem.fields, run.noise_modes, run.steps, run.problem.t_final)
            stream = Stream(
                run.seed, indices, *where, run.place.device, self._split, self.space.paths_last
            )
            self._stream = rows, stream
        return self._stream[1]

    def _noise(self, rows: Rows, start: int, stop: int) -> Increments:
        """Increments from `start` on: whole chunks, about one block of them, at most to `stop`."""
        if self._increments is not None:
            index = torch.as_tensor(rows, device=self._increments.device)
            given = self._increments[:, start : min(stop, start + 8 * self._chunk)][index]
            return self.space.arrange(self.run.place(given).transpose(0, 1))
        stream = self._stream_of(rows)
        left = stream.block_steps - start % stream.block_steps
        return self.run.place(stream.take(start, min(stop, start + left + -left % self._chunk)))

    def _advance(self, rows: Rows, step: int, stop: int, y: Vector) -> Vector:
        run, size = self.run, self._chunk
        while step < stop:
            noise = self._noise(rows, step, stop)
            steps = torch.arange(step, step + len(noise), dtype=torch.float64, device=y.device)
            chunks = zip(run.place(steps * run.h).split(size), noise.split(size), strict=True)
            for times, increments in chunks:
                # A shorter chunk would need compiling anew.
                kernel = self._kernel if times.shape[0] == size else run_chunk
                y = kernel(self._scheme, self.space, y, times, increments)
            step += len(noise)
        return y

    def _segment_steps(self, recompute: bool) -> int:
        run = self.run
        steps = run.steps * _SEGMENT_SECONDS / (self.batch * run.eager_seconds)
        if run.place.device.type != "cpu":
            steps *= 64
        if recompute:
            steps = min(steps, math.sqrt(run.steps))
        return self._chunk * max(1, round(steps / self._chunk))

    def march(
        self, rows: Rows, step: int, coefficients: Coeffs, until: int | None = None
    ) -> Iterator[tuple[int, Coeffs]]:
        """From `step` on, yield at every saved step and at short intervals between them."""
        run, wanted = self.run, len(rows)
        last = run.steps if until is None else until
        # Repeating the last path gives every batch the shape that was compiled, and lets loops
        # over paths fill whole vector registers.
        size = self.batch + (-self.batch % 8 if self.space.paths_last and self.batch > 64 else 0)
        padded = self.compiled and not self._together
        filled = np.minimum(np.arange(size if padded else wanted), wanted - 1)
        if len(filled) > wanted:
            rows, coefficients = rows[filled], coefficients[filled.tolist()]
        y = self.space.arrange(self.space.encode(coefficients))
        recompute = self._recompute and (y.requires_grad or bool(self._sources))
        segment = self._segment_steps(recompute)
        sound_step, sound = step, y
        if step == 0:
            self._require_finite(rows, wanted, 0, y, 0, y)
        while step < last:
            saved = step - step % run.save_every
            stop = min(step + segment - (step - saved) % segment, saved + run.save_every, last)
            advance = functools.partial(self._advance, rows, step, stop)
            # Compiled code has no branches, so the probe has met all of its tensors.
            known = self._sources if self.compiled else None
            y = recomputed(advance, y, known) if recompute else advance(y)
            step = stop
            if step - sound_step >= segment or step == last:
                self._require_finite(rows, wanted, sound_step, sound, step, y)
                sound_step, sound = step, y
            yield step, self.space.decode(y)[:wanted]
        self._stream = None

    def _require_finite(
        self, rows: Rows, wanted: int, step: int, sound: Vector, stop: int, y: Vector
    ) -> None:
        """A non-finite value stays so. On finding one, replay from `sound` to find its step."""
        if y.is_meta or y.isfinite().all():
            return
        with torch.no_grad():
            while step < stop and sound.isfinite().all():
                sound, step = self._advance(rows, step, step + 1, sound), step + 1
        broken = y if sound.isfinite().all() else sound
        raise NonFiniteError("", step, int((~broken[:wanted].isfinite().all(-1)).sum()))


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
