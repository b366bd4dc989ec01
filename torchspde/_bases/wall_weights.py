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

Weights = Annotated[Tensor, "[paths] modes 2"]


class WallWeights(NamedTuple):
    """What f and f′ at the two walls add to each coefficient. None adds nothing."""

    values: Weights | None
    slopes: Weights | None


def wall_grid(basis: Axis) -> Grid:
    """The grid whose two points are the walls."""
    return Grid(basis.length, 1, 0.0, 2)


def wall_weights(
    basis: Axis, modes: int, grid: Grid | Nodes, order: int, lets_pass: Sequence[bool]
) -> WallWeights:
    """The weights for the derivative of `order` 1 or 2, where each wall `lets_pass` a flux."""
    outward = EXACT([-1.0, 1.0])

    def bracket(factor: ModeArray | float, derivative: int = 0) -> Weights:
        """[factor·eᵢ], or [factor·eᵢ′], wall by wall."""
        return (basis._at_walls(modes, derivative) * EXACT(factor)).mT * outward

    held_back = bracket(1.0) * EXACT([0.0 if passes else 1.0 for passes in lets_pass])
    if not isinstance(basis, Interval) or not isinstance(grid, Grid):
        flux = bracket(1.0) - held_back
        if order == 1:
            return WallWeights(values=flux, slopes=None)
        return WallWeights(values=bracket(-1.0, 1), slopes=flux)
    k = basis.wavenumbers(modes)
    angle = k * grid.spacing / 2
    # How much more the grid's sum gives than the integral: angle/sin(angle).
    gain = 1 / np.sinc(angle / np.pi)
    if not isinstance(basis, Dirichlet):
        if order == 1:
            return WallWeights(values=bracket(gain) - held_back, slopes=None)
        return WallWeights(values=None, slopes=bracket(gain**2 * np.cos(angle)) - held_back)
    if order == 2:
        # On a closed grid, the projection itself is already exact for a line.
        factor = -1.0 if grid.closed else -gain * np.cos(angle)
        return WallWeights(values=bracket(factor, 1), slopes=None)
    # The trapezoid rule gives a wall half a cell, and the plain sum a whole one or none.
    half_cell = grid.spacing / 2 if grid.closed else -grid.spacing / 2
    return WallWeights(
        values=bracket(half_cell, 1) * outward, slopes=bracket((gain**2 - 1) / k**2, 1)
    )
