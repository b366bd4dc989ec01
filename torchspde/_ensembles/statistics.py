"""What a simulation returns, and its files."""

import dataclasses
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np

from .._core.errors import InputError
from .._core.phrases import counted
from .._display import frames, labelled, summaries
from .._display.frames import Slice, Times
from .._results.quantities import FieldChoice
from .._results.solution import Solution
from .._results.solution_file import encoded
from .._storage.files import Arrays, save_arrays
from .._storage.tables import write_csv
from . import moments, pictures
from .streamed_moments import MeanCurve, stored_curves

if TYPE_CHECKING:
    import xarray

    from .._display.films import Film
    from .._display.plots import Drawing, GivenAxes

Field = Annotated[np.ndarray, "times [fields] *points"]


@dataclasses.dataclass(frozen=True, repr=False)
class Statistics:
    """Means and variances over many paths, as NumPy arrays.

    A summary has `mean`, `mean_margin`, `variance` and `variance_margin`, where a margin is half
    the width of a 95% interval. Failed paths are left out at all times, and a stopped path counts
    with the value at which it stopped. A complex field u counts as u_re and u_im.

    Attributes:
        paths: how many paths were solved, with those that failed.
        axes: the saved times `t` and the grid `x`, `y`, `z`, or a sphere's `lon`, `lat`, by name.
        field: the summary of the solution, shaped `(times, [fields,] *points)`.
        functionals: the summary of each functional, shaped (times,).
        caveats: which intervals cannot be trusted, for "field" and each "functional NAME".
        kept: the `values` and `coefficients` of the first paths, and of one at least.
        field_names: the name of each field.
        stop_times: when each path stopped, or inf. It is None if none could stop.
        failed: which paths turned non-finite. It is None without `on_failure="mask"`.
        solution: the kept paths as a `Solution`.
        cells: on a mesh, its triangles. `x` and `y` then pair up along one axis of points.
        correlations: the spectra and correlations that were asked for, at all times, by name.
    """

    paths: int
    axes: Arrays
    field: moments.Summary
    functionals: dict[str, moments.Summary]
    caveats: dict[str, list[str]]
    kept: Arrays
    field_names: tuple[str, ...] = ("u",)
    stop_times: Annotated[np.ndarray, "paths"] | None = None
    failed: Annotated[np.ndarray, "paths"] | None = None
    solution: Solution | None = None
    cells: Annotated[np.ndarray, "cells corners"] | None = None
    correlations: dict[str, MeanCurve] | None = None

    @property
    def scheme(self) -> str | None:
        """The name of the scheme that ran, which the kept `solution` records."""
        return None if self.solution is None else self.solution.scheme

    @property
    def times(self) -> Annotated[np.ndarray, "times"]:
        """The saved times."""
        return self.axes["t"]

    @property
    def grid(self) -> tuple[Annotated[np.ndarray, "points"], ...]:
        """The collocation points of each axis."""
        return tuple(points for name, points in self.axes.items() if name != "t")

    @property
    def mean(self) -> Field:
        """The solution's mean."""
        return self.field.mean

    @property
    def variance(self) -> Field:
        """The solution's variance."""
        return self.field.variance

    @property
    def left_out(self) -> int:
        """How many paths failed."""
        return 0 if self.failed is None else int(self.failed.sum())

    @property
    def _times_of_stops(self) -> np.ndarray:
        return np.zeros(0) if self.stop_times is None else self.stop_times[self.stop_times < np.inf]

    @property
    def stopped(self) -> float:
        """The share of the paths that stopped, among those that did not fail."""
        return len(self._times_of_stops) / (self.paths - self.left_out)

    @property
    def stop_time(self) -> moments.Summary | None:
        """The summary of the times of those paths that stopped, if any did."""
        times = self._times_of_stops.astype(float)
        if not len(times):
            return None
        return moments.summarise(moments.accumulate(None, times), len(times))

    def plot(
        self,
        t: Times = None,
        *,
        field: FieldChoice = None,
        slice: Slice = None,
        ax: "GivenAxes" = None,
    ) -> "Drawing":
        """Draw the mean and the standard deviation, as `Solution.plot` does.

        Args:
            t: a saved time, a list of them, or "all". The default is the last.
            field: the name or position of a field, or a list of those. The default is all.
            slice: where to cut, such as {"y": 0.25}. The nearest point of the grid is taken.
            ax: Matplotlib axes to draw into, one for each panel.

        Returns:
            A new pyplot figure, or `ax` if that is given.
        """
        from .._display import plots

        when = frames.shown_times(self.times, t, slice, pictures.extents(self))
        return plots.draw(pictures.frames_of(self, when, field, slice), frames.is_all(t), ax)

    def animate(
        self,
        file: str | Path | None = None,
        *,
        field: FieldChoice = None,
        slice: Slice = None,
        fps: float = 10,
    ) -> "Film":
        """Make a film of the mean and the standard deviation.

        Args:
            file, fps: as in `Solution.animate`, which also returns the same.
            field, slice: as in `plot`.
        """
        from .._display import films

        return films.animate(pictures.frames_of(self, None, field, slice), file, fps)

    def _curve(self, kind: str, t: Times) -> MeanCurve:
        if self.correlations is None or kind not in self.correlations:
            raise InputError(
                f"This simulation has no {kind}. Run it with {kind}=True, or in a config with "
                f"task.{kind}=true. Its solution.{kind}() gives that of the kept paths alone."
            )
        return self.correlations[kind].at(self.times, t)

    def spectrum(self, t: Times = None) -> MeanCurve:
        """The power spectrum over all paths, if `ts.simulate` was asked for it.

        Args:
            t: as in `Solution.spectrum`.

        Returns:
            The wavenumbers and the values, as a pair that also has a 95% `margin`.
        """
        return self._curve("spectrum", t)

    def structure_factor(self, t: Times = None) -> MeanCurve:
        """The structure factor over all paths, if `ts.simulate` was asked for it.

        Args:
            t: as in `Solution.structure_factor`.

        Returns:
            The wavenumbers and the values, as a pair that also has a 95% `margin`.
        """
        return self._curve("structure_factor", t)

    def spatial_correlation(self, t: Times = None) -> MeanCurve:
        """The covariance against distance over all paths, if `ts.simulate` was asked for it.

        Args:
            t: as in `Solution.spatial_correlation`.

        Returns:
            The distances and the values, as a pair that also has a 95% `margin`.
        """
        return self._curve("spatial_correlation", t)

    def time_correlation(self, t: Times = None) -> MeanCurve:
        """The covariance between two times over all paths, if `ts.simulate` was asked for it.

        Args:
            t: as in `Solution.time_correlation`.

        Returns:
            The saved times and the values, as a pair that also has a 95% `margin`.
        """
        return self._curve("time_correlation", t)

    def to_xarray(self) -> "xarray.Dataset":
        """The summaries as an `xarray.Dataset`. It needs the extra `xarray`."""
        counts = {"paths": self.paths, "left_out": self.left_out}
        has_paired_points = self.cells is not None
        return labelled.statistics_dataset(
            self.axes, self.field_names, self.field, self.functionals, counts, has_paired_points
        )

    def _facts(self) -> dict[str, str]:
        paths = counted(self.paths, "path")
        endings = {"stopped": len(self._times_of_stops), "failed and left out": self.left_out}
        ended = [f"{count} {how}" for how, count in endings.items() if count]
        if ended:
            paths += f" ({', '.join(ended)})"
        facts = {
            "fields": ", ".join(self.field_names),
            "paths": paths,
            "times": summaries.span(self.times),
        }
        if self.functionals:
            facts["functionals"] = ", ".join(self.functionals)
        return facts

    def __repr__(self) -> str:
        facts = self._facts()
        text = f"{facts['fields']}: {facts['paths']}, {facts['times']}"
        if self.functionals:
            text += f", functionals: {facts['functionals']}"
        return f"<Statistics {text}>"

    def _last_rows(self) -> list[list[str]]:
        """A row of numbers at the last time for each functional, and for each field."""
        last = {name: [part[-1] for part in each] for name, each in self.functionals.items()}
        for number, name in enumerate(self.field_names):
            parts = (part[-1].reshape(len(self.field_names), -1)[number] for part in self.field)
            last[f"{name}, averaged over the grid"] = [part.mean() for part in parts]
        return [[name, *summary_texts(*numbers)] for name, numbers in last.items()]

    def _notes(self) -> list[str]:
        return list(dict.fromkeys(sentence for part in self.caveats.values() for sentence in part))

    @property
    def _columns(self) -> list[str]:
        return [f"at t = {self.times[-1]:g}", "mean", "± 95%", "variance", "± 95%"]

    def __str__(self) -> str:
        table = summaries.text_table([self._columns, *self._last_rows()])
        return "\n".join([repr(self), table, *map(textwrap.fill, self._notes())])

    def _repr_html_(self) -> str:
        rows = [*self._facts().items(), *(("note", sentence) for sentence in self._notes())]
        numbers = summaries.html_table("", self._last_rows(), self._columns)
        return summaries.html_table("Statistics", rows) + numbers


