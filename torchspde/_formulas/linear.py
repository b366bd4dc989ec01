"""The key `linear`, as a linear part and the coefficients that shape the basis."""

import itertools
from collections.abc import Sequence

import torch

from .._bases.domain import Domain
from .._core.complex_pairs import Pair
from .._core.errors import InputError
from .._operators.derivatives import AXES, COORDINATES
from .._operators.drift import Drift
from .._operators.galerkin import GalerkinPart, OverWeight
from .._operators.linear import LaplacianFunction, LinearPart
from .._operators.point_drift import PointDrift
from .._operators.symbol import Symbol
from . import grammar
from .analysis import refuse_division_by_zero
from .calculus import ComplexTest, partial_derivative
from .coefficients import VariableOperator, split
from .deltas import deltas_in
from .dense_terms import Rows, SortedTerms, varying_names
from .drift import drifts_of
from .evaluation import evaluate
from .flux_walls import FieldAxis
from .functions import FunctionOfNames
from .keys import Setting
from .line_modes import BasisOf, LineModes
from .linearity import nonlinear_term, terms_in
from .operators import KernelSymbol
from .scope import Scope
from .spelling import spell
from .symbol_matrix import SymbolMatrix
from .symbols import EVEN, as_symbol, has_symbol, is_odd, parities, with_names
from .tree import (
    IMAGINARY,
    ONE,
    ZERO,
    BoundVariable,
    Convolution,
    Derivative,
    Field,
    FunctionCall,
    FunctionName,
    Name,
    Node,
    Poisson,
    Spectral,
    apply,
    is_field_term,
    substituted,
    times,
)


def _on_a_line(node: Node) -> Node:
    """The tree with lap(u) for u_xx."""
    match node:
        case Derivative(Derivative(inner, "dx"), "dx") if is_field_term(inner):
            return Derivative(_on_a_line(inner), "lap")
    return node.mapped(_on_a_line)


