"""Functions along one axis that meet unit data at one wall and none at the other."""

from collections.abc import Callable
from typing import Annotated

import numpy as np
import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from . import elements
from .axis import Axis
from .grids import EXACT, PointArray
from .pieces import Pieces
from .sturm_liouville import SturmLiouville

Pair = Annotated[Tensor, "*along 2 points"]
# Two functions, from points measured from the start and the order of a derivative.
Family = Callable[[PointArray, int], Pair]
# Below this, two functions meet the walls' data only with large weights that cancel.
_LEAST_DETERMINANT = 0.005
# Which ramps may serve, the straightest first.
_PAIRS = [0, 1], [1, 2], [0, 3], [2, 3]


def _ramps(axis: Axis) -> Callable[[PointArray, int], Annotated[Tensor, "4 points"]]:
    """1, and the functions whose flux D·p′ is 1, s and s², where s = x − L/2."""
    half = axis.length / 2
    if axis.is_laplacian:
        s = Polynomial([-half, 1])
        plain = [s**0, s, s**2 / 2 - half**2 / 6, s**3 / 3]
        return lambda x, order: EXACT(np.stack([p.deriv(order)(x) for p in plain]))
    assert isinstance(axis, SturmLiouville)
    fit, powers = axis.coefficients, np.arange(3)[:, None]
    rises = Pieces.through(lambda x: EXACT((x - half) ** powers) / fit(x)[0], fit.breaks).integral()
    middle = rises(np.array([half])) * EXACT([[1.0], [2 / 3], [1.0]])
    return lambda x, order: torch.cat(
        [EXACT(x[None] ** 0 * (not order)), rises(x, order) - middle * (not order)]
    )


class Profiles:
    """They solve p″ = κ²p for each of the `squares` κ² of the other axes, and so are harmonic.

    For κ = 0 they are straight, or of a higher degree where no line meets the walls.
    """

    def __init__(self, axis: Axis, squares: Annotated[Tensor, "*along"]) -> None:
        self._axis, self._ramps = axis, _ramps(axis)
        self._flat = (squares * axis.length**2 < 1e-8)[..., None, None]
        self._kappa = torch.where(self._flat, 1.0, squares[..., None, None]).sqrt()
        self._pair = self._straightest_pair()
        self._weights = torch.linalg.inv(self._at_walls(self._family))

    def _straightest_pair(self) -> list[int]:
        sizes = self._ramps(np.array([0.0, self._axis.length]), 0).abs().amax(1, keepdim=True)
        walls = (self._at_walls(self._ramps) / sizes).detach()
        walls = walls / walls[1:3].norm(dim=0)
        return max(_PAIRS, key=lambda pair: min(abs(walls[pair].det().item()), _LEAST_DETERMINANT))

    def _at_walls(self, family: Family) -> Annotated[Tensor, "*along functions walls"]:
        walls, ratios = np.array([0.0, self._axis.length]), self._axis.robin_coefficients or ()
        values, outward = family(walls, 0), family(walls, 1) * EXACT([-1.0, 1.0])
        columns = [
            values[..., i] if ratio is None else ratio * values[..., i] + outward[..., i]
            for i, ratio in enumerate(ratios)
        ]
        return torch.stack(columns, -1)

    def _family(self, x: PointArray, order: int) -> Pair:
        distances, signs = EXACT(np.stack([x, self._axis.length - x])), EXACT([[-1.0], [1.0]])
        layers = (signs * self._kappa) ** order * torch.exp(-self._kappa * distances)
        return torch.where(self._flat, self._ramps(x, order)[self._pair], layers)

    def __call__(self, x: PointArray, order: int = 0) -> Pair:
        """For the left wall and for the right."""
        return self._weights @ self._family(x - self._axis.start, order)

    def under_own_operator(self, x: PointArray) -> Pair:
        """∂ₓ(D ∂ₓp) + Vp, for a basis whose coefficients vary."""
        assert isinstance(self._axis, SturmLiouville)
        along = x - self._axis.start
        sources = EXACT(np.stack([0 * x, 0 * x, x**0, 2 * along - self._axis.length]))
        return self._axis.coefficients(along)[1] * self(x) + self._weights @ sources[self._pair]


class SteadyProfiles:
    """Those of an operator with a potential, which the modes may not reach where it is deep."""

    def __init__(self, axis: SturmLiouville) -> None:
        assert axis.robin_coefficients is not None
        self._start = axis.start
        self._shift, self._states = elements.steady_states(
            axis.coefficients, axis.robin_coefficients
        )

    def __call__(self, x: PointArray, order: int = 0) -> Pair:
        return self._states(x - self._start, order)

    def under_own_operator(self, x: PointArray) -> Pair:
        return self._shift * self(x)


def profiles_of(axis: Axis, squares: Annotated[Tensor, "*along"]) -> Profiles | SteadyProfiles:
    if (
        isinstance(axis, SturmLiouville)
        and not axis.is_laplacian
        and axis.coefficients.series[1].any()
    ):
        return SteadyProfiles(axis)
    return Profiles(axis, squares)
