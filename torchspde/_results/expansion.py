"""Fields as a series in a domain's modes, plus the lift that meets their walls' data."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from torch import Tensor

from .._bases.axis import Rows
from .._bases.bounds import Bounds
from .._bases.domain import Domain
from .._bases.grids import Grid, Grids, Points
from .._bases.lattice import Lattice
from .._bases.recorded_lift import RecordedLift
from .._core.errors import InputError
from .._core.module import Placement
from .._core.tensors import as_real
from .._core.types import LinearMap, Shape

FieldValues = Annotated[Tensor, "paths times [fields] *points"]


def checked_points(domain: Domain, x: Sequence[object]) -> Points:
    """The points that a user gave `values`, along each axis of the domain's modes."""
    try:
        coordinates = [np.atleast_1d(as_real("x", a).double().numpy(force=True)) for a in x]
    except (TypeError, ValueError):
        raise InputError(f"values got {x!r:.60}: give lists of real numbers.") from None
    shapes = [along.shape for along in coordinates]
    if len(coordinates) != domain.coordinates or any(len(shape) != 1 for shape in shapes):
        raise InputError(
            f"values got shapes {shapes}: give one flat list of points for each of the "
            f"{domain.coordinates} axes."
        )
    return domain.checked_points(coordinates)


@dataclass(frozen=True)
class Expansion:
    """All that it takes to evaluate some paths at some times."""

    domain: Domain
    coefficients: Annotated[Tensor, "paths times [fields] *modes"]
    lift: RecordedLift | None = None
    # With these, the series only gives the values on a lattice, and they are linear in between.
    bounds: Bounds | None = None

    @property
    def modes(self) -> Shape:
        return tuple(self.coefficients.shape[-self.domain.mode_axes :])

    def picked(self, paths: Rows = slice(None), times: Rows = slice(None)) -> "Expansion":
        """The expansion of some of the paths, at some of the times."""
        return Expansion(
            self.domain.for_paths(paths) if self.domain.varies_by_path else self.domain,
            self.coefficients[paths][:, times],
            None if self.lift is None else self.lift.picked(paths, times),
            self.bounds,
        )

    def _with_lift(self, values: FieldValues, points: Points) -> FieldValues:
        if self.lift is None:
            return values
        lift = self.lift.values(self.domain, points)
        return values + lift.unflatten(-1, values.shape[2:]).to(values)

    def at(self, points: Points) -> FieldValues:
        """The values of real fields on the product of these points."""
        if self.bounds is not None:
            return self._between_lattice_points(self.bounds, points)
        return self._with_lift(self.domain.evaluate(self.coefficients, points), points)

    def _on_lattice(self, bounds: Bounds) -> FieldValues:
        lattice = Lattice(self.domain, self.modes)
        y = self.coefficients
        series = Expansion(self.domain, y.double()).on(lattice.grids).to(y)
        lift = None
        if self.lift is not None:
            lift = self.lift.values(self.domain, lattice.points).to(series)
        return bounds.of_series(series.flatten(2), lift, self.modes).reshape(series.shape)

    def _between_lattice_points(self, bounds: Bounds, points: Points) -> FieldValues:
        lattice = Lattice(self.domain, self.modes)
        leading = self.coefficients.shape[: -len(self.modes)]
        fields = len(bounds.ranges)
        values = self._on_lattice(bounds).reshape(*leading[:2], fields, *self.modes)
        lift = None
        if self.lift is not None:
            flat = self.lift.values(self.domain, lattice.knots).to(values)
            lift = flat.unflatten(-1, (fields, *map(len, lattice.knots)))
        between = lattice.at(values, lift, points).flatten(2)
        return bounds.snapped(between).reshape(*leading, *map(len, points))

    @property
    def _has_transform(self) -> bool:
        return self.domain.is_fast and len(self.domain.by_field) == 1 and self.bounds is None

    def _transform(self, grids: Grids) -> LinearMap:
        """The map from its coefficients to their series on the `grids`."""
        modes = self.modes
        place = Placement(self.coefficients.dtype, self.coefficients.device)
        to_values = self.domain.synthesis(modes, grids, place)
        sizes = [grid.size for grid in grids]

        def transform(y: Tensor) -> FieldValues:
            values = to_values(y.reshape(-1, math.prod(modes)))
            return values.reshape(*y.shape[: -len(modes)], *sizes)

        return transform

    def on(self, grids: Grids) -> FieldValues:
        """The same on the product of these grids."""
        if self.bounds is not None and list(grids) == self.domain.result_grids(self.modes):
            return self._on_lattice(self.bounds)
        points = self.domain.points_of(grids)
        if not self._has_transform or not all(isinstance(grid, Grid) for grid in grids):
            return self.at(points)
        return self._with_lift(self._transform(grids)(self.coefficients), points)

    def on_grid(self, modes: Shape) -> FieldValues:
        """The same on the grid that belongs to `modes`, which are at least its own."""
        return self.on(self.domain.result_grids(modes))

    def on_grid_in_blocks(self, frames: int) -> Iterable[FieldValues]:
        """The values on its own grid, for so many `frames` at a time."""
        if self._has_transform and self.lift is None:
            transform = self._transform(self.domain.result_grids(self.modes))
            return map(transform, self.coefficients.split(frames, 1))
        # Tables and lifts cost too much to be made for each block.
        return self.on_grid(self.modes).split(frames, 1)
