"""Identities that bring a formula into a form that the chain rule can judge or a mesh can take."""

from collections.abc import Callable, Sequence
from functools import reduce

from .tree import (
    ONE,
    ZERO,
    Apply,
    Derivative,
    Divide,
    Multiply,
    Negate,
    Node,
    Number,
    Power,
    apply,
    peeled,
    substituted,
    times,
    under,
    walk,
)


def with_plain_steps(tree: Node, is_complex: Callable[[Node], bool]) -> Node:
    """The tree with abs(a) for sqrt(a^2), and with sign(a) for a/abs(a), where a is real."""
    done: dict[Node, Node] = {}

    def visit(node: Node) -> Node:
        if node not in done:
            done[node] = node if node.is_input else _plain(node.mapped(visit), is_complex)
        return done[node]

    return visit(tree)


def _plain(node: Node, is_complex: Callable[[Node], bool]) -> Node:
    match node:
        case Apply("sqrt", (square,)) | Power(square, Number(0.5)):
            root = _root_of(square)
            if root is not None and not is_complex(root):
                return apply("abs", root)
        case Divide(numerator, denominator):
            return _with_sign(_factors(numerator), _factors(denominator), is_complex) or node
    return node


def _root_of(square: Node) -> Node | None:
    match square:
        case Power(base, Number(2.0)):
            return base
        case Multiply(left, right) if left == right:
            return left
    return None


def _factors(node: Node) -> list[Node]:
    if isinstance(node, Multiply):
        return _factors(node.left) + _factors(node.right)
    if isinstance(node, Negate):
        return [Number(-1.0), *_factors(node.operand)]
    return [node]


def _product(factors: Sequence[Node]) -> Node:
    return reduce(times, factors) if factors else ONE


def _with_sign(
    above: list[Node], below: list[Node], is_complex: Callable[[Node], bool]
) -> Node | None:
    """The quotient of these factors, if one of them is the size of one on the other side."""
    for sizes, others in ((above, below), (below, above)):
        for size in sizes:
            if isinstance(size, Apply) and size.function == "abs":
                (value,) = size.arguments
                if value in others and not is_complex(value):
                    sizes.remove(size)
                    others.remove(value)
                    return _product([apply("sign", value), *above]) / _product(below)
    return None


def with_laplacians(
    tree: Node, axes: Sequence[str], partial_derivative: Callable[[Node, Node], Node]
) -> Node:
    """The tree with lap(f), where it reads the second derivatives of f only through their sum."""
    for node in list(walk(tree, into_inputs=False)):
        words, inner = peeled(node)
        if words[:2] == (axes[0], axes[0]):
            operand = under(words[2:], inner)
            seconds = [under((word, word), operand) for word in axes]
            if len({partial_derivative(tree, second) for second in seconds}) == 1:
                gathered: dict[Node, Node] = dict.fromkeys(seconds, ZERO)
                gathered[node] = Derivative(operand, "lap")
                tree = substituted(tree, gathered, into_inputs=False)
    return tree
