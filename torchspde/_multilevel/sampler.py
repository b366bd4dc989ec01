"""The samples of an expectation as resumable work, which is shared out over the ranks."""

import abc
import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np

from .._core.errors import InputError
from .._jobs.checkpoint import Checkpoint, SavedState
from .._jobs.job import Job
from .._jobs.keys import short_hash
from .._jobs.loop import Loop, Save, TimeSlice
from .._jobs.ranks import Ranks
from .._storage.files import require_known_format
from .family import VALUE, Family, Rung, Samples
from .tally import LevelRungs, Tally

SAMPLES_FORMAT = 1
# A rank solves about this long between two exchanges, within these numbers of paths.
_CHUNK_SECONDS = 2.0
_LEAST_CHUNK = 16
_MOST_CHUNK = 2**20


class Sampler:
    """All samples so far. Every rank holds all of them, so all ranks take the same decisions.

    Attributes:
        pilots: the first paths of the seed, by their sizes and the steps of their noise.
        tallies: the sums of each level, which has a seed of its own.
        chain: the levels that are in use.
        goal: the tolerance, the budget and the fewest steps for which `chain` was chosen.
        report: is told what is being sampled.
    """

    _loop: Loop[SavedState | None]

    def __init__(
        self, family: Family, ranks: Ranks, checkpoint: Checkpoint, report: Callable[[str], None]
    ) -> None:
        self.family = family
        self.ranks = ranks
        self.report = report
        self._checkpoint = checkpoint
        self.pilots: dict[tuple[Rung, int], Samples] = {}
        self.tallies: dict[LevelRungs, Tally] = {}
        self.chain: list[LevelRungs] = []
        self.goal: list[float] = []

    @classmethod
    @contextlib.contextmanager
    def resumed(
        cls, family: Family, job: Job, key: str, report: Callable[[str], None]
    ) -> Iterator["Sampler"]:
        """A context that gives a sampler with what the job's folder holds, and saves it after."""
        sampler = cls(family, job.ranks, job.checkpoint("samples", key), report)
        with job.resuming(sampler) as loop:
            sampler._loop = loop
            yield sampler
            loop.save()

    def load(self) -> SavedState | None:
        stored = self._checkpoint.load()
        if stored is not None and self._checkpoint.path is not None:
            require_known_format(self._checkpoint.path, stored.header["samples"], SAMPLES_FORMAT)
        return stored

    def restore(self, stored: SavedState | None) -> None:
        if stored is None:
            return
        header, arrays = stored
        for index, (rung, shared) in enumerate(header["pilots"]):
            self.pilots[Rung(*rung), shared] = arrays[f"pilot-{index}"]
        for level, sums in zip(header["levels"], arrays["sums"], strict=True):
            rungs = tuple(Rung(*rung) for rung in level["rungs"])
            self.tallies[rungs] = Tally(level["count"], level["target"], sums)
        levels = list(self.tallies)
        self.chain = [levels[index] for index in header["chain"]]
        self.goal = header["goal"]

    def save(self) -> None:
        header = {
            "samples": SAMPLES_FORMAT,
            "pilots": list(self.pilots),
            "levels": [
                {"rungs": rungs, "count": tally.count, "target": tally.target}
                for rungs, tally in self.tallies.items()
            ],
            "goal": self.goal,
            "chain": [list(self.tallies).index(rungs) for rungs in self.chain],
        }
        arrays = {f"pilot-{index}": samples for index, samples in enumerate(self.pilots.values())}
        arrays["sums"] = np.array([tally.sums for tally in self.tallies.values()])
        self._checkpoint.save(header, arrays)

    def pilot(self, rung: Rung, shared: int, count: int) -> Samples:
        """The seed's first `count` paths. Raises `InputError` at a size that cannot be solved."""
        task = _PilotSampling(self, rung, shared, count)
        self._loop.run(task)
        return task.samples[:count]

    def fill(self, level: LevelRungs) -> None:
        """Sample a level up to its target, or until a sample is not finite."""
        if self.tallies[level].target > 2**31:
            raise InputError("A level needs more than 2**31 paths. Raise the tolerance.")
        self._loop.run(_LevelSampling(self, level))


