"""Formulas that are linear in some names: the fields of a linear part, or the noises."""

from collections.abc import Collection

from .tree import (
    ONE,
    ZERO,
    Add,
    At,
    Convolution,
    Derivative,
    Divide,
    Integral,
    Multiply,
    Name,
    Negate,
    Node,
    Power,
    Spectral,
    Subtract,
    times,
)


def vanishes(node: Node) -> bool:
    """Whether a parameter of 0 switches this term off."""
    match node:
        case Multiply(left, right):
            return vanishes(left) or vanishes(right)
        case Divide(factor, _) | Negate(factor):
            return vanishes(factor)
    return node == ZERO


def nonlinear_term(node: Node, unknowns: Collection[str]) -> Node | None:
    """A term that is not one of the `unknowns` times something free of them, if there is one."""
    if vanishes(node):
        return None
    if not node.reads(unknowns):
        return node
    match node:
        case Name():
            return None
        case Add(left, right) | Subtract(left, right):
            return nonlinear_term(left, unknowns) or nonlinear_term(right, unknowns)
        case Negate(inner) | Derivative(inner, _) | Integral(inner):
            return nonlinear_term(inner, unknowns)
        case Spectral(_, inner) | Convolution(_, inner):
            return nonlinear_term(inner, unknowns)
        case Multiply(factor, inner) if not factor.reads(unknowns):
            return nonlinear_term(inner, unknowns)
        case Multiply(inner, factor) | Divide(inner, factor):
            if not factor.reads(unknowns) and factor != ZERO:
                return nonlinear_term(inner, unknowns)
        case At(inner, position) if not any(entry.reads(unknowns) for entry in position):
            return nonlinear_term(inner, unknowns)
        case Power(inner, exponent) if exponent == ONE:
            return nonlinear_term(inner, unknowns)
    return node


def terms_in(node: Node, unknown: str) -> Node:
    """Just those terms of a linear formula that have `unknown`."""
    if vanishes(node) or unknown not in node.names:
        return ZERO
    if isinstance(node, Add | Subtract):
        left = terms_in(node.left, unknown)
        right = terms_in(node.right, unknown)
        return left + right if isinstance(node, Add) else left - right
    parts = [terms_in(part, unknown) if unknown in part.names else part for part in node.operands]
    return ZERO if ZERO in parts else node.with_operands(parts)


def factor_of(node: Node, unknown: str) -> Node:
    """What multiplies `unknown` in a linear formula that has no derivative of it."""

    def without(part: Node) -> Node:
        if isinstance(part, Name):
            return ONE if part.name == unknown else part
        if isinstance(part, Multiply):
            return times(without(part.left), without(part.right))
        return part.mapped(without)

    return without(terms_in(node, unknown))


def total(terms: Collection[Node]) -> Node:
    return sum(terms, start=ZERO)
