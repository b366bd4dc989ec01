"""From trees to a function of t, x and grid values, with a list of the inputs that it needs."""

import copy
import functools
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
from torch import Tensor

from .._bases.axis import Modes
from .._bases.domain import Domain
from .._bases.grids import Grid, Nodes, product_of
from .._bases.point_basis import PointBasis
from .._bases.product_rule import Cofactor
from .._bases.space import Space
from .._core.complex_pairs import Pair, by_part
from .._core.errors import InputError
from .._core.types import Scalar
from .._operators.derivatives import AXES, COORDINATES, COUNTERTERM, Words
from .._operators.inputs import (
    CovarianceInput,
    DerivativeInput,
    Input,
    IntegralInput,
    IntegralsOf,
    SunsetInput,
    input_for,
)
from .._operators.locations import Location, SiteFormula
from .._operators.point_values import PointInput
from .._operators.series_inputs import OperatorOn, SeriesInput
from .._operators.table import Table
from .._operators.usage import Usage
from .calculus import in_normal_order
from .context import Context, IntegralRule
from .evaluation import Evaluation, FormulaValue
from .operators import operator_of
from .parameters import beside, is_python, table_slope
from .polynomials import Polynomials
from .profile_values import ProfileProjection
from .separation import Separation
from .spelling import spell
from .spherical import COSINE
from .steps import averaged_over_cells, has_moving_step
from .tree import (
    ZERO,
    At,
    Convolution,
    Covariance,
    Derivative,
    Field,
    Integral,
    Name,
    Node,
    Number,
    Projection,
    Spectral,
    Sunset,
    apply,
    contains,
    names_in,
    peeled,
    under,
)
from .whole_terms import is_uniform

# From t, x and the inputs to the value of one node.
Getter = Callable[[Scalar, Tensor, Sequence[Tensor]], FormulaValue]
# By the number of axes, the Gauss points on each for an integral in a wall's data.
_GAUSS_POINTS = {1: 100, 2: 64, 3: 32}


