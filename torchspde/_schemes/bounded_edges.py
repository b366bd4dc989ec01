"""How the noise and the drift behave up to the bounds, from trials before the first step."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._bases.bounds import FieldRange
from .._core.types import Values
from .._operators.lattice_equation import LatticeEquation
from .._operators.state import State

# Where the noise is tried: at these shares of the run, with the other fields this far inside.
_MOMENTS = (0.0, 0.37, 1.0)
_INSIDE = 0.37
# Noise vanishes at a bound if it has at most this share of the variance that it has next to it.
_VANISHING = 1e-3
_NEXT_TO = 0.01
# Ten times nearer to a bound, noise that is proportional to the distance keeps 1% of its variance.
_PROPORTIONAL = 0.0105
# Where the drift is tried, as shares of a finite range and as distances from a single bound.
_SHARES = (0.001, 0.02, 0.3, 0.7, 0.98, 0.999)
_DISTANCES = (1e-6, 1e-3, 1.0, 1e3, 1e6)
# The same as multiples of a steady state's distance, if there is one. A field seldom goes farther.
_MULTIPLES = (1e-3, 0.02, 0.3, 0.8, 1.5)
_BISECTIONS = 7
# Up to this decay in a step, noise in the middle of the step loses under 0.2% of its variance.
_SLOW_DECAY = 0.1


class Edge(NamedTuple):
    """A finite bound of a field, and what the noise does there.

    Attributes:
        inward: 1 for a lower bound, and −1 for an upper one.
        reflects: For each point or for all, whether the noise is ever not 0 there.
        is_out_of_reach: Whether the noise vanishes as fast as the distance does.
    """

    bound: float
    inward: int
    reflects: Tensor | bool = False
    is_out_of_reach: bool = False

    def distance(self, u: Tensor) -> Tensor:
        return u - self.bound if self.inward > 0 else self.bound - u


def value_inside(own: FieldRange, share: float = _INSIDE) -> float:
    """The value at this share of a finite range, or else at this distance from the bound."""
    if len(own.finite_bounds) == 2:
        return own.lower + share * (own.upper - own.lower)
    if math.isfinite(own.upper):
        return own.upper - share
    return own.lower + share if math.isfinite(own.lower) else share


def uniform_values(equation: LatticeEquation, by_field: Sequence[float]) -> Values:
    """The values of all paths, if each field is one number everywhere."""
    space = equation.space
    values = space.place(list(by_field)).repeat_interleave(math.prod(space.points))
    return values.repeat(space.paths.count, 1)


def tried_times(equation: LatticeEquation) -> Tensor:
    return equation.space.place([moment * equation.t_final for moment in _MOMENTS])


@torch.no_grad()
def _tried(equation: LatticeEquation, field: int, edge: Edge) -> Edge:
    """The edge with what this field's noise does there."""
    space = equation.space
    own = space.bounds.ranges[field]
    typical = [value_inside(each) for each in space.bounds.ranges]
    times = tried_times(equation)

    def variances_at(distance: float, times: Tensor) -> Tensor:
        value = edge.bound + edge.inward * distance
        u = uniform_values(equation, [*typical[:field], value, *typical[field + 1 :]])
        by_time = [equation.B.variance_of(equation.B(t, u)) for t in times]
        return torch.stack(by_time).chunk(space.fields, -1)[field]

    # A bound other than 0 may be a zero of the diffusion only to rounding.
    distance = _NEXT_TO * min(abs(edge.bound), own.upper - own.lower)
    at_bound = variances_at(0.0, times)
    beside = variances_at(distance, times) if distance else at_bound
    reflects = (at_bound > _VANISHING * beside).any(0).squeeze(0)
    if reflects.any():
        return edge._replace(reflects=True if reflects.all() else reflects)

    distance = distance / 10 or torch.finfo(space.place.dtype).tiny ** 0.25
    near = variances_at(distance, times[1:2])
    nearer = variances_at(distance / 10, times[1:2])
    is_proportional = near.any() and (nearer <= _PROPORTIONAL * near).all()
    return edge._replace(is_out_of_reach=bool(is_proportional))


def edges_of(equation: LatticeEquation, field: int) -> list[Edge]:
    """The finite bounds of a field, with the lower one first."""
    own = equation.space.bounds.ranges[field]
    edges = [Edge(own.lower, 1), Edge(own.upper, -1)]
    edges = [edge for edge in edges if math.isfinite(edge.bound)]
    if field not in equation.noisy_fields or equation.space.place.device.type == "meta":
        return edges
    return [_tried(equation, field, edge) for edge in edges]


def _values_to_try(equation: LatticeEquation, drift: Callable[[Values], Values]) -> list[Values]:
    """Values across the range that a single field is likely to cover."""
    (own,) = equation.space.bounds.ranges
    if len(own.finite_bounds) == 2:
        return [uniform_values(equation, [value_inside(own, share)]) for share in _SHARES]
    (bound,) = own.finite_bounds
    inward = 1 if bound == own.lower else -1
    steady = uniform_values(equation, [1.0])
    factor = _DISTANCES[-1]
    for _ in range(_BISECTIONS):
        is_repelled = inward * drift(bound + inward * steady) > 0
        steady = torch.where(is_repelled, steady * factor, steady / factor)
        factor = factor**0.5
    if (steady.log().abs() < 1.9 * math.log(_DISTANCES[-1])).all():
        return [bound + inward * multiple * steady for multiple in _MULTIPLES]
    return [uniform_values(equation, [value_inside(own, distance)]) for distance in _DISTANCES]


@torch.no_grad()
def may_decay_within_step(equation: LatticeEquation, h: float) -> bool:
    """Whether there is one noisy field, whose drift acts point by point and may damp it fast."""
    space = equation.space
    if space.fields > 1 or not equation.has_drift or not equation.noisy_fields:
        return False
    if space.place.device.type == "meta":
        return False
    t = tried_times(equation)[1]

    def drift(u: Values) -> Values:
        return equation.F(State(t, space.state_of(u, t))).expand_as(u)

    values = torch.stack(_values_to_try(equation, drift))
    drifts = torch.stack([drift(u) for u in values])
    slopes = drifts.diff(dim=0) / values.diff(dim=0)
    if not (h * slopes < -_SLOW_DECAY).any():
        return False
    first_moved = torch.cat([values[1, :, :1], values[2, :, 1:]], -1)
    return torch.allclose(drift(first_moved)[:, 1:], drifts[2, :, 1:], atol=0, equal_nan=True)
