"""Pictures of fields. A box in 3D is shown by its middle slice in z, and a sphere as a map."""

import io
import math
from collections.abc import Mapping, Sequence
from typing import Annotated, NamedTuple, TypedDict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from PIL import Image

from .frames import Coordinate, snapshot_indices
from .maps import MAP_EXTENT, MapGrid, draw_graticule, projected
from .style import COLOURS, VERBATIM

Movie = Annotated[np.ndarray, "times *points"]
# Matplotlib's axes, as its `subplots` gives them.
PanelGrid = Annotated[np.ndarray, "rows columns"]
PanelRow = Annotated[np.ndarray, "columns"]


class Inches(NamedTuple):
    """The size of one panel."""

    width: float
    height: float


class _ColourScale(TypedDict):
    """The arguments that tell Matplotlib how values become colours."""

    cmap: str
    vmin: float
    vmax: float


def _in_plane(movie: Movie) -> Movie:
    """The movie, or its middle slice in z if it has three dimensions."""
    return movie[..., movie.shape[-1] // 2] if movie.ndim == 4 else movie


def _colours(values: np.ndarray) -> _ColourScale:
    """A scale centred on 0 for values that clearly take both signs, and else one that rises."""
    finite = values[np.isfinite(values)]
    low = finite.min() if finite.size else 0.0
    high = finite.max() if finite.size else 0.0
    largest = max(-low, high)
    if min(-low, high) > 0.2 * largest:
        return {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def _panels(rows: int, columns: int, size: Inches) -> tuple[Figure, PanelGrid]:
    figure = Figure(figsize=(size.width * columns + 0.8, size.height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def draw_space_time(
    panel: Axes, times: Coordinate, grid: Sequence[Coordinate], name: str, movie: Movie
) -> None:
    """Draw time against x, along the line through the middle of the other axes."""
    line = movie[(..., *(size // 2 for size in movie.shape[2:]))]
    mesh = panel.pcolormesh(
        grid[0], times, line, shading="nearest", rasterized=True, **_colours(line)
    )
    panel.figure.colorbar(mesh, ax=panel)
    panel.set(xlabel="lon" if isinstance(grid, MapGrid) else "x", ylabel="t")
    if len(times) > 1:
        panel.set_ylim(times[0], times[-1])
    panel.set_title(name, **VERBATIM)


def _draw_frame(
    panel: Axes, grid: Sequence[Coordinate], frame: np.ndarray, scale: _ColourScale
) -> ScalarMappable:
    if isinstance(grid, MapGrid):
        image = panel.imshow(projected(grid, frame).T, origin="lower", extent=MAP_EXTENT, **scale)
        draw_graticule(panel)
        return image
    mesh = panel.pcolormesh(*grid[:2], frame.T, shading="nearest", rasterized=True, **scale)
    panel.set(xlabel="x", aspect="equal")
    return mesh


def draw_snapshots(
    row: PanelRow, times: Coordinate, grid: Sequence[Coordinate], name: str, movie: Movie
) -> None:
    """Draw a frame on each panel of `row`, with one colour scale."""
    frames = _in_plane(movie)
    scale = _colours(frames)
    for panel, frame, time in zip(row, frames, times, strict=True):
        mesh = _draw_frame(panel, grid, frame, scale)
        panel.set_title(f"{name}, t = {time:.4g}", fontsize="medium", **VERBATIM)
    row[0].set_ylabel("y")
    row[0].figure.colorbar(mesh, ax=row, shrink=0.8)


def space_time(
    times: Coordinate, grid: Sequence[Coordinate], movies: Mapping[str, Movie]
) -> Figure:
    """A figure of time against x, with a panel for each movie."""
    columns = 2 if len(movies) == 4 else min(len(movies), 3)
    figure, panels = _panels(math.ceil(len(movies) / columns), columns, Inches(3.8, 3.1))
    for panel, (name, movie) in zip(panels.flat, movies.items(), strict=False):
        draw_space_time(panel, times, grid, name, movie)
    for spare in panels.flat[len(movies) :]:
        spare.remove()
    return figure


def snapshots(times: Coordinate, grid: Sequence[Coordinate], movies: Mapping[str, Movie]) -> Figure:
    """A figure of each movie at a few times, as curves or as images."""
    chosen = snapshot_indices(len(times))
    if len(grid) == 1:
        figure, panels = _panels(1, len(movies), Inches(5.0, 3.4))
        for panel, (name, movie) in zip(panels.flat, movies.items(), strict=True):
            for index, colour in zip(chosen, COLOURS, strict=False):
                panel.plot(grid[0], movie[index], color=colour, label=f"t = {times[index]:.3g}")
            panel.set_xlabel("x")
            panel.set_title(name, **VERBATIM)
        panels[0, 0].legend(fontsize="small")
        return figure
    size = Inches(3.2, 2.0) if isinstance(grid, MapGrid) else Inches(2.6, 2.8)
    figure, panels = _panels(len(movies), len(chosen), size)
    for row, (name, movie) in zip(panels, movies.items(), strict=True):
        draw_snapshots(row, times[chosen], grid, name, movie[chosen])
    return figure


def functionals(times: Coordinate, summaries: Mapping[str, Sequence[np.ndarray]]) -> Figure:
    """A figure of each functional in time. A summary starts with the mean and its margin."""
    figure, panels = _panels(1, len(summaries), Inches(4.0, 3.1))
    for panel, (name, (mean, margin, *_)) in zip(panels.flat, summaries.items(), strict=True):
        panel.plot(times, mean, color=COLOURS[0])
        panel.fill_between(times, mean - margin, mean + margin, color=COLOURS[0], alpha=0.25)
        panel.set_xlabel("t")
        panel.set_title(f"{name}: mean, 95% interval", **VERBATIM)
    return figure


def animation(movie: Movie, grid: Sequence[Coordinate] = ()) -> tuple[bytes, tuple[int, int]]:
    """The movie as a GIF, and its width and height."""
    from matplotlib import colormaps, colors

    frames = projected(grid, movie) if isinstance(grid, MapGrid) else _in_plane(movie)
    scale = _colours(frames)
    # An image lists its rows from the top down.
    images = frames.swapaxes(1, 2)[:, ::-1]
    scaled = colors.Normalize(scale["vmin"], scale["vmax"])(images)
    zoom = max(1, 384 // max(frames.shape[1:]))
    size = frames.shape[1] * zoom, frames.shape[2] * zoom
    pixels = colormaps[scale["cmap"]].with_extremes(bad="white")(scaled, bytes=True)[..., :3]
    first, *rest = (
        Image.fromarray(frame).resize(size, Image.Resampling.BICUBIC) for frame in pixels
    )
    content = io.BytesIO()
    first.save(content, "GIF", save_all=True, append_images=rest, duration=100, loop=0)
    return content.getvalue(), size
