"""An interval with any walls and coefficients."""

import functools
from collections.abc import Callable
from typing import Annotated

import torch
from torch import Tensor

from .._core import validate
from .._core.errors import InputError
from .._core.functions import Call, shaped
from .._core.module import Part, placed
from .._core.signatures import form_of
from .axis import Axis, RobinCoefficients
from .computed import paths_of, robins_for
from .conditions import Condition, checked_wall
from .grids import EXACT
from .per_path_axis import PerPathAxis
from .variable import CoefficientValues, SturmLiouville, laplacian_axis

Coefficient = Callable[[Tensor], Tensor | float]


class Segment(Part):
    """An interval with a condition at each wall. It is a basis, or one axis of a `Box`.

    With a `diffusivity` D or a `potential` V, in one dimension, the modes are those of
    ∂ₓ(D ∂ₓu) + Vu. That operator then takes the Laplacian's place in the linear part.

    Args:
        start: the left end.
        end: the right end.
        left: a `Value`, `Slope`, `Robin` or `Flux`. The default is `Value(0)`.
        right: likewise.
        diffusivity: a function of x above 0, which may jump. It may return a row for each path.
        potential: a function of x, which may do so too.
        periodic: joins the ends, in place of walls.
    """

    def __init__(
        self,
        start: float = 0.0,
        end: float = 1.0,
        left: Condition | None = None,
        right: Condition | None = None,
        *,
        diffusivity: Coefficient | None = None,
        potential: Coefficient | None = None,
        periodic: bool = False,
    ) -> None:
        super().__init__()
        self.start = validate.finite("start", start)
        self.end = validate.finite("end", end)
        if self.end <= self.start:
            raise InputError(f"Segment: end={end!r} must lie above start={start!r}.")
        if periodic and (left is not None or right is not None):
            raise InputError("Segment: a periodic one has no walls. Leave out left and right.")
        self.left = None if periodic else checked_wall("Segment: left", left)
        self.right = None if periodic else checked_wall("Segment: right", right)
        for name, function in (("diffusivity", diffusivity), ("potential", potential)):
            if function is not None:
                form_of(f"Segment: {name}", function, [("x",)], named=False)
        self.diffusivity = diffusivity
        self.potential = potential

    @property
    def _conditions_by_side(self) -> dict[int, Condition]:
        return {} if self.left is None or self.right is None else {0: self.left, 1: self.right}

    @property
    def _varies(self) -> bool:
        return self.diffusivity is not None or self.potential is not None

    @property
    def _mode_source_ids(self) -> list[int]:
        """The identities of the objects that its modes depend on."""
        walls = self._conditions_by_side.values()
        numbers = [getattr(wall, name, None) for wall in walls for name in ("a", "b")]
        return [id(part) for part in (*numbers, self.diffusivity, self.potential)]

    def _coefficients(self, x: Tensor) -> Annotated[Tensor, "[paths] 2 points"]:
        """D and V at `x`. Released pickles name this method."""
        rows = []
        for name, default in (("diffusivity", 1.0), ("potential", 0.0)):
            label = f"The linear part's {name}"
            function = getattr(self, name)
            value = default if function is None else Call(label, placed(function, EXACT), ("x",))(x)
            paths = len(value) if getattr(value, "ndim", 0) > 1 else 1  # type: ignore[arg-type]
            rows.append(shaped(label, value, (paths, len(x)), x))
        _require_as_many_paths({"diffusivity": len(rows[0]), "potential": len(rows[1])})
        return torch.stack(torch.broadcast_tensors(*rows), 1).squeeze(0)

    def _coefficients_of_path(self, path: int, x: Tensor) -> CoefficientValues:
        values = self._coefficients(x)
        return values if values.dim() == 2 else values[path]

    def _robin_coefficients(self) -> RobinCoefficients | None:
        if self.left is None or self.right is None:
            return None
        left = self.left._robin_form().coefficient
        right = self.right._robin_form().coefficient
        _require_as_many_paths(
            {"left wall": paths_of((left, None)), "right wall": paths_of((None, right))}
        )
        return left, right

    def _axis(self) -> Axis:
        """Its modes, for the values that its tensors have now."""
        robins = self._robin_coefficients()
        length = self.end - self.start
        if not self._varies:
            return laplacian_axis(self.start, length, robins)
        sample = self._coefficients(EXACT([self.start + length * share for share in (0.3, 0.6)]))
        counts = {"coefficient": len(sample) if sample.dim() > 2 else 1, "wall": paths_of(robins)}
        paths = _require_as_many_paths(counts)
        if paths == 1:
            return SturmLiouville(self.start, length, robins, self._coefficients)
        each = []
        for path in range(paths):
            coefficients = functools.partial(self._coefficients_of_path, path)
            each.append(SturmLiouville(self.start, length, robins_for(robins, path), coefficients))
        return PerPathAxis(each, robins)


def _require_as_many_paths(counts: dict[str, int | None]) -> int:
    """The number of paths for which the named parts have values. 1 or None fits any."""
    several = {name: count for name, count in counts.items() if count and count > 1}
    if len(set(several.values())) > 1:
        found = " and ".join(f"its {name} for {count}" for name, count in several.items())
        raise InputError(f"A Segment has values for different paths: {found}. Give as many.")
    return max(several.values(), default=1)
