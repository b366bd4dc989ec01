"""task=train: fit a surrogate, and set it beside the schemes."""

import contextlib
import os
from pathlib import Path
from typing import TYPE_CHECKING

import torch

from ..._core.errors import InputError
from ..._core.extras import require
from ..._core.stored import stored_as
from ..._core.types import JsonDict
from ..._display.board import board
from ..._display.frames import Frames, Shown
from ..._jobs.job import Job
from ..._studies.sweep import Headline
from ...ml import Score, SPDEDataset, Surrogate, figure
from ...ml._dataset import Batch
from ...ml._experiment import BASELINE, SAMPLES_PER_SOLVE, Experiment
from ...ml._splits import seconds_if_slow
from ...ml._training import Trainer, TrainingSchedule
from .. import console, outputs
from ..config import data, objects
from ..config.recipes import recipe
from ..config.schema import Config, Count, Positive
from ..outcomes import Outcome, logged

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from torch.utils.tensorboard import SummaryWriter


class Options(data.DataOptions):
    """The keys of task=train. Their defaults are in conf/task/train.yaml."""

    model: JsonDict
    epochs: Count
    batch_size: Count
    learning_rate: Positive
    schemes: list[object]


@stored_as("_Network", "recipe")
class _NetworkFactory:
    """Makes the network for given channels. Its fingerprint is the recipe's."""

    def __init__(self, content: JsonDict, dimensions: int) -> None:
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
        self.recipe = recipe(content)
        self._content = content

    def __call__(self, **channels: int) -> torch.nn.Module:
        return objects.instantiate("task.model", self._content, torch.nn.Module, **channels)


@torch.no_grad()
def _picture(model: Surrogate, batch: Batch, dataset: SPDEDataset) -> "Figure":
    """The first sample's solution, the model's prediction of it, and their difference."""
    from ..._display import pictures

    first = {name: part[:1] for name, part in batch.items()}
    truth = first["solution"][0]
    prediction = model(first)[0]
    movies = {
        "solver − mean": truth - model.mean,
        "model − mean": prediction - model.mean,
        "error": prediction - truth,
    }
    shown = [
        Shown(name, (movie[:, 0] if model.fields > 1 else movie).numpy(force=True))
        for name, movie in movies.items()
    ]
    axes = {name: x.numpy() for name, x in zip("xyz", dataset.grid, strict=False)}
    compared = ("solver − mean", "model − mean")
    frames = Frames(
        dataset.times.numpy(), axes, shown, "the first held-out path", compared=compared
    )
    if "z" in axes:
        frames = frames.cut("z", axes["z"].mean())
    return pictures.space_time(frames) if len(axes) == 1 else pictures.snapshots(frames)


def _report(folder: Path, writer: "SummaryWriter", scores: list[Score], samples: int) -> None:
    """Show the scores: first the model's, then the baseline's, and then the schemes'."""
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


def _results(trainer: Trainer, score: Score) -> dict[str, Headline]:
    """The model's errors on the held-out paths, and the losses of the last epoch."""
    training_loss, validation_loss = trainer.losses[-1]
    figures = {
        "test error": score.error,
        "test error of mean": score.mean_error,
        "test error of variance": score.variance_error,
        "test error of spectrum": score.spectrum_error,
        "training loss": training_loss,
        "validation loss": validation_loss,
    }
    return {name: Headline(float(value)) for name, value in figures.items()}


class _TrainingLog:
    """Writes the losses and a picture of each epoch to TensorBoard."""

    def __init__(self, writer: "SummaryWriter", dataset: SPDEDataset) -> None:
        self.writer = writer
        self.dataset = dataset
        self.epochs_written = 0

    def add_losses(self, trainer: Trainer) -> None:
        """Write those of the epochs since the last call. A resumed run begins with several."""
        for epoch in range(self.epochs_written, len(trainer.losses)):
            for name, loss in zip(("train", "valid"), trainer.losses[epoch], strict=True):
                self.writer.add_scalar(f"loss/{name}", loss, epoch + 1)
        self.epochs_written = len(trainer.losses)

    def on_epoch(self, trainer: Trainer, held_out: Batch) -> None:
        self.add_losses(trainer)
        picture = _picture(trainer.model, held_out, self.dataset)
        self.writer.add_figure("prediction_by_epoch", picture, self.epochs_written, False)


def run(config: Config, options: Options, job: Job) -> list[Outcome]:
    datasets = data.make_datasets(config, options)
    if len(datasets) < 3:
        raise InputError("task=train needs samples in all three task.splits.")
    train = datasets["train"]
    experiment = Experiment(
        datasets,
        _NetworkFactory(options.model, len(train.grid)),
        TrainingSchedule(options.epochs, options.batch_size, options.learning_rate),
        [objects.make_scheme(name, "task.schemes") for name in options.schemes],
    )
    outputs.show_run(train._run, data.summary(datasets))
    if config.dry_run:
        outputs.show_dry_run(
            (split, dataset._run, dataset.samples) for split, dataset in datasets.items()
        )
        return []

    held = outputs.running(config, options, job, lambda: experiment.identity(job))
    with held as folder, contextlib.ExitStack() as stack:
        log = None
        if job.ranks.is_writer:
            log = _TrainingLog(stack.enter_context(board(folder)), train)
        outputs.show_time_ahead(seconds_if_slow(datasets, SAMPLES_PER_SOLVE))
        with console.progress() as update:
            trained = experiment.execute(job, update, log.on_epoch if log else lambda *_: None)
        if trained is None or log is None:
            return []
        trainer, held_out, scores = trained
        log.add_losses(trainer)
        prediction = _picture(trainer.model, held_out, train)
        outputs.publish(folder, log.writer, {"prediction": prediction})
        _report(folder, log.writer, scores, datasets["test"].samples)
        return logged(folder, config, Outcome(train._run.scheme, _results(trainer, scores[0])))
