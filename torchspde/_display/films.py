"""Films with a frame for each saved time, as GIF or MP4."""

import base64
import functools
import io
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from .._core import validate
from .._core.errors import InputError, SPDEError
from .._storage.files import replacing
from . import panels, plots
from .frames import Frames, Movie, Shown
from .style import COLOURS, VERBATIM

# Makes a panel show the frame with this number.
_Update = Callable[[int], object]
_DOTS_PER_INCH = 100
# Browsers slow down a GIF that is faster.
_MOST_FPS = 50


def _moving_curve(panel: Axes, frames: Frames, shown: Shown) -> _Update:
    ((axis, x),) = frames.axes.items()
    lower, upper = shown.edges
    edges = np.concatenate([lower, upper[:, ::-1]], 1)
    around = np.concatenate([x, x[::-1]])
    (band,) = panel.fill(around, edges[0], color=COLOURS[0], alpha=0.25, linewidth=0)
    (line,) = panel.plot(x, shown.centre[0], color=COLOURS[0])
    finite = edges[np.isfinite(edges)]
    if finite.size:
        panel.update_datalim([(x[0], finite.min()), (x[0], finite.max())])
    panels.fit_curves(panel, x, edges)
    panel.set_xlabel(axis)
    panel.set_ylabel(shown.name, **VERBATIM)

    def update(frame: int) -> None:
        band.set_xy(np.stack([around, edges[frame]], 1))
        line.set_ydata(shown.centre[frame])

    return update


def _moving_image(panel: Axes, frames: Frames, movie: Movie) -> _Update:
    image = panels.draw_image(panel, frames, movie[0], panels.colour_scale(movie), is_film=True)
    panel.figure.colorbar(image, ax=panel, shrink=0.8)
    return lambda frame: image.set_array(panels.pixels_of(frames, movie[frame]))


def _clock(frames: Frames) -> list[str]:
    """The times with equally many decimals, so that the title stands still."""
    gaps = np.diff(frames.times)
    if not len(gaps) or not 1e-5 < gaps.min() < 1e6:
        return frames.time_labels()
    # Those that tell the frames apart, and up to two more if the times have them.
    fewest = max(-int(np.floor(np.log10(gaps.min() * 1.001))), 0)
    for decimals in range(fewest, fewest + 3):
        if np.allclose(frames.times.round(decimals), frames.times, 1e-6, 0):
            break
    return [f"t = {t:.{decimals}f}" for t in frames.times]


class _Screen:
    """A figure whose scales are fixed, and of which only the moving parts are drawn again."""

    def __init__(self, frames: Frames) -> None:
        figure = Figure(dpi=_DOTS_PER_INCH, facecolor="white")
        self._canvas = FigureCanvasAgg(figure)
        if len(frames.axes) == 1:
            self._titles = [each.name for each in frames.shown]
            self._panels = plots.in_rows(len(self._titles), 5.0, 3.4).on(figure)
            curves = zip(self._panels, frames.shown, strict=True)
            self._updates = [_moving_curve(panel, frames, shown) for panel, shown in curves]
            caption = plots.curve_caption(frames)
        else:
            movies = panels.movies_of(frames)
            self._titles = list(movies)
            self._panels = plots.layout_of_images(frames, len(movies)).on(figure)
            images = zip(self._panels, movies.values(), strict=True)
            self._updates = [_moving_image(panel, frames, movie) for panel, movie in images]
            caption = frames.caption
        figure.suptitle(caption, fontsize="medium", **VERBATIM)
        self._clock = _clock(frames)

        self._moving: list[Artist] = []
        for panel, title in zip(self._panels, self._titles, strict=True):
            panel.set_title(f"{title}, {self._clock[-1]}", fontsize="medium", **VERBATIM)
            frame_lines = panel.spines.values() if panel.axison else []
            self._moving += [*panel.images, *panel.patches, *panel.collections, *panel.lines]
            self._moving += [*frame_lines, panel.title]
        for artist in self._moving:
            artist.set_animated(True)
        self._canvas.draw()
        self._background = self._canvas.copy_from_bbox(figure.bbox)

    def picture(self, frame: int) -> Image.Image:
        for panel, title, update in zip(self._panels, self._titles, self._updates, strict=True):
            update(frame)
            panel.title.set_text(f"{title}, {self._clock[frame]}")
        self._canvas.restore_region(self._background)
        for artist in self._moving:
            self._canvas.figure.draw_artist(artist)
        return Image.fromarray(np.asarray(self._canvas.buffer_rgba())).convert("RGB")


