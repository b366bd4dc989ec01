"""Fit a surrogate to datasets, and set it beside the schemes."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from .._core import memory
from .._core.types import Size
from .._jobs.job import Job
from .._jobs.ranks import Ranks
from .._jobs.reporting import OnProgress
from .._schemes.base import Stepper
from .._storage.files import Arrays, load_arrays, save_arrays
from .._storage.fingerprint import fingerprint
from .._storage.identity import Identity, Verdict
from .._storage.tables import write_csv
from ._compare import Score, compare
from ._dataset import Batch, SPDEDataset
from ._network import prepare, warn_of_batch_statistics
from ._splits import Splits, identify
from ._surrogate import Surrogate
from ._training import Trainer, misfit, weights_of

BASELINE = "mean solution"
SAMPLES_PER_SOLVE = 256
# Called on rank 0 after each epoch, with the trainer and the held-out samples.
OnEpoch = Callable[[Trainer, Batch], None]


class Schedule(NamedTuple):
    epochs: int
    batch_size: int
    learning_rate: float


class Outcome(NamedTuple):
    """The model's score comes first, and the baseline's second."""

    trainer: Trainer
    held_out: Batch
    scores: list[Score]


def _everything(dataset: SPDEDataset, ranks: Ranks, on_progress: OnProgress) -> Batch:
    """Each rank solves its share of the samples, and gets them all."""

    def solve(rows: np.ndarray) -> Arrays:
        batch = dataset.batch(rows.tolist()) if len(rows) else {}
        return {name: part.numpy(force=True) for name, part in batch.items()}

    rows, together, parts = np.arange(dataset.samples), SAMPLES_PER_SOLVE * ranks.count, []
    for first in rows[::together]:
        on_progress(0.0, f"solving {dataset.split} sample {first + 1} of {dataset.samples}")
        own = ranks.share(rows[first : first + together])
        parts += [part for part in ranks.on_each(functools.partial(solve, own)) if part]
    whole = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return {name: torch.from_numpy(a).to(dataset._run.place.device) for name, a in whole.items()}


def _solvers(schemes: Sequence[Stepper], dataset: SPDEDataset) -> list[tuple[Stepper, Size, int]]:
    """Each scheme with the dataset's modes halved, and its steps quartered, a few times."""
    run, levels = dataset._run, []
    for halvings in (3, 2, 1, 0):
        steps = run.steps
        for _ in range(2 * max(halvings, 1)):
            steps //= 2 if steps % (2 * dataset.fewest_steps) == 0 else 1
        if (level := ([max(n >> halvings, 1) for n in run.modes], steps)) not in levels:
            levels.append(level)
    solvers = [(scheme, *level) for scheme in schemes or [run.scheme] for level in levels]
    for solver in solvers:
        dataset._at(*solver)
    return solvers  # type: ignore[return-value]


class Experiment:
    """A checked training run. `make_network` takes `in_channels` and `out_channels`.

    `schemes` are compared with the model, or if there are none the one that made the data.
    """

    def __init__(
        self,
        datasets: Splits,
        make_network: Callable[..., torch.nn.Module],
        schedule: Schedule,
        schemes: Sequence[Stepper],
    ) -> None:
        self.datasets, self.schedule, train = datasets, schedule, datasets["train"]
        run, self.solvers = train._run, _solvers(schemes, datasets["test"])
        numbers = sum(d.samples for d in datasets.values()) * train._sample_numbers()
        memory.require(
            8 * numbers * train.precision.itemsize, run.place.device, "paths or task.points"
        )
        # Initial weights differ between machines, so what makes them stands for them.
        code = fingerprint({"network": make_network}, seeded=True)
        settings = {"task": "train", **schedule._asdict(), "schemes": list(map(repr, schemes))}
        self._identity, self._key = identify(datasets, settings, {"network": code})
        inputs = Surrogate.in_channels(run.problem.fields, len(train.vary))
        torch.manual_seed(run.seed)
        self.network = make_network(in_channels=inputs, out_channels=run.problem.fields)
        shape = (1, inputs, train.saves + 1, *map(len, train.grid))
        prepare(self.network, torch.zeros(shape, dtype=train.precision, device=run.place.device))

    def identity(self, job: Job) -> Identity:
        def judge_format_1(stored: dict[str, Any]) -> Verdict:
            verdict, path = self._identity.judge_format_1(stored), job.checkpoint("training")
            if verdict.difference or not path:
                return verdict
            if (saved := load_arrays(path, verdict.aliases[self._key])) is None:
                return verdict
            own = {name: a for name, a in saved[1].items() if name.startswith("network.")}
            weights = {name.removeprefix("network."): array for name, array in own.items()}
            verdict.unchecked["network"] = "the network beyond the shapes of its weights"
            return dataclasses.replace(verdict, difference=misfit(self.network, weights))

        return dataclasses.replace(self._identity, judge_format_1=judge_format_1)

    def execute(self, job: Job, on_progress: OnProgress, on_epoch: OnEpoch) -> Outcome | None:
        """All ranks must call. The writer gets the outcome, and leaves it in the job's folder."""
        run, checkpoint, ranks = self.datasets["train"]._run, job.checkpoint("training"), job.ranks
        assert job.folder is not None and checkpoint is not None
        if ranks.count > 1:
            warn_of_batch_statistics(self.network)
        training, held_out = (
            _everything(self.datasets[n], ranks, on_progress) for n in ("train", "valid")
        )
        model = Surrogate(self.network, training, run.problem.fields)
        trainer, key = Trainer(model, *self.schedule, run.seed, ranks), job.stored_key(self._key)
        for epoch in trainer.fit(training, held_out, checkpoint, key):
            if ranks.is_writer:
                on_epoch(trainer, held_out)
            on_progress(epoch / trainer.epochs, f"epoch {epoch}, loss {trainer.losses[-1][1]:.3g}")
        if not ranks.is_writer:
            return None
        save_arrays(job.folder / "model.npz", {"key": key}, weights_of(model))
        models: dict[str, Any] = {
            type(self.network).__name__: model,
            BASELINE: lambda batch: model.mean.expand_as(batch["noise"]),
        }
        scores = compare(models, self.datasets["test"], self.solvers)
        write_csv(job.folder / "comparison.csv", [dataclasses.asdict(score) for score in scores])
        return Outcome(trainer, held_out, scores)
