"""Spatial derivatives of the solution, named by words such as "dx" or "dy invlap"."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from .._bases.domain import Domain
from .._bases.space import Space
from .._core import validate
from .._core.errors import InputError
from .._core.stored import stored_as
from .._core.types import Coeffs, LinearMap, PerMode, Scalar, Shape, Values

COORDINATES = ("x", "y", "z")
AXES = ("dx", "dy", "dz")
WORDS = (*AXES, "lap", "invlap")
# Before other words, it gives the variance of that derivative of the linear solution.
COUNTERTERM = "counterterm"
# The last word acts first, as in dy(invlap(u)).
Words = tuple[str, ...]


@stored_as("Derivative")
class WordCounts(NamedTuple):
    """How often each word occurs in a derivative. An "invlap" cancels a "lap"."""

    orders: Shape
    laplacians: int


def counted(words: Words) -> WordCounts:
    orders = tuple(words.count(axis) for axis in AXES)
    return WordCounts(orders, words.count("lap") - words.count("invlap"))


def parse(text: object) -> Words:
    """The words of a text such as "dy invlap"."""
    words = str(text).split()
    first = words[:1] if words[:1] == [COUNTERTERM] else []
    return (*first, *(validate.choice("derivative", word, WORDS) for word in words[len(first) :]))


def names_of(derivatives: Sequence[Words]) -> tuple[str, ...]:
    """The names of the solution and of these derivatives, as a function's arguments."""
    return ("u", *("_".join([*words, "u"]) for words in derivatives))


def parse_all(texts: Sequence[str]) -> tuple[tuple[Words, ...], tuple[str, ...]]:
    """The words of each text, and the `names_of` those."""
    words = tuple(map(parse, [texts] if isinstance(texts, str) else texts))
    return words, names_of(words)


def axis_of(word: str, space: Space) -> int:
    """The number of the coordinate along which "dx", "dy" or "dz" differentiates."""
    axis = AXES.index(word)
    dimensions = space.domain.coordinates
    if axis >= dimensions:
        raise InputError(
            f"The equation differentiates along an axis that a domain with {dimensions} "
            f"dimension(s) lacks. Use only {', '.join(AXES[:dimensions])}."
        )
    return axis


class SeriesDerivative:
    """The map from coefficients to the values of a derivative of their series.

    "invlap" solves Poisson's equation with the basis's walls, and drops the constant mode.

    Attributes:
        orders: How often the last synthesis differentiates along each coordinate.
        scale: What that multiplies the coefficients by, if anything.
        projects: Whether the series returns to the basis on the way, so that `orders` and `scale`
            are not the whole derivative.
    """

    def __init__(self, words: Words, space: Space, target: Space) -> None:
        """The values lie on the grid of `target`."""
        self._maps: list[LinearMap] = []
        if "invlap" in words and not space.domain.is_laplacian:
            split = _after_invlap(words)
            source = SeriesDerivative(words[split:], space, space)
            words = words[:split]
            space = space.with_laplacian_modes()
            target = space.seen_on(dict(enumerate(target.grids)))
            self._maps += [source, space.to_coefficients]
        coordinates = space.domain.coordinates
        orders = [0] * coordinates
        scale: PerMode | None = None
        for word in reversed(_in_own_terms(words, space)):
            if word in AXES:
                orders[axis_of(word, space)] += 1
                continue
            if word == "invlap" and _leaves_basis(orders, space.domain):
                self._maps += [space.synthesis(tuple(orders), scale), space.to_coefficients]
                orders = [0] * coordinates
                scale = None
            factor = space.laplacian() if word == "lap" else inverse(space.laplacian())
            scale = factor if scale is None else scale * factor
        self.orders = tuple(orders)
        self.scale = scale
        self.projects = bool(self._maps)
        self._maps.append(target.synthesis(self.orders, scale))

    def __call__(self, y: Coeffs) -> Values:
        for apply in self._maps:
            y = apply(y)
        return y


def inverse(eigenvalues: PerMode) -> PerMode:
    """1/λ, and 0 for λ = 0."""
    nonzero = eigenvalues != 0
    return torch.where(nonzero, 1 / torch.where(nonzero, eigenvalues, 1.0), 0.0)


def _leaves_basis(orders: Sequence[int], domain: Domain) -> bool:
    """Whether a derivative of the modes fails their walls, as an odd one of sines does.

    On a mesh, any derivative does.
    """
    walled = [n for n, extent in zip(orders, domain.extents, strict=True) if not extent.periodic]
    return any(walled) if domain.has_own_points else any(n % 2 for n in walled)


def _after_invlap(words: Words) -> int:
    """Where the words begin that act before any "invlap"."""
    return len(words) - words[::-1].index("invlap")


def _in_own_terms(words: Words, space: Space) -> Words:
    """The words without "lap", where the modes are those of another operator on a line."""
    if space.domain.is_laplacian:
        return words
    return tuple(" ".join(words).replace("lap", "dx dx").split())


def _of_lift(words: Words, space: Space, target: Space) -> LinearMap:
    """The map from the amplitudes of the walls' data to a derivative of the lift."""
    assert space.walls is not None
    if "invlap" not in words:
        orders, laplacians = counted(_in_own_terms(words, space))
        return space.walls.lift.on(target.axis_points, space.place, orders, laplacians)
    # The lift is part of the source of Poisson's equation, whose own walls have no data.
    split = _after_invlap(words)
    source = _of_lift(words[split:], space, space)
    solved = SeriesDerivative(words[:split], space, target)
    return lambda amplitudes: solved(space.to_coefficients(source(amplitudes)))


class BoundDerivative:
    """The map from the solution's coefficients and the time to the values of a derivative.

    It includes what the walls' data add. The values lie on the grid of `target`, if that is given.
    """

    def __init__(self, words: Words, space: Space, target: Space | None = None) -> None:
        target = target or space
        self._series = SeriesDerivative(words, space, target)
        self._lift = None
        if space.walls is not None:
            self._lift = space.walls.through(_of_lift(words, space, target))

    def __call__(self, y: Coeffs, t: Scalar | None = None) -> Values:
        values = self._series(y)
        return values if self._lift is None else values + self._lift(t)
