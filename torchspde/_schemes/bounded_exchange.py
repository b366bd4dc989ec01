"""What fields with bounds exchange, as in da = √(ab) dW = −db.

They move along one line, by one number that keeps them all inside. So their total is kept.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._bases.bounds import Bounds, least_distance
from .._core.types import Values
from .._operators.lattice_equation import LatticeEquation
from .bounded_edges import Edge, tried_times, uniform_values, value_inside
from .bounded_laws import REACH, change_within_room

# This many deviations away, a bound has no effect.
_FAR = 1e12
_TOLERANCE = 1e-4
# Drifts cancel if their sum is within so many units in the last place of their sizes.
_ROUNDING_UNITS = 256


class SharedNoise(NamedTuple):
    """One noise that some fields exchange.

    Attributes:
        entries: For each field that it drives, the places of its factors among those of B.
        groups: Those fields, in lists whose factors are in a fixed ratio.
    """

    entries: dict[int, list[int]]
    groups: list[list[int]]

    def factors(self, parts: Sequence[Tensor]) -> dict[int, Tensor]:
        """Each field's whole factor, from the `parts` of an evaluation of B."""
        return {field: _total(parts[entry] for entry in own) for field, own in self.entries.items()}


def _is_fixed_ratio(first: Tensor, second: Tensor) -> bool:
    """Whether two factors have the same ratio in both of the states along their first axis."""
    one, other = first[0] * second[1], first[1] * second[0]
    return bool(one.any()) and torch.allclose(one, other, rtol=_TOLERANCE, atol=0)


@torch.no_grad()
def shared_noises(equation: LatticeEquation, edges: Sequence[Sequence[Edge]]) -> list[SharedNoise]:
    """The noises that drive several fields in a fixed ratio, and so move them along one line."""
    space = equation.space
    shared = [entries for entries in equation.entries_by_noise.values() if len(entries) > 1]
    is_mixed = equation.noise.mixing is not None and len(equation.entries_by_noise) > 1
    # Noises are taken in turn, which is right only if they are independent.
    if not shared or is_mixed or space.place.device.type == "meta":
        return []

    def factors_at(share: float, power: float) -> Tensor:
        ranges = enumerate(space.bounds.ranges, 1)
        u = uniform_values(equation, [value_inside(own, share / n**power) for n, own in ranges])
        return torch.stack([equation.B(t, u) for t in tried_times(equation)])

    tried = torch.stack([factors_at(0.31, 1.3), factors_at(0.13, 0.4)])
    parts = tried.chunk(equation.B.term_count * space.fields, -1)
    found = []
    for entries in shared:
        noise = SharedNoise(entries, [])
        factors = noise.factors(parts)
        left = list(entries)
        while left:
            first, *others = left
            group = [first, *(n for n in others if _is_fixed_ratio(factors[first], factors[n]))]
            only_reflects = all(edge.reflects is not False for n in group for edge in edges[n])
            is_exchange = any((factors[first] * factors[n] < 0).any() for n in group)
            # Fields that a noise merely shakes alike are each reflected by their own bounds.
            if only_reflects and not is_exchange:
                group = [first]
            noise.groups.append(group)
            left = [field for field in left if field not in group]
        if len(noise.groups) < len(entries):
            found.append(noise)
    return found


class _Room(NamedTuple):
    """How many deviations the fields can move `back` and `ahead` along their line."""

    back: Tensor
    ahead: Tensor

    def within(self, distance: Tensor, inward: Tensor) -> "_Room":
        """What is left by a bound at this `distance`, which one deviation raises by `inward`."""
        is_near = distance < _FAR * inward.abs()
        room = torch.where(is_near, distance / torch.where(is_near, inward.abs(), 1.0), _FAR)
        return _Room(
            torch.minimum(self.back, torch.where(inward > 0, room, _FAR)),
            torch.minimum(self.ahead, torch.where(inward > 0, _FAR, room)),
        )


def common_move(
    values: Sequence[Values],
    deviations: Sequence[Values],
    edges: Sequence[Sequence[Edge]],
    z: Tensor,
) -> Tensor:
    """What takes the place of the normal number z, for fields with these signed `deviations`."""
    far = torch.full_like(values[0], _FAR)
    absorbing = _Room(far, far)
    reflecting = _Room(far, far)
    for u, deviation, own in zip(values, deviations, edges, strict=True):
        for edge in own:
            distance = edge.distance(u) * (REACH if edge.is_out_of_reach else 1.0)
            inward = edge.inward * deviation
            if edge.reflects is False:
                absorbing = absorbing.within(distance, inward)
            else:
                reflecting = reflecting.within(distance, inward)

    move = change_within_room(absorbing.back, absorbing.ahead, torch.ones_like(far), z)
    if all(edge.reflects is False for own in edges for edge in own):
        return move
    move = 2 * move.clamp(-reflecting.back, reflecting.ahead) - move
    return move.clamp(-reflecting.back, reflecting.ahead).clamp(-absorbing.back, absorbing.ahead)


def _total(parts: Iterable[Tensor]) -> Tensor:
    return functools.reduce(torch.add, parts)


def with_total_kept(bounds: Bounds, change: Values, *drifts: Values) -> Values:
    """The `change`, with no sum over the bounded fields wherever these `drifts` have none.

    Each field's step has its own slope, so gains and losses differ a little. The larger are cut.
    """
    count = len(bounds.ranges)
    bounded = [field for field, own in enumerate(bounds.ranges) if own.finite_bounds]
    if len(bounded) < 2:
        return change
    changes = list(change.chunk(count, -1))
    gains = _total(changes[field].clamp(min=0) for field in bounded)
    losses = _total((-changes[field]).clamp(min=0) for field in bounded)
    larger = torch.maximum(gains, losses)

    is_closed = larger > least_distance(0.0, change.dtype)
    for drift in drifts:
        parts = [drift.chunk(count, -1)[field] for field in bounded]
        rounding = _ROUNDING_UNITS * torch.finfo(drift.dtype).eps * _total(map(torch.abs, parts))
        is_closed = is_closed & (_total(parts).abs() <= rounding)
    # The drift's own sum is 0, but has a gradient in a parameter that would open the system.
    surplus = gains - losses - _total(drifts[0].chunk(count, -1)[field] for field in bounded)
    excess = torch.where(is_closed, surplus, 0.0) / torch.where(is_closed, larger, 1.0)
    for field in bounded:
        own = changes[field]
        changes[field] = own - torch.where((own > 0) == (excess > 0), excess * own.abs(), 0.0)
    return torch.cat(changes, -1)
