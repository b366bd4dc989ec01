"""Datasets to files: their samples are solved a block at a time, and then joined."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from .._core.errors import InputError
from .._core.extras import require
from .._jobs.growth import FolderSettings, Outline, SizeChange, count_change, growing_identity
from .._jobs.job import Job
from .._jobs.reporting import OnProgress
from .._operators.description import field_names
from .._runs import timing
from .._storage.identity import Identity
from ._blocks import ResumableBlocks
from ._dataset import SPLITS, SPDEDataset
from ._files import FORMATS, DatasetFile
from ._mat import check_fits_mat, write_mat
from ._mat_layout import USUAL, MatOptions
from ._splits import SAMPLES, Splits, outline_of
from ._well import check_fits_well
from ._well_statistics import STATISTICS_FILE, write_statistics

_BLOCK_NUMBERS = 2**22
_BLOCK_SECONDS = 20.0
# A CPU gains nothing from a block that has more numbers and more samples than these.
_AMPLE_NUMBERS = 2**20
_AMPLE_SAMPLES = 256


def block_size(dataset: SPDEDataset) -> int:
    """The samples in a block: few enough to hold and to lose, whatever the number of ranks."""
    run = dataset._run
    numbers = max(dataset._numbers_per_sample, run.saves * max(run.size, run.noise_size))
    per_solve = dataset._samples_per_solve
    seconds = timing.expected_seconds(run, per_solve) / per_solve
    most = max(1, min(_BLOCK_NUMBERS // numbers, int(_BLOCK_SECONDS / seconds)))
    if run.place.device.type == "cpu":
        most = min(most, max(_AMPLE_NUMBERS // numbers, _AMPLE_SAMPLES))
    blocks = math.ceil(dataset.samples / most)
    return math.ceil(dataset.samples / blocks)


def _check_one_grid(dataset: SPDEDataset) -> None:
    """Raise if a varied parameter moves the stored points or times."""
    for name in dataset.vary:
        problem = dataset._variation.problem_off_middle(name)
        points = dataset._points_of(dataclasses.replace(dataset._run, problem=problem))
        same_points = all(map(np.array_equal, points, dataset._points))
        if not same_points or problem.t_final != dataset._run.problem.t_final:
            raise InputError(
                f"The varied {name} changes the domain or t_final, but a file has one grid. "
                f"Rescale x or t, so that {name} is a coefficient of the equation."
            )


def _sample_counts(folder: FolderSettings) -> dict[str, int]:
    """The samples of each split that has any. Format 1 lists them among the task's options."""
    counts = folder.get("samples") or folder.get("options", {}).get("splits", {})
    return {split: counts[split] for split in SPLITS if counts.get(split)}


class Export:
    """The checked files of a dataset, before any sample is computed."""

    def __init__(
        self, datasets: Splits, title: str, formats: Sequence[str], mat: MatOptions = USUAL
    ) -> None:
        largest = max(datasets.values(), key=lambda dataset: dataset.samples)
        fields = field_names(largest._run.problem)
        _check_one_grid(largest)
        self.datasets = datasets
        self.title = title
        self.formats = {name: FORMATS[name] for name in formats}
        self._settings: dict[str, object] = {
            "task": "dataset",
            "title": title,
            "formats": list(formats),
        }
        if "well" in formats:
            require("h5py", "data")
            check_fits_well(largest, fields)
        if "mat" in formats:
            check_fits_mat(largest, fields, mat)
        if "mat" in formats and mat != USUAL:
            write = functools.partial(write_mat, options=mat)
            self.formats["mat"] = FORMATS["mat"]._replace(write=write)
            self._settings["mat"] = mat._asdict()
        self._outline = outline_of(datasets, self._settings, {})
        self._blocks: dict[str, ResumableBlocks] = {}

    def identity(self) -> Identity:
        """What the dataset's folder is known by. Each of its splits may gain samples."""
        return growing_identity(self)

    def outline(self) -> Outline:
        return self._outline

    def size_changes(self, folder: FolderSettings) -> list[SizeChange]:
        then = _sample_counts(folder)
        if not then:
            return []
        now = {split: dataset.samples for split, dataset in self.datasets.items()}
        return [
            count_change(f"{split} samples", then.get(split, 0), now.get(split, 0))
            for split in SPLITS
        ]

    def outline_at(self, folder: FolderSettings) -> Outline:
        counts = _sample_counts(folder)
        smaller = {split: self.datasets[split]._first(count) for split, count in counts.items()}
        return outline_of(smaller, self._settings, {})

    def compute(self, job: Job, on_progress: OnProgress) -> None:
        """Solve the blocks that are missing. All ranks must call."""
        assert job.folder is not None
        total = sum(dataset.samples for dataset in self.datasets.values())

        def report(split: str, before: int, first: int) -> None:
            on_progress((before + first) / total, split)

        before = 0
        for split, dataset in self.datasets.items():
            stem = job.folder / "data" / split / self.title
            files = {name: DatasetFile(stem, kind, dataset) for name, kind in self.formats.items()}
            key = self._outline.keys[SAMPLES]
            reporter = functools.partial(report, split, before)
            blocks = ResumableBlocks(files, job, key, block_size, reporter)
            job.complete(blocks)
            blocks.release()
            self._blocks[split] = blocks
            before += dataset.samples

    def assemble(self, folder: Path, notes: Mapping[str, object]) -> dict[Path, int]:
        """On the writer, join the blocks into files. Returns the samples in each file.

        Files of an earlier version stay as they are, unless a file of today's would join them.
        """
        notes = {"dataset_name": self.title, **notes}
        files = [file for blocks in self._blocks.values() for file in blocks.files.values()]
        renewed_kinds = {file.kind for file in files if file.is_short or not file.is_old}
        # The Well's loader looks beside `data`, or in the split's folder if it is given that.
        places = [folder, *{file.path.parent for file in files}]
        statistics = [place / STATISTICS_FILE for place in places]
        training = self._blocks["train"].files.get("well") if "train" in self._blocks else None
        for blocks in self._blocks.values():
            for file in blocks.files.values():
                if not (file.is_short or (file.is_old and file.kind in renewed_kinds)):
                    continue
                if file is training:
                    for path in statistics:
                        path.unlink(missing_ok=True)
                file.write(blocks.lacking(file), notes)
            blocks.discard()
        if training and not all(path.exists() for path in statistics):
            write_statistics(training.path, statistics)
        return {file.path: file.dataset.samples for file in files}
