"""A user's function of t, x and the solution, on a space's grid."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._bases.product_rule import Cofactor
from .._bases.space import Space
from .._core.functions import Call
from .._core.interruptions import REFUSALS, suppress_errors
from .._core.module import placed
from .._core.signatures import Form
from .._core.types import PerPoint, Scalar, Values
from .facts import facts_of
from .usage import usage_of

_NEAR_ZERO = 1e-17
# A function may do before or after some time what it does not do at others.
_TRIAL_TIMES = (0.37, 0.0, 0.013, 2.9, 1e3, 1e9)


def coordinates_for(formula: object, space: Space) -> Tensor:
    """The x to call a formula with. One that needs no points gets a number, for its dtype."""
    usage = usage_of(formula)
    return space.x if usage is None or usage.takes_points else space.place(0.0)


class GridFunction:
    """A function f(t, x, u, …) that takes and returns flat values on the grid.

    Args:
        label: What messages call it.
        function: The user's function, or a formula.
        form: The arguments that it takes.
        space: Whose grid it is evaluated on.
        inputs: The names of what it may be given after t and x: u and its derivatives.
        cofactor: What its values multiply under the integral.

    Attributes:
        inputs: The number of those.
        offered: The names of all that it may be given.
        facts: What is known about it, if it is a formula.
        takes_points: Whether it needs the grid's coordinates.
        is_projected: Whether a profile in it has other values on the grid than its samples.
        avoids_zero: Whether it has only a limit at u = 0, and so is given a tiny u in its place.
    """

    def __init__(
        self,
        label: str,
        function: Callable[..., object],
        form: Form,
        space: Space,
        inputs: Form = ("u",),
        cofactor: Cofactor = Cofactor.PRODUCT,
    ) -> None:
        self.label = label
        self.space = space
        self.inputs = len(inputs)
        self.function = function
        self.offered = ("t", "x", *inputs)
        self.call = Call(label, placed(function, space.place), self.offered, form)
        known_profiles = len(space.projected_profiles)
        formula = space.projected_formula(label, function, cofactor)
        self.is_projected = len(space.projected_profiles) > known_profiles
        self._call_on_grid = self.call
        if formula is not None and self.is_projected:
            self._call_on_grid = Call(label, formula, self.offered, form)
        self.facts = facts_of(function)
        self.reads_x = getattr(function, "reads_x", "x" in form)
        usage = usage_of(function)
        self.takes_points = "x" in form and (usage is None or usage.takes_points)
        self._no_points = space.place(0.0)
        # The trial itself must call the function with a true 0.
        self.avoids_zero = False
        is_polynomial = self.facts is not None and self.facts.degree is not None
        may_be_zero = space.domain.holds_a_value or space.bounds is not None
        if "u" in form and may_be_zero and not is_polynomial:
            self.avoids_zero = self._has_only_a_limit_at_zero()

    @property
    def x(self) -> Tensor:
        """The grid's coordinates. If it needs none, a number gives it the dtype and the device."""
        return self.space.x if self.takes_points else self._no_points

    def __call__(self, t: Scalar, *inputs: Values) -> Values:
        """Its values for the grid's quadrature, with any unresolved profile projected."""
        return self._values(self._call_on_grid, t, self.x, inputs)

    def at(self, t: Scalar, x: Tensor, *inputs: Values) -> Values:
        """Its true values, with `x` in place of the grid's own points."""
        return self._values(self.call, t, x, inputs)

    def _values(self, call: Call, t: Scalar, x: Tensor, inputs: tuple[Values, ...]) -> Values:
        if self.avoids_zero:
            inputs = tuple(torch.where(u == 0, u + _NEAR_ZERO, u) for u in inputs)
        result = call(t, x, *[self.space.unpack(values) for values in inputs])
        return self.space.pack(self.label, result, inputs[0])

    def on(self, space: Space) -> "GridFunction":
        """The same function on the grid of another space."""
        other = copy.copy(self)
        other.space = space
        other._call_on_grid = self.call
        return other

    @torch.no_grad()
    def _tried(self, *rows: PerPoint, time: float = _TRIAL_TIMES[0]) -> list[Values] | None:
        """The results for these values on every path, or None if the function refuses them."""
        t = self.space.place(time)
        if t.is_meta:
            return None
        # A function that holds a value for each path works only on all of them.
        for paths in sorted({1, self.space.paths.count}):
            with suppress_errors(*REFUSALS):
                return [self(t, *[row.repeat(paths, 1)] * self.inputs) for row in rows]
        return None

    def _has_only_a_limit_at_zero(self) -> bool:
        """Whether it is NaN at 0 and finite beside it, as u·log|u| is on a Dirichlet wall."""
        zeros = self.space.place(torch.zeros(self.space.fields * math.prod(self.space.points)))
        at_zero = self._tried(zeros)
        if at_zero is None or not at_zero[0].isnan().any():
            return False
        near_zero = self._tried(zeros + _NEAR_ZERO)
        return near_zero is not None and bool(near_zero[0].isfinite().all())

    def is_local(self) -> bool:
        """False if the result at one point is known or seen to change with the values at others."""
        if self.facts is not None:
            return self.facts.is_local
        numbers = self.space.place(torch.arange(math.prod(self.space.points)))
        numbers = numbers.repeat(self.space.fields)
        u = 0.5 + 0.1 * numbers.sin()
        # About half of the points, in no regular pattern, and the same ones in every field.
        moved = (numbers**2).cos() > 0
        other_u = torch.where(moved, u + 0.3, u)
        for time in _TRIAL_TIMES if "t" in self.call.form else _TRIAL_TIMES[:1]:
            results = self._tried(u, u, other_u, time=time)
            if results is None:
                continue
            first, again, other = (result[:, ~moved].nan_to_num(0.0) for result in results)
            # A random function differs from itself too.
            if not torch.allclose(first, other, rtol=1e-5, atol=0) and torch.equal(first, again):
                return False
        return True
