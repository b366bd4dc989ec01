"""Statistics over more paths than memory holds, solved and summed a group at a time."""

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .. import _memory
from .._bases.series import collocation_points
from .._jobs import identities, keys_1
from .._jobs.job import Job
from .._jobs.keys import key_of
from .._solver import footprint
from .._solver.settings import Settings
from .._solver.solve import as_solution
from .._storage.files import Arrays, load_arrays, save_arrays
from .._storage.fingerprint import fingerprint
from .._storage.identity import Identity, Verdict
from . import moments
from .functionals import Functional, evaluate, rehearse
from .results import write_csv
from .study import OnProgress, describe

_GROUP_BYTES = 2**26


@dataclasses.dataclass(frozen=True)
class Statistics:
    """`kept` has the `values` and `coefficients` of the first paths, and of one at least.

    `caveats` says which intervals cannot be trusted, for "field" and each "functional NAME".
    """

    paths: int
    axes: Arrays
    field: moments.Summary
    functionals: dict[str, moments.Summary]
    caveats: dict[str, list[str]]
    kept: Arrays


class Simulation:
    """A checked simulation. Groups have at most `group_paths`, whatever the number of ranks."""

    def __init__(
        self, run: Settings, functionals: Mapping[str, Functional], keep: int, group_paths: int
    ) -> None:
        self.run, self.functionals, self.keep = run, dict(functionals), keep
        most = min(max(_GROUP_BYTES // footprint.result_bytes(run, 1), 1), group_paths)
        self.group = -(-len(run.paths) // -(-len(run.paths) // most))
        footprint.require_memory(run, self.group, copies=6)
        kept_bytes = footprint.result_bytes(
            run, 4 * min(keep, len(run.paths)) + 6 * self.group + 12
        )
        _memory.require(kept_bytes, torch.device("cpu"), "task.keep_paths, task.saves or modes")
        self.key = key_of(run)
        self._code = fingerprint(dict(sorted(functionals.items())))
        rehearse(functionals, run)

    def identity(self) -> Identity:
        run, key = self.run, self.key
        settings = {"task": "simulate", "paths": len(run.paths), "seed": run.seed}

        def judge_format_1(stored: dict[str, Any]) -> Verdict:
            verdict = keys_1.judge(stored, settings, "equation or resolution", [key])
            if self.functionals:
                verdict.unchecked["functionals"] = "the functionals"
            return verdict

        more = {"keep_paths": self.keep, "functionals": sorted(self.functionals)}
        return Identity(
            settings | identities.settings_of(run) | more,
            {"equation": key.code, "functionals": self._code},
            {"the run": key.first_steps},
            judge_format_1,
        )

    def _add(self, sums: Arrays, done: int, history: np.ndarray) -> None:
        solution = as_solution(self.run, self.run.place(history), 0.0, False)
        values = solution.values().numpy(force=True)
        # The first path is always kept for the pictures.
        if (wanted := max(self.keep, 1) - done) > 0:
            kept = {"values": values, "coefficients": solution.coefficients.numpy(force=True)}
            for name, new in kept.items():
                sums[name] = np.concatenate([sums.get(name, new[:0]), new[:wanted]])
        sums["field"] = moments.accumulate(sums.get("field"), values)
        for name, functional in self.functionals.items():
            # A functional may work in place.
            own = dataclasses.replace(solution, coefficients=solution.coefficients.clone())
            samples, entry = evaluate(name, functional, own).numpy(force=True), f"functional {name}"
            sums[entry] = moments.accumulate(sums.get(entry), samples)

    def _sum(self, job: Job, on_progress: OnProgress) -> Arrays:
        run, path, text = self.run, job.checkpoint("statistics"), job.stored_key(self.key.text)
        stored = job.ranks.on_writer(lambda: path and load_arrays(path, text))
        done, sums = (stored[0]["paths"], stored[1]) if stored else (0, {})

        def report(first: int, count: int, share: float) -> None:
            on_progress((first + share * count) / len(run.paths), describe(run))

        def fold(first: int, history: np.ndarray) -> None:
            self._add(sums, first, history)
            if path is not None:
                save_arrays(path, {"key": text, "paths": first + len(history)}, sums)
                path.with_stem(f"paths-{first}").unlink(missing_ok=True)

        for first in range(done, len(run.paths), self.group):
            group = dataclasses.replace(run, paths=run.paths[first : first + self.group])
            key = dataclasses.replace(self.key, text=f"{text}-{first}")
            reporter = functools.partial(report, first, len(group.paths))
            reporter(0.0)
            history = job.solve(group, f"paths-{first}", key, reporter).history
            job.ranks.on_writer(functools.partial(fold, first, history))
        return sums

    @torch.no_grad()
    def execute(self, job: Job, on_progress: OnProgress) -> Statistics | None:
        """All ranks must call, and only the writer gets the result."""
        sums, run, count = self._sum(job, on_progress), self.run, len(self.run.paths)
        if not job.ranks.is_writer:
            return None
        axes = {"t": np.array(run.saved_steps()) * run.h}
        axes |= dict(zip("xyz", collocation_points(run.problem.basis_box, run.modes), strict=False))
        kept = {name: sums.pop(name) for name in ("values", "coefficients")}
        return Statistics(
            count,
            axes,
            moments.summarise(sums["field"], count),
            {n: moments.summarise(sums[f"functional {n}"], count) for n in self.functionals},
            {name: moments.caveats(part, count) for name, part in sums.items()},
            kept,
        )

    def save(self, folder: Path, result: Statistics, fields: list[str]) -> None:
        header = {"key": self.key.text, "paths": result.paths, "fields": fields}
        statistics = result.axes | result.field._asdict()
        save_arrays(folder / "statistics.npz", header | {"caveats": result.caveats}, statistics)
        if self.keep:
            save_arrays(folder / "paths.npz", header, result.axes | result.kept)
        rows = [
            {"functional": name, "t": t} | {k: float(v[step]) for k, v in summary._asdict().items()}
            for name, summary in result.functionals.items()
            for step, t in enumerate(result.axes["t"].tolist())
        ]
        if rows:
            write_csv(folder / "functionals.csv", rows)
