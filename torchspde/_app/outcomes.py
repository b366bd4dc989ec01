"""The main results of each task, by which sweeps and TensorBoard compare jobs."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._display.board import Hyperparameter, add_trial, board
from .._ensembles.statistics import Statistics
from .._schemes.base import Stepper
from .._studies.sweep import Headline
from .config.schema import Config

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

# What the modes and the steps leave, by a run's own estimate.
PATH_ERROR = "relative error of a path"
# The outcome names the scheme, and the others say nothing of the experiment.
_NO_HYPERPARAMETERS = {"scheme", "output_dir", "cache_dir", "checkpoint_seconds", "dry_run"}
_LONGEST_TEXT = 200


class Outcome(NamedTuple):
    """What a job found with one scheme. A task's `run` returns a list of these."""

    scheme: Stepper
    results: dict[str, Headline]


def _share(count: int, paths: int) -> Headline:
    """A share of the paths, with the exact binomial interval of Clopper and Pearson."""
    from scipy.special import betaincinv

    low = betaincinv(count, paths - count + 1, 0.025) if count > 0 else 0.0
    high = betaincinv(count + 1, paths - count, 0.975) if count < paths else 1.0
    return Headline(count / paths, float(low), float(high))


def simulation_results(result: Statistics) -> dict[str, Headline]:
    """The statistics of the last frame, and those of the paths that stopped or failed.

    The margin of an average over the grid is the average of the margins, which is on the safe side.
    """
    results = {
        f"mean of {name}": Headline.around(summary.mean[-1], summary.mean_margin[-1])
        for name, summary in result.functionals.items()
    }
    fields = len(result.field_names)
    mean, mean_margin, variance, variance_margin = (
        part[-1].reshape(fields, -1).mean(1) for part in result.field
    )
    for i, name in enumerate(result.field_names):
        results[f"grid mean of {name}"] = Headline.around(mean[i], mean_margin[i])
        results[f"grid variance of {name}"] = Headline.around(variance[i], variance_margin[i], 0)
    if result.stop_times is not None:
        stopped = int(np.isfinite(result.stop_times).sum())
        results["share stopped"] = _share(stopped, result.paths - result.left_out)
    if result.stop_time is not None:
        time = result.stop_time
        results["mean stop time"] = Headline.around(float(time.mean), float(time.mean_margin), 0)
    if result.failed is not None:
        results["share failed"] = _share(result.left_out, result.paths)
    return results


def _flattened(content: Mapping[str, object], prefix: str = "") -> dict[str, Hyperparameter]:
    """Each setting under its dotted key. A list becomes text, and null is left out."""
    flat: dict[str, Hyperparameter] = {}
    for key, value in content.items():
        if isinstance(value, Mapping):
            flat |= _flattened(value, f"{prefix}{key}.")
        elif isinstance(value, int | float) and math.isfinite(value):
            flat[f"{prefix}{key}"] = value
        elif value is not None:
            flat[f"{prefix}{key}"] = str(value)[:_LONGEST_TEXT]
    return flat


def log_outcome(writer: "SummaryWriter", config: Config, outcome: Outcome) -> None:
    """Put the job's settings and its results in TensorBoard's HParams tab."""
    settings = _flattened(config.model_dump(exclude=_NO_HYPERPARAMETERS))
    settings["scheme"] = repr(outcome.scheme)
    metrics = {f"final/{name}": result.value for name, result in outcome.results.items()}
    add_trial(writer, settings, metrics)


def logged(folder: Path, config: Config, outcome: Outcome) -> list[Outcome]:
    """Log the only outcome of a job, and return it as a task's `run` does."""
    # Every scalar of a run becomes a column of the tab, so the curves are in another run.
    with board(folder, "final") as writer:
        log_outcome(writer, config, outcome)
    return [outcome]
