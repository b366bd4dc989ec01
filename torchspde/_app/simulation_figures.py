"""A simulation's pictures, films and curves, in its folder and in TensorBoard."""

import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._display.board import add_time_series, board
from .._display.frames import Frames, ensemble_caption, snapshot_indices
from .._ensembles import pictures as ensemble_pictures
from .._ensembles.statistics import Statistics
from .._results.pictures import frames_of
from . import outputs

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


def _example_path(result: Statistics) -> Frames:
    """The first kept path that did not fail, or else the mean."""
    for row, values in enumerate(result.kept["values"]):
        if result.solution is not None and np.isfinite(values).all():
            return frames_of(result.solution, path=row)
    return ensemble_pictures.frames_of(result)


def _save_films(folder: Path, writer: "SummaryWriter", frames: Frames) -> None:
    """Save a film of each quantity, and show it in TensorBoard."""
    from .._display.films import Film

    for shown in frames.shown:
        film = Film(replace(frames, shown=[shown]))
        name = "animation_" + re.sub(r".*\|(.*)\|", r"\1_abs", shown.name)
        film.save(folder / "figures" / f"{name}.gif")
        outputs.add_image(writer, name, film.gif, *film.size, outputs.RGB)


def _log_curves(writer: "SummaryWriter", result: Statistics) -> None:
    frames = len(result.times)
    curves = {
        "field/mean": result.field.mean.reshape(frames, -1).mean(1),
        "field/variance": result.field.variance.reshape(frames, -1).mean(1),
    }
    for name, summary in result.functionals.items():
        tag = "field (functional)" if name == "field" else name
        curves |= {f"{tag}/mean": summary.mean, f"{tag}/margin": summary.mean_margin}
    add_time_series(writer, result.times, curves)


def draw(folder: Path, result: Statistics) -> None:
    """Draw one path, the statistics and whatever else was averaged. A mesh in 3D gets nothing."""
    # Imported late, since Matplotlib takes a while.
    from .._display import pictures

    assert result.solution is not None
    if result.solution._domain.bases[0].coordinates > 2:
        return
    path = _example_path(result)
    figures = {"space_time": pictures.space_time(path), "snapshots": pictures.snapshots(path)}
    alive = result.paths - result.left_out
    if alive > 1 and len(path.axes) == 1:
        figures["statistics"] = pictures.space_time(ensemble_pictures.frames_of(result))
    elif alive > 1:
        few = ensemble_pictures.frames_of(result, snapshot_indices(len(result.times)))
        figures["statistics"] = pictures.snapshots(few)
    words = ensemble_caption(alive, result.left_out)
    if result.functionals:
        figures["functionals"] = pictures.functionals(result.times, result.functionals, words)
    if result.correlations:
        figures["correlations"] = pictures.correlations(result.times, result.correlations, words)
    with board(folder) as writer:
        outputs.publish(folder, writer, figures)
        _log_curves(writer, result)
        if len(path.axes) > 1:
            _save_films(folder, writer, path)
