"""The points on which an equation with bounds is solved: one for each mode.

They are those at which any solution gives its `values()`. Coefficients are those of the series
through the values, but between the points the solution is linear, since that series would ring.
"""

import functools
from collections.abc import Sequence
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._core.module import Placement
from .._core.types import LinearMap, Shape
from .axis import Modes, RobinCoefficient
from .domain import Domain
from .grids import EXACT, Grid, PointArray, Points
from .intervals import Interval
from .mode_transforms import NO_DERIVATIVE
from .transforms import AxisMap, Transform, by_field

AllFields = Annotated[Tensor, "paths times fields *points"]
OneField = Annotated[Tensor, "paths times *points"]


class Lattice:
    """The points of a box with these `modes`."""

    def __init__(self, domain: Domain, modes: Shape) -> None:
        self.domain = domain
        self.modes = modes
        self.grids = [grid for grid in domain.result_grids(modes) if isinstance(grid, Grid)]
        self.points = domain.points_of(self.grids)

    def _axis_analysis(self, own: Domain, axis: int, place: Placement) -> AxisMap:
        basis = own.bases[axis]
        count = self.modes[axis]
        if _is_orthogonal_on_lattice(basis):
            return own.axis_analysis(axis, count, self.grids[axis], place, NO_DERIVATIVE)
        return own.dense_map(basis.table(self.points[axis], count).inverse(), place)

    def analysis(self, place: Placement) -> LinearMap:
        """The map from flat values to the coefficients of the series through them."""
        axes = range(len(self.modes))
        transforms = [
            Transform([self._axis_analysis(own, axis, place) for axis in axes], self.modes)
            for own in self.domain.by_field
        ]
        return by_field(transforms)

    def noise_shares(self, noise: Domain, modes: Shape) -> Annotated[Tensor, "[paths] *modes"]:
        """The factor on each variance of a noise that leaves white noise white at the points.

        The points see the fastest mode only at its peaks, which doubles its square. They cannot
        tell still faster modes from slower ones, so those are left out.
        """
        shares = []
        for basis, count, grid in zip(noise.bases, modes, self.grids, strict=True):
            if isinstance(basis, Interval):
                is_fastest = 2 * basis.harmonics(count) == basis.period(grid)
                squares = EXACT(np.where(is_fastest, 2.0, 1.0))
            else:
                table = basis.table(basis.start + grid.points, count)
                squares = (grid.spacing * table.square().sum(-2)).clamp(min=1.0)
            shares.append(EXACT(np.arange(count) < grid.size) / squares)
        return functools.reduce(torch.mul, noise._spread(shares))

    @property
    def grids_with_walls(self) -> list[Grid]:
        """Grids whose cells fill the box. Sines have half a cell at each wall, around its point."""
        return [
            Grid(grid.length, grid.cells, 0.0, grid.cells + 1) if grid.size < grid.cells else grid
            for grid in self.grids
        ]

    @property
    def knots(self) -> list[PointArray]:
        """The points of each axis, with its two ends."""
        return [
            np.r_[x, high] if periodic else np.r_[low, x, high]
            for x, (low, high, periodic) in zip(self.points, self.domain.extents, strict=True)
        ]

    def _with_ends(self, field: int, values: OneField, lift: OneField) -> OneField:
        """A field's values at the `knots`, given its `lift` there."""
        bases = self.domain.of_field(field).bases
        for dim, basis in enumerate(bases, -len(bases)):
            first = values.narrow(dim, 0, 1)
            last = values.narrow(dim, -1, 1)
            is_circle = basis.robin_coefficients is None
            values = torch.cat([values, first] if is_circle else [first, values, last], dim)
        for dim, basis in enumerate(bases, -len(bases)):
            if basis.robin_coefficients is not None:
                left, right = (
                    _on_wall(values, lift, dim, side, robin, self.grids[dim].spacing)
                    for side, robin in enumerate(basis.robin_coefficients)
                )
                values = torch.cat([left, values.narrow(dim, 1, self.modes[dim]), right], dim)
        return values

    def at(self, values: AllFields, lift: AllFields | None, points: Points) -> AllFields:
        """The values at any `points`. `lift` is given at the `knots`."""
        if lift is None:
            lift = values.new_zeros(1, 1, values.shape[2], *map(len, self.knots))
        pairs = zip(values.unbind(2), lift.unbind(2), strict=True)
        at_knots = [self._with_ends(field, *pair) for field, pair in enumerate(pairs)]
        within = [
            low + (x - low) % (high - low) if periodic else x
            for x, (low, high, periodic) in zip(points, self.domain.extents, strict=True)
        ]
        return interpolated(torch.stack(at_knots, 2), self.knots, within)


def _on_wall(
    values: OneField, lift: OneField, dim: int, side: int, robin: RobinCoefficient, spacing: float
) -> OneField:
    """The values that meet a wall's condition. Towards one that fixes the slope they are level."""
    wall, inner = (-1, -2) if side else (0, 1)
    beside = values.narrow(dim, inner, 1)
    if robin is None:
        return lift.narrow(dim, wall, 1).expand_as(beside)
    ratio = EXACT(robin).to(values).reshape(-1, *[1] * (values.dim() - 1))
    homogeneous = (beside - lift.narrow(dim, inner, 1)) / (1 + ratio * spacing / 2)
    return torch.where(ratio == 0, beside, lift.narrow(dim, wall, 1) + homogeneous)


def _is_orthogonal_on_lattice(basis: Modes) -> bool:
    """Whether each wall fixes the value or the slope, so that the modes are plain waves."""
    robins = [EXACT(robin) for robin in basis.robin_coefficients or () if robin is not None]
    return not any(robin.requires_grad or robin.any() for robin in robins)


def interpolated(values: Tensor, knots: Sequence[PointArray], points: Points) -> Tensor:
    """`values` at the `knots` of their last axes, as a multilinear function at the `points`."""
    for dim, (known, x) in enumerate(zip(knots, points, strict=True), -len(knots)):
        positions = np.interp(x, known, np.arange(len(known)))
        below = torch.as_tensor(np.floor(positions), dtype=torch.long, device=values.device)
        above = (below + 1).clamp(max=len(known) - 1)
        shares = values.new_tensor(positions % 1).reshape(-1, *[1] * (-1 - dim))
        values = values.index_select(dim, below).lerp(values.index_select(dim, above), shares)
    return values
