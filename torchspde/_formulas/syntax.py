"""A formula's arithmetic and logic. Python's grammar reads the text, and nothing is executed."""

import ast
import functools
import keyword
import math
import re
from abc import ABC, abstractmethod
from typing import NoReturn

from .._core.threads import without_warnings
from . import hints
from .evaluation import evaluate
from .source import MOST_DEPTH, FormulaText
from .tree import (
    Add,
    Divide,
    Multiply,
    Negate,
    Node,
    Number,
    Power,
    Subtract,
    Where,
    apply,
)

CONSTANTS = {"pi": math.pi, "e": math.e}
_OPERATORS = {ast.Add: Add, ast.Sub: Subtract, ast.Mult: Multiply, ast.Div: Divide, ast.Pow: Power}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_COMPARISONS |= {ast.Eq: "==", ast.NotEq: "!="}


class SyntaxConverter(ABC):
    """Converts Python's syntax tree of a `text` with `known` names, and works its constants out."""

    def __init__(self, text: FormulaText, known: list[str]) -> None:
        self.text = text
        self.known = known
        # Whether this is the side of a `where` that a constant condition leaves out.
        self.is_unused = False

    @abstractmethod
    def name(self, node: ast.Name) -> Node:
        """The tree of a name."""

    @abstractmethod
    def called(self, node: ast.Call, function: ast.Name, depth: int) -> Node:
        """The tree of a call, which stands `depth` operations deep."""

    def fail(self, node: ast.expr, problem: str) -> NoReturn:
        before = self.text.python.encode()[: node.col_offset].decode()
        self.text.fail(len(before), problem)

    def syntax(self) -> ast.expr:
        # Words such as lambda are names to a mathematician, and keywords to Python.
        words = "|".join(["lambda", *filter(keyword.iskeyword, self.known)])
        source = re.sub(rf"\b({words})\b", lambda word: "_" * len(word[0]), self.text.python)
        try:
            with without_warnings():
                return ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            position = (getattr(error, "offset", 0) or len(source) + 1) - 1
            self.text.fail(position, f"this cannot be read. {hints.for_syntax(self.text.typed)}")

    def convert(self, node: ast.expr, depth: int) -> Node:
        if depth > MOST_DEPTH:
            self.fail(node, f"operations nest more than {MOST_DEPTH} deep. Simplify the formula.")
        match node:
            case ast.Constant(int() | float() as value) if not isinstance(value, bool):
                return self.fold(node, Add(Number(value), Number(0.0)))
            case ast.Name():
                return self.name(node)
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.convert(operand, depth + 1)
            case ast.UnaryOp(ast.USub(), operand):
                return self.fold(node, Negate(self.convert(operand, depth + 1)))
            case ast.UnaryOp(ast.Not(), operand):
                return self.fold(node, apply("not", self.convert(operand, depth + 1)))
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                sides = [self.convert(side, depth + 1) for side in (left, right)]
                return self.fold(node, _OPERATORS[type(operator)](*sides))
            case ast.BoolOp(operator, values):
                parts = [self.convert(value, depth + len(values)) for value in values]
                return self.join(node, "and" if isinstance(operator, ast.And) else "or", parts)
            case ast.Compare(_, operators, _) if all(type(o) in _COMPARISONS for o in operators):
                return self.comparison(node, depth)
            case ast.Call(ast.Name() as function, _, []):
                return self.called(node, function, depth)
            case ast.Tuple():
                comma = self.text.python.find(",", node.col_offset)
                self.text.fail(comma, "for a decimal comma, write a point.")
        self.fail(node, hints.for_python(node, CONSTANTS))

    def join(self, node: ast.expr, word: str, parts: list[Node]) -> Node:
        return functools.reduce(lambda a, b: self.fold(node, apply(word, a, b)), parts)

    def comparison(self, node: ast.Compare, depth: int) -> Node:
        """A chain such as a < b < c, as a < b and b < c."""
        sides = [self.convert(s, depth + len(node.ops)) for s in (node.left, *node.comparators)]
        links = [
            self.fold(node, apply(_COMPARISONS[type(operator)], left, right))
            for operator, left, right in zip(node.ops, sides, sides[1:], strict=False)
        ]
        return self.join(node, "and", links)

    def where(self, node: ast.Call, depth: int) -> Node:
        """A constant condition chooses now, and the other side need not be finite."""
        test = self.convert(node.args[0], depth + 1)
        was_unused = self.is_unused
        sides = []
        for side, taken_if in zip(node.args[1:], (True, False), strict=True):
            is_left_out = isinstance(test, Number) and bool(test.value) != taken_if
            self.is_unused = was_unused or is_left_out
            sides.append(self.convert(side, depth + 1))
        self.is_unused = was_unused
        if isinstance(test, Number):
            return sides[0] if test.value else sides[1]
        return Where(test, *sides)

    def fold(self, where: ast.expr, node: Node) -> Node:
        """Work constants out now, in floats, so that 9^9^9 is an error and not a long wait."""
        if not all(isinstance(operand, Number) for operand in node.operands):
            return node
        try:
            value = float(evaluate(node, {}))  # type: ignore[arg-type]
        except (ArithmeticError, TypeError):
            value = math.nan
        if not math.isfinite(value) and not self.is_unused:
            self.fail(where, "this is not a finite real number.")
        return Number(value)
