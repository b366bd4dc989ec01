"""One stage of a simulation as resumable work: its paths are solved and summed in groups."""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass

from .._jobs.checkpoint import Checkpoint, SavedState
from .._jobs.job import Job
from .._jobs.loop import Save, TimeSlice
from .._jobs.reporting import OnShare
from .._results.solution import Solution
from .._runs.settings import Settings
from .._solver.solve import as_solution
from .._storage.files import Arrays
from . import sums
from .final_states import FinalStates, last_frame, origin_of
from .functionals import Functional
from .streamed_moments import StreamedMoments


@dataclass(frozen=True)
class Stage:
    """A stage in a job's folder. It goes on from the final states of the one `before`."""

    job: Job
    run: Settings
    fields: tuple[str, ...]
    key: str
    number: int = 0
    before: "Stage | None" = None

    @property
    def final_states(self) -> FinalStates:
        assert self.job.folder is not None
        return FinalStates(self.job.folder, self.number, self.key)

    def _numbered(self, name: str) -> str:
        return f"{name}-{self.number}" if self.number else name

    def sums_checkpoint(self) -> Checkpoint:
        return self.job.checkpoint(self._numbered("statistics"), self.key)

    def group_checkpoint(self, first: int) -> Checkpoint:
        """That of the solve of the group which begins with the row `first`."""
        return self.job.checkpoint(self._numbered(f"paths-{first}"), f"{self.key}-{first}")

    def run_of(self, rows: range, report: OnShare) -> Settings:
        """The run of these paths alone, with its start. All ranks must call."""
        run = self.run.subset(rows)
        if self.before is None:
            return run
        states = self.before._ends(rows, report)
        origin = origin_of(states, self.before.run.problem.t_final, run.paths)
        return dataclasses.replace(run, start=origin)

    def solve(self, run: Settings, checkpoint: Checkpoint, report: OnShare) -> Solution:
        """The solution of a `run_of`, with the last step among its frames. All ranks must call."""
        run = run.with_end()
        history = self.job.solve(run, checkpoint, report).history
        solution = as_solution(run, run.place(history), 0.0, False)
        return dataclasses.replace(solution, field_names=self.fields)

    def _ends(self, rows: range, report: OnShare) -> list[Arrays]:
        """The final states of these paths, in parts. Those that were not kept are solved again."""
        parts = []
        first = rows.start
        while first < rows.stop:
            look_up = functools.partial(self.final_states.leading, first, rows.stop)
            stop, states = self.job.ranks.on_writer(look_up)
            if states is None:
                states = self._solve_again(range(first, stop), lambda share: report(0.0))
            parts.append(states)
            first = stop
        return parts

    def _solve_again(self, rows: range, report: OnShare) -> Arrays:
        run = self.run_of(rows, report)
        run = dataclasses.replace(run, save_every=run.steps, save_steps=None)
        name = f"again-{self.number}-{rows.start}"
        checkpoint = self.job.checkpoint(name, f"{self.key}-{rows.start}")
        states = last_frame(self.solve(run, checkpoint, report))
        self.job.ranks.on_writer(lambda: self.final_states.keep(rows.start, states))
        self.job.ranks.on_writer(checkpoint.discard)
        return states


class ResumableSums:
    """The sums of a stage, for `Job.complete`. One piece is one group, which the ranks share.

    The solve of a group is resumable work of its own. Only the writer has the `sums`.
    """

    def __init__(
        self,
        stage: Stage,
        functionals: Mapping[str, Functional],
        second_moments: StreamedMoments,
        keep: int,
        group_size: int,
        report: OnShare,
    ) -> None:
        self._stage = stage
        self._functionals = functionals
        self._second_moments = second_moments
        # The first path is always kept for the pictures.
        self._keep = max(keep, 1)
        self._group_size = group_size
        self._report = report
        self._paths = len(stage.run.paths)
        self._done = 0
        self.sums: Arrays = {}
        # The first row and the final states of the group that was added last.
        self._last_first = 0
        self._last_states: Arrays = {}

    def load(self) -> SavedState | None:
        return self._stage.sums_checkpoint().load()

    def restore(self, stored: SavedState | None) -> None:
        if stored is not None:
            self._done = stored.header["paths"]
            self.sums = stored.arrays

    def save(self) -> None:
        # The group's own checkpoint goes last, so a kill in between loses nothing.
        self._stage.final_states.keep(self._last_first, self._last_states)
        self._stage.sums_checkpoint().save({"paths": self._done}, self.sums)
        self._stage.group_checkpoint(self._last_first).discard()

    @property
    def is_finished(self) -> bool:
        return self._done >= self._paths

    def compute(self, time_slice: TimeSlice) -> int:
        """Solve the next group, and on the writer add it. Returns how many paths were added."""
        stage = self._stage
        rows = range(self._done, min(self._done + self._group_size, self._paths))

        def report(share: float) -> None:
            self._report((rows.start + share * len(rows)) / self._paths)

        report(0.0)
        run = stage.run_of(rows, report)
        solution = stage.solve(run, stage.group_checkpoint(rows.start), report)
        if not stage.job.ranks.is_writer:
            return 0
        keep = self._keep - rows.start
        group = time_slice.attempt(
            lambda: sums.measure(
                solution, run, self._functionals_for, self._second_moments, keep, self.sums
            )
        )
        if group is None:
            return 0
        sums.add(self.sums, group)
        self._last_first = rows.start
        self._last_states = group.final_states
        return len(rows)

    def _functionals_for(self, run: Settings) -> Mapping[str, Functional]:
        if not self._stage.run.step_has_rows:
            return self._functionals
        return sums.functionals_for(run, self._functionals)

    def merge(self, added: list[int]) -> Save:
        self._done += sum(added)
        return Save.NOW if any(added) else Save.NOT_YET
