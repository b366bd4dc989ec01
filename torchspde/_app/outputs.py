"""What every task leaves in its folder."""

import contextlib
import dataclasses
import importlib.metadata
import os
import platform
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import yaml

from .._core import memory
from .._core.types import JsonDict
from .._jobs.job import Job
from .._jobs.reporting import compact, describe
from .._noise.address import NOISE_FORMAT
from .._runs import footprint
from .._runs.settings import Settings
from .._storage.files import replacing, write_text
from .._storage.identity import Identity, Verdict
from .._storage.tables import as_text
from . import console, format_1
from .config.schema import Config, Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from torch.utils.tensorboard import SummaryWriter

_DOTS_PER_INCH = 120
# TensorBoard's codes for the channels of an image.
RGB = 3
RGBA = 4
_PACKAGES = ("torchspde", "torch", "numpy", "scipy", "hydra-core")


def expanded(path: str) -> str:
    """`path` with ~ expanded. A name such as ~backup, which is no home, is a folder here."""
    path = os.path.expanduser(path)
    return os.path.abspath(path) if path.startswith("~") else path


def config_text(config: Config) -> str:
    """The resolved config, which `config=FILE` runs again."""
    versions: JsonDict = {"python": platform.python_version(), "noise_format": NOISE_FORMAT}
    for name in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    # A dt has become steps by now.
    content = config.model_dump(exclude={"dt"} if config.grid is not None else {"dt", "grid"})
    return yaml.safe_dump(content | {"versions": versions}, sort_keys=False)


@contextlib.contextmanager
def running(
    config: Config, options: Section, job: Job, identity: Callable[[], Identity]
) -> Iterator[Path]:
    """Hold the output folder, with the config written into it."""
    assert job.folder is not None
    folder = job.folder

    def reviewed() -> Identity:
        def review(verdict: Verdict, stored: JsonDict) -> Verdict:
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
    """Print what is about to be solved, and how."""
    console.say(f"{run.problem}\n{describe(run)}, {run.quadrature}: {details}\n")


def show_time_ahead(seconds: float | None) -> None:
    if seconds is not None:
        hours = seconds / 3600
        span = f"{hours:,.1f} hours" if hours >= 1 else f"{60 * hours:.0f} minutes"
        console.say(f"At the pace of the first steps, the samples will take about {span}.")


def show_dry_run(runs: Iterable[tuple[str, Settings, int]]) -> None:
    """Print sizes and costs. Each run comes with its name and the paths that it holds at once."""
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


def add_image(
    writer: "SummaryWriter", tag: str, encoded: bytes, width: int, height: int, colours: int
) -> None:
    """Show a PNG or a GIF in TensorBoard, whose own methods would draw and encode it again."""
    from tensorboard.compat.proto.summary_pb2 import Summary

    image = Summary.Image(
        width=width, height=height, colorspace=colours, encoded_image_string=encoded
    )
    assert writer.file_writer is not None
    writer.file_writer.add_summary(Summary(value=[Summary.Value(tag=tag, image=image)]))


def save_figure(path: Path, figure: "Figure") -> bytes:
    """Write the figure as a PNG file, and return that file's content."""
    with replacing(path) as partial:
        figure.savefig(partial, dpi=_DOTS_PER_INCH)
        return partial.read_bytes()


def publish(folder: Path, writer: "SummaryWriter", figures: Mapping[str, "Figure"]) -> None:
    """Save each figure in the folder, and show it in TensorBoard."""
    for name, figure in figures.items():
        png = save_figure(folder / "figures" / f"{name}.png", figure)
        width, height = (round(_DOTS_PER_INCH * inches) for inches in figure.get_size_inches())
        add_image(writer, name, png, width, height, RGBA)
