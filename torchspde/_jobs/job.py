"""Solves that are shared out over ranks and survive being stopped."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from .._core import validate
from .._core.errors import Interrupted, NonFiniteError, SPDEError, warn
from .._core.types import Coeffs
from .._operators.initial import Rows
from .._runs.settings import Settings
from .._solver.integrator import Failures, Integrator, Stopwatch
from .._storage.folder import claim
from .._storage.identity import Identity, listing
from . import cache
from .keys import Key
from .progress import Progress
from .ranks import Ranks
from .signals import Signals, Stop, requeue_handlers

Report = Callable[[float], None]
Update = tuple[Rows, int, Coeffs]


class _Round(NamedTuple):
    """What one rank did between two checkpoints."""

    rows: Rows
    part: Progress | None
    finished: bool
    signal: int
    seconds: float
    compiled: bool
    failure: tuple[int, int]


class _Worker:
    """One rank's share of a run."""

    def __init__(self, run: Settings, progress: Progress, rows: Rows) -> None:
        self.run, self.progress, self.rows = run, progress, rows
        self.failures, self.compiled = Failures(run), False
        self.integrator = Integrator(run, workload=len(rows)) if len(rows) else None
        self.updates = self._updates()

    def _updates(self) -> Iterator[Update]:
        integrator, steps = self.integrator, self.progress.steps[self.rows]
        if integrator is None:
            return
        for start in map(int, np.unique(steps)[::-1]):
            for batch in integrator.batches(self.rows[steps == start]):
                y = (
                    self.run.place(self.progress.latest[batch])
                    if start
                    else integrator.initial(batch)
                )
                yield batch, start, y
                try:
                    for step, y in integrator.march(batch, start, y, self.failures.step):  # noqa: B020
                        self.compiled = integrator.compiled
                        yield batch, step, y
                        if step >= self.failures.step:
                            break
                except NonFiniteError as error:
                    self.failures.add(error)

    def record(self, rows: Rows, step: int, y: Coeffs) -> None:
        run, progress, values = self.run, self.progress, y.numpy(force=True)
        if (frame := run.frame_of(step)) is not None:
            progress.history[rows, frame] = values
        # A resumed run must start from a finite state to find the step where it stops being so.
        if np.isfinite(values).all():
            progress.steps[rows], progress.latest[rows] = step, values


