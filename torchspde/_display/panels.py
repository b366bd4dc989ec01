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
# The share of a value that rounding may reach in float64, over the steps of a long run.
_ROUNDING = 1e-11


class ColourScale(TypedDict):
    """The arguments that tell Matplotlib how values become colours."""

    cmap: str
    vmin: float
    vmax: float


def limits_of_constant(values: np.ndarray) -> tuple[float, float] | None:
    """A range around values that differ only by rounding, or None if they differ by more."""
    finite = values[np.isfinite(values)]
    if not finite.any():
        return None
    middle = float(finite[0])
    rounding = max(_ROUNDING, 32 * float(np.finfo(finite.dtype).eps))
    if np.ptp(finite) > rounding * abs(middle):
        return None
    return middle - 0.05 * abs(middle), middle + 0.05 * abs(middle)


def fit_curves(panel: Axes, x: Coordinate, values: np.ndarray) -> None:
    """Make room for all of `x`, also where curves have no `values`, and keep a constant flat."""
    panel.update_datalim([(x[0], 0), (x[-1], 0)], updatey=False)
    for limit in limits_of_constant(values) or ():
        panel.update_datalim([(x[0], limit)])
    panel.set_xmargin(0)


def colour_scale(values: np.ndarray) -> ColourScale:
    """A scale centred on 0 for values that clearly take both signs, and else one that rises."""
    finite = values[np.isfinite(values)]
    low = finite.min() if finite.size else 0.0
    high = finite.max() if finite.size else 0.0
    low, high = limits_of_constant(finite) or (low, high)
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
            is_rounding = spread <= _ROUNDING * np.abs(centre)
            movies[f"standard deviation of {name}"] = np.where(is_rounding, 0.0, spread)
    return movies


def aspect_of(frames: Frames) -> float:
    """The height of an image over its width."""
    extents = [np.ptp(along) for along in frames.axes.values()]
    if len(extents) < 2 or not all(extents):
        return 1.0
    return float(extents[1] / extents[0])


def _span(points: Coordinate) -> tuple[float, float] | None:
    return (points[0], points[-1]) if len(points) > 1 else None


def draw_space_time(panel: Axes, frames: Frames, movie: Movie, scale: ColourScale) -> None:
    """Draw time against the one axis of the frames."""
    ((name, x),) = frames.axes.items()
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
