"""The key `linear`, as a linear part and the coefficients that shape the basis."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from .._bases.box import Box
from .._core.errors import InputError
from .._core.stored import stored_as
from .._operators.derivatives import AXES
from .._operators.linear import LaplacianFunction, LinearPart
from .._operators.symbol import Symbol, odd_between_walls
from .coefficients import Operator, Reader
from .functions import COORDINATES, OfNames, beside, with_values
from .linearity import offender, reads, terms_in, total
from .scope import Scope
from .tree import ZERO, Node, evaluate, integrals_in, names, spell


def _as_product(node: Node) -> Node:
    """lap(v) as lap*v."""
    if node[0] == "outer":
        return ("*", ("name", node[1]), _as_product(node[2]))
    if node[0] == "name" and " " in node[1]:
        word, _, rest = node[1].partition(" ")
        return ("*", ("name", word), _as_product(("name", rest)))
    return tuple(_as_product(part) if isinstance(part, tuple) else part for part in node)


def _on_a_line(node: Node) -> Node:
    """There, u_xx is the Laplacian."""
    if node[0] == "name":
        return ("name", node[1].replace("dx dx", "lap"))
    return tuple(_on_a_line(part) if isinstance(part, tuple) else part for part in node)


def _parities(node: Node, word: str) -> set[int]:
    """Whether the terms of a product of derivatives are even or odd in `word`."""
    if word not in names(node) or node[0] == "name":
        return {int(word in names(node))}
    first, *others = (_parities(part, word) for part in node[1:])
    if node[0] in ("*", "/", "^"):
        return {a ^ b for a in first for b in others[0]}
    return first.union(*others)


@stored_as("Matrix", "rows", "variables", "odd", "others")
class Matrix:
    """Formulas in `lap`, `dx`, `dy` and `dz` as a `Symbol`'s function. The fields count as 1."""

    def __init__(self, rows: Sequence[Sequence[Node]], others: Mapping[str, Any]) -> None:
        self.rows, self.others = tuple(map(tuple, rows)), dict(others)
        entries = [entry for row in rows for entry in row]
        self.variables = ("lap", *(word for word in AXES if any(word in names(e) for e in entries)))
        self.odd = tuple(w for w in AXES if any(1 in _parities(entry, w) for entry in entries))

    def __call__(self, *arguments: Tensor) -> list[list[Any]]:
        values = {n: beside(v, arguments[0], arguments[0].dim()) for n, v in self.others.items()}
        values |= dict(zip(self.variables, arguments, strict=True))
        return [[evaluate(entry, values) for entry in row] for row in self.rows]

    def as_text(self) -> str:
        tensors = {name: value for name, value in self.others.items() if isinstance(value, Tensor)}
        return with_values([total(row) for row in self.rows], tensors)


class LinearTerms:
    """`operators` has, for each field, what its basis must be the eigenbasis of, if anything."""

    def __init__(
        self, given: Sequence[tuple[str, Any]], shared: bool, scope: Scope, frame: Box
    ) -> None:
        """A formula that is `shared` by several fields cannot name any of them."""
        self.scope, self.frame, self.fields = scope, frame, list(scope.fields)
        self.labels = [label for label, _ in given]
        self.varying = {*COORDINATES, *scope.tables}
        self.trees = [
            self._parsed(f, shared, *item) for f, item in zip(self.fields, given, strict=True)
        ]
        self.typed = tuple(self.trees)
        self.rows = [
            self._by_source(f, tree) for f, tree in zip(self.fields, self.trees, strict=True)
        ]
        self.operators: list[Operator | None] = [None] * len(self.fields)
        for group in self._coupled_groups():
            if any(names(self.trees[row]) & self.varying for row in group):
                self._separate(group)

    def _parsed(self, field: str, shared: bool, label: str, text: Any) -> Node:
        count, fields = self.frame.coordinates, [field] if shared else self.fields
        variables, words = ["lap", *COORDINATES[:count]], [*AXES[:count], "lap"]
        tree = self.scope.parse(label, text, variables, fields, words)
        if integrals_in(tree):
            raise InputError(
                f"{label}: an integral cannot be used here. Move that term to the drift."
            )
        if reads(tree, fields) and (term := offender(tree, fields)):
            fix = "Move it to the drift."
            if not reads(term, fields):
                fix = f"Write {field} in every term or in none, and move a source to the drift."
            raise InputError(f"{label} is not linear in {field}, because of {spell(term)}. {fix}")
        if not reads(tree, fields) and names(_as_product(tree)) & set(AXES):
            raise InputError(f"{label} differentiates no field. Write dx({field}), and so on.")
        return _on_a_line(tree) if count == 1 else tree

    def _by_source(self, field: str, tree: Node) -> list[Node]:
        if reads(tree, self.fields):
            return [terms_in(tree, source) for source in self.fields]
        return [tree if source == field else ZERO for source in self.fields]

    def _coupled_groups(self) -> list[list[int]]:
        groups: list[set[int]] = []
        for number, row in enumerate(self.rows):
            own = {number, *(source for source, entry in enumerate(row) if entry != ZERO)}
            groups = [
                *(g for g in groups if not g & own),
                own.union(*(g for g in groups if g & own)),
            ]
        return [sorted(group) for group in groups]

    def _separate(self, group: Sequence[int]) -> None:
        """Take the one operator that the coupled fields share out of their formulas."""
        label, found = self.labels[group[0]], set()
        if self.frame.coordinates > 1:
            raise InputError(
                f"{label} has a coefficient that varies in space, which it can integrate exactly "
                "in one dimension only. Keep a constant part, and move the rest to the drift."
            )
        for row in group:
            for source in (source for source in group if self.rows[row][source] != ZERO):
                reader = Reader(self.labels[row], self.fields[source], self.varying)
                operator, self.rows[row][source] = reader.split(self.rows[row][source])
                found |= {operator} - {None}
        if len(found) > 1:
            raise InputError(
                f"{label} couples fields whose derivatives have different coefficients in x, so "
                "that they do not share their modes. Move the coupling to the drift."
            )
        for field in group:
            self.operators[field] = next(iter(found), None)
            self.trees[field] = self.rows[field][field]

    def part(self, is_complex: bool) -> list[LinearPart] | LinearPart:
        rows = [[_as_product(entry) for entry in row] for row in self.rows]
        tensors = self.scope.tensors(*(entry for row in rows for entry in row))
        matrix = Matrix(rows, tensors | dict.fromkeys(self.fields, 1.0))
        for word in matrix.odd:
            if self.frame.is_scattered or not self.frame.extents[AXES.index(word)][2]:
                raise InputError(odd_between_walls("problem.linear", word))
        if is_complex or len(matrix.variables) > 1 or len(self._coupled_groups()) < len(rows):
            return Symbol(matrix)
        others = [
            self.scope.tensors(t) | {f: 1.0} for f, t in zip(self.fields, self.trees, strict=True)
        ]
        each = zip(map(_as_product, self.trees), others, strict=True)
        return [LaplacianFunction(OfNames(tree, ["lap"], values)) for tree, values in each]
