"""What a simulation returns, and its files."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from .._core.errors import InputError
from .._display import labelled, summaries
from .._results.solution import Solution, Times
from .._results.solution_file import stored
from .._storage.files import Arrays, save_arrays
from .._storage.tables import write_csv
from . import moments

Field = Annotated[np.ndarray, "times [fields] *points"]


@dataclasses.dataclass(frozen=True, repr=False)
class Statistics:
    """Means and variances over many paths, as NumPy arrays.

    A summary has `mean`, `mean_margin`, `variance` and `variance_margin`, where a margin is half
    the width of a 95% interval. Failed paths are left out at all times, and a stopped path counts
    with the value at which it stopped. A complex field u counts as u_re and u_im.

    Attributes:
        paths: how many paths were solved, with those that failed.
        axes: the saved times `t` and the grid `x`, `y`, `z`, by name.
        field: the summary of the solution, shaped `(times, [fields,] *points)`.
        functionals: the summary of each functional, shaped (times,).
        caveats: which intervals cannot be trusted, for "field" and each "functional NAME".
        kept: the `values` and `coefficients` of the first paths, and of one at least.
        field_names: the name of each field.
        stop_times: when each path stopped, or inf. It is None if none could stop.
        failed: which paths turned non-finite. It is None without `on_failure="mask"`.
        solution: the kept paths as a `Solution`.
        cells: on a mesh, its triangles. `x` and `y` then pair up along one axis of points.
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
        if not len(times := self._times_of_stops.astype(float)):
            return None
        return moments.summarise(moments.accumulate(None, times), len(times))

    def plot(self, t: Times = None, *, field: str | int | None = None, ax: Any = None) -> Any:
        """Draw the mean and the standard deviation, as `Solution.plot` does.

        Args:
            t: a saved time, a list of them, or "all". The default is the last.
            field: the name or position of the one field to draw.
            ax: Matplotlib axes to draw into, one for each panel.

        Returns:
            A new pyplot figure, or `ax` if that is given.
        """
        from .._display.frames import plot_statistics

        shown = (self.axes, self.field_names, self.mean, self.variance)
        return plot_statistics(
            *shown, self.paths - self.left_out, self.left_out, t, field, ax, self.cells
        )

    def to_xarray(self) -> Any:
        """The summaries as an `xarray.Dataset`. It needs the extra `xarray`."""
        counts = {"paths": self.paths, "left_out": self.left_out}
        parts = (self.axes, self.field_names, self.field, self.functionals)
        return labelled.statistics_dataset(*parts, counts, self.cells is not None)

    def _facts(self) -> dict[str, str]:
        ended = {"stopped": len(self._times_of_stops), "failed and left out": self.left_out}
        told = ", ".join(f"{count} {how}" for how, count in ended.items() if count)
        facts = {
            "fields": ", ".join(self.field_names),
            "paths": summaries.counted(self.paths, "path") + f" ({told})" * bool(told),
            "times": summaries.span(self.times),
        }
        return facts | ({"functionals": ", ".join(self.functionals)} if self.functionals else {})

    def __repr__(self) -> str:
        named = f", functionals: {', '.join(self.functionals)}" * bool(self.functionals)
        return "<Statistics {fields}: {paths}, {times}".format(**self._facts()) + named + ">"

    def _repr_html_(self) -> str:
        notes = dict.fromkeys(sentence for part in self.caveats.values() for sentence in part)
        rows = [*self._facts().items(), *(("note", sentence) for sentence in notes)]
        return summaries.html_table("Statistics", rows)


def save(folder: Path, result: Statistics, header: dict[str, Any], with_paths: bool) -> None:
    """Write statistics.npz, functionals.csv and paths.npz, the first with all of `header`."""
    common = {"key": header["key"], "paths": result.paths, "fields": list(result.field_names)}
    ended = {"stop_times": result.stop_times, "failed": result.failed, "cells": result.cells}
    arrays = result.axes | result.field._asdict()
    arrays |= {name: part for name, part in ended.items() if part is not None}
    told = {"caveats": result.caveats, "left_out": result.left_out}
    save_arrays(folder / "statistics.npz", header | common | told, arrays)
    if with_paths and result.solution is not None:
        own: Any = {}, {}
        # The values of a basis of the user's own are still worth having.
        with contextlib.suppress(InputError):
            own = stored(result.solution)
        save_arrays(folder / "paths.npz", common | own[0], own[1] | result.axes | result.kept)
    masked = {} if result.failed is None else {"left_out": result.left_out}
    rows = [
        {"functional": name, "t": t} | {k: float(v[step]) for k, v in summary._asdict().items()}
        for name, summary in result.functionals.items()
        for step, t in enumerate(result.times.tolist())
    ]
    if rows:
        write_csv(folder / "functionals.csv", [row | masked for row in rows])
