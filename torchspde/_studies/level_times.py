"""The seconds of a study's levels, measured so that they can be compared with one another.

The solves themselves will not do. Small levels run in plain PyTorch and large ones as machine code,
and a single short call mostly measures its own overhead and the machine's other work.
"""

import contextlib
import dataclasses
import functools
import json
import math
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from .._checks.role import solving
from .._engines.fused import FusedEngine
from .._jobs.job import Job
from .._jobs.reporting import describe
from .._runs.settings import Settings
from .._runs.stopwatch import Stopwatch
from .._solver.integrator import Integrator

# A timed call takes a share of a level's steps, but enough to outweigh the start of their noise.
_SHARE_OF_STEPS = 1 / 16
_FEWEST_STEPS = 256
# A compiled call that is shorter than this gets more paths, since its overhead would show.
_SHORTEST_CALL_SECONDS = 0.001
_MOST_PATHS = 2**14
# Calls past the fewest are made only while they stay within this time together.
_FEWEST_CALLS = 2
_MOST_CALLS = 5
_SECONDS_FOR_CALLS = 0.03


class LevelTime(NamedTuple):
    """What all of a level's paths take at a steady rate, and whether that is in compiled code."""

    seconds: float
    compiled: bool


@functools.cache
def _processor_tick() -> float:
    """The step of the processor's clock, which is many milliseconds on some systems."""
    start = time.process_time()
    while time.process_time() == start:
        pass
    return time.process_time() - start


@contextlib.contextmanager
def _on_one_thread() -> Iterator[None]:
    """On a busy machine, threads wait for one another for longer than a short call lasts."""
    threads = torch.get_num_threads()
    if threads == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class _TimedSteps:
    """The first steps of a run, which can be taken and timed again and again."""

    def __init__(self, integrator: Integrator) -> None:
        self.integrator = integrator
        run = integrator.run
        wanted = max(_FEWEST_STEPS, math.ceil(_SHARE_OF_STEPS * run.steps))
        self.steps = min(wanted, run.steps, integrator.engine.stretch)
        self._batch = next(integrator.batches(np.arange(len(run.paths))))
        self._take = integrator.first_steps(self._batch, self.steps)

    def seconds(self, paths: int) -> float:
        """The time of one call for so many paths."""
        device = self.integrator.run.place.device
        stopwatch = Stopwatch(device)
        processor_start = time.process_time()
        self._take(paths)
        seconds = stopwatch.seconds
        if device.type != "cpu":
            return seconds
        # What the wall clock shows beyond the processor's was spent waiting for a core.
        return min(seconds, time.process_time() - processor_start + _processor_tick())

    def paths_to_time(self) -> int:
        """The paths of a batch. A fused loop, whose cost is per path, may get fewer or more."""
        engine = self.integrator.engine
        if not isinstance(engine, FusedEngine):
            return len(self._batch)
        paths = min(len(self._batch), engine.program.state.paths_per_tile)
        while paths < _MOST_PATHS:
            # One slow call may only have been interrupted.
            if all(self.seconds(paths) > _SHORTEST_CALL_SECONDS for _ in range(2)):
                break
            paths *= 4
        return paths


@torch.no_grad()
def _measure(run: Settings, integrator: Integrator | None = None) -> LevelTime:
    """Time a part of the run several times, and scale the fastest to all its paths and steps."""
    if integrator is None:
        with solving("level"):
            integrator = Integrator(run, advise=False)
    timed = _TimedSteps(integrator)
    with _on_one_thread():
        paths = timed.paths_to_time()
        calls = [timed.seconds(paths) for _ in range(_FEWEST_CALLS)]
        while len(calls) < _MOST_CALLS and sum(calls) < _SECONDS_FOR_CALLS:
            calls.append(timed.seconds(paths))
    share = paths / len(run.paths) * timed.steps / run.steps
    return LevelTime(min(calls) / share, integrator.compiled)


class LevelTimer:
    """Times the levels of a study, all in compiled code or all in plain PyTorch.

    A folder keeps the times, so that the same study gives the same ones again. A study that has
    grown is timed anew as a whole, since it may be on another machine.
    """

    def __init__(self, job: Job, levels: Sequence[Settings]) -> None:
        self._ranks = job.ranks
        self._levels = {describe(run): run for run in levels}
        self._times: dict[str, LevelTime] = {}
        first = levels[0]
        self._study = json.dumps(
            [list(self._levels), len(first.paths), first.compile, first.place.device.type]
        )
        self._checkpoint = job.checkpoint("seconds", "seconds")
        stored = self._checkpoint.load() if job.ranks.is_writer else None
        if stored is not None and stored.header["study"] == self._study:
            self._times = {
                label: LevelTime(**each) for label, each in stored.header["times"].items()
            }

    def add(self, integrator: Integrator) -> None:
        """Time a level that has just been solved, which saves setting it up again."""
        label = describe(integrator.run)
        if self._ranks.is_writer and label not in self._times:
            self._times[label] = _measure(integrator.run, integrator)

    def finish(self) -> dict[str, LevelTime]:
        """The time of every level, by its label. All ranks must call, and get rank 0's."""
        return self._ranks.on_writer(self._completed)

    def _completed(self) -> dict[str, LevelTime]:
        for label, run in self._levels.items():
            if label not in self._times:
                self._times[label] = _measure(run)
        # A GPU takes seconds to compile each level.
        if all(run.place.device.type == "cpu" for run in self._levels.values()):
            self._even_out(compiled=True)
        self._even_out(compiled=False)
        times = {label: each._asdict() for label, each in self._times.items()}
        self._checkpoint.save({"study": self._study, "times": times}, {})
        return self._times

    def _even_out(self, compiled: bool) -> None:
        """If the engines differ, time all levels in this kind, or until one cannot run in it."""
        if len({each.compiled for each in self._times.values()}) == 1:
            return
        for label, run in self._levels.items():
            if self._times[label].compiled != compiled:
                self._times[label] = _measure(dataclasses.replace(run, compile=compiled))
                if self._times[label].compiled != compiled:
                    return


def what_is_timed(times: Sequence[LevelTime], run: Settings) -> str:
    """The words that go with these times in a table or a figure."""
    engine = "compiled" if all(each.compiled for each in times) else "in plain PyTorch"
    device = "one CPU thread" if run.place.device.type == "cpu" else "the GPU"
    return f"warm steps without set-up, all {engine} on {device}"
