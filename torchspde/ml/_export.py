"""Samples to files, a block at a time."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from .._analysis.study import OnProgress
from .._errors import SPDEError
from .._extras import require
from .._jobs.job import Job
from .._solver import timing
from .._storage.files import Arrays, load_arrays, replacing, save_arrays
from .._storage.identity import Identity
from ._dataset import SPDEDataset
from ._mat import check_fits_mat, write_mat
from ._splits import Splits, identify
from ._well import write_well

DATASET_FORMAT = 1
WRITERS = {"well": (".hdf5", write_well), "mat": (".mat", write_mat)}
_BLOCK_NUMBERS, _BLOCK_SECONDS = 2**22, 20.0


def block_size(dataset: SPDEDataset) -> int:
    """Small enough to hold, and to lose. It does not depend on the number of ranks."""
    run = dataset._run
    numbers = max(dataset._sample_numbers(), run.saves * max(run.size, run.noise_size))
    seconds = timing.expected_seconds(run) / dataset.samples + (
        run.steps * 1e-4 if dataset.vary else 0
    )
    most = max(1, min(_BLOCK_NUMBERS // numbers, int(_BLOCK_SECONDS / seconds)))
    return -(-dataset.samples // -(-dataset.samples // most))


class _Split:
    """Its blocks are named by their first samples."""

    def __init__(self, dataset: SPDEDataset, export: "Export", job: Job) -> None:
        assert job.folder is not None
        self.dataset, self.key, self.ranks = dataset, job.stored_key(export.key), job.ranks
        self.folder, base = job.folder / "checkpoints", job.folder / "data" / dataset.split
        self.files = {name: base / f"{export.title}{WRITERS[name][0]}" for name in export.formats}
        self.size = job.ranks.on_writer(self._size)
        self.blocks = range(0, dataset.samples, self.size)

    def _stored(self) -> list[tuple[int, ...]]:
        paths = self.folder.glob(f"{self.dataset.split}-[0-9]*-[0-9]*.npz")
        return sorted(tuple(map(int, path.stem.split("-")[1:])) for path in paths)

    def _size(self) -> int:
        """As the run began, since the model of its time changes from release to release."""
        return next((size for _, size in self._stored()), block_size(self.dataset))

    def _path(self, first: int) -> Path:
        return self.folder / f"{self.dataset.split}-{first}-{self.size}.npz"

    def done(self) -> range | set[int]:
        if all(path.exists() for path in self.files.values()):
            return self.blocks
        return {first for first, _ in self._stored() if load_arrays(self._path(first), self.key)}

    def compute(self, blocks: Sequence[int]) -> None:
        """One block on each rank, which rank 0 saves."""
        outcome: Any = None
        try:
            if self.ranks.rank < len(blocks):
                first = blocks[self.ranks.rank]
                batch = self.dataset.batch(range(self.dataset.samples)[first : first + self.size])
                outcome = (
                    first,
                    {n: t.numpy(force=True) for n, t in batch.items() if n != "initial"},
                )
        except SPDEError as error:
            outcome = error
        self.ranks.on_writer(functools.partial(self._save, self.ranks.exchange(outcome)))

    def _save(self, outcomes: list[Any]) -> None:
        for done in filter(None, outcomes):
            if isinstance(done, SPDEError):
                raise done
            save_arrays(self._path(done[0]), {"key": self.key}, done[1])

    def _read(self) -> Iterator[Arrays]:
        for path in map(self._path, self.blocks):
            if (stored := load_arrays(path, self.key)) is None:
                raise SPDEError(f"{path} was lost during the run. Run the same command again.")
            yield stored[1]

    def assemble(self, fields: list[str], notes: dict[str, Any]) -> None:
        for name, path in self.files.items():
            if not path.exists():
                with replacing(path) as partial:
                    WRITERS[name][1](partial, self.dataset, self._read(), fields, notes)
        for first in self.blocks:
            self._path(first).unlink(missing_ok=True)


class Export:
    """The checked files of a dataset, before any sample is computed."""

    def __init__(self, datasets: Splits, title: str, formats: Sequence[str]) -> None:
        if "well" in formats:
            require("h5py", "data")
        for dataset in datasets.values() if "mat" in formats else ():
            check_fits_mat(dataset)
        self.datasets, self.title, self.formats = datasets, title, list(formats)
        settings = {"task": "dataset", "title": title, "formats": self.formats}
        self._identity, self.key = identify(datasets, settings, {})
        self._splits: list[_Split] = []

    def identity(self) -> Identity:
        return self._identity

    def compute(self, job: Job, on_progress: OnProgress) -> None:
        """The blocks that are missing. All ranks must call."""
        total, before = sum(dataset.samples for dataset in self.datasets.values()), 0
        for name, dataset in self.datasets.items():
            self._splits.append(split := _Split(dataset, self, job))
            done = job.ranks.on_writer(split.done)
            missing = itertools.filterfalse(done.__contains__, split.blocks)
            while blocks := list(itertools.islice(missing, job.ranks.count)):
                on_progress((before + blocks[0]) / total, name)
                split.compute(blocks)
            before += dataset.samples

    def assemble(self, fields: list[str], notes: dict[str, Any]) -> dict[Path, int]:
        """On the writer, join the blocks into files. Returns the samples in each file."""
        notes = {"dataset_name": self.title, "torchspde_format": DATASET_FORMAT} | notes
        for split in self._splits:
            split.assemble(fields, notes)
        return {path: s.dataset.samples for s in self._splits for path in s.files.values()}
