"""task=dataset: samples to files."""

import math
from pathlib import Path
from typing import Annotated

from ..._accuracy.kept_estimate import keep_estimate
from ..._core.errors import InputError
from ..._core.types import JsonDict
from ..._jobs.job import Job
from ..._studies.sweep import Headline
from ...ml._export import Export, block_size
from ...ml._files import FORMATS
from ...ml._mat_layout import MatOptions
from ...ml._splits import seconds_if_slow
from .. import console, outputs
from ..config import data
from ..config.schema import Config, Section, one_of
from ..outcomes import PATH_ERROR, Outcome, logged


class Mat(Section):
    """The keys under `task.mat`, which lay out the .mat files."""

    field: str | None = None
    noise: str | None = None
    endpoint: bool = True
    time_first: bool = False


class Options(data.DataOptions):
    """The keys of task=dataset. Their defaults are in conf/task/dataset.yaml."""

    title: str
    formats: list[Annotated[str, one_of(*FORMATS)]]
    mat: JsonDict = {}  # noqa: RUF012
    estimate_errors: bool = True


def run(config: Config, options: Options, job: Job) -> list[Outcome]:
    datasets = data.make_datasets(config, options)
    if not datasets or not options.formats or Path(options.title).name != options.title:
        raise InputError(
            "Give samples in task.splits, a format in task.formats and a plain task.title."
        )
    mat = MatOptions(**Mat.read(options.mat, "task.mat").model_dump())
    export = Export(datasets, options.title, options.formats, mat)
    first = next(iter(datasets.values()))
    outputs.show_run(first._run, data.summary(datasets))
    if config.dry_run:
        outputs.show_dry_run(
            (split, dataset._run, block_size(dataset)) for split, dataset in datasets.items()
        )
        return []
    with outputs.running(config, options, job, export.identity) as folder:
        outputs.show_time_ahead(seconds_if_slow(datasets, block_size(first)))
        with console.progress() as update:
            export.compute(job, update)
        if not job.ranks.is_writer:
            return []
        error = math.nan
        if options.estimate_errors:
            error, report = keep_estimate(folder, first.estimate_errors)
            console.say(report)
        notes = {"config": outputs.config_text(config), "discretization_error": error}
        for path, samples in export.assemble(folder, notes).items():
            console.say(f"{samples} samples in {path}")
        if "well" in options.formats and "train" not in datasets:
            console.say("There is no stats.yaml to normalise with: it needs samples in train.")
        results = {
            PATH_ERROR: Headline(error),
            "samples": Headline(float(sum(dataset.samples for dataset in datasets.values()))),
            "cost per path": Headline(float(first._run.evaluations.total)),
        }
        return logged(folder, config, Outcome(first._run.scheme, results))
