"""task=dataset: samples to files, a block at a time."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from ..._errors import InputError, SPDEError
from ..._extras import require
from ..._jobs.job import Job
from ..._storage.files import Arrays, load_arrays, replacing, save_arrays
from ...ml import SPDEDataset
from ...ml._mat import check_fits_mat, write_mat
from ...ml._well import write_well
from .. import console, outputs
from ..config import data, objects
from ..config.schema import Config, one_of

DATASET_FORMAT = 1
_WRITERS = {"well": (".hdf5", write_well), "mat": (".mat", write_mat)}
_BLOCK_NUMBERS, _BLOCK_SECONDS = 2**22, 20.0


class Options(data.DataOptions):
    title: str
    formats: list[Annotated[str, one_of(*_WRITERS)]]


def _block_size(dataset: SPDEDataset) -> int:
    """Small enough to hold, and to lose. It does not depend on the number of ranks."""
    run = dataset._run
    numbers = max(dataset._sample_numbers(), run.saves * max(run.size, run.noise_size))
    seconds = run.expected_seconds / dataset.samples + (run.steps * 1e-4 if dataset.vary else 0)
    most = max(1, min(_BLOCK_NUMBERS // numbers, int(_BLOCK_SECONDS / seconds)))
    return -(-dataset.samples // -(-dataset.samples // most))


class _Split:
    def __init__(
        self, dataset: SPDEDataset, key: str, options: Options, job: Job, folder: Path
    ) -> None:
        self.dataset, self.key, self.job = dataset, key, job
        size, base = _block_size(dataset), folder / "data" / dataset.split / options.title
        self.blocks = {
            folder / "checkpoints" / f"{dataset.split}-{first}-{size}.npz": range(dataset.samples)[
                first : first + size
            ]
            for first in range(0, dataset.samples, size)
        }
        self.files = {name: Path(f"{base}{_WRITERS[name][0]}") for name in options.formats}

    def missing_blocks(self) -> list[Path]:
        if all(path.exists() for path in self.files.values()):
            return []
        return [path for path in self.blocks if load_arrays(path, self.key) is None]

    def compute(self, path: Path | None) -> None:
        """One block on each rank, which rank 0 saves."""
        outcome: Any = None
        try:
            if path is not None:
                batch = self.dataset.batch(self.blocks[path])
                outcome = path, {n: t.numpy(force=True) for n, t in batch.items() if n != "initial"}
        except SPDEError as error:
            outcome = error
        outcomes = self.job.ranks.exchange(outcome)

        def save() -> None:
            for done in filter(None, outcomes):
                if isinstance(done, SPDEError):
                    raise done
                save_arrays(done[0], {"key": self.key}, done[1])

        self.job.ranks.on_writer(save)

    def _read(self) -> Iterator[Arrays]:
        for path in self.blocks:
            if (stored := load_arrays(path, self.key)) is None:
                raise SPDEError(f"{path} was lost during the run. Run the same command again.")
            yield stored[1]

    def assemble(self, fields: list[str], notes: dict[str, Any]) -> None:
        for name, path in self.files.items():
            if not path.exists():
                with replacing(path) as partial:
                    _WRITERS[name][1](partial, self.dataset, self._read(), fields, notes)
            console.say(f"{self.dataset.samples} samples in {path}")
        for path in self.blocks:
            path.unlink(missing_ok=True)


def run(config: Config, options: Options, job: Job) -> None:
    if "well" in options.formats:
        require("h5py", "data")
    datasets = data.make_datasets(config, options)
    if not datasets or not options.formats or Path(options.title).name != options.title:
        raise InputError(
            "Give samples in task.splits, a format in task.formats and a plain task.title."
        )
    for dataset in datasets.values() if "mat" in options.formats else ():
        check_fits_mat(dataset)
    if config.dry_run:
        outputs.show_dry_run((split, d._run, _block_size(d)) for split, d in datasets.items())
        return
    first, identity = next(iter(datasets.values())), data.identity("dataset", options, datasets)
    key, ranks = json.dumps(identity), job.ranks
    with outputs.running(config, job, lambda: identity) as folder:
        splits = [_Split(dataset, key, options, job, folder) for dataset in datasets.values()]
        with console.progress() as update:
            for index, split in enumerate(splits):
                missing = ranks.on_writer(split.missing_blocks)
                for start in range(0, len(missing), ranks.count):
                    update((index + start / len(missing)) / len(splits), split.dataset.split)
                    mine = start + ranks.rank
                    split.compute(missing[mine] if mine < len(missing) else None)
        if not ranks.is_writer:
            return
        error = first.discretization_error()
        console.say(f"Relative error against twice the modes and four times the steps: {error:.2e}")
        notes = {"dataset_name": options.title, "config": outputs.config_text(config)}
        details = {"torchspde_format": DATASET_FORMAT, "discretization_error": error}
        for split in splits:
            split.assemble(objects.field_names(config.problem, first._run.problem), notes | details)
