"""The formula of a linear part, as a function of the Laplacian."""

from collections.abc import Mapping

from torch import Tensor

from .._errors import InputError
from .functions import OfNames
from .tree import ZERO, Node, names, spell


def _as_product(node: Node) -> Node:
    """lap(v) as lap*v."""
    if node[0] == "outer":
        return ("*", ("name", "lap"), _as_product(node[2]))
    if node[0] == "name" and " " in node[1]:
        return ("*", ("name", "lap"), _as_product(("name", node[1].partition(" ")[2])))
    return tuple(_as_product(part) if isinstance(part, tuple) else part for part in node)


def _reads(node: Node, field: str) -> bool:
    return any(name.split()[-1] == field for name in names(node))


def _vanishes(node: Node) -> bool:
    """Whether a parameter of 0 switches this term off."""
    factors = {"*": node[1:], "/": node[1:2], "negate": node[1:]}.get(node[0], ())
    return node == ZERO or any(map(_vanishes, factors))


def _offender(node: Node, field: str) -> Node | None:
    """A term that is not the field times something free of it, if there is one."""
    kind, *operands = node
    if _vanishes(node):
        return None
    if not _reads(node, field):
        return node
    if kind == "name":
        return None
    if kind == "outer":
        return _offender(operands[1], field)
    if kind in ("+", "-", "negate"):
        return next(filter(None, (_offender(term, field) for term in operands)), None)
    if kind == "*" and _reads(operands[1], field):
        operands.reverse()
    scaled = kind in ("*", "/") and not _reads(operands[1], field) and operands[1] != ZERO
    if scaled or (kind == "^" and operands[1] == ("number", 1.0)):
        return _offender(operands[0], field)
    return node


def symbol(label: str, tree: Node, field: str, parameters: Mapping[str, Tensor]) -> OfNames:
    """Either every term has the field, as in `nu*lap(u) - u`, or none has, as in `nu*lap - 1`."""
    if _reads(tree, field) and (term := _offender(tree, field)):
        fix = "Move it to the drift."
        if not _reads(term, field):
            fix = f"Write {field} in every term or in none, and move a source to the drift."
        raise InputError(f"{label} is not linear in {field}, because of {spell(term)}. {fix}")
    return OfNames(_as_product(tree), ["lap"], {**parameters, field: 1.0})
