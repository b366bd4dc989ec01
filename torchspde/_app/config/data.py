"""The keys that the dataset and train tasks share."""

import functools
from typing import Annotated, Any

from ..._jobs.keys import key_of
from ...ml import SPDEDataset
from . import objects
from .schema import Config, Count, Natural, Real, Section, Sizes, one_of


class Splits(Section):
    train: Natural
    valid: Natural
    test: Natural


class DataOptions(Section):
    saves: Count
    points: Sizes
    splits: dict[str, Any]
    vary: dict[str, tuple[Real, Real]]
    precision: Annotated[str, one_of("float32", "float64")]


def make_datasets(config: Config, options: DataOptions) -> dict[str, SPDEDataset]:
    """One for each split that has samples."""
    make = functools.partial(objects.make_problem, config.problem)
    example = make()
    shared = config.model_dump(include={"modes", "noise_modes", "steps"}) | config.solver_options
    shared |= options.model_dump(include={"saves", "points", "vary", "precision"})
    scheme, splits = (
        objects.chosen_scheme(config.scheme, example),
        Splits.read(options.splits, "task.splits"),
    )
    problem = make if options.vary else example
    return {
        split: SPDEDataset(problem, scheme, **shared | {"samples": count, "split": split})
        for split, count in splits
        if count
    }


def identity(task: str, options: Section, datasets: dict[str, SPDEDataset]) -> dict[str, Any]:
    keys = [key_of(dataset._run).text for dataset in datasets.values()]
    return {"task": task, "options": options.model_dump(), "equation, resolution or seed": keys}
