"""Text to tree. Python's grammar reads the text, and nothing in it is ever executed."""

import ast
import math
import re
import warnings
from collections.abc import Collection, Mapping
from typing import Any, NoReturn

from .. import _validate
from .._errors import InputError
from .tree import FUNCTIONS, Node, evaluate

MOST_CHARACTERS, MOST_DEPTH = 1000, 50
CONSTANTS = {"pi": math.pi, "e": math.e}
_SPELLINGS = {"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "π": "pi", "²": "**2", "³": "**3"}
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_NAME = re.compile(r"[^\W\d]\w*")


class _Parser:
    def __init__(
        self,
        label: str,
        text: str,
        variables: Collection[str],
        constants: Mapping[str, float],
        fields: Collection[str],
        derivatives: Collection[str],
    ) -> None:
        self.label, self.text = label, " ".join(text.split())
        self.variables, self.constants = variables, {**CONSTANTS, **constants}
        self.fields, self.derivatives = fields, derivatives
        pieces = [_SPELLINGS.get(character, character) for character in self.text]
        self.source = "".join(pieces)
        # For each character of the source, its place in the text as typed.
        self.places = [place for place, piece in enumerate(pieces) for _ in piece]

    def fail(self, where: ast.expr | int, problem: str) -> NoReturn:
        if isinstance(where, ast.expr):
            where = len(self.source.encode()[: where.col_offset].decode())
        place = self.places[where] if 0 <= where < len(self.places) else len(self.text)
        raise InputError(f"{self.label}: {problem}\n  {self.text}\n  {' ' * place}^")

    def parse(self) -> Node:
        if len(self.text) > MOST_CHARACTERS:
            raise InputError(
                f"{self.label} has {len(self.text)} characters: use at most {MOST_CHARACTERS}."
            )
        depth = 0
        for place, character in enumerate(self.source):
            depth += (character == "(") - (character == ")")
            if depth > MOST_DEPTH:
                self.fail(
                    place, f"brackets nest more than {MOST_DEPTH} deep. Simplify the formula."
                )
        # These are names to a mathematician, and keywords to Python.
        source = re.sub(r"\blambda\b", "lambd_", self.source)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                body = ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            place = (getattr(error, "offset", 0) or len(source) + 1) - 1
            hint = "Check the brackets, and write products with *, as in 2*u."
            self.fail(place, f"this cannot be read. {hint}")
        return self.convert(body, 0)

    def convert(self, node: ast.expr, depth: int) -> Node:
        if depth > MOST_DEPTH:
            self.fail(node, f"operations nest more than {MOST_DEPTH} deep. Simplify the formula.")
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            return self.fold(node, ("+", ("number", node.value), ("number", 0.0)))
        if isinstance(node, ast.Name):
            return self.name(node)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.UAdd | ast.USub):
            operand = self.convert(node.operand, depth + 1)
            return (
                operand if isinstance(node.op, ast.UAdd) else self.fold(node, ("negate", operand))
            )
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            operands = (self.convert(side, depth + 1) for side in (node.left, node.right))
            return self.fold(node, (_OPERATORS[type(node.op)], *operands))
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.keywords:
            return self.call(node, node.func.id, [self.convert(a, depth + 1) for a in node.args])
        if isinstance(node, ast.Tuple):
            self.fail(self.source.find(",", node.col_offset), "for a decimal comma, write a point.")
        self.fail(node, "only numbers, names, + - * / ^ and function calls are allowed.")

    def name(self, node: ast.Name) -> Node:
        name = "lambda" if node.id == "lambd_" else node.id
        if name in self.variables or name in self.fields:
            return ("name", name)
        if name in self.constants:
            return ("number", float(self.constants[name]))
        known = [*self.fields, *self.variables, *self.constants]
        self.fail(node, f"{name!r} is not known here. {_validate.suggestion(name, known)}")

    def call(self, node: ast.Call, name: str, arguments: list[Node]) -> Node:
        if name not in FUNCTIONS and name not in self.derivatives:
            hint = _validate.suggestion(name, [*FUNCTIONS, *self.derivatives])
            self.fail(node, f"{name!r} is not a function here. {hint}")
        wanted = FUNCTIONS[name][1] if name in FUNCTIONS else 1
        if len(arguments) != wanted:
            self.fail(
                node, f"{name} takes {wanted} argument(s). For a decimal comma, write a point."
            )
        if name in FUNCTIONS:
            return self.fold(node, (name, *arguments))
        (inner,) = arguments
        # A derivative of a field is one more input, named like "dx invlap u".
        if inner[0] == "name" and inner[1].split()[-1] in self.fields:
            return ("name", f"{name} {inner[1]}")
        return ("outer", name, inner)

    def fold(self, where: ast.expr, node: Node) -> Node:
        """Work constants out now, in floats, so that 9^9^9 is an error and not a long wait."""
        if any(operand[0] != "number" for operand in node[1:]):
            return node
        try:
            value = float(evaluate(node, {}))
        except (ArithmeticError, TypeError):
            value = math.nan
        if not math.isfinite(value):
            self.fail(where, "this is not a finite real number.")
        return ("number", value)


def parse(
    label: str,
    text: Any,
    variables: Collection[str] = (),
    constants: Mapping[str, float] | None = None,
    fields: Collection[str] = (),
    derivatives: Collection[str] = (),
) -> Node:
    if isinstance(text, bool) or not isinstance(text, str | int | float):
        raise InputError(f"{label}={text!r} is not valid: give a number or a formula.")
    return _Parser(label, str(text), variables, constants or {}, fields, derivatives).parse()


def number(label: str, text: Any, constants: Mapping[str, float] | None = None) -> float:
    return parse(label, text, constants=constants)[1]


def check_name(label: str, name: Any, taken: Collection[str]) -> None:
    if not _NAME.fullmatch(str(name)) or name in taken or name in FUNCTIONS or name == "pi":
        raise InputError(f"{label}: {name!r} is taken or is not a name. Choose another.")
