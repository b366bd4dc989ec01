"""A simulation: statistics over more paths than memory holds, and the folder that keeps them."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import torch

from .._checks.hidden_rows import with_first_values
from .._core import memory
from .._jobs import identities, keys_1
from .._jobs.growth import (
    FolderSettings,
    Outline,
    SizeChange,
    count_change,
    end_change,
    growing_identity,
)
from .._jobs.job import Job
from .._jobs.keys import Key, key_of, short_hash
from .._jobs.reporting import OnProgress, OnShare, describe
from .._runs import footprint
from .._runs.settings import Settings
from .._storage.fingerprint import Fingerprint, fingerprint
from .._storage.identity import Identity, Verdict
from . import statistics
from .final_states import describe_ends
from .functionals import Functional, rehearse
from .groups import ResumableSums, Stage
from .stages import saved_steps
from .statistics import Statistics
from .streamed_moments import MomentRequest, StreamedMoments
from .sums import functionals_for, statistics_of

GROUP_PATHS = 4096
_GROUP_BYTES = 2**26


def _fingerprint_of(functionals: Mapping[str, Functional]) -> Fingerprint:
    return fingerprint(dict(sorted(functionals.items())))


class Simulation:
    """A checked simulation, before any path is solved.

    Attributes:
        stages: the run up to each end that it has had. Mostly there is one.
        keep: how many of the first paths are kept whole.
        group: how many paths are solved at a time, whatever the number of ranks.
    """

    def __init__(
        self,
        stages: Sequence[Settings],
        functionals: Mapping[str, Functional],
        keep: int,
        fields: Sequence[str],
        group_paths: int = GROUP_PATHS,
        second_moments: Mapping[str, MomentRequest] | None = None,
    ) -> None:
        self.stages = stages
        self.run = stages[0]
        self.functionals = dict(functionals)
        self.second_moments = StreamedMoments(second_moments or {}, self.run)
        self.keep = keep
        self.fields = tuple(fields)
        self.group = self._group_size(group_paths)
        self.key = key_of(self.run)
        self._functionals_code = _fingerprint_of(functionals)
        self._later_ends = [stage.problem.t_final for stage in stages[1:]]
        if self.run.step_has_rows:
            ordinary = with_first_values(self.run)
            rehearse(functionals_for(ordinary, functionals), ordinary)
        else:
            rehearse(functionals, self.run)

    def _group_size(self, most: int) -> int:
        """The paths in a group. Raises if memory cannot hold one, with the kept paths."""
        paths = len(self.run.paths)
        longest = max(self.stages, key=lambda stage: stage.saves)
        # A group never shrinks as paths are added, so an unfinished one is never cut.
        fitting = max(_GROUP_BYTES // footprint.result_bytes(longest, 1), 1)
        size = min(fitting, most, paths)
        footprint.require_memory(longest, size, copies=6)
        paths_held = 4 * min(self.keep, paths) + 6 * size + 12
        bytes_held = sum(footprint.result_bytes(stage, paths_held) for stage in self.stages)
        memory.require(bytes_held, torch.device("cpu"), "keep_paths, the saved times or modes")
        return size

    @property
    def saved_steps(self) -> list[int]:
        """The steps of all frames, counted through all stages."""
        return saved_steps(self.stages)

    def identity(self) -> Identity:
        """What the simulation's folder is known by. It may gain paths, and later ends."""
        return growing_identity(self)

    def outline(self) -> Outline:
        return self._outline(self.key, self._later_ends)

    def size_changes(self, folder: FolderSettings) -> list[SizeChange]:
        end = self.run.problem.t_final
        return [
            count_change("paths", folder["paths"], len(self.run.paths)),
            end_change([end, *folder.get("later ends", [])], [end, *self._later_ends]),
        ]

    def outline_at(self, folder: FolderSettings) -> Outline:
        return self._outline(self.key.of_first(folder["paths"]), folder.get("later ends", []))

    def _functionals_code_for(self, run: Settings) -> Fingerprint:
        """The functionals' fingerprint. On fewer paths, a formula holds fewer per-path values."""
        if self.run.step_has_rows and run.paths != self.run.paths:
            return _fingerprint_of(functionals_for(run, self.functionals))
        return self._functionals_code

    def _outline(self, key: Key, later_ends: list[float]) -> Outline:
        paths = key.run.paths
        format_1_settings = {"task": "simulate", "paths": len(paths), "seed": key.run.seed}
        contents = {"equation": key.code, "functionals": self._functionals_code_for(key.run)}
        if self.second_moments.settings():
            format_1_settings["correlations"] = self.second_moments.settings()
            contents["correlations"] = fingerprint(self.second_moments.functions(key.run))

        def judge_format_1(stored: FolderSettings) -> Verdict:
            verdict = keys_1.judge(stored, format_1_settings, "equation or resolution", [key])
            if self.functionals:
                verdict.unchecked["functionals"] = "the functionals"
            return verdict

        settings = format_1_settings | identities.settings_of(key.run)
        settings["keep_paths"] = self.keep
        settings["functionals"] = sorted(self.functionals)
        if later_ends:
            settings["later ends"] = later_ends
        if paths.start != 0 or paths.step != 1:
            settings["first path and stride"] = [paths.start, paths.step]
        identity = Identity(settings, contents, {"the run": key.first_steps}, judge_format_1)
        return Outline(identity, {"the run": key.text})

    def _stages_in(self, job: Job) -> list[Stage]:
        first_key = job.stored_key(self.key.text)
        stages = [Stage(job, self.run, self.fields, first_key)]
        for number, run in enumerate(self.stages[1:], start=1):
            key = short_hash([first_key, self._later_ends[:number]])
            stages.append(Stage(job, run, self.fields, key, number, before=stages[-1]))
        return stages

    def _reporter(self, stage: Stage, on_progress: OnProgress) -> OnShare:
        steps = [run.steps for run in self.stages]
        steps_before = sum(steps[: stage.number])
        label = describe(stage.run)
        return lambda share: on_progress(
            (steps_before + share * stage.run.steps) / sum(steps), label
        )

    @torch.no_grad()
    def execute(self, job: Job, on_progress: OnProgress) -> Statistics | None:
        """Solve what the folder lacks. All ranks must call, and only the writer gets the result."""
        by_stage = []
        for stage in self._stages_in(job):
            report = self._reporter(stage, on_progress)
            work = ResumableSums(
                stage, self.functionals, self.second_moments, self.keep, self.group, report
            )
            job.complete(work)
            by_stage.append(work.sums)
        if not job.ranks.is_writer:
            return None
        return statistics_of(
            self.stages, by_stage, list(self.functionals), self.second_moments, self.fields
        )

    def save(self, job: Job, result: Statistics) -> Path:
        """On the writer, put the result into the job's folder, which is returned."""
        assert job.folder is not None
        last = self._stages_in(job)[-1]
        ends = describe_ends(last.final_states, last.run)
        statistics.save(job.folder, result, self.key.text, ends, with_paths=self.keep > 0)
        return job.folder
