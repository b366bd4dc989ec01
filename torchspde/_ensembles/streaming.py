"""Statistics over more paths than memory holds, solved and summed a group at a time."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._bases.series import coordinates
from .._core import memory
from .._core.errors import NonFiniteError
from .._jobs import identities, keys_1
from .._jobs.job import Job, Report
from .._jobs.keys import Key, key_of, short_hash
from .._jobs.reporting import OnProgress, describe
from .._results.solution import Solution
from .._runs import footprint
from .._runs.settings import Settings
from .._solver.solve import as_solution, record_of
from .._storage.files import Arrays, load_arrays, save_arrays
from .._storage.fingerprint import fingerprint
from .._storage.identity import Growth, Identity, Verdict
from . import moments, statistics
from .final_states import FinalStates, last_frame, origin_of, wall_data
from .functionals import Functional, evaluate, rehearse
from .statistics import Statistics

GROUP_PATHS = 4096
_GROUP_BYTES = 2**26
_PER_PATH = ("stop_times", "failed")


def _append(sums: Arrays, name: str, new: np.ndarray) -> None:
    sums[name] = np.concatenate([sums.get(name, new[:0]), new])


def _suffixed(name: str, leg: int) -> str:
    return f"{name}-{leg}" if leg else name


class Simulation:
    """A checked simulation. Groups have at most `group_paths`, whatever the number of ranks.

    Each of the `legs` after the first goes on from the final states of the one before.
    """

    def __init__(
        self,
        legs: Sequence[Settings],
        functionals: Mapping[str, Functional],
        keep: int,
        fields: Sequence[str],
        group_paths: int = GROUP_PATHS,
    ) -> None:
        self.legs, self.functionals, self.keep = legs, dict(functionals), keep
        self.run, self.fields = (run := legs[0]), tuple(fields)
        longest = max(legs, key=lambda leg: leg.saves)
        # A group never shrinks as paths are added, so an unfinished one is never cut.
        most = max(_GROUP_BYTES // footprint.result_bytes(longest, 1), 1)
        self.group = min(most, group_paths, len(run.paths))
        footprint.require_memory(longest, self.group, copies=6)
        held = 4 * min(keep, len(run.paths)) + 6 * self.group + 12
        kept_bytes = sum(footprint.result_bytes(leg, held) for leg in legs)
        memory.require(kept_bytes, torch.device("cpu"), "keep_paths, the saved times or modes")
        self.key = key_of(run)
        self._code = fingerprint(dict(sorted(functionals.items())))
        self._later_ends = [leg.problem.t_final for leg in legs[1:]]
        rehearse(functionals, run)

    @property
    def saved_steps(self) -> list[int]:
        """Counted through all legs."""
        steps, before = self.run.saved_steps(), self.run.steps
        for leg in self.legs[1:]:
            steps += [before + step for step in leg.saved_steps(0)]
            before += leg.steps
        return steps

    def identity(self) -> Identity:
        """What the simulation's folder is known by, and what it may have grown from."""
        plain = self._identity(self.key, self._later_ends)
        return dataclasses.replace(plain, grown_from=self._grown_from)

    def _identity(self, key: Key, later_ends: list[float]) -> Identity:
        settings = {"task": "simulate", "paths": len(key.run.paths), "seed": key.run.seed}

        def judge_format_1(stored: dict[str, Any]) -> Verdict:
            verdict = keys_1.judge(stored, settings, "equation or resolution", [key])
            if self.functionals:
                verdict.unchecked["functionals"] = "the functionals"
            return verdict

        paths = key.run.paths
        more = {"keep_paths": self.keep, "functionals": sorted(self.functionals)}
        more |= {"later ends": later_ends} if later_ends else {}
        if (paths.start, paths.step) != (0, 1):
            more["first path and stride"] = [paths.start, paths.step]
        return Identity(
            settings | identities.settings_of(key.run) | more,
            {"equation": key.code, "functionals": self._code},
            {"the run": key.first_steps},
            judge_format_1,
        )

    def _grown_from(self, stored: Mapping[str, Any]) -> Growth | None:
        now, ends = len(self.run.paths), self._later_ends
        if stored.get("task") != "simulate":
            return None
        then, held = stored["paths"], stored.get("later ends", [])
        if then > now or held != ends[: len(held)] or (then, held) == (now, ends):
            return None
        parts = [identities.more_paths(then, now)] * (then < now)
        if held != ends:
            parts.append(f"from t = {self.legs[len(held)].problem.t_final:g} to {ends[-1]:g}")
        key = self.key.with_paths(self.run.paths[:then])
        return Growth(self._identity(key, held), {self.key.text: key.text}, " and ".join(parts))

    def _text(self, job: Job, leg: int) -> str:
        text = job.stored_key(self.key.text)
        return short_hash([text, self._later_ends[:leg]]) if leg else text

    def _solve(
        self, job: Job, leg: int, rows: range, name: str, report: Report, frames: bool = True
    ) -> Solution:
        """Some paths of a leg, with its last step among the frames."""
        run = dataclasses.replace(self.legs[leg], paths=self.run.paths[rows.start : rows.stop])
        if leg:
            parts, time = self._ends(job, leg - 1, rows, report), self.legs[leg - 1].problem.t_final
            run = dataclasses.replace(run, start=origin_of(parts, time, run.paths))
        if not frames:
            run = dataclasses.replace(run, save_every=run.steps, save_steps=None)
        key = dataclasses.replace(self.key, text=f"{self._text(job, leg)}-{rows.start}")
        history = job.solve(run := run.with_end(), name, key, report).history
        solution = as_solution(run, run.place(history), 0.0, False)
        return dataclasses.replace(solution, field_names=self.fields)

    def _ends(self, job: Job, leg: int, rows: range, report: Report) -> list[Arrays]:
        """The final states of a finished leg. Those that were not kept are solved again."""
        assert job.folder is not None
        kept, parts, first = FinalStates(job.folder, leg, self._text(job, leg)), [], rows.start
        while first < rows.stop:
            stop, states = job.ranks.on_writer(functools.partial(kept.leading, first, rows.stop))
            if states is None:
                name = f"again-{leg}-{first}"
                again = self._solve(job, leg, range(first, stop), name, lambda _: report(0), False)
                states = last_frame(again)
                job.ranks.on_writer(functools.partial(kept.keep, first, states))
                job.ranks.on_writer(functools.partial(job.discard, name))
            parts.append(states)
            first = stop
        return parts

    def _add(self, sums: Arrays, done: int, solution: Solution, saves: int) -> None:
        ended, solution = last_frame(solution), solution._picked(times=slice(saves))
        y, values = solution.coefficients, solution.values().numpy(force=True)
        # The first path is always kept for the pictures.
        if (wanted := max(self.keep, 1) - done) > 0:
            _append(sums, "values", values[:wanted])
            _append(sums, "coefficients", y[:wanted].numpy(force=True))
        for name in _PER_PATH if self.run.watched else ():
            _append(sums, name, ended[name])
        if ended["failed"].all():
            return
        if ended["failed"].any():
            alive = np.flatnonzero(~ended["failed"])
            solution, values = solution._picked(alive), values[alive]
        sums["field"] = moments.accumulate(sums.get("field"), values)
        for name, functional in self.functionals.items():
            # A functional may work in place.
            own = dataclasses.replace(solution, coefficients=solution.coefficients.clone())
            samples, entry = evaluate(name, functional, own).numpy(force=True), f"functional {name}"
            sums[entry] = moments.accumulate(sums.get(entry), samples)

    def _sum(self, job: Job, leg: int, on_progress: OnProgress) -> Arrays:
        run, text = self.legs[leg], self._text(job, leg)
        path, count = job.checkpoint(_suffixed("statistics", leg)), len(run.paths)
        stored = job.ranks.on_writer(lambda: path and load_arrays(path, text))
        done, sums = (stored[0]["paths"], stored[1]) if stored else (0, {})
        steps = [each.steps for each in self.legs]

        def report(rows: range, share: float) -> None:
            of_leg = (rows.start + share * len(rows)) / count
            on_progress((sum(steps[:leg]) + of_leg * run.steps) / sum(steps), describe(run))

        def fold(rows: range, name: str, solution: Solution) -> None:
            self._add(sums, rows.start, solution, run.saves)
            if path is not None and job.folder is not None:
                FinalStates(job.folder, leg, text).keep(rows.start, last_frame(solution))
                save_arrays(path, {"key": text, "paths": rows.stop}, sums)
                job.discard(name)

        for first in range(done, count, self.group):
            rows = range(first, min(first + self.group, count))
            name, reporter = _suffixed(f"paths-{first}", leg), functools.partial(report, rows)
            reporter(0.0)
            solution = self._solve(job, leg, rows, name, reporter)
            job.ranks.on_writer(functools.partial(fold, rows, name, solution))
        return sums

    @torch.no_grad()
    def execute(self, job: Job, on_progress: OnProgress) -> Statistics | None:
        """All ranks must call, and only the writer gets the result."""
        first, *later = (self._sum(job, leg, on_progress) for leg in range(len(self.legs)))
        return self._result(first, later) if job.ranks.is_writer else None

    def _result(self, first: Arrays, later: list[Arrays]) -> Statistics:
        run, count = self.run, len(self.run.paths)
        if "field" not in first:
            raise NonFiniteError(
                f"All {count} paths turned non-finite, so none is left for the statistics. Use "
                "more steps or an earlier end. on_failure='raise' tells when the first one fails.",
                run.steps,
                count,
            )
        ended = {name: part for name, part in [first, *later][-1].items() if name in _PER_PATH}
        # Times are the second axis of everything else, and a leg starts with the last one's end.
        sums = {
            name: np.concatenate([part, *(leg[name][:, 1:] for leg in later)], axis=1)
            for name, part in first.items()
            if name not in _PER_PATH
        }
        axes = {"t": run.t_start + np.array(self.saved_steps) * run.h}
        box = run.problem.basis_box
        axes |= dict(zip("xyz", coordinates(box, run.modes), strict=False))
        kept = {name: sums.pop(name) for name in ("values", "coefficients")}
        alive = count - int(np.sum(ended.get("failed", 0)))
        can_stop = run.stop is not None or np.isfinite(ended.get("stop_times", [])).any()
        return Statistics(
            count,
            axes,
            moments.summarise(sums["field"], alive),
            {n: moments.summarise(sums[f"functional {n}"], alive) for n in self.functionals},
            {name: moments.caveats(part, alive) for name, part in sums.items()},
            kept,
            self.fields,
            ended["stop_times"] if can_stop else None,
            ended["failed"] if run.on_failure == "mask" else None,
            self._kept(axes["t"], kept["coefficients"], ended),
            box.axes[0].cells if box.is_scattered else None,
        )

    def _kept(self, times: np.ndarray, coefficients: np.ndarray, ended: Arrays) -> Solution:
        run, y = self.run, torch.from_numpy(coefficients)
        own: Any = {name: torch.from_numpy(part[: len(y)]) for name, part in ended.items()}
        own |= {"seed": run.seed, "paths": run.paths[: len(y)], "field_names": self.fields}
        cost = dataclasses.replace(run, steps=sum(leg.steps for leg in self.legs)).evaluations
        saved = torch.tensor(times).to(y)
        own["_lift"] = record_of(run, saved, len(y), own.get("stop_times"))
        own["_is_split"], box = run.problem.is_complex or None, run.problem.basis_box.settled()
        return Solution(saved, y, cost, 0.0, False, box, **own)._joined()

    def save(self, job: Job, result: Statistics) -> Path:
        """On the writer, put the result into the job's folder, which is returned."""
        assert job.folder is not None
        leg, problem, paths = len(self.legs) - 1, self.legs[-1].problem, self.run.paths
        ends = {"leg": leg, "key": self._text(job, leg), "time": problem.t_final}
        ends |= {"basis": repr(problem.basis_box), "paths": [paths.start, paths.stop, paths.step]}
        ends["walls"] = wall_data(problem, problem.t_final)
        statistics.save(job.folder, result, {"key": self.key.text, "ends": ends}, self.keep > 0)
        return job.folder
