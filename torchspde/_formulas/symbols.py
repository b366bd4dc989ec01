"""Terms with constant coefficients, in which a derivative multiplies each mode."""

import math
from collections.abc import Collection

from .._operators.derivatives import AXES
from .linearity import total
from .tree import (
    ONE,
    ZERO,
    Add,
    Apply,
    BoundVariable,
    Delta,
    Derivative,
    Divide,
    Multiply,
    Name,
    Negate,
    Node,
    Number,
    Power,
    Spectral,
    Subtract,
    Where,
    apply,
    contains,
    substituted,
    walk,
)

_LAP = Name("lap")
# The mode that the Laplacian takes to 0 is left out, as it is in the drift.
_INVERSE_LAPLACIAN = Where(apply("==", _LAP, ZERO), ZERO, Divide(ONE, _LAP))
EVEN = frozenset([0])
_EITHER = frozenset([0, 1])
_EVEN_FUNCTIONS = ("abs", "cos", "cosh")
_ODD_FUNCTIONS = ("sin", "tan", "asin", "atan", "sinh", "tanh", "erf", "sign", "re", "im")


def is_differential(tree: Node) -> bool:
    """Whether it has only functions and derivatives at each point: no integral or delta."""
    inputs = [node for node in walk(tree) if node.is_input]
    return all(isinstance(node, Name | Derivative) for node in inputs) and not contains(Delta, tree)


def has_symbol(tree: Node) -> bool:
    """Whether `as_symbol` can take it, if its coefficients are constant."""
    kinds = (Name, Derivative, Spectral, BoundVariable)
    inputs = [node for node in walk(tree) if node.is_input]
    return all(isinstance(node, kinds) for node in inputs) and not contains(Delta, tree)


def as_symbol(node: Node) -> Node:
    """lap(v) as lap*v."""
    if isinstance(node, Derivative):
        factor = _INVERSE_LAPLACIAN if node.word == "invlap" else Name(node.word)
        return Multiply(factor, as_symbol(node.operand))
    if isinstance(node, Spectral):
        return Multiply(without_poles(with_names(node.definition)), as_symbol(node.operand))
    return node.mapped(as_symbol)


def parities(node: Node, name: str, tables: Collection[str] = ()) -> frozenset[int]:
    """Whether a tree may have a part that is even in a variable (0), and one that is odd (1)."""
    if not node.reads([name, *tables]):
        return EVEN
    if isinstance(node, Name):
        return _EITHER if node.name in tables else frozenset([1])
    first, *others = (parities(operand, name, tables) for operand in node.operands)
    if all(each == EVEN for each in (first, *others)):
        return EVEN
    match node:
        case Add() | Subtract() | Negate():
            return first.union(*others)
        case Multiply() | Divide():
            return frozenset(a ^ b for a in first for b in others[0])
        case Power(_, Number(exponent)) if exponent % 1 == 0 and first != _EITHER:
            return first if exponent % 2 else EVEN
        case Apply(function, _) if function in _EVEN_FUNCTIONS and first != _EITHER:
            return EVEN
        case Apply(function, _) if function in _ODD_FUNCTIONS:
            return first
    return _EITHER


def with_names(definition: Node) -> Node:
    """A symbol or a kernel as a formula of its own, in which its variables are names."""
    bound = [node for node in walk(definition) if isinstance(node, BoundVariable)]
    return substituted(definition, {node: Name(node.name) for node in bound})


def without_poles(symbol: Node) -> Node:
    """The symbol, with 0 where it is not finite and one of its variables is 0."""
    variables = [Name(word) for word in ("lap", *AXES) if word in symbol.names]
    if not variables:
        return symbol
    zeros = [apply("==", apply("abs", variable), ZERO) for variable in variables]
    size = apply("abs", apply("re", symbol)) + apply("abs", apply("im", symbol))
    is_finite = apply("<", size, Number(math.inf))
    return Where(apply("and", total(zeros), apply("not", is_finite)), ZERO, symbol)


def is_odd(symbol: Node, word: str) -> bool:
    """Whether it has a term that is odd in the derivative `word`."""
    return 1 in parities(symbol, word)
