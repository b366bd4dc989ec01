"""The samples of one split as resumable work, in blocks that wait to be joined into files."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._core.errors import SPDEError
from .._core.memory import release_freed_blocks
from .._jobs.checkpoint import Checkpoint
from .._jobs.job import Job
from .._jobs.loop import Save, TimeSlice
from .._storage.files import Arrays
from ._dataset import SPDEDataset
from ._files import DatasetFile
from ._walls import on_grid


class _Block(NamedTuple):
    """Some consecutive samples."""

    rows: range
    arrays: Arrays


class ResumableBlocks:
    """The samples that a split's `files` lack, for `Job.complete`. Each rank's piece is a block.

    Each block is a checkpoint of its own, named by its first sample and its size. New blocks get
    the size `block_size(dataset)`, and those that are stored may have any.
    """

    def __init__(
        self,
        files: Mapping[str, DatasetFile],
        job: Job,
        key: str,
        block_size: Callable[[SPDEDataset], int],
        report: Callable[[int], None],
    ) -> None:
        assert job.folder is not None
        self.files = files
        # A block has every point that any of the files needs.
        self._dataset = max(files.values(), key=lambda file: file.kind.has_wall_points).dataset
        self._folder = job.folder / "checkpoints"
        self._key = job.stored_key(key)
        self._ranks = job.ranks
        self._block_size = block_size
        self._report = report
        self._missing: list[range] = []
        self._unsaved: list[_Block] = []

    def _stored(self) -> dict[int, Checkpoint]:
        """The blocks in the folder, by their first samples."""
        paths = sorted(self._folder.glob(f"{self._dataset.split}-[0-9]*-[0-9]*.npz"))
        return {_first_sample(path): Checkpoint(path, self._key) for path in paths}

    def _first_needed(self) -> int:
        return min(file.samples for file in self.files.values())

    def load(self) -> list[range]:
        """The blocks that are still to be computed. A damaged one is removed."""
        stored = self._stored()
        total = self._dataset.samples
        missing = []
        first = self._first_needed()
        while first < total:
            if first in stored:
                block = stored[first].load()
                if block is not None:
                    first += len(block.arrays["solution"])
                    continue
                stored.pop(first).discard()
            end = min([total, *(later for later in stored if later > first)])
            size = self._block_size(self._dataset)
            missing += [range(start, min(start + size, end)) for start in range(first, end, size)]
            first = end
        return missing

    def restore(self, missing: list[range]) -> None:
        self._missing = missing

    def save(self) -> None:
        for rows, arrays in self._unsaved:
            path = self._folder / f"{self._dataset.split}-{rows.start}-{len(rows)}.npz"
            Checkpoint(path, self._key).save({}, arrays)

    @property
    def is_finished(self) -> bool:
        return not self._missing

    def compute(self, time_slice: TimeSlice) -> _Block | None:
        self.release()
        self._report(self._missing[0].start)
        if self._ranks.rank >= len(self._missing):
            return None
        return time_slice.attempt(lambda: self._solve(self._missing[self._ranks.rank]))

    def _solve(self, rows: range) -> _Block:
        batch = self._dataset.batch(rows)
        del batch["initial"]
        return _Block(rows, {name: part.numpy(force=True) for name, part in batch.items()})

    def merge(self, by_rank: list[_Block | None]) -> Save:
        self._unsaved = [block for block in by_rank if block is not None]
        for block in self._unsaved:
            self._missing.remove(block.rows)
        return Save.NOW

    def release(self) -> None:
        """Free the memory of the last round's blocks, which are saved."""
        self._unsaved = []
        release_freed_blocks()

    def lacking(self, file: DatasetFile) -> Iterator[Arrays]:
        """The samples that `file` lacks, on its grid, a block at a time."""
        stored = self._stored()
        first = self._first_needed()
        while file.is_short and first < self._dataset.samples:
            block = stored[first].load() if first in stored else None
            if block is None:
                raise SPDEError(
                    f"A block in {self._folder} was lost during the run. Run the same command "
                    "again."
                )
            start = max(first, file.samples)
            end = first + len(block.arrays["solution"])
            if start < end:
                arrays = {name: part[start - first :] for name, part in block.arrays.items()}
                yield on_grid(arrays, file.dataset, np.arange(start, end))
            first = end

    def discard(self) -> None:
        """Remove the blocks, once the files have them."""
        for checkpoint in self._stored().values():
            checkpoint.discard()


def _first_sample(path: Path) -> int:
    return int(path.stem.split("-")[1])
