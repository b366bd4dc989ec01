"""What `solve` returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import torch
from torch import Tensor

from .._bases import series
from .._bases.box import Box
from .._bases.intervals import Periodic
from .._bases.space import Space
from .._display import labelled, summaries
from .._errors import InputError
from .._functions import as_real
from .._module import Placement
from .._schemes.cost import Evaluations
from .._types import Shape
from . import views

Times = float | Sequence[float] | Tensor | Literal["all"] | None


@dataclass(frozen=True, repr=False)
class Solution:
    """Paths at the saved times, which can be evaluated, plotted and saved.

    Attributes:
        times: the saved times.
        coefficients: in the eigenbasis, shaped `(paths, times, [fields,] *modes)`.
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

    def __post_init__(self) -> None:
        names = tuple(self.field_names)
        if not names:
            fields = math.prod(self.coefficients.shape[2 : -self._box.dimensions])
            names = ("u",) if fields == 1 else tuple(f"u{i + 1}" for i in range(fields))
        object.__setattr__(self, "field_names", names)

    @property
    def cost(self) -> int:
        """The sum of `evaluations`."""
        return self.evaluations.total

    @property
    def _path_numbers(self) -> range:
        count = len(self.coefficients)
        return self.paths if self.paths is not None and len(self.paths) == count else range(count)

    @property
    def _modes(self) -> Shape:
        return tuple(self.coefficients.shape[-self._box.dimensions :])

    @property
    def grid(self) -> tuple[Annotated[Tensor, "points"], ...]:
        """The collocation points of each axis."""
        points = series.collocation_points(self._box, self._modes)
        return tuple(torch.as_tensor(x).to(self.coefficients) for x in points)

    def values(self, *x: Any) -> Annotated[Tensor, "paths times [fields] *points"]:
        """The solution on the product of the points given for each axis, by default on `grid`.

        Args:
            *x: a flat list of points for each axis.
        """
        if not x:
            y = self.coefficients
            space = Space(self._box, 1, self._modes, "collocation", Placement(y.dtype, y.device))
            return space.values(y.reshape(-1, space.size)).reshape(y.shape)
        try:
            points = [np.atleast_1d(as_real("x", a).double().numpy(force=True)) for a in x]
        except (TypeError, ValueError):
            raise InputError(f"values got {x!r:.60}: give lists of real numbers.") from None
        if len(points) != self._box.dimensions or any(axis.ndim != 1 for axis in points):
            raise InputError(
                f"values got shapes {[axis.shape for axis in points]}: give one flat list of "
                f"points for each of the {self._box.dimensions} axes."
            )
        for name, axis, given in zip("xyz", self._box.axes, points, strict=False):
            # The slack admits ends that were rounded to float32.
            reach = math.inf if isinstance(axis, Periodic) else (0.5 + 1e-6) * axis.length
            if (outside := ~(np.abs(given - axis.length / 2) < reach)).any():
                raise InputError(
                    f"values got {name}={given[outside][0]:g}, outside the domain "
                    f"[0, {axis.length:g}]. Give points within it."
                )
        return series.evaluate(self._box, self.coefficients, points)

    def plot(
        self,
        t: Times = None,
        *,
        path: int | None = None,
        field: str | int | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw one path, or the mean and standard deviation of the paths that did not fail.

        One dimension gives curves, two give images, and three the middle slice in z.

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

        return plots.draw(views.frames_of(self, t, path, field), frames.is_all(t), ax)

    def spectrum(self, t: Times = None) -> views.Spectrum:
        """The power against the wavenumber's length, averaged over the paths that did not fail.

        Modes are summed in shells as wide as the smallest wavenumber above 0, so the power adds up
        to the mean squared L² norm. With nonzero Dirichlet values, it is that of the solution less
        the straight line between them.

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
        exist. `stop_time` and `failed`, if there are such, are coordinates along `path`.
        """
        named = zip("txyz", (self.times, *self.grid), strict=False)
        axes = {name: points.numpy(force=True).copy() for name, points in named}
        values, numbers = self.values().numpy(force=True), np.array(self._path_numbers)
        array = labelled.field_array(values, axes, self.field_names, path=numbers)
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
            "basis": " × ".join(map(repr, self._box.axes)),
            "coefficients": f"{tuple(y.shape)}, {y.dtype}, {y.device}",
            "seed": self.seed,
        }
        return summaries.html_table("Solution", (self._facts() | more).items())
