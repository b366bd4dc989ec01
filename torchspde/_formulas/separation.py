"""A formula as a sum of terms profile·rest, where a profile reads only x and parameters."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from .._operators.derivatives import COORDINATES
from .._operators.table import Table
from .linearity import total
from .parameters import Parameter
from .tree import (
    ONE,
    TESTS,
    ZERO,
    Add,
    Apply,
    At,
    Divide,
    Integral,
    Multiply,
    Negate,
    Node,
    Number,
    Power,
    Projection,
    Subtract,
    Where,
    contains,
    times,
    walk,
)

# A product of sums is multiplied out only as far as this.
_MOST_TERMS = 32
_NONLOCAL = (At, Integral, Projection)
_BOUNDED_OR_SLOW = ("sin", "cos", "tanh", "sigmoid", "atan", "erf", "abs", "sign", "heaviside")


class SeparatedTerm(NamedTuple):
    """profile·rest. The `profile` is 1 or varies in x. So does an inseparable `rest`."""

    profile: Node
    rest: Node


class Separation:
    """Separates trees that have these `parameters`, and that have been through the chain rule.

    `into_integrals` says that integrands are evaluated on the same grid as the trees.
    """

    def __init__(
        self,
        parameters: Mapping[str, Parameter],
        is_complex: Callable[[Node], bool],
        into_integrals: bool,
    ) -> None:
        self.parameters = parameters
        self.is_complex = is_complex
        self.into_integrals = into_integrals
        tables = {name for name, value in parameters.items() if isinstance(value, Table)}
        self.of_place = {*COORDINATES, *tables}
        self._fixed = {*COORDINATES, *parameters}
        self._terms: dict[Node, list[SeparatedTerm]] = {}

    def varies(self, node: Node) -> bool:
        """Whether it has a coordinate or a table, other than in an integrand or under invlap."""
        if not node.reads(self.of_place):
            return False
        return any(self._is_place(part) for part in walk(node, into_inputs=False))

    def _is_place(self, node: Node) -> bool:
        return node.is_input and self._is_profile(node)

    def _is_profile(self, node: Node) -> bool:
        if not node.reads(self.of_place) or not node.names <= self._fixed:
            return False
        return not contains(_NONLOCAL, node)

    def integrals(self, tree: Node) -> Iterator[Integral]:
        """The outermost integrals whose integrands share the tree's grid and vary in x."""
        if self.into_integrals:
            for node in walk(tree, into_inputs=False):
                if isinstance(node, Integral) and node.reads(self.of_place):
                    yield node

    def inseparable_part(self, tree: Node) -> Node:
        """The sum of the terms whose `rest` varies in x."""
        return total([times(*term) for term in self.terms(tree) if self.varies(term.rest)])

    def source_and_rest(self, tree: Node) -> tuple[Node, Node]:
        """The sum of the terms that are a profile times a constant, and that of all others."""
        sources: list[Node] = []
        others: list[Node] = []
        for term in self.terms(tree):
            is_fixed = term.rest.names <= self._fixed and not term.rest.reads(self.of_place)
            is_source = is_fixed and term.profile != ONE and not contains(_NONLOCAL, term.rest)
            (sources if is_source else others).append(times(*term))
        return total(sources), total(others)

    def terms(self, node: Node) -> list[SeparatedTerm]:
        """The terms whose sum is `node`. No two have the same profile."""
        if node not in self._terms:
            rests: dict[Node, Node] = {}
            for profile, rest in self._separated(node):
                rests[profile] = rests.get(profile, ZERO) + rest
            terms = [SeparatedTerm(*pair) for pair in rests.items()]
            self._terms[node] = terms if len(terms) <= _MOST_TERMS else [SeparatedTerm(ONE, node)]
        return self._terms[node]

    def _separated(self, node: Node) -> Sequence[SeparatedTerm]:
        whole = [SeparatedTerm(ONE, node)]
        if not node.reads(self.of_place):
            return whole
        match node:
            # Sums are split too, so that a narrow term is not measured against a large one.
            case Add(left, right):
                return [*self.terms(left), *self.terms(right)]
            case Subtract(left, right):
                return [*self.terms(left), *self.terms(Negate(right))]
            case Negate(operand):
                return [term._replace(rest=-term.rest) for term in self.terms(operand)]
            case _ if self._is_profile(node):
                return [SeparatedTerm(node, ONE)]
            case Multiply(left, right):
                return _products(self.terms(left), self.terms(right))
            case Divide(left, right):
                return self._quotients(left, right)
            case Power(base, Number(exponent)) if exponent in (1, 2, 3, 4):
                return _products(self.terms(base), self.terms(base ** Number(exponent - 1)))
            case Where(test, if_true, if_false) if self._is_profile(test):
                return [*self._side(test, if_true, True), *self._side(test, if_false, False)]
        return whole

    def _quotients(self, left: Node, right: Node) -> list[SeparatedTerm]:
        below, *others = self.terms(right)
        if self._is_profile(right):
            below = SeparatedTerm(right, ONE)
        elif others:
            below = SeparatedTerm(ONE, right)
        return [
            SeparatedTerm(term.profile / below.profile, term.rest / below.rest)
            for term in self.terms(left)
        ]

    def _side(self, test: Node, chosen: Node, holds: bool) -> Iterator[SeparatedTerm]:
        """The terms of one side of a choice that depends on the place alone."""

        def masked(node: Node) -> Node:
            return Where(test, node, ZERO) if holds else Where(test, ZERO, node)

        if chosen == ZERO:
            return
        for term in self.terms(chosen):
            if is_defined_everywhere(term.rest):
                yield SeparatedTerm(masked(term.profile), term.rest)
            else:
                yield SeparatedTerm(ONE, masked(times(*term)))


def _products(left: Sequence[SeparatedTerm], right: Sequence[SeparatedTerm]) -> list[SeparatedTerm]:
    return [
        SeparatedTerm(times(first.profile, second.profile), times(first.rest, second.rest))
        for first in left
        for second in right
    ]


def is_defined_everywhere(node: Node) -> bool:
    """Whether it is finite for all values of the fields, and so needs no choice to guard it."""
    if node.degree is not None:
        return True
    if isinstance(node, Apply):
        is_total = node.function in (*_BOUNDED_OR_SLOW, "min", "max") or node.function in TESTS
    else:
        is_total = isinstance(node, Add | Subtract | Multiply | Negate)
    return is_total and all(map(is_defined_everywhere, node.operands))
