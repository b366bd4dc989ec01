"""A parsed formula is a tree of tuples: (operation, *operands)."""

import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch

Node = tuple[Any, ...]
ZERO: Node = ("number", 0.0)

_UNARY = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log")
_UNARY += ("sqrt", "abs", "sign", "erf")  # type: ignore[assignment]
# Name: (function, number of arguments).
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {n: (getattr(torch, n), 1) for n in _UNARY}
FUNCTIONS |= {"ln": (torch.log, 1), "min": (torch.minimum, 2), "max": (torch.maximum, 2)}
OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negate": operator.neg,
}
_BINDINGS = {"+": 1, "-": 1, "*": 2, "/": 2, "^": 3}


def evaluate(node: Node, values: Mapping[str, Any]) -> Any:
    if node[0] == "number":
        return node[1]
    if node[0] == "name":
        return values[node[1]]
    operands = [evaluate(operand, values) for operand in node[1:]]
    if node[0] in OPERATORS:
        return OPERATORS[node[0]](*operands)
    tensors = [x for x in operands if isinstance(x, torch.Tensor)]
    like = tensors[0] if tensors else torch.zeros((), dtype=torch.float64)
    arguments = [x if isinstance(x, torch.Tensor) else like.new_full((), x) for x in operands]
    return FUNCTIONS[node[0]][0](*arguments)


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
    if kind == "outer":
        return f"{operands[0]}({spell(operands[1])})"
    if kind in FUNCTIONS:
        return f"{kind}({', '.join(map(spell, operands))})"
    if kind == "number":
        text, binding = f"{operands[0]:.7g}", 1 if operands[0] < 0 else 4
    elif kind == "negate":
        text, binding = f"-{spell(operands[0], 2)}", 1
    else:
        binding = _BINDINGS[kind]
        left, right = spell(operands[0], binding + (kind == "^")), spell(operands[1], binding + 1)
        text = f"{left} {kind} {right}" if binding == 1 else f"{left}{kind}{right}"
    return text if binding >= least else f"({text})"
