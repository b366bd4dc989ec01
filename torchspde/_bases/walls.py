"""The wall terms of integration by parts.

⟨f′, eᵢ⟩ = [f eᵢ] − ⟨f, eᵢ′⟩ and ⟨f″, eᵢ⟩ = [f′eᵢ − f eᵢ′] − k²⟨f, eᵢ⟩. The grid's sum for the last
term is exact only if f is mirrored at the walls as eᵢ or eᵢ′ is. The weights here also hold what
that sum misses of a straight line or a parabola, so that a constant flux has no divergence at all.
"""

from typing import Annotated, NamedTuple

import numpy as np

from .intervals import Dirichlet, Grid, Interval, ModeArray

Weights = Annotated[np.ndarray, "modes 2"]


class WallWeights(NamedTuple):
    """What f and f′ at the two walls add to each coefficient. None adds nothing."""

    values: Weights | None
    slopes: Weights | None


def wall_grid(basis: Interval) -> Grid:
    return Grid(basis.length, 1, 0.0, 2)


def wall_weights(basis: Interval, modes: int, grid: Grid, order: int) -> WallWeights:
    """For the derivative of `order` 1 or 2, on a Dirichlet or a Neumann axis."""
    k, walls = basis.wavenumbers(modes), wall_grid(basis).points
    angle = k * grid.spacing / 2
    ratio = 1 / np.sinc(angle / np.pi)

    def bracket(factor: ModeArray | float, derivative: int = 0) -> Weights:
        return (basis.functions(walls, modes, derivative) * factor).T * [-1.0, 1.0]

    if not isinstance(basis, Dirichlet):
        if order == 1:
            return WallWeights(bracket(ratio), None)
        return WallWeights(None, bracket(ratio**2 * np.cos(angle)))
    if order == 2:
        # On a closed grid, the projection itself is already exact for a line.
        return WallWeights(bracket(-1.0 if grid.closed else -ratio * np.cos(angle), 1), None)
    # The trapezoid rule gives a wall half a cell, and the plain sum a whole one or none.
    half_cell = grid.spacing / 2 * (1 if grid.closed else -1)
    return WallWeights(bracket(half_cell, 1) * [-1.0, 1.0], bracket((ratio**2 - 1) / k**2, 1))
