"""A parsed formula is a tree of tuples: (operation, *operands)."""

import math
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch

from .._core import complex_pairs
from .._core.complex_pairs import Pair, by_part
from .._core.errors import InputError

Node = tuple[Any, ...]
ZERO: Node = ("number", 0.0)
ONE: Node = ("number", 1.0)
IMAGINARY: Node = ("i",)

_UNARY = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log")
_UNARY += ("sqrt", "abs", "sign", "erf")  # type: ignore[assignment]
# Name: (function, number of arguments).
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {n: (getattr(torch, n), 1) for n in _UNARY}
FUNCTIONS |= {"ln": (torch.log, 1), "min": (torch.minimum, 2), "max": (torch.maximum, 2)}
# A parameter or a field may have one of these names, since only a call means the function.
SHARED_NAMES = {"heaviside": 1, "where": 3, "integral": 1, "wick": 1}
_OF_REAL: dict[str, Callable[[Any], Any]] = {
    "re": lambda a: a,
    "conj": lambda a: a,
    "im": torch.zeros_like,
    "arg": lambda a: math.pi * (a < 0).to(a.dtype),
}
SHARED_NAMES |= dict.fromkeys(_OF_REAL, 1)
ARGUMENTS = {name: count for name, (_, count) in FUNCTIONS.items()} | SHARED_NAMES
TESTS: dict[str, Callable[..., Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "and": lambda a, b: (a != 0) & (b != 0),
    "or": lambda a, b: (a != 0) | (b != 0),
    "not": lambda a: a == 0,
}
OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negate": operator.neg,
}
_EVEN = [("number", float(power)) for power in (2, 4, 6, 8)]
_BINDINGS = {"+": 1, "-": 1, "*": 2, "/": 2, "^": 3}


def _where(node: Node, values: Mapping[Any, Any], needed: Any) -> Any:
    test = _real(node, evaluate(node[1], values, needed))
    if not isinstance(test, torch.Tensor):
        return evaluate(node[2 if test else 3], values, needed)
    masks = [mask if needed is None else mask & needed for mask in (test != 0, test == 0)]
    sides = [evaluate(side, values, mask) for side, mask in zip(node[2:], masks, strict=True)]
    return by_part(lambda a, b: torch.where(test != 0, _like(test, a), _like(test, b)), *sides)


def _real(node: Node, value: Any) -> Any:
    if isinstance(value, Pair):
        raise InputError(
            f"{spell(node)} needs real values, but gets a complex one. Take its abs, re or im."
        )
    return value


def _cut(value: Any, needed: Any) -> Any:
    return torch.where(needed, value, 1.0) if isinstance(value, torch.Tensor) else value


def _power_of_size(node: Node, values: Mapping[Any, Any], needed: Any) -> Any:
    """An even power of abs needs no root, whose derivatives are unbounded at 0."""
    z = evaluate(node[1][1], values, needed)
    if not isinstance(z, Pair):
        return abs(z) ** node[2][1]
    return z.squared_size() if node[2][1] == 2 else z.squared_size() ** (node[2][1] / 2)


def _like(like: torch.Tensor, value: Any) -> torch.Tensor:
    return value if isinstance(value, torch.Tensor) else like.new_full((), value)


def evaluate(node: Node, values: Mapping[Any, Any], needed: Any = None) -> Any:
    """`values` has each name, and each integral under its node.

    Outside the mask `needed` the inputs are cut off, so that no gradient returns from there.
    """
    if node[0] == "number":
        return node[1]
    if node[0] in ("name", "integral"):
        value = values[node[1] if node[0] == "name" else node]
        return value if needed is None else by_part(lambda part: _cut(part, needed), value)
    if node == IMAGINARY:
        return Pair(0.0, 1.0)
    if node[0] == "^" and node[1][0] == "abs" and node[2] in _EVEN:
        return _power_of_size(node, values, needed)
    if node[0] == "where":
        return _where(node, values, needed)
    operands = [evaluate(operand, values, needed) for operand in node[1:]]
    if node[0] in OPERATORS:
        return OPERATORS[node[0]](*operands)
    if node[0] in complex_pairs.FUNCTIONS and isinstance(operands[0], Pair):
        return complex_pairs.apply(node[0], operands[0])
    operands = [_real(node, operand) for operand in operands]
    tensors = [x for x in operands if isinstance(x, torch.Tensor)]
    like = tensors[0] if tensors else torch.zeros((), dtype=torch.float64)
    if node[0] in TESTS:
        holds = TESTS[node[0]](*operands)
        return holds.to(like.dtype) if tensors else float(holds)
    arguments = [_like(like, x) for x in operands]
    if node[0] == "heaviside":
        return (1 + arguments[0].sign()) / 2
    return (_OF_REAL.get(node[0]) or FUNCTIONS[node[0]][0])(*arguments)


def substituted(node: Node, formulas: Mapping[str, Node]) -> Node:
    if node[0] == "name":
        return formulas.get(node[1], node)
    return tuple(substituted(part, formulas) if isinstance(part, tuple) else part for part in node)


def integrals_in(*trees: Node) -> list[Node]:
    """Each comes after those within it."""
    found = [part for tree in trees for part in walk(tree) if part[0] == "integral"]
    return list(dict.fromkeys(reversed(found)))


def walk(node: Node) -> Iterator[Node]:
    yield node
    for operand in node[1:]:
        if isinstance(operand, tuple):
            yield from walk(operand)


def names(node: Node) -> set[str]:
    return {part[1] for part in walk(node) if part[0] == "name"}


def spell(node: Node, least: int = 0) -> str:
    """The tree as a formula, in brackets if it binds less tightly than `least`."""
    kind, *operands = node
    if kind == "name":
        *words, name = operands[0].split()
        return "".join(f"{word}(" for word in words) + name + ")" * len(words)
    if node == IMAGINARY:
        return "i"
    if kind == "outer":
        return f"{operands[0]}({spell(operands[1])})"
    if kind in ARGUMENTS:
        return f"{kind}({', '.join(map(spell, operands))})"
    if kind == "number":
        text, binding = f"{operands[0]:.7g}", 1 if operands[0] < 0 else 4
    elif kind in TESTS:
        sides = [spell(operand, 1) for operand in operands]
        text, binding = f"not {sides[0]}" if kind == "not" else f" {kind} ".join(sides), 0
    elif kind == "negate":
        text, binding = f"-{spell(operands[0], 2)}", 1
    else:
        binding = _BINDINGS[kind]
        left, right = spell(operands[0], binding + (kind == "^")), spell(operands[1], binding + 1)
        text = f"{left} {kind} {right}" if binding == 1 else f"{left}{kind}{right}"
    return text if binding >= least else f"({text})"
