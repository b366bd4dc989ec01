"""Trees as the functions that operators take."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from .._errors import InputError
from .._operators.drift import PointwiseDrift
from .._operators.wording import assignments
from .tree import ZERO, Node, evaluate, names, spell, walk

COORDINATES = ("x", "y", "z")


def _with_values(trees: Sequence[Node], values: Mapping[str, Any]) -> str:
    text = spell(trees[0]) if len(trees) == 1 else f"[{', '.join(map(spell, trees))}]"
    used = {name: values[name] for name in values if any(name in names(tree) for tree in trees)}
    return f"{text} with {assignments(used)}" if used else text


class Formulas:
    """One formula per field, called as f(t, x, u, *derivatives)."""

    def __init__(
        self,
        trees: Sequence[Node],
        fields: Sequence[str],
        dimensions: int,
        parameters: Mapping[str, Tensor],
    ) -> None:
        self.trees, self.fields, self.dimensions = tuple(trees), tuple(fields), dimensions
        self.parameters = dict(parameters)
        used = {name for tree in trees for name in names(tree)}
        self.derivatives = tuple(sorted({name.rpartition(" ")[0] for name in used} - {""}))
        self.prefixes = ("", *(f"{words} " for words in self.derivatives))

    def __call__(self, t: Any, x: Tensor, *inputs: Tensor) -> Any:
        values = {**self.parameters, "t": t}
        for axis in range(self.dimensions):
            values[COORDINATES[axis]] = x[axis] if self.dimensions > 1 else x
        for prefix, u in zip(self.prefixes, inputs, strict=False):
            for index, field in enumerate(self.fields):
                values[prefix + field] = u[index] if len(self.fields) > 1 else u
        return [evaluate(tree, values) for tree in self.trees]

    def of_x(self, x: Tensor) -> Any:
        return self(x.new_zeros(()), x)

    def of_t_x(self, t: Any, x: Tensor) -> Any:
        return self(t, x)

    @property
    def reads_x(self) -> bool:
        return any(names(tree) & set(COORDINATES) for tree in self.trees)

    def as_text(self) -> str:
        return _with_values(self.trees, self.parameters)


class OfNames:
    """A formula as a function of its variables, in order."""

    def __init__(self, tree: Node, variables: Sequence[str], others: Mapping[str, Any]) -> None:
        self.tree, self.variables, self.others = tree, tuple(variables), dict(others)

    def __call__(self, *arguments: Tensor) -> Any:
        return evaluate(self.tree, self.others | dict(zip(self.variables, arguments, strict=True)))

    def as_text(self) -> str:
        return _with_values([self.tree], self.others)


def _has_outer(node: Node) -> bool:
    return any(part[0] == "outer" for part in walk(node))


def _by_outer(label: str, node: Node, uniform: set[str]) -> list[tuple[str | None, Node]]:
    """The formula as a sum of terms, each with at most one derivative around it."""
    kind, *operands = node
    if not _has_outer(node):
        return [(None, node)]
    if kind == "outer" and operands[0] != "invlap" and not _has_outer(operands[1]):
        return [(operands[0], operands[1])]
    if kind == "+":
        return [term for side in operands for term in _by_outer(label, side, uniform)]
    if kind == "-":
        return _by_outer(label, ("+", operands[0], ("negate", operands[1])), uniform)
    if kind == "*" and _has_outer(operands[1]):
        operands.reverse()
    factors = operands[1:]
    if kind in ("negate", "*", "/") and all(
        names(f) <= uniform and not _has_outer(f) for f in factors
    ):
        terms = _by_outer(label, operands[0], uniform)
        return [(outer, (kind, term, *factors)) for outer, term in terms]
    raise InputError(
        f"{label}: a derivative of an expression must be a whole term, such as -0.5*dx(u^2) or "
        "lap(u^3). Elsewhere, differentiate the fields themselves, as in u*dx(u) or dy(invlap(u))."
    )


def drift_terms(
    label: str,
    trees: Sequence[Node],
    fields: Sequence[str],
    dimensions: int,
    parameters: Mapping[str, Tensor],
) -> list[PointwiseDrift]:
    groups: dict[str | None, list[Node]] = {}
    for index, tree in enumerate(trees):
        for outer, term in _by_outer(label, tree, {"t", *parameters}) if tree != ZERO else []:
            group = groups.setdefault(outer, [ZERO] * len(trees))
            group[index] = term if group[index] == ZERO else ("+", group[index], term)
    functions = {o: Formulas(group, fields, dimensions, parameters) for o, group in groups.items()}
    return [PointwiseDrift(f, f.derivatives, outer) for outer, f in functions.items()]
