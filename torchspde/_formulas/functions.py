"""Trees as the functions that operators take."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._bases.axis import Grid, Nodes
from .._bases.box import Box
from .._bases.space import Space
from .._core.complex_pairs import Pair, Split, by_part
from .._core.errors import InputError
from .._core.stored import stored_as
from .._operators.derivatives import AXES
from .._operators.drift import PointwiseDrift
from .._operators.table import Table
from .._operators.wording import assignments, function_text
from ..spectra import Spectrum
from .integrals import Integrals, NonlocalDrift, grids_of, integrate
from .tree import ZERO, Node, evaluate, integrals_in, names, spell, walk

COORDINATES = ("x", "y", "z")


def with_values(trees: Sequence[Node], values: Mapping[str, Any]) -> str:
    text = spell(trees[0]) if len(trees) == 1 else f"[{', '.join(map(spell, trees))}]"
    used = {name: values[name] for name in values if any(name in names(tree) for tree in trees)}
    return f"{text} with {assignments(used)}" if used else text


def beside(value: Any, like: Tensor, dimensions: int) -> Any:
    """A parameter, ready to meet tensors such as `like` that end in so many axes."""
    if isinstance(value, Table):
        return value._at(like)
    if not isinstance(value, Tensor) or (value.dim() == 0 and value.dtype == torch.float64):
        return value.to(like.device) if isinstance(value, Tensor) else value
    value = value.to(like)
    return value[(..., *[None] * (dimensions - 1))] if value.dim() == 2 else value


@stored_as(
    "Formulas", "trees", "fields", "dimensions", "parameters", "derivatives", "prefixes", "splits"
)
class Formulas:
    """One formula per field, called as f(t, x, u, *derivatives)."""

    def __init__(
        self,
        trees: Sequence[Node],
        fields: Sequence[str],
        box: Box,
        parameters: Mapping[str, Any],
        is_complex: bool = False,
    ) -> None:
        self.trees, self.fields, self.dimensions = tuple(trees), tuple(fields), box.dimensions
        # Whether it takes and gives each field as its real and imaginary parts.
        self.splits = is_complex or None
        self._box, self._integrals = box, integrals_in(*trees)
        # While a step runs, the integrals that it has taken on a grid of its own.
        self._held: dict[Node, Tensor] | None = None
        self.parameters = dict(parameters)
        used = {name for tree in trees for name in names(tree)}
        self.derivatives = tuple(sorted({name.rpartition(" ")[0] for name in used} - {""}))
        self.prefixes = ("", *(f"{words} " for words in self.derivatives))

    def _values(self, t: Any, x: Tensor, *inputs: Tensor) -> dict[Any, Any]:
        values = {name: beside(v, x, self.dimensions) for name, v in self.parameters.items()}
        values["t"] = t
        for axis in range(count := self._box.coordinates):
            values[COORDINATES[axis]] = x[axis] if count > 1 else x
        for prefix, u in zip(self.prefixes, inputs, strict=False):
            for index, field in enumerate(self.fields):
                values[prefix + field] = self.field_of(u, index)
        return values

    def field_of(self, u: Tensor, index: int) -> Any:
        if self.splits:
            return Pair(u[2 * index], u[2 * index + 1])
        return u[index] if len(self.fields) > 1 else u

    def integrals(
        self, grids: Sequence[Grid | Nodes], t: Any, x: Tensor, *inputs: Tensor
    ) -> dict[Node, Tensor]:
        values = self._values(t, x, *inputs)
        for node in self._integrals:
            inner = evaluate(node[1], values)
            values[node] = by_part(lambda part: integrate(part, self._box, grids, x), inner)
        return {node: values[node] for node in self._integrals}

    def evaluated(self, t: Any, x: Tensor, *inputs: Tensor) -> list[Any]:
        values = self._values(t, x, *inputs)
        if self._integrals:
            values |= self._held or self.integrals(grids_of(self._box, x), t, x, *inputs)
        return [evaluate(tree, values) for tree in self.trees]

    def __call__(self, t: Any, x: Tensor, *inputs: Tensor) -> Any:
        results = self.evaluated(t, x, *inputs)
        return Split(results) if self.splits else results

    def integrals_on(self, space: Space) -> Integrals | None:
        return Integrals(self, space) if self._integrals else None

    @property
    def is_total(self) -> bool:
        """Whether integrals leave nothing that depends on x, as in sqrt(integral(u^2))."""
        uniform = uniform_names(self.parameters)
        return bool(self._integrals) and all(_is_uniform(tree, uniform) for tree in self.trees)

    def of_x(self, x: Tensor) -> Any:
        return self(x.new_zeros(()), x)

    def of_t_x(self, t: Any, x: Tensor) -> Any:
        return self(t, x)

    @property
    def reads_x(self) -> bool:
        tables = [name for name, value in self.parameters.items() if isinstance(value, Table)]
        return any(names(tree) & {*COORDINATES, *tables} for tree in self.trees)

    def as_text(self) -> str:
        return with_values(self.trees, self.parameters)


@stored_as("OfNames", "tree", "variables", "others")
class OfNames:
    """A formula as a function of its variables, in order."""

    def __init__(self, tree: Node, variables: Sequence[str], others: Mapping[str, Any]) -> None:
        self.tree, self.variables, self.others = tree, tuple(variables), dict(others)

    def __call__(self, *arguments: Tensor) -> Any:
        like = arguments[0] if arguments else torch.zeros((), dtype=torch.float64)
        others = {n: beside(v, like, len(arguments)) for n, v in self.others.items()}
        return evaluate(self.tree, others | dict(zip(self.variables, arguments, strict=True)))

    def as_text(self) -> str:
        return with_values([self.tree], self.others)


@stored_as("LearnedSpectrum", "kind", "trees", "tensors")
class LearnedSpectrum(Spectrum):
    """A spectrum whose arguments are formulas in tensors that an optimiser changes."""

    def __init__(self, kind: Any, trees: Mapping[str, Node], tensors: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.kind, self.trees, self.tensors = kind, dict(trees), dict(tensors)

    def _now(self, like: Tensor) -> Spectrum:
        values = {name: tensor.to(like) for name, tensor in self.tensors.items()}
        return self.kind(**{key: evaluate(tree, values) for key, tree in self.trees.items()})

    def forward(self, k2: Tensor, dimensions: int) -> Tensor:
        return self._now(k2).to(k2.device)(k2, dimensions)

    def as_text(self) -> str:
        return function_text(self._now(self.amplitude))


def _has_outer(node: Node) -> bool:
    return any(part[0] == "outer" for part in walk(node))


def uniform_names(parameters: Mapping[str, Any]) -> set[str]:
    return {"t", *(name for name, value in parameters.items() if not isinstance(value, Table))}


def _is_uniform(node: Node, uniform: set[str]) -> bool:
    """Whether it is the same at all points, given the names that are."""
    if node[0] == "name":
        return node[1] in uniform
    parts = [part for part in node[1:] if isinstance(part, tuple) and node[0] != "integral"]
    return not _has_outer(node) and all(_is_uniform(part, uniform) for part in parts)


def by_outer(label: str, node: Node, uniform: set[str]) -> list[tuple[str | None, Node]]:
    """The formula as a sum of terms, each with at most one derivative around it."""
    kind, *operands = node
    if not _has_outer(node):
        return [(None, node)]
    if kind == "outer" and operands[0] != "invlap" and not _has_outer(operands[1]):
        return [(operands[0], operands[1])]
    if kind == "+":
        return [term for side in operands for term in by_outer(label, side, uniform)]
    if kind == "-":
        return by_outer(label, ("+", operands[0], ("negate", operands[1])), uniform)
    if kind == "*" and _has_outer(operands[1]):
        operands.reverse()
    factors = operands[1:]
    if kind in ("negate", "*", "/") and all(_is_uniform(f, uniform) for f in factors):
        terms = by_outer(label, operands[0], uniform)
        return [(outer, (kind, term, *factors)) for outer, term in terms]
    raise InputError(
        f"{label}: a derivative of an expression must be a whole term, such as -0.5*dx(u^2) or "
        "lap(u^3). Elsewhere, differentiate the fields themselves, as in u*dx(u) or dy(invlap(u))."
    )


def with_outer_derivatives(node: Node, uniform: set[str]) -> Node:
    """Whole terms such as -v*dx(u) as derivatives of expressions, which a wall's flux counts."""
    kind, *operands = node
    if kind == "name":
        word, _, rest = operands[0].partition(" ")
        return ("outer", word, ("name", rest)) if rest and word in (*AXES, "lap") else node
    scaled = kind in ("*", "/") and _is_uniform(operands[1], uniform)
    if (
        kind in ("+", "-", "negate")
        or scaled
        or (kind == "*" and _is_uniform(operands[0], uniform))
    ):
        return (kind, *(with_outer_derivatives(operand, uniform) for operand in operands))
    return node


def drift_terms(
    label: str,
    trees: Sequence[Node],
    fields: Sequence[str],
    box: Box,
    parameters: Mapping[str, Any],
    is_complex: bool = False,
) -> list[PointwiseDrift]:
    uniform = uniform_names(parameters)
    groups: dict[str | None, list[Node]] = {}
    for index, tree in enumerate(trees):
        for outer, term in by_outer(label, tree, uniform) if tree != ZERO else []:
            group = groups.setdefault(outer, [ZERO] * len(trees))
            group[index] = term if group[index] == ZERO else ("+", group[index], term)
    functions = {
        o: Formulas(group, fields, box, parameters, is_complex) for o, group in groups.items()
    }
    return [
        (NonlocalDrift if f._integrals else PointwiseDrift)(f, f.derivatives, outer)
        for outer, f in functions.items()
    ]
