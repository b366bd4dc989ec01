"""Where and by whom a long run is done: its folder, its cache and its ranks."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

import torch

from .._core import validate
from .._core.errors import Interrupted
from .._runs.settings import Settings
from .._solver.integrator import Integrator
from .._storage.folder import claim
from .._storage.identity import Identity
from .checkpoint import Checkpoint
from .loop import Loop, Piece, Resumable, ResumableTask, Stored
from .ranks import Ranks
from .reporting import OnShare
from .signals import Signals, requeue_handlers
from .solve_state import SolveState
from .solving import ResumableSolve


class Job:
    """The folder and the ranks of a long run. Without an `output_dir`, nothing is saved.

    Attributes:
        growth: on the writer, what the experiment adds to the one that the folder held.
    """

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
        self.growth: str | None = None
        self._aliases: dict[str, str] = {}
        self._signals = Signals()

    @contextlib.contextmanager
    def holding(self, identity: Callable[[], Identity]) -> Iterator["Job"]:
        """Keep other runs out of the folder. It is free again before a job is requeued."""
        with self._requeuing(), contextlib.ExitStack() as stack:

            def take_folder() -> None:
                if self.folder is not None:
                    lock, verdict = claim(self.folder, identity())
                    stack.callback(lock.release)
                    self._aliases = verdict.aliases
                    self.growth = verdict.growth

            self.ranks.on_writer(take_folder)
            yield self

    @contextlib.contextmanager
    def _requeuing(self) -> Iterator[None]:
        try:
            yield
        except Interrupted as stop:
            requeue = requeue_handlers().get(stop.signal)
            if requeue is not None:
                # This exits on the first task only, which Slurm may kill if another exits before.
                requeue(stop.signal, None)
                self.ranks.outlive_writer()
            raise

    def stored_key(self, key: str) -> str:
        """What stands for a key in the folder's files, which a smaller or an older run began."""
        return self._aliases.get(key, key)

    def checkpoint(self, name: str, key: str) -> Checkpoint:
        """The folder's checkpoint of this name. The name may be the key itself."""
        if self.folder is None:
            return Checkpoint(None, key)
        path = self.folder / "checkpoints" / f"{self.stored_key(name)}.npz"
        return Checkpoint(path, self.stored_key(key))

    def resuming(self, state: Resumable[Stored]) -> contextlib.AbstractContextManager[Loop[Stored]]:
        """Restore `state`, and return a context that gives the loop which runs tasks on it."""
        loop = Loop(state, self.ranks, self._signals, self.checkpoint_seconds, self.folder)
        loop.restore()
        return loop.taking_signals()

    def complete(self, work: ResumableTask[Stored, Piece]) -> None:
        """Take `work` from its last checkpoint to its end. All ranks must call."""
        with self.resuming(work) as loop:
            loop.run(work)

    @torch.no_grad()
    def solve(
        self,
        run: Settings,
        checkpoint: Checkpoint,
        report: OnShare,
        on_solved: Callable[[Integrator], None] | None = None,
    ) -> SolveState:
        """All paths of `run`, on every rank. All ranks must call.

        `on_solved` gets the integrator afterwards, on each rank that had paths left to solve.
        """
        work = ResumableSolve(run, checkpoint, self.ranks, report)
        self.complete(work)
        work.failures.raise_any()
        if on_solved is not None and work.integrator is not None:
            on_solved(work.integrator)
        return work.state
