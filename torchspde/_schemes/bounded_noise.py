"""One step of the noise at each point of a lattice, which leaves every value inside its bounds."""

import copy
import math

import torch
from torch import Tensor

from .._bases.bounds import FieldRange
from .._core.module import safe_sqrt
from .._core.types import Scalar, Values
from .._operators.lattice_equation import LatticeEquation
from .bounded_laws import change_beside_one_bound, change_between_bounds

# Where the noise is tried: at these shares of the run, with the other fields this far inside.
_MOMENTS = (0.0, 0.37, 1.0)
_INSIDE = 0.37
# Noise vanishes at a bound if it has at most this share of the variance that it has next to it.
_VANISHING = 1e-3
_NEXT_TO = 0.01
# For each point, whether a bound reflects. One answer for all is a plain bool.
Reflects = Tensor | bool


def _typical_value(own: FieldRange) -> float:
    if len(own.finite_bounds) == 2:
        return own.lower + _INSIDE * (own.upper - own.lower)
    if math.isfinite(own.upper):
        return own.upper - _INSIDE
    return own.lower + _INSIDE if math.isfinite(own.lower) else _INSIDE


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
    of B ΔW, and may end on the bound. Where it does not vanish, the bound reflects B ΔW.
    """

    def __init__(self, equation: LatticeEquation, h: Scalar) -> None:
        self._equation = equation
        self._B = equation.B
        self._bounds = equation.space.bounds
        self._h = h
        self._noisy_fields = equation.noisy_fields
        self._deviation = safe_sqrt(h * self._B.variance)
        self._inverse_deviation = _inverse(self._deviation)
        self._reflects = [
            [self._is_reflecting(field, bound) for bound in own.finite_bounds]
            for field, own in enumerate(self._bounds.ranges)
        ]

    @torch.no_grad()
    def _is_reflecting(self, field: int, bound: float) -> Reflects:
        """Where a field's noise is ever not 0 at this one of its bounds."""
        equation = self._equation
        space = equation.space
        if field not in equation.noisy_fields or space.place.device.type == "meta":
            return False
        own = self._bounds.ranges[field]
        typical = [_typical_value(each) for each in self._bounds.ranges]

        def variance_at(t: Scalar, value: float) -> Tensor:
            values = space.place([*typical[:field], value, *typical[field + 1 :]])
            u = values.repeat_interleave(math.prod(space.points)).repeat(space.paths.count, 1)
            return self._B.variance_of(self._B(t, u)).chunk(space.fields, -1)[field]

        # A bound other than 0 may be a zero of the diffusion only to rounding.
        distance = _NEXT_TO * min(abs(bound), own.upper - own.lower)
        beside = bound + distance if bound == own.lower else bound - distance
        times = space.place([moment * equation.t_final for moment in _MOMENTS])
        by_time = [variance_at(t, bound) > _VANISHING * variance_at(t, beside) for t in times]
        reflects = torch.stack(by_time).any(0).squeeze(0)
        return reflects if reflects.any() and not reflects.all() else bool(reflects.any())

    def _standardised(self, b: Values, dW: Values) -> tuple[Values, Values]:
        """The standard deviation of B ΔW, and the normal number that multiplies it."""
        B = self._B
        if B.term_count == 1:
            return b.abs() * self._deviation, torch.where(b < 0, -dW, dW) * self._inverse_deviation
        deviation = safe_sqrt(self._h * B.variance_of(b))
        return deviation, B.times(b, dW) * _inverse(deviation)

    def _of_field(self, field: int, u: Tensor, deviation: Tensor, z: Tensor) -> Tensor:
        own = self._bounds.ranges[field]
        reflects = self._reflects[field]
        if field not in self._noisy_fields:
            return u
        if not reflects:
            return u + deviation * z
        if all(each is True for each in reflects):
            return own.clipped(_reflected(own, u + deviation * z))

        if len(reflects) == 2:
            is_lower = u <= (own.lower + own.upper) / 2
            m = torch.where(is_lower, u - own.lower, own.upper - u)
            away = torch.where(is_lower, z, -z)
            change = change_between_bounds(m, deviation, away, own.upper - own.lower)
            result = u + torch.where(is_lower, change, -change)
        elif math.isfinite(own.lower):
            result = u + change_beside_one_bound(u - own.lower, deviation, z)
        else:
            result = u - change_beside_one_bound(own.upper - u, deviation, -z)
        if any(each is not False for each in reflects):
            masks = [torch.as_tensor(each, device=u.device) for each in reflects]
            is_reflected = (
                torch.where(is_lower, masks[0], masks[1]) if len(masks) == 2 else masks[0]
            )
            result = torch.where(is_reflected, _reflected(own, u + deviation * z), result)
        return own.clipped(result)

    def switched_off(self) -> "BoundedNoise":
        """The same without noise. Even an increment of 0 can take a value to a bound."""
        quiet = copy.copy(self)
        quiet._noisy_fields = set()
        return quiet

    def can_reach_bound(self, t: Scalar, u: Values) -> Tensor:
        """Whether each value is within a step's deviation of a bound that does not reflect."""
        u = self._bounds.just_inside(u)
        variances = self._h * self._B.variance_of(self._B(t, u))
        fields = len(self._reflects)
        parts = zip(u.chunk(fields, -1), variances.chunk(fields, -1), strict=True)
        flags = []
        for field, (values, variance) in enumerate(parts):
            is_near = torch.zeros_like(values, dtype=torch.bool)
            bounds = self._bounds.ranges[field].finite_bounds
            for bound, reflects in zip(bounds, self._reflects[field], strict=True):
                absorbs = ~torch.as_tensor(reflects, device=u.device)
                is_near |= absorbs & (variance > (values - bound).square())
            flags.append(is_near)
        return torch.cat(flags, -1)

    def __call__(self, t: Scalar, u: Values, dW: Values) -> Values:
        if not self._noisy_fields:
            return u
        wholes = (u, *self._standardised(self._B(t, u), dW))
        by_field = zip(*(whole.chunk(len(self._reflects), -1) for whole in wholes), strict=True)
        fields = [self._of_field(field, *parts) for field, parts in enumerate(by_field)]
        return fields[0] if len(fields) == 1 else torch.cat(fields, -1)
