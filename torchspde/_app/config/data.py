"""The keys that the dataset and train tasks share."""

from collections.abc import Mapping
from typing import Annotated

from torch import Tensor

from ..._core.errors import InputError
from ..._core.phrases import only_if
from ..._core.stored import stored_as
from ..._core.types import Content, JsonDict
from ..._operators.spde import SPDE
from ...ml import SPDEDataset
from . import objects
from .recipes import recipe
from .schema import Config, Count, Natural, Real, Section, Sizes, one_of


class Splits(Section):
    """The number of samples in each split."""

    train: Natural
    valid: Natural
    test: Natural


class DataOptions(Section):
    """The keys under `task` that say which samples to make."""

    saves: Count
    burn_in: Real = 0.0
    points: Sizes
    splits: JsonDict
    vary: dict[str, tuple[Real, Real]]
    precision: Annotated[str, one_of("float32", "float64")]


@stored_as("_Maker", "recipe")
class _ProblemFactory:
    """The problem as a function of its varied parameters. Its fingerprint is the recipe's."""

    def __init__(self, content: Content) -> None:
        self.recipe = recipe(content)
        self._content = content

    def __call__(self, **varied: Tensor) -> SPDE:
        return objects.make_problem(self._content, **varied)


def _check_trainable(problem: SPDE) -> None:
    if problem.domain.has_paired_points or len(problem.noise_channels()) > problem.fields:
        raise InputError(
            "task=train takes neither a mesh nor the vector noise of div(dW). Make the samples "
            "with task=dataset or ts.ml.SPDEDataset, and train on them in your own loop."
        )


def make_datasets(config: Config, options: DataOptions) -> dict[str, SPDEDataset]:
    """A dataset for each split that has samples."""
    make = _ProblemFactory(config.problem)
    example = make()
    if str(config.task["name"]).lower() == "train":
        _check_trainable(example)
    shared = config.model_dump(include={"modes", "noise_modes", "steps"}) | config.solver_options
    shared |= options.model_dump(include={"saves", "burn_in", "points", "vary", "precision"})
    scheme = objects.chosen_scheme(config.scheme, example)
    splits = Splits.read(options.splits, "task.splits")
    problem = make if options.vary else example
    return {
        split: SPDEDataset(problem, scheme, **shared | {"samples": count, "split": split})
        for split, count in splits
        if count
    }


def summary(datasets: Mapping[str, SPDEDataset]) -> str:
    """The samples, frames and varied parameters, in a line or two."""
    first = next(iter(datasets.values()))
    counts = ", ".join(f"{dataset.samples} {split}" for split, dataset in datasets.items())
    ranges = ", ".join(f"{name} in [{low:g}, {high:g}]" for name, (low, high) in first.vary.items())
    varied = only_if(ranges, f"\nEach sample draws {ranges}. The equation is shown at the middle.")
    late = only_if(first.times[0], f" from t = {first.times[0]:g}")
    return f"{counts} samples, {first.saves + 1} frames{late}{varied}"
