"""Formulas on a sphere.

A tree knows a domain's two coordinates as x and y, and here they are the longitude and the
latitude. So the parser writes what a user types in those, and the chain rule stays that of a plane.
"""

from collections.abc import Collection, Sequence

from .._bases.domain import Domain
from .calculus import ChainRule
from .grammar import Vocabulary
from .tree import (
    ONE,
    BoundVariable,
    Derivative,
    Field,
    Name,
    Node,
    Number,
    Projection,
    Spectral,
    apply,
    peeled,
    substituted,
)
from .vectors import FLAT, Geometry, gradients_in
from .whole_terms import is_uniform

LONGITUDE = Name("x")
LATITUDE = Name("y")
COSINE = apply("cos", LATITUDE)
PLACES = ("x", "y", "z", "lon", "lat")
_AXES = {"dlon": "dx", "dlat": "dy"}


class SphereGeometry(Geometry):
    """The words of a sphere. A vector has an eastward and a northward component.

    `uniform` names the parameters that are the same at all points.
    """

    def __init__(self, radius: float, uniform: Collection[str] = ()) -> None:
        self._uniform = set(uniform)
        self._radius = Number(radius)
        self._places = {
            "x": self._radius * COSINE * apply("cos", LONGITUDE),
            "y": self._radius * COSINE * apply("sin", LONGITUDE),
            "z": self._radius * apply("sin", LATITUDE),
            "lon": LONGITUDE,
            "lat": LATITUDE,
        }

    def as_typed(self, vocabulary: Vocabulary) -> Vocabulary:
        variables = list(vocabulary.variables)
        if "x" in variables:
            variables += PLACES[2:]
        typed = {axis: word for word, axis in _AXES.items()}
        # Independent noises to the east and to the north would make the poles special.
        words = [typed.get(word, word) for word in vocabulary.derivatives if word != "div"]
        return vocabulary._replace(variables=variables, derivatives=words)

    def variable(self, name: str) -> Node:
        return self._places.get(name, Name(name))

    def derivative(self, operand: Node, word: str) -> Node:
        return Derivative(operand, _AXES.get(word, word))

    def symbol_words(self, axes: Sequence[str]) -> dict[str, str]:
        return {"dlon": "dx"}

    def hint(self, name: str) -> str | None:
        if name == "div":
            return (
                "On a sphere, div takes only gradients, as in div(u*grad(c)). For a noise that "
                "keeps the integral, give it eigenvalues such as l*(l + 1)."
            )
        _, _, subscript = name.rpartition("_")
        is_short_form = "_" in name and subscript and set(subscript) <= set("xyz")
        if name in ("dx", "dy", "dz", "J", "grad") or is_short_form:
            return (
                "On a sphere, write dlon(u) and dlat(u) for the derivatives by the angles, or "
                "jacobian(a, b), dot(grad(a), grad(b)), div(a*grad(b)) and lap(u)."
            )
        return None

    def slope(self, scalar: Node, axis: str) -> Node:
        by_angle = Derivative(scalar, axis) / self._radius
        return by_angle / COSINE if axis == "dx" else by_angle

    def jacobian(self, first: Node, second: Node) -> Node:
        # The same as in components, with fewer divisions.
        return FLAT.jacobian(first, second) / COSINE / (self._radius * self._radius)

    def divergence(self, vector: Node, axes: Sequence[str]) -> Node:
        gradients = gradients_in(vector)
        factors = substituted(vector, dict.fromkeys(gradients, ONE))
        if is_uniform(factors, self._uniform):
            # With constant factors it is a Laplacian, which the linear part can take.
            return substituted(vector, {g: Derivative(g.operand, "lap") for g in gradients})
        east = self.component(vector, "dx")
        north = self.component(vector, "dy")
        return self._divergence_of(east, north)

    def _divergence_of(self, east: Node, north: Node) -> Node:
        """Its derivatives stand around whole terms, so that a drift takes them by parts."""
        along_axes = Derivative(east / COSINE, "dx") + Derivative(north, "dy")
        return (along_axes - apply("tan", LATITUDE) * north) / self._radius

    def laplacian(self, scalar: Node) -> Node:
        """That of a scalar, in derivatives by the angles."""
        return self._divergence_of(self.slope(scalar, "dx"), self.slope(scalar, "dy"))


def geometry_of(domain: Domain, uniform: Collection[str]) -> Geometry:
    return FLAT if domain.radius is None else SphereGeometry(domain.radius, uniform)


class SphereChainRule(ChainRule):
    """The chain rule where the Laplacian commutes with the derivative in longitude alone."""

    def __init__(
        self, label: str, radius: float, tables: Collection[str], complex_fields: bool
    ) -> None:
        super().__init__(label, 2, tables, complex_fields, lap_is_laplacian=False)
        self._geometry = SphereGeometry(radius)

    def _rewritten(self, node: Node) -> Node:
        if not isinstance(node, Derivative) or node.word not in ("lap", "invlap"):
            return super()._rewritten(node)
        operand = self(node.operand)
        words, inner = peeled(operand)
        if isinstance(inner, Field | Projection) and "dy" not in words:
            return super()._rewritten(node)
        if node.word == "lap":
            return self(self._geometry.laplacian(node.operand))
        return Spectral(ONE / BoundVariable("lap"), operand)
