"""Pictures of fields. Three dimensions are shown by the middle slice in z."""

import io
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from .frames import Axis, snapshot_indices
from .style import COLOURS, VERBATIM

Movie = Annotated[np.ndarray, "times *points"]


def _flat(movie: Movie) -> Movie:
    return movie[..., movie.shape[-1] // 2] if movie.ndim == 4 else movie


def _colours(values: np.ndarray) -> dict[str, Any]:
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    if min(-low, high) > 0.2 * max(-low, high):
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def _panels(rows: int, columns: int, size: tuple[float, float]) -> tuple[Figure, Any]:
    figure = Figure(figsize=(size[0] * columns + 0.8, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def draw_space_time(
    panel: Axes, times: Axis, grid: Sequence[Axis], name: str, movie: Movie
) -> None:
    """Time against x, along the line through the middle of the other axes."""
    line = movie[(..., *(size // 2 for size in movie.shape[2:]))]
    mesh = panel.pcolormesh(
        grid[0], times, line, shading="nearest", rasterized=True, **_colours(line)
    )
    panel.figure.colorbar(mesh, ax=panel)
    panel.set(xlabel="x", ylabel="t")
    if len(times) > 1:
        panel.set_ylim(times[0], times[-1])
    panel.set_title(name, **VERBATIM)


def draw_snapshots(row: Any, times: Axis, grid: Sequence[Axis], name: str, movie: Movie) -> None:
    """A frame on each panel of `row`, with one colour scale."""
    frames = _flat(movie)
    style = {"shading": "nearest", "rasterized": True} | _colours(frames)
    for panel, frame, time in zip(row, frames, times, strict=True):
        mesh = panel.pcolormesh(*grid[:2], frame.T, **style)
        panel.set(xlabel="x", aspect="equal")
        panel.set_title(f"{name}, t = {time:.4g}", fontsize="medium", **VERBATIM)
    row[0].set_ylabel("y")
    row[0].figure.colorbar(mesh, ax=row, shrink=0.8)


def space_time(times: Axis, grid: Sequence[Axis], movies: Mapping[str, Movie]) -> Figure:
    columns = 2 if len(movies) == 4 else min(len(movies), 3)
    figure, panels = _panels(-(-len(movies) // columns), columns, (3.8, 3.1))
    for panel, (name, movie) in zip(panels.flat, movies.items(), strict=False):
        draw_space_time(panel, times, grid, name, movie)
    for spare in panels.flat[len(movies) :]:
        spare.remove()
    return figure


def snapshots(times: Axis, grid: Sequence[Axis], movies: Mapping[str, Movie]) -> Figure:
    chosen = snapshot_indices(len(times))
    if len(grid) == 1:
        figure, panels = _panels(1, len(movies), (5.0, 3.4))
        for panel, (name, movie) in zip(panels.flat, movies.items(), strict=True):
            for index, colour in zip(chosen, COLOURS, strict=False):
                panel.plot(grid[0], movie[index], color=colour, label=f"t = {times[index]:.3g}")
            panel.set_xlabel("x")
            panel.set_title(name, **VERBATIM)
        panels[0, 0].legend(fontsize="small")
        return figure
    figure, panels = _panels(len(movies), len(chosen), (2.6, 2.8))
    for row, (name, movie) in zip(panels, movies.items(), strict=True):
        draw_snapshots(row, times[chosen], grid, name, movie[chosen])
    return figure


def functionals(times: Axis, summaries: Mapping[str, Sequence[np.ndarray]]) -> Figure:
    """Each summary starts with the mean and its margin."""
    figure, panels = _panels(1, len(summaries), (4.0, 3.1))
    for panel, (name, (mean, margin, *_)) in zip(panels.flat, summaries.items(), strict=True):
        panel.plot(times, mean, color=COLOURS[0])
        panel.fill_between(times, mean - margin, mean + margin, color=COLOURS[0], alpha=0.25)
        panel.set_xlabel("t")
        panel.set_title(f"{name}: mean, 95% interval", **VERBATIM)
    return figure


def animation(movie: Movie) -> tuple[bytes, tuple[int, int]]:
    """A GIF, and its width and height."""
    from matplotlib import colormaps, colors

    frames = _flat(movie)
    style = _colours(frames)
    scaled = colors.Normalize(style["vmin"], style["vmax"])(frames.swapaxes(1, 2)[:, ::-1])
    zoom = max(1, 384 // max(frames.shape[1:]))
    size = frames.shape[1] * zoom, frames.shape[2] * zoom
    pixels = colormaps[style["cmap"]].with_extremes(bad="white")(scaled, bytes=True)[..., :3]
    first, *rest = (
        Image.fromarray(frame).resize(size, Image.Resampling.BICUBIC) for frame in pixels
    )
    content = io.BytesIO()
    first.save(content, "GIF", save_all=True, append_images=rest, duration=100, loop=0)
    return content.getvalue(), size
