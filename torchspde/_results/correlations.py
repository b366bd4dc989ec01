"""Correlations between two points, and between two times."""

import functools
import math
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._bases.axis import Rows
from .._bases.grids import Grid, Grids
from .._bases.interval_product import IntervalProduct
from .._bases.lattice import Lattice
from .._bases.sphere import Sphere
from .._core.errors import InputError
from .quantities import FieldChoice, Quantity
from .saved_paths import SavedPaths
from .second_moments import Features, Products, SecondMoment

# By dimension, the fewest cells along an axis over which pairs of points are summed.
_FEWEST_CELLS = {1: 64, 2: 32, 3: 16}
_NUMBERS_AT_ONCE = 2**22


class SpatialCorrelation(NamedTuple):
    """The mean product of the values at two points, for each of the `distances` between them."""

    distances: Annotated[Tensor, "distances"]
    values: Annotated[Tensor, "[times] [fields] distances"]


class TimeCorrelation(NamedTuple):
    """The mean product of the values at a given time with those at each of the saved `times`."""

    times: Annotated[Tensor, "saved"]
    values: Annotated[Tensor, "[times] [fields] saved"]


def _checked_flag(subtract_mean: object) -> bool:
    if not isinstance(subtract_mean, bool):
        raise InputError(f"subtract_mean={subtract_mean!r} is not valid: give True or False.")
    return subtract_mean


def _even_grids(solution: SavedPaths) -> list[Grid]:
    """The grids of a box whose points are paired."""
    modes = solution._modes
    if solution._bounds is not None:
        # Between the points of its lattice, the values are averages, which have less variance.
        return Lattice(solution._domain, modes).grids
    grids = []
    for (low, high, periodic), count in zip(solution._domain.extents, modes, strict=True):
        # Any even number above the modes is exact on a circle, and in 3D points are costly.
        cells = 2 * count if len(modes) < 3 else count + 2 - count % 2
        cells = max(cells, _FEWEST_CELLS[len(modes)])
        grids.append(Grid(high - low, cells, 0.0 if periodic else 0.5, cells))
    return grids


