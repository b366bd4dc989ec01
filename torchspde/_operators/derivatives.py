"""Spatial derivatives of the solution, named by words such as "dx" or "dy invlap"."""

from typing import Any, NamedTuple

import torch

from .. import _validate
from .._bases.space import Space
from .._errors import InputError
from .._types import Coeffs, Shape, Values

AXES = ("dx", "dy", "dz")
WORDS = (*AXES, "lap", "invlap")


class Derivative(NamedTuple):
    orders: Shape
    laplacians: int

    def along(self, axis: int) -> "Derivative":
        return self._replace(orders=tuple(n + (i == axis) for i, n in enumerate(self.orders)))


def parse(text: Any) -> Derivative:
    words = [_validate.choice("derivative", word, WORDS) for word in str(text).split()]
    orders = tuple(words.count(axis) for axis in AXES)
    return Derivative(orders, words.count("lap") - words.count("invlap"))


class BoundDerivative:
    """Coefficients to the grid values of a derivative. "invlap" drops the constant mode."""

    def __init__(self, derivative: Derivative, space: Space) -> None:
        orders, laplacians = derivative
        dimensions = space.box.dimensions
        if any(orders[dimensions:]):
            raise InputError(
                f"The drift differentiates along an axis that a domain with {dimensions} "
                f"dimension(s) lacks. Use only {', '.join(AXES[:dimensions])}."
            )
        if laplacians < 0 and space.boundary is not None:
            raise InputError("invlap needs zero Dirichlet values: set left=0, right=0.")
        scale = None
        if laplacians:
            eigenvalues = space.laplacian()
            scale = torch.where(eigenvalues < 0, eigenvalues**laplacians, 0.0)
        self.to_values = space.synthesis(orders, scale)
        self.boundary = None if laplacians else space.boundary_line(orders[0])

    def __call__(self, y: Coeffs) -> Values:
        values = self.to_values(y)
        return values if self.boundary is None else values + self.boundary
