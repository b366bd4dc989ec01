"""A folder's TensorBoard events."""

import math
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

Series = Annotated[np.ndarray, "times"]
Hyperparameter = bool | int | float | str
# Runs share a chart only if they share a unit of time, so one unit serves nearly all of them.
_USUAL_EXPONENT = 6
_LEAST_STEPS_BETWEEN_FRAMES = 10
# A browser's numbers hold every whole number up to here.
_LARGEST_STEP = 2**53


def board(folder: Path, name: str = "") -> "SummaryWriter":
    """A TensorBoard writer. The events are derived from the results, so a rerun replaces them."""
    from torch.utils.tensorboard import SummaryWriter

    path = folder / "tensorboard" / name
    shutil.rmtree(path, ignore_errors=True)
    return SummaryWriter(str(path))


def _step_exponent(times: Series) -> int:
    """The multiple of 3 for which t·10^exponent, as a whole number, tells the times apart."""
    exponent = _USUAL_EXPONENT
    shortest = np.diff(np.unique(times)).min(initial=math.inf)
    while shortest * 10.0**exponent < _LEAST_STEPS_BETWEEN_FRAMES:
        exponent += 3
    while np.abs(times).max() * 10.0**exponent > _LARGEST_STEP:
        exponent -= 3
    return exponent


def add_time_series(writer: "SummaryWriter", times: Series, curves: Mapping[str, Series]) -> None:
    """Chart each curve against t. Steps are whole numbers, so the tag states their unit."""
    times = times.astype(float)
    exponent = _step_exponent(times)
    steps = np.rint(times * 10.0**exponent).astype(np.int64).tolist()
    for name, values in curves.items():
        tag = f"{name} (step = t × 1e{exponent})"
        for step, value in zip(steps, values.tolist(), strict=True):
            writer.add_scalar(tag, value, step)


def add_trial(
    writer: "SummaryWriter",
    hyperparameters: Mapping[str, Hyperparameter],
    metrics: Mapping[str, float],
) -> None:
    """Make the writer's run a row of the HParams tab.

    PyTorch's `add_hparams` also lists the tab's columns, and TensorBoard then takes one run's list
    for all. Without a list, it shows the columns of every run and marks those that differ.
    """
    from tensorboard.plugins.hparams.summary_v2 import hparams_pb

    assert writer.file_writer is not None
    # With an empty id, the row is named after the run.
    writer.file_writer.add_summary(hparams_pb(hyperparameters, trial_id=""))
    for name, value in metrics.items():
        if math.isfinite(value):
            writer.add_scalar(name, value, 0)
