"""Fit a surrogate to datasets, and set it beside the schemes."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from .. import _memory
from .._analysis.results import write_csv
from .._analysis.study import OnProgress
from .._jobs.job import Job
from .._schemes.base import Stepper
from .._storage.files import load_arrays, save_arrays
from .._storage.fingerprint import fingerprint
from .._storage.identity import Identity, Verdict
from .._types import Size
from ._compare import Score, compare
from ._dataset import Batch, SPDEDataset
from ._splits import Splits, identify
from ._surrogate import Surrogate
from ._training import Trainer, misfit, weights_of

BASELINE = "mean solution"
SAMPLES_PER_SOLVE = 256
# Called after each epoch with the trainer and the held-out samples.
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


def _everything(dataset: SPDEDataset, on_progress: OnProgress) -> Batch:
    rows, parts = range(dataset.samples), []
    for first in rows[::SAMPLES_PER_SOLVE]:
        on_progress(0.0, f"solving {dataset.split} sample {first + 1} of {dataset.samples}")
        parts.append(dataset.batch(rows[first : first + SAMPLES_PER_SOLVE]))
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def _solvers(schemes: Sequence[Stepper], dataset: SPDEDataset) -> list[tuple[Stepper, Size, int]]:
    """Each scheme with the dataset's modes halved, and its steps quartered, a few times."""
    run, levels = dataset._run, []
    for halvings in (3, 2, 1, 0):
        steps = run.steps
        for _ in range(2 * max(halvings, 1)):
            steps //= 2 if steps % (2 * dataset.fewest_steps) == 0 else 1
        levels.append(([max(n >> halvings, 1) for n in run.modes], steps))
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
        _memory.require(
            8 * numbers * train.precision.itemsize, run.place.device, "paths or task.points"
        )
        # Initial weights differ between machines, so what makes them stands for them.
        code = fingerprint({"network": make_network}, seeded=True)
        settings = {"task": "train", **schedule._asdict(), "schemes": list(map(repr, schemes))}
        self._identity, self._key = identify(datasets, settings, {"network": code})
        inputs = Surrogate.in_channels(run.problem.fields, len(train.vary))
        torch.manual_seed(run.seed)
        self.network = make_network(in_channels=inputs, out_channels=run.problem.fields)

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

    def execute(self, job: Job, on_progress: OnProgress, on_epoch: OnEpoch) -> Outcome:
        """Leaves model.npz and comparison.csv in the job's folder."""
        run, checkpoint = self.datasets["train"]._run, job.checkpoint("training")
        assert job.folder is not None and checkpoint is not None
        training, held_out = (
            _everything(self.datasets[n], on_progress) for n in ("train", "valid")
        )
        model = Surrogate(self.network.to(run.place.device), training, run.problem.fields)
        trainer, key = Trainer(model, *self.schedule, run.seed), job.stored_key(self._key)
        for epoch in trainer.fit(training, held_out, checkpoint, key):
            on_epoch(trainer, held_out)
            on_progress(epoch / trainer.epochs, f"epoch {epoch}, loss {trainer.losses[-1][1]:.3g}")
        save_arrays(job.folder / "model.npz", {"key": key}, weights_of(model))
        models: dict[str, Any] = {
            type(self.network).__name__: model,
            BASELINE: lambda batch: model.mean.expand_as(batch["noise"]),
        }
        scores = compare(models, self.datasets["test"], self.solvers)
        write_csv(job.folder / "comparison.csv", [dataclasses.asdict(score) for score in scores])
        return Outcome(trainer, held_out, scores)
