"""An interval with any walls and coefficients."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._core import validate
from .._core.errors import InputError
from .._core.functions import Call, form_of, shaped
from .._core.module import Part, placed
from .axis import Axis
from .conditions import Condition, Value
from .grids import EXACT
from .sturm_liouville import SturmLiouville, laplacian_axis

Coefficient = Callable[[Tensor], Any] | None


class Segment(Part):
    """An interval with a condition at each wall. It is a basis, or one axis of a `Box`.

    With a `diffusivity` D or a `potential` V, in one dimension, the modes are those of
    ∂ₓ(D ∂ₓu) + Vu. That operator then takes the Laplacian's place in the linear part.

    Args:
        start: the left end.
        end: the right end.
        left: a `Value`, `Slope`, `Robin` or `Flux`. The default is `Value(0)`.
        right: likewise.
        diffusivity: a function of x above 0, which may jump.
        potential: a function of x.
        periodic: joins the ends, in place of walls.
    """

    def __init__(
        self,
        start: float = 0.0,
        end: float = 1.0,
        left: Condition | None = None,
        right: Condition | None = None,
        *,
        diffusivity: Coefficient = None,
        potential: Coefficient = None,
        periodic: bool = False,
    ) -> None:
        super().__init__()
        self.start, self.end = validate.finite("start", start), validate.finite("end", end)
        if self.end <= self.start:
            raise InputError(f"Segment: end={end!r} must lie above start={start!r}.")
        if periodic and (left is not None or right is not None):
            raise InputError("Segment: a periodic one has no walls. Leave out left and right.")
        self.left, self.right = (
            None if periodic else checked_wall(f"Segment: {name}", wall)
            for name, wall in (("left", left), ("right", right))
        )
        for name, function in (("diffusivity", diffusivity), ("potential", potential)):
            if function is not None:
                form_of(f"Segment: {name}", function, [("x",)], named=False)
        self.diffusivity, self.potential = diffusivity, potential

    @property
    def _walls(self) -> tuple[Condition, ...]:
        return () if self.left is None or self.right is None else (self.left, self.right)

    @property
    def _conditions_by_side(self) -> dict[int, Condition]:
        return dict(enumerate(self._walls))

    @property
    def _varies(self) -> bool:
        return self.diffusivity is not None or self.potential is not None

    @property
    def _mode_source_ids(self) -> list[int]:
        """Which objects its modes depend on."""
        numbers = [getattr(wall, name, None) for wall in self._walls for name in "ab"]
        return [id(part) for part in (*numbers, self.diffusivity, self.potential)]

    def _coefficients(self, x: Tensor) -> Tensor:
        rows = []
        for name, default in (("diffusivity", 1.0), ("potential", 0.0)):
            label, function = f"The linear part's {name}", getattr(self, name)
            value: Any = (
                default if function is None else Call(label, placed(function, EXACT), ("x",))(x)
            )
            if getattr(value, "ndim", 0) > 1 and len(value) > 1:
                raise InputError(
                    f"{label} differs from path to path, but it shapes the basis that all share. "
                    "Make the varied parameter a factor of the whole term, or move it to the drift."
                )
            rows.append(shaped(label, value, (1, len(x)), x)[0])
        return torch.stack(rows)

    def _axis(self) -> Axis:
        """Its basis, for the values that its tensors have now."""
        ratios: Any = tuple(wall.ratio_and_factor(1.0)[0] for wall in self._walls) or None
        where = self.start, self.end - self.start, ratios
        return (
            SturmLiouville(*where, self._coefficients) if self._varies else laplacian_axis(*where)
        )


def checked_wall(label: str, wall: Any) -> Condition:
    if not (wall is None or isinstance(wall, Condition)):
        raise InputError(
            f"{label}={wall!r:.60} is not valid: give a ts.Value, ts.Slope, ts.Robin or ts.Flux."
        )
    return Value() if wall is None else wall
