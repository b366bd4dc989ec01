"""A linear part whose coefficients vary in x, as a multiple of ∂ₓ(D ∂ₓu) + Vu plus a constant."""

from collections.abc import Collection
from typing import NamedTuple, NoReturn

from .._core.errors import InputError
from .linearity import reads, times, total
from .tree import ONE, ZERO, Node, names, spell

_ORDERS = {"dx": 1, "lap": 2}


class _Term(NamedTuple):
    """factor·∂ᵒᵘᵗᵉʳ(profile·∂ⁱⁿⁿᵉʳu), where only `profile` depends on x."""

    factor: Node
    profile: Node = ONE
    inner: int = 0
    outer: int = 0


class Operator(NamedTuple):
    diffusivity: Node
    potential: Node


class Reader:
    """Of one field's terms in a linear part. `varying` has x and the names of the tables."""

    def __init__(self, label: str, field: str, varying: Collection[str]) -> None:
        self.label, self.field, self.varying = label, field, set(varying)

    def _refuse(self, node: Node) -> NoReturn:
        u = self.field
        raise InputError(
            f"{self.label} cannot integrate {spell(node)} exactly. Where coefficients vary in x, "
            f"it takes a multiple of dx(D*dx({u})) + V*{u} with real D and V, plus a constant "
            f"times {u}. Write the term so, or move it to the drift."
        )

    def _factors(self, node: Node) -> tuple[Node, Node]:
        """As a product of what is the same everywhere and what is not."""
        kind, *operands = node
        if not names(node) & self.varying:
            return node, ONE
        if kind == "negate":
            factor, profile = self._factors(operands[0])
            return ("negate", factor), profile
        if kind not in ("*", "/"):
            return ONE, node
        pairs = zip(*map(self._factors, operands), strict=True)
        factor, profile = (
            times(a, b) if kind == "*" or b == ONE else ("/", a, b) for a, b in pairs
        )
        return factor, profile

    def _applied(self, node: Node) -> Node:
        """`nu*lap - V` as `nu*lap(u) - V*u`."""
        kind, *operands = node
        if "lap" not in names(node):
            return ("*", node, ("name", self.field))
        if kind == "name":
            return ("name", f"lap {self.field}")
        own = ["lap" in names(operand) for operand in operands]
        if kind in ("+", "-", "negate"):
            return (kind, *map(self._applied, operands))
        if (kind, own) not in (("*", [True, False]), ("*", [False, True]), ("/", [True, False])):
            self._refuse(node)
        return (kind, *(self._applied(p) if o else p for p, o in zip(operands, own, strict=True)))

    def _terms(self, node: Node) -> list[_Term]:
        kind, *operands = node
        if kind == "name":
            return [_Term(ONE, inner=sum(_ORDERS[word] for word in operands[0].split()[:-1]))]
        if kind == "outer":
            order, terms = _ORDERS[operands[0]], self._terms(operands[1])
            return [
                t._replace(inner=t.inner + order)
                if t.profile == ONE
                else t._replace(outer=t.outer + order)
                for t in terms
            ]
        if kind in ("+", "-"):
            right = operands[1] if kind == "+" else ("negate", operands[1])
            return [*self._terms(operands[0]), *self._terms(right)]
        if kind == "^":
            return self._terms(operands[0])
        operands = [*operands, ("number", -1.0)] if kind == "negate" else operands
        own, other = operands if reads(operands[0], [self.field]) else operands[::-1]
        factor, profile = self._factors(("/", ONE, other) if kind == "/" else other)
        terms = self._terms(own)
        if "lap" in names(other) or (profile != ONE and any(term.outer for term in terms)):
            self._refuse(node)
        return [
            t._replace(factor=times(factor, t.factor), profile=times(profile, t.profile))
            for t in terms
        ]

    def split(self, tree: Node) -> tuple[Operator | None, Node]:
        """The operator, if there is a derivative, and the formula with `lap` standing for it."""
        terms = self._terms(tree if reads(tree, [self.field]) else self._applied(tree))
        flux = [t for t in terms if t[2:] == (1, 1) or t[1:] == (ONE, 2, 0)]
        growth = [t for t in terms if t[2:] == (0, 0) and t.profile != ONE]
        constant = [t for t in terms if t[1:] == (ONE, 0, 0)]
        if len(flux) + len(growth) + len(constant) < len(terms) or (growth and not flux):
            self._refuse(tree)
        shift = total([term.factor for term in constant])
        if not flux:
            return None, shift
        scale = flux[0].factor

        def relative(each: list[_Term]) -> Node:
            shares = [ONE if t.factor == scale else ("/", t.factor, scale) for t in each]
            return total([times(s, t.profile) for s, t in zip(shares, each, strict=True)])

        operator = Operator(relative(flux), relative(growth) if growth else ZERO)
        return operator, total([times(scale, ("name", "lap")), shift])
