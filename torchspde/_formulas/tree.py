"""The tree of a formula: immutable nodes that answer questions about themselves.

A node's constructor keeps what it is given, so a parsed tree is the formula as it was typed. The
operators + - * / build nodes too, but drop zeros and ones, as the chain rule needs.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from .._operators.derivatives import COORDINATES, Words

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
TESTS = (*COMPARISONS, "and", "or", "not")


@dataclass(frozen=True, eq=False)
class Node:
    """A formula. Two nodes are equal if they are the same formula."""

    # Whether an evaluation is handed its value, and does not work it out from its operands.
    is_input: ClassVar[bool] = False

    def __post_init__(self) -> None:
        # Subtrees are shared, so a hash that walked the tree could take exponentially long.
        contents = (type(self), *vars(self).values())
        vars(self)["_contents"] = contents
        vars(self)["_hash"] = hash(contents)

    def __hash__(self) -> int:
        return vars(self)["_hash"]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Node) or hash(self) != hash(other):
            return False
        return vars(self)["_contents"] == vars(other)["_contents"]

    @property
    def operands(self) -> tuple["Node", ...]:
        return ()

    def with_operands(self, operands: Sequence["Node"]) -> "Node":
        """The same operation on other operands."""
        return type(self)(*operands) if operands else self

    def mapped(self, change: Callable[["Node"], "Node"]) -> "Node":
        """The same operation on what `change` makes of each operand."""
        return self.with_operands([change(operand) for operand in self.operands])

    @cached_property
    def names(self) -> frozenset[str]:
        """Those of the fields, variables and parameters in it."""
        return frozenset().union(*(operand.names for operand in self.operands))

    def reads(self, names: Collection[str]) -> bool:
        return not self.names.isdisjoint(names)

    @cached_property
    def degree(self) -> int | None:
        """Its degree as a polynomial in the fields and their derivatives, if it is one."""
        degrees = [operand.degree for operand in self.operands if operand.degree is not None]
        return self._degree(degrees) if len(degrees) == len(self.operands) else None

    def _degree(self, of_operands: Sequence[int]) -> int | None:
        return None if any(of_operands) else 0

    def __neg__(self) -> "Node":
        return Number(-self.value) if isinstance(self, Number) else Negate(self)

    def __add__(self, other: "Node") -> "Node":
        if self == ZERO:
            return other
        return self if other == ZERO else Add(self, other)

    def __sub__(self, other: "Node") -> "Node":
        if isinstance(self, Number) and isinstance(other, Number):
            return Number(self.value - other.value)
        if self == ZERO:
            return -other
        return self if other == ZERO else Subtract(self, other)

    def __mul__(self, other: "Node") -> "Node":
        if isinstance(self, Number) and isinstance(other, Number):
            return Number(self.value * other.value)
        return ZERO if ZERO in (self, other) else times(self, other)

    def __truediv__(self, other: "Node") -> "Node":
        return self if self == ZERO or other == ONE else Divide(self, other)

    def __pow__(self, exponent: "Node") -> "Node":
        if exponent == ZERO:
            return ONE
        return self if exponent == ONE else Power(self, exponent)


@dataclass(frozen=True, eq=False)
class Number(Node):
    """A real number."""

    value: float


@dataclass(frozen=True, eq=False)
class ImaginaryUnit(Node):
    """The number i."""


@dataclass(frozen=True, eq=False)
class Name(Node):
    """A variable such as t, x or dW, a parameter that is a tensor, or a table."""

    name: str
    is_input = True

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset([self.name])


@dataclass(frozen=True, eq=False)
class Field(Name):
    """One of the equation's unknowns."""

    def _degree(self, of_operands: Sequence[int]) -> int:
        return 1


@dataclass(frozen=True, eq=False)
class Unary(Node):
    """An operation on one operand, which keeps its degree."""

    operand: Node

    @property
    def operands(self) -> tuple[Node, ...]:
        return (self.operand,)

    def _degree(self, of_operands: Sequence[int]) -> int:
        return of_operands[0]


