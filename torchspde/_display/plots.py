"""The layout of `plot`, on pyplot's figures or the user's own axes."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._core.errors import InputError
from . import pictures
from .frames import Frames
from .pictures import Inches, Movie, PanelGrid
from .style import COLOURS, VERBATIM, NotebookFigure

GivenAxes = Axes | Sequence[Axes] | None
Drawing = Figure | Axes | Sequence[Axes]


class _Drawn(NamedTuple):
    """The panels that were drawn on, and the caption that they still need."""

    panels: PanelGrid
    caption: str


def _listed_axes(ax: GivenAxes) -> list[Axes]:
    given = list(np.ravel(np.array(ax, object)))
    if not given or not all(isinstance(panel, Axes) for panel in given):
        raise InputError(f"ax={ax!r:.60} is not valid: give a Matplotlib Axes, or a list of them.")
    return given


def _panels(ax: GivenAxes, rows: int, columns: int, size: Inches) -> PanelGrid:
    """The user's axes in so many rows and columns, or else those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        inches = (size.width * columns + 0.8, size.height * rows + 0.3)
        figure = pyplot.figure(figsize=inches, layout="constrained", FigureClass=NotebookFigure)
        return figure.subplots(rows, columns, squeeze=False)
    given = _listed_axes(ax)
    if len(given) != rows * columns:
        raise InputError(
            f"ax has {len(given)} axes, and this plot has {rows * columns} panels. Give as many, "
            "or choose one field and one time with field= and t=."
        )
    return np.array(given, object).reshape(rows, columns)


def _curve_caption(frames: Frames) -> str:
    return frames.caption if frames.spread is None else f"mean ± std of {frames.caption}"


def _draw_curves(panel: Axes, frames: Frames, fields: Sequence[int], own_figure: bool) -> None:
    """Draw a curve for each of `fields` at each time."""
    (x,) = frames.grid
    # On the user's axes the colours go on from what is drawn there already.
    colours = itertools.cycle(COLOURS if own_figure else [None])
    for field, frame in itertools.product(fields, range(len(frames.times))):
        label = f"t = {frames.times[frame]:.4g}"
        if len(fields) > 1:
            label = f"{frames.names[field]}, {label}"
        # Other plots may share the user's axes, so there each curve says what it is.
        if not own_figure:
            label += f", {_curve_caption(frames)}"
        centre = frames.centre[frame, field]
        (line,) = panel.plot(x, centre, color=next(colours), label=label)
        if frames.spread is not None:
            spread = frames.spread[frame, field]
            panel.fill_between(
                x, centre - spread, centre + spread, color=line.get_color(), alpha=0.25, linewidth=0
            )
    panel.set_xlabel("x")
    panel.set_ylabel(", ".join(frames.names[field] for field in fields), **VERBATIM)
    panel.legend(fontsize="small")


def _as_curves(frames: Frames, ax: GivenAxes, on_one_panel: bool) -> _Drawn:
    fields = list(range(len(frames.names)))
    groups = [fields] if on_one_panel else [[field] for field in fields]
    panels = _panels(ax, 1, len(groups), Inches(5.0, 3.4))
    for panel, group in zip(panels.flat, groups, strict=True):
        _draw_curves(panel, frames, group, own_figure=ax is None)
    return _Drawn(panels, _curve_caption(frames))


def _movies(frames: Frames, with_spread: bool) -> dict[str, Movie]:
    """What to draw as images, by title."""
    movies = {}
    for field, name in enumerate(frames.names):
        title = name if frames.spread is None else f"mean of {name}"
        movies[title] = frames.centre[:, field]
        if frames.spread is not None and with_spread:
            movies[f"standard deviation of {name}"] = frames.spread[:, field]
    return movies


def _aspect(frames: Frames) -> float:
    """The height of an image over its width, within limits."""
    extents = [np.ptp(x) for x in frames.grid[:2]]
    if len(extents) < 2 or not all(extents):
        return 1.0
    return float(np.clip(extents[1] / extents[0], 0.3, 1.5))


def _as_images(frames: Frames, ax: GivenAxes, on_one_panel: bool) -> _Drawn:
    movies = _movies(frames, with_spread=not on_one_panel)
    aspect = _aspect(frames)
    if len(frames.grid) > 1 and len(frames.times) > 1:
        panels = _panels(ax, len(movies), len(frames.times), Inches(2.8, 0.7 + 2.2 * aspect))
        panels_by_movie = panels
    else:
        # A mean and its standard deviation stand side by side.
        rows = len(frames.names) if len(movies) > len(frames.names) else 1
        panels = _panels(ax, rows, len(movies) // rows, Inches(4.0, 0.7 + 2.8 * aspect))
        panels_by_movie = panels.reshape(-1, 1)
    for row, (title, movie) in zip(panels_by_movie, movies.items(), strict=True):
        if len(frames.grid) == 1:
            pictures.draw_space_time(row[0], frames.times, frames.grid, title, movie)
        else:
            pictures.draw_snapshots(row, frames.times, frames.grid, title, movie)
    caption = frames.caption
    if len(frames.grid) == 3:
        z = frames.grid[2]
        caption += f", slice at z = {z[len(z) // 2]:.3g}"
    return _Drawn(panels, caption)


def draw(frames: Frames, all_times: bool, ax: GivenAxes) -> Drawing:
    """Draw the frames, and return the new figure, or `ax` if that is given."""
    on_one_panel = ax is not None and len(_listed_axes(ax)) == 1
    has_curves = len(frames.grid) == 1 and not (all_times and len(frames.times) > 2)
    layout = _as_curves if has_curves else _as_images
    panels, caption = layout(frames, ax, on_one_panel)
    first = panels[0, 0]
    if ax is None:
        first.figure.suptitle(caption, fontsize="medium", **VERBATIM)
        return first.figure
    if not has_curves:
        first.set_title(f"{first.get_title()}\n{caption}", fontsize="medium", **VERBATIM)
    return ax
