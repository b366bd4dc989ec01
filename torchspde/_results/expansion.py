"""Fields as a series in a domain's modes, plus the lift that meets their walls' data."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated

from torch import Tensor

from .._bases import series
from .._bases.axis import Rows
from .._bases.domain import Domain
from .._bases.grids import Points
from .._bases.recorded_lift import RecordedLift
from .._core.module import Placement
from .._core.types import LinearMap, Shape

FieldValues = Annotated[Tensor, "paths times [fields] *points"]


@dataclass(frozen=True)
class Expansion:
    """All that it takes to evaluate some paths at some times."""

    domain: Domain
    coefficients: Annotated[Tensor, "paths times [fields] *modes"]
    lift: RecordedLift | None = None

    @property
    def modes(self) -> Shape:
        return tuple(self.coefficients.shape[-self.domain.mode_axes :])

    def picked(self, paths: Rows = slice(None), times: Rows = slice(None)) -> "Expansion":
        """The expansion of some of the paths, at some of the times."""
        return Expansion(
            self.domain.for_paths(paths) if self.domain.varies_by_path else self.domain,
            self.coefficients[paths][:, times],
            None if self.lift is None else self.lift.picked(paths, times),
        )

    def _with_lift(self, values: FieldValues, points: Points) -> FieldValues:
        if self.lift is None:
            return values
        lift = self.lift.values(self.domain, points)
        return values + lift.unflatten(-1, values.shape[2:]).to(values)

    def at(self, points: Points) -> FieldValues:
        """The values of real fields on the product of these points."""
        return self._with_lift(self.domain.evaluate(self.coefficients, points), points)

    @property
    def _has_transform(self) -> bool:
        return self.domain.is_fast and len(self.domain.by_field) == 1

    def _transform(self, modes: Shape) -> LinearMap:
        """The map from the coefficients of these `modes` to the values on their grid."""
        place = Placement(self.coefficients.dtype, self.coefficients.device)
        to_values = self.domain.synthesis(modes, self.domain.result_grids(modes), place)
        return lambda y: to_values(y.reshape(-1, math.prod(modes))).reshape(y.shape)

    def on_grid(self, modes: Shape) -> FieldValues:
        """The same on the grid that belongs to `modes`, which are at least its own."""
        points = self.domain.result_points(modes)
        if not self._has_transform:
            return self.at(points)
        values = self._transform(modes)(series.resize(self.coefficients, modes))
        return self._with_lift(values, points)

    def on_grid_in_blocks(self, frames: int) -> Iterable[FieldValues]:
        """The values on its own grid, for so many `frames` at a time."""
        if self._has_transform and self.lift is None:
            return map(self._transform(self.modes), self.coefficients.split(frames, 1))
        # Tables and lifts cost too much to be made for each block.
        return self.on_grid(self.modes).split(frames, 1)
