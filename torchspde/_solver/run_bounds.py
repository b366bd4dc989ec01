"""The state of a `Run` with bounds, which is its values on a lattice."""

from typing import Annotated

import torch
from torch import Tensor

from .._bases.bounds import Bounds
from .._bases.domain import Domain
from .._bases.grids import EXACT, Points
from .._bases.lattice import Lattice
from .._core.module import Placement
from .._core.types import Shape, Values
from .._results.expansion import Expansion
from .._results.solution import Solution
from .run_state import PathCoefficients


class LatticeState:
    """The values of a solution that has one time, before anything brings them within `bounds`."""

    def __init__(self, present: Solution, bounds: Bounds) -> None:
        y = present.coefficients
        domain = present._domain
        self._bounds = bounds
        self._like = y[:, 0]
        self._lattice = lattice = Lattice(domain, present._modes)
        self._series = Expansion(domain, y.double()).on(lattice.grids).to(y).flatten(1)
        record = present._record
        self._lift = None if record is None else record.values(domain, lattice.points)[:, 0].to(y)

    def require_inside(self) -> None:
        self._bounds.require_inside("The state", self._series, self._lift, self._lattice.modes)

    def coefficients_of(self, values: Values) -> PathCoefficients:
        """Those of other values on the lattice."""
        series = values if self._lift is None else values - self._lift
        analysis = self._lattice.analysis(Placement(torch.float64, series.device))
        return analysis(series.double()).to(series).reshape(self._like.shape)

    def clipped_values(self) -> Values:
        """The nearest values inside."""
        values = self._series if self._lift is None else self._series + self._lift
        return self._bounds.clipped(values)


def interpolation_table(
    domain: Domain, modes: Shape, axis: int, points: Points
) -> Annotated[Tensor, "points modes"]:
    """The matrix from one field's values on the lattice to those at `points`, along one axis."""
    lattice = Lattice(domain, modes)
    count = modes[axis]
    along = [count if other == axis else 1 for other in range(len(modes))]
    units = EXACT(torch.eye(count)).reshape(count, 1, 1, *along).expand(count, 1, 1, *modes)
    line = [points[axis] if other == axis else x[:1] for other, x in enumerate(lattice.points)]
    return lattice.at(units, None, line).reshape(count, -1).T
