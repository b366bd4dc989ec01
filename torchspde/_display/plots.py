"""The layout of `plot`, on pyplot's figures or the user's own axes."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._core.errors import InputError
from . import pictures
from .frames import Frames
from .style import COLOURS, VERBATIM, NotebookFigure


def _given_axes(ax: Any) -> list[Axes]:
    given = list(np.ravel(np.array(ax, object)))
    if not given or not all(isinstance(panel, Axes) for panel in given):
        raise InputError(f"ax={ax!r:.60} is not valid: give a Matplotlib Axes, or a list of them.")
    return given


def _panels(ax: Any, rows: int, columns: int, size: tuple[float, float]) -> Any:
    if ax is None:
        from matplotlib import pyplot

        inches = (size[0] * columns + 0.8, size[1] * rows + 0.3)
        figure = pyplot.figure(figsize=inches, layout="constrained", FigureClass=NotebookFigure)
        return figure.subplots(rows, columns, squeeze=False)
    given = _given_axes(ax)
    if len(given) != rows * columns:
        raise InputError(
            f"ax has {len(given)} axes, and this plot has {rows * columns} panels. Give as many, "
            "or choose one field and one time with field= and t=."
        )
    return np.array(given, object).reshape(rows, columns)


def _description(frames: Frames) -> str:
    return "mean ± std of " * (frames.spread is not None) + frames.caption


def _curves(panel: Axes, frames: Frames, fields: Sequence[int], own_figure: bool) -> None:
    (x,), pairs = frames.grid, list(itertools.product(fields, range(len(frames.times))))
    # On the user's axes the colours go on from what is drawn there already.
    colours = itertools.cycle(COLOURS if own_figure else [None])
    for (field, frame), colour in zip(pairs, colours, strict=False):
        centre, label = frames.centre[frame, field], f"t = {frames.times[frame]:.4g}"
        label = f"{frames.names[field]}, {label}" if len(fields) > 1 else label
        # Other plots may share the user's axes, so there each curve says what it is.
        if not own_figure:
            label += f", {_description(frames)}"
        (line,) = panel.plot(x, centre, color=colour, label=label)
        if frames.spread is not None:
            band = (centre + sign * frames.spread[frame, field] for sign in (-1, 1))
            panel.fill_between(x, *band, color=line.get_color(), alpha=0.25, linewidth=0)
    panel.set_xlabel("x")
    panel.set_ylabel(", ".join(frames.names[field] for field in fields), **VERBATIM)
    panel.legend(fontsize="small")


def _profiles(frames: Frames, ax: Any, alone: bool) -> tuple[Any, str]:
    fields = range(len(frames.names))
    groups = [list(fields)] if alone else [[field] for field in fields]
    panels = _panels(ax, 1, len(groups), (5.0, 3.4))
    for panel, group in zip(panels.flat, groups, strict=True):
        _curves(panel, frames, group, ax is None)
    return panels, _description(frames)


def _images(frames: Frames, ax: Any, alone: bool) -> tuple[Any, str]:
    parts = {"{}": frames.centre}
    if frames.spread is not None:
        parts = {"mean of {}": frames.centre}
        parts |= {} if alone else {"standard deviation of {}": frames.spread}
    movies = {
        form.format(name): part[:, field]
        for field, name in enumerate(frames.names)
        for form, part in parts.items()
    }
    extents = [np.ptp(x) for x in frames.grid[:2]]
    aspect = np.clip(extents[1] / extents[0], 0.3, 1.5) if len(extents) > 1 and all(extents) else 1
    if len(frames.grid) > 1 and len(frames.times) > 1:
        panels = rows = _panels(ax, len(movies), len(frames.times), (2.8, 0.7 + 2.2 * aspect))
    else:
        shape = (len(frames.names), 2) if len(parts) > 1 else (1, len(movies))
        panels = _panels(ax, *shape, (4.0, 0.7 + 2.8 * aspect))
        rows = panels.reshape(-1, 1)
    for row, (name, movie) in zip(rows, movies.items(), strict=True):
        if len(frames.grid) == 1:
            pictures.draw_space_time(row[0], frames.times, frames.grid, name, movie)
        else:
            pictures.draw_snapshots(row, frames.times, frames.grid, name, movie)
    cut = "".join(f", slice at z = {z[len(z) // 2]:.3g}" for z in frames.grid[2:])
    return panels, frames.caption + cut


def draw(frames: Frames, all_times: bool, ax: Any) -> Any:
    """Returns the new figure, or `ax` if that is given."""
    alone = ax is not None and len(_given_axes(ax)) == 1
    as_curves = len(frames.grid) == 1 and not (all_times and len(frames.times) > 2)
    panels, caption = (_profiles if as_curves else _images)(frames, ax, alone)
    first = panels[0, 0]
    if ax is None:
        first.figure.suptitle(caption, fontsize="medium", **VERBATIM)
        return first.figure
    if not as_curves:
        first.set_title(f"{first.get_title()}\n{caption}", fontsize="medium", **VERBATIM)
    return ax