class Film:
    """A film of a result. A notebook plays it as the value of a cell.

    Attributes:
        size: its width and its height in pixels.
    """

    def __init__(self, frames: Frames, fps: float = 10) -> None:
        self._fps = validate.positive("fps", fps)
        self._count = len(frames.times)
        self._screen = _Screen(frames)
        self.size = self._screen.picture(0).size

    @functools.cached_property
    def gif(self) -> bytes:
        """The content of its GIF file."""
        # One palette for all frames is quick to apply, and does not flicker.
        samples = [np.asarray(self._screen.picture(n)) for n in (self._count // 2, self._count - 1)]
        palette = Image.fromarray(np.concatenate(samples)).quantize(
            method=Image.Quantize.MAXCOVERAGE
        )
        first, *others = (
            self._screen.picture(frame).quantize(palette=palette, dither=Image.Dither.NONE)
            for frame in range(self._count)
        )
        content = io.BytesIO()
        duration = 1000 / min(self._fps, _MOST_FPS)
        options = {"duration": duration, "loop": 0, "optimize": False}
        first.save(content, "GIF", save_all=True, append_images=others, **options)
        return content.getvalue()

    def _write_mp4(self, target: Path) -> None:
        width, height = self.size
        source = f"-f rawvideo -pix_fmt rgb24 -s {width}x{height} -r {self._fps} -i -"
        # Most players need this format of pixels, and it needs even sides.
        encoding = "-vf pad=ceil(iw/2)*2:ceil(ih/2)*2:color=white -pix_fmt yuv420p"
        options = f"-y -loglevel error {source} {encoding}".split()
        pictures = b"".join(self._screen.picture(n).tobytes() for n in range(self._count))
        command = [_ffmpeg(), *options, str(target.absolute())]
        done = subprocess.run(command, input=pictures, capture_output=True, check=False)
        if done.returncode:
            reason = done.stderr.decode(errors="replace").strip()[-200:]
            raise SPDEError(f"ffmpeg could not write the film: {reason} Save it as a .gif.")

    def save(self, file: str | Path) -> None:
        """Write it to a `file` that ends in .gif, or in .mp4 if ffmpeg is installed."""
        target = _checked_file(file)
        with replacing(target) as partial:
            if target.suffix.lower() == ".gif":
                partial.write_bytes(self.gif)
            else:
                self._write_mp4(partial)

    def __repr__(self) -> str:
        return f"<Film: {self._count} frames, {self._fps:g} a second>"

    def _repr_html_(self) -> str:
        return f'<img src="data:image/gif;base64,{base64.b64encode(self.gif).decode()}">'


def _ffmpeg() -> str:
    program = shutil.which(matplotlib.rcParams["animation.ffmpeg_path"])
    if program is None:
        raise InputError("An .mp4 film needs the program ffmpeg. Install it, or save a .gif.")
    return program


def _checked_file(file: object) -> Path:
    """The file that a user wants a film saved to."""
    if not isinstance(file, str | Path) or Path(file).suffix.lower() not in (".gif", ".mp4"):
        raise InputError(f"file={file!r:.60} is not valid: give a name that ends in .gif or .mp4.")
    return Path(file).expanduser()


def animate(frames: Frames, file: str | Path | None, fps: float) -> Film:
    """The film of the frames, which is also saved if there is a `file`."""
    film = Film(frames, fps)
    if file is not None:
        film.save(file)
    return film
