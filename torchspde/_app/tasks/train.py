"""task=train: fit a surrogate, and set it beside the schemes."""

import contextlib
import os
from pathlib import Path
from typing import Any

import torch

from ..._core.errors import InputError
from ..._core.extras import require
from ..._jobs.job import Job
from ...ml import Score, SPDEDataset, Surrogate, figure
from ...ml._dataset import Batch
from ...ml._experiment import BASELINE, SAMPLES_PER_SOLVE, Experiment, Schedule
from ...ml._splits import seconds_if_slow
from ...ml._training import Trainer
from .. import console, outputs
from ..config import data, objects
from ..config.recipes import recipe
from ..config.schema import Config, Count, Positive


class Options(data.DataOptions):
    model: dict[str, Any]
    epochs: Count
    batch_size: Count
    learning_rate: Positive
    schemes: list[Any]


class _Network:
    """Makes the network for given channels. Its fingerprint is the recipe's."""

    def __init__(self, content: dict[str, Any], dimensions: int) -> None:
        if "_target_" not in content:
            raise InputError("task.model needs a _target_, such as neuralop.models.FNO.")
        if content["_target_"].startswith("neuralop."):
            os.environ.setdefault("WANDB_MODE", "offline")
            require("neuralop", "ml")
            if len(content.get("n_modes", ())) != dimensions + 1:
                raise InputError(
                    f"task.model.n_modes needs {dimensions + 1} counts: time, then space, as in "
                    f"task.model.n_modes=[{','.join(['8'] * (dimensions + 1))}]."
                )
        self.recipe, self._content = recipe(content), content

    def __call__(self, **channels: int) -> torch.nn.Module:
        return objects.instantiate("task.model", self._content, torch.nn.Module, **channels)


@torch.no_grad()
def _picture(model: Surrogate, batch: Batch, dataset: SPDEDataset) -> Any:
    from ..._display import pictures

    first = {name: part[:1] for name, part in batch.items()}
    truth, ours = first["solution"][0], model(first)[0]
    movies = {
        "solver − mean": truth - model.mean,
        "model − mean": ours - model.mean,
        "error": ours - truth,
    }
    shown = {
        name: (m[:, 0] if model.fields > 1 else m).numpy(force=True) for name, m in movies.items()
    }
    draw = pictures.space_time if len(dataset.grid) == 1 else pictures.snapshots
    return draw(dataset.times.numpy(), [x.numpy() for x in dataset.grid], shown)


def _report(folder: Path, writer: Any, scores: list[Score], samples: int) -> None:
    chart = figure(scores, f"{samples} held-out paths")
    outputs.publish(folder, writer, {"error_vs_seconds": chart})
    columns = ("error", "mean_error", "variance_error", "spectrum_error", "seconds")
    for name in columns:
        writer.add_scalar(f"test/{name}", getattr(scores[0], name))
    rows = [
        (s.name, s.resolution, *(console.number(getattr(s, c)) for c in columns)) for s in scores
    ]
    console.table(
        f"On {samples} held-out paths", ["", "", *(c.split("_")[0] for c in columns)], rows
    )
    console.say(
        f"The model's error is {scores[0].error / scores[1].error:.3f} of the {BASELINE}'s."
    )


def run(config: Config, options: Options, job: Job) -> None:
    datasets = data.make_datasets(config, options)
    if len(datasets) < 3:
        raise InputError("task=train needs samples in all three task.splits.")
    train, logged = datasets["train"], 0
    experiment = Experiment(
        datasets,
        _Network(options.model, len(train.grid)),
        Schedule(options.epochs, options.batch_size, options.learning_rate),
        [objects.make_scheme(name, "task.schemes") for name in options.schemes],
    )
    outputs.show_run(train._run, data.summary(datasets))
    if config.dry_run:
        outputs.show_dry_run((split, d._run, d.samples) for split, d in datasets.items())
        return

    def log(trainer: Trainer) -> None:
        nonlocal logged
        for epoch, losses in enumerate(trainer.losses[logged:], start=logged + 1):
            for name, loss in zip(("train", "valid"), losses, strict=True):
                writer.add_scalar(f"loss/{name}", loss, epoch)
        logged = len(trainer.losses)

    def on_epoch(trainer: Trainer, held_out: Batch) -> None:
        log(trainer)
        picture = _picture(trainer.model, held_out, train)
        writer.add_figure("prediction_by_epoch", picture, logged, False)

    held = outputs.running(config, options, job, lambda: experiment.identity(job))
    with held as folder, contextlib.ExitStack() as stack:
        writer: Any = stack.enter_context(outputs.board(folder)) if job.ranks.is_writer else None
        outputs.show_time_ahead(seconds_if_slow(datasets, SAMPLES_PER_SOLVE))
        with console.progress() as update:
            outcome = experiment.execute(job, update, on_epoch)
        if outcome is None:
            return
        trainer, held_out, scores = outcome
        log(trainer)
        outputs.publish(folder, writer, {"prediction": _picture(trainer.model, held_out, train)})
        _report(folder, writer, scores, datasets["test"].samples)
