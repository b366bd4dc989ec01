"""The terms of `linear`, sorted into those that the basis diagonalises and those for a matrix."""

import functools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from .._bases.domain import Domain
from .._bases.interval_product import IntervalProduct
from .._bases.mesh import Mesh
from .._core.errors import InputError
from .._operators.derivatives import AXES, COORDINATES
from .._operators.drift import Drift
from .._operators.mesh_diffusion import MeshDiffusion
from .coefficient_values import is_positive, values_across, values_in
from .drift import drifts_of
from .functions import Formulas
from .linearity import total
from .open_walls import OpenWalls
from .products import (
    Diffusions,
    DiffusionTerm,
    Product,
    diffusions_in,
    order_of,
    product_of,
    products_in,
)
from .scope import Scope
from .spelling import spell
from .symbols import as_symbol, has_symbol, is_differential, is_odd
from .tree import ZERO, BoundVariable, Derivative, Field, Node, is_field_term, walk

# The terms of each field's equation, by the field that they act on.
Rows = Sequence[Sequence[Node]]


def varying_names(scope: Scope) -> set[str]:
    """The names whose values depend on the place."""
    return {*COORDINATES, *scope.tables}


class MatrixTerms(NamedTuple):
    """The arguments of a `GalerkinPart`, with its symbol still as `rows`."""

    rows: Rows
    terms: list[Drift]
    weight: Drift | None


