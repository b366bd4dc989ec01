"""The wall terms of integration by parts.

⟨f′, eᵢ⟩ = [f eᵢ] − ⟨f, eᵢ′⟩ and ⟨f″, eᵢ⟩ = [f′eᵢ − f eᵢ′] − k²⟨f, eᵢ⟩. On an even grid, the sum
for the last term is exact only if f is mirrored at the walls as eᵢ or eᵢ′ is. The weights then also
hold what it misses of a line or a parabola, so that a constant flux has no divergence at all.
"""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np
from torch import Tensor

from .axis import Axis
from .grids import EXACT, Grid, ModeArray, Nodes
from .intervals import Dirichlet, Interval

Weights = Annotated[Tensor, "modes 2"]


class WallWeights(NamedTuple):
    """What f and f′ at the two walls add to each coefficient. None adds nothing."""

    values: Weights | None
    slopes: Weights | None


def wall_grid(basis: Axis) -> Grid:
    return Grid(basis.length, 1, 0.0, 2)


def wall_weights(
    basis: Axis, modes: int, grid: Grid | Nodes, order: int, counted: Sequence[bool]
) -> WallWeights:
    """For the derivative of `order` 1 or 2. A wall whose flux is not `counted` lets none pass."""
    walls = basis.start + wall_grid(basis).points

    def bracket(factor: ModeArray | float, derivative: int = 0) -> Weights:
        return (basis.table(walls, modes, derivative) * EXACT(factor)).T * EXACT([-1.0, 1.0])

    held_back = bracket(1.0) * EXACT([not each for each in counted])
    if not isinstance(basis, Interval) or not isinstance(grid, Grid):
        flux = bracket(1.0) - held_back
        return WallWeights(flux, None) if order == 1 else WallWeights(bracket(-1.0, 1), flux)
    k = basis.wavenumbers(modes)
    angle = k * grid.spacing / 2
    ratio = 1 / np.sinc(angle / np.pi)
    if not isinstance(basis, Dirichlet):
        if order == 1:
            return WallWeights(bracket(ratio) - held_back, None)
        return WallWeights(None, bracket(ratio**2 * np.cos(angle)) - held_back)
    if order == 2:
        # On a closed grid, the projection itself is already exact for a line.
        return WallWeights(bracket(-1.0 if grid.closed else -ratio * np.cos(angle), 1), None)
    # The trapezoid rule gives a wall half a cell, and the plain sum a whole one or none.
    half_cell = grid.spacing / 2 * (1 if grid.closed else -1)
    values = bracket(half_cell, 1) * EXACT([-1.0, 1.0])
    return WallWeights(values, bracket((ratio**2 - 1) / k**2, 1))
