"""Text to tree. Python's grammar reads the text, and nothing in it is ever executed."""

import ast
import functools
import itertools
import keyword
import math
import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import Any, NoReturn

from .._core.errors import InputError
from .._core.isolation import without_warnings
from .._operators.derivatives import COUNTERTERM
from . import hints, wick
from .tree import ARGUMENTS, FUNCTIONS, IMAGINARY, Node, evaluate

MOST_CHARACTERS, MOST_DEPTH = 1000, 50
CONSTANTS = {"pi": math.pi, "e": math.e}
# The spaces keep a sign from joining its neighbour, as two stars or two names would.
_SPELLINGS = {"^": "**", "−": "-", "–": "-", "×": " * ", "·": " * ", "⋅": " * ", "π": "pi"}
_SPELLINGS |= {"≤": "<=", "≥": ">=", "≠": "!=", "∆": "Δ", "∇²": "Δ", "∇^2": "Δ"}
_RAISED = "[⁺⁻]?[⁰¹²³⁴-⁹]+"
_WORDS_ONLY = re.compile(r"(?:[\w\s,.:']|(?<=\w\w)[-–](?=[^\W\d]{2}))*")
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_COMPARISONS |= {ast.Eq: "==", ast.NotEq: "!="}


def _without_comments(label: str, text: str) -> str:
    lines = [line.partition("#") for line in text.splitlines()]
    for formula, sign, comment in lines:
        if sign and (formula[-1:].strip() or not _WORDS_ONLY.fullmatch(comment)):
            raise InputError(
                f"{label}: the # would leave out {comment.strip()[:60]!r}. Remove it, or put the "
                "comment outside the formula."
            )
    return " ".join(word for formula, _, _ in lines for word in formula.split())


def _in_python(token: str) -> str:
    if re.fullmatch(_RAISED, token):
        return f"**({unicodedata.normalize('NFKC', token).replace('−', '-')})"
    return _SPELLINGS.get(token, token)