class SortedTerms:
    """The terms of a linear part in a `domain`. Errors call each field's formula by `labels`."""

    def __init__(self, rows: Rows, labels: Sequence[str], scope: Scope, domain: Domain) -> None:
        self._labels = labels
        self._scope = scope
        self._domain = domain
        self._fields = list(scope.fields)
        self._varying = varying_names(scope)
        self._products = [
            [products_in(entry, source) for entry, source in zip(row, self._fields, strict=True)]
            for row in rows
        ]

    @functools.cached_property
    def _axes_without_symbol(self) -> Sequence[str]:
        """The derivatives whose squares the modes are no eigenfunctions of."""
        domain = self._domain
        if not domain.is_laplacian:
            return AXES
        return AXES[len(domain.axis_eigenvalues((1,) * domain.mode_axes)) :]

    def _modes_of(self, field: int) -> Domain:
        return self._domain.of_field(field * self._scope.parts)

    def _has_wall_data(self, field: int) -> bool:
        parts = range(field * self._scope.parts, (field + 1) * self._scope.parts)
        conditions = [wall.condition for part in parts for wall in self._domain.walls(part)]
        return any(not (each.is_zero or each.is_flux) for each in conditions)

    def _is_symbol(self, term: Node, target: int, source: int) -> bool:
        """Whether a term only multiplies the modes of each wavenumber."""
        domain = self._domain
        if term.reads(self._varying) or not has_symbol(term):
            return False
        if target != source and self._modes_of(target) != self._modes_of(source):
            return False
        words = {node.word for node in walk(term) if isinstance(node, Derivative)}
        variables = {node.name for node in walk(term) if isinstance(node, BoundVariable)}
        words |= variables
        if words and not self._modes_of(source).is_laplacian:
            return False
        if ("invlap" in words or variables) and self._has_wall_data(source):
            return False
        if any(word in self._axes_without_symbol for word in words & set(AXES)):
            return False
        walled = [w for w, extent in zip(AXES, domain.extents, strict=False) if not extent.periodic]
        return not any(is_odd(as_symbol(term), word) for word in walled)

    def needs_matrix(self, targets: Collection[int]) -> bool:
        """Whether the basis fails to diagonalise a term in the equation of any of these fields."""
        return not all(
            self._is_symbol(each.tree, target, source)
            for target in targets
            for source, products in enumerate(self._products[target])
            for each in products
        )

    def weight(self, field: int) -> Product | None:
        """The w of a field whose diffusion is written as dx(D*dx(u))/w, if w is not uniform."""
        u = Field(self._fields[field])
        own = [each.reading(self._varying) for each in self._products[field][field]]
        leading = [each for each in own if order_of(each.core, self._fields) > 1]
        in_flux_form = [each for each in leading if not is_field_term(each.core)][:1]
        divisors = {each.divisors for each in in_flux_form or leading}
        if len(divisors) != 1:
            return None
        weight = Product(u, divisors.pop())
        for each in in_flux_form:
            # A factor outside is 1/w, unless it vanishes somewhere.
            if each.factors and is_positive(product_of(each.factors), self._scope, self._domain):
                weight = weight.times((), each.factors)
        if weight == Product(u):
            return None
        values = values_in(weight.coefficient, self._scope, self._domain)
        is_one_signed = (values.real > 0).all() or (values.real < 0).all()
        return weight if is_one_signed and not values.imag.any() else None

    def weighted(self, tree: Node, field: int) -> Node:
        """A term of a field's equation, times its weight if it has one."""
        weight = self.weight(field)
        return tree if weight is None else weight.coefficient * tree

    def _require_applied(self, term: Node, target: int) -> None:
        """Refuse a function of `lap` in a term for the matrix."""
        if "lap" in term.names:
            raise InputError(
                f"{self._labels[target]} has {spell(term)}, but a function of lap alone needs "
                "constant coefficients and fields that share their modes. Apply it to the field, "
                f"as in lap(lap({self._fields[target]}))."
            )

    def for_matrix(self, more: Sequence[Node] = ()) -> MatrixTerms:
        """All terms and `more`. Those with constant coefficients are left to the symbol."""
        count = len(self._fields)
        weights = [self.weight(field) for field in range(count)]
        symbols: list[list[Node]] = [[ZERO] * count for _ in range(count)]
        others: list[list[Product]] = [[] for _ in range(count)]
        on_mesh: list[Drift] = []
        for target, (row, weight) in enumerate(zip(self._products, weights, strict=True)):
            for source, products in enumerate(row):
                for each in products:
                    # A weighted equation keeps its terms together, and so conserves ∫wu.
                    may_leave = weight is None or "lap" in each.tree.names
                    if may_leave and self._is_symbol(each.tree, target, source):
                        symbols[target][source] += each.tree
                        continue
                    self._require_applied(each.tree, target)
                    by_elements, rest = self._for_elements(each.weighted(weight), source)
                    on_mesh += [self._mesh_diffusion(term, target, source) for term in by_elements]
                    others[target] += rest
        trees = [total([each.tree for each in own]) for own in others]
        for target, tree in enumerate(more):
            trees[target] += self.weighted(tree, target)
        terms = self._drifts(trees) + on_mesh
        if not any(weights):
            return MatrixTerms(symbols, terms, None)
        pairs = zip(weights, self._fields, strict=True)
        (times_weight,) = self._drifts([Field(name) if w is None else w.tree for w, name in pairs])
        return MatrixTerms(symbols, terms, times_weight)

    def _for_elements(self, product: Product, source: int) -> Diffusions:
        """The second derivatives in a product that need a mesh's elements, and the rest of it."""
        bases = self._domain.bases
        is_mesh = len(bases) == 1 and isinstance(bases[0], Mesh)
        if not is_mesh or product.core == Derivative(Field(self._fields[source]), "lap"):
            return Diffusions([], [product])
        return diffusions_in(product, self._fields[source], AXES[:2])

    def _mesh_diffusion(self, term: DiffusionTerm, target: int, source: int) -> MeshDiffusion:
        def formula(product: Product, field: int) -> Formulas:
            trees: list[Node] = [ZERO] * len(self._fields)
            trees[target] = product._replace(core=Field(self._fields[field])).tree
            return self._scope.formulas("problem.linear", trees, self._domain)

        return MeshDiffusion(
            formula(term.outer, target), term.a, formula(term.inner, source), term.b
        )

    def wall_diffusivity(self, field: int, axis: int) -> Node | None:
        """The D for which −D·∂u/∂n is all that crosses the walls of an axis, if there is one."""
        word = AXES[axis]
        weight = self.weight(field)
        summands = []
        for source, products in enumerate(self._products[field]):
            name = self._fields[source]
            for each in products:
                diffusions, rest = diffusions_in(each, name, [word])
                across = [term for term in diffusions if term.a == word]
                crosses = any(self._crosses(term.weighted(weight), word) for term in rest)
                if crosses or any(term.b != word or source != field for term in across):
                    return None
                summands += [term.coefficient for term in across]
        D = total(summands)
        low, high, _ = self._domain.extents[axis]
        sizes = values_across(D, self._scope, self._domain, axis, np.array([low, high])).abs()
        is_regular = sizes.isfinite().all() and (sizes > 1e-10 * sizes.max()).all()
        return D if is_regular else None

    def _crosses(self, product: Product, word: str) -> bool:
        """Whether a product adds to the flux along `word`. As in the drift, x*u_x does not."""
        order = order_of(product.core, self._fields, [word])
        if order == 1 and is_field_term(product.core):
            return not product.coefficient.reads(self._varying)
        return order > 0 or "lap" in product.tree.names

    def check_walls(self) -> None:
        """Judge the walls of each field of a box that has no derivative of another field."""
        if not isinstance(self._domain, IntervalProduct):
            return
        for field, row in enumerate(self._products):
            entries = [total([each.tree for each in products]) for products in row]
            own = entries.pop(field)
            is_alone = all(order_of(entry, self._fields) < 1 for entry in entries)
            if is_alone and is_differential(own) and "lap" not in own.names:
                OpenWalls(self._labels[field], own, field, self._scope, self._domain).check()

    def _drifts(self, trees: Sequence[Node]) -> list[Drift]:
        return [*drifts_of(self._labels, trees, self._scope, self._domain, "problem.linear")]
