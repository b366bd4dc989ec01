"""What first derivatives carry in from a wall whose value reads the fields.

The modes are free at such a wall, so a field u jumps there to its value g, and the true ∂u/∂n is
that of the modes plus (g − u)·δ. For −c·u_x, that makes the flux at an inflow c·g.
"""

from .._operators.derivatives import AXES
from .calculus import ComplexTest, Derivation, partial_derivative
from .deltas import folded, without_deltas
from .functions import uniform_names
from .linearity import total
from .scope import Scope
from .tree import ZERO, Derivative, Field, Node, Number, apply, substituted
from .whole_terms import whole_terms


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
