"""Functions along one axis that meet unit data at one wall and none at the other."""

from collections.abc import Callable
from typing import Annotated

import numpy as np
import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from .axis import EXACT, Axis, PointArray
from .pieces import Pieces
from .variable import Variable

Pair = Annotated[Tensor, "*along 2 points"]
# Two functions, from points measured from the start and the order of a derivative.
Family = Callable[[PointArray, int], Pair]
# Below this, two functions meet the walls' data only with large weights that cancel.
_LEAST_DETERMINANT = 0.05


def _ramps(axis: Axis) -> Callable[[PointArray, int], Annotated[Tensor, "3 points"]]:
    """1, and the functions whose flux D·p′ is 1 and x − L/2: for D = 1, a line and a parabola."""
    half = axis.length / 2
    if axis.is_laplacian:
        plain = [Polynomial(c) for c in ([1], [-half, 1], [half**2 / 3, -half, 0.5])]
        return lambda x, order: EXACT(np.stack([p.deriv(order)(x) for p in plain]))
    assert isinstance(axis, Variable)
    fit = axis.coefficients
    slopes = Pieces.through(lambda x: EXACT(np.stack([x**0, x - half])) / fit(x)[0], fit.breaks)
    rises = slopes.integral()
    middle = rises(np.array([half])) * EXACT([[1.0], [2 / 3]])
    return lambda x, order: torch.cat(
        [EXACT(x[None] ** 0 * (not order)), rises(x, order) - middle * (not order)]
    )


class Profiles:
    """They solve p″ = κ²p for each of the `squares` κ² of the other axes, and so are harmonic.

    For κ = 0 they are straight, or parabolas where no line meets the walls.
    """

    def __init__(self, axis: Axis, squares: Annotated[Tensor, "*along"]) -> None:
        self._axis, self._ramps = axis, _ramps(axis)
        self._flat = (squares * axis.length**2 < 1e-8)[..., None, None]
        self._kappa = torch.where(self._flat, 1.0, squares[..., None, None]).sqrt()
        straight = self._at_walls(lambda x, order: self._ramps(x, order)[:2]).detach()
        straight = straight / EXACT([[1.0], [self._ramps(np.array([0.0]), 0)[1].abs().item()]])
        self._curved = bool(straight.det().abs() < _LEAST_DETERMINANT * straight[1].prod().abs())
        self._weights = torch.linalg.inv(self._at_walls(self._family))

    def _at_walls(self, family: Family) -> Annotated[Tensor, "*along functions walls"]:
        walls, ratios = np.array([0.0, self._axis.length]), self._axis.ratios or ()
        values, outward = family(walls, 0), family(walls, 1) * EXACT([-1.0, 1.0])
        columns = [
            values[..., i] if ratio is None else ratio * values[..., i] + outward[..., i]
            for i, ratio in enumerate(ratios)
        ]
        return torch.stack(columns, -1)

    def _family(self, x: PointArray, order: int) -> Pair:
        distances, signs = EXACT(np.stack([x, self._axis.length - x])), EXACT([[-1.0], [1.0]])
        layers = (signs * self._kappa) ** order * torch.exp(-self._kappa * distances)
        return torch.where(self._flat, self._ramps(x, order)[self._curved :][:2], layers)

    def __call__(self, x: PointArray, order: int = 0) -> Pair:
        """For the left wall and for the right."""
        return self._weights @ self._family(x - self._axis.start, order)

    def under_own_operator(self, x: PointArray) -> Pair:
        """∂ₓ(D ∂ₓp) + Vp, for a basis whose coefficients vary."""
        assert isinstance(self._axis, Variable)
        potential = self._axis.coefficients(x - self._axis.start)[1]
        return potential * self(x) + self._curved * self._weights[..., 1:]
