"""Formulas that are linear in some names: the fields of a linear part, or the noises."""

from collections.abc import Collection

from .tree import ONE, ZERO, Node, names


def reads(node: Node, unknowns: Collection[str]) -> bool:
    return any(name.split()[-1] in unknowns for name in names(node))


def _vanishes(node: Node) -> bool:
    """Whether a parameter of 0 switches this term off."""
    factors = {"*": node[1:], "/": node[1:2], "negate": node[1:]}.get(node[0], ())
    return node == ZERO or any(map(_vanishes, factors))


def offender(node: Node, unknowns: Collection[str]) -> Node | None:
    """A term that is not one of the `unknowns` times something free of them, if there is one."""
    kind, *operands = node
    if _vanishes(node):
        return None
    if not reads(node, unknowns):
        return node
    if kind == "name":
        return None
    if kind == "outer":
        return offender(operands[1], unknowns)
    if kind in ("+", "-", "negate"):
        return next(filter(None, (offender(term, unknowns) for term in operands)), None)
    if kind == "*" and reads(operands[1], unknowns):
        operands.reverse()
    scaled = kind in ("*", "/") and not reads(operands[1], unknowns) and operands[1] != ZERO
    if scaled or (kind == "^" and operands[1] == ONE):
        return offender(operands[0], unknowns)
    return node


def terms_in(node: Node, unknown: str) -> Node:
    """Of a linear formula, just the terms that have `unknown`."""
    kind, *operands = node
    if _vanishes(node) or not reads(node, [unknown]):
        return ZERO
    if kind == "name":
        return node
    if kind in ("+", "-"):
        left, right = (terms_in(operand, unknown) for operand in operands)
        if ZERO in (left, right):
            return left if right == ZERO else right if kind == "+" else ("negate", right)
        return (kind, left, right)
    inner = [isinstance(part, tuple) and reads(part, [unknown]) for part in operands]
    parts = [terms_in(p, unknown) if own else p for p, own in zip(operands, inner, strict=True)]
    return ZERO if ZERO in parts else (kind, *parts)


def times(a: Node, b: Node) -> Node:
    return b if a == ONE else a if b == ONE else ("*", a, b)


def factor_of(node: Node, unknown: str) -> Node:
    """What multiplies `unknown` in a linear formula with no derivative of it."""

    def without(part: Node) -> Node:
        if part[0] == "name":
            return ONE if part[1] == unknown else part
        kind, *operands = (without(p) if isinstance(p, tuple) else p for p in part)
        return times(*operands) if kind == "*" else (kind, *operands)

    return without(terms_in(node, unknown))


def total(terms: Collection[Node]) -> Node:
    result = ZERO
    for term in terms:
        result = term if result == ZERO else result if term == ZERO else ("+", result, term)
    return result
