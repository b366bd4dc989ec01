"""Trees as the functions that operators take.

Each holds its trees as they were written, and that is what keys and pickles see. What is lowered
from them is private, and is made anew when a pickle is opened.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, NamedTuple, cast

import torch
from torch import Tensor

from .._bases.box import Box, box_of, domain_of
from .._bases.domain import Domain
from .._bases.product_rule import Cofactor
from .._bases.space import Space
from .._core.complex_pairs import Split
from .._core.stored import stored_as
from .._core.types import Scalar
from .._core.wording import assignments, function_text
from .._operators import derivatives
from .._operators.facts import Facts
from .._operators.inputs import Input
from .._operators.locations import Location
from .._operators.table import Table
from .._operators.usage import Usage
from ..spectra import Spectrum
from .analysis import facts_from, is_apart
from .by_factors import coefficients_by_factors
from .calculus import partial_derivative
from .context import Context, IntegralRule
from .evaluation import Evaluation, FormulaValue, evaluate
from .lowering import Lowered
from .parameters import Parameter, beside
from .released import StoredTree, from_stored, to_stored, written_derivatives
from .spelling import spell
from .tree import ZERO, At, Field, Integral, Name, Node, contains, names_in, substituted, walk
from .whole_terms import is_uniform

Coordinates = Annotated[Tensor, "[coordinates] *points"]
PickledState = dict[str, Any]


def with_values(trees: Sequence[Node], values: Mapping[str, Parameter]) -> str:
    """The trees as text, with the values of the parameters in them."""
    text = spell(trees[0]) if len(trees) == 1 else f"[{', '.join(map(spell, trees))}]"
    names = names_in(*trees)
    used = {n: value for n, value in values.items() if n in names and not isinstance(value, Box)}
    return f"{text} with {assignments(used)}" if used else text


def uniform_names(parameters: Mapping[str, Parameter]) -> set[str]:
    """The names whose values are the same at all points."""
    return {"t", *(name for name, value in parameters.items() if not isinstance(value, Table))}


@stored_as(
    "Formulas",
    "fields",
    "dimensions",
    "parameters",
    "derivatives",
    trees="_stored_trees",
    prefixes="_stored_prefixes",
    splits="_stored_splits",
)
class Formulas:
    """One formula for each field, called as f(t, x, u, *derivatives, *extra_inputs).

    Complex fields come and go as their real and imaginary parts.

    Args:
        trees: The formulas.
        fields: The names of the fields that they may read.
        domain: Where they are evaluated.
        parameters: The tensors and tables that they read.
        is_complex: Whether the fields are complex.
        label: What errors call them.
        rule: How their integrals are taken.
    """

    def __init__(
        self,
        trees: Sequence[Node],
        fields: Sequence[str],
        domain: Domain,
        parameters: Mapping[str, Parameter],
        is_complex: bool = False,
        label: str = "The formula",
        rule: IntegralRule = IntegralRule.ON_GRID,
    ) -> None:
        self.fields = tuple(fields)
        self.dimensions = domain.mode_axes
        self.parameters = dict(parameters)
        self._trees = tuple(trees)
        self._rule = rule
        self._context = Context(label, domain, self.fields, self.parameters, is_complex)
        # Only those that are written. The chain rule adds to `extra_inputs`.
        self.derivatives = written_derivatives(*map(self._context.gathered, trees))
        if not domain.is_laplacian:
            self.derivatives = tuple(text for text in self.derivatives if "invlap" not in text)
        listed = [derivatives.parse(text) for text in self.derivatives]
        self._lowered = Lowered(trees, self._context, rule, listed)
        self._facts = facts_from(self._lowered.trees, self._context)

    @property
    def facts(self) -> Facts:
        return self._facts

    @property
    def usage(self) -> Usage:
        return self._lowered.usage

    @property
    def extra_inputs(self) -> Sequence[Input]:
        """What it takes after the written `derivatives`."""
        return self._lowered.extra_inputs

    @property
    def is_complex(self) -> bool:
        return self._context.is_complex

    @property
    def reads_x(self) -> bool:
        """Whether it has a coordinate or a table."""
        return bool(names_in(*self._trees) & {*derivatives.COORDINATES, *self._context.tables})

    @property
    def has_integrals(self) -> bool:
        return contains(Integral, *self._trees)

    @property
    def is_total(self) -> bool:
        """Whether integrals and point values leave nothing that depends on x, as in at(u, 0)^2."""
        uniform = uniform_names(self.parameters)
        reduces = contains((Integral, At), *self._trees)
        return reduces and all(is_uniform(tree, uniform) for tree in self._trees)

    def degree_at(self, locations: Sequence[Location]) -> int | None:
        """Its degree as a polynomial in the fields' values at these `locations`, if it is one."""
        apart: dict[Node, Node] = {
            node: Name("t") for node in walk(*self._trees) if is_apart(node, locations)
        }
        degrees = [substituted(tree, apart).degree for tree in self._trees]
        return None if None in degrees else max(cast(list[int], degrees))

    def with_integrals_from_state(self) -> "Formulas":
        """The same formulas, which take their integrals as extra inputs."""
        if not self.has_integrals:
            return self
        context = self._context
        return Formulas(
            self._trees,
            self.fields,
            context.domain,
            self.parameters,
            context.is_complex,
            context.label,
            IntegralRule.FROM_STATE,
        )

    def _evaluated_by(self, lowered: Lowered) -> "Formulas":
        other = object.__new__(Formulas)
        vars(other).update(vars(self), _lowered=lowered)
        return other

    def _projected_on(self, space: Space, label: str, cofactor: Cofactor) -> "Formulas":
        """These formulas on the grid of `space`, with its unresolved profiles projected."""
        return self._evaluated_by(self._lowered._projected_on(space, label, cofactor))

    def _coefficients_on(self, space: Space, label: str) -> Tensor | None:
        """Their projection at t = 0 and u = 0, unless that needs their values on the whole grid."""
        return coefficients_by_factors(self._lowered, self._context, space, label)

    def _sampled_part(self) -> "Formulas | None":
        """The terms that vary in x by more than a factor, which no projection mends, if any."""
        part = self._lowered._sampled_part()
        return None if part is None else self._evaluated_by(part)

    def _without_source(self) -> "SourceApart | None":
        """Their terms in x alone and the others, if there are both and those are a polynomial."""
        lowered = self._lowered
        if not lowered._reads_x:
            return None
        sources, rests = zip(*map(lowered._separation.source_and_rest, lowered.trees), strict=True)
        rest = self._evaluated_by(lowered._with_trees(rests, {}))
        if rest.usage.polynomial is None or all(tree == ZERO for tree in sources):
            return None
        rest._trees = rests
        rest._facts = facts_from(rests, self._context)
        return SourceApart(self._evaluated_by(lowered._with_trees(sources, {})), rest)

    def _times_own_slopes(self) -> "Formulas":
        """Each of these real formulas, times its derivative by its own field."""
        pairs = zip(self._lowered.trees, self.fields, strict=True)
        trees = [tree * partial_derivative(tree, Field(field)) for tree, field in pairs]
        return Formulas(trees, self.fields, self._context.domain, self.parameters)

    def evaluated(self, t: Scalar, x: Coordinates, *inputs: Tensor) -> list[FormulaValue]:
        """The value of each formula, a complex one as a `Pair`."""
        return self._lowered(t, x, *inputs)

    def __call__(self, t: Scalar, x: Coordinates, *inputs: Tensor) -> Sequence[FormulaValue]:
        results = self._lowered(t, x, *inputs)
        return Split(results) if self._context.is_complex else results

    def of_x(self, x: Coordinates) -> Sequence[FormulaValue]:
        return self(x.new_zeros(()), x)

    def of_t_x(self, t: Scalar, x: Coordinates) -> Sequence[FormulaValue]:
        return self(t, x)

    def as_text(self) -> str:
        return with_values(self._trees, self.parameters)

    @property
    def _stored_trees(self) -> tuple[StoredTree, ...]:
        return tuple(map(to_stored, self._trees))

    @property
    def _stored_prefixes(self) -> tuple[str, ...]:
        return ("", *(f"{words} " for words in self.derivatives))

    @property
    def _stored_splits(self) -> bool | None:
        return self.is_complex or None

    def __getstate__(self) -> PickledState:
        return {
            "trees": self._stored_trees,
            "fields": self.fields,
            "_box": box_of(self._context.domain),
            "parameters": self.parameters,
            "splits": self._stored_splits,
            "rule": self._rule.name,
        }

    def __setstate__(self, state: PickledState) -> None:
        fields = state["fields"]
        trees = [from_stored(tree, fields) for tree in state["trees"]]
        domain = domain_of(state["_box"], fixed=True)
        rule = IntegralRule[state.get("rule", "ON_GRID")]
        is_complex = bool(state["splits"])
        Formulas.__init__(self, trees, fields, domain, state["parameters"], is_complex, rule=rule)


