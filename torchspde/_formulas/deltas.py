"""A formula with `delta` in it, as a sum of terms that each sit on a point, a line or a plane."""

import math
from collections.abc import Collection
from typing import NamedTuple, NoReturn

from .._bases.domain import Domain
from .._core.complex_pairs import Pair
from .._core.errors import InputError
from .._operators.derivatives import AXES, COORDINATES, Words
from .calculus import partial_derivative
from .evaluation import evaluate
from .linearity import total, vanishes
from .spelling import spell
from .tree import (
    ONE,
    ZERO,
    Add,
    At,
    Delta,
    Derivative,
    Divide,
    Integral,
    Multiply,
    Name,
    Negate,
    Node,
    Number,
    Power,
    Subtract,
    Where,
    apply,
    contains,
    substituted,
    walk,
)
from .whole_terms import is_uniform


class Pin(NamedTuple):
    """The `position` at which a delta holds one `coordinate`, which is given by its number."""

    coordinate: int
    position: Node


Pins = tuple[Pin, ...]


class DeltaTerm(NamedTuple):
    """words(strength·δ), where the `words` are lap, or derivatives along pinned axes.

    Without `pins` it is an ordinary term.
    """

    pins: Pins
    words: Words
    strength: Node


def without_deltas(tree: Node) -> Node:
    """The formula away from its deltas."""
    if not contains(Delta, tree):
        return tree
    if isinstance(tree, Delta):
        return ZERO
    inner = tree.mapped(without_deltas)
    is_zero = vanishes(inner) or (isinstance(inner, Derivative) and inner.operand == ZERO)
    return ZERO if is_zero else inner


def deltas_in(tree: Node) -> Node:
    """The summands of a formula that have a delta."""
    if not contains(Delta, tree):
        return ZERO
    return tree.mapped(deltas_in) if isinstance(tree, Add | Subtract) else tree


def folded(tree: Node) -> Node:
    """The tree as a number, if it is a real one."""
    if any(node.is_input for node in walk(tree)):
        return tree
    value = evaluate(tree, {})
    return tree if isinstance(value, Pair) else Number(float(value) + 0.0)


