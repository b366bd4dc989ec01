"""What a formula uses of its arguments, so that nothing else is worked out for it."""

from typing import NamedTuple

from .._core.types import Shape


class Monomial(NamedTuple):
    """A product of fields and their derivatives, as far as its spectrum goes.

    Attributes:
        degree: The number of its factors.
        parities: For each of x, y and z, 1 if it has an odd number of derivatives, and else 0.
    """

    degree: int
    parities: Shape = (0, 0, 0)

    def times(self, other: "Monomial") -> "Monomial":
        pairs = zip(self.parities, other.parities, strict=True)
        return Monomial(self.degree + other.degree, tuple((a + b) % 2 for a, b in pairs))

    def differentiated(self, word: str | None) -> "Monomial":
        """Its derivative by "dx", "dy" or "dz". Any other word keeps the parities."""
        return self.times(Monomial(0, tuple(int(word == axis) for axis in ("dx", "dy", "dz"))))


Polynomial = frozenset[Monomial]


class Usage(NamedTuple):
    """What a formula f(t, x, u, …) does with its arguments.

    Attributes:
        fields: For u and each further input, the real fields of which it reads that input.
        takes_points: Whether it needs the grid's coordinates.
        polynomial: Its monomials, if it is a polynomial whose coefficients do not vary in x.
    """

    fields: tuple[frozenset[int], ...]
    takes_points: bool
    polynomial: Polynomial | None


def usage_of(function: object) -> Usage | None:
    """That of a formula or of one of its methods. A Python function has None."""
    owner = getattr(function, "__self__", function)
    if not type(owner).__module__.startswith("torchspde."):
        return None
    return getattr(owner, "usage", None)


def polynomial_of(function: object) -> Polynomial | None:
    """The monomials of a function that is known to be a polynomial, with no x in it."""
    usage = usage_of(function)
    return None if usage is None else usage.polynomial
