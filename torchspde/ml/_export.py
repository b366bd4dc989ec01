"""Samples to files, a block at a time."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from .._analysis.study import OnProgress
from .._errors import SPDEError
from .._extras import require
from .._jobs.identities import more_paths
from .._jobs.job import Job
from .._solver import timing
from .._storage.files import Arrays, load_arrays, replacing, save_arrays
from .._storage.identity import Growth, Identity
from ._dataset import SPDEDataset
from ._mat import check_fits_mat, write_mat
from ._reread import reread, samples_in
from ._splits import Splits, identify, shrunk
from ._well import write_well

DATASET_FORMAT = 1
WRITERS = {"well": (".hdf5", write_well), "mat": (".mat", write_mat)}
_BLOCK_NUMBERS, _BLOCK_SECONDS = 2**22, 20.0


def block_size(dataset: SPDEDataset) -> int:
    """Small enough to hold, and to lose. It does not depend on the number of ranks."""
    run = dataset._run
    numbers = max(dataset._sample_numbers(), run.saves * max(run.size, run.noise_size))
    together = min(dataset.together, dataset.samples) if dataset.vary else dataset.samples
    seconds = timing.expected_seconds(run, together) / together
    most = max(1, min(_BLOCK_NUMBERS // numbers, int(_BLOCK_SECONDS / seconds)))
    return -(-dataset.samples // -(-dataset.samples // most))


class _Split:
    """Its first samples may be in a finished file. The rest are in blocks, named by their first."""

    def __init__(self, dataset: SPDEDataset, export: "Export", job: Job) -> None:
        assert job.folder is not None
        self.dataset, self.key, self.ranks = dataset, job.stored_key(export.key), job.ranks
        self.folder, base = job.folder / "checkpoints", job.folder / "data" / dataset.split
        self.files = {name: base / f"{export.title}{WRITERS[name][0]}" for name in export.formats}

    def _stored(self) -> dict[int, Path]:
        paths = self.folder.glob(f"{self.dataset.split}-[0-9]*-[0-9]*.npz")
        return {int(path.stem.split("-")[1]): path for path in sorted(paths)}

    def _fullest(self) -> Path:
        return max(self.files.values(), key=samples_in)

    def missing(self) -> list[range]:
        """The blocks to compute. Those that are stored may have any size."""
        first, total = samples_in(self._fullest()), self.dataset.samples
        stored, blocks, size = self._stored(), [], block_size(self.dataset)
        while first < total:
            if first in stored and (content := load_arrays(stored[first], self.key)):
                first += len(content[1]["solution"])
                continue
            if first in stored:
                stored.pop(first).unlink()
            end = min([total, *(later for later in stored if later > first)])
            blocks += [range(n, min(n + size, end)) for n in range(first, end, size)]
            first = end
        return blocks

    def compute(self, blocks: Sequence[range]) -> None:
        """One block on each rank, which rank 0 saves."""
        outcome: Any = None
        try:
            if self.ranks.rank < len(blocks):
                rows = blocks[self.ranks.rank]
                batch = self.dataset.batch(rows)
                outcome = rows, {n: t.numpy(force=True) for n, t in batch.items() if n != "initial"}
        except SPDEError as error:
            outcome = error
        self.ranks.on_writer(functools.partial(self._save, self.ranks.exchange(outcome)))

    def _save(self, outcomes: list[Any]) -> None:
        for done in filter(None, outcomes):
            if isinstance(done, SPDEError):
                raise done
            name = f"{self.dataset.split}-{done[0].start}-{len(done[0])}.npz"
            save_arrays(self.folder / name, {"key": self.key}, done[1])

    def _read(self, fields: list[str]) -> Iterator[Arrays]:
        source, stored = self._fullest(), self._stored()
        if first := samples_in(source):
            yield from reread(source, self.dataset, fields, block_size(self.dataset))
        while first < self.dataset.samples:
            if first not in stored or (content := load_arrays(stored[first], self.key)) is None:
                raise SPDEError(
                    f"A block in {self.folder} was lost during the run. Run the same command again."
                )
            first += len(content[1]["solution"])
            yield content[1]

    def assemble(self, fields: list[str], notes: dict[str, Any]) -> None:
        for name, path in self.files.items():
            if samples_in(path) != self.dataset.samples:
                with replacing(path) as partial:
                    WRITERS[name][1](partial, self.dataset, self._read(fields), fields, notes)
        for path in self._stored().values():
            path.unlink()


class Export:
    """The checked files of a dataset, before any sample is computed."""

    def __init__(self, datasets: Splits, title: str, formats: Sequence[str]) -> None:
        if "well" in formats:
            require("h5py", "data")
        for dataset in datasets.values() if "mat" in formats else ():
            check_fits_mat(dataset)
        self.datasets, self.title, self.formats = datasets, title, list(formats)
        self._settings = {"task": "dataset", "title": title, "formats": self.formats}
        self._identity, self.key = identify(datasets, self._settings, {})
        self._splits: list[_Split] = []

    def identity(self) -> Identity:
        """What the dataset's folder is known by, and what it may have grown from."""
        return dataclasses.replace(self._identity, grown_from=self._grown_from)

    def _grown_from(self, stored: Mapping[str, Any]) -> Growth | None:
        counts = stored.get("samples") or stored.get("options", {}).get("splits", {})
        if (smaller := shrunk(self.datasets, counts)) is None:
            return None
        earlier, key = identify(smaller, self._settings, {})
        parts = [
            more_paths(counts.get(split, 0), dataset.samples, f"{split} samples")
            for split, dataset in self.datasets.items()
            if dataset.samples != counts.get(split)
        ]
        return Growth(earlier, {self.key: key}, " and ".join(parts))

    def compute(self, job: Job, on_progress: OnProgress) -> None:
        """The blocks that are missing. All ranks must call."""
        total, before = sum(dataset.samples for dataset in self.datasets.values()), 0
        for name, dataset in self.datasets.items():
            self._splits.append(split := _Split(dataset, self, job))
            missing, count = job.ranks.on_writer(split.missing), job.ranks.count
            for blocks in (missing[n : n + count] for n in range(0, len(missing), count)):
                on_progress((before + blocks[0].start) / total, name)
                split.compute(blocks)
            before += dataset.samples

    def assemble(self, fields: list[str], notes: dict[str, Any]) -> dict[Path, int]:
        """On the writer, join the blocks into files. Returns the samples in each file."""
        notes = {"dataset_name": self.title, "torchspde_format": DATASET_FORMAT} | notes
        for split in self._splits:
            split.assemble(fields, notes)
        return {path: s.dataset.samples for s in self._splits for path in s.files.values()}
