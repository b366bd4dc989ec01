"""Initial values on the collocation grid."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from .._bases import series
from .._bases.even_samples import seem_to_have_ends, without_ends
from .._bases.space import Space
from .._core.errors import InputError, warn
from .._core.types import Number
from .._core.wording import value_text
from .initial import Initial, Profile, Start, real_fields, rows_of
from .table import Table


class GridValues(Initial):
    """An initial value on the collocation grid, which has no point on a wall.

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
        if domain.has_own_points and given.shape[-1:] == space.points:
            return rows_of(_less_lift(space, space.place(given).flatten(-path_dims)))
        is_real_on_a_box = not (hasattr(self, "imaginary") or domain.has_paired_points)
        if self.ends and not domain.is_fast and is_real_on_a_box:
            return self._as_table(space, seed, paths)
        if domain.radius is not None:
            return rows_of(_on_sphere(given, space).flatten(-path_dims))
        if not domain.is_fast:
            raise InputError(
                "GridValues needs walls of one kind on each axis, or ends=True, or one value for "
                "each point of a mesh. Here, give the points too, with ts.Table(x, values)."
            )
        place = space.place.setup
        values = place(given)
        if self.ends:
            values = without_ends(values, domain)
        elif self.ends is None and seem_to_have_ends(values, domain):
            warn(
                "GridValues: the first and last values look like those at the domain's two ends, "
                "but are read on the collocation grid, which shifts them. Pass ends=True if they "
                "include both ends, as np.linspace(0, length, n) does, and else ends=False."
            )
        # The values have as many modes as points, which are then cut off or padded.
        modes = tuple(values.shape[-domain.mode_axes :])
        own = Space(domain, space.fields, modes, "collocation", place, paths=space.paths)
        coefficients = _less_lift(own, values.flatten(-path_dims))
        resized = series.resize(coefficients.unflatten(-1, (space.fields, *modes)), space.modes)
        return rows_of(resized.flatten(-len(modes) - 1))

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


def _less_lift(space: Space, values: Tensor) -> Tensor:
    """The coefficients of these grid values, less the lift at time 0."""
    return space.to_coefficients(
        values if space.boundary is None else values - space.boundary(None)
    )
