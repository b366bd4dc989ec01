"""The least and the greatest value of each field."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import validate
from .._core.errors import InputError
from .._core.roots import is_differentiated
from .._core.stored import stored_as
from .._core.types import Shape, Values

# A weighted mean of equal numbers may be off by so many units in the last place.
_ROUNDING_UNITS = 16
_FORM = "give the least and the greatest value, as in [0, None] (null in YAML) or [-1, 1]"


def least_distance(bound: float, dtype: torch.dtype) -> float:
    """How far from a bound a value must be to differ from it by more than rounding.

    Next to 0 that is only enough to keep clear of subnormal numbers, which are slow.
    """
    precision = torch.finfo(dtype)
    return _ROUNDING_UNITS * (precision.eps * abs(bound) + precision.tiny / precision.eps)


@stored_as("FieldRange")
class FieldRange(NamedTuple):
    """The bounds of one field. A side that has none is infinite."""

    lower: float = -math.inf
    upper: float = math.inf

    @property
    def finite_bounds(self) -> list[float]:
        return [bound for bound in self if math.isfinite(bound)]

    def clipped(self, u: Tensor) -> Tensor:
        """The nearest values inside."""
        if math.isfinite(self.lower):
            u = u.clamp(min=self.lower)
        if math.isfinite(self.upper):
            u = u.clamp(max=self.upper)
        return u

    def just_inside(self, u: Tensor) -> Tensor:
        """The nearest values that are not on a bound. `snapped` takes them back there."""
        lower, upper = (least_distance(b, u.dtype) / 2 if math.isfinite(b) else 0 for b in self)
        return FieldRange(self.lower + lower, self.upper - upper).clipped(u)

    def snapped(self, u: Tensor, slack: Tensor | float = 0.0) -> Tensor:
        """The values, with a bound in place of those that are beyond it or within rounding of it.

        `slack` is any further rounding. Gradients pass unchanged, since only rounding is undone.
        """
        result = u
        if math.isfinite(self.lower):
            least = self.lower + least_distance(self.lower, u.dtype)
            result = torch.where(u < least + slack, self.lower, result)
        if math.isfinite(self.upper):
            most = self.upper - least_distance(self.upper, u.dtype)
            result = torch.where(u > most - slack, self.upper, result)
        if self.finite_bounds and is_differentiated(u):
            return result.detach() + (u - u.detach())
        return result

    def describe(self, name: str) -> str:
        """It as an inequality for the field of this name."""
        if math.isfinite(self.lower) and math.isfinite(self.upper):
            return f"{self.lower:g} <= {name} <= {self.upper:g}"
        if math.isfinite(self.lower):
            return f"{name} >= {self.lower:g}"
        return f"{name} <= {self.upper:g}" if math.isfinite(self.upper) else f"{name} is free"


@stored_as("Bounds")
@dataclass(frozen=True)
class Bounds:
    """The range of each field. Its methods take flat values, with one field after another."""

    ranges: tuple[FieldRange, ...]

    @classmethod
    def of(cls, given: object, fields: int) -> "Bounds | None":
        """A user's pair for all fields, or list of one for each. None if it bounds nothing."""
        if given is None:
            return None
        each = given.ranges if isinstance(given, Bounds) else given
        if not isinstance(each, Sequence) or isinstance(each, str):
            raise InputError(f"bounds={given!r} is not valid: {_FORM}.")
        if not any(isinstance(entry, list | tuple) for entry in each):
            each = [each] * fields
        if len(each) != fields:
            raise InputError(
                f"bounds lists {len(each)} ranges, but fields={fields}. Give one pair, or one for "
                "each field."
            )
        ranges = tuple(map(_checked_range, each))
        return cls(ranges) if any(own.finite_bounds for own in ranges) else None

    def as_lists(self) -> list[list[float | None]]:
        """The form that `of` takes and that JSON can hold."""
        return [[bound if math.isfinite(bound) else None for bound in own] for own in self.ranges]

    def by_field(self, function: Callable[..., Tensor], *values: Values) -> Values:
        """function(range, *parts) for each field and its part of all the `values`, side by side."""
        if len(self.ranges) == 1:
            return function(self.ranges[0], *values)
        parts = [each.chunk(len(self.ranges), -1) for each in values]
        return torch.cat([function(*own) for own in zip(self.ranges, *parts, strict=True)], -1)

    def clipped(self, values: Values) -> Values:
        """The nearest values inside."""
        return self.by_field(FieldRange.clipped, values)

    def just_inside(self, values: Values) -> Values:
        """The nearest values that are not on a bound."""
        return self.by_field(FieldRange.just_inside, values)

    def snapped(self, values: Values) -> Values:
        """The values, with a bound in place of those beyond it or within rounding of it."""
        return self.by_field(FieldRange.snapped, values)

    def _transform_rounding(self, series: Values, lift: Values | None, modes: Shape) -> Values:
        """The most by which a transform and its inverse may have changed each value."""
        # The modes' own values are good to a unit of float64 for each radian of their phase.
        phases = 2 * sum(modes) * torch.finfo(torch.float64).eps
        share = _ROUNDING_UNITS * torch.finfo(series.dtype).eps + phases

        def of_field(own: FieldRange, sizes: Tensor) -> Tensor:
            return (share * sizes.amax(-1, keepdim=True)).expand_as(sizes)

        sizes = series.abs() if lift is None else series.abs() + lift.abs()
        return self.by_field(of_field, sizes.detach())

    def of_series(self, series: Values, lift: Values | None, modes: Shape) -> Values:
        """The sum of a series and a lift, without the rounding that a transform leaves at a bound.

        Where the bound is an unstable state, as it is ahead of a front, that rounding would grow.
        """
        values = series if lift is None else series + lift
        slack = self._transform_rounding(series, lift, modes)
        return self.by_field(FieldRange.snapped, values, slack)

    @torch.no_grad()
    def require_inside(self, label: str, series: Values, lift: Values | None, modes: Shape) -> None:
        """Refuse the sum of a series and a lift, if it is outside by more than rounding."""
        values = series if lift is None else series + lift
        slack = 4 * self._transform_rounding(series, lift, modes)
        excess = (values - self.clipped(values)).abs()
        excess = torch.where(excess > slack, excess, 0.0)
        if excess.is_meta or not excess.any():
            return
        worst = int(excess.argmax())
        field = worst % values.shape[-1] // (values.shape[-1] // len(self.ranges))
        name = "u" if len(self.ranges) == 1 else f"field {field + 1}"
        raise InputError(
            f"{label} reaches {values.flatten()[worst]:.6g}, which is outside the bounds "
            f"{self.ranges[field].describe(name)}. Give values inside them, or widen the bounds."
        )


def _checked_range(given: object) -> FieldRange:
    if given is None:
        return FieldRange()
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise InputError(f"bounds={given!r} is not valid: {_FORM}.")
    lower, upper = (
        unbounded if bound is None or bound == unbounded else validate.finite("bounds", bound)
        for bound, unbounded in zip(given, FieldRange(), strict=True)
    )
    if lower >= upper:
        raise InputError(f"bounds={list(given)!r} is not valid: the first must be the smaller.")
    return FieldRange(lower, upper)
