"""Values at a position that is a tensor, as weighted sums of those at fixed nodes.

The weights are plain tensor operations, so the position may have gradients, differ from path to
path, or change in every step.
"""

import math
from typing import Annotated, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .._core.module import Placement
from .dense import Dense
from .domain import Domain
from .grids import Nodes, largest_of, panels
from .point_basis import PointBasis

Position = Annotated[Tensor, "*batch coordinates"]
# So many Chebyshev nodes give a mode to rounding on a panel of `PANEL_PHASE`.
_NODES_PER_PANEL = 40
# A panel spans this much of [-1, 1], at whose ends arccos has no slope.
_SHRINK = 0.999
# How far past a wall a position still counts as on it: in lengths of a box, and in a mesh's cells.
_ROUNDING = 1e-6
_BULGE = 0.1


class NodeWeights(NamedTuple):
    """Each node's weight, and 1 where the position is `inside` the domain, or else 0."""

    weights: Annotated[Tensor, "*batch nodes"]
    inside: Annotated[Tensor, "*batch 1"]


class Interpolation(Protocol):
    """The weights for a position along one axis of modes. Each of the `nodes` weighs 1."""

    nodes: Nodes

    def __call__(self, position: Position) -> NodeWeights: ...


class PanelInterpolation:
    """By Chebyshev polynomials on panels of a box's `axis`, exact to rounding for so many `modes`.

    If the position is `known` already, only the panels that hold it get nodes.
    """

    def __init__(
        self, domain: Domain, axis: int, modes: int, place: Placement, known: Position | None
    ) -> None:
        self._extent = domain.extent_along(axis)
        bounds = [own.bases[axis]._wavenumber_bounds(modes) for own in domain.by_field]
        edges = panels(largest_of(bounds)).edges
        self._length = float(edges[-1])
        limits = np.r_[-self._length, edges[1:-1], 2 * self._length]
        self._lows = place(limits[:-1])
        self._highs = place(limits[1:])
        kept = list(range(len(edges) - 1))
        if known is not None and not known.is_meta:
            is_used = self._in_panels(self._along(known.detach())).reshape(-1, len(kept)).any(0)
            kept = [panel for panel in kept if is_used[panel]] or [0]
            self._lows = self._lows[kept]
            self._highs = self._highs[kept]

        halves = np.diff(edges)[kept] / 2
        middles = edges[kept] + halves
        degrees = np.arange(_NODES_PER_PANEL)
        unit = np.cos((degrees + 0.5) * math.pi / _NODES_PER_PANEL)
        points = (middles[:, None] + halves[:, None] * unit).ravel()
        self.nodes = Nodes(points, np.ones(len(points)))
        self._middles = place(middles)
        self._scales = place(_SHRINK / halves)
        self._degrees = place(degrees)
        polynomials = np.cos(np.outer(degrees, np.arccos(_SHRINK * unit)))
        self._to_weights = Dense(place(np.linalg.inv(polynomials)))

    def _along(self, position: Position) -> Position:
        """The distance from the axis's start."""
        along = position - self._extent.low
        if self._extent.periodic:
            return along - self._length * (along / self._length).floor()
        return along

    def _in_panels(self, along: Position) -> Annotated[Tensor, "*batch panels"]:
        along = along.clamp(0, self._length)
        return (along >= self._lows) & (along < self._highs)

    def __call__(self, position: Position) -> NodeWeights:
        along = self._along(position)
        slack = _ROUNDING * max(self._length, abs(self._extent.low), abs(self._extent.high))
        inside = (along > -slack) & (along < self._length + slack)
        share = self._in_panels(along).to(position.dtype)
        unit = (share * (along - self._middles) * self._scales).sum(-1, keepdim=True)
        limit = (1 + _SHRINK) / 2
        local = self._to_weights((unit.clamp(-limit, limit).acos() * self._degrees).cos())
        weights = share[..., None] * local[..., None, :]
        return NodeWeights(weights.flatten(-2), inside.to(position.dtype))


class CellInterpolation:
    """Linear within the cells of a mesh or an eigenbasis, from its own points."""

    def __init__(self, basis: PointBasis, place: Placement) -> None:
        self.nodes = Nodes(basis._nodes.points, np.ones(len(basis.points)))
        self._cells = torch.as_tensor(basis.cells.astype(np.int64), device=place.device)
        self._to_shares = place(basis._to_shares())

    def __call__(self, position: Position) -> NodeWeights:
        homogeneous = torch.cat([position, torch.ones_like(position[..., :1])], -1)
        in_each = torch.einsum("...d,kdc->...kc", homogeneous.detach(), self._to_shares)
        depth, cell = in_each.amin(-1).max(-1, keepdim=True)
        shares = (homogeneous[..., None] * self._to_shares[cell][..., 0, :, :]).sum(-2)
        zeros = shares.new_zeros(*shares.shape[:-1], self.nodes.size)
        weights = zeros.scatter(-1, self._cells[cell][..., 0, :], shares)
        return NodeWeights(weights, (depth > -_BULGE).to(position.dtype))


def interpolation_along(
    domain: Domain, axis: int, modes: int, place: Placement, known: Position | None
) -> Interpolation:
    """The interpolation for one of a domain's axes of modes."""
    basis = domain.bases[axis]
    if isinstance(basis, PointBasis):
        return CellInterpolation(basis, place)
    return PanelInterpolation(domain, axis, modes, place, known)
