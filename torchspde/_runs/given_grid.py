"""The option `grid`: the quadrature's points on each axis."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import cast

from .._bases.domain import Domain
from .._core import validate
from .._core.errors import InputError
from .._core.phrases import only_if
from .._core.stored import stored_as
from .._core.types import GridPoints, Shape


@stored_as("GivenGrid")
@dataclass(frozen=True)
class GivenGrid:
    """The `points` that a user chose for a run with these `modes`."""

    points: GridPoints
    modes: Shape

    def points_for(self, modes: Shape) -> GridPoints:
        """The points of a rerun with other modes, which keeps their number for each mode."""
        return tuple(
            None if points is None else math.ceil(points * wanted / own)
            for points, wanted, own in zip(self.points, modes, self.modes, strict=True)
        )


def check_grid(
    grid: object, domain: Domain, modes: Shape, resolved: Shape, quadrature: object
) -> GivenGrid | None:
    """A user's `grid`, which must hold the `resolved` modes of the solution and of the noise."""
    if grid is None:
        return None
    if domain.has_own_points:
        raise InputError(
            f"grid={grid!r} cannot be used on a Mesh or an Eigenbasis, which has its own points. "
            "Leave it out."
        )
    if quadrature == "collocation":
        raise InputError(
            f"grid={grid!r} does not go with quadrature='collocation', which has one point for "
            "each mode. Leave one of them out."
        )
    given = list(cast(Iterable[object], grid)) if validate.is_list(grid) else [grid] * len(modes)
    if len(given) != len(modes):
        raise InputError(
            f"grid={grid!r} does not fit a domain with {len(modes)} dimension(s): give one count, "
            "or one for each axis."
        )
    points = tuple(None if each is None else validate.count("grid", each) for each in given)
    for axis, count in enumerate(points):
        if count is None:
            continue
        nearest = domain.grid_with(axis, resolved[axis], count)
        if nearest is None:
            raise InputError(
                f"grid={grid!r} cannot set the points along {'xyz'[axis]}, whose modes are not "
                "sines or cosines that all fields share. Leave grid out, or give a list with None "
                "for that axis."
            )
        if count < nearest.size:
            name = "modes" if resolved[axis] == modes[axis] else "noise_modes"
            raise InputError(
                f"grid={grid!r} has too few points along {domain.coordinate_names[axis]} for "
                f"{name}={resolved[axis]}. Give at least {nearest.size}, or fewer {name}."
                + only_if(domain.is_fast, " For one point to a mode, use quadrature='collocation'.")
            )
    return GivenGrid(points, modes) if any(points) else None


def refuse_grid(grid: object, fix: str = "Leave it out") -> None:
    """Refuse a `grid` for work that changes the number of modes."""
    if grid is not None:
        raise InputError(f"grid={grid!r} suits one number of modes, and here that varies. {fix}.")
