"""A simulation's pictures, films and curves, in its folder and in TensorBoard."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._display.board import add_time_series, board
from .._display.clouds import is_cylinder, rasterized
from .._display.maps import grid_of
from .._ensembles.statistics import Statistics
from .._storage.files import Arrays, replacing
from . import outputs

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


def _by_field(result: Statistics, movie: np.ndarray, title: str = "{}") -> Arrays:
    """Each field of a movie shaped (times, [fields,] *points), under a title with its name."""
    names = result.field_names
    parts = movie.swapaxes(0, 1) if len(names) > 1 else [movie]
    return {title.format(name): part for name, part in zip(names, parts, strict=True)}


def _example_path(result: Statistics) -> Arrays:
    """The first kept path that did not fail, or else the mean."""
    for values in result.kept["values"]:
        if np.isfinite(values).all():
            return _by_field(result, values)
    return _by_field(result, result.field.mean, "mean of {}")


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
    """Draw one path, the mean and the variance, and the functionals. A mesh in 3D gets nothing."""
    # Imported late, since Matplotlib takes a while.
    from .._display import pictures

    times = result.times
    grid = grid_of(result.axes)
    path = _example_path(result)
    statistics = _by_field(result, result.field.mean, "mean of {}")
    statistics |= _by_field(result, result.field.variance, "variance of {}")
    if result.cells is not None:
        points = grid
        if len(points) > 2 and not is_cylinder(points, result.field.mean):
            return
        for movies in (path, statistics):
            grid, images = rasterized(points, result.cells, *movies.values())
            movies.update(zip(movies, images, strict=True))

    figures = {
        "space_time": pictures.space_time(times, grid, path),
        "snapshots": pictures.snapshots(times, grid, path),
    }
    if result.paths - result.left_out > 1:
        picture_of = pictures.space_time if len(grid) == 1 else pictures.snapshots
        figures["statistics"] = picture_of(times, grid, statistics)
    if result.functionals:
        figures["functionals"] = pictures.functionals(times, result.functionals)
    with board(folder) as writer:
        outputs.publish(folder, writer, figures)
        _log_curves(writer, result)
        if len(grid) > 1:
            for name, movie in path.items():
                gif, (width, height) = pictures.animation(movie, grid)
                with replacing(folder / "figures" / f"animation_{name}.gif") as partial:
                    partial.write_bytes(gif)
                outputs.add_image(writer, f"animation_{name}", gif, width, height, outputs.RGB)
