"""What `solve` returns."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._bases.axis import Rows
from .._bases.box import Box, as_box, domain_of
from .._bases.domain import Domain
from .._bases.grids import Points
from .._bases.recorded_lift import RecordedLift
from .._core import validate
from .._core.complex_pairs import joined, part_names, split
from .._core.errors import InputError, warn
from .._core.isolation import isolated
from .._core.phrases import counted
from .._core.stored import stored_as
from .._core.types import Shape
from .._display import frames, labelled, summaries
from .._schemes.cost import Evaluations
from .._storage.files import Arrays, save_arrays
from . import solution_file, views
from .expansion import Expansion, FieldValues
from .solution_file import Header, SolutionContent

if TYPE_CHECKING:
    import xarray

    from .._display.plots import Drawing, GivenAxes

Times = float | Sequence[float] | Tensor | Literal["all"] | None


@stored_as("Solution", "_box", "_lift")
@dataclass(frozen=True, repr=False)
class Solution:
    """Paths at the saved times, which can be evaluated, plotted and saved.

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

    times: Annotated[Tensor, "times"]
    coefficients: Annotated[Tensor, "paths times [fields] *modes"]
    evaluations: Evaluations
    seconds: float
    compiled: bool
    # The solver passes a domain. Keys and pickles hold its box.
    _box: Box | Domain = field(repr=False)
    code: str | None = field(default=None, repr=False)
    seed: int = 0
    paths: range | None = None
    stop_times: Annotated[Tensor, "paths"] | None = None
    failed: Annotated[Tensor, "paths"] | None = None
    field_names: tuple[str, ...] = ()
    _lift: RecordedLift | None = field(default=None, repr=False)
    # True if the fields are the real and imaginary parts of complex ones.
    _is_split: bool | None = field(default=None, repr=False)
    # It is private so that the key of a run that starts from this solution leaves it out.
    _scheme: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_box", as_box(self._box))
        names = tuple(self.field_names)
        if not names:
            fields = math.prod(self.coefficients.shape[2 : -self._domain.mode_axes])
            names = ("u",) if fields == 1 else tuple(f"u{i + 1}" for i in range(fields))
        object.__setattr__(self, "field_names", names)

    @property
    def scheme(self) -> str | None:
        """The scheme that ran, such as "ExponentialMilstein()". Older files give None."""
        return self._scheme

    @property
    def cost(self) -> int:
        """The sum of `evaluations`."""
        return self.evaluations.total

    @property
    def _domain(self) -> Domain:
        return domain_of(self._box)

    @property
    def _path_numbers(self) -> range:
        count = len(self.coefficients)
        return self.paths if self.paths is not None and len(self.paths) == count else range(count)

    @property
    def _modes(self) -> Shape:
        return tuple(self.coefficients.shape[-self._domain.mode_axes :])

    @property
    def _record(self) -> RecordedLift | None:
        """The lift, which is not kept for the values that a `Dirichlet` axis holds itself."""
        if self._lift is not None:
            return self._lift
        return RecordedLift.of(self._domain, len(self.field_names), self._modes, self.times, 1)

    @property
    def _expansion(self) -> Expansion:
        domain = self._domain
        domain.require_paths(len(self.coefficients))
        return Expansion(domain, self.coefficients, self._record)

    def _picked(self, paths: Rows | None = None, times: Rows = slice(None)) -> "Solution":
        """The solution of some of the paths, at some of the times."""
        rows = slice(None) if paths is None else paths
        own = Expansion(self._domain, self.coefficients, self._lift).picked(rows, times)
        return dataclasses.replace(
            self,
            times=self.times[times],
            coefficients=own.coefficients,
            _box=own.domain,
            paths=self.paths if paths is None else None,
            stop_times=None if self.stop_times is None else self.stop_times[rows],
            failed=None if self.failed is None else self.failed[rows],
            _lift=own.lift,
        )

    def _surviving_rows(self) -> Rows:
        """The paths that did not fail."""
        if self.failed is None:
            return slice(None)
        if self.failed.all():
            raise InputError(
                f"All {len(self.failed)} paths failed, so there is no mean. "
                "plot(t='all', path=0) shows one up to its failure."
            )
        return ~self.failed.cpu()

    @property
    def _failures(self) -> int:
        return 0 if self.failed is None else int(self.failed.sum())

    @property
    def _survivors_in_words(self) -> str:
        return frames.ensemble_caption(len(self.coefficients) - self._failures, self._failures)

    def _joined(self) -> "Solution":
        """The solution with its complex fields whole, as users get them."""
        if not self._is_split:
            return self
        names = tuple(name.removesuffix("_re") for name in self.field_names[::2])
        whole = joined(self.coefficients, 2)
        return dataclasses.replace(self, coefficients=whole, field_names=names, _is_split=None)

    def _split(self) -> "Solution":
        """The solution with each complex field as two real ones."""
        if not self.coefficients.is_complex():
            return self
        parts = split(self.coefficients, -1 - self._domain.mode_axes, len(self.field_names))
        names = part_names(self.field_names)
        return dataclasses.replace(self, coefficients=parts, field_names=names, _is_split=True)

    @property
    def grid(self) -> tuple[Annotated[Tensor, "points"], ...]:
        """The points of `values()` on each axis. On a mesh, the coordinates of its points."""
        points = self._domain.result_coordinates(self._modes)
        return tuple(torch.as_tensor(x).to(self.coefficients.real) for x in points)

    def _at(self, points: Points) -> FieldValues:
        """The values of real fields on the product of these points."""
        return self._expansion.at(points)

    @isolated
    def values(self, *x: ArrayLike | Tensor) -> Annotated[Tensor, "paths times [fields] *points"]:
        """The solution on the product of the points given for each axis, by default on `grid`.

        Args:
            *x: a flat list of points for each axis. On a mesh the lists pair up point by point,
                and the result has one axis of points. So do a sphere's `lon, lat`, in radians.
        """
        real = self._split()._expansion
        values = real.at(views.checked_points(real.domain, x)) if x else real.on_grid(real.modes)
        return joined(values, 2) if self.coefficients.is_complex() else values

    def _frames(self, t: Times, path: int | None, field: str | int | None) -> frames.Frames:
        """What `plot` shows of real fields."""
        times = self.times.numpy(force=True)
        when = frames.shown_times(times, t, self._domain.coordinates)
        which = frames.shown_fields(self.field_names, field, bool(self._is_split))
        count = len(self.coefficients)
        rows: Rows
        if path is None and count > 1:
            rows = self._surviving_rows()
            caption = self._survivors_in_words
        else:
            row = validate.count("path", 0 if path is None else path, -count, count - 1)
            rows = [row]
            caption = f"path {self._path_numbers[row]}"
            if self.failed is not None and self.failed[row]:
                caption += ", which failed"
        shown = views.picture(self._expansion.picked(rows, when), which)
        names = [self.field_names[number] for number in which]
        return frames.Frames(times[when], shown.grid, names, shown.mean, shown.deviation, caption)

    def plot(
        self,
        t: Times = None,
        *,
        path: int | None = None,
        field: str | int | None = None,
        ax: "GivenAxes" = None,
    ) -> "Drawing":
        """Draw one path, or the mean and standard deviation of the paths that did not fail.

        One dimension gives curves, two give images, three the middle slice in z, and a sphere a
        map. A complex field is shown as its real and imaginary parts.

        Args:
            t: a saved time, a list of them, or "all". The default is the last. "all" gives time
                against x in one dimension, and else up to four snapshots.
            path: the position of the one path to draw.
            field: the name or position of the one field to draw.
            ax: Matplotlib axes to draw into, one for each panel. A single one takes all curves,
                or the image of a mean without that of its standard deviation.

        Returns:
            A new pyplot figure, or `ax` if that is given.
        """
        from .._display import plots

        return plots.draw(self._split()._frames(t, path, field), frames.is_all(t), ax)

    def spectrum(self, t: Times = None) -> views.PowerSpectrum:
        """The power against the wavenumber's length, averaged over the paths that did not fail.

        Modes are summed in shells as wide as the smallest wavenumber above 0, so the power adds up
        to the mean squared L² norm. Where the walls have data, it is that of the `coefficients`.
        On a sphere there is a shell for each degree l, whose wavenumber is √(l(l + 1))/R.

        Args:
            t: a saved time, by default the last. A list, or "all", adds a first axis to the power.

        Returns:
            The named pair `wavenumbers`, in radians per length, and `power`, shaped
            ([times,] [fields,] wavenumbers).
        """
        when = frames.time_indices(self.times.numpy(force=True), t)
        chosen = Expansion(self._domain, self.coefficients).picked(self._surviving_rows(), when)
        if self._failures:
            warn(f"The spectrum is the mean of {self._survivors_in_words}.")
        spectrum = views.spectrum(chosen)
        if frames.is_all(t) or validate.is_list(t):
            return spectrum
        return spectrum._replace(power=spectrum.power[0])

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
        save_arrays(solution_file.checked_target(path), *stored(self), shared=True)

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


def stored(solution: Solution) -> tuple[Header, Arrays]:
    """The header and the arrays of a solution's file."""
    real = solution._split()
    content = SolutionContent(
        times=real.times,
        expansion=Expansion(real._domain, real.coefficients, real._lift),
        field_names=real.field_names,
        is_split=real._is_split,
        seed=real.seed,
        paths=real.paths,
        evaluations=real.evaluations,
        seconds=real.seconds,
        compiled=real.compiled,
        stop_times=real.stop_times,
        failed=real.failed,
        scheme=real.scheme,
    )
    return solution_file.encoded(content)


def restored(header: Header, arrays: Arrays, source: Path = Path("A solution")) -> Solution:
    """The solution in a file. Raises ValueError, KeyError or TypeError if its parts do not fit."""
    content = solution_file.decoded(header, arrays, source)
    real = Solution(
        content.times,
        content.expansion.coefficients,
        content.evaluations,
        content.seconds,
        content.compiled,
        content.expansion.domain,
        seed=content.seed,
        paths=content.paths,
        stop_times=content.stop_times,
        failed=content.failed,
        field_names=content.field_names,
        _lift=content.expansion.lift,
        _is_split=content.is_split,
        _scheme=content.scheme,
    )
    return real._joined()
