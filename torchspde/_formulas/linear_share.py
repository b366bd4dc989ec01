"""The terms of a formula that are linear in the fields, and the `linear` key as a plain formula."""

from collections.abc import Collection
from typing import NamedTuple

from .._core.errors import InputError
from .spelling import spell
from .tree import (
    ZERO,
    Add,
    At,
    Delta,
    Derivative,
    Divide,
    Field,
    Integral,
    Multiply,
    Name,
    Negate,
    Node,
    Number,
    Power,
    Subtract,
    contains,
)


class LinearShare(NamedTuple):
    """A formula as `linear` + `rest`, where the first is linear in the fields and has no t."""

    linear: Node
    rest: Node


def on_operand(node: Node, operand: Node) -> Node:
    """The linear operation of `node`, such as a derivative, on another operand."""
    return ZERO if operand == ZERO else node.with_operands([operand, *node.operands[1:]])


def linear_share(node: Node, fields: Collection[str], needs_point: bool = False) -> LinearShare:
    """Split a formula. With `needs_point`, only terms with delta, at or integral count."""
    whole = LinearShare(ZERO, node)
    if not node.reads(fields) or (needs_point and not contains((Delta, At, Integral), node)):
        return whole

    def is_constant(factor: Node) -> bool:
        return not factor.reads(["t", *fields])

    match node:
        case Field():
            return LinearShare(node, ZERO)
        case Add(left, right) | Subtract(left, right):
            first = linear_share(left, fields, needs_point)
            second = linear_share(right, fields, needs_point)
            if isinstance(node, Subtract):
                second = LinearShare(-second.linear, -second.rest)
            share = LinearShare(first.linear + second.linear, first.rest + second.rest)
            return whole if share.linear == ZERO else share
        case Multiply(factor, inner) if is_constant(factor):
            operation: Node = Multiply(inner, factor)
        case Multiply(inner, factor) | Divide(inner, factor) if is_constant(factor):
            operation = node
        case Negate(inner) | Derivative(inner, _) | Integral(inner):
            operation = node
        case At(inner, position) if all(map(is_constant, position)):
            operation = node
        case _:
            return whole
    has_point = isinstance(node, At | Integral) or contains(Delta, *operation.operands[1:])
    linear, rest = linear_share(inner, fields, needs_point and not has_point)
    if linear == ZERO:
        return whole
    return LinearShare(on_operand(operation, linear), on_operand(operation, rest))


def _applied(operator: Node, operand: Node) -> Node:
    """A polynomial in the bare word `lap`, applied to `operand`."""
    if "lap" not in operator.names:
        return operator * operand
    match operator:
        case Name():
            return Derivative(operand, "lap")
        case Add() | Subtract() | Negate() | Derivative():
            return operator.mapped(lambda part: _applied(part, operand))
        case Multiply(left, right) if "lap" in right.names:
            return _applied(left, _applied(right, operand))
        case Multiply(left, right) | Divide(left, right) if "lap" not in right.names:
            return operator.with_operands([_applied(left, operand), right])
        case Power(base, Number(exponent)) if exponent in range(5):
            for _ in range(int(exponent)):
                operand = _applied(base, operand)
            return operand
    raise InputError(
        f"problem.linear has {spell(operator)}, which is no polynomial in lap. Beside it, only a "
        "wall's flux may read the fields or the noise: write {flux: ...}."
    )


def written_out(tree: Node, field: str, fields: Collection[str]) -> Node:
    """The linear part of a `field`, with lap(u) in place of a bare `lap`."""
    if not tree.reads(fields):
        return _applied(tree, Field(field))
    if "lap" not in tree.names:
        return tree
    match tree:
        case Multiply(operator, inner) if inner.reads(fields):
            return _applied(operator, written_out(inner, field, fields))
        case Multiply(inner, operator):
            return _applied(operator, written_out(inner, field, fields))
        case Divide(inner, divisor):
            return _applied(Divide(Number(1.0), divisor), written_out(inner, field, fields))
    return tree.mapped(lambda part: written_out(part, field, fields))
