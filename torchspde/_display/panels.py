"""What one panel of a figure or a film shows: an image, a map, or time against a coordinate."""

from typing import Annotated, TypedDict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection

from .frames import Coordinate, Frames, Movie
from .maps import MAP_EXTENT, MapGrid, draw_graticule, projected

Frame = Annotated[np.ndarray, "*points"]
# An image that is narrower than this is stretched.
_LEAST_ASPECT = 1 / 8


class ColourScale(TypedDict):
    """The arguments that tell Matplotlib how values become colours."""

    cmap: str
    vmin: float
    vmax: float


def colour_scale(values: np.ndarray) -> ColourScale:
    """A scale centred on 0 for values that clearly take both signs, and else one that rises."""
    finite = values[np.isfinite(values)]
    low = finite.min() if finite.size else 0.0
    high = finite.max() if finite.size else 0.0
    largest = max(-low, high)
    if min(-low, high) > 0.2 * largest:
        return {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def movies_of(frames: Frames, with_spread: bool = True) -> dict[str, Movie]:
    """What to draw as images, by title."""
    movies = {}
    for name, centre, spread in frames.shown:
        movies[name if spread is None else f"mean of {name}"] = centre
        if spread is not None and with_spread:
            movies[f"standard deviation of {name}"] = spread
    return movies


def aspect_of(frames: Frames) -> float:
    """The height of an image over its width."""
    extents = [np.ptp(along) for along in frames.axes.values()]
    if len(extents) < 2 or not all(extents):
        return 1.0
    return float(extents[1] / extents[0])


def _span(points: Coordinate) -> tuple[float, float] | None:
    return (points[0], points[-1]) if len(points) > 1 else None


def draw_space_time(panel: Axes, frames: Frames, movie: Movie) -> None:
    """Draw time against the one axis of the frames."""
    ((name, x),) = frames.axes.items()
    scale = colour_scale(movie)
    mesh = panel.pcolormesh(x, frames.times, movie, shading="nearest", rasterized=True, **scale)
    panel.figure.colorbar(mesh, ax=panel)
    panel.set(xlabel=name, ylabel="t", xlim=_span(x), ylim=_span(frames.times))


def pixels_of(frames: Frames, frame: Frame) -> Annotated[np.ndarray, "rows columns"]:
    """A frame as Matplotlib takes an image."""
    return projected(MapGrid(**frames.axes), frame).T if frames.is_map else frame.T


def draw_image(
    panel: Axes, frames: Frames, frame: Frame, scale: ColourScale, is_film: bool = False
) -> ScalarMappable:
    """Draw one frame that has two axes. For a film it is a bitmap, which redraws faster."""
    pixels = pixels_of(frames, frame)
    if frames.is_map:
        image = panel.imshow(pixels, origin="lower", extent=MAP_EXTENT, **scale)
        draw_graticule(panel)
        return image
    (across, x), (up, y) = frames.axes.items()
    drawn: ScalarMappable
    if is_film:
        drawn = panel.imshow(pixels, origin="lower", extent=(*_edges(x), *_edges(y)), **scale)
    else:
        drawn = panel.pcolormesh(x, y, pixels, shading="nearest", rasterized=True, **scale)
    is_narrow = not _LEAST_ASPECT <= aspect_of(frames) <= 1 / _LEAST_ASPECT
    panel.set(xlabel=across, ylabel=up, aspect="auto" if is_narrow else "equal")
    if frames.outline is None:
        panel.set(xlim=_span(x), ylim=_span(y))
    else:
        panel.add_collection(LineCollection(list(frames.outline), colors="black", linewidths=0.9))
        panel.use_sticky_edges = False
        panel.margins(0.03)
    return drawn


def _edges(points: Coordinate) -> tuple[float, float]:
    """The ends of the cells around even points."""
    half = np.ptp(points) / (2 * len(points) - 2) if len(points) > 1 else 0.5
    return points[0] - half, points[-1] + half