class DeltaSplitter:
    """Splits formulas that errors call `label`. `uniform` names what is the same at all points."""

    def __init__(self, label: str, uniform: Collection[str], domain: Domain) -> None:
        self._label = label
        self._uniform = uniform
        self._domain = domain

    def terms(self, node: Node) -> list[DeltaTerm]:
        """Those whose sum is `node`."""
        if not contains(Delta, node):
            return [DeltaTerm((), (), node)]
        if vanishes(node):
            return []
        match node:
            case Delta():
                return [self._single(node)]
            case Add(left, right):
                return self.terms(left) + self.terms(right)
            case Subtract(left, right):
                return self.terms(left) + self.terms(Negate(right))
            case Negate(operand):
                return [term._replace(strength=-term.strength) for term in self.terms(operand)]
            case Multiply(left, right):
                pairs = [(a, b) for a in self.terms(left) for b in self.terms(right)]
                return [term for a, b in pairs for term in self._product(a, b, node)]
            case Divide(left, right) if not contains(Delta, right):
                return self.terms(Multiply(left, Divide(ONE, right)))
            case Power(base, exponent) if exponent == ONE:
                return self.terms(base)
            case Where(test, if_true, if_false) if not contains(Delta, test):
                return self._side(test, if_true, True) + self._side(test, if_false, False)
            case Derivative(operand, word) if word in (*AXES, "lap"):
                return [each for term in self.terms(operand) for each in self._slope(term, word)]
            case Integral(operand):
                return [DeltaTerm((), (), total([*map(self._integral, self.terms(operand))]))]
        self._refuse(node, "A delta may only be added, multiplied and differentiated.")

    def _integral(self, term: DeltaTerm) -> Node:
        """That of a term over the domain."""
        if not term.pins:
            return Integral(term.strength)
        if term.words:
            return ZERO
        extents = self._domain.extents
        position: list[Node] = [Name(name) for name in COORDINATES[: len(extents)]]
        for pin in term.pins:
            position[pin.coordinate] = pin.position
        value = At(term.strength, tuple(position))
        if not value.free_coordinates:
            return value
        lengths = [extents[n].high - extents[n].low for n, _ in term.pins]
        return Integral(value) / Number(math.prod(lengths))

    def _refuse(self, node: Node, reason: str) -> NoReturn:
        raise InputError(f"{self._label} has {spell(node)}, which cannot be used. {reason}")

    def _is_affine(self, node: Node, coordinate: Name) -> bool:
        """Whether it is a·coordinate + b, with a and b the same at all points."""
        if node == coordinate or is_uniform(node, self._uniform):
            return True
        match node:
            case Add() | Subtract() | Negate():
                return all(self._is_affine(operand, coordinate) for operand in node.operands)
            case Multiply(factor, rest) if is_uniform(factor, self._uniform):
                return self._is_affine(rest, coordinate)
            case Multiply(rest, factor) | Divide(rest, factor) if is_uniform(factor, self._uniform):
                return self._is_affine(rest, coordinate)
        return False

    def _single(self, delta: Delta) -> DeltaTerm:
        """δ(ax + b) = δ(x + b/a)/|a|."""
        argument = delta.operand
        for number, coordinate in enumerate(map(Name, COORDINATES)):
            if not self._is_affine(argument, coordinate):
                continue
            slope = folded(partial_derivative(argument, coordinate))
            if slope == ZERO:
                continue
            offset = substituted(argument, {coordinate: ZERO}, into_inputs=False)
            pin = Pin(number, folded(-offset / slope))
            return DeltaTerm((pin,), (), folded(ONE / apply("abs", slope)))
        self._refuse(
            delta,
            "A delta takes one coordinate less a position, as in delta(x - 0.25). A point in two "
            "dimensions is delta(x - a)*delta(y - b). For a curve, write a narrow Gaussian.",
        )

    def _side(self, test: Node, chosen: Node, holds: bool) -> list[DeltaTerm]:
        """The terms of one side of a choice."""
        terms = []
        for term in self.terms(chosen):
            if term.words and not is_uniform(test, self._uniform):
                self._refuse(chosen, "Put the where inside the derivative.")
            sides = (term.strength, ZERO) if holds else (ZERO, term.strength)
            terms.append(term._replace(strength=Where(test, *sides)))
        return terms

    def _product(self, first: DeltaTerm, second: DeltaTerm, node: Node) -> list[DeltaTerm]:
        if {pin.coordinate for pin in first.pins} & {pin.coordinate for pin in second.pins}:
            self._refuse(node, "Two deltas in one coordinate have no product.")
        if second.words and not first.words:
            return self._product(second, first, node)
        if not first.words:
            pins = tuple(sorted(first.pins + second.pins, key=lambda pin: pin.coordinate))
            return [DeltaTerm(pins, (), first.strength * second.strength)]
        # g·∂f = ∂(g·f) − ∂g·f
        word, *rest = first.words
        inner = first._replace(words=tuple(rest))
        whole = [t for term in self._product(inner, second, node) for t in self._slope(term, word)]
        if is_uniform(second.strength, self._uniform):
            return whole
        if word == "lap":
            self._refuse(node, "Put the factor inside the lap, or write that out as dx(dx(...)).")
        slope = second._replace(strength=-Derivative(second.strength, word))
        return whole + self._product(inner, slope, node)

    def _slope(self, term: DeltaTerm, word: str) -> list[DeltaTerm]:
        """The terms of a derivative of `term`."""
        if any(word in ("lap", AXES[pin.coordinate]) for pin in term.pins):
            return [term._replace(words=tuple(sorted([word, *term.words])))]
        return [term._replace(strength=Derivative(term.strength, word))]


def ordinary_part(terms: Collection[DeltaTerm]) -> Node:
    """The sum of the terms that have no delta."""
    return total([term.strength for term in terms if not term.pins])
