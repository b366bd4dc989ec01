"""The factors b(t, u) of a bound diffusion. With several terms, theirs stand side by side."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.functions import Call, for_each_path, shaped
from ..._core.types import Coeffs, Scalar, Values, Vector
from ..inputs import Inputs
from ..pointwise import GridFunction


class Factor:
    """A function b(t, u), with what is known about it.

    Attributes:
        additive: Whether it does not depend on u.
        slope: The σ of b(u) = σ·u, if it has that form.
        functions: Those that it evaluates on the grid.
    """

    additive: bool = False
    slope: Tensor | None = None
    functions: tuple[GridFunction, ...] = ()

    def __call__(self, t: Scalar, u: Vector) -> Vector:
        raise NotImplementedError

    def is_local(self) -> bool:
        """Whether b at one point, or in one mode, depends on u there alone."""
        return self.additive or self.slope is not None


class One(Factor):
    """b = 1, for a constant B that lies wholly in the map of the noise."""

    additive = True

    def __call__(self, t: Scalar, u: Vector) -> Vector:
        return u.new_ones(()).expand(u.shape)


class Sampled(Factor):
    """b = σ, by its values on the grid."""

    additive = True

    def __init__(self, values: Values) -> None:
        self.values = values

    def __call__(self, t: Scalar, u: Values) -> Values:
        return for_each_path(self.values, u.shape, u)


class Proportional(Factor):
    """b(u) = slope·u, which is the same on coefficients as on grid values."""

    slope: Tensor

    def __init__(self, slope: Tensor) -> None:
        self.slope = slope

    def __call__(self, t: Scalar, u: Vector) -> Vector:
        return self.slope * u


class UnitSlope(Proportional):
    """b(u) = u, which spares the multiplication by its slope of 1."""

    def __call__(self, t: Scalar, u: Vector) -> Vector:
        return u


class OfCoefficients(Factor):
    """A user's function from coefficients to coefficients."""

    def __init__(self, call: Call) -> None:
        self.call = call

    def __call__(self, t: Scalar, u: Coeffs) -> Coeffs:
        return shaped(self.call.label, self.call(u), u.shape, u)


class OfValues(Factor):
    """Each term's function, from the solution's values on the grid."""

    def __init__(self, functions: Sequence[GridFunction], additive: bool) -> None:
        self.functions = tuple(functions)
        self.additive = additive

    def __call__(self, t: Scalar, u: Values) -> Values:
        return side_by_side([function(t, u) for function in self.functions])

    def is_local(self) -> bool:
        return self.additive or all(function.is_local() for function in self.functions)


class FunctionOfState(NamedTuple):
    """One term's function, the position of its inputs in a list, and how many copies it has."""

    function: GridFunction
    inputs: int
    copies: int


class OfState(Factor):
    """Each term's function on the grid, from coefficients, so that it may read derivatives."""

    def __init__(
        self, terms: Sequence[FunctionOfState], inputs: Sequence[Inputs], additive: bool
    ) -> None:
        self.terms = tuple(terms)
        self.inputs = tuple(inputs)
        self.functions = tuple(term.function for term in terms)
        self.additive = additive

    def __call__(self, t: Scalar, u: Coeffs) -> Values:
        given = [inputs(t, u) for inputs in self.inputs]
        values = []
        for term in self.terms:
            values += [term.function(t, *given[term.inputs])] * term.copies
        return side_by_side(values)


def side_by_side(parts: Sequence[Vector]) -> Vector:
    """The parts joined along their last axis. A single one is not copied."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), -1)