class SourceApart(NamedTuple):
    """Two formulas with the arguments of their sum. The `source` reads only x and parameters."""

    source: Formulas
    rest: Formulas


@stored_as("OfNames", "variables", "others", tree="_stored_tree")
class FunctionOfNames:
    """A formula as a function of its `variables`, in order. `others` has the other names."""

    def __init__(
        self, tree: Node, variables: Sequence[str], others: Mapping[str, Parameter]
    ) -> None:
        self.variables = tuple(variables)
        self.others = dict(others)
        self._tree = tree
        self._evaluation = Evaluation([self._as_evaluated(tree)])

    def _as_evaluated(self, tree: Node) -> Node:
        return tree

    def __call__(self, *arguments: Tensor) -> Tensor:
        """Its value, which the parts that call it also take as a number or a `Pair`."""
        like = arguments[0] if arguments else torch.zeros((), dtype=torch.float64)
        values = {name: beside(value, like, len(arguments)) for name, value in self.others.items()}
        values.update(zip(self.variables, arguments, strict=True))
        return cast(Tensor, self._evaluation.by_name(values)[0])

    def as_text(self) -> str:
        return with_values([self._tree], self.others)

    @property
    def _stored_tree(self) -> StoredTree:
        return to_stored(self._tree)

    def __getstate__(self) -> PickledState:
        return {"tree": self._stored_tree, "variables": self.variables, "others": self.others}

    def __setstate__(self, state: PickledState) -> None:
        tree = from_stored(state["tree"])
        FunctionOfNames.__init__(self, tree, state["variables"], state["others"])


@stored_as("LearnedSpectrum", "kind", "trees", "tensors")
class LearnedSpectrum(Spectrum):
    """A spectrum whose arguments are formulas in tensors that an optimiser changes."""

    def __init__(
        self,
        kind: Callable[..., Spectrum],
        trees: Mapping[str, Node],
        tensors: Mapping[str, Tensor],
    ) -> None:
        super().__init__()
        self.kind = kind
        # They are read once in a run, so they stay in their stored form.
        self.trees = {key: to_stored(tree) for key, tree in trees.items()}
        self.tensors = dict(tensors)

    def _now(self, like: Tensor) -> Spectrum:
        values = {name: tensor.to(like) for name, tensor in self.tensors.items()}
        arguments = {key: evaluate(from_stored(tree), values) for key, tree in self.trees.items()}
        return self.kind(**arguments)

    def forward(self, k2: Tensor, dimensions: int) -> Tensor:
        return self._now(k2).to(k2.device)(k2, dimensions)

    def as_text(self) -> str:
        return function_text(self._now(self.amplitude))