class _Parser:
    def __init__(
        self,
        label: str,
        text: str,
        variables: Collection[str],
        constants: Mapping[str, Any],
        fields: Collection[str],
        derivatives: Collection[str],
        barred: Mapping[str, str],
    ) -> None:
        self.label, self.text = label, _without_comments(label, text)
        self.variables, self.constants = variables, {**CONSTANTS, **constants}
        self.fields, self.derivatives, self.barred = fields, derivatives, barred
        self.known = list(dict.fromkeys([*fields, *variables, *self.constants]))
        tokens = re.finditer(rf"∇²|∇\^2|{_RAISED}|.", self.text[: MOST_CHARACTERS + 1])
        pieces = {token.start(): _in_python(token[0]) for token in tokens}
        self.unused = False
        for place, after in itertools.pairwise(list(pieces)):
            if self.text[place] in "∇∆" and pieces[after] == " ":
                pieces[after] = ""
        self.source = "".join(pieces.values())
        # For each character of the source, its place in the text as typed.
        self.places = [place for place, piece in pieces.items() for _ in piece]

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
        if twice := re.search(rf"(?<!∇){_RAISED} ?(\^|\*\*)", self.text):
            place = self.places.index(twice.start())
            self.fail(place, "this power is ambiguous. Add brackets, as in (u^2)^3.")
        # Words such as lambda are names to a mathematician, and keywords to Python.
        words = "|".join(["lambda", *filter(keyword.iskeyword, self.known)])
        source = re.sub(rf"\b({words})\b", lambda word: "_" * len(word[0]), self.source)
        try:
            with without_warnings():
                body = ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            place = (getattr(error, "offset", 0) or len(source) + 1) - 1
            self.fail(place, f"this cannot be read. {hints.for_syntax(self.text)}")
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
        if (test := self.test(node, depth)) is not None:
            return test
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.keywords:
            name = self.identifier(node.func)
            if name == "where" and len(node.args) == 3:
                return self.where(node, depth)
            arguments = [self.convert(argument, depth + 1) for argument in node.args]
            return self.call(node, "lap" if name == "Δ" not in self.known else name, arguments)
        if isinstance(node, ast.IfExp):
            self.fail(node, "write a choice as where(condition, a, b).")
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            self.fail(node, "join conditions with the words and, or.")
        head = node.func if isinstance(node, ast.Call) else node
        if isinstance(head, ast.Attribute) and head.attr in (*FUNCTIONS, *CONSTANTS):
            example = head.attr + "(u)" * (head.attr in FUNCTIONS)
            self.fail(node, f"names have no prefix here. Write {example}.")
        if isinstance(node, ast.Constant) and isinstance(node.value, complex):
            self.fail(node, "write an imaginary number as 2*i, and set complex to true.")
        if isinstance(node, ast.Call | ast.Constant) and not isinstance(head, ast.Attribute):
            self.fail(node, "only numbers and names are allowed, with * between factors.")
        if isinstance(node, ast.Tuple):
            self.fail(self.source.find(",", node.col_offset), "for a decimal comma, write a point.")
        self.fail(node, "only numbers, names, + - * / ^, comparisons and calls are allowed.")

    def test(self, node: ast.expr, depth: int) -> Node | None:
        """A comparison or a logical operation, if `node` is one."""
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return self.fold(node, ("not", self.convert(node.operand, depth + 1)))
        if isinstance(node, ast.BoolOp):
            word = "and" if isinstance(node.op, ast.And) else "or"
            parts = [self.convert(value, depth + len(node.values)) for value in node.values]
        elif isinstance(node, ast.Compare) and all(type(op) in _COMPARISONS for op in node.ops):
            sides = [self.convert(s, depth + len(node.ops)) for s in (node.left, *node.comparators)]
            links = zip([_COMPARISONS[type(op)] for op in node.ops], sides, sides[1:], strict=False)
            word, parts = "and", [self.fold(node, link) for link in links]
        else:
            return None
        return functools.reduce(lambda a, b: self.fold(node, (word, a, b)), parts)

    def where(self, node: ast.Call, depth: int) -> Node:
        """A constant condition chooses now, and the other side need not be finite."""
        test, sides, before = self.convert(node.args[0], depth + 1), [], self.unused
        for side, taken_if in zip(node.args[1:], (True, False), strict=True):
            self.unused = before or (test[0] == "number" and bool(test[1]) != taken_if)
            sides.append(self.convert(side, depth + 1))
        self.unused = before
        return sides[not test[1]] if test[0] == "number" else ("where", test, *sides)

    def identifier(self, node: ast.Name) -> str:
        """The name as typed. Python's own is normalised, which makes one name of ϵ and ε."""
        typed = self.source.encode()[node.col_offset : node.end_col_offset].decode()
        listed = [*self.known, *self.barred, *FUNCTIONS, *self.derivatives]
        alike = {name for name in listed if unicodedata.normalize("NFKC", name) == node.id}
        raised = any(unicodedata.category(character) == "Lm" for character in typed)
        return (
            typed
            if typed.isascii() or typed in listed or raised or len(alike) != 1
            else alike.pop()
        )

    def name(self, node: ast.Name) -> Node:
        name = self.identifier(node)
        if name in self.barred:
            self.fail(node, f"{name!r} {self.barred[name]}")
        if name in self.variables or name in self.fields:
            return ("name", name)
        if self.constants.get(name) == 1j:
            return IMAGINARY
        if name in self.constants:
            return ("number", float(self.constants[name]))
        if (short := self.short_derivative(name)) is not None:
            return ("name", short)
        hint = hints.for_name(name, self.known, self.fields, self.derivatives)
        self.fail(node, f"{name!r} is not known here. {hint}")

    def short_derivative(self, name: str) -> str | None:
        """u_xy as "dx dy u", and Δu as "lap u"."""
        field, _, axes = name.rpartition("_")
        words = [f"d{axis}" for axis in axes]
        if name.startswith("Δ") and name[1:] in self.fields:
            field, words = name[1:], ["lap"]
        known = field in self.fields and words and set(words) <= set(self.derivatives)
        return " ".join([*words, field]) if known else None

    def call(self, node: ast.Call, name: str, arguments: list[Node]) -> Node:
        if name not in ARGUMENTS and name not in self.derivatives:
            hint = hints.for_function(name, self.known, self.derivatives)
            self.fail(node, f"{name!r} is not a function here. {hint}")
        wanted = ARGUMENTS.get(name, 1)
        if len(arguments) != wanted:
            self.fail(
                node, f"{name} takes {wanted} argument(s). For a decimal comma, write a point."
            )
        if name == "integral":
            if "x" not in self.variables:
                self.fail(node, "an integral over the domain cannot be used here.")
            return (name, *arguments)
        if name == "wick":
            return self.wick(node, arguments[0])
        if name in ARGUMENTS:
            return self.fold(node, (name, *arguments))
        (inner,) = arguments
        if name == "div":
            return ("outer", name, inner)
        # A derivative of a field is one more input, named like "dx invlap u".
        if inner[0] == "name" and inner[1].split()[-1] in self.fields:
            return ("name", f"{name} {inner[1]}")
        return ("outer", name, inner)

    def wick(self, node: ast.Call, argument: Node) -> Node:
        if COUNTERTERM not in self.derivatives or 1j in self.constants.values():
            self.fail(node, "wick is for real fields, in the drift or in a functional.")
        if (ordered := wick.ordered(argument, self.fields)) is None:
            self.fail(node, "wick takes a sum of whole powers up to 8, such as u^3 or dx(u)^2.")
        return ordered

    def fold(self, where: ast.expr, node: Node) -> Node:
        """Work constants out now, in floats, so that 9^9^9 is an error and not a long wait."""
        if any(operand[0] != "number" for operand in node[1:]):
            return node
        try:
            value = float(evaluate(node, {}))
        except (ArithmeticError, TypeError):
            value = math.nan
        if not math.isfinite(value) and not self.unused:
            self.fail(where, "this is not a finite real number.")
        return ("number", value)


def parse(
    label: str,
    text: Any,
    variables: Collection[str] = (),
    constants: Mapping[str, Any] | None = None,
    fields: Collection[str] = (),
    derivatives: Collection[str] = (),
    barred: Mapping[str, str] | None = None,
) -> Node:
    """`barred` gives the reason for each name that exists but may not be used here."""
    if isinstance(text, bool) or not isinstance(text, str | int | float):
        raise InputError(f"{label}={text!r} is not valid: give a number or a formula.")
    known = (variables, constants or {}, fields, derivatives, barred or {})
    return _Parser(label, str(text), *known).parse()


def number(label: str, text: Any) -> float:
    return parse(label, text)[1]


def check_name(label: str, name: Any, taken: Collection[str]) -> None:
    if name in taken or name in FUNCTIONS or name in ("pi", "π"):
        raise InputError(f"{label}: {name!r} is taken. Choose another name.")
    if not isinstance(name, str) or not re.fullmatch(r"[^\W\d]\w*", name):
        raise InputError(f"{label}: {name!r} is not a name. Use letters, digits and _.")
