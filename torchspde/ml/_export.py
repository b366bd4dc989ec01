"""Samples to files, a block at a time."""

import ctypes
import dataclasses
import functools
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from .._core.errors import InputError, SPDEError
from .._core.extras import require
from .._jobs.identities import more_paths
from .._jobs.job import Job
from .._jobs.reporting import OnProgress
from .._operators.description import field_names
from .._runs import timing
from .._storage.files import Arrays, load_arrays, replacing, require_known_format, save_arrays
from .._storage.identity import Growth, Identity
from ._dataset import SPDEDataset
from ._mat import MAT_VERSIONS, check_fits_mat, stored_mat, write_mat
from ._mat_layout import USUAL, MatOptions
from ._splits import Splits, identify, shrunk
from ._walls import on_grid
from ._well import WELL_FORMAT, check_fits_well, stored_well, write_well
from ._well_statistics import STATISTICS_FILE, write_statistics

_BLOCK_NUMBERS, _BLOCK_SECONDS = 2**22, 20.0
# A CPU gains nothing from a block that has more numbers and more samples than these.
_AMPLE_NUMBERS, _AMPLE_SAMPLES = 2**20, 256


class Format(NamedTuple):
    """It is written in these `versions`, on a grid that is `closed` if it has its wall points.

    `stored` gives a file's samples and version.
    """

    suffix: str
    versions: range
    closed: bool
    stored: Callable[[Path, SPDEDataset], tuple[int, int]]
    write: Callable[..., None]


FORMATS = {
    "well": Format(".hdf5", range(WELL_FORMAT, WELL_FORMAT + 1), True, stored_well, write_well),
    "mat": Format(".mat", MAT_VERSIONS, False, stored_mat, write_mat),
}