class Job:
    """Where and by whom solves are run. Without an `output_dir`, nothing is saved."""

    def __init__(
        self,
        output_dir: str | Path | None = None,
        cache_dir: str | Path | None = None,
        distributed: bool = False,
        checkpoint_seconds: float = 20.0,
    ) -> None:
        self.folder = None if output_dir is None else Path(output_dir).expanduser()
        self.cache = None if cache_dir is None else Path(cache_dir).expanduser()
        self.ranks = Ranks(distributed)
        self.checkpoint_seconds = validate.positive("checkpoint_seconds", checkpoint_seconds)
        self._aliases: dict[str, str] = {}
        # On the writer, what the experiment adds to the one that the folder held.
        self.growth: str | None = None

    @contextlib.contextmanager
    def _requeuing(self) -> Iterator[None]:
        try:
            yield
        except Interrupted as stop:
            if requeue := requeue_handlers().get(stop.signal):
                # This exits on the first task only, which Slurm may kill if another exits before.
                requeue(stop.signal, None)
                self.ranks.outlive_writer()
            raise

    @contextlib.contextmanager
    def holding(self, identity: Callable[[], Identity]) -> Iterator["Job"]:
        """Keep other runs out of the folder. It is free again before a job is requeued."""
        with self._requeuing(), contextlib.ExitStack() as stack:

            def take() -> None:
                if self.folder is not None:
                    lock, verdict = claim(self.folder, identity())
                    self._aliases, self.growth = verdict.aliases, verdict.growth
                    stack.callback(lock.release)

            self.ranks.on_writer(take)
            yield self

    def stored_key(self, text: str) -> str:
        """What stands for a key in the folder's files, begun by a smaller or an older run."""
        return self._aliases.get(text, text)

    def checkpoint(self, name: str) -> Path | None:
        return None if self.folder is None else self.folder / "checkpoints" / f"{name}.npz"

    def discard(self, name: str) -> None:
        """Remove a checkpoint that has served."""
        if (path := self.checkpoint(name)) is not None:
            path.unlink(missing_ok=True)

    def solve_cached(self, run: Settings, name: str, key: Key, report: Report) -> Progress:
        """`solve`, sharing the finished result with other jobs through the cache."""
        if (folder := self.cache) is None:
            return self.solve(run, name, key, report)
        if key.code.unseen:
            warn(
                f"The reference is not cached: the equation uses {listing(key.code.unseen)}, so a "
                "change in it could go unseen. Pass it such values as numbers or tensors."
            )
            return self.solve(run, name, key, report)
        if (found := self.ranks.on_writer(lambda: cache.find(folder, key))) is not None:
            self.ranks.on_writer(lambda: self._adopt(name, key, found))
            return found
        self.ranks.on_writer(lambda: self._adopt_earlier(name, key, folder))
        progress = self.solve(run, name, key, report)
        try:
            self.ranks.on_writer(lambda: cache.keep(folder, key, progress))
        except SPDEError as error:
            warn(f"The reference was not cached. {error}")
        return progress

    def _adopt(self, name: str, key: Key, progress: Progress) -> None:
        """A folder that has grown may grow again, and then has no key for this in the cache."""
        path, text = self.checkpoint(self.stored_key(name)), self.stored_key(key.text)
        if path is not None and text != key.text:
            progress.save(path, text)

    def _adopt_earlier(self, name: str, key: Key, folder: Path) -> None:
        """Before it grew, the run may have come from the cache and left no checkpoint."""
        path, text = self.checkpoint(self.stored_key(name)), self.stored_key(key.text)
        wanted = path is not None and text != key.text and not path.exists()
        if wanted and (earlier := cache.begun(folder, text)) is not None:
            self._adopt(name, key, earlier)

    @torch.no_grad()
    def solve(self, run: Settings, name: str, key: Key, report: Report) -> Progress:
        ranks, signals = self.ranks, Signals()
        path, text = self.checkpoint(self.stored_key(name)), self.stored_key(key.text)
        progress = ranks.on_writer(lambda: Progress.load(path, text)) or Progress.empty(run)
        progress = progress.fitted_to(run)
        unfinished = np.flatnonzero(progress.steps < run.steps)
        if not len(unfinished):
            return progress
        worker = _Worker(run, progress, ranks.share(unfinished))
        with signals.listening():
            while True:
                rounds = ranks.exchange(self._work(worker, signals, report))
                for done in rounds:
                    if done.part is not None:
                        progress.merge(done.rows, done.part)
                    if done.failure[1]:
                        worker.failures.add(NonFiniteError("", done.failure[0], 0))
                progress.seconds += max(done.seconds for done in rounds)
                progress.compiled |= any(done.compiled for done in rounds)
                if path is not None:
                    ranks.on_writer(lambda: progress.save(path, text))
                if all(done.finished for done in rounds) or any(done.signal for done in rounds):
                    break
        if number := max(signals.received, *(done.signal for done in rounds)):
            saved = f" Progress is saved: run again with output_dir={self.folder} to go on."
            raise Interrupted("Stopped by a signal." + saved * (path is not None), number)
        failures = Failures(run)
        for step, paths in (done.failure for done in rounds):
            failures.add(NonFiniteError("", step, paths))
        failures.raise_any()
        return progress

    def _work(self, worker: _Worker, signals: Signals, report: Report) -> _Round:
        """Compute until it is time for a checkpoint."""
        run, progress = worker.run, worker.progress
        watch, deadline = Stopwatch(run.place.device), time.monotonic() + self.checkpoint_seconds
        before, finished = progress.steps.copy(), False
        with contextlib.suppress(Stop):
            while not finished:
                with signals.computing():
                    update = next(worker.updates, None)
                finished = update is None
                if update is not None:
                    worker.record(*update)
                    report(progress.steps[worker.rows].mean() / run.steps)
                if signals.save_soon or time.monotonic() > deadline:
                    signals.save_soon = False
                    break
        seconds = watch.seconds
        # Rows at step 0 have nothing to share yet: their start is recorded again on resuming.
        changed = np.flatnonzero(progress.steps != before)
        part = progress.part(changed) if self.ranks.count > 1 else None
        failure = worker.failures.step, worker.failures.paths
        return _Round(changed, part, finished, signals.received, seconds, worker.compiled, failure)
