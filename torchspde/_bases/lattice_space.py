"""The space of an equation with bounds, whose state is its values on a `Lattice`."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._core.module import Placement
from .._core.per_path import PathAxis
from .._core.types import Coeffs, GridPoints, LinearMap, PerMode, Scalar, Shape, Values, Vector
from .adaptive import Samples
from .bounds import Bounds
from .domain import Domain
from .grids import Grid, Nodes, PointArray
from .lattice import Lattice
from .product_rule import Cofactor
from .recorded_lift import recorded_modes
from .sampling import Projector, SamplingError, SpatialProfile
from .space import Profile, Space

# By the number of axes along which a profile varies, the Gauss points on each piece of a cell.
_GAUSS_POINTS = {1: 8, 2: 3, 3: 2}


class LatticeSpace(Space):
    """A space whose values are within `bounds`.

    With `on_grid`, the state is the whole solution at the points, so that a value next to a bound
    keeps all of its digits. Only what moving walls have added since time 0 is left out of it.
    Without, the state is coefficients.
    """

    bounds: Bounds

    def __init__(
        self,
        domain: Domain,
        bounds: Bounds,
        modes: Shape,
        place: Placement,
        paths: PathAxis | None = None,
        on_grid: bool = False,
    ) -> None:
        self.bounds = bounds
        self.lattice = Lattice(domain, modes)
        super().__init__(domain, len(bounds.ranges), modes, "collocation", place, paths=paths)
        self.collocation = True
        self.has_fixed_grid = True
        self.on_grid = on_grid
        self.to_coefficients = self._in_full_precision(self.lattice.analysis)

    def _in_full_precision(self, make: Callable[[Placement], LinearMap]) -> LinearMap:
        """A transform that adds next to nothing to the rounding of its argument."""
        apply = make(Placement(torch.float64, self.place.device))
        return lambda x: apply(x.double()).to(x.dtype)

    def _use(self, grids: list[Grid | Nodes]) -> None:
        super()._use(grids)
        synthesis = functools.partial(self.domain.synthesis, self.modes, grids)
        self.to_values = self._in_full_precision(synthesis)

    def _first_grids(self, resolved: Shape, points: GridPoints) -> list[Grid | Nodes]:
        return list(self.lattice.grids)

    @property
    def _wall_modes(self) -> Shape:
        # A result must add the very lift that the run has taken off.
        return recorded_modes(self.modes)

    def reading(self, fields: frozenset[int]) -> Space:
        return self

    def for_integrals(self) -> Space:
        """This space for states that are coefficients, on grids whose cells fill the box."""
        other = self.on_grids(dict(enumerate(self.lattice.grids_with_walls))).alone()
        other.on_grid = False
        return other

    def integrate(self, values: Tensor | float, like: Tensor) -> Tensor:
        volumes = functools.reduce(np.multiply.outer, [grid.weights for grid in self.grids])
        return (values * like.new_tensor(volumes)).sum(tuple(range(-volumes.ndim, 0)), keepdim=True)

    # States

    def _lift(self, t: Scalar | None) -> Values | None:
        return None if self.boundary is None else self.boundary(t)

    @property
    def _walls_move(self) -> bool:
        return self.walls is not None and self.walls.moves

    def values_of(self, coefficients: Coeffs, t: Scalar | None = None) -> Values:
        """The values on the grid, with the walls' data at the time `t`, or else at 0."""
        return self.bounds.of_series(self.to_values(coefficients), self._lift(t), self.modes)

    def require_inside(self, label: str, coefficients: Coeffs, t: Scalar) -> None:
        """Refuse coefficients whose values at the time `t` are outside the bounds."""
        self.bounds.require_inside(label, self.to_values(coefficients), self._lift(t), self.modes)

    def encode(self, coefficients: Coeffs) -> Vector:
        if not self.on_grid:
            return coefficients
        if self.boundary is not None and self._walls_move:
            return self.to_values(coefficients) + self.boundary(None)
        return self.values_of(coefficients)

    def decode(self, state: Vector) -> Coeffs:
        if not self.on_grid:
            return state
        return self.to_coefficients(state if self.boundary is None else state - self.boundary(None))

    def values(self, state: Vector, t: Scalar | None = None) -> Values:
        if not self.on_grid:
            return self.values_of(state, t)
        if self.boundary is not None and self._walls_move:
            return self.bounds.of_series(state - self.boundary(None), self.boundary(t), self.modes)
        return state

    def state_of(self, values: Values, t: Scalar) -> Vector:
        """The state on the grid that has these values at the time `t`."""
        if self.boundary is not None and self._walls_move:
            return values - self.boundary(t) + self.boundary(None)
        return values

    def multiplier(self, factor: PerMode) -> LinearMap:
        on_coefficients = self.place(factor)
        return lambda values: self.to_values(on_coefficients * self.to_coefficients(values))

    # Functions of x

    @property
    def projector(self) -> Projector:
        return CellMeans(self.domain, self.modes, self.grids, self.place)

    def _finer(self) -> Space:
        return LatticeSpace(self.domain, self.bounds, self.modes, self.place.setup, self.paths)

    def by_factors(self, label: str, source: Profile) -> None:
        return None