class Negate(Unary):
    """−operand."""


class Integral(Unary):
    """The integral over the whole domain."""

    is_input = True


class Delta(Unary):
    """Dirac's delta. It has no values, so `deltas` takes it out before a tree is lowered."""

    def _degree(self, of_operands: Sequence[int]) -> int | None:  # type: ignore[override]
        return Node._degree(self, of_operands)


@dataclass(frozen=True, eq=False)
class At(Node):
    """The operand at a `position`, in which a coordinate that stands for itself stays free."""

    operand: Node
    position: tuple[Node, ...]
    is_input = True

    @property
    def operands(self) -> tuple[Node, ...]:
        return self.operand, *self.position

    def with_operands(self, operands: Sequence[Node]) -> Node:
        return At(operands[0], tuple(operands[1:]))

    @property
    def free_coordinates(self) -> list[int]:
        """The numbers of those along which it varies."""
        return [n for n, entry in enumerate(self.position) if entry == Name(COORDINATES[n])]

    def _degree(self, of_operands: Sequence[int]) -> int | None:
        return None if any(of_operands[1:]) else of_operands[0]


@dataclass(frozen=True, eq=False)
class Projection(Node):
    """A linear operator on the series of `operand`. Its `definition` has no field."""

    definition: Node
    operand: Node
    is_input = True

    @property
    def operands(self) -> tuple[Node, ...]:
        return self.definition, self.operand

    def _degree(self, of_operands: Sequence[int]) -> int:
        return of_operands[1]


class Spectral(Projection):
    """Each mode times the `definition`, which is a symbol in lap, dx, dy and dz."""


class Convolution(Projection):
    """∫ w(x − y)·operand(y) dy, where the `definition` is w in the offsets x, y and z."""


class Poisson(Projection):
    """The ψ with Δψ = operand. The `definition` is a call of the name of its walls."""


@dataclass(frozen=True, eq=False)
class BoundVariable(Node):
    """A variable of a symbol or of a kernel, which is no name of the formula around it."""

    name: str
    is_input = True


class Wick(Unary):
    """The Wick ordering of a polynomial in the fields and their derivatives."""


@dataclass(frozen=True, eq=False)
class Derivative(Unary):
    """`word` is "dx", "dy", "dz", "lap" or "invlap", or "div" around a noise."""

    word: str
    is_input = True

    def with_operands(self, operands: Sequence[Node]) -> Node:
        return Derivative(operands[0], self.word)


@dataclass(frozen=True, eq=False)
class Binary(Node):
    """An operation on two operands."""

    left: Node
    right: Node

    @property
    def operands(self) -> tuple[Node, ...]:
        return self.left, self.right


class Add(Binary):
    """left + right."""

    def _degree(self, of_operands: Sequence[int]) -> int:
        return max(of_operands)


class Subtract(Binary):
    """left − right."""

    def _degree(self, of_operands: Sequence[int]) -> int:
        return max(of_operands)


class Multiply(Binary):
    """left·right."""

    def _degree(self, of_operands: Sequence[int]) -> int:
        return sum(of_operands)


class Divide(Binary):
    """left/right."""

    def _degree(self, of_operands: Sequence[int]) -> int | None:
        numerator, denominator = of_operands
        return None if denominator else numerator


class Power(Binary):
    """left to the power right."""

    def _degree(self, of_operands: Sequence[int]) -> int | None:
        if isinstance(self.right, Number) and self.right.value >= 0 and self.right.value % 1 == 0:
            return of_operands[0] * int(self.right.value)
        return super()._degree(of_operands)


class Covariance(Binary):
    """That of two fields or derivatives of fields at one point, in the linear solution."""

    is_input = True

    def _degree(self, of_operands: Sequence[int]) -> int:
        return 0


@dataclass(frozen=True, eq=False)
class Sunset(Node):
    """The second constant of Φ⁴₃, which these `fields` share. It is the same at all points."""

    fields: tuple[str, ...]
    # Whether it was written with its field, as in sunset(u).
    names_field: bool = False
    is_input = True

    @property
    def operands(self) -> tuple[Node, ...]:
        return tuple(map(Field, self.fields))

    def with_operands(self, operands: Sequence[Node]) -> Node:
        return self

    def _degree(self, of_operands: Sequence[int]) -> int:
        return 0


