"""Products of intervals."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Shape
from .intervals import Dirichlet, Interval, ModeArray, PointArray


@dataclass(frozen=True, init=False)
class Box:
    """A box in one to three dimensions: `Box(Periodic(2.0), Dirichlet(1.0))`.

    Args:
        axes: a `Dirichlet`, `Neumann` or `Periodic` for each of x, y and z.
    """

    axes: tuple[Interval, ...]

    def __init__(self, *axes: Interval) -> None:
        if not 1 <= len(axes) <= 3 or not all(isinstance(axis, Interval) for axis in axes):
            raise InputError(
                f"basis={axes!r} is not valid: give Dirichlet(), Neumann() or Periodic(), "
                "or a Box of one to three of them."
            )
        if len(axes) > 1 and any(_has_end_values(axis) for axis in axes):
            raise InputError("Nonzero Dirichlet values need one dimension: set left=0, right=0.")
        object.__setattr__(self, "axes", axes)

    @property
    def dimensions(self) -> int:
        """The number of axes."""
        return len(self.axes)

    @property
    def volume(self) -> float:
        """The product of the axes' lengths."""
        return math.prod(axis.length for axis in self.axes)


def _has_end_values(axis: Interval) -> bool:
    return isinstance(axis, Dirichlet) and bool(axis.left or axis.right)


def as_box(basis: Any) -> Box:
    return basis if isinstance(basis, Box) else Box(basis)


def squared_wavenumbers(box: Box, modes: Shape) -> ModeArray:
    """|k|² of each mode, shaped as `modes`."""
    squares = [axis.wavenumbers(n) ** 2 for axis, n in zip(box.axes, modes, strict=True)]
    return functools.reduce(np.add.outer, squares)


def boundary_line(box: Box, x: PointArray, derivative: int = 0) -> PointArray | None:
    """The straight line between nonzero Dirichlet values, or None where there are none."""
    axis = box.axes[0]
    if not (isinstance(axis, Dirichlet) and _has_end_values(axis)):
        return None
    line = np.polynomial.Polynomial([axis.left, (axis.right - axis.left) / axis.length])
    return line.deriv(derivative)(x)
