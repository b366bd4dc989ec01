"""task=train: fit a surrogate, and set it beside the schemes."""

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from ... import _memory
from ..._analysis.results import write_csv
from ..._errors import InputError
from ..._extras import require
from ..._jobs.job import Job
from ..._schemes.base import Stepper
from ..._storage.files import save_arrays
from ..._types import Size
from ...ml import Score, SPDEDataset, Surrogate, compare, figure
from ...ml._dataset import Batch
from ...ml._training import Trainer, weights_of
from .. import console, outputs
from ..config import data, objects
from ..config.schema import Config, Count, Positive

_BASELINE = "mean solution"
_SAMPLES_PER_SOLVE = 256


class Options(data.DataOptions):
    model: dict[str, Any]
    epochs: Count
    batch_size: Count
    learning_rate: Positive
    schemes: list[Any]


def _network(options: Options, dataset: SPDEDataset, seed: int) -> torch.nn.Module:
    fields, content = dataset._run.problem.fields, dict(options.model)
    if "_target_" not in content:
        raise InputError("task.model needs a _target_, such as neuralop.models.FNO.")
    if content["_target_"].startswith("neuralop."):
        os.environ.setdefault("WANDB_MODE", "offline")
        require("neuralop", "ml")
        if len(content.get("n_modes", ())) != len(dataset.grid) + 1:
            raise InputError(
                f"task.model.n_modes needs {len(dataset.grid) + 1} counts: time, then space."
            )
    channels = {
        "in_channels": Surrogate.in_channels(fields, len(dataset.vary)),
        "out_channels": fields,
    }
    torch.manual_seed(seed)
    return objects.instantiate("task.model", content, torch.nn.Module, **channels)


def _everything(dataset: SPDEDataset) -> Batch:
    rows = range(dataset.samples)
    parts = [dataset.batch(rows[i : i + _SAMPLES_PER_SOLVE]) for i in rows[::_SAMPLES_PER_SOLVE]]
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def _solvers(options: Options, dataset: SPDEDataset) -> list[tuple[Stepper, Size, int]]:
    """Each scheme with the dataset's modes halved, and its steps quartered, a few times."""
    run, levels = dataset._run, []
    for halvings in (3, 2, 1, 0):
        steps = run.steps
        for _ in range(2 * max(halvings, 1)):
            steps //= 2 if steps % (2 * dataset.saves) == 0 else 1
        levels.append(([max(n >> halvings, 1) for n in run.modes], steps))
    schemes = [objects.make_scheme(name, "task.schemes") for name in options.schemes]
    solvers = [(scheme, *level) for scheme in schemes or [run.scheme] for level in levels]
    for solver in solvers:
        dataset._at(*solver)
    return solvers  # type: ignore[return-value]


@torch.no_grad()
def _picture(model: Surrogate, batch: Batch, dataset: SPDEDataset) -> Any:
    from .. import pictures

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
    write_csv(folder / "comparison.csv", [asdict(score) for score in scores])
    chart = figure(scores, f"{samples} held-out paths")
    outputs.publish(folder, writer, {"error_vs_seconds": chart})
    columns = ("error", "mean_error", "variance_error", "spectrum_error", "seconds")
    for name in columns:
        writer.add_scalar(f"test/{name}", getattr(scores[0], name))
    rows = [
        (f"{s.name} {s.resolution}", *(console.number(getattr(s, c)) for c in columns))
        for s in scores
    ]
    console.table(f"On {samples} held-out paths", ["", *(c.split("_")[0] for c in columns)], rows)
    console.say(
        f"The model's error is {scores[0].error / scores[1].error:.3f} of the {_BASELINE}'s."
    )


def run(config: Config, options: Options, job: Job) -> None:
    datasets = data.make_datasets(config, options)
    if job.ranks.count > 1 or len(datasets) < 3:
        raise InputError("task=train runs in one process, with samples in all three task.splits.")
    train, test = datasets["train"], datasets["test"]
    network, solvers = _network(options, train, config.seed), _solvers(options, test)
    numbers = sum(d.samples for d in datasets.values()) * train._sample_numbers()
    _memory.require(
        8 * numbers * train.precision.itemsize, train._run.place.device, "paths or task.points"
    )
    if config.dry_run:
        outputs.show_dry_run((split, d._run, d.samples) for split, d in datasets.items())
        return
    identity = data.identity("train", options, datasets)
    key = json.dumps(identity)
    with outputs.running(config, job, lambda: identity) as folder, outputs.board(folder) as writer:
        training, held_out = _everything(train), _everything(datasets["valid"])
        network = network.to(train._run.place.device)
        model = Surrogate(network, training, train._run.problem.fields)
        trainer = Trainer(
            model, options.epochs, options.batch_size, options.learning_rate, config.seed
        )
        logged = 0

        def log() -> None:
            nonlocal logged
            for epoch, losses in enumerate(trainer.losses[logged:], start=logged + 1):
                for name, loss in zip(("train", "valid"), losses, strict=True):
                    writer.add_scalar(f"loss/{name}", loss, epoch)
            logged = len(trainer.losses)

        with console.progress() as update:
            for epoch in trainer.fit(
                training, held_out, folder / "checkpoints" / "training.npz", key
            ):
                log()
                writer.add_figure(
                    "prediction_by_epoch", _picture(model, held_out, train), epoch, False
                )
                update(epoch / options.epochs, f"epoch {epoch}, loss {trainer.losses[-1][1]:.3g}")
        log()
        save_arrays(folder / "model.npz", {"key": key}, weights_of(model))
        outputs.publish(folder, writer, {"prediction": _picture(model, held_out, train)})
        models = {
            type(network).__name__: model,
            _BASELINE: lambda b: model.mean.expand_as(b["noise"]),
        }
        _report(folder, writer, compare(models, test, solvers), test.samples)  # type: ignore[arg-type]
