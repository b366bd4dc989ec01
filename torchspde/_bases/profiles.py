"""Functions along one axis that meet unit data at one wall and none at the other."""

from collections.abc import Callable
from typing import Annotated, Protocol

import numpy as np
import torch
from numpy.polynomial.polynomial import polyder, polyval
from torch import Tensor

from . import elements
from .axis import Axis
from .grids import EXACT, PointArray
from .per_path_axis import PerPathAxis
from .pieces import Pieces
from .variable import SturmLiouville

# "along" stands for the modes of the other axes, which span the walls.
Pair = Annotated[Tensor, "[paths] *along 2 points"]
# From points measured from the start, and the order of a derivative, to several functions.
Family = Callable[[PointArray, int], Annotated[Tensor, "... functions points"]]
# Below this, two functions meet the walls' data only with large weights that cancel.
_LEAST_DETERMINANT = 0.005
# The pairs of ramps that may serve, the straightest first.
_PAIRS = [[0, 1], [1, 2], [0, 3], [2, 3]]


class Profiles(Protocol):
    """The function for the left wall, and that for the right."""

    def __call__(self, x: PointArray, order: int = 0) -> Pair:
        """Their derivatives of this `order`."""

    def under_own_operator(self, x: PointArray) -> Pair:
        """∂ₓ(D ∂ₓp) + Vp of each, on an axis whose coefficients vary."""


def _ramps(axis: Axis) -> Family:
    """Four functions: 1, and those whose flux D·p′ is 1, s and s², where s = x − L/2."""
    half = axis.length / 2
    if axis.is_laplacian:
        # Columns hold the coefficients of 1, s, s²/2 − L²/24 and s³/3.
        series = np.diag([1, 1, 1 / 2, 1 / 3])
        series[0, 2] = -(half**2) / 6
        return lambda x, order: EXACT(polyval(x - half, polyder(series, order)))
    assert isinstance(axis, SturmLiouville)
    fit = axis.coefficients
    powers = np.arange(3)[:, None]
    slopes = Pieces.through(lambda x: EXACT((x - half) ** powers) / fit(x)[0], fit.breaks)
    rises = slopes.integral()
    # With these taken off, they are the polynomials above where D = 1.
    offsets = rises(np.array([half])) * EXACT([[1.0], [2 / 3], [1.0]])

    def ramps(x: PointArray, order: int) -> Tensor:
        if order:
            return torch.cat([EXACT(np.zeros((1, len(x)))), rises(x, order)])
        return torch.cat([EXACT(np.ones((1, len(x)))), rises(x) - offsets])

    return ramps


class HarmonicProfiles:
    """The solutions of p″ = κ²p, for each of the `squares` κ² of the modes along the walls.

    Times such a mode they are harmonic. For κ = 0 they are straight, or of a higher degree where no
    line meets the walls. The last `wall_axes` dimensions of `squares` are those of the modes.
    """

    def __init__(
        self, axis: Axis, squares: Annotated[Tensor, "[paths] *along"], wall_axes: int
    ) -> None:
        self._axis = axis
        self._wall_axes = wall_axes
        self._ramps = _ramps(axis)
        squares = squares[..., None, None]
        self._is_flat = squares * axis.length**2 < 1e-8
        self._kappa = torch.where(self._is_flat, 1.0, squares).sqrt()
        self._pair = self._straightest_pair()
        self._weights = torch.linalg.inv(self._wall_data(self._family))

    def _straightest_pair(self) -> Annotated[Tensor, "[paths *1] 2"]:
        """The numbers of the first two ramps that can meet any data, or else of the best."""
        sizes = self._ramps(np.array([0.0, self._axis.length]), 0).abs().amax(1, keepdim=True)
        data = (self._wall_data(self._ramps) / sizes).detach()
        data = data / data[..., 1:3, :].norm(dim=-2, keepdim=True)
        pairs = torch.tensor(_PAIRS)
        determinants = data[..., pairs, :].det().abs().clamp(max=_LEAST_DETERMINANT)
        return pairs[determinants.argmax(-1)]

    def _wall_data(self, family: Family) -> Annotated[Tensor, "... functions walls"]:
        """The data that each function meets: its value, or r·p + ∂p/∂n."""
        walls = np.array([0.0, self._axis.length])
        values = family(walls, 0)
        outward_slopes = family(walls, 1) * EXACT([-1.0, 1.0])
        columns = []
        for side, robin in enumerate(self._axis.robin_coefficients or ()):
            if robin is None:
                columns.append(values[..., side])
                continue
            if isinstance(robin, Tensor) and robin.dim():
                robin = robin.reshape(-1, *[1] * self._wall_axes, 1)
            columns.append(robin * values[..., side] + outward_slopes[..., side])
        return torch.stack(torch.broadcast_tensors(*columns), -1)

    def _family(self, x: PointArray, order: int) -> Pair:
        """Two solutions: a layer at each wall, or two ramps."""
        distances = EXACT(np.stack([x, self._axis.length - x]))
        signs = EXACT([[-1.0], [1.0]])
        layers = (signs * self._kappa) ** order * torch.exp(-self._kappa * distances)
        return torch.where(self._is_flat, self._ramps(x, order)[self._pair], layers)

    def __call__(self, x: PointArray, order: int = 0) -> Pair:
        return self._weights @ self._family(x - self._axis.start, order)

    def under_own_operator(self, x: PointArray) -> Pair:
        assert isinstance(self._axis, SturmLiouville)
        along = x - self._axis.start
        zeros = np.zeros(len(x))
        flux_slopes = EXACT(np.stack([zeros, zeros, zeros + 1, 2 * along - self._axis.length]))
        potential = self._axis.coefficients(along)[1]
        return potential * self(x) + self._weights @ flux_slopes[self._pair]


class SteadyProfiles:
    """The steady states of an operator with a potential, whose modes may not reach its depths."""

    def __init__(self, axis: SturmLiouville) -> None:
        assert axis.robin_coefficients is not None
        self._start = axis.start
        self._states = elements.steady_states(axis.coefficients, axis.robin_coefficients)

    def __call__(self, x: PointArray, order: int = 0) -> Pair:
        return self._states.functions(x - self._start, order)

    def under_own_operator(self, x: PointArray) -> Pair:
        return self._states.shift * self(x)


class ProfilesByPath:
    """The profiles of each path's own operator, stacked."""

    def __init__(self, each: list[Profiles]) -> None:
        self._each = each

    def __call__(self, x: PointArray, order: int = 0) -> Pair:
        return torch.stack([own(x, order) for own in self._each])

    def under_own_operator(self, x: PointArray) -> Pair:
        return torch.stack([own.under_own_operator(x) for own in self._each])


def profiles_of(
    axis: Axis, squares: Annotated[Tensor, "[paths] *along"], wall_axes: int
) -> Profiles:
    """The profiles that suit the operator of `axis`."""
    if isinstance(axis, PerPathAxis) and not axis.is_laplacian:
        return ProfilesByPath([profiles_of(own, squares, wall_axes) for own in axis.each])
    if isinstance(axis, SturmLiouville) and axis.has_potential:
        return SteadyProfiles(axis)
    return HarmonicProfiles(axis, squares, wall_axes)
