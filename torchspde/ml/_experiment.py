"""Fit a surrogate to datasets, and set it beside the schemes."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from .._core import memory
from .._jobs.growth import FolderSettings
from .._jobs.job import Job
from .._jobs.ranks import Ranks
from .._jobs.reporting import OnProgress
from .._schemes.base import Stepper
from .._storage.files import Arrays, save_arrays
from .._storage.fingerprint import fingerprint
from .._storage.identity import Identity, Verdict
from .._storage.tables import write_csv
from ._compare import Model, Score, SolverChoice, compare
from ._dataset import Batch, SPDEDataset
from ._network import prepare, warn_of_batch_statistics, weight_mismatch, weights_of
from ._splits import SAMPLES, Splits, outline_of
from ._surrogate import Surrogate
from ._training import Trainer, TrainingSchedule

BASELINE = "mean solution"
SAMPLES_PER_SOLVE = 256
# Called on rank 0 after each epoch, with the trainer and the held-out samples.
OnEpoch = Callable[[Trainer, Batch], None]


class TrainingOutcome(NamedTuple):
    """A finished training. The model's score comes first, and the baseline's second."""

    trainer: Trainer
    held_out: Batch
    scores: list[Score]


def _all_samples(dataset: SPDEDataset, ranks: Ranks, on_progress: OnProgress) -> Batch:
    """The whole dataset, on every rank. Each rank solves its share."""

    def solve(rows: np.ndarray) -> Arrays:
        batch = dataset.batch(rows.tolist()) if len(rows) else {}
        return {name: part.numpy(force=True) for name, part in batch.items()}

    parts = []
    for rows in dataset._groups(SAMPLES_PER_SOLVE * ranks.count):
        on_progress(0.0, f"solving {dataset.split} sample {rows[0] + 1} of {dataset.samples}")
        by_rank = ranks.on_each(functools.partial(solve, ranks.share(rows)))
        parts += [part for part in by_rank if part]
    whole = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    device = dataset._run.place.device
    return {name: torch.from_numpy(array).to(device) for name, array in whole.items()}


def _coarser_solvers(schemes: Sequence[Stepper], dataset: SPDEDataset) -> list[SolverChoice]:
    """Each scheme with the dataset's modes halved, and its steps quartered, a few times."""
    run = dataset._run
    sizes = []
    for halvings in (3, 2, 1, 0):
        modes = [max(count >> halvings, 1) for count in run.modes]
        steps = run.steps
        for _ in range(2 * max(halvings, 1)):
            if steps % (2 * dataset.fewest_steps) == 0:
                steps //= 2
        if (modes, steps) not in sizes:
            sizes.append((modes, steps))
    solvers: list[SolverChoice] = [
        (scheme, modes, steps) for scheme in schemes or [run.scheme] for modes, steps in sizes
    ]
    # One that cannot solve the equation is refused now, and not after the training.
    for solver in solvers:
        dataset._solved_by(*solver)
    return solvers


class Experiment:
    """A checked training run. `make_network` takes `in_channels` and `out_channels`.

    `schemes` are compared with the model, or if there are none the one that made the data.
    """

    def __init__(
        self,
        datasets: Splits,
        make_network: Callable[..., torch.nn.Module],
        schedule: TrainingSchedule,
        schemes: Sequence[Stepper],
    ) -> None:
        self.datasets = datasets
        self.schedule = schedule
        self.solvers = _coarser_solvers(schemes, datasets["test"])
        train = datasets["train"]
        run = train._run
        numbers = sum(split.samples for split in datasets.values()) * train._numbers_per_sample
        needed = 8 * numbers * train.precision.itemsize
        memory.require(needed, run.place.device, "paths or task.points")

        # Initial weights differ between machines, so what makes them stands for them.
        code = fingerprint({"network": make_network}, seeded=True)
        settings = {"task": "train", **schedule._asdict(), "schemes": list(map(repr, schemes))}
        self._identity, keys = outline_of(datasets, settings, {"network": code})
        self._key = keys[SAMPLES]

        has_jumps = "jumps" in train._forcings
        channels = Surrogate.in_channels(run.problem.fields, len(train.vary), has_jumps)
        torch.manual_seed(run.seed)
        self.network = make_network(in_channels=channels, out_channels=run.problem.fields)
        shape = (1, channels, train.saves + 1, *map(len, train.grid))
        prepare(self.network, torch.zeros(shape, dtype=train.precision, device=run.place.device))

    def identity(self, job: Job) -> Identity:
        """What the folder is known by. One of format 1 must also hold weights that fit."""

        def judge_format_1(stored: FolderSettings) -> Verdict:
            verdict = self._identity.judge_format_1(dict(stored))
            if verdict.difference:
                return verdict
            saved = job.checkpoint("training", verdict.aliases[self._key]).load()
            if saved is None:
                return verdict
            weights = {
                name.removeprefix("network."): array
                for name, array in saved.arrays.items()
                if name.startswith("network.")
            }
            verdict.unchecked["network"] = "the network beyond the shapes of its weights"
            return dataclasses.replace(verdict, difference=weight_mismatch(self.network, weights))

        return dataclasses.replace(self._identity, judge_format_1=judge_format_1)

    def execute(
        self, job: Job, on_progress: OnProgress, on_epoch: OnEpoch
    ) -> TrainingOutcome | None:
        """Train and compare. All ranks must call, and the writer gets and saves the outcome."""
        assert job.folder is not None
        run = self.datasets["train"]._run
        if job.ranks.count > 1:
            warn_of_batch_statistics(self.network)
        training = _all_samples(self.datasets["train"], job.ranks, on_progress)
        held_out = _all_samples(self.datasets["valid"], job.ranks, on_progress)
        model = Surrogate(self.network, training, run.problem.fields)
        checkpoint = job.checkpoint("training", self._key)
        trainer = Trainer(model, self.schedule, run.seed, job, checkpoint)

        def after_epoch() -> None:
            if job.ranks.is_writer:
                on_epoch(trainer, held_out)
            epoch = len(trainer.losses)
            loss = trainer.losses[-1].held_out
            on_progress(epoch / self.schedule.epochs, f"epoch {epoch}, loss {loss:.3g}")

        trainer.fit(training, held_out, after_epoch)
        if not job.ranks.is_writer:
            return None
        save_arrays(job.folder / "model.npz", {"key": checkpoint.key}, weights_of(model))
        models: dict[str, Model] = {
            type(self.network).__name__: model,
            BASELINE: lambda batch: model.mean.expand_as(batch["noise"]),
        }
        scores = compare(models, self.datasets["test"], self.solvers)
        write_csv(job.folder / "comparison.csv", [dataclasses.asdict(score) for score in scores])
        return TrainingOutcome(trainer, held_out, scores)
