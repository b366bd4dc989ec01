"""A user's function of t, x and the solution, on a space's grid."""

import copy
from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._bases.space import Space
from .._functions import Call, Form, require_coordinate
from .._module import placed
from .._types import Scalar, Values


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
        self.reads_x = getattr(function, "reads_x", "x" in form)

    def __call__(self, t: Scalar, *inputs: Values) -> Values:
        return self.at(t, self.space.x, *inputs)

    def at(self, t: Scalar, x: Tensor, *inputs: Values) -> Values:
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
