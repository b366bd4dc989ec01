"""div(…grad(…)…), which is short for a sum over the axes."""

from collections.abc import Sequence

from .linearity import nonlinear_term, total
from .tree import Derivative, Name, Node, substituted, walk

GRADIENT = "grad"


def _gradients(tree: Node) -> list[Derivative]:
    return [node for node in walk(tree) if isinstance(node, Derivative) and node.word == GRADIENT]


def has_gradient(tree: Node) -> bool:
    return bool(_gradients(tree))


def divergence(vector: Node, axes: Sequence[str]) -> Node | None:
    """Σᵢ ∂ᵢ vectorᵢ. It is None unless every term of the vector is a scalar times a gradient."""
    gradients = _gradients(vector)
    # No name that a user gives has a space in it.
    marker = "a vector"
    marked = substituted(vector, dict.fromkeys(gradients, Name(marker)))
    if nonlinear_term(marked, [marker]) or any(has_gradient(g.operand) for g in gradients):
        return None
    terms = []
    for word in axes:
        components: dict[Node, Node] = {g: Derivative(g.operand, word) for g in gradients}
        terms.append(Derivative(substituted(vector, components), word))
    return total(terms)
