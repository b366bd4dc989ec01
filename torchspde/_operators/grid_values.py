"""Initial values on the collocation grid."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._bases import series
from .._bases.domain import Domain
from .._bases.even_samples import seem_to_have_ends, without_ends
from .._bases.grids import PointArray
from .._bases.interval_product import IntervalProduct
from .._bases.lattice import interpolated
from .._bases.lattice_space import LatticeSpace
from .._bases.mode_transforms import NO_DERIVATIVE
from .._bases.point_basis import PointBasis
from .._bases.projection import projection
from .._bases.space import Space
from .._bases.transforms import Transform, by_field
from .._bases.wall_data import WallData
from .._core.errors import InputError, warn
from .._core.types import Number
from .._core.wording import value_text
from .initial import Initial, Profile, Start, real_fields, rows_of
from .table import Table

# Of very many values, a fit takes twice the run's modes on an axis, and at least so many.
_FEWEST_FITTED = 256
# A mode whose values at the points are below this share of the others' is left out.
_INVISIBLE = 1e-8


class GridValues(Initial):
    """An initial value on the collocation grid, which has no point on a wall.

    Along an axis with mixed walls or varying coefficients, the points are the middles of equal
    cells, as those of a solution's `values()` are.

    Args:
        values: shaped `([paths,] [fields,] *points)`, with any number of points.
        ends: if True, the points are instead equally spaced from end to end, both included.
            Values that look so get a warning, unless this is False.
    """

    values: Tensor

    def __init__(self, values: Number, ends: bool | None = None) -> None:
        super().__init__()
        self._keep_parts("values", values)
        if not (ends is None or isinstance(ends, bool)):
            raise InputError(f"GridValues: ends={ends!r} is not valid: give True or False.")
        self.ends = ends

    def _describe(self, axes: int) -> str:
        where = "from wall to wall" if self.ends else "on the collocation grid"
        return f"{value_text(self.values)} {where}"

    def bound_to(self, space: Space, seed: int, paths: Sequence[int]) -> Start:
        given, path_dims = real_fields(self, self.values, space, paths)
        domain = space.domain
        sizes = given.shape[-domain.mode_axes :]
        if isinstance(space, LatticeSpace):
            return rows_of(self._on_lattice(space._finer(), given, path_dims))
        is_at_own_points = domain.has_own_points and sizes[0] == space.points[0]
        if is_at_own_points and domain.mode_axes == 1:
            return rows_of(_less_lift(space, space.place(given).flatten(-path_dims)))
        if is_at_own_points:
            return rows_of(_fitted(space, space.place.setup(given), path_dims, bool(self.ends)))
        is_real_on_a_box = not (hasattr(self, "imaginary") or domain.has_paired_points)
        if self.ends and not domain.is_fast and is_real_on_a_box:
            return self._as_table(space, seed, paths)
        if domain.radius is not None:
            return rows_of(_on_sphere(given, space).flatten(-path_dims))
        if not isinstance(domain, IntervalProduct):
            raise InputError(
                "GridValues needs an interval or a box, or one value for each point of a mesh. "
                "Here, give the points too, with ts.Table(x, values)."
            )
        place = space.place.setup
        values = place(given)
        if self.ends is None and seem_to_have_ends(values, domain):
            warn(
                "GridValues: the first and last values look like those at the domain's two ends, "
                "but are read on the collocation grid, which shifts them. Pass ends=True if they "
                "include both ends, as np.linspace(0, length, n) does, and else ends=False."
            )
        if not domain.is_fast:
            return rows_of(_fitted(space, values, path_dims, bool(self.ends)))
        if self.ends:
            values = without_ends(values, domain)
        # The values have as many modes as points, which are then cut off or padded.
        modes = tuple(values.shape[-domain.mode_axes :])
        own = Space(domain, space.fields, modes, "collocation", place, paths=space.paths)
        coefficients = _less_lift(own, values.flatten(-path_dims))
        resized = series.resize(coefficients.unflatten(-1, (space.fields, *modes)), space.modes)
        return rows_of(resized.flatten(-len(modes) - 1))

    def _on_lattice(self, space: Space, given: Tensor, path_dims: int) -> Tensor:
        """The coefficients of the values, taken to be linear between their points."""
        domain = space.domain
        values = space.place(given)
        sizes = values.shape[-domain.mode_axes :]
        knots = domain.result_points(sizes)
        for axis, (low, high, periodic) in enumerate(domain.extents):
            if self.ends:
                knots[axis] = np.linspace(low, high, sizes[axis])
            elif periodic:
                dim = axis - len(sizes)
                knots[axis] = np.r_[knots[axis], high]
                values = torch.cat([values, values.narrow(dim, 0, 1)], dim)
        return _less_lift(space, interpolated(values, knots, space.axis_points).flatten(-path_dims))

    def _as_table(self, space: Space, seed: int, paths: Sequence[int]) -> Start:
        """The start by linear interpolation, for modes that have no collocation grid."""
        sizes = self.values.shape[-space.domain.coordinates :]
        spans = zip(space.domain.extents, sizes, strict=True)
        points = [np.linspace(low, high, size) for (low, high, _), size in spans]
        return Profile(Table(points, self.values)).bound_to(space, seed, paths)


def _on_sphere(values: Tensor, space: Space) -> Tensor:
    """The coefficients of values on the grid of a result, which may have any number of modes."""
    longitudes, latitudes = values.shape[-2:]
    if longitudes != 2 * latitudes:
        raise InputError(
            f"GridValues has {longitudes} x {latitudes} points. On a sphere, give 2n longitudes by "
            "n latitudes, as a solution's grid has them. For other points, use a table."
        )
    modes = (latitudes, latitudes)
    place = space.place.setup
    analysis = space.domain.analysis(modes, space.domain.result_grids(modes), place)
    return series.resize(analysis(place(values).flatten(-2)).unflatten(-1, modes), space.modes)


def _fitted(space: Space, values: Tensor, path_dims: int, ends: bool) -> Tensor:
    """The coefficients for values on a box or a cylinder whose modes have no collocation grid.

    The points are those of its results, unless they include the `ends`. The series through them is
    in the Laplacian's modes between the same walls, which even points determine well.
    """
    domain = space.domain
    place = space.place.setup
    sizes = tuple(values.shape[-domain.mode_axes :])
    plain = domain.with_laplacian_modes()
    points = domain.result_points(sizes)
    counts = list(space.modes)
    # A cylinder's mesh has points and modes of its own.
    for axis in range(1 if domain.has_own_points else 0, len(sizes)):
        count = sizes[axis]
        if ends:
            low, high, _ = domain.extent_along(axis)
            points[axis] = np.linspace(low, high, count)
            # A point on a wall may only repeat its condition.
            count = max(count - 2, 1)
        counts[axis] = min(count, max(2 * space.modes[axis], _FEWEST_FITTED))
    modes = plain.limit_modes(counts)

    flat = values.flatten(-path_dims)
    walls = WallData.of(domain, space.fields, space.modes, place, space.paths)
    if walls is not None:
        flat = flat - walls.lift.on(points, place)(walls(None))
    fits = []
    for own in plain.by_field:
        inverses = [_fit(own, axis, x, modes[axis]) for axis, x in enumerate(points)]
        fits.append(Transform([own.dense_map(each, place) for each in inverses], sizes))
    return projection(plain, modes, domain, space.modes, place)(by_field(fits)(flat))


def _fit(domain: Domain, axis: int, x: PointArray, modes: int) -> Tensor:
    """The matrix from values at `x` to the nearest series along one axis."""
    table = domain.table(axis, x, modes, NO_DERIVATIVE)
    basis = domain.bases[axis]
    if isinstance(basis, PointBasis):
        return table.mT * table.new_tensor(basis.weights)
    return torch.linalg.pinv(table, rtol=_INVISIBLE)


def _less_lift(space: Space, values: Tensor) -> Tensor:
    """The coefficients of these grid values, less the lift at time 0."""
    return space.to_coefficients(
        values if space.boundary is None else values - space.boundary(None)
    )
