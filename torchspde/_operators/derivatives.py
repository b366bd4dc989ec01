"""Spatial derivatives of the solution, named by words such as "dx" or "dy invlap"."""

from typing import Any, NamedTuple

import torch

from .. import _validate
from .._bases.intervals import Periodic
from .._bases.space import Space
from .._errors import InputError
from .._types import Coeffs, LinearMap, PerMode, Shape, Values

AXES = ("dx", "dy", "dz")
WORDS = (*AXES, "lap", "invlap")
# The last word acts first, as in dy(invlap(u)).
Words = tuple[str, ...]


class Derivative(NamedTuple):
    """How often each word occurs."""

    orders: Shape
    laplacians: int


def counted(words: Words) -> Derivative:
    orders = tuple(words.count(axis) for axis in AXES)
    return Derivative(orders, words.count("lap") - words.count("invlap"))


def parse(text: Any) -> Words:
    return tuple(_validate.choice("derivative", word, WORDS) for word in str(text).split())


def axis_of(word: str, space: Space) -> int:
    axis, dimensions = AXES.index(word), space.box.dimensions
    if axis >= dimensions:
        raise InputError(
            f"The drift differentiates along an axis that a domain with {dimensions} "
            f"dimension(s) lacks. Use only {', '.join(AXES[:dimensions])}."
        )
    return axis


class BoundDerivative:
    """Coefficients to the values of a derivative, on the grid of `target` if that is given.

    "invlap" solves Poisson's equation with the basis's walls, and drops the constant mode.
    """

    def __init__(self, words: Words, space: Space, target: Space | None = None) -> None:
        if "invlap" in words and space.boundary is not None:
            raise InputError("invlap needs zero Dirichlet values: set left=0, right=0.")
        walled = [not isinstance(axis, Periodic) for axis in space.box.axes]
        self.maps: list[LinearMap] = []
        orders = [0] * len(walled)
        scale: PerMode | None = None
        for word in reversed(words):
            if word in AXES:
                orders[axis_of(word, space)] += 1
                continue
            if word == "invlap" and any(n % 2 and w for n, w in zip(orders, walled, strict=True)):
                # An odd derivative swaps sines and cosines, so it must return to the basis first.
                self.maps += [space.synthesis(tuple(orders), scale), space.to_coefficients]
                orders, scale = [0] * len(walled), None
            factor = space.laplacian()
            if word == "invlap":
                factor = torch.where(factor < 0, 1 / factor, 0.0)
            scale = factor if scale is None else scale * factor
        target = target or space
        self.maps.append(target.synthesis(tuple(orders), scale))
        self.boundary = target.boundary_line(orders[0]) if scale is None else None

    def __call__(self, y: Coeffs) -> Values:
        for apply in self.maps:
            y = apply(y)
        return y if self.boundary is None else y + self.boundary