class Lowered:
    """Some trees as a function f(t, x, u, *listed, *extra_inputs), which returns a value for each.

    Attributes:
        trees: The trees after the chain rule.
        extra_inputs: What they need besides the solution and the `listed` derivatives.
    """

    def __init__(
        self,
        trees: Sequence[Node],
        context: Context,
        rule: IntegralRule,
        listed: Sequence[Words] = (),
    ) -> None:
        self.trees = [context.gathered(context.chain_rule(tree)) for tree in trees]
        self._context = context
        self._rule = rule
        self._inputs = [DerivativeInput(()), *(input_for(_normal(words)) for words in listed)]
        self._projections: dict[Node, OperatorOn] = {}
        self._getters: dict[Node, Getter] = {}
        # The real fields of which each input is read.
        self._slots_read: dict[int, set[int]] = {}
        self._evaluate = self._compiled(self.trees)
        self.extra_inputs = tuple(self._inputs[1 + len(listed) :])

    def __call__(self, t: Scalar, x: Tensor, *inputs: Tensor) -> list[FormulaValue]:
        return self._evaluate(t, x, inputs)

    evaluated = __call__

    @functools.cached_property
    def usage(self) -> Usage:
        context = self._context
        plain = [name for name, value in context.parameters.items() if not is_python(value)]
        uniform = {"t", *plain} - context.tables
        has_given_integrals = self._rule is not IntegralRule.ON_GRID
        integrates = not has_given_integrals and contains(Integral, *self.trees)
        metric = None if context.domain.radius is None else COSINE
        return Usage(
            fields=tuple(frozenset(self._slots_read.get(n, ())) for n in range(len(self._inputs))),
            takes_points=integrates or self._reads_x,
            polynomial=Polynomials(uniform, has_given_integrals, metric).of_sum(*self.trees),
        )

    def _compiled(
        self, trees: Sequence[Node]
    ) -> Callable[[Scalar, Tensor, Sequence[Tensor]], list[FormulaValue]]:
        evaluation = Evaluation(trees)
        new = [node for node in evaluation.inputs if node not in self._getters]
        if self._rule is IntegralRule.FROM_STATE:
            self._getters |= self._from_state([node for node in new if isinstance(node, Integral)])
        for node in new:
            if node not in self._getters:
                self._getters[node] = self._getter(node)
        getters = [self._getters[node] for node in evaluation.inputs]
        return lambda t, x, inputs: evaluation([get(t, x, inputs) for get in getters])

    def _with_trees(self, trees: Sequence[Node], values: Mapping[Node, FormulaValue]) -> "Lowered":
        """A function with the same arguments for other trees, in which some names have `values`."""
        other = copy.copy(self)
        other.trees = list(trees)
        vars(other).pop("usage", None)
        other._getters = dict(self._getters)
        for name, value in values.items():
            other._getters[name] = functools.partial(_constant, value)
        other._evaluate = other._compiled(trees)
        return other

    @property
    def _reads_x(self) -> bool:
        return any(tree.reads({*COORDINATES, *self._context.tables}) for tree in self.trees)

    @functools.cached_property
    def _separation(self) -> Separation:
        context = self._context
        into_integrals = self._rule is IntegralRule.ON_GRID
        return Separation(context.parameters, context.chain_rule.is_complex, into_integrals)

    def _projected_on(self, space: Space, label: str, cofactor: Cofactor) -> "Lowered":
        """This function on the grid of `space`, with projections for the profiles that need them.

        `cofactor` is what its values multiply under the integral.
        """
        if space.domain.samples_profiles or not self._reads_x:
            return self
        projection = ProfileProjection(self._separation, space, label)
        trees = projection.renamed(self.trees, cofactor)
        return self._with_trees(trees, projection.values) if projection.values else self

    def _sampled_part(self) -> "Lowered | None":
        """The terms that vary in x by more than a factor, which no projection mends, if any."""
        trees = [self._separation.inseparable_part(tree) for tree in self.trees]
        return None if all(tree == ZERO for tree in trees) else self._with_trees(trees, {})

    def _getter(self, node: Node) -> Getter:
        if isinstance(node, Integral):
            return self._integral(node.operand)
        if isinstance(node, Covariance):
            return self._covariance(node)
        if isinstance(node, Sunset):
            return self._read(SunsetInput(tuple(map(self._context.fields.index, node.fields))), [0])
        if isinstance(node, At):
            return self._point_value(node)
        words, inner = peeled(node)
        if isinstance(inner, Field):
            return self._read(DerivativeInput(words), self._context.slots(inner.name))
        if isinstance(inner, Projection):
            return self._of_projection(words, inner)
        assert isinstance(inner, Name)
        return self._variable(inner.name, words)

    def _variable(self, name: str, words: Words) -> Getter:
        """The time, a coordinate, a parameter, or a slope of a table."""
        domain = self._context.domain
        parameters = self._context.parameters
        axes = domain.mode_axes
        if words:
            table = parameters[name]
            assert isinstance(table, Table)
            along = [AXES.index(word) for word in words]
            return lambda t, x, inputs: table_slope(table, x, along)
        if name == "t":
            return lambda t, x, inputs: t
        if name not in COORDINATES:
            return lambda t, x, inputs: beside(parameters[name], x, axes)
        if domain.coordinates == 1:
            return lambda t, x, inputs: x
        coordinate = COORDINATES.index(name)
        return lambda t, x, inputs: x[coordinate]

    def _read(self, wanted: Input, slots: Sequence[int]) -> Getter:
        """One field's part of an input, or a complex value from two such parts."""
        if wanted not in self._inputs:
            self._inputs.append(wanted)
        position = self._inputs.index(wanted)
        self._slots_read.setdefault(position, set()).update(slots)
        first = slots[0]
        if len(slots) == 2:
            return lambda t, x, inputs: Pair(inputs[position][first], inputs[position][first + 1])
        if self._context.real_fields > 1:
            return lambda t, x, inputs: inputs[position][first]
        return lambda t, x, inputs: inputs[position]

    def _covariance(self, node: Covariance) -> Getter:
        first_words, first = peeled(in_normal_order(node.left))
        second_words, second = peeled(in_normal_order(node.right))
        assert isinstance(first, Field) and isinstance(second, Field)
        own = self._context.fields.index(first.name)
        other = self._context.fields.index(second.name)
        fields = None if own == other else (own, other)
        return self._read(CovarianceInput(first_words, second_words, fields), [own])

    def _real_parts(self, tree: Node) -> list[Node]:
        if self._context.chain_rule.is_complex(tree):
            return [apply("re", tree), apply("im", tree)]
        return [tree]

    def _point_value(self, node: At) -> Getter:
        inputs = [
            _point_input(part, node, self._context) for part in self._real_parts(node.operand)
        ]
        parts = [self._read(each, [0]) for each in inputs]
        axes = 0 if node.free_coordinates else self._context.domain.mode_axes
        return functools.partial(_at_first_point, parts, axes)

    def _of_projection(self, words: Words, node: Projection) -> Getter:
        """A derivative of an operator's result, whose parts stand in the first real fields."""
        if node not in self._projections:
            self._projections[node] = self._source_of(node)
        source = self._projections[node]
        return self._read(SeriesInput(words, source), range(source.parts))

    def _source_of(self, node: Projection) -> OperatorOn:
        context = self._context
        tree = node.operand
        parts = len(self._real_parts(tree))
        has_steps = isinstance(node, Convolution) and has_moving_step(tree, context.chain_rule)

        def lowered(own: Node) -> Lowered:
            by_field = self._real_parts(own) + [ZERO] * (context.real_fields - parts)
            return Lowered(by_field, context, IntegralRule.FROM_STATE)

        plain = lowered(tree)

        def formula(spacings: Sequence[float]) -> Lowered:
            if not (has_steps and spacings):
                return plain
            return lowered(averaged_over_cells(tree, spacings, context.chain_rule))

        field = self._field_with_walls_of(tree) if isinstance(node, Spectral) else context.fields[0]
        operator = operator_of(node, self._separation, context.domain, context.label, has_steps)
        first = context.slots(field)[0]
        return OperatorOn(operator, formula, first, parts, tree == Field(field))  # type: ignore[arg-type]

    def _field_with_walls_of(self, tree: Node) -> str:
        """A field whose walls are those of all the fields in the tree."""
        context = self._context
        fields = [field for field in context.fields if field in tree.names] or context.fields
        first, *others = (
            context.domain.of_field(context.slots(field)[0]).with_laplacian_modes()
            for field in fields
        )
        if any(other != first for other in others):
            raise InputError(
                f"{context.label}: invlap or spectral of {spell(tree)} does not say which walls "
                f"its solution has, since {' and '.join(fields)} have different ones. Write it as "
                "a sum in which each has only fields with the same walls, or name it under "
                "define, as in {invlap: ..., boundary: ...}."
            )
        return fields[0]

    def _from_state(self, integrals: Sequence[Integral]) -> dict[Node, Getter]:
        """Integrals as inputs, which share one evaluation on a grid of their own."""
        if not integrals:
            return {}
        parts = {node: self._real_parts(node.operand) for node in integrals}
        integrands = [part for own in parts.values() for part in own]
        source = IntegralsOf(Lowered(integrands, self._context, self._rule))  # type: ignore[arg-type]
        getters: dict[Node, Getter] = {}
        for node, own in parts.items():
            each = [self._read(IntegralInput(source, integrands.index(part)), [0]) for part in own]
            getters[node] = functools.partial(_at_first_point, each, self._context.domain.mode_axes)
        return getters

    def _integral(self, tree: Node) -> Getter:
        domain = self._context.domain
        integrand = self._compiled([tree])
        gauss = _gauss_grids(domain) if self._rule is IntegralRule.BY_GAUSS else None

        def integral(t: Scalar, x: Tensor, inputs: Sequence[Tensor]) -> FormulaValue:
            grids = gauss or domain.grids_at(x)
            if gauss:
                pairs = zip(domain.bases, grids, strict=True)
                x = x.new_tensor(product_of([basis.start + grid.points for basis, grid in pairs]))
            (values,) = integrand(t, x, inputs)
            return by_part(lambda part: domain.integrate(part, grids, x), values)

        return integral


