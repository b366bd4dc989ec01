"""A surrogate and the schemes on the same held-out paths."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch

from .._bases import series, transforms
from .._bases.axis import EXACT
from .._core import validate
from .._core.errors import InputError
from .._core.types import LinearMap, Size
from .._runs.stopwatch import Stopwatch
from .._schemes.base import Stepper
from ._dataset import Batch, SPDEDataset, Trajectories

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Model = Callable[[Batch], Trajectories]
# A scheme, its modes and its steps.
SolverChoice = tuple[Stepper, Size, int]


@dataclass(frozen=True, repr=False)
class Score:
    """Relative L² errors over all samples, times and points.

    Attributes:
        name: the model's name, or the scheme.
        resolution: a scheme's N and M. It is empty for a model.
        error: of the paths.
        mean_error: of their mean.
        variance_error: of their variance, or NaN for one sample.
        spectrum_error: the root mean square over modes of the relative error in the mode's
            amplitude at the final time.
        seconds: the time for all samples.
    """

    name: str
    resolution: str
    error: float
    mean_error: float
    variance_error: float
    spectrum_error: float
    seconds: float

    def __repr__(self) -> str:
        name = f"{self.name} {self.resolution}".strip()
        return f"<Score {name}: error {self.error:.2e} in {self.seconds:.2g} s>"


class _Scorer:
    def __init__(self, dataset: SPDEDataset, truth: Trajectories) -> None:
        box, shape = dataset._run.problem.basis_box, dataset._shape
        # Only sines and cosines stay orthogonal up to as many modes as there are points.
        modes = shape if box.is_fast else tuple(map(min, shape, dataset._run.modes))
        self._analysis: LinearMap = transforms.by_field(
            [transforms.analysis(b.axes, modes, box.shown(shape), EXACT) for b in box.by_field]
        )
        self._scale, self._truth = EXACT(series.cell_volumes(box, shape)).sqrt(), EXACT(truth)

    def _relative(self, ours: torch.Tensor, truth: torch.Tensor) -> float:
        return (((ours - truth) * self._scale).norm() / (truth * self._scale).norm()).item()

    def __call__(self, name: str, resolution: str, ours: Trajectories, seconds: float) -> Score:
        if ours.shape != (truth := self._truth).shape:
            raise InputError(
                f"{name} returned shape {tuple(ours.shape)}: return {tuple(truth.shape)}."
            )
        ours = EXACT(ours)
        own, true = (
            self._analysis(u[:, -1].flatten(1)).square().mean(0).sqrt() for u in (ours, truth)
        )
        # Fainter modes hold only the rounding of stored samples.
        seen = true > 1e-5 * true.max()
        spectrum = (own[seen] / true[seen] - 1).square().mean().sqrt().item()
        mean = self._relative(ours.mean(0), truth.mean(0))
        variance = self._relative(ours.var(0), truth.var(0)) if len(truth) > 1 else math.nan
        error = self._relative(ours, truth)
        return Score(name, resolution, error, mean, variance, spectrum, seconds)


@torch.no_grad()
def compare(
    models: Mapping[str, Model],
    dataset: SPDEDataset,
    solvers: Iterable[SolverChoice] = (),
    batch_size: int = 32,
) -> list[Score]:
    """Score each model, and each (scheme, modes, steps), against the dataset's samples.

    A model maps a batch with `initial`, `noise` and `parameters` to the solution. A solver's
    time includes drawing its noise, and a model's does not. Both are timed warm.

    Args:
        models: by name.
        dataset: the held-out samples.
        solvers: the coarser solves to compare with, on the same noise.
        batch_size: how many samples a model gets at once.

    Returns:
        The models' scores, and then the solvers'.
    """
    batch_size, rows = validate.count("batch_size", batch_size), np.arange(dataset.samples)
    coarse = [dataset._solved_by(*solver) for solver in solvers]
    inputs = dataset._simulate(rows)
    truth = inputs.pop("solution")
    score = _Scorer(dataset, truth)
    batches = [
        {name: part[first : first + batch_size] for name, part in inputs.items()}
        for first in range(0, len(rows), batch_size)
    ]
    scores = []
    for name, model in models.items():
        model(batches[0])
        watch = Stopwatch(truth.device)
        ours = torch.cat([model(batch) for batch in batches])
        scores.append(score(name, "", ours, watch.seconds))
    for other in coarse:
        other._evaluate(rows[:1], other._solution)
        watch = Stopwatch(truth.device)
        ours, resolution = (
            other._evaluate(rows, other._solution)[0],
            f"N={other._run.modes[0]} M={other._run.steps}",
        )
        scores.append(score(repr(other._run.scheme), resolution, ours, watch.seconds))
    return scores


def figure(scores: Sequence[Score], title: str = "") -> "Figure":
    """Error against seconds, with a line through each scheme's resolutions.

    Args:
        scores: as `compare` returns them.
        title: is drawn above the chart.
    """
    from .._display.error_chart import ErrorCurve, error_chart

    named = {score.name: [s for s in scores if s.name == score.name] for score in scores}
    curves = [
        ErrorCurve(n, [s.seconds for s in own], [s.error for s in own]) for n, own in named.items()
    ]
    return error_chart(curves, title, "seconds", "relative L² error")
