"""A tree as text."""

from .._operators.derivatives import COUNTERTERM
from .tree import (
    SYMBOLS,
    TESTS,
    Apply,
    Binary,
    BoundVariable,
    Convolution,
    Covariance,
    Derivative,
    FunctionCall,
    ImaginaryUnit,
    Name,
    Negate,
    Node,
    Number,
    Poisson,
    Sunset,
)

_BINDINGS = {"+": 1, "-": 1, "*": 2, "/": 2, "^": 3}


def spell(node: Node, least: int = 0) -> str:
    """The tree as a formula, in brackets if it binds less tightly than `least`."""
    text, binding = _spelled(node)
    return text if binding >= least else f"({text})"


def _spelled(node: Node) -> tuple[str, int]:
    """The text, and how tightly it binds: from 0 for a test to 4 for a name or a call."""
    match node:
        case Number(value):
            return f"{value:.7g}", 1 if value < 0 else 4
        case ImaginaryUnit():
            return "i", 4
        case Name(name) | BoundVariable(name):
            return name, 4
        case Negate(operand):
            return f"-{spell(operand, 2)}", 1
        case Apply("not", (operand,)):
            return f"not {spell(operand, 1)}", 0
        case Apply(test, (left, right)) if test in TESTS:
            return f"{spell(left, 1)} {test} {spell(right, 1)}", 0
        case Covariance(left, right) if left == right:
            return f"{COUNTERTERM}({spell(left)})", 4
        case Sunset(fields, names_field):
            return f"sunset({fields[0]})" if names_field else "sunset", 4
        case FunctionCall(function, arguments, orders):
            primes = "'" * sum(orders)
            return f"{function.name}{primes}({', '.join(map(spell, arguments))})", 4
        case Poisson(_, operand):
            return f"invlap({spell(operand)})", 4
        case Binary(left, right) if type(node) in SYMBOLS:
            symbol = SYMBOLS[type(node)]
            binding = _BINDINGS[symbol]
            left_text = spell(left, binding + 1 if symbol == "^" else binding)
            joint = f" {symbol} " if binding == 1 else symbol
            return left_text + joint + spell(right, binding + 1), binding
        case Apply(name, _) | Derivative(_, name):
            pass
        case Convolution():
            name = "conv"
        case _:
            name = type(node).__name__.lower()
    return f"{name}({', '.join(map(spell, node.operands))})", 4