def location_of(
    label: str,
    positions: Mapping[int, Node],
    fields: Collection[str],
    lower: Callable[[Sequence[Node]], SiteFormula],
) -> Location:
    """Where the coordinates with these numbers have these `positions`."""
    trees = list(positions.values())
    numbers = tuple(tree.value for tree in trees if isinstance(tree, Number))
    if len(numbers) == len(trees):
        return Location(label, tuple(positions), numbers)
    moves = not names_in(*trees).isdisjoint({"t", *fields})
    return Location(label, tuple(positions), lower(trees), moves)


def _point_input(part: Node, node: At, context: Context) -> PointInput:
    """The input for one real `part` of the operand of `node`."""
    pinned = {n: tree for n, tree in enumerate(node.position) if n not in node.free_coordinates}
    uniform = {"t", *context.parameters} - context.tables
    is_line_on_mesh = context.domain.has_paired_points and node.free_coordinates
    if is_line_on_mesh or not all(is_uniform(tree, uniform) for tree in pinned.values()):
        raise InputError(
            f"{context.label} has {spell(node)}, whose position changes from point to point. Give "
            "numbers, parameters or formulas in t. On a box, at(u, 0, y) keeps y as it is."
        )

    def lower(trees: Sequence[Node]) -> Lowered:
        return Lowered(trees, context, IntegralRule.FROM_STATE)

    def along(word: str) -> PointInput:
        return _point_input(Derivative(part, word), node, context)

    return PointInput(
        lower([part]), location_of(context.label, pinned, context.fields, lower), along
    )


def _constant(value: FormulaValue, t: Scalar, x: Tensor, inputs: Sequence[Tensor]) -> FormulaValue:
    return value


def _normal(words: Words) -> Words:
    """The words of a listed derivative, in the order that the chain rule gives them."""
    if words[:1] == (COUNTERTERM,):
        return (COUNTERTERM, *_normal(words[1:]))
    return peeled(in_normal_order(under(words, ZERO)))[0]


def _at_first_point(
    parts: Sequence[Getter], axes: int, t: Scalar, x: Tensor, inputs: Sequence[Tensor]
) -> FormulaValue:
    """An input that is the same everywhere, so that functions of it are worked out once."""
    first = (..., *[slice(0, 1)] * axes)
    values = [get(t, x, inputs)[first] for get in parts]  # type: ignore[index]
    return Pair(*values) if len(values) == 2 else values[0]


def _gauss_grids(domain: Domain) -> list[Grid | Nodes]:
    def along(basis: Modes) -> Grid | Nodes:
        if isinstance(basis, PointBasis):
            return basis._nodes
        points, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS[domain.mode_axes])
        return Nodes(basis.length / 2 * (points + 1), basis.length / 2 * weights)

    return [along(basis) for basis in domain.bases]
