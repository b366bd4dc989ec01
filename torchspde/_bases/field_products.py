"""The domain of a system whose fields have different walls or coefficients."""

from collections.abc import Sequence

from .._core.stored import stored_as
from .._core.types import Quadrature, Shape
from .axis import Rows, midpoints
from .conditions import Wall
from .grids import Grid, Nodes, gauss_nodes, largest_of
from .interval_product import IntervalProduct


@stored_as("FieldProducts")
class FieldProducts(IntervalProduct):
    """A box on which each field has modes of its own. `bases` are those of the first."""

    def __init__(
        self, each: Sequence[IntervalProduct], conditions: Sequence[Sequence[Wall]] = ()
    ) -> None:
        super().__init__(each[0].bases, conditions)
        self._each = tuple(each)

    def __repr__(self) -> str:
        return repr(list(self._each))

    @property
    def by_field(self) -> tuple[IntervalProduct, ...]:  # type: ignore[override]
        return self._each

    def for_paths(self, rows: Rows) -> "FieldProducts":
        return FieldProducts([own.for_paths(rows) for own in self._each])

    def with_laplacian_modes(self) -> IntervalProduct:
        if self.is_laplacian:
            return self
        return FieldProducts([own.with_laplacian_modes() for own in self._each])

    def grids(self, modes: Shape, quadrature: Quadrature) -> list[Grid | Nodes]:
        grids = []
        for axis, count in enumerate(modes):
            if self.is_fast_along(axis):
                grids.append(self.bases[axis].grid_for(count, quadrature))
            else:
                bounds = [own.bases[axis]._wavenumber_bounds(count) for own in self._each]
                grids.append(gauss_nodes(largest_of(bounds)))
        return grids

    def result_grids(self, modes: Shape) -> list[Grid | Nodes]:
        return [
            basis._result_grid(n) if self.is_fast_along(axis) else midpoints(basis.length, n)
            for axis, (basis, n) in enumerate(zip(self.bases, modes, strict=True))
        ]
