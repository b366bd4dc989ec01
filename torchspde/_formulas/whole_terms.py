"""A formula as a sum of terms, so that a derivative around a whole one can be taken by parts."""

from collections.abc import Collection
from typing import NamedTuple

from .tree import (
    Add,
    At,
    Derivative,
    Divide,
    Integral,
    Multiply,
    Name,
    Negate,
    Node,
    Subtract,
    Sunset,
    is_field_term,
)


class WholeTerm(NamedTuple):
    """outer(inner), or just `inner` where `outer` is None."""

    outer: str | None
    inner: Node


def is_uniform(node: Node, uniform: Collection[str]) -> bool:
    """Whether it is plainly the same at all points, given the names that are."""
    if isinstance(node, Name):
        return node.name in uniform
    if isinstance(node, At):
        return not node.free_coordinates
    if node.is_input:
        return isinstance(node, Integral | Sunset)
    return all(is_uniform(operand, uniform) for operand in node.operands)


def whole_terms(
    node: Node, uniform: Collection[str], words: Collection[str], of_fields: bool = False
) -> list[WholeTerm]:
    """The terms whose sum is `node`. Uniform factors go inside the derivatives.

    Args:
        node: The formula.
        uniform: The names that are the same at all points.
        words: The derivatives that may stand outside.
        of_fields: Whether those of a plain field do too, and not only those of an expression.
    """

    def split(part: Node) -> list[WholeTerm]:
        terms = pieces(part)
        return terms if any(term.outer for term in terms) else [WholeTerm(None, part)]

    def pieces(part: Node) -> list[WholeTerm]:
        match part:
            case Derivative(inner, word) if word in words:
                return [WholeTerm(word, inner)] if of_fields or not is_field_term(part) else []
            case Add(left, right):
                return split(left) + split(right)
            case Subtract(left, right):
                return split(left) + split(Negate(right))
            case Negate(scaled):
                return [WholeTerm(outer, Negate(inner)) for outer, inner in split(scaled)]
            case Multiply(factor, scaled) if is_uniform(factor, uniform):
                pass
            case Multiply(scaled, factor) | Divide(scaled, factor) if is_uniform(factor, uniform):
                pass
            case _:
                return []
        return [
            WholeTerm(outer, part.with_operands([inner, factor])) for outer, inner in split(scaled)
        ]

    return split(node)