@dataclass(frozen=True, eq=False)
class Apply(Node):
    """An elementary function, or one of the `TESTS`, at its arguments."""

    function: str
    arguments: tuple[Node, ...]

    @property
    def operands(self) -> tuple[Node, ...]:
        return self.arguments

    def with_operands(self, operands: Sequence[Node]) -> Node:
        return Apply(self.function, tuple(operands))


class FunctionName(Name):
    """A parameter that is called."""


@dataclass(frozen=True, eq=False)
class FunctionCall(Node):
    """A `NamedFunction` at its arguments, or its partial derivative of these `orders` in them."""

    function: FunctionName
    arguments: tuple[Node, ...]
    orders: tuple[int, ...] = ()

    @property
    def operands(self) -> tuple[Node, ...]:
        return self.function, *self.arguments

    def with_operands(self, operands: Sequence[Node]) -> Node:
        return FunctionCall(self.function, tuple(operands[1:]), self.orders)

    def slope(self, place: int) -> "FunctionCall":
        """Its partial derivative in the argument at this place."""
        orders = list(self.orders or [0] * len(self.arguments))
        orders[place] += 1
        return FunctionCall(self.function, self.arguments, tuple(orders))


@dataclass(frozen=True, eq=False)
class Where(Node):
    """A choice at each point."""

    test: Node
    if_true: Node
    if_false: Node

    @property
    def operands(self) -> tuple[Node, ...]:
        return self.test, self.if_true, self.if_false

    def _degree(self, of_operands: Sequence[int]) -> int | None:
        return None if of_operands[0] else max(of_operands)


ZERO = Number(0.0)
ONE = Number(1.0)
TWO = Number(2.0)
IMAGINARY = ImaginaryUnit()
SYMBOLS: dict[type[Node], str] = {Add: "+", Subtract: "-", Multiply: "*", Divide: "/", Power: "^"}


def apply(function: str, *arguments: Node) -> Node:
    return Apply(function, arguments)


def times(left: Node, right: Node) -> Node:
    """The product without a factor of 1. A factor of 0 stays."""
    if left == ONE:
        return right
    return left if right == ONE else Multiply(left, right)


def peeled(node: Node) -> tuple[Words, Node]:
    """The words of the derivatives around a node, outermost first, and what they act on."""
    words = []
    while isinstance(node, Derivative):
        words.append(node.word)
        node = node.operand
    return tuple(words), node


def under(words: Sequence[str], node: Node) -> Node:
    """The inverse of `peeled`."""
    for word in reversed(words):
        node = Derivative(node, word)
    return node


def is_field_term(node: Node) -> bool:
    """Whether it is a field or a derivative of one, such as u or dx(invlap(u))."""
    words, inner = peeled(node)
    return isinstance(inner, Field) and "div" not in words


def walk(*trees: Node, into_inputs: bool = True) -> Iterator[Node]:
    """Each distinct node once, from the outside in and from left to right."""
    seen = set()
    waiting = list(reversed(trees))
    while waiting:
        node = waiting.pop()
        if node not in seen:
            seen.add(node)
            yield node
            if into_inputs or not node.is_input:
                waiting.extend(reversed(node.operands))


def contains(kind: type | tuple[type, ...], *trees: Node) -> bool:
    return any(isinstance(node, kind) for node in walk(*trees))


def names_in(*trees: Node) -> frozenset[str]:
    return frozenset().union(*(tree.names for tree in trees))


def substituted(tree: Node, replacements: Mapping[Node, Node], into_inputs: bool = True) -> Node:
    """The tree with some of its subtrees replaced."""
    done = dict(replacements)

    def visit(node: Node) -> Node:
        if node not in done:
            done[node] = node.mapped(visit) if into_inputs or not node.is_input else node
        return done[node]

    return visit(tree) if replacements else tree
