"""On an interval, the operator ∂ₓ(D ∂ₓu) + Vu whose eigenfunctions are a field's modes.

If the linear part is a multiple of that operator, they diagonalise it. Otherwise they are the
basis of its matrix, and are chosen to have the solution's own kinks and slopes.
"""

from collections.abc import Callable, Sequence

import torch

from .._bases.box import Box, domain_of
from .._bases.domain import Domain
from .._core.errors import InputError
from .._operators.media import RandomMedium
from .coefficient_values import ComplexValues, is_complex, is_negligible, is_positive, values_along
from .coefficients import VariableOperator
from .dense_terms import varying_names
from .linearity import total
from .products import DiffusionTerm, diffusions_in, order_of, product_of, products_in
from .scope import Scope
from .tree import ONE, ZERO, Name, Node, Number, substituted

# The basis of all fields, from the operator of each.
BasisOf = Callable[[Sequence[VariableOperator | None]], Box | list[Box]]
# Modes that are free at a wall level off within this share of the length from it.
_LAYER = 1e-7
_NUDGE = 0.001234


class LineModes:
    """Judges operators on the interval `frame`."""

    def __init__(self, scope: Scope, frame: Domain, basis_of: BasisOf) -> None:
        self._scope = scope
        self._frame = frame
        self._basis_of = basis_of
        self._varying = varying_names(scope)

    def _values(self, tree: Node) -> ComplexValues:
        return values_along(tree, self._scope, self._frame)

    def _may_be_complex(self, tree: Node) -> bool:
        """Whether it is, or will be once a parameter that is learned has moved from 0."""
        learned = [Name(name) for name in tree.names if self._scope.learns(Name(name))]
        moved = substituted(tree, {name: name + Number(_NUDGE) for name in learned})
        return is_complex(self._values(moved))

    def _domain(self, operator: VariableOperator | None, field: int) -> Domain:
        """That of one field, if its modes are those of `operator`."""
        operators = [operator if own == field else None for own in range(len(self._scope.fields))]
        basis = self._basis_of(operators)
        return domain_of(basis[field * self._scope.parts] if isinstance(basis, list) else basis)

    def has_modes(self, operator: VariableOperator, field: int) -> bool:
        """Whether the operator's eigenfunctions are the basis to take.

        So they are for coefficients that no basis could serve, to let them be refused.
        """
        functions = self._scope.tensors(*operator).values()
        if any(isinstance(function, RandomMedium) for function in functions):
            # A matrix for each path costs far less than its own modes, and paths stay comparable.
            return False
        D, V = map(self._values, operator)
        if any(map(self._may_be_complex, operator)) or (D.real <= 0).all(-1).any():
            return False
        is_degenerate = (D.real >= 0).all() and is_negligible(D).any()
        has_pole = V[:, [0, -1]].abs().max() > 1e6 * V[:, 1:-1].abs().max()
        # Eigenvalues that are equal, as on a circle they nearly are, give their modes no gradient.
        may_lack_gradients = self._frame.extents[0].periodic and self._scope.learns(*operator)
        if not (is_degenerate or has_pole or may_lack_gradients):
            return True
        try:
            with torch.enable_grad():
                self._domain(operator, field).bases[0].rates(1)
        except InputError:
            return False
        return True

    def _is_positive(self, tree: Node) -> bool:
        return is_positive(tree, self._scope, self._frame)

    def _kinked_diffusivity(self, diffusions: Sequence[DiffusionTerm]) -> Node:
        """The D for which D·∂ₓu is continuous, less any factor that vanishes or is a weight."""
        outers = {each.outer.reading(self._varying).coefficient for each in diffusions}
        if len(outers) != 1 or not any(each.inner.tree.reads(self._varying) for each in diffusions):
            return ONE
        if len(diffusions) > 1:
            summands = []
            for outer, inner, _, _ in diffusions:
                factors = [each for each in outer.factors if not each.reads(self._varying)]
                divisors = [each for each in outer.divisors if not each.reads(self._varying)]
                summands.append(inner.times(factors, divisors).coefficient)
            return total(summands) if self._is_positive(total(summands)) else ONE
        outer = diffusions[0].outer
        inner = diffusions[0].inner.reading(self._varying)
        factors = [f for f in inner.factors if f not in outer.divisors and self._is_positive(f)]
        return product_of(factors, list(filter(self._is_positive, inner.divisors)))

    def _free_walls(self, coefficient: Node, field: int) -> Node:
        """A factor that all but vanishes at each wall at which the equation needs no condition.

        There u has a slope of its own, which cosines would miss. These modes are like polynomials.
        """
        is_zero = is_negligible(self._values(coefficient)).all(0)
        if not (is_zero[0] or is_zero[-1]):
            return ONE
        domain = self._domain(None, field)
        robins = domain.bases[0].robin_coefficients or (None, None)
        ((low, high, _),) = domain.extents
        distances = (Name("x") - Number(low), Number(high) - Name("x"))
        factors = []
        for side, robin in enumerate(robins):
            condition = domain.condition_at(0, 0, side)
            is_open = robin is not None and not torch.as_tensor(robin).any()
            if is_zero[-side] and is_open and (condition.is_zero or condition.is_flux):
                factors.append(distances[side] / Number(high - low) + Number(_LAYER))
        return product_of(factors)

    def for_matrix(self, entry: Node, field: int) -> VariableOperator | None:
        """The operator for a field whose terms in itself are `entry`. None is the Laplacian."""
        name = self._scope.fields[field]
        products = products_in(entry, name)
        if any("lap" in each.tree.names for each in products):
            return None
        found = [diffusions_in(each, name, ["dx"]) for each in products]
        diffusions = [term for each in found for term in each.terms]
        diffusivity = self._kinked_diffusivity(diffusions)
        other_orders = [order_of(term.core, [name]) for each in found for term in each.rest]
        if order_of(entry, [name]) > 0 and max(other_orders, default=0) < 2:
            leading = total([each.coefficient for each in diffusions])
            diffusivity = diffusivity * self._free_walls(leading, field)
        operator = VariableOperator(diffusivity, ZERO)
        return operator if diffusivity != ONE and self.has_modes(operator, field) else None
