"""Projections on a box that never hold a function's values on the whole grid."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated

import torch
from torch import Tensor

from .._core.module import Placement
from .._core.types import Shape
from .domain import Domain
from .grids import Grids
from .mode_transforms import NO_DERIVATIVE

# Values or coefficients, with the size 1 along each axis that they do not depend on.
Factor = Annotated[Tensor, "rows *sizes"]
# For each axis, which of its points.
Slab = Sequence[slice]
_SLAB_POINTS = 2**17


class FactorProjection:
    """Projects products of factors that depend on different axes, for one field's `domain`.

    The quadrature is a product of one for each axis, so each factor is projected by itself.
    """

    def __init__(self, domain: Domain, modes: Shape, grids: Grids, place: Placement) -> None:
        self._modes = modes
        self._sizes = [grid.size for grid in grids]
        self._place = place
        self._analyses = [
            domain.axis_analysis(axis, modes[axis], grid, place, NO_DERIVATIVE)
            for axis, grid in enumerate(grids)
        ]

    def _along(self, axis: int, values: Factor) -> Factor:
        """The coefficients along one axis."""
        shape = list(values.shape)
        shape[1 + axis] = self._sizes[axis]
        apply = self._analyses[axis]
        dim = axis - len(self._modes)
        values = values.expand(shape)
        if values.is_complex():
            return torch.complex(apply(values.real, dim), apply(values.imag, dim))
        return apply(values, dim)

    def of_factor(self, axes: Sequence[int], evaluate: Callable[[Slab], Factor]) -> Factor:
        """The coefficients of a function along its rising `axes`, from a slab of it at a time."""
        if not axes:
            return evaluate([slice(None)] * len(self._modes))
        first, *others = axes
        thickness = max(1, _SLAB_POINTS // math.prod(self._sizes[axis] for axis in others))
        slabs = []
        for start in range(0, self._sizes[first], thickness):
            stop = min(start + thickness, self._sizes[first])
            slab = [slice(None)] * len(self._modes)
            slab[first] = slice(start, stop)
            values = evaluate(slab)
            for axis in reversed(others):
                values = self._along(axis, values)
            shape = list(values.shape)
            shape[1 + first] = stop - start
            slabs.append(values.expand(shape))
        values = torch.cat(slabs, 1 + first)
        slabs.clear()
        return self._along(first, values)

    def of_product(self, factors: Mapping[tuple[int, ...], Factor]) -> Factor:
        """All coefficients of a product, from those of its factors along their own axes."""
        covered = {axis for axes in factors for axis in axes}
        one = self._place(1.0).reshape(1, *[1] * len(self._modes))
        ones = [self._along(axis, one) for axis in range(len(self._modes)) if axis not in covered]
        return functools.reduce(torch.mul, sorted([*factors.values(), *ones], key=Tensor.numel))
