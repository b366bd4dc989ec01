"""∂f/∂x and Δf of a pointwise f, projected by parts so that f may jump and mass is kept."""

from collections.abc import Sequence
from typing import Annotated

import torch
from torch import Tensor

from .._bases.domain import NormalFlux, WallTerms
from .._bases.grids import Grid
from .._bases.space import Space
from .._core.errors import InputError
from .._core.threads import jvp
from .._core.types import Coeffs, Scalar, Values
from .derivatives import AXES, axis_of
from .inputs import Inputs, SourceValues
from .pointwise import GridFunction

ByField = Annotated[Tensor, "*batch fields *points"]


class Divergence:
    """The map from the values of f to the coefficients of its `outer` derivative."""

    def __init__(self, outer: str, f: GridFunction, inputs: Inputs, space: Space) -> None:
        weak = space.weak_derivative(None if outer == "lap" else axis_of(outer, space))
        self._inside = weak.inside
        walls = [_AtWalls(terms, outer, f, inputs, space) for terms in weak.walls]
        self._walls: list[_AtWalls | _ThroughMeshWall] = [wall for wall in walls if wall.is_needed]
        if weak.normal_flux is not None:
            _require_no_slopes(inputs)
            if f.reads_x:
                self._walls.append(_ThroughMeshWall(weak.normal_flux, f, space))

    def __call__(
        self, t: Scalar, sources: SourceValues, arguments: Sequence[Values], values: Values
    ) -> Coeffs:
        """`values` are those of f for the `arguments`, which were read from the `sources`."""
        result = self._inside(values)
        for wall in self._walls:
            result = result + wall(t, sources, arguments, values)
        return result


def _require_no_slopes(inputs: Inputs) -> None:
    if any(each.order(word) for each in inputs.each for word in AXES):
        raise InputError(
            "lap of an expression with a first derivative in it carries a flux through the wall "
            "that depends on second derivatives there, which a Mesh gives too roughly. Say what "
            "crosses the wall, as in boundary: {flux: 0}."
        )


class _ThroughMeshWall:
    """What ∂f/∂n adds at a mesh's wall. The fields have no slope there, so it is by x alone."""

    def __init__(self, flux: NormalFlux, f: GridFunction, space: Space) -> None:
        self._flux = flux
        self._f = f
        self._x = space.x

    def __call__(
        self, t: Scalar, sources: SourceValues, arguments: Sequence[Values], values: Values
    ) -> Coeffs:
        slopes = jvp(lambda x: self._f.at(t, x, *arguments), (self._x,), (self._flux.normals,))[1]
        # Inside, a direction of 0 may have met an infinite slope.
        return self._flux.from_slopes(torch.nan_to_num(slopes, 0.0, 0.0, 0.0))


class _AtWalls:
    """What the two walls of one axis add.

    f is called on the grid with its first and last points moved to the walls, and not on the
    walls alone, so that one which holds a table or reduces along x sees what it expects.
    """

    def __init__(
        self, terms: WallTerms, outer: str, f: GridFunction, inputs: Inputs, space: Space
    ) -> None:
        grid = space.grids[terms.axis]
        (coordinate,) = space.domain.coordinates_along(terms.axis)
        word = AXES[coordinate]
        self._space = space
        self._dim = terms.axis - space.domain.mode_axes
        # A projected profile rings at the walls, where Δf needs its true values.
        self._grid_has_walls = grid.closed and not (f.is_projected and outer == "lap")
        self._walls = space.seen_on({terms.axis: terms.grid})
        self._f = f if grid.size > 1 else f.on(self._walls)
        self._x = self._replace_ends(f.x, self._walls.x) if f.takes_points else f.x
        self._direction = torch.zeros_like(self._x)
        if f.takes_points:
            self._direction[coordinate if space.domain.mode_axes > 1 else slice(None)] = 1
        self._read_values = inputs.on(self._walls)
        self._read_slopes = inputs.on(self._walls, slope=word)
        self._from_values = terms.from_values
        self._from_slopes = terms.from_slopes
        if outer == "lap":
            # Where f is mirrored at the walls as cosines are, it has no slope there.
            is_even = not f.reads_x and all(each.is_even(word) for each in inputs.each)
            if is_even and isinstance(grid, Grid) and space.walls is None:
                self._from_slopes = None
        elif self._from_slopes is not None and not self._can_differentiate(inputs):
            self._from_slopes = None
        self.is_needed = self._from_values is not None or self._from_slopes is not None

    def _can_differentiate(self, inputs: Inputs) -> bool:
        """For ∂f/∂x the slopes only refine the quadrature, so a NumPy function does without."""
        if self._f.avoids_zero:
            return False
        if self._f.facts is not None:
            return True
        t = self._x.new_zeros(())
        y = self._x.new_zeros(1, self._space.size)
        try:
            arguments = [self._space.values(y)] * len(inputs.each)
            self._values_and_slopes(t, inputs.sources(t, y), arguments)
        except InputError as error:
            return "differentiates" not in str(error)
        return True

    def _replace_ends(self, inside: ByField, ends: ByField) -> ByField:
        left, right = ends.split(1, self._dim)
        middle = inside.narrow(self._dim, 1, max(inside.shape[self._dim] - 2, 0))
        return torch.cat([left, middle, right], self._dim)

    def _with_ends(self, inside: Values, ends: Values) -> Values:
        joined = self._replace_ends(self._space.by_field(inside), self._walls.by_field(ends))
        return joined.flatten(inside.dim() - 1)

    def _ends(self, values: Values) -> Values:
        by_field = self._f.space.by_field(values)
        pair = [by_field.narrow(self._dim, 0, 1), by_field.narrow(self._dim, -1, 1)]
        return torch.cat(pair, self._dim).flatten(values.dim() - 1)

    def _moved_to_walls(self, sources: SourceValues, arguments: Sequence[Values]) -> list[Values]:
        pairs = zip(arguments, self._read_values(sources), strict=True)
        return [self._with_ends(inside, ends) for inside, ends in pairs]

    def _values_and_slopes(
        self, t: Scalar, sources: SourceValues, arguments: Sequence[Values]
    ) -> tuple[Values, Values]:
        """f on the moved grid, and its derivative at the walls."""
        zeros = torch.zeros_like(arguments[0])
        tangents = [self._with_ends(zeros, ends) for ends in self._read_slopes(sources)]
        values, slopes = jvp(
            lambda x, *us: self._f.at(t, x, *us),
            (self._x, *self._moved_to_walls(sources, arguments)),
            (self._direction, *tangents),
        )[:2]
        # √u has no slope where u = 0.
        return values, torch.nan_to_num(self._ends(slopes), 0.0, 0.0, 0.0)

    def __call__(
        self, t: Scalar, sources: SourceValues, arguments: Sequence[Values], values: Values
    ) -> Coeffs:
        terms = []
        if self._from_slopes is not None:
            moved, slopes = self._values_and_slopes(t, sources, arguments)
            values = values if self._grid_has_walls else moved
            terms.append(self._from_slopes(slopes))
        elif not self._grid_has_walls:
            values = self._f.at(t, self._x, *self._moved_to_walls(sources, arguments))
        if self._from_values is not None:
            terms.append(self._from_values(self._ends(values)))
        return sum(terms[1:], terms[0])