class _Sampling(abc.ABC):
    """The task of solving the same paths at each of some sizes, a chunk of paths at a time."""

    def __init__(self, sampler: Sampler, rungs: LevelRungs, label: str) -> None:
        self._sampler = sampler
        self._family = sampler.family
        self._rungs = rungs
        self._label = label

    @abc.abstractmethod
    def _missing(self) -> range:
        """The numbers of the paths that are still to be solved."""

    @abc.abstractmethod
    def _solve(self, rung: Rung, paths: range) -> Samples: ...

    @abc.abstractmethod
    def _keep(self, by_rung: list[Samples]) -> None: ...

    @property
    def is_finished(self) -> bool:
        return not self._missing()

    def _own_paths(self) -> range:
        """This rank's share of the next chunk. The missing paths are cut into equal chunks."""
        ranks = self._sampler.ranks
        missing = self._missing()
        per_rank = int(_CHUNK_SECONDS / sum(map(self._family.seconds, self._rungs)))
        most = min(max(per_rank, _LEAST_CHUNK) * ranks.count, _MOST_CHUNK)
        chunks = math.ceil(len(missing) / most)
        rows = ranks.share(np.arange(math.ceil(len(missing) / chunks)))
        return missing[rows[0] : rows[-1] + 1] if len(rows) else range(0)

    def compute(self, time_slice: TimeSlice) -> list[Samples] | None:
        self._sampler.report(self._label)
        paths = self._own_paths()
        return time_slice.attempt(lambda: [self._solve(rung, paths) for rung in self._rungs])

    def merge(self, by_rank: list[list[Samples] | None]) -> Save:
        complete = [by_rung for by_rung in by_rank if by_rung is not None]
        # Paths are counted from the first, so a chunk with a gap is of no use.
        if len(complete) == len(by_rank):
            self._keep([np.concatenate(parts) for parts in zip(*complete, strict=True)])
        return Save.WHEN_DUE


class _PilotSampling(_Sampling):
    """Takes the seed's first `count` paths at one size, and keeps each of them."""

    def __init__(self, sampler: Sampler, rung: Rung, shared: int, count: int) -> None:
        super().__init__(sampler, (rung,), "choosing the sizes")
        self._shared = shared
        self._count = count
        self.samples = sampler.pilots.get((rung, shared), np.zeros((0, 3)))

    def _missing(self) -> range:
        return range(len(self.samples), self._count)

    def _solve(self, rung: Rung, paths: range) -> Samples:
        return self._family.solve(rung, self._family.base.seed, paths, self._shared, True)

    def _keep(self, by_rung: list[Samples]) -> None:
        self.samples = np.concatenate([self.samples, *by_rung])
        self._sampler.pilots[self._rungs[0], self._shared] = self.samples


class _LevelSampling(_Sampling):
    """Takes the differences between a level's fine and coarse paths, and keeps their sums."""

    def __init__(self, sampler: Sampler, level: LevelRungs) -> None:
        label = f"level {sampler.chain.index(level)} of {len(sampler.chain) - 1}"
        super().__init__(sampler, level, label)
        self._tally = sampler.tallies[level]
        self._shared = self._family.shared_steps(level[0])
        sizes = [(rung.modes, rung.steps) for rung in level]
        self._seed = int(short_hash([self._family.base.seed, sizes])[:16], 16)

    def _missing(self) -> range:
        return range(self._tally.count, self._tally.target) if self._tally.finite else range(0)

    def _solve(self, rung: Rung, paths: range) -> Samples:
        return self._family.solve(rung, self._seed, paths, self._shared, False)

    def _keep(self, by_rung: list[Samples]) -> None:
        fine, *coarse = (samples[:, VALUE] for samples in by_rung)
        with np.errstate(invalid="ignore"):
            self._tally.add(fine - sum(coarse))
