"""The layout of `plot`, on a new figure or the user's own axes."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._core.errors import InputError
from . import panels
from .frames import Frames, Shown
from .style import COLOURS, VERBATIM, NotebookFigure

GivenAxes = Axes | Sequence[Axes] | None
Drawing = Figure | Axes | Sequence[Axes]
_LETTERS_PER_INCH = 9


class Layout(NamedTuple):
    """How many panels a figure has, how many stand in a row, and the inches of each."""

    panels: int
    columns: int
    width: float
    height: float

    def on(self, figure: Figure) -> list[Axes]:
        """Give an empty figure its size and its panels."""
        rows = math.ceil(self.panels / self.columns)
        figure.set_size_inches(self.width * self.columns + 0.8, self.height * rows + 0.3)
        figure.set_layout_engine("compressed")
        return [figure.add_subplot(rows, self.columns, n + 1) for n in range(self.panels)]


def in_rows(count: int, width: float, height: float, in_pairs: bool = False) -> Layout:
    """The layout of so many panels, of which at most three stand side by side."""
    columns = 2 if in_pairs or count == 4 else 3
    return Layout(count, min(count, columns), width, height)


def _aspect(frames: Frames) -> float:
    return float(np.clip(panels.aspect_of(frames), 0.3, 1.5))


def layout_of_images(frames: Frames, count: int) -> Layout:
    """That of one image of each movie. A mean and its standard deviation stand side by side."""
    return in_rows(count, 4.0, 0.7 + 2.8 * _aspect(frames), frames.has_spread)


def _listed_axes(ax: GivenAxes) -> list[Axes]:
    given = list(np.ravel(np.array(ax, object)))
    if not given or not all(isinstance(panel, Axes) for panel in given):
        raise InputError(f"ax={ax!r:.60} is not valid: give a Matplotlib Axes, or a list of them.")
    return given


def _panels(target: Figure | list[Axes], layout: Layout) -> list[Axes]:
    if isinstance(target, Figure):
        return layout.on(target)
    if len(target) != layout.panels:
        raise InputError(
            f"ax has {len(target)} axes, and this plot has {layout.panels} panels. Give as many, "
            "or choose one field and one time with field= and t=."
        )
    return target


def curve_caption(frames: Frames) -> str:
    return f"mean ± std of {frames.caption}" if frames.has_spread else frames.caption


def _draw_curves(panel: Axes, frames: Frames, shown: Sequence[Shown], own_figure: bool) -> None:
    """Draw a curve for each of the quantities `shown`, at each time."""
    ((axis, x),) = frames.axes.items()
    # On the user's axes the colours go on from what is drawn there already.
    colours = itertools.cycle(COLOURS if own_figure else [None])
    for each, (frame, label) in itertools.product(shown, enumerate(frames.time_labels())):
        if len(shown) > 1:
            label = f"{each.name}, {label}"
        # Other plots may share the user's axes, so there each curve says what it is.
        if not own_figure:
            label += f", {frames.caption if each.spread is None else curve_caption(frames)}"
        centre = each.centre[frame]
        (line,) = panel.plot(x, centre, color=next(colours), label=label)
        if each.spread is not None:
            spread = each.spread[frame]
            panel.fill_between(
                x, centre - spread, centre + spread, color=line.get_color(), alpha=0.25, linewidth=0
            )
    panel.set_xlabel(axis)
    panels.fit_curves(panel, x, np.stack([edge for each in shown for edge in each.edges]))
    panel.set_ylabel(", ".join(each.name for each in shown), **VERBATIM)
    panel.legend(fontsize="small")


def _as_curves(frames: Frames, target: Figure | list[Axes], on_one_panel: bool) -> None:
    groups = [frames.shown] if on_one_panel else [[each] for each in frames.shown]
    for panel, group in zip(_panels(target, in_rows(len(groups), 5.0, 3.4)), groups, strict=True):
        _draw_curves(panel, frames, group, own_figure=isinstance(target, Figure))


def _as_images(frames: Frames, target: Figure | list[Axes], on_one_panel: bool) -> None:
    movies = panels.movies_of(frames, with_spread=not on_one_panel)
    each = len(frames.times) if len(frames.axes) > 1 else 1
    layout = layout_of_images(frames, len(movies))
    if each > 1:
        layout = Layout(len(movies) * each, each, 2.8, 0.7 + 2.2 * _aspect(frames))
    rows = np.array(_panels(target, layout), object).reshape(len(movies), each)

    def set_title(panel: Axes, text: str) -> None:
        # A figure of our own has the caption once, above all its panels.
        text = text if isinstance(target, Figure) else f"{text}\n{frames.caption}"
        panel.set_title(text, fontsize="medium", **VERBATIM)

    for row, (title, movie) in zip(rows, movies.items(), strict=True):
        on_this_scale = frames.compared if title in frames.compared else [title]
        scale = panels.colour_scale(np.stack([movies[name] for name in on_this_scale]))
        if len(frames.axes) == 1:
            panels.draw_space_time(row[0], frames, movie, scale)
            set_title(row[0], title)
            continue
        for panel, frame, label in zip(row, movie, frames.time_labels(), strict=True):
            image = panels.draw_image(panel, frames, frame, scale)
            is_long = len(title + label) > _LETTERS_PER_INCH * layout.width
            set_title(panel, f"{title}\n{label}" if is_long else f"{title}, {label}")
        row[0].figure.colorbar(image, ax=row, shrink=0.8)


def _draw_on(target: Figure | list[Axes], frames: Frames, all_times: bool) -> bool:
    """Draw the frames, and say whether they became curves."""
    has_curves = len(frames.axes) == 1 and not (all_times and len(frames.times) > 2)
    on_one_panel = isinstance(target, list) and len(target) == 1
    (_as_curves if has_curves else _as_images)(frames, target, on_one_panel)
    return has_curves


def draw_figure(figure: Figure, frames: Frames, all_times: bool) -> Figure:
    """Draw the frames on an empty figure. With `all_times`, a line becomes time against space."""
    has_curves = _draw_on(figure, frames, all_times)
    caption = curve_caption(frames) if has_curves else frames.caption
    figure.suptitle(caption, fontsize="medium", **VERBATIM)
    return figure


def draw(frames: Frames, all_times: bool, ax: GivenAxes) -> Drawing:
    """Draw the frames, and return the new pyplot figure, or `ax` if that is given."""
    if ax is None:
        from matplotlib import pyplot

        return draw_figure(pyplot.figure(FigureClass=NotebookFigure), frames, all_times)
    _draw_on(_listed_axes(ax), frames, all_times)
    return ax
