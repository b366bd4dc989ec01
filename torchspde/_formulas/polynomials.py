"""The monomials of a formula, which say how fine a grid it needs."""

import itertools
from collections.abc import Collection

from .._operators.derivatives import AXES
from .._operators.usage import Monomial, Polynomial
from .tree import (
    ZERO,
    Add,
    Apply,
    At,
    BoundVariable,
    Covariance,
    Derivative,
    Divide,
    Field,
    FunctionCall,
    Integral,
    Multiply,
    Name,
    Negate,
    Node,
    Number,
    Power,
    Projection,
    Spectral,
    Subtract,
    Sunset,
    Where,
    walk,
)

_CONSTANT = frozenset([Monomial(0)])
_SERIES = frozenset([Monomial(1)])
# A series along periodic axes, which between walls is mirrored neither as sines nor as cosines are.
_UNMIRRORED = frozenset(Monomial(1, each) for each in itertools.product(range(2), repeat=3))
# No default grid is free of aliasing at higher powers.
_MOST_POWER = 8


class Polynomials:
    """Gives the monomials of a tree that has been through the chain rule, or None.

    Args:
        uniform: The names whose values are the same at all points.
        has_given_integrals: Whether integrals are taken on a grid of their own.
        metric: On a sphere, the cos(lat) that divides a derivative in longitude.
    """

    def __init__(
        self, uniform: Collection[str], has_given_integrals: bool, metric: Node | None = None
    ) -> None:
        self._metric = metric
        self._uniform = uniform
        self._has_given_integrals = has_given_integrals
        self._known: dict[Node, Polynomial | None] = {ZERO: frozenset()}

    def __call__(self, node: Node) -> Polynomial | None:
        if node not in self._known:
            self._known[node] = self._monomials(node)
        return self._known[node]

    def of_sum(self, *nodes: Node) -> Polynomial | None:
        """The monomials of all the nodes."""
        total: Polynomial = frozenset()
        for node in nodes:
            own = self(node)
            if own is None:
                return None
            total |= own
        return total

    def _of_product(self, *nodes: Node) -> Polynomial | None:
        product = _CONSTANT
        for node in nodes:
            own = self(node)
            if own is None:
                return None
            product = frozenset(first.times(second) for first in product for second in own)
        return product

    def _is_constant(self, node: Node) -> bool:
        own = self(node)
        return own is not None and own <= _CONSTANT

    def _monomials(self, node: Node) -> Polynomial | None:
        match node:
            # Whatever invlap acts on, its result is a series in the field's own modes.
            case Field() | Derivative(_, "invlap"):
                return _SERIES
            case Spectral(symbol, _) if set(walk(symbol)).isdisjoint(map(BoundVariable, AXES)):
                return _SERIES
            case Projection():
                return _UNMIRRORED
            case FunctionCall(function, _) if function.name not in self._uniform:
                return None
            case Name(name):
                return _CONSTANT if name in self._uniform else None
            case At():
                return None if node.free_coordinates else _CONSTANT
            case Sunset():
                return _CONSTANT
            case Integral():
                return _CONSTANT if self._has_given_integrals else None
            case Derivative(operand, word):
                own = self(operand)
                return None if own is None else frozenset(m.differentiated(word) for m in own)
            case Divide(left, right) if right == self._metric:
                # It has the degree and the parity of a derivative in latitude.
                return self(Derivative(left, "dy"))
            case Negate() | Add() | Subtract() | Apply("re" | "im" | "conj", _):
                return self.of_sum(*node.operands)
            # A covariance is a sum of products of two modes.
            case Multiply() | Covariance():
                return self._of_product(*node.operands)
            case _ if all(map(self._is_constant, node.operands)):
                return _CONSTANT
            case Divide(left, right) if self._is_constant(right):
                return self(left)
            case Where(test, if_true, if_false) if self._is_constant(test):
                return self.of_sum(if_true, if_false)
            case Power(Apply("abs", (base,)), Number(power)) if power in (2, 4, 6, 8):
                return self._of_product(*[base] * int(power))
            case Power(base, Number(power)) if power in range(_MOST_POWER + 1):
                return self._of_product(*[base] * int(power))
        return None
