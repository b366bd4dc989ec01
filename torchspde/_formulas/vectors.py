"""div, dot and jacobian, which are short for sums of derivatives along the axes."""

from collections.abc import Sequence

from .grammar import Vocabulary
from .linearity import nonlinear_term, total
from .tree import Derivative, Name, Node, substituted, walk

GRADIENT = "grad"
# The calls that take or make a vector, with their numbers of arguments.
VECTOR_CALLS = {GRADIENT: 1, "div": 1, "dot": 2, "jacobian": 2}


def gradients_in(tree: Node) -> list[Derivative]:
    return [node for node in walk(tree) if isinstance(node, Derivative) and node.word == GRADIENT]


def has_gradient(tree: Node) -> bool:
    return bool(gradients_in(tree))


def is_vector(tree: Node) -> bool:
    """Whether every term is a scalar times the gradient of a scalar."""
    gradients = gradients_in(tree)
    # No name that a user gives has a space in it.
    marker = "a vector"
    marked = substituted(tree, dict.fromkeys(gradients, Name(marker)))
    is_nested = any(has_gradient(gradient.operand) for gradient in gradients)
    return not is_nested and nonlinear_term(marked, [marker]) is None


class Geometry:
    """What the words for places and derivatives mean in flat space. `axes` lists "dx" and so on."""

    def as_typed(self, vocabulary: Vocabulary) -> Vocabulary:
        """The vocabulary in the words that a user types."""
        return vocabulary

    def variable(self, name: str) -> Node:
        """The tree of a variable that a user typed."""
        return Name(name)

    def derivative(self, operand: Node, word: str) -> Node:
        """The tree of a derivative that a user typed."""
        return Derivative(operand, word)

    def symbol_words(self, axes: Sequence[str]) -> dict[str, str]:
        """The derivatives that a symbol may read, from the typed word to that in trees."""
        return {axis: axis for axis in axes}

    def hint(self, name: str) -> str | None:
        """What to type in place of a refused word, if this geometry has advice of its own."""
        return None

    def slope(self, scalar: Node, axis: str) -> Node:
        """The change of a scalar for each unit of length along an axis."""
        return Derivative(scalar, axis)

    def component(self, vector: Node, axis: str) -> Node:
        """That of a vector along an axis."""
        gradients = gradients_in(vector)
        return substituted(vector, {each: self.slope(each.operand, axis) for each in gradients})

    def divergence(self, vector: Node, axes: Sequence[str]) -> Node:
        """Σᵢ ∂ᵢ vectorᵢ."""
        return total([Derivative(self.component(vector, axis), axis) for axis in axes])

    def dot(self, first: Node, second: Node, axes: Sequence[str]) -> Node:
        """The scalar product of two vectors."""
        return total([self.component(first, axis) * self.component(second, axis) for axis in axes])

    def jacobian(self, first: Node, second: Node) -> Node:
        """The cross product of the gradients of two scalars, in two dimensions."""
        along = self.slope(first, "dx") * self.slope(second, "dy")
        return along - self.slope(first, "dy") * self.slope(second, "dx")


FLAT = Geometry()
