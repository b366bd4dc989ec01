"""One step of the noise at each point of a lattice, which leaves every value inside its bounds."""

import copy

import torch
from torch import Tensor

from .._bases.bounds import FieldRange
from .._core.module import safe_sqrt
from .._core.types import Scalar, Values
from .._operators.lattice_equation import LatticeEquation
from .bounded_edges import edges_of
from .bounded_exchange import SharedNoise, common_move, shared_noises
from .bounded_laws import REACH, change_beside_one_bound, change_within_room, lognormal_distance

# A move that ends on a bound may miss it by so many units in its last place.
_ROUNDING_UNITS = 8


def _reflected(own: FieldRange, u: Tensor) -> Tensor:
    """The mirror image in the bounds of each value that is outside."""
    if len(own.finite_bounds) < 2:
        return 2 * own.clipped(u) - u
    period = 2 * (own.upper - own.lower)
    distance = u - own.lower
    return own.lower + (distance - period * (distance * (1 / period)).round()).abs()


def _inverse(deviation: Tensor) -> Tensor:
    """1/deviation, and 0 where there is no noise."""
    has_noise = deviation > 0
    return torch.where(has_noise, 1 / torch.where(has_noise, deviation, 1.0), 0.0)


class BoundedNoise:
    """The map from the values and ΔW to the values after the noise of one step of size `h`.

    Where the diffusion vanishes at the nearer bound, a value keeps its mean and gains the variance
    of B ΔW, and may end on the bound unless the diffusion vanishes as fast as the distance. Where
    it does not vanish, the bound reflects B ΔW. Noises that fields exchange come first, in turn.
    """

    def __init__(self, equation: LatticeEquation, h: Scalar) -> None:
        self._B = equation.B
        self._bounds = equation.space.bounds
        self._h = h
        self._noisy_fields = equation.noisy_fields
        self._deviation = safe_sqrt(h * self._B.variance)
        self._inverse_deviation = _inverse(self._deviation)
        self._edges = [edges_of(equation, field) for field in range(equation.space.fields)]
        self._shared = shared_noises(equation, self._edges)
        self._entry_count = self._B.term_count * len(self._edges)
        unshared = [
            entries
            for entries in equation.entries_by_noise.values()
            if all(entries is not noise.entries for noise in self._shared)
        ]
        self._unshared_fields = {field for entries in unshared for field in entries}
        self._unshared_entries: set[int] = set()
        for entries in unshared:
            self._unshared_entries.update(*entries.values())

    def _standardised(self, b: Values, dW: Values) -> tuple[Values, Values]:
        """The standard deviation of B ΔW, and the normal number that multiplies it."""
        B = self._B
        if B.term_count == 1:
            return b.abs() * self._deviation, torch.where(b < 0, -dW, dW) * self._inverse_deviation
        deviation = safe_sqrt(self._h * B.variance_of(b))
        return deviation, B.times(b, dW) * _inverse(deviation)

    def _of_field(
        self, field: int, u: Tensor, deviation: Tensor, z: Tensor, kick: Tensor
    ) -> Tensor:
        """One field after its `kick`. That is deviation·z, but has a gradient where it is 0."""
        own = self._bounds.ranges[field]
        edges = self._edges[field]
        if not edges:
            return u + kick
        if all(edge.reflects is True for edge in edges):
            return own.clipped(_reflected(own, u + kick))

        first = edges[0]
        if len(edges) == 2:
            below, above = (
                REACH * edge.distance(u) if edge.is_out_of_reach else edge.distance(u)
                for edge in edges
            )
            is_narrowed = any(edge.is_out_of_reach for edge in edges)
            width = None if is_narrowed else own.upper - own.lower
            result = u + change_within_room(below, above, deviation, z, width)
        elif first.is_out_of_reach:
            distance = lognormal_distance(first.distance(u), deviation, first.inward * z)
            result = first.bound + first.inward * distance
        else:
            change = change_beside_one_bound(first.distance(u), deviation, first.inward * z)
            result = u + first.inward * change
        if any(edge.reflects is not False for edge in edges):
            masks = [torch.as_tensor(edge.reflects, device=u.device) for edge in edges]
            is_reflected = masks[0]
            if len(edges) == 2:
                is_reflected = torch.where(u <= (own.lower + own.upper) / 2, masks[0], masks[1])
            result = torch.where(is_reflected, _reflected(own, u + kick), result)
        return own.clipped(torch.where(deviation == 0, u + kick, result))

    def _exchanged(self, noise: SharedNoise, t: Scalar, u: Values, dW: Values) -> Values:
        """The values after one noise that fields exchange."""
        b = self._B(t, u)
        factors = noise.factors(b.chunk(self._entry_count, -1))

        def of_noise(whole: Tensor) -> Tensor:
            entry = min(map(min, noise.entries.values()))
            return whole.expand(*whole.shape[:-1], b.shape[-1]).chunk(self._entry_count, -1)[entry]

        z = of_noise(dW) * of_noise(self._inverse_deviation)
        fields = list(u.chunk(len(self._edges), -1))
        for group in noise.groups:
            deviations = [factors[field] * of_noise(self._deviation) for field in group]
            if len(group) == 1:
                (field,), (signed,) = group, deviations
                own_z = torch.where(signed < 0, -z, z)
                fields[field] = self._of_field(
                    field, fields[field], signed.abs(), own_z, signed * z
                )
                continue
            values = [fields[field] for field in group]
            move = common_move(values, deviations, [self._edges[field] for field in group], z)
            for field, deviation in zip(group, deviations, strict=True):
                change = deviation * move
                slack = _ROUNDING_UNITS * torch.finfo(u.dtype).eps * change.abs()
                fields[field] = self._bounds.ranges[field].snapped(fields[field] + change, slack)
        return torch.cat(fields, -1)

    def variance(self, t: Scalar, u: Values) -> Values:
        """That of B ΔW at each point."""
        return self._h * self._B.variance_of(self._B(t, u))

    def switched_off(self) -> "BoundedNoise":
        """The same without noise. Even an increment of 0 can take a value to a bound."""
        quiet = copy.copy(self)
        quiet._noisy_fields = set()
        return quiet

    def can_reach_bound(self, t: Scalar, u: Values) -> Tensor:
        """Whether each value is within a step's deviation of a bound on which it may end."""
        u = self._bounds.just_inside(u)
        variances = self.variance(t, u)
        fields = len(self._edges)
        parts = zip(u.chunk(fields, -1), variances.chunk(fields, -1), strict=True)
        flags = []
        for field, (values, variance) in enumerate(parts):
            is_near = torch.zeros_like(values, dtype=torch.bool)
            for edge in self._edges[field]:
                if not edge.is_out_of_reach:
                    absorbs = ~torch.as_tensor(edge.reflects, device=u.device)
                    is_near |= absorbs & (variance > edge.distance(values).square())
            flags.append(is_near)
        return torch.cat(flags, -1)

    def __call__(self, t: Scalar, u: Values, dW: Values, gain: Values | None = None) -> Values:
        """The values after the noise. A single field may have its diffusion times a `gain`."""
        if not self._noisy_fields:
            return u
        for noise in self._shared:
            u = self._exchanged(noise, t, u, dW)
        if not self._unshared_fields:
            return u
        b = self._B(t, u) if gain is None else self._B(t, u) * gain.repeat(1, self._B.term_count)
        if self._shared:
            parts = enumerate(b.chunk(self._entry_count, -1))
            b = torch.cat(
                [part if n in self._unshared_entries else 0 * part for n, part in parts], -1
            )
        wholes = (u, *self._standardised(b, dW), self._B.times(b, dW))
        by_field = zip(*(whole.chunk(len(self._edges), -1) for whole in wholes), strict=True)
        fields = [
            self._of_field(field, *parts) if field in self._unshared_fields else parts[0]
            for field, parts in enumerate(by_field)
        ]
        return fields[0] if len(fields) == 1 else torch.cat(fields, -1)
