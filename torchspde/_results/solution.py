"""What `solve` returns."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import torch
from torch import Tensor

from .._bases import series
from .._bases.box import Box, as_box, domain_of
from .._bases.domain import Domain
from .._bases.recorded_lift import RecordedLift as Record
from .._core.complex_pairs import joined, part_names, split
from .._core.isolation import isolated
from .._core.module import Placement
from .._core.stored import stored_as
from .._core.types import Shape
from .._display import labelled, summaries
from .._schemes.cost import Evaluations
from . import views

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
    _box: Box = field(repr=False)
    code: str | None = field(default=None, repr=False)
    seed: int = 0
    paths: range | None = None
    stop_times: Annotated[Tensor, "paths"] | None = None
    failed: Annotated[Tensor, "paths"] | None = None
    field_names: tuple[str, ...] = ()
    _lift: Record | None = field(default=None, repr=False)
    # True if the fields are the real and imaginary parts of complex ones.
    _is_split: bool | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        # The solver passes a domain, and keys and pickles hold its box.
        object.__setattr__(self, "_box", as_box(self._box))
        names = tuple(self.field_names)
        if not names:
            fields = math.prod(self.coefficients.shape[2 : -self._domain.mode_axes])
            names = ("u",) if fields == 1 else tuple(f"u{i + 1}" for i in range(fields))
        object.__setattr__(self, "field_names", names)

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
    def _record(self) -> Record | None:
        fields = len(self.field_names)
        return self._lift or Record.of(self._domain, fields, self._modes, self.times, 1)

    def _picked(self, paths: Any = None, times: Any = slice(None)) -> "Solution":
        """Some of the paths and times, by a slice or a list of positions."""
        rows = slice(None) if paths is None else paths
        ends = {name: getattr(self, name) for name in ("stop_times", "failed")}
        return dataclasses.replace(
            self,
            times=self.times[times],
            coefficients=self.coefficients[rows][:, times],
            paths=self.paths if paths is None else None,
            _lift=self._lift and self._lift.picked(rows, times),
            **{name: part[rows] for name, part in ends.items() if part is not None},
        )

    def _joined(self) -> "Solution":
        """With its complex fields whole, as users get them."""
        if not self._is_split:
            return self
        names = tuple(name.removesuffix("_re") for name in self.field_names[::2])
        whole = joined(self.coefficients, 2)
        return dataclasses.replace(self, coefficients=whole, field_names=names, _is_split=None)

    def _split(self) -> "Solution":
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

    def _with_lift(self, values: Tensor, points: Sequence[np.ndarray]) -> Tensor:
        if (record := self._record) is None:
            return values
        return values + record.values(self._domain, points).unflatten(-1, values.shape[2:]).to(
            values
        )

    def _at(self, points: Sequence[np.ndarray]) -> Tensor:
        """The values of real fields on the product of these points."""
        return self._with_lift(self._domain.evaluate(self.coefficients, points), points)

    def _on_grid(self, modes: Shape) -> Tensor:
        """The same on the grid that belongs to at least as many `modes`."""
        box, points = self._domain, self._domain.result_points(modes)
        if not box.is_fast or len(box.by_field) > 1:
            return self._at(points)
        y, grids = series.resize(self.coefficients, modes), box.result_grids(modes)
        to_values = box.synthesis(modes, grids, Placement(y.dtype, y.device))
        return self._with_lift(to_values(y.reshape(-1, math.prod(modes))).reshape(y.shape), points)

    @isolated
    def values(self, *x: Any) -> Annotated[Tensor, "paths times [fields] *points"]:
        """The solution on the product of the points given for each axis, by default on `grid`.

        Args:
            *x: a flat list of points for each axis. On a mesh the lists pair up point by point,
                and the result has one axis of points.
        """
        real = self._split()
        values = (
            real._at(views.checked_points(self._domain, x)) if x else real._on_grid(self._modes)
        )
        return values if real is self else joined(values, 2)

    def plot(
        self,
        t: Times = None,
        *,
        path: int | None = None,
        field: str | int | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw one path, or the mean and standard deviation of the paths that did not fail.

        One dimension gives curves, two give images, and three the middle slice in z. A complex
        field is shown as its real and imaginary parts.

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
        from .._display import frames, plots

        return plots.draw(views.frames_of(self._split(), t, path, field), frames.is_all(t), ax)

    def spectrum(self, t: Times = None) -> views.Spectrum:
        """The power against the wavenumber's length, averaged over the paths that did not fail.

        Modes are summed in shells as wide as the smallest wavenumber above 0, so the power adds up
        to the mean squared L² norm. Where the walls have data, it is that of the `coefficients`.

        Args:
            t: a saved time, by default the last. A list, or "all", adds a first axis to the power.

        Returns:
            The named pair `wavenumbers`, in radians per length, and `power`, shaped
            ([times,] [fields,] wavenumbers).
        """
        return views.spectrum(self, t)

    def to_xarray(self) -> Any:
        """The values on `grid` as an `xarray.DataArray`. It needs the extra `xarray`.

        Its dimensions are `path`, `t`, `field` for a system, and `x`, `y`, `z` as far as they
        exist. On a mesh those are coordinates along `point`. `stop_time` and `failed`, if there
        are such, are coordinates along `path`.
        """
        named = zip("txyz", (self.times, *self.grid), strict=False)
        axes = {name: points.numpy(force=True).copy() for name, points in named}
        values, numbers = self.values().numpy(force=True), np.array(self._path_numbers)
        array = labelled.field_array(
            values, axes, self.field_names, self._domain.has_paired_points, path=numbers
        )
        for name, part in {"stop_time": self.stop_times, "failed": self.failed}.items():
            if part is not None:
                array.coords[name] = "path", part.numpy(force=True).copy()
        return array.assign_attrs(seed=self.seed)

    def save(self, path: str | Path) -> None:
        """Write the solution to one file that `ts.load` opens. `code` and gradients are left out.

        Args:
            path: the file, usually ending in `.npz`. One that exists is replaced, once the new
                one is whole.
        """
        from .solution_file import save

        save(self, path)

    def _facts(self) -> dict[str, str]:
        paths = summaries.counted(len(self.coefficients), "path")
        stopped = 0 if self.stop_times is None else int(self.stop_times.isfinite().sum())
        failed = 0 if self.failed is None else int(self.failed.sum())
        ended = [f"{n} {how}" for how, n in {"stopped": stopped, "failed": failed}.items() if n]
        return {
            "fields": ", ".join(self.field_names),
            "paths": paths + f" ({', '.join(ended)})" * bool(ended),
            "times": summaries.span(self.times),
            "modes": "x".join(map(str, self._modes)),
        }

    def __repr__(self) -> str:
        return "<Solution {fields}: {paths}, {times}, modes={modes}>".format(**self._facts())

    def _repr_html_(self) -> str:
        y = self.coefficients
        more = {
            "basis": ", ".join(" × ".join(map(repr, own.bases)) for own in self._domain.by_field),
            "coefficients": f"{tuple(y.shape)}, {y.dtype}, {y.device}",
            "seed": self.seed,
        }
        return summaries.html_table("Solution", (self._facts() | more).items())
