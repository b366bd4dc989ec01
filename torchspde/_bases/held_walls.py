"""The points of a grid that lie on walls which fix the value."""

import torch

from .._core.types import PerPoint
from .space import Space


def at_held_walls(space: Space) -> PerPoint:
    """True at the points of the grid at which every mode is 0."""
    # A series with no pattern is 0 nowhere else.
    coefficients = torch.arange(1, space.size + 1).double().square().cos()
    sizes = space.to_values(space.place(coefficients)).abs()
    return sizes <= 1e-12 * sizes.max()
