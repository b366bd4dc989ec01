"""What every task leaves in its folder."""

import contextlib
import dataclasses
import importlib.metadata
import platform
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from .._core import memory
from .._display.board import board as board
from .._jobs.job import Job
from .._noise.address import NOISE_FORMAT
from .._runs import footprint
from .._runs.settings import Settings
from .._storage.files import replacing, write_text
from .._storage.identity import Identity, Verdict
from .._studies.results import as_text, compact
from .._studies.study import describe
from . import console, format_1
from .config.schema import Config, Section

_PACKAGES = ("torchspde", "torch", "numpy", "scipy", "hydra-core")


def config_text(config: Config) -> str:
    """The resolved config, which `config=FILE` runs again."""
    versions: dict[str, Any] = {"python": platform.python_version(), "noise_format": NOISE_FORMAT}
    for name in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    # A dt has become steps by now.
    content = config.model_dump(exclude={"dt"})
    return yaml.safe_dump(content | {"versions": versions}, sort_keys=False)


@contextlib.contextmanager
def running(
    config: Config, options: Section, job: Job, identity: Callable[[], Identity]
) -> Iterator[Path]:
    """Hold the output folder, with the config written into it."""
    assert job.folder is not None
    folder = job.folder

    def reviewed() -> Identity:
        def review(verdict: Verdict, stored: dict[str, Any]) -> Verdict:
            return format_1.review(verdict, stored, folder, config, options.model_dump())

        return dataclasses.replace(identity(), review_format_1=review)

    with job.holding(reviewed):
        job.ranks.on_writer(lambda: write_text(folder / "config.yaml", config_text(config)))
        if job.growth:
            console.say(f"{folder} grows {job.growth}. Only what is new is computed.")
        yield folder
    console.say(f"Results are in {folder}")
    if (folder / "tensorboard").exists():
        console.say(f"To browse them: tensorboard --logdir {folder}")


def show_run(run: Settings, details: str) -> None:
    """What is about to be solved, and how."""
    console.say(f"{run.problem}\n{describe(run)}, {run.quadrature}: {details}\n")


def show_time_ahead(seconds: float | None) -> None:
    if seconds is not None:
        hours = seconds / 3600
        span = f"{hours:,.1f} hours" if hours >= 1 else f"{60 * hours:.0f} minutes"
        console.say(f"At the pace of the first steps, the samples will take about {span}.")


def show_dry_run(runs: Iterable[tuple[str, Settings, int]]) -> None:
    """Each run comes with its name and the number of paths that it holds at once."""
    rows = [
        (
            name,
            *(as_text(compact(shape)) for shape in (run.modes, run.noise_modes)),
            run.steps,
            len(run.paths),
            f"{run.evaluations.total:.3g}",
            memory.readable(footprint.working_bytes(run) + 3 * footprint.result_bytes(run, held)),
        )
        for name, run, held in runs
    ]
    columns = ("run", "N", "K", "M", "paths", "cost per path", "memory")
    console.table("Dry run: nothing is computed or written", columns, rows)


def publish(folder: Path, writer: Any, figures: Mapping[str, Any]) -> None:
    from tensorboard.compat.proto.summary_pb2 import Summary

    for name, figure in figures.items():
        with replacing(folder / "figures" / f"{name}.png") as partial:
            figure.savefig(partial, dpi=120)
            png = partial.read_bytes()
        # `add_figure` would draw it again.
        width, height = (round(120 * inches) for inches in figure.get_size_inches())
        image = Summary.Image(width=width, height=height, colorspace=4, encoded_image_string=png)
        writer.file_writer.add_summary(Summary(value=[Summary.Value(tag=name, image=image)]))
