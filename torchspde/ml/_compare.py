"""A surrogate and the schemes on the same held-out paths."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch

from .._bases.grids import EXACT
from .._checks.role import solving
from .._core import validate
from .._core.errors import InputError
from .._core.types import PerMode, Size
from .._runs.stopwatch import Stopwatch
from .._schemes.base import Stepper
from ._dataset import Batch, SPDEDataset, Trajectories

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Model = Callable[[Batch], Trajectories]
# A scheme, its modes and its steps.
SolverChoice = tuple[Stepper | None, Size, int]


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
    """Scores predictions against the `truth`, which are a dataset's own solutions."""

    def __init__(self, dataset: SPDEDataset, truth: Trajectories) -> None:
        domain = dataset._run.problem.domain
        shape = dataset._shape
        # Only sines and cosines stay orthogonal up to as many modes as there are points.
        modes = shape if domain.is_fast else tuple(map(min, shape, dataset._run.modes))
        self._analysis = domain.analysis(modes, domain.result_grids(shape), EXACT)
        self._root_weights = EXACT(domain.result_weights(shape)).sqrt()
        self._truth = EXACT(truth)

    def _relative_error(self, ours: torch.Tensor, truth: torch.Tensor) -> float:
        error = ((ours - truth) * self._root_weights).norm()
        return (error / (truth * self._root_weights).norm()).item()

    def _final_amplitudes(self, paths: Trajectories) -> PerMode:
        """The root mean square of each mode at the last time."""
        return self._analysis(paths[:, -1].flatten(1)).square().mean(0).sqrt()

    def _spectrum_error(self, ours: Trajectories) -> float:
        own = self._final_amplitudes(ours)
        true = self._final_amplitudes(self._truth)
        # Fainter modes hold only the rounding of stored samples.
        seen = true > 1e-5 * true.max()
        return (own[seen] / true[seen] - 1).square().mean().sqrt().item()

    def __call__(self, name: str, resolution: str, ours: Trajectories, seconds: float) -> Score:
        truth = self._truth
        if ours.shape != truth.shape:
            raise InputError(
                f"{name} returned shape {tuple(ours.shape)}: return {tuple(truth.shape)}."
            )
        ours = EXACT(ours)
        variance_error = math.nan
        if len(truth) > 1:
            variance_error = self._relative_error(ours.var(0), truth.var(0))
        return Score(
            name=name,
            resolution=resolution,
            error=self._relative_error(ours, truth),
            mean_error=self._relative_error(ours.mean(0), truth.mean(0)),
            variance_error=variance_error,
            spectrum_error=self._spectrum_error(ours),
            seconds=seconds,
        )


@torch.no_grad()
def compare(
    models: Mapping[str, Model],
    dataset: SPDEDataset,
    solvers: Iterable[SolverChoice] = (),
    batch_size: int = 32,
) -> list[Score]:
    """Score each model, and each (scheme, modes, steps), against the dataset's samples.

    A model maps a batch with `initial`, `noise`, any `jumps` and `parameters` to the solution. A
    solver's time includes drawing its noise, and a model's does not. Both are timed warm.

    Args:
        models: by name.
        dataset: the held-out samples.
        solvers: the coarser solves to compare with, on the same noise. A scheme of None is the
            default of `ts.solve`.
        batch_size: how many samples a model gets at once.

    Returns:
        The models' scores, and then the solvers'.
    """
    batch_size = validate.count("batch_size", batch_size)
    rows = np.arange(dataset.samples)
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
        with solving("level"):
            other._evaluate(rows[:1], other._solution)
            watch = Stopwatch(truth.device)
            (ours,) = other._evaluate(rows, other._solution)
        resolution = f"N={other._run.modes[0]} M={other._run.steps}"
        scores.append(score(repr(other._run.scheme), resolution, ours, watch.seconds))
    return scores


def figure(scores: Sequence[Score], title: str = "") -> "Figure":
    """Error against seconds, with a line through each scheme's resolutions.

    Args:
        scores: as `compare` returns them.
        title: is drawn above the chart.
    """
    from .._display.error_chart import ErrorCurve, error_chart

    curves = []
    for name in dict.fromkeys(score.name for score in scores):
        own = [score for score in scores if score.name == name]
        seconds = [score.seconds for score in own]
        curves.append(ErrorCurve(name, seconds, [score.error for score in own]))
    return error_chart(curves, title, "seconds", "relative L² error")
