"""The covariance Q at a resolution, as a map from increments to values on the grid."""

import copy
import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from .._bases import transforms
from .._bases.box import domain_of
from .._bases.dense import Dense
from .._bases.domain import Domain
from .._bases.lattice_space import LatticeSpace
from .._bases.space import Space
from .._core.errors import InputError
from .._core.module import safe_sqrt
from .._core.types import Increments, LinearMap, PerMode, PerPoint, Shape, Values
from .wiener import ModeTable, QWiener, ScalarWiener

_NO_DERIVATIVE = (0, 0, 0)
# Below this share of its largest value, a variance is rounding at a point where the modes vanish.
_NEGLIGIBLE = 1e-12


class _BoundWiener(NamedTuple):
    """One channel's modes, their variances ηⱼ in full precision, and the flat √ηⱼ of the run."""

    domain: Domain
    eigenvalues: ModeTable
    amplitudes: PerMode
    is_scalar: bool


class BoundNoise:
    """A map from independent increments to the grid values of each channel, cut off at `modes`.

    A channel is one field's noise. A divergence has one for each field and axis.

    Args:
        processes: The noise of each channel.
        modes: K, for each axis.
        space: That of the solution.
        mixing: Each channel's share of the independent noises, unless it has its own.

    Attributes:
        size: The number of independent Brownian motions.
        channels: The number of channels.
        amplitudes: The √ηⱼ of all channels, side by side.
        correlation: That between the channels' Brownian motions, unless they are independent.
        scalar: Whether every channel is the same at all points.
    """

    def __init__(
        self,
        processes: Sequence[QWiener],
        modes: Shape,
        space: Space,
        mixing: Annotated[Tensor, "channels independent"] | None = None,
    ) -> None:
        self.modes = modes
        self._space = space
        self.channels = len(processes)
        independent = self.channels if mixing is None else mixing.shape[1]
        self.size = independent * math.prod(modes)

        self._wieners = self._bound(processes)
        self.domains = [wiener.domain for wiener in self._wieners]
        self.scalar = all(wiener.is_scalar for wiener in self._wieners)
        self.amplitudes = torch.cat([wiener.amplitudes for wiener in self._wieners], -1)
        self._to_values = self._synthesis(_NO_DERIVATIVE, 0)

        self.mixing: Tensor | None = None
        self.correlation: Tensor | None = None
        if mixing is not None:
            self._require_common_modes(mixing @ mixing.T)
            self.mixing = space.place(mixing)
            self.correlation = self.mixing @ self.mixing.T

    def _bound(self, processes: Sequence[QWiener]) -> list[_BoundWiener]:
        space = self._space
        of_fields = [space.domain.of_field(channel) for channel in range(len(processes))]
        tables = [
            process.tabulated(domain, self.modes, space.place.setup, space.paths)
            for process, domain in zip(processes, of_fields, strict=True)
        ]
        wieners = []
        # If one channel has values for each path, all get an axis of paths.
        for process, domain, table in zip(
            processes, of_fields, torch.broadcast_tensors(*tables), strict=True
        ):
            own = domain_of(process.own_box(domain))
            if isinstance(space, LatticeSpace):
                table = table * space.place.setup(space.lattice.noise_shares(own, self.modes))
            amplitudes = space.place(safe_sqrt(table).flatten(-len(self.modes)))
            wieners.append(_BoundWiener(own, table, amplitudes, isinstance(process, ScalarWiener)))
        return wieners

    def _require_common_modes(self, correlation: Tensor) -> None:
        for first, second in correlation.nonzero().tolist():
            if self.domains[first] != self.domains[second]:
                raise InputError(
                    f"Two correlated noises have different modes, {self.domains[first]!r} and "
                    f"{self.domains[second]!r}. Give the noise one basis for both."
                )

    def seen_on(self, space: Space) -> "BoundNoise":
        """The same noise, with its values on the grid of another space."""
        other = copy.copy(self)
        other._space = space
        other._to_values = other._synthesis(_NO_DERIVATIVE, 0)
        return other

    def mixed(self, increments: Increments) -> Increments:
        """The increments of each channel's Brownian motions, from the independent ones."""
        if self.mixing is None:
            return increments
        by_source = increments.unflatten(-1, (self.mixing.shape[1], -1))
        return Dense(self.mixing)(by_source, -2).flatten(-2)

    def __call__(self, increments: Increments) -> Values:
        return self._to_values(self.mixed(increments))

    def derivative(self, orders: Shape, laplacians: int) -> LinearMap:
        """The map from increments to the grid values of a derivative of each channel."""
        to_values = self._synthesis(orders, laplacians)
        return lambda increments: to_values(self.mixed(increments))

    def _synthesis(self, orders: Shape, laplacians: int) -> LinearMap:
        space = self._space
        maps = []
        for wiener in self._wieners:
            scale = wiener.amplitudes
            own_orders = orders
            if wiener.is_scalar and (any(orders) or laplacians):
                scale = torch.zeros_like(scale)
                own_orders = _NO_DERIVATIVE
            elif laplacians and wiener.domain.is_laplacian:
                eigenvalues = space.place(wiener.domain.flat_eigenvalues(1, self.modes))
                scale = scale * eigenvalues**laplacians
            elif laplacians:
                # Only a line has other modes, and there the Laplacian is the second derivative.
                own_orders = (orders[0] + 2 * laplacians, *orders[1:])
            where = (self.modes, space.grids, space.place)
            maps.append(wiener.domain.synthesis(*where, own_orders, scale))
        return transforms.by_field(maps)

    def _sum_of_squares(self, domain: Domain, weights: ModeTable) -> PerPoint:
        values = domain.sum_of_squares(weights, self._space.grids)
        return self._space.place(values.flatten(-len(self.modes)))

    def variance(self) -> PerPoint:
        """What each channel gains in a unit of time, Σⱼ ηⱼ ẽⱼ(x)², on the grid."""
        parts = []
        for channel, wiener in enumerate(self._wieners):
            variance = self._sum_of_squares(wiener.domain, wiener.eigenvalues)
            if self.correlation is not None:
                # This is ½ for the two parts of a complex noise, and otherwise 1.
                variance = variance * self.correlation[channel, channel]
            parts.append(variance)
        return torch.cat(parts, -1)

    def shares(self, channel: int) -> PerPoint | None:
        """The covariance of every channel with this one on the grid, over this one's variance.

        It is None if the channels are independent.
        """
        if self.correlation is None:
            return None
        domain = self._wieners[channel].domain
        roots = [safe_sqrt(wiener.eigenvalues) for wiener in self._wieners]
        own = self._sum_of_squares(domain, roots[channel] ** 2)
        own = torch.where(own > _NEGLIGIBLE * own.amax(-1, keepdim=True), own, math.inf)
        correlations = self.correlation[channel] / self.correlation[channel, channel]
        parts = [
            correlation * self._sum_of_squares(domain, roots[channel] * root) / own
            for correlation, root in zip(correlations, roots, strict=True)
        ]
        return torch.cat(parts, -1)
