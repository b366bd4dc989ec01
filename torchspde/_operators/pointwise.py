"""A user's function of t, x and the solution, on a space's grid."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._bases.space import Space
from .._core.errors import warn
from .._core.functions import Call, Form, require_coordinate
from .._core.isolation import as_refusal
from .._core.module import placed
from .._core.types import PerPoint, Scalar, Values
from .facts import facts_of

_NEAR_ZERO = 1e-17
# A function may do before or after some time what it does not do at others.
_TRIAL_TIMES = (0.37, 0.0, 0.013, 2.9, 1e3, 1e9)


class GridFunction:
    """Takes and returns flat values. `inputs` names u and its derivatives."""

    def __init__(
        self,
        label: str,
        function: Callable[..., Any],
        form: Form,
        space: Space,
        inputs: Form = ("u",),
    ) -> None:
        self.label, self.space, self.inputs = label, space, len(inputs)
        self.call = Call(label, placed(function, space.place), ("t", "x", *inputs), form)
        self.facts = facts_of(function)
        self.reads_x = getattr(function, "reads_x", "x" in form)
        walled = any(axis.holds_a_value for box in space.box.by_field for axis in box.axes)
        self.avoids_zero = False
        self.avoids_zero = walled and "u" in form and self._has_only_a_limit_at_zero()

    def __call__(self, t: Scalar, *inputs: Values) -> Values:
        return self.at(t, self.space.x, *inputs)

    def at(self, t: Scalar, x: Tensor, *inputs: Values) -> Values:
        if self.avoids_zero:
            inputs = tuple(torch.where(u == 0, u + _NEAR_ZERO, u) for u in inputs)
        result = self.call(t, x, *[self.space.unpack(values) for values in inputs])
        return self.space.pack(self.label, result, inputs[0])

    def on(self, space: Space) -> "GridFunction":
        other = copy.copy(self)
        other.space = space
        return other

    def check_coordinate(self, t: Scalar, u: Values) -> None:
        if self.reads_x:
            space, inputs = self.space, [u] * self.inputs
            require_coordinate(
                self.label, lambda x: space.by_field(self.at(t, x, *inputs)), space.x
            )

    def check_fields(self, t: Scalar, u: Values) -> None:
        """One row of values for each path is shared by all fields, which is rarely meant."""
        space = self.space
        result = self.call(t, space.x, *[space.unpack(u)] * self.inputs)
        if space.fields > 1 and getattr(result, "shape", ()) == (len(u), *space.points):
            warn(
                f"{self.label} returns one value for {space.fields} fields, and each of them gets "
                "it. Return a tuple with a value for each field."
            )

    @torch.no_grad()
    def _tried(self, *rows: PerPoint, time: float = _TRIAL_TIMES[0]) -> list[Values] | None:
        """The results for these values on every path, or None if the function refuses them."""
        t = self.space.place(time)
        for paths in () if t.is_meta else dict.fromkeys((1, self.space.paths.count)):
            with as_refusal(ValueError, RuntimeError, IndexError, AssertionError, ArithmeticError):
                return [self(t, *[row.repeat(paths, 1)] * self.inputs) for row in rows]
        return None

    def _has_only_a_limit_at_zero(self) -> bool:
        """As u·log|u| has. On a Dirichlet wall, u is 0."""
        zeros = self.space.place(torch.zeros(self.space.fields * math.prod(self.space.points)))
        at_zero = self._tried(zeros)
        near = at_zero and at_zero[0].isnan().any() and self._tried(zeros + _NEAR_ZERO)
        return isinstance(near, list) and bool(near[0].isfinite().all())

    def is_local(self) -> bool:
        """False if the result at one point is seen to change with the values at others."""
        if self.facts is not None:
            return self.facts.is_local
        numbers = self.space.place(torch.arange(math.prod(self.space.points)))
        numbers = numbers.repeat(self.space.fields)
        u, moved = 0.5 + 0.1 * numbers.sin(), (numbers**2).cos() > 0
        for time in _TRIAL_TIMES if "t" in self.call.form else _TRIAL_TIMES[:1]:
            if (results := self._tried(u, u, u + 0.3 * moved, time=time)) is None:
                continue
            plain, again, other = (result[:, ~moved].nan_to_num(0.0) for result in results)
            # A random function differs from itself too.
            if not torch.allclose(plain, other, 1e-5, 0) and torch.equal(plain, again):
                return False
        return True
