"""Wick powers: Hermite polynomials in a field, with the variance of the linear solution."""

import math
from collections.abc import Collection

from .._operators.derivatives import COUNTERTERM
from .tree import Node, names

_MOST_POWER = 8


def _hermite(name: str, power: int) -> Node:
    """Σₘ (−½)ᵐ n!/(m!(n − 2m)!) aᵐ uⁿ⁻²ᵐ."""
    u, variance = ("name", name), ("name", f"{COUNTERTERM} {name}")
    tree: Node = ("^", u, ("number", float(power)))
    for pairs in range(1, power // 2 + 1):
        term: Node = (
            "number",
            (-0.5) ** pairs * math.perm(power, 2 * pairs) / math.factorial(pairs),
        )
        for base, exponent in ((variance, pairs), (u, power - 2 * pairs)):
            term = ("*", term, ("^", base, ("number", float(exponent)))) if exponent else term
        tree = ("+", tree, term)
    return tree


def _power(node: Node) -> tuple[str, int] | None:
    """The name and the exponent of u, u^3 or u*u^2."""
    if node[0] == "name":
        return node[1], 1
    if node[0] == "^" and node[2][0] == "number" and (base := _power(node[1])):
        return (
            (base[0], base[1] * int(node[2][1])) if node[2][1] in range(_MOST_POWER + 1) else None
        )
    if node[0] == "*" and (a := _power(node[1])) and (b := _power(node[2])) and a[0] == b[0]:
        return a[0], a[1] + b[1]
    return None


def ordered(node: Node, fields: Collection[str]) -> Node | None:
    """None unless it is a sum of whole powers of one field or derivative each."""

    def reads(part: Node) -> bool:
        return any(name.split()[-1] in fields for name in names(part))

    if not reads(node):
        return node
    if (found := _power(node)) is not None:
        return _hermite(*found) if found[1] <= _MOST_POWER and COUNTERTERM not in found[0] else None
    kind, *operands = node
    scaled = (kind == "*" and not all(map(reads, operands))) or (
        kind == "/" and not reads(operands[1])
    )
    if kind not in ("+", "-", "negate") and not scaled:
        return None
    parts = [ordered(operand, fields) for operand in operands]
    return None if None in parts else (kind, *parts)
