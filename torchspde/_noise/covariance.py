"""Q at a resolution."""

import math
from collections.abc import Sequence
from typing import Annotated

import torch
from torch import Tensor

from .._bases import fourier, transforms
from .._bases.box import Box, rates
from .._bases.dense import Dense
from .._bases.space import Space
from .._core.errors import InputError
from .._core.module import safe_sqrt
from .._core.types import Increments, LinearMap, PerPoint, Shape, Values
from .wiener import QWiener, ScalarWiener


class BoundNoise:
    """A map from independent increments to the grid values of each channel, cut off at `modes`.

    A channel is one field's noise. `mixing` gives each one's share of the independent ones.
    """

    def __init__(
        self,
        processes: Sequence[QWiener],
        modes: Shape,
        space: Space,
        mixing: Annotated[Tensor, "channels independent"] | None = None,
    ) -> None:
        independent = len(processes) if mixing is None else mixing.shape[1]
        self.modes, self.size = modes, independent * math.prod(modes)
        domains = [space.box.of_field(channel) for channel in range(len(processes))]
        pairs = list(zip(processes, domains, strict=True))
        self.boxes = [process.own_box(domain) for process, domain in pairs]
        self.scalar = all(isinstance(process, ScalarWiener) for process in processes)
        self._space, self.mixing = space, None if mixing is None else space.place(mixing)
        tables = [p.tabulated(domain, modes, space.place.setup, space.paths) for p, domain in pairs]
        self._eigenvalues = torch.broadcast_tensors(*tables)
        roots = [
            space.place(safe_sqrt(values).flatten(-len(modes))) for values in self._eigenvalues
        ]
        self.amplitudes = torch.cat(roots, -1)
        self.channels = len(processes)
        self.correlation = None if self.mixing is None else self.mixing @ self.mixing.T
        self._roots = roots
        self._is_uniform = [isinstance(process, ScalarWiener) for process in processes]
        self._to_values = transforms.by_field(
            [
                transforms.synthesis(box.axes, modes, space.grids, space.place, scale=root)
                for box, root in zip(self.boxes, roots, strict=True)
            ]
        )
        for i, j in () if mixing is None else (mixing @ mixing.T).nonzero().tolist():
            if self.boxes[i] != self.boxes[j]:
                raise InputError(
                    f"Two correlated noises have different modes, {self.boxes[i]!r} and "
                    f"{self.boxes[j]!r}. Give the noise one basis for both."
                )

    def mixed(self, increments: Increments) -> Increments:
        """Those of each channel's Brownian motions."""
        if self.mixing is None:
            return increments
        by_source = increments.unflatten(-1, (self.mixing.shape[1], -1))
        return Dense(self.mixing)(by_source, -2).flatten(-2)

    def __call__(self, increments: Increments) -> Values:
        return self._to_values(self.mixed(increments))

    def derivative(self, orders: Shape, laplacians: int) -> LinearMap:
        """The map from increments to the grid values of a derivative of each channel."""
        space = self._space
        maps = []
        for box, scale, is_uniform in zip(self.boxes, self._roots, self._is_uniform, strict=True):
            own_orders = orders
            if is_uniform:
                scale = torch.zeros_like(scale)
                own_orders = (0, 0, 0)
            elif not box.axes[0].is_laplacian:
                # Only a line has such modes, and there the Laplacian is the second derivative.
                own_orders = (orders[0] + 2 * laplacians, *orders[1:])
            elif laplacians:
                scale = scale * space.place(rates(box, self.modes)).flatten() ** laplacians
            maps.append(
                transforms.synthesis(
                    box.axes, self.modes, space.grids, space.place, own_orders, scale
                )
            )
        to_values = transforms.by_field(maps)
        return lambda increments: to_values(self.mixed(increments))

    def _sum_of_squares(self, box: Box, values: Tensor) -> PerPoint:
        each = zip(box.axes, self.modes, self._space.grids, strict=True)
        for axis, (basis, modes, grid) in enumerate(each, -len(self.modes)):
            if transforms.is_fast(basis, grid):
                values = fourier.sum_of_squares(basis, grid, values, axis)  # type: ignore[arg-type]
            else:
                table = basis.table(basis.start + grid.points, modes).to(values)
                values = Dense(table**2)(values, axis)
        return self._space.place(values.flatten(-len(self.modes)))

    def variance(self) -> PerPoint:
        """Σⱼ ηⱼ ẽⱼ(x)² on the grid."""
        variances = list(map(self._sum_of_squares, self.boxes, self._eigenvalues))
        if self.correlation is not None:
            # Each part of a complex noise has half of its variance.
            variances = [
                share * own
                for share, own in zip(self.correlation.diagonal(), variances, strict=True)
            ]
        return torch.cat(variances, -1)

    def shares(self) -> list[PerPoint] | None:
        """For each field, its noise's covariance with every field's, over its own variance."""
        if self.correlation is None:
            return None
        correlation, roots, rows = (
            self.correlation / self.correlation.diagonal()[:, None],
            map(safe_sqrt, self._eigenvalues),
            [],
        )
        amplitudes = list(roots)
        for box, root, row in zip(self.boxes, amplitudes, correlation, strict=True):
            own, *both = (self._sum_of_squares(box, root * other) for other in (root, *amplitudes))
            own = torch.where(own > 1e-12 * own.amax(-1, keepdim=True), own, math.inf)
            rows.append(torch.cat([r * part / own for r, part in zip(row, both, strict=True)], -1))
        return rows