def space_for_formulas(
    domain: Domain,
    fields: int,
    modes: Shape,
    place: Placement,
    paths: PathAxis,
    bounds: Bounds | None,
) -> Space:
    """The space in which formulas in a solution's coefficients are evaluated and integrated."""
    if bounds is None:
        return Space(domain, fields, modes, "galerkin", place, paths=paths)
    return LatticeSpace(domain, bounds, modes, place, paths).for_integrals()


class CellMeans(Projector):
    """Stands in for a profile that the points miss by its mean over each point's cell.

    That keeps the mass of a step or of a narrow bump, and has no values that the profile lacks.
    """

    def _usual_error(self, axes: Sequence[int], has_jump: bool) -> float:
        # However few the points are, a step must keep its mass.
        points = min(self.grids[axis].size for axis in axes)
        return 0.0 if has_jump else (2 / points) ** 2

    def _nodes(self, axis: int, edges: PointArray, order: int) -> tuple[Nodes, np.ndarray]:
        """A rule that resolves the panels with these `edges`, and the cell of each of its nodes."""
        grid = self.grids[axis]
        assert isinstance(grid, Grid)
        faces = (np.arange(grid.size + 1) + grid.offset - 0.5) * grid.spacing
        is_circle = self.domain.extents[axis].periodic
        if is_circle:
            # The first cell reaches around the end.
            edges = np.r_[edges - grid.length, edges]
        else:
            faces = faces.clip(0, grid.length)
        pieces = np.union1d(faces, edges.clip(faces[0], faces[-1]))
        unit_points, unit_weights = np.polynomial.legendre.leggauss(order)
        halves = np.diff(pieces)[:, None] / 2
        points = (pieces[:-1, None] + halves * (unit_points + 1)).ravel()
        cells = np.repeat(np.searchsorted(faces, pieces[:-1], "right") - 1, order)
        weights = (halves * unit_weights).ravel() / np.diff(faces)[cells]
        return Nodes(points % grid.length if is_circle else points, weights), cells

    def projected(
        self, profile: SpatialProfile, error: SamplingError, cofactor: Cofactor
    ) -> Samples:
        evaluate = self._from_start(profile.evaluate)
        points = [grid.points for grid in self.grids]
        samples = evaluate(points)
        if not error.matters.any():
            return samples
        reading = error.reading
        order = _GAUSS_POINTS[len(reading.axes)]
        rules = {axis: self._nodes(axis, reading.rules[axis].edges, order) for axis in reading.axes}
        for axis, (nodes, _) in rules.items():
            points[axis] = nodes.points
        means = evaluate(points)
        for axis, (nodes, cells) in rules.items():
            terms = means.movedim(axis + 1, -1) * self.place(nodes.weights)
            zeros = terms.new_zeros(*terms.shape[:-1], self.grids[axis].size)
            index = torch.as_tensor(cells, device=terms.device)
            means = zeros.index_add(-1, index, terms).movedim(-1, axis + 1)
        return torch.where(error.matters.reshape(-1, *[1] * len(self.grids)), means, samples)
