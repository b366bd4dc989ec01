"""A linear part whose coefficients vary in x, as a multiple of ∂ₓ(D ∂ₓu) + Vu plus a constant."""

import zlib
from collections.abc import Collection, Sequence
from typing import NamedTuple

from .._core.complex_pairs import Pair
from .evaluation import evaluate
from .linearity import total
from .symbols import is_differential
from .tree import (
    ONE,
    ZERO,
    Add,
    Derivative,
    Divide,
    Field,
    ImaginaryUnit,
    Multiply,
    Name,
    Negate,
    Node,
    Number,
    Power,
    Subtract,
    times,
    walk,
)

_ORDERS = {"dx": 1, "lap": 2}


class _Summand(NamedTuple):
    """factor·∂ᵒᵘᵗᵉʳ(profile·∂ⁱⁿⁿᵉʳu), where only `profile` depends on x."""

    factor: Node
    profile: Node = ONE
    inner: int = 0
    outer: int = 0

    def differentiated(self, order: int) -> "_Summand":
        if self.profile == ONE:
            return self._replace(inner=self.inner + order)
        return self._replace(outer=self.outer + order)

    @property
    def is_diffusion(self) -> bool:
        orders = (self.inner, self.outer)
        return orders == (1, 1) or (orders == (2, 0) and self.profile == ONE)

    @property
    def has_derivative(self) -> bool:
        return self.inner > 0 or self.outer > 0


class VariableOperator(NamedTuple):
    """∂ₓ(diffusivity·∂ₓu) + potential·u."""

    diffusivity: Node
    potential: Node

    def normal_form(self, varying: Collection[str]) -> "VariableOperator":
        """A form that is the same for two operators whose constant factors only look different."""
        return VariableOperator(*(_with_factors_worked_out(tree, varying) for tree in self))


def _with_factors_worked_out(node: Node, varying: Collection[str]) -> Node:
    """The tree with each product of constants named by its value, for arbitrary parameters."""
    kinds = (Number, ImaginaryUnit, Name, Negate, Multiply, Divide)
    if node.reads(varying) or not all(isinstance(each, kinds) for each in walk(node)):
        node = node.mapped(lambda operand: _with_factors_worked_out(operand, varying))
        return times(node.left, node.right) if isinstance(node, Multiply) else node
    parameters = {name: 1 + zlib.crc32(name.encode()) / 2**32 for name in node.names}
    value = Pair.of(evaluate(node, parameters))
    real, imaginary = (float(f"{float(part):.12g}") + 0.0 for part in (value.re, value.im))
    return Name(f"{real} + {imaginary}i") if imaginary else Number(real)


class Separated(NamedTuple):
    """A formula's operator, if it has a derivative, and the formula with `lap` for that."""

    operator: VariableOperator | None
    rest: Node


class _OtherFormError(Exception):
    """The terms are no multiple of ∂ₓ(D ∂ₓu) + Vu plus a constant."""


def split(tree: Node, field: str, varying: Collection[str]) -> Separated | None:
    """The operator in one field's terms, if they have one. `varying` has x and the tables."""
    if not is_differential(tree):
        return None
    try:
        return _OperatorFinder(field, varying).split(tree)
    except _OtherFormError:
        return None


class _OperatorFinder:
    """The work of `split`."""

    def __init__(self, field: str, varying: Collection[str]) -> None:
        self.field = field
        self.varying = varying

    def split(self, tree: Node) -> Separated:
        summands = self._summands(tree if self.field in tree.names else self._applied(tree))
        diffusion = [each for each in summands if each.has_derivative]
        growth = [each for each in summands if not each.has_derivative and each.profile != ONE]
        constant = [each for each in summands if not each.has_derivative and each.profile == ONE]
        if not all(each.is_diffusion for each in diffusion) or (growth and not diffusion):
            raise _OtherFormError
        shift = total([each.factor for each in constant])
        if not diffusion:
            return Separated(None, shift)
        scale = diffusion[0].factor
        operator = VariableOperator(_relative(diffusion, scale), _relative(growth, scale))
        return Separated(operator, times(scale, Name("lap")) + shift)

    def _applied(self, node: Node) -> Node:
        """`nu*lap - V` as `nu*lap(u) - V*u`."""
        if "lap" not in node.names:
            return Multiply(node, Field(self.field))
        match node:
            case Name():
                return Derivative(Field(self.field), "lap")
            case Add() | Subtract() | Negate():
                return node.mapped(self._applied)
            case Multiply(left, right) if "lap" not in left.names:
                return Multiply(left, self._applied(right))
            case Multiply(left, right) | Divide(left, right) if "lap" not in right.names:
                return node.with_operands([self._applied(left), right])
        raise _OtherFormError

    def _summands(self, node: Node) -> list[_Summand]:
        """Those of a formula that is linear in the field."""
        match node:
            case Derivative(_, word) if word not in _ORDERS:
                raise _OtherFormError
            case Derivative(operand, word):
                return [each.differentiated(_ORDERS[word]) for each in self._summands(operand)]
            case Add(left, right):
                return self._summands(left) + self._summands(right)
            case Subtract(left, right):
                return self._summands(left) + self._summands(Negate(right))
            case Power(base, _):
                return self._summands(base)
            case Negate(operand):
                return self._scaled(operand, Number(-1.0))
            case Divide(left, right):
                return self._scaled(left, Divide(ONE, right))
            case Multiply(left, right) if self.field in left.names:
                return self._scaled(left, right)
            case Multiply(left, right):
                return self._scaled(right, left)
        return [_Summand(ONE)]

    def _scaled(self, linear: Node, multiplier: Node) -> list[_Summand]:
        """The summands of multiplier·linear."""
        factor, profile = self._factors(multiplier)
        summands = self._summands(linear)
        if "lap" in multiplier.names or (profile != ONE and any(each.outer for each in summands)):
            raise _OtherFormError
        return [
            each._replace(factor=times(factor, each.factor), profile=times(profile, each.profile))
            for each in summands
        ]

    def _factors(self, node: Node) -> tuple[Node, Node]:
        """The node as a product of what is the same everywhere and what is not."""
        if not node.reads(self.varying):
            return node, ONE
        if isinstance(node, Negate):
            factor, profile = self._factors(node.operand)
            return Negate(factor), profile
        if not isinstance(node, Multiply | Divide):
            return ONE, node
        left_factor, left_profile = self._factors(node.left)
        right_factor, right_profile = self._factors(node.right)
        join = times if isinstance(node, Multiply) else _over
        return join(left_factor, right_factor), join(left_profile, right_profile)


def _over(numerator: Node, denominator: Node) -> Node:
    return numerator if denominator == ONE else Divide(numerator, denominator)


def _relative(summands: Sequence[_Summand], scale: Node) -> Node:
    """Σ profile·factor/scale."""
    result: Node = ZERO
    for each in summands:
        share = ONE if each.factor == scale else Divide(each.factor, scale)
        result = result + times(share, each.profile)
    return result
