"""What `solve` returns."""

import math
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from .._bases import series
from .._bases.box import Box
from .._bases.intervals import Periodic
from .._bases.space import Space
from .._errors import InputError
from .._functions import as_real
from .._module import Placement
from .._schemes.cost import Evaluations
from .._types import Shape


@dataclass(frozen=True)
class Solution:
    """`seconds` leaves out compilation. `evaluations` and `cost` are per path.

    `code` is the LLVM text of one step, if the fused engine ran. `seed` and `paths` name the
    noise. `stop_times` is inf for a path that never stopped, and `failed` marks the paths that
    turned non-finite.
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

    @property
    def cost(self) -> int:
        return self.evaluations.total

    @property
    def _modes(self) -> Shape:
        return tuple(self.coefficients.shape[-self._box.dimensions :])

    @property
    def grid(self) -> tuple[Annotated[Tensor, "points"], ...]:
        """The collocation points of each axis."""
        points = series.collocation_points(self._box, self._modes)
        return tuple(torch.as_tensor(x).to(self.coefficients) for x in points)

    def values(self, *x: Any) -> Annotated[Tensor, "paths times [fields] *points"]:
        """The solution on the product of the points given for each axis, by default on `grid`."""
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
