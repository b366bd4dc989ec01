"""Terms with constant coefficients, in which a derivative multiplies each mode."""

from .tree import (
    ONE,
    ZERO,
    Delta,
    Derivative,
    Divide,
    Multiply,
    Name,
    Node,
    Power,
    Where,
    apply,
    contains,
    walk,
)

_LAP = Name("lap")
# The mode that the Laplacian takes to 0 is left out, as it is in the drift.
_INVERSE_LAPLACIAN = Where(apply("==", _LAP, ZERO), ZERO, Divide(ONE, _LAP))


def is_differential(tree: Node) -> bool:
    """Whether it has only functions and derivatives at each point: no integral or delta."""
    inputs = [node for node in walk(tree) if node.is_input]
    return all(isinstance(node, Name | Derivative) for node in inputs) and not contains(Delta, tree)


def has_symbol(tree: Node) -> bool:
    """Whether `as_symbol` can take it, if its coefficients are constant."""
    return is_differential(tree)


def as_symbol(node: Node) -> Node:
    """lap(v) as lap*v."""
    if isinstance(node, Derivative):
        factor = _INVERSE_LAPLACIAN if node.word == "invlap" else Name(node.word)
        return Multiply(factor, as_symbol(node.operand))
    return node.mapped(as_symbol)


def _parities(node: Node, word: str) -> set[int]:
    """Whether the terms of a symbol are even (0) or odd (1) in `word`."""
    if word not in node.names:
        return {0}
    if isinstance(node, Name):
        return {1}
    first, *others = (_parities(operand, word) for operand in node.operands)
    if isinstance(node, Multiply | Divide | Power):
        return {a ^ b for a in first for b in others[0]}
    return first.union(*others)


def is_odd(symbol: Node, word: str) -> bool:
    """Whether it has a term that is odd in the derivative `word`."""
    return 1 in _parities(symbol, word)
