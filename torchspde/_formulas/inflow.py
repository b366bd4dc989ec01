"""What first derivatives carry in from a wall whose data read the fields.

The modes are free at such a wall, so a field u jumps there to its value g, and the true ∂u/∂n is
that of the modes plus (g − u)·δ. For −c·u_x, that makes the flux at an inflow c·g.
"""

import numpy as np
import torch

from .._bases.domain import Domain
from .._core.errors import InputError
from .._operators.derivatives import AXES
from .calculus import ComplexTest, Derivation, partial_derivative
from .coefficient_values import values_across
from .deltas import folded, without_deltas
from .functions import uniform_names
from .linearity import total
from .missing_slope import LivingWall, WallPlace
from .open_walls import coefficients_in
from .scope import Scope
from .tree import ZERO, Derivative, Field, Node, Number, apply, substituted
from .whole_terms import whole_terms

# No number of modes resolves the layer of a larger Péclet number.
_MOST_PECLET = 1e5


class Inflow:
    """The wall at one `side` of an `axis`, at which the field `name` has the `value`."""

    def __init__(self, name: str, axis: int, side: int, value: Node, scope: Scope) -> None:
        self._field = Field(name)
        self._word = AXES[axis]
        self._outward = Number(1.0 if side else -1.0)
        self._value = value
        self._uniform = uniform_names(scope.values)
        self._is_complex = ComplexTest(scope.is_complex)

    def _of_input(self, node: Node) -> Node:
        """The factor of the field's slope in an input, leaving out diffusion."""
        if not isinstance(node, Derivative) or node.word != self._word:
            return ZERO
        factor = partial_derivative(node.operand, self._field)
        return substituted(factor, {Derivative(self._field, self._word): ZERO}, into_inputs=False)

    def _speed(self, tree: Node) -> Node:
        """The factor of ∂u/∂n in a formula, half way through the jump as for a shock."""
        speed = self._outward * Derivation(self._of_input, self._is_complex)(tree)
        middle = (self._field + self._value) / Number(2.0)
        return substituted(speed, {self._field: middle}, into_inputs=False)

    def into(self, name: str, tree: Node, is_closed: bool) -> Node:
        """The strength of the delta that some terms of the field `name` lack.

        Args:
            name: The field whose equation has the terms.
            tree: The terms.
            is_closed: Whether that field's flux is given here, so that no whole term adds to it.
        """
        tree = without_deltas(tree)
        if is_closed:
            terms = whole_terms(tree, self._uniform, (*AXES, "lap"), of_fields=True)
            tree = total([inner for outer, inner in terms if outer is None])
        speed = self._speed(tree)
        if name == self._field.name and speed != ZERO:
            # A flow that leaves takes nothing from the wall.
            real = apply("re", speed) if self._is_complex(speed) else speed
            speed = folded(apply("max", real, ZERO))
        return speed * (self._value - self._field)


def peclet_number(
    terms: Node, place: WallPlace, wall: LivingWall, scope: Scope, domain: Domain
) -> float:
    """The largest c·L/D at which a field's linear `terms` flow in through a slope or Robin wall.

    Only diffusion holds such a wall, in a layer of the width D/c. The modes need not resolve that
    if D·r is at least c/2, as for Danckwerts' condition, and the result is then 0.
    """
    low, high, _ = domain.extents[place.axis]
    position = np.array([high if place.side else low])
    try:
        found = coefficients_in(terms, scope.fields[place.field], AXES[place.axis], scope, domain)
    except InputError:
        # A diffusivity that jumps has no derivative, and is not judged.
        return 0.0
    if found.b == ZERO:
        return 0.0
    D, b, r = (
        values_across(tree, scope, domain, place.axis, position)
        for tree in (found.a, found.b, wall.robin)
    )
    c = b.real if place.side else -b.real
    is_weak = (c > 0) & ((D * r).real < c / 2)
    number = torch.where(is_weak, c * (high - low) / D.abs(), 0.0).nan_to_num(0.0).max().item()
    if number > _MOST_PECLET:
        raise InputError(
            f"{wall.label} reads the fields or the noise where a flow enters with next to no "
            "diffusion, and a slope or a Robin wall does not say what comes in there. Write "
            "{value: g}, or {flux: -c*g} for the speed c."
        )
    return number
