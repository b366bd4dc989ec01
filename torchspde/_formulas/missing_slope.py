"""One wall whose data read the fields or the noise, and what formulas lack at it.

A slope adds what each second derivative across the wall has lost: if the outward slope exceeds
that of the modes by d, the true u_xx is that of the modes plus d·δ.
"""

from typing import NamedTuple

from .._bases.domain import Domain
from .._core.errors import InputError
from .._operators.derivatives import AXES, COORDINATES
from .calculus import ChainRule, partial_derivative
from .functions import uniform_names
from .linear_share import linear_share, on_operand
from .linearity import total
from .scope import Scope
from .spelling import spell
from .tree import (
    ZERO,
    Add,
    At,
    Delta,
    Derivative,
    Divide,
    Field,
    Integral,
    Multiply,
    Name,
    Negate,
    Node,
    Number,
    Subtract,
    Where,
    contains,
    substituted,
)
from .whole_terms import is_uniform, whole_terms


class WallPlace(NamedTuple):
    """One wall of one field. `side` is 0 where the axis starts."""

    field: int
    axis: int
    side: int


class LivingWall(NamedTuple):
    """The formulas of a wall that errors call `label`.

    Attributes:
        flux: What leaves through it, if that is given.
        datum: The d of r·u + ∂u/∂n = d, if that is given.
        robin: The r.
        value: The value d/r, if r is so large that the wall stands for that.
    """

    label: str
    flux: Node | None = None
    datum: Node | None = None
    robin: Node = ZERO
    value: Node | None = None

    @property
    def holds_value(self) -> bool:
        return self.value is not None


def delta_at(place: WallPlace, domain: Domain) -> Node:
    return Delta(Subtract(Name(COORDINATES[place.axis]), _position(place, domain)))


def _position(place: WallPlace, domain: Domain) -> Node:
    extent = domain.extents[place.axis]
    return Number(float(extent.high if place.side else extent.low))


class MissingSlope:
    """Gives what a formula lacks at one wall, since the modes do not have that wall's slope."""

    def __init__(self, place: WallPlace, wall: LivingWall, scope: Scope, domain: Domain) -> None:
        assert wall.datum is not None
        self._wall = wall
        self._datum = wall.datum
        self._field = Field(scope.fields[place.field])
        self._is_linear = linear_share(wall.datum, scope.fields).rest == ZERO
        self._word = AXES[place.axis]
        self._slope = Derivative(self._field, self._word)
        self._outward = Number(1.0 if place.side else -1.0)
        self._delta = delta_at(place, domain)
        self._on_wall = (_position(place, domain),)
        self._uniform = uniform_names(scope.values)
        self._expand = ChainRule(
            wall.label, domain.coordinates, scope.tables, scope.is_complex, True
        )

    def of_equation(self, tree: Node, is_closed: bool, is_exact: bool) -> Node:
        """That of a field's terms.

        Args:
            tree: The terms.
            is_closed: Whether the field's flux is given here, so that no whole term adds to it.
            is_exact: Whether they are integrated exactly, however stiff they are.
        """
        if not is_closed:
            return self._of(tree, is_exact)
        missing = []
        for outer, inner in whole_terms(tree, self._uniform, (*AXES, "lap"), of_fields=True):
            own = self._of(inner, is_exact)
            missing.append(own if outer is None else on_operand(Derivative(inner, outer), own))
        return total(missing)

    def _with_true_slope(self, tree: Node, datum: Node) -> Node:
        slope = self._outward * (datum - self._wall.robin * self._field)
        return substituted(tree, {self._slope: slope}, into_inputs=False)

    def _through_wall(self, flux: Node, word: str) -> Node:
        """What the slope adds to the wall's term, when word(flux) is integrated by parts."""
        if word not in ("lap", self._word) or contains(Delta, flux):
            return ZERO
        flux = self._expand(flux)
        if word == "lap":
            return partial_derivative(flux, self._field) * self._datum
        diffusivity = partial_derivative(flux, self._slope)
        if partial_derivative(diffusivity, self._slope) == ZERO:
            return diffusivity * self._datum
        change = self._with_true_slope(flux, self._datum) - self._with_true_slope(flux, ZERO)
        return self._outward * change

    def _of(self, node: Node, is_exact: bool) -> Node:
        if self._field.name not in node.names:
            return ZERO
        missing = [self._of(operand, is_exact) for operand in node.operands]
        match node:
            case Derivative(inner, word) if word != "invlap":
                return on_operand(node, missing[0]) + self._delta * self._through_wall(inner, word)
            case At(inner, self._on_wall) if self._wall.holds_value and is_exact:
                # This reads just what has entered the field, so that a bath keeps the total.
                if missing[0] == ZERO:
                    return on_operand(node, self._with_true_slope(inner, self._datum)) - node
        if all(each == ZERO for each in missing):
            return ZERO
        match node:
            case Add():
                return missing[0] + missing[1]
            case Subtract():
                return missing[0] - missing[1]
            case Negate() | Integral():
                return on_operand(node, missing[0])
            case Multiply(left, right) if missing[0] == ZERO and self._may_multiply(left):
                return left * missing[1]
            case Multiply(left, right) if missing[1] == ZERO and self._may_multiply(right):
                return missing[0] * right
            case Divide(_, right) if missing[1] == ZERO:
                # A divisor in the matrix is a weight, which a linear datum shares.
                if self._may_multiply(right) or (is_exact and self._is_linear):
                    return missing[0] / right
            case Where(test, _, _) if missing[0] == ZERO and self._may_multiply(test):
                return Where(test, missing[1], missing[2])
        role = (
            "a whole term, or have a weight if the value is linear"
            if self._wall.holds_value
            else "a factor of a term"
        )
        raise InputError(
            f"{self._wall.label} reads the fields or the noise, and beside such a wall a second "
            f"derivative of {self._field.name} may only be {role}. That is not so in "
            f"{spell(node)}. Write it as in dx(u*dx(u)) - dx(u)^2 for u*u_xx."
        )

    def _may_multiply(self, factor: Node) -> bool:
        """A factor that varies blurs the delta a little, which a value's huge datum magnifies."""
        return not self._wall.holds_value or is_uniform(factor, self._uniform)
