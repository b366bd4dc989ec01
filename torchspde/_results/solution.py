"""What `solve` returns."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._core.complex_pairs import joined
from .._core.isolation import isolated
from .._core.phrases import counted
from .._core.stored import stored_as
from .._display import frames, labelled, summaries
from .._display.frames import Slice, Times
from .._storage.files import save_arrays
from . import formula_values, solution_file
from .correlations import ProductsAtDistances, ProductsAtTimes, SpatialCorrelation, TimeCorrelation
from .expansion import checked_points
from .pictures import extents_of, frames_of
from .quantities import FieldChoice
from .saved_paths import SavedPaths, without_private_fields
from .second_moments import mean_of
from .shells import PowerSpectrum, ShellMeans, ShellSums, StructureFactor, Weight
from .wall_convergence import check_near_walls

if TYPE_CHECKING:
    import xarray

    from .._display.films import Film
    from .._display.plots import Drawing, GivenAxes


@without_private_fields
@stored_as("Solution", "_box", "_lift")
@dataclass(frozen=True, repr=False)
class Solution(SavedPaths):
    """Paths at the saved times, which can be evaluated, plotted and saved.

    `ts.solve` and `ts.load` make one.

    Args:
        basis: the `Box` whose modes the coefficients belong to.

    Attributes:
        times: the saved times.
        coefficients: in the eigenbasis, shaped `(paths, times, [fields,] *modes)`. Where the walls
            have data, they are those of the solution less a function that meets these.
        evaluations: the counts of F, B, B′ and normal numbers for one path.
        seconds: the time that solving took, without compilation.
        compiled: whether compiled code ran.
        code: the LLVM text of one step, if the fused engine ran.
        seed: names the noise.
        paths: the paths' numbers.
        stop_times: when each path met `stop`, or inf if it never did.
        failed: which paths turned non-finite. They hold NaN from then on.
        field_names: the name of each field.
    """

    @property
    def scheme(self) -> str | None:
        """The scheme that ran, such as "ExponentialMilstein()". Older files give None."""
        return self._scheme

    @property
    def cost(self) -> int:
        """The sum of `evaluations`."""
        return self.evaluations.total

    @property
    def grid(self) -> tuple[Annotated[Tensor, "points"], ...]:
        """The points of `values()` on each axis. On a mesh, the coordinates of its points."""
        points = self._domain.result_coordinates(self._modes)
        return tuple(torch.as_tensor(x).to(self.coefficients.real) for x in points)

    @isolated
    def values(self, *x: ArrayLike | Tensor) -> Annotated[Tensor, "paths times [fields] *points"]:
        """The solution on the product of the points given for each axis, by default on `grid`.

        Args:
            *x: a flat list of points for each axis. On a mesh the lists pair up point by point,
                and the result has one axis of points. So do a sphere's `lon, lat`, in radians.
        """
        real = self._split()._expansion
        values = real.at(checked_points(real.domain, x)) if x else real.on_grid(real.modes)
        return joined(values, 2) if self.coefficients.is_complex() else values

    @isolated
    def evaluate(
        self, formula: str, *x: ArrayLike | Tensor
    ) -> Annotated[Tensor, "paths times *points"]:
        """The values of a formula in the solution, such as "abs(u)^2" or "dy(invlap(w))".

        Derivatives are those of the series, and gradients pass through. The result is real unless
        the formula is complex. It warns if a point is near a wall of a box at which the series of
        a second or higher derivative has not converged.

        Args:
            formula: anything that a drift may read: the fields, their derivatives and integrals,
                t, the coordinates, and the problem's parameters and definitions.
            *x: the points, as in `values`. The default is `grid`.
        """
        bound = formula_values.SolutionFormula("formula", formula, self)
        if not x:
            grids = self._domain.result_grids(self._modes)
            check_near_walls(bound, self, grids)
            return bound.on(grids)
        points = checked_points(self._domain, x)
        if self._domain.radius is None:
            check_near_walls(bound, self, formula_values.grids_through(self._domain, points))
        return bound.at(points)

    def plot(
        self,
        t: Times = None,
        *,
        path: int | None = None,
        field: FieldChoice = None,
        slice: Slice = None,
        ax: "GivenAxes" = None,
    ) -> "Drawing":
        """Draw one path, or the mean and standard deviation of the paths that did not fail.

        One dimension gives curves, two give images, three a slice, and a sphere a map. A complex
        field is shown as its real part, its imaginary part and its modulus.

        Args:
            t: a saved time, a list of them, or "all". The default is the last. "all" gives time
                against x in one dimension, and else up to four snapshots.
            path: the position of the one path to draw.
            field: a field's name or position, a formula as in `evaluate`, or a list of those. A
                formula is taken on each path, before the mean. The default is all fields.
            slice: where to cut, such as {"y": 0.25}. One or two coordinates must be left. In
                three dimensions the default is the middle of z.
            ax: Matplotlib axes to draw into, one for each panel. A single one takes all curves,
                or the image of a mean without that of its standard deviation.

        Returns:
            A new pyplot figure, or `ax` if that is given.
        """
        from .._display import plots

        times = self.times.numpy(force=True)
        when = frames.shown_times(times, t, slice, extents_of(self._domain))
        return plots.draw(frames_of(self, when, path, field, slice), frames.is_all(t), ax)

    def animate(
        self,
        file: str | Path | None = None,
        *,
        path: int | Literal["mean"] = 0,
        field: FieldChoice = None,
        slice: Slice = None,
        fps: float = 10,
    ) -> "Film":
        """Make a film with a frame for each saved time. Its scales are the same in all frames.

        Args:
            file: where to save it. It ends in .gif, or in .mp4 if ffmpeg is installed.
            path: the position of the path to show, or "mean" for the mean and standard deviation.
            field, slice: as in `plot`.
            fps: the frames in a second.

        Returns:
            The film. A notebook plays it, and its method `save(file)` writes it.
        """
        from .._display import films

        return films.animate(frames_of(self, None, path, field, slice), file, fps)

    @isolated
    def spectrum(
        self, t: Times = None, *, field: FieldChoice = None, weight: Weight = None
    ) -> PowerSpectrum:
        """The power against the wavenumber's length, averaged over the paths that did not fail.

        Modes are summed in shells as wide as the smallest wavenumber above 0, so the power adds up
        to the mean squared L² norm. Where the walls have data, it is that of the `coefficients`.
        On a sphere there is a shell for each degree l, whose wavenumber is √(l(l + 1))/R.

        Args:
            t: a saved time, by default the last. A list, or "all", adds a first axis to the power.
            field: a field, a formula, or a list of them. The default is all fields. A formula is
                projected on the modes of the first field that it reads.
            weight: a formula in k or a function of k, which multiplies the square of each mode.
                "1/(2*k^2)" gives the energy from the vorticity. A pole at 0 drops that mode.

        Returns:
            The named pair `wavenumbers`, in radians per length, and `power`, shaped
            ([times,] [fields,] wavenumbers).
        """
        return PowerSpectrum(*mean_of(ShellSums, self, t, field=field, weight=weight))

    @isolated
    def structure_factor(self, t: Times = None, *, field: FieldChoice = None) -> StructureFactor:
        """The mean square of a coefficient in each shell of the wavenumber's length.

        It is `spectrum` over the number of modes in each shell. The modes have the norm 1, so a
        white noise of intensity s has the value s at every k. No mean is subtracted. A shell's
        wavenumber is the mean of those of its modes, while `spectrum` gives the shell's middle.

        Args:
            t, field: as in `spectrum`.

        Returns:
            The named pair `wavenumbers` and `values`, shaped ([times,] [fields,] wavenumbers).
        """
        return StructureFactor(*mean_of(ShellMeans, self, t, field=field))

    @isolated
    def spatial_correlation(
        self, t: Times = None, *, field: FieldChoice = None, subtract_mean: bool = True
    ) -> SpatialCorrelation:
        """The covariance of the values at two points, against the distance between them.

        It is averaged over all pairs of points at that distance, on a box or a sphere. It is not
        normalised, so at the distance 0 it is the variance. A complex field gives a real result.

        Args:
            t, field: as in `spectrum`.
            subtract_mean: take off the mean over paths at each point. A single path loses its
                mean over the domain instead.

        Returns:
            The named pair `distances` and `values`, shaped ([times,] [fields,] distances).
        """
        found = mean_of(ProductsAtDistances, self, t, field=field, subtract_mean=subtract_mean)
        return SpatialCorrelation(*found)

    @isolated
    def time_correlation(
        self, t: Times = None, *, field: FieldChoice = None, subtract_mean: bool = True
    ) -> TimeCorrelation:
        """The covariance of the values at each saved time s with those at the time t.

        It is the mean of u(s)·conj(u(t)) over the paths and the domain, and is not normalised.

        Args:
            t, field: as in `spectrum`. So t="all" gives the matrix of all pairs of times.
            subtract_mean: take off the mean over paths at each point and time. A single path loses
                its mean over the saved times instead.

        Returns:
            The named pair `times`, which are the s, and `values`, shaped ([t,] [fields,] s).
        """
        found = mean_of(ProductsAtTimes, self, t, field=field, subtract_mean=subtract_mean)
        return TimeCorrelation(*found)

    def to_xarray(self) -> "xarray.DataArray":
        """The values on `grid` as an `xarray.DataArray`. It needs the extra `xarray`.

        Its dimensions are `path`, `t`, `field` for a system, and `x`, `y`, `z` as far as they
        exist. On a mesh those are coordinates along `point`, and a sphere has `lon` and `lat`, in
        radians. `stop_time` and `failed`, if there are such, are coordinates along `path`.
        """
        named = zip(("t", *self._domain.coordinate_names), (self.times, *self.grid), strict=True)
        axes = {name: points.numpy(force=True).copy() for name, points in named}
        values = self.values().numpy(force=True)
        numbers = np.array(self._path_numbers)
        array = labelled.field_array(
            values, axes, self.field_names, self._domain.has_paired_points, path=numbers
        )
        for name, part in {"stop_time": self.stop_times, "failed": self.failed}.items():
            if part is not None:
                array.coords[name] = "path", part.numpy(force=True).copy()
        return labelled.with_seed(array, self.seed)

    def save(self, path: str | Path) -> None:
        """Write the solution to one file that `ts.load` opens. `code` and gradients are left out.

        Args:
            path: the file, usually ending in `.npz`. One that exists is replaced, once the new
                one is whole.
        """
        save_arrays(solution_file.checked_target(path), *solution_file.encoded(self), shared=True)

    def _facts(self) -> dict[str, str]:
        paths = counted(len(self.coefficients), "path")
        stops = 0 if self.stop_times is None else int(self.stop_times.isfinite().sum())
        ends = {"stopped": stops, "failed": self._failures}
        if any(ends.values()):
            paths += f" ({', '.join(f'{count} {how}' for how, count in ends.items() if count)})"
        modes = self._modes if self._domain.radius is None else self._modes[:1]
        return {
            "fields": ", ".join(self.field_names),
            "paths": paths,
            "times": summaries.span(self.times),
            "modes": "x".join(map(str, modes)),
        }

    def __repr__(self) -> str:
        return "<Solution {fields}: {paths}, {times}, modes={modes}>".format(**self._facts())

    def _repr_html_(self) -> str:
        y = self.coefficients
        more = {
            "basis": ", ".join(" × ".join(map(repr, own.bases)) for own in self._domain.by_field),
            "coefficients": f"{tuple(y.shape)}, {y.dtype}, {y.device}",
            "scheme": self.scheme or "not recorded",
            "seed": self.seed,
        }
        return summaries.html_table("Solution", (self._facts() | more).items())