def summary_texts(
    mean: float, mean_margin: float, variance: float, variance_margin: float
) -> list[str]:
    """The four numbers of a summary, as a table shows them."""
    numbers = (mean, mean_margin, variance, variance_margin)
    texts = ["-" if np.isnan(number) else f"{number:.4g}" for number in numbers]
    # A variance is never negative, so such a margin reaches upwards only.
    if variance_margin > variance:
        texts[-1] = f"0 to {variance + variance_margin:.2g}"
    return texts


def save(
    folder: Path, result: Statistics, key: str, ends: Mapping[str, object], with_paths: bool
) -> None:
    """Write statistics.npz, functionals.csv and paths.npz. `ends` describes the final states."""
    common = {"key": key, "paths": result.paths, "fields": list(result.field_names)}
    header = {**common, "ends": ends, "caveats": result.caveats, "left_out": result.left_out}
    optional = {"stop_times": result.stop_times, "failed": result.failed, "cells": result.cells}
    arrays = result.axes | result.field._asdict()
    arrays |= {name: part for name, part in optional.items() if part is not None}
    if result.correlations:
        more_header, more_arrays = stored_curves(result.correlations)
        header |= more_header
        arrays |= more_arrays
    save_arrays(folder / "statistics.npz", header, arrays)
    if with_paths and result.solution is not None:
        try:
            own_header, own_arrays = encoded(result.solution)
        except InputError:
            # A basis of the user's own cannot be stored, but its values are still worth having.
            own_header = {}
            own_arrays = {}
        arrays = own_arrays | result.axes | result.kept
        save_arrays(folder / "paths.npz", common | own_header, arrays)
    if result.functionals:
        write_csv(folder / "functionals.csv", _functional_rows(result))


def _functional_rows(result: Statistics) -> list[dict[str, object]]:
    """A row for each functional and time."""
    rows = []
    for name, summary in result.functionals.items():
        for index, t in enumerate(result.times.tolist()):
            row = {"functional": name, "t": t}
            row |= {column: float(values[index]) for column, values in summary._asdict().items()}
            if result.failed is not None:
                row["left_out"] = result.left_out
            rows.append(row)
    return rows