class _PairsInBox:
    """The pairs of points of an even grid in a box, in bins of their distance.

    On a circle the distance is the shortest one. Between walls both points lie inside.
    """

    def __init__(self, solution: SavedPaths) -> None:
        self._grids = _even_grids(solution)
        # The lengths of the FFTs. Between walls, zeros keep the products from wrapping around.
        self._periods = []
        offsets = []
        pairs = []
        for extent, grid in zip(solution._domain.extents, self._grids, strict=True):
            period = grid.size if extent.periodic else 2 * grid.size
            steps = np.minimum(np.arange(period), period - np.arange(period))
            self._periods.append(period)
            offsets.append(steps * grid.spacing)
            pairs.append(np.full(period, grid.size) if extent.periodic else grid.size - steps)

        distance = np.sqrt(functools.reduce(np.add.outer, [each**2 for each in offsets])).ravel()
        counts = functools.reduce(np.multiply.outer, pairs).ravel()
        width = max(grid.spacing for grid in self._grids)
        # The distance 0 has a bin of its own. An offset that no pair has adds nothing to that.
        bins = np.where(distance * counts > 0, np.maximum(np.rint(distance / width), 1), 0)
        _, bins = np.unique(bins, return_inverse=True)
        totals = np.bincount(bins, counts)
        self.distances = torch.as_tensor(np.bincount(bins, counts * distance) / totals)
        self._bins = torch.as_tensor(bins, device=solution.coefficients.device)
        self._totals = torch.as_tensor(totals)

    def features(self, quantity: Quantity, solution: SavedPaths) -> Features:
        return quantity.values(solution, self._grids)

    def less_mean_in_space(self, values: Features) -> Features:
        return values - values.mean(tuple(range(2, values.dim())), keepdim=True)

    def _of_real(self, values: Annotated[Tensor, "rows *points"]) -> Annotated[Tensor, "rows bins"]:
        transform = torch.fft.rfftn(values, self._periods)
        power = transform.real.square() + transform.imag.square()
        sums = torch.fft.irfftn(power, self._periods).flatten(1)
        by_bin = sums.new_zeros(len(sums), len(self._totals)).index_add(1, self._bins, sums)
        return by_bin / self._totals.to(by_bin)

    def products(self, values: Features) -> Products:
        if values.is_complex():
            # Each pair counts in both orders, which cancels the imaginary part.
            return self.products(values.real) + self.products(values.imag)
        rows = max(_NUMBERS_AT_ONCE // math.prod(self._periods), 1)
        blocks = [self._of_real(block) for block in values.flatten(0, 1).split(rows)]
        return torch.cat(blocks).unflatten(0, values.shape[:2])


class _PairsOnSphere:
    """The pairs of points at each angle, whose mean product the addition theorem gives."""

    def __init__(self, sphere: Sphere, modes: tuple[int, ...]) -> None:
        angles = np.linspace(0, math.pi, max(2 * modes[0], _FEWEST_CELLS[2]) + 1)
        self.distances = torch.as_tensor(sphere.radius * angles)
        legendre = np.polynomial.legendre.legvander(np.cos(angles), modes[0] - 1)
        self._by_degree = torch.as_tensor(legendre.T / sphere.volume)
        self._degrees = torch.as_tensor(sphere.degrees(modes).ravel())

    def features(self, quantity: Quantity, solution: SavedPaths) -> Features:
        return quantity.coefficients(solution)

    def less_mean_in_space(self, coefficients: Features) -> Features:
        return torch.where(self._degrees.to(coefficients.device) == 0, 0.0, coefficients)

    def products(self, coefficients: Features) -> Products:
        squares = coefficients.abs().square()
        power = squares.new_zeros(*squares.shape[:2], len(self._by_degree))
        power = power.index_add(2, self._degrees.to(squares.device), squares)
        return power @ self._by_degree.to(power)


class ProductsAtDistances(SecondMoment):
    """The mean of u(x)·conj(u(y)) over all pairs of points x and y at each distance."""

    def __init__(
        self,
        solution: SavedPaths,
        when: Rows,
        field: FieldChoice = None,
        subtract_mean: bool = True,
    ) -> None:
        super().__init__(solution, when, field)
        self.subtracts_mean = _checked_flag(subtract_mean)
        domain = solution._domain
        self._pairs: _PairsInBox | _PairsOnSphere
        if isinstance(domain, Sphere):
            self._pairs = _PairsOnSphere(domain, solution._modes)
        elif isinstance(domain, IntervalProduct):
            self._pairs = _PairsInBox(solution)
        else:
            raise InputError(
                "spatial_correlation needs an interval, a box or a sphere, and this domain is "
                f"{domain.describe()}. Take the covariance of values() at points of your choice."
            )
        self.axis = self._pairs.distances

    def features(self, quantity: Quantity, solution: SavedPaths) -> Features:
        return self._pairs.features(quantity, solution._picked(times=self.when))

    def products(self, features: Features) -> Products:
        return self._pairs.products(features)

    def less_own_mean(self, features: Features) -> Features:
        return self._pairs.less_mean_in_space(features)


class ProductsAtTimes(SecondMoment):
    """The mean over the domain of u(s)·conj(u(t)), for each time t and every saved time s."""

    def __init__(
        self,
        solution: SavedPaths,
        when: Rows,
        field: FieldChoice = None,
        subtract_mean: bool = True,
    ) -> None:
        super().__init__(solution, when, field)
        self.subtracts_mean = _checked_flag(subtract_mean)
        self.axis = solution.times.clone()
        domain = solution._domain
        self._grids: Grids = domain.grids(solution._modes, "galerkin")
        self._volume = domain.volume
        self._is_plain_series = solution._record is None and not domain.varies_by_path
        if solution._bounds is not None:
            self._grids = Lattice(domain, solution._modes).grids_with_walls
            self._is_plain_series = False

    def features(self, quantity: Quantity, solution: SavedPaths) -> Features:
        """Numbers whose sum of squares is the quantity's mean square over the domain."""
        if quantity.slots and self._is_plain_series:
            return quantity.coefficients(solution) / math.sqrt(self._volume)
        weights = functools.reduce(np.multiply.outer, [grid.weights for grid in self._grids])
        values = quantity.values(solution, self._grids)
        return (values * values.real.new_tensor(np.sqrt(weights / self._volume))).flatten(2)

    def products(self, features: Features) -> Products:
        return features[:, self.when].conj() @ features.mT

    def less_own_mean(self, features: Features) -> Features:
        return features - features.mean(1, keepdim=True)
