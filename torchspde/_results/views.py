"""What is computed from a solution's coefficients, to be looked at."""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._bases.domain import Domain
from .._bases.grids import Points
from .._core.errors import InputError
from .._core.tensors import as_real
from .._display.clouds import rasterized
from .._display.frames import Coordinate, Fields
from .._display.maps import grid_of
from .expansion import Expansion

# By dimension, the points on an axis that make a few modes look smooth.
_SMOOTH = {1: 255, 2: 127, 3: 47}
_NUMBERS_AT_ONCE = 2**22


class FieldPicture(NamedTuple):
    """The mean of some paths on a `grid` fit to draw, and their standard deviation if several."""

    grid: Sequence[Coordinate]
    mean: Fields
    deviation: Fields | None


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


@torch.no_grad()
def picture(expansion: Expansion, fields: list[int]) -> FieldPicture:
    """What a plot shows of these real `fields`, over all of the expansion's paths."""
    domain = expansion.domain
    modes = tuple(max(count, _SMOOTH[domain.mode_axes]) for count in expansion.modes)
    paths = len(expansion.coefficients)

    def values(rows: slice) -> Annotated[Tensor, "paths times fields *points"]:
        own = expansion.picked(rows).on_grid(modes)
        by_field = own.reshape(*own.shape[:2], -1, *own.shape[-domain.mode_axes :])
        return by_field[:, :, fields].double()

    # The sums are of differences from the first path, which keeps a small variance exact.
    first = values(slice(1))[0]
    total = torch.zeros_like(first)
    squares = torch.zeros_like(first)
    batch = max(_NUMBERS_AT_ONCE // first.numel(), 1)
    for begin in range(1, paths, batch):
        differences = values(slice(begin, begin + batch)) - first
        total += differences.sum(0)
        squares += differences.square().sum(0)
    parts = [first + total / paths]
    if paths > 1:
        parts.append(((squares - total**2 / paths).clamp(min=0) / (paths - 1)).sqrt())
    grid = grid_of(
        dict(zip(domain.coordinate_names, domain.result_coordinates(modes), strict=True))
    )
    arrays = [part.numpy(force=True) for part in parts]
    if domain.cells is not None:
        grid, arrays = rasterized(grid, domain.cells, *arrays)
    return FieldPicture(grid, arrays[0], arrays[1] if paths > 1 else None)