def block_size(dataset: SPDEDataset) -> int:
    """Small enough to hold, and to lose. It does not depend on the number of ranks."""
    run = dataset._run
    numbers = max(dataset._sample_numbers(), run.saves * max(run.size, run.noise_size))
    together = min(dataset.together, dataset.samples) if dataset.vary else dataset.samples
    seconds = timing.expected_seconds(run, together) / together
    most = max(1, min(_BLOCK_NUMBERS // numbers, int(_BLOCK_SECONDS / seconds)))
    if run.place.device.type == "cpu":
        most = min(most, max(_AMPLE_NUMBERS // numbers, _AMPLE_SAMPLES))
    return -(-dataset.samples // -(-dataset.samples // most))


def _release_free_memory() -> None:
    """glibc keeps what a block has freed, in pieces that the next one cannot always use."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


class _File:
    """One split in one format. It grows from its own samples, so it needs no other file."""

    def __init__(self, stem: Path, kind: Format, dataset: SPDEDataset) -> None:
        self.path, self.kind = stem.with_name(stem.name + kind.suffix), kind
        self.dataset = dataset._to_the_walls() if kind.closed else dataset

    @functools.cached_property
    def _stored(self) -> tuple[int, int]:
        try:
            samples, version = self.kind.stored(self.path, self.dataset)
        except Exception:  # Damage surfaces as many kinds of error, and so does absence.
            return 0, self.kind.versions[-1]
        require_known_format(self.path, version, self.kind.versions[-1])
        return samples if samples <= self.dataset.samples else 0, version

    @property
    def samples(self) -> int:
        """How many it had when the run began."""
        return self._stored[0]

    @property
    def is_short(self) -> bool:
        return self.samples < self.dataset.samples

    @property
    def is_old(self) -> bool:
        return self._stored[1] not in self.kind.versions

    def write(self, blocks: Iterator[Arrays], notes: dict[str, Any]) -> None:
        fields, earlier = field_names(self.dataset._run.problem), self.samples and self.path
        with replacing(self.path) as partial:
            self.kind.write(partial, self.dataset, blocks, fields, notes, earlier or None)


class _Split:
    """Its first samples may be in finished files. The rest are in blocks, named by their first."""

    def __init__(self, dataset: SPDEDataset, export: "Export", job: Job) -> None:
        assert job.folder is not None
        self.key, self.ranks = job.stored_key(export.key), job.ranks
        self.folder, base = job.folder / "checkpoints", job.folder / "data" / dataset.split
        self.files = {n: _File(base / export.title, f, dataset) for n, f in export.formats.items()}
        self.dataset = max(self.files.values(), key=lambda file: file.kind.closed).dataset

    def _stored(self) -> dict[int, Path]:
        paths = self.folder.glob(f"{self.dataset.split}-[0-9]*-[0-9]*.npz")
        return {int(path.stem.split("-")[1]): path for path in sorted(paths)}

    def _first_needed(self) -> int:
        return min(file.samples for file in self.files.values())

    def missing(self) -> list[range]:
        """The blocks to compute. Those that are stored may have any size."""
        first, total = self._first_needed(), self.dataset.samples
        stored, blocks = self._stored(), []
        while first < total:
            if first in stored and (content := load_arrays(stored[first], self.key)):
                first += len(content[1]["solution"])
                continue
            if first in stored:
                stored.pop(first).unlink()
            end = min([total, *(later for later in stored if later > first)])
            size = block_size(self.dataset)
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

    def lacking(self, file: _File) -> Iterator[Arrays]:
        """The samples that `file` lacks, on its grid."""
        first, stored = self._first_needed(), self._stored()
        while file.is_short and first < self.dataset.samples:
            if first not in stored or (content := load_arrays(stored[first], self.key)) is None:
                raise SPDEError(
                    f"A block in {self.folder} was lost during the run. Run the same command again."
                )
            start, end = max(first, file.samples), first + len(content[1]["solution"])
            if start < end:
                block = {name: part[start - first :] for name, part in content[1].items()}
                yield on_grid(block, file.dataset, np.arange(start, end))
            first = end

    def discard_blocks(self) -> None:
        for path in self._stored().values():
            path.unlink()


def _check_one_grid(dataset: SPDEDataset) -> None:
    ranges = torch.tensor(list(dataset.vary.values()), dtype=torch.float64).reshape(-1, 2)
    for index, name in enumerate(dataset.vary):
        parameters = ranges.mean(1)
        parameters[index] += (ranges[index, 1] - ranges[index, 0]) / 4
        run = dataclasses.replace(dataset._run, problem=dataset._problem(parameters))
        same = all(map(np.array_equal, dataset._points_of(run), dataset._points))
        if not same or run.problem.t_final != dataset._run.problem.t_final:
            raise InputError(
                f"The varied {name} changes the domain or t_final, but a file has one grid. "
                f"Rescale x or t, so that {name} is a coefficient of the equation."
            )


class Export:
    """The checked files of a dataset, before any sample is computed."""

    def __init__(
        self, datasets: Splits, title: str, formats: Sequence[str], mat: MatOptions = USUAL
    ) -> None:
        largest = max(datasets.values(), key=lambda dataset: dataset.samples)
        fields = field_names(largest._run.problem)
        _check_one_grid(largest)
        self.datasets, self.title = datasets, title
        self.formats = {name: FORMATS[name] for name in formats}
        self._settings: dict[str, Any] = {"task": "dataset", "title": title, "formats": [*formats]}
        if "well" in formats:
            require("h5py", "data")
            check_fits_well(largest, fields)
        if "mat" in formats:
            check_fits_mat(largest, fields, mat)
        if "mat" in formats and mat != USUAL:
            write = functools.partial(write_mat, options=mat)
            self.formats["mat"], self._settings["mat"] = (
                FORMATS["mat"]._replace(write=write),
                mat._asdict(),
            )
        self._identity, self.key = identify(datasets, self._settings, {})
        self._splits: dict[str, _Split] = {}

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
            split = self._splits[name] = _Split(dataset, self, job)
            missing, count = job.ranks.on_writer(split.missing), job.ranks.count
            for blocks in (missing[n : n + count] for n in range(0, len(missing), count)):
                on_progress((before + blocks[0].start) / total, name)
                split.compute(blocks)
                _release_free_memory()
            before += dataset.samples

    def assemble(self, folder: Path, notes: dict[str, Any]) -> dict[Path, int]:
        """On the writer, join the blocks into files. Returns the samples in each file.

        Files of an earlier version stay as they are, unless a file of today's would join them.
        """
        splits, notes = self._splits.values(), {"dataset_name": self.title} | notes
        files = [file for split in splits for file in split.files.values()]
        renewed = {file.kind for file in files if file.is_short or not file.is_old}
        # The Well's loader looks beside `data`, or in the split's folder if it is given that.
        places = [folder, *{file.path.parent for file in files}]
        statistics = [place / STATISTICS_FILE for place in places]
        training = self._splits["train"].files.get("well") if "train" in self._splits else None
        for split in splits:
            for file in split.files.values():
                if file.is_short or (file.is_old and file.kind in renewed):
                    for path in statistics if file is training else ():
                        path.unlink(missing_ok=True)
                    file.write(split.lacking(file), notes)
            split.discard_blocks()
        if training and not all(path.exists() for path in statistics):
            write_statistics(training.path, statistics)
        return {file.path: file.dataset.samples for file in files}
