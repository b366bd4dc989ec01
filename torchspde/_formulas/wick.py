"""What `wick(...)` is parsed into. A power of one field is written out, as keys hold it so."""

import math

from .tree import (
    Add,
    At,
    Covariance,
    Derivative,
    Divide,
    Integral,
    Multiply,
    Negate,
    Node,
    Number,
    Power,
    Projection,
    Subtract,
    Wick,
    contains,
    is_field_term,
    walk,
)

MOST_DEGREE = 8


def _hermite(term: Node, power: int) -> Node:
    """Σₘ (−½)ᵐ n!/(m!(n − 2m)!) aᵐ uⁿ⁻²ᵐ, where a is the variance of u."""
    variance = Covariance(term, term)
    tree: Node = Power(term, Number(float(power)))
    for pairs in range(1, power // 2 + 1):
        factor = (-0.5) ** pairs * math.perm(power, 2 * pairs) / math.factorial(pairs)
        summand = Multiply(Number(factor), Power(variance, Number(float(pairs))))
        if power > 2 * pairs:
            summand = Multiply(summand, Power(term, Number(float(power - 2 * pairs))))
        tree = Add(tree, summand)
    return tree


def _base_of_power(node: Node) -> Node | None:
    """The u of u, u^3 or u*u^2, where u is a field or a derivative of one."""
    if is_field_term(node):
        return node
    if isinstance(node, Power) and isinstance(node.right, Number):
        return _base_of_power(node.left)
    if isinstance(node, Multiply) and _base_of_power(node.left) == _base_of_power(node.right):
        return _base_of_power(node.left)
    return None


def _is_nonlocal(node: Node) -> bool:
    is_inverse = isinstance(node, Derivative) and node.word == "invlap" and not is_field_term(node)
    return (is_inverse or isinstance(node, Integral | At | Projection)) and node.degree != 0


def _is_linear_operation(node: Node) -> bool:
    """Whether it is linear in those of its operands that have a field."""
    if isinstance(node, Multiply):
        return 0 in (node.left.degree, node.right.degree)
    return isinstance(node, Add | Subtract | Negate | Divide | Derivative | Integral | At)


def ordered(node: Node) -> Node | None:
    """The Wick ordering of a polynomial. Any other formula has None."""
    if node.degree is None or node.degree > MOST_DEGREE or contains((Covariance, Wick), node):
        return None
    base = _base_of_power(node)
    if base is not None:
        return _hermite(base, node.degree)
    if node.degree == 0:
        return node
    if not _is_linear_operation(node):
        return None if any(map(_is_nonlocal, walk(node))) else Wick(node)
    parts = [part for part in map(ordered, node.operands) if part is not None]
    return node.with_operands(parts) if len(parts) == len(node.operands) else None
