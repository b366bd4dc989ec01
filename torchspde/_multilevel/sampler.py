"""Samples that are shared out over ranks and survive being stopped."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._core.errors import InputError, Interrupted
from .._ensembles import moments
from .._jobs.job import Job
from .._jobs.keys import short_hash
from .._jobs.signals import Signals, Stop
from .._storage.files import load_arrays, require_known_format, save_arrays
from .family import VALUE, Family, Rung, Samples

SAMPLES_FORMAT = 1
# A level's fine run, and the coarse one that is subtracted from it unless it is the first.
LevelRungs = tuple[Rung, ...]
Pair = LevelRungs  # BRIDGE: use LevelRungs
_CHUNK_SECONDS, _LEAST_CHUNK, _MOST_CHUNK = 2.0, 16, 2**20


@dataclass
class Tally:
    """The sums over a level's samples so far, and the count that its current round aims at."""

    count: int = 0
    target: int = 0
    sums: moments.Sums = field(default_factory=lambda: np.zeros(5))

    def add(self, samples: np.ndarray) -> None:
        with np.errstate(all="ignore"):
            held = self.sums[:, None] if self.count else None
            self.sums = moments.accumulate(held, samples[:, None])[:, 0]
        self.count += len(samples)

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.sums).all())

    @property
    def mean(self) -> float:
        return float(self.sums[0] + self.sums[1] / self.count)

    @property
    def variance(self) -> float:
        if self.count < 2:
            return 0.0
        return max(float(self.sums[2] - self.sums[1] ** 2 / self.count), 0.0) / (self.count - 1)

    @property
    def effective_sample_size(self) -> float:
        """About how many samples carry the variance: their count over their kurtosis."""
        m1, m2, m3, m4 = self.sums[1:] / max(self.count, 1)
        fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
        return float(self.count * (m2 - m1**2) ** 2 / fourth) if fourth > 0 else 0.0

    carriers = effective_sample_size  # BRIDGE: use effective_sample_size


class Sampler:
    """Every rank holds all results, so all of them take the same decisions.

    `pilots` are the first paths of the seed, by rung and shared steps. Each of the `tallies` has
    a seed of its own. `chain` lists the levels that were chosen for `tolerance`.
    """

    def __init__(
        self, family: Family, job: Job, key: str, signals: Signals, report: Callable[[str], None]
    ) -> None:
        self.family, self.report = family, report
        self._job, self._key, self._signals = job, key, signals
        self._path, self._saved = job.checkpoint("samples"), time.monotonic()
        self.pilots: dict[tuple[Rung, int], Samples] = {}
        self.tallies: dict[LevelRungs, Tally] = {}
        self.chain: list[LevelRungs] = []
        self.goal: list[Any] = []
        if content := job.ranks.on_writer(lambda: self._path and load_arrays(self._path, key)):
            self._restore(*content)

    def _restore(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        assert self._path is not None
        require_known_format(self._path, header["samples"], SAMPLES_FORMAT)
        for index, (rung, shared) in enumerate(header["pilots"]):
            self.pilots[Rung(*rung), shared] = arrays[f"pilot-{index}"]
        pairs = [tuple(Rung(*rung) for rung in level["rungs"]) for level in header["levels"]]
        for pair, level, sums in zip(pairs, header["levels"], arrays["sums"], strict=True):
            self.tallies[pair] = Tally(level["count"], level["target"], sums)
        self.chain, self.goal = [pairs[index] for index in header["chain"]], header["goal"]

    def save(self) -> None:
        self._saved = time.monotonic()
        if (path := self._path) is None:
            return
        levels = [
            {"rungs": pair, "count": tally.count, "target": tally.target}
            for pair, tally in self.tallies.items()
        ]
        header = {"key": self._key, "samples": SAMPLES_FORMAT, "pilots": list(self.pilots)}
        header |= {"levels": levels, "goal": self.goal}
        header |= {"chain": [list(self.tallies).index(pair) for pair in self.chain]}
        arrays = {f"pilot-{index}": samples for index, samples in enumerate(self.pilots.values())}
        arrays["sums"] = np.array([tally.sums for tally in self.tallies.values()])
        self._job.ranks.on_writer(lambda: save_arrays(path, header, arrays))

    def _next_paths(self, rungs: LevelRungs, first: int, stop: int) -> range:
        each = int(_CHUNK_SECONDS / sum(map(self.family.seconds, rungs)))
        size = min(max(each, _LEAST_CHUNK) * self._job.ranks.count, _MOST_CHUNK)
        chunks = -(-(stop - first) // size)
        return range(first, first + -(-(stop - first) // chunks))

    def _solve(
        self, rungs: LevelRungs, seed: int, paths: range, shared: int, detailed: bool
    ) -> list[Samples]:
        ranks, signals = self._job.ranks, self._signals
        rows = ranks.share(np.arange(len(paths)))
        own = paths[rows[0] : rows[-1] + 1] if len(rows) else range(0)

        def work() -> tuple[list[Samples], int, bool]:
            found = []
            with contextlib.suppress(Stop), signals.computing():
                found = [self.family.solve(rung, seed, own, shared, detailed) for rung in rungs]
            due = signals.save_soon or time.monotonic() - self._saved > self._job.checkpoint_seconds
            signals.save_soon = False
            return found, signals.received, due

        shares, numbers, dues = zip(*ranks.on_each(work), strict=True)
        if any(dues) or any(numbers):
            self.save()
        if any(numbers):
            folder = self._job.folder
            saved = f" Progress is saved: run again with output_dir={folder} to go on."
            raise Interrupted("Stopped by a signal." + saved * (folder is not None), max(numbers))
        return [np.concatenate(parts) for parts in zip(*shares, strict=True)]

    def pilot(self, rung: Rung, shared: int, count: int) -> Samples:
        """The seed's first paths. Raises `InputError` at a size that cannot be solved."""
        held = self.pilots.get((rung, shared), np.zeros((0, 3)))
        while len(held) < count:
            self.report("choosing the sizes")
            paths = self._next_paths((rung,), len(held), count)
            (more,) = self._solve((rung,), self.family.base.seed, paths, shared, True)
            held = self.pilots[rung, shared] = np.concatenate([held, more])
        return held[:count]

    def fill(self, pair: LevelRungs) -> None:
        """Sample a level up to its target, or until a sample is not finite."""
        tally, shared = self.tallies[pair], self.family.shared_steps(pair[0])
        seed = int(short_hash([self.family.base.seed, [rung[:2] for rung in pair]])[:16], 16)
        if tally.target > 2**31:
            raise InputError("A level needs more than 2**31 paths. Raise the tolerance.")
        while tally.count < tally.target and tally.finite:
            self.report(f"level {self.chain.index(pair)} of {len(self.chain) - 1}")
            paths = self._next_paths(pair, tally.count, tally.target)
            fine, *coarse = (s[:, VALUE] for s in self._solve(pair, seed, paths, shared, False))
            with np.errstate(invalid="ignore"):
                tally.add(fine - sum(coarse))
