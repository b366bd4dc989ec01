"""Spatial derivatives of the solution, named by words such as "dx" or "dy invlap"."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from .._bases.intervals import Periodic
from .._bases.space import Space
from .._core import validate
from .._core.errors import InputError
from .._core.stored import stored_as
from .._core.types import Coeffs, LinearMap, PerMode, Scalar, Shape, Values

AXES = ("dx", "dy", "dz")
WORDS = (*AXES, "lap", "invlap")
# Before other words, it gives the variance of that derivative of the linear solution.
COUNTERTERM = "counterterm"
# The last word acts first, as in dy(invlap(u)).
Words = tuple[str, ...]


@stored_as("Derivative")
class Derivative(NamedTuple):
    """How often each word occurs."""

    orders: Shape
    laplacians: int


def counted(words: Words) -> Derivative:
    orders = tuple(words.count(axis) for axis in AXES)
    return Derivative(orders, words.count("lap") - words.count("invlap"))


def parse(text: Any) -> Words:
    words = str(text).split()
    first = words[:1] if words[:1] == [COUNTERTERM] else []
    return (*first, *(validate.choice("derivative", word, WORDS) for word in words[len(first) :]))


def names_of(derivatives: Sequence[Words]) -> tuple[str, ...]:
    """Of the solution and these derivatives, as a function's arguments."""
    return ("u", *("_".join([*words, "u"]) for words in derivatives))


def parse_all(texts: Sequence[str]) -> tuple[tuple[Words, ...], tuple[str, ...]]:
    words = tuple(map(parse, [texts] if isinstance(texts, str) else texts))
    return words, names_of(words)


def axis_of(word: str, space: Space) -> int:
    axis, dimensions = AXES.index(word), space.box.coordinates
    if axis >= dimensions:
        raise InputError(
            f"The equation differentiates along an axis that a domain with {dimensions} "
            f"dimension(s) lacks. Use only {', '.join(AXES[:dimensions])}."
        )
    return axis


def has_laplacian(space: Space) -> bool:
    """Whether the modes are the Laplacian's own."""
    return all(box.axes[0].is_laplacian for box in space.box.by_field)


class BoundDerivative:
    """Coefficients to the values of a derivative, on the grid of `target` if that is given.

    "invlap" solves Poisson's equation with the basis's walls, and drops the constant mode.
    """

    def __init__(self, words: Words, space: Space, target: Space | None = None) -> None:
        if "invlap" in words and (space.walls is not None or not has_laplacian(space)):
            raise InputError(
                "invlap needs zero data at the walls, and a linear part whose coefficients do "
                "not vary in x. Set the data to 0, or subtract a function that meets them."
            )
        if not has_laplacian(space):
            words = tuple(" ".join(words).replace("lap", "dx dx").split())
        walled = [not isinstance(axis, Periodic) for axis in space.box.axes]
        walled *= space.box.axes[0].coordinates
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
                factor = torch.where(factor != 0, 1 / torch.where(factor != 0, factor, 1.0), 0.0)
            scale = factor if scale is None else scale * factor
        target = target or space
        self.orders, self.scale = tuple(orders), scale
        self.maps.append(target.synthesis(self.orders, scale))
        self.boundary = target.lifted(self.orders, words.count("lap"))

    def __call__(self, y: Coeffs, t: Scalar | None = None) -> Values:
        for apply in self.maps:
            y = apply(y)
        return y if self.boundary is None else y + self.boundary(t)