class LinearTerms:
    """The linear part of each field.

    Args:
        given: Each field's formula.
        shared: Whether that is one formula for all, which then cannot name one of several fields.
        scope: The fields and the parameters.
        frame: The domain with plain walls.
        basis_of: Gives the basis with the true walls, for some operators.
        on_lattice: Whether it is taken by finite differences, which need no matrix at any wall.

    Attributes:
        typed: Each field's tree.
        operators: For each field, what its modes must be the eigenfunctions of, if that varies.
    """

    def __init__(
        self,
        given: Sequence[Setting],
        shared: bool,
        scope: Scope,
        frame: Domain,
        basis_of: BasisOf,
        on_lattice: bool = False,
    ) -> None:
        self._scope = scope
        self._frame = frame
        self._fields = list(scope.fields)
        self._labels = [setting.label for setting in given]
        self._varying = varying_names(scope)
        pairs = zip(self._fields, given, strict=True)
        self.typed = [self._parsed(field, shared, setting) for field, setting in pairs]
        self._typed_rows = [self._by_source(field) for field in range(len(given))]
        # The same terms and each field's whole formula, in which `lap` stands for its operator.
        self._rows = [list(row) for row in self._typed_rows]
        self._trees = list(self.typed)
        self.operators: list[VariableOperator | None] = [None] * len(given)
        # The groups of coupled fields whose terms are multiples of one such operator.
        self._separated: list[Sequence[int]] = []
        entries = list(itertools.chain(*self._rows))
        self._is_stencil = on_lattice and all(
            has_symbol(entry) and not entry.reads(self._varying) for entry in entries
        )
        if frame.coordinates == 1 and not frame.has_own_points and not self._is_stencil:
            self._choose_operators(LineModes(scope, frame, basis_of))

    def _parsed(self, field: str, shared: bool, setting: Setting) -> Node:
        label, text = setting
        fields = [field] if shared else self._fields
        tree = self._scope.parse(label, text, grammar.of_linear_part(self._frame, fields))
        if tree.reads(fields):
            tree = self._without_slopes_of_constants(tree)
            term = nonlinear_term(tree, fields)
            if term is not None:
                refuse_division_by_zero(term, label)
                if isinstance(term, Poisson):
                    raise InputError(
                        f"{label} cannot hold a potential with walls of its own. Move its term to "
                        f"the drift, or write invlap({field}) if it has the walls of {field}."
                    )
                fix = "Move it to the drift."
                if not term.reads(fields):
                    fix = f"Write {field} in every term or in none, and move a source to the drift."
                raise InputError(
                    f"{label} is not linear in {field}, because of {spell(term)}. {fix}"
                )
        elif as_symbol(tree).reads(AXES):
            raise InputError(f"{label} differentiates no field. Write dx({field}), and so on.")
        else:
            refuse_division_by_zero(tree, label)
        tree = self._with_kernels_as_symbols(tree)
        return _on_a_line(tree) if self._frame.coordinates == 1 else tree

    def _with_kernels_as_symbols(self, node: Node) -> Node:
        """The tree with `spectral` for `conv`, where the modes are those of circles."""
        node = node.mapped(self._with_kernels_as_symbols)
        if not isinstance(node, Convolution) or not all(e.periodic for e in self._frame.extents):
            return node
        return Spectral(self._symbol_of(with_names(node.definition)), node.operand)

    def _symbol_of(self, kernel: Node) -> Node:
        """The call of a new function of dx, dy and dz, which is a kernel's Fourier transform."""
        scope = self._scope
        if ComplexTest(False)(kernel):
            real, imaginary = (self._symbol_of(apply(part, kernel)) for part in ("re", "im"))
            return real + IMAGINARY * imaginary
        name = f"kernel.{len(scope.functions)}"
        scope.functions[name] = KernelSymbol(kernel, scope.tensors(kernel), self._frame)
        slopes: list[Node] = []
        for coordinate, word in zip(COORDINATES[: self._frame.coordinates], AXES, strict=False):
            is_even = parities(kernel, coordinate, scope.tables) == EVEN
            slopes.append(apply("abs", BoundVariable(word)) if is_even else BoundVariable(word))
        return FunctionCall(FunctionName(name), tuple(slopes))

    def _without_slopes_of_constants(self, node: Node) -> Node:
        """In dx(a)*u the derivative is 0, and must not be taken for a factor of the symbol."""
        if isinstance(node, Derivative) and not node.reads({"lap", *self._fields, *self._varying}):
            return ZERO
        return node.mapped(self._without_slopes_of_constants)

    def _by_source(self, field: int) -> list[Node]:
        tree = self.typed[field]
        if tree.reads(self._fields):
            return [terms_in(tree, source) for source in self._fields]
        return [tree if source == field else ZERO for source in range(len(self._fields))]

    def _coupled_groups(self) -> list[list[int]]:
        """The sets of fields that act on each other, directly or not."""
        groups: list[set[int]] = []
        for field, row in enumerate(self._rows):
            linked = {field, *(source for source, entry in enumerate(row) if entry != ZERO)}
            apart = [group for group in groups if not group & linked]
            merged = linked.union(*(group for group in groups if group & linked))
            groups = [*apart, merged]
        return [sorted(group) for group in groups]

    def _separate(self, group: Sequence[int], modes: LineModes) -> bool:
        """Take the one operator that coupled fields share out of their formulas, if they do."""
        splits = {}
        for field, source in itertools.product(group, group):
            entry = self._typed_rows[field][source]
            if entry != ZERO:
                splits[field, source] = split(entry, self._fields[source], self._varying)
        separated = {key: each for key, each in splits.items() if each is not None}
        found = [each.operator for each in separated.values() if each.operator is not None]
        if len(separated) < len(splits) or not found:
            return False
        if len(set(found)) > 1 and len({each.normal_form(self._varying) for each in found}) > 1:
            return False
        if not modes.has_modes(found[0], group[0]):
            return False
        for (field, source), each in separated.items():
            self._rows[field][source] = each.rest
        for field in group:
            self.operators[field] = found[0]
            self._trees[field] = self._rows[field][field]
        self._separated.append(group)
        return True

    def _choose_operators(self, modes: LineModes) -> None:
        for group in self._coupled_groups():
            varies = any(self.typed[field].reads(self._varying) for field in group)
            if varies and self._separate(group, modes):
                continue
            for field in group:
                entry = self._typed_rows[field][field]
                has_advection = is_odd(as_symbol(entry), "dx")
                if varies or (has_advection and not self._frame.extents[0].periodic):
                    self.operators[field] = modes.for_matrix(entry, field)

    def diffusivity(self, field: int) -> Node | None:
        """The D for which all of a field's derivatives are ∇·(D∇u), if there is one and not 0."""
        if any(entry.reads(self._varying) or not has_symbol(entry) for entry in self._rows[field]):
            return None
        row = [as_symbol(entry) for entry in self._rows[field]]
        own = substituted(row.pop(field), {Field(self._fields[field]): ONE})
        if own.reads(AXES) or any(entry.reads({"lap", *AXES}) for entry in row):
            return None
        factor = partial_derivative(own, Name("lap"))
        if "lap" in factor.names:
            return None
        value = Pair.of(evaluate(factor, self._scope.tensors(factor)))
        is_zero = torch.as_tensor(value.re == 0) & torch.as_tensor(value.im == 0)
        if is_zero.any():
            return None
        operator = self.operators[field]
        if operator is None or not any(field in group for group in self._separated):
            return factor
        return times(factor, operator.diffusivity)

    def _symbol_matrix(self, rows: Rows) -> SymbolMatrix:
        symbols = [[as_symbol(entry) for entry in row] for row in rows]
        tensors = self._scope.tensors(*(entry for row in symbols for entry in row))
        return SymbolMatrix(symbols, tensors | dict.fromkeys(self._fields, 1.0))

    def _needs_matrix(self, terms: SortedTerms, domain: Domain) -> bool:
        if self._is_stencil:
            return False
        others = set(range(len(self._fields))).difference(*self._separated)
        return terms.needs_matrix(others) or any(
            len({domain.of_field(field * self._scope.parts) for field in group}) > 1
            for group in self._separated
            if len(group) > 1
        )

    def slopes_for_matrix(
        self, walls: Sequence[FieldAxis], domain: Domain
    ) -> dict[FieldAxis, Node]:
        """The D of each of these `walls` whose flux a matrix takes best as the slope −flux/D."""
        if not walls or domain.has_own_points:
            return {}
        terms = SortedTerms(self._typed_rows, self._labels, self._scope, domain)
        if not self._needs_matrix(terms, domain):
            return {}
        found = {wall: terms.wall_diffusivity(*wall) for wall in walls}
        return {wall: D for wall, D in found.items() if D is not None}

    def part(self, domain: Domain, more: Sequence[Node] = ()) -> list[LinearPart] | LinearPart:
        """A in the cheapest form that the modes of `domain` allow, plus `more` for each field."""
        terms = SortedTerms(self._typed_rows, self._labels, self._scope, domain)
        if any(tree != ZERO for tree in more) or self._needs_matrix(terms, domain):
            terms.check_walls()
            rows, drifts, weight = terms.for_matrix(more)
            return GalerkinPart(Symbol(self._symbol_matrix(rows)), drifts, weight)
        matrix = self._symbol_matrix(self._rows)
        couples = len(self._coupled_groups()) < len(self._rows)
        if self._scope.is_complex or len(matrix.variables) > 1 or couples:
            return Symbol(matrix)
        return [self._function_of_laplacian(field) for field in range(len(self._rows))]

    def drift_beside(
        self, part: object, labels: Sequence[str], trees: Sequence[Node], domain: Domain
    ) -> list[Drift]:
        """The drift with these `trees`, whose deltas are weighted as this linear `part` is."""
        drifts = drifts_of(labels, trees, self._scope, domain)
        weight = part.weight if isinstance(part, GalerkinPart) else None
        if weight is None or not any(isinstance(term, PointDrift) for term in drifts):
            return drifts
        terms = SortedTerms(self._typed_rows, self._labels, self._scope, domain)
        weighted_trees = [
            terms.weighted(deltas_in(tree), field) for field, tree in enumerate(trees)
        ]
        weighted = drifts_of(labels, weighted_trees, self._scope, domain)
        deltas = [OverWeight(term, weight) for term in weighted if isinstance(term, PointDrift)]
        return [*(term for term in drifts if not isinstance(term, PointDrift)), *deltas]

    def _function_of_laplacian(self, field: int) -> LinearPart:
        name = self._fields[field]
        tree = as_symbol(self._trees[field])
        if tree.reads({*AXES, *self._fields} - {name}):
            # Only terms that a parameter of 0 switches off can have these.
            tree = as_symbol(self._rows[field][field])
        others = self._scope.tensors(tree) | {name: 1.0}
        return LaplacianFunction(FunctionOfNames(tree, ["lap"], others))
