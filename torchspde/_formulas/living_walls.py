"""Walls whose data read the fields or the noise, as terms with a delta at the wall.

The modes meet such a wall's condition with zero data. A flux g then adds −g·δ to its field's
equation. A slope adds what each second derivative across the wall has lost: if the outward slope
exceeds that of the modes by d, the true u_xx is that of the modes plus d·δ.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from .._bases.domain import Domain
from .._core.errors import InputError
from .._operators.derivatives import AXES, COORDINATES
from .calculus import ChainRule, partial_derivative
from .functions import uniform_names
from .inflow import Inflow
from .linear_share import linear_share, on_operand, written_out
from .linearity import nonlinear_term, terms_in, total
from .products import order_of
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


class TermsWithWalls(NamedTuple):
    """For each field, what joins its `linear` part and its `noise`, and its whole `drift`."""

    linear: list[Node]
    drift: list[Node]
    noise: list[Node]


def _delta_at(place: WallPlace, domain: Domain) -> Node:
    return Delta(Subtract(Name(COORDINATES[place.axis]), _position(place, domain)))


def _position(place: WallPlace, domain: Domain) -> Node:
    extent = domain.extents[place.axis]
    return Number(float(extent.high if place.side else extent.low))


class _MissingSlope:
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
        self._delta = _delta_at(place, domain)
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


class LivingWalls:
    """The terms that some living `walls` add to an equation on a box.

    Args:
        walls: Each of them, by its place.
        scope: The fields and the parameters.
        domain: The box, with every field's conditions.
        noises: The names of the noises.
    """

    def __init__(
        self,
        walls: Mapping[WallPlace, LivingWall],
        scope: Scope,
        domain: Domain,
        noises: Collection[str],
    ) -> None:
        self._walls = walls
        self._scope = scope
        self._domain = domain
        self._fields = list(scope.fields)
        self._noises = noises

    def _is_contact_angle(self, place: WallPlace, linear: Sequence[Node], drift: Node) -> bool:
        wall = self._walls[place]
        if wall.flux is not None or wall.robin != ZERO:
            return False
        words = [AXES[place.axis]]
        own = self._written_out(linear, place.field)
        if order_of(own, [self._fields[place.field]], words) < 4:
            return False
        uniform = uniform_names(self._scope.values)
        terms = whole_terms(drift, uniform, ["lap", *words], of_fields=True)
        wholes = [Derivative(inner, outer) for outer, inner in terms if outer]
        return any(order_of(whole, self._fields, words) > 1 for whole in wholes)

    def contact_angles(self, linear: Sequence[Node], drift: Sequence[Node]) -> list[WallPlace]:
        """The slopes that nothing crosses, by the rule that `closed_walls` has for given ones."""
        return [
            place
            for place in self._walls
            if self._is_contact_angle(place, linear, drift[place.field])
        ]

    def _written_out(self, linear: Sequence[Node], field: int) -> Node:
        return written_out(linear[field], self._fields[field], self._fields)

    def _require_fourth_order(self, linear: Sequence[Node], drift: Sequence[Node]) -> None:
        for place, wall in self._walls.items():
            if wall.flux is None or wall.datum is None:
                continue
            terms = self._written_out(linear, place.field) + drift[place.field]
            if order_of(terms, self._fields, [AXES[place.axis]]) < 3:
                raise InputError(
                    f"{wall.label} has the keys slope and flux, and only an equation of the fourth "
                    "order takes both. Give one of value, slope, robin and flux."
                )

    def _is_closed(self, field: int, place: WallPlace) -> bool:
        """Whether this field's flux is given where the wall at `place` is."""
        return self._domain.condition_at(field * self._scope.parts, place.axis, place.side).is_flux

    def _carried_in(self, field: int, tree: Node) -> Node:
        """What the first derivatives in these terms of a field bring from the walls' values."""
        added = []
        for place, wall in self._walls.items():
            name = self._fields[place.field]
            if wall.value is None or name not in tree.names:
                continue
            inflow = Inflow(name, place.axis, place.side, wall.value, self._scope)
            strength = inflow.into(self._fields[field], tree, self._is_closed(field, place))
            added.append(strength * _delta_at(place, self._domain))
        return total(added)

    def _added(self, field: int, exact: Sequence[Node], moved: Node, drift: Node) -> Node:
        """All that the walls add to one field, whose linear terms are `exact` and `moved`."""
        added = []
        for place, wall in self._walls.items():
            if place.field == field and wall.flux is not None:
                added.append(-wall.flux * _delta_at(place, self._domain))
            if wall.datum is None:
                continue
            missing = _MissingSlope(place, wall, self._scope, self._domain)
            is_closed = self._is_closed(field, place)
            linear = moved
            if place.field == field or self._fields[place.field] in exact[field].names:
                linear += self._written_out(exact, field)
            added.append(missing.of_equation(linear, is_closed, self._has_matrix))
            added.append(missing.of_equation(drift, is_closed, is_exact=False))
        return total(added)

    @property
    def _has_matrix(self) -> bool:
        """Whether linear terms go to a dense matrix, which is cheap only on a line."""
        return self._domain.coordinates == 1

    def _without_noise(self, node: Node) -> Node:
        """The terms that have no noise, of a formula that is affine in it."""
        if not node.reads(self._noises):
            return node
        if isinstance(node, Add | Subtract):
            left, right = map(self._without_noise, node.operands)
            return left + right if isinstance(node, Add) else left - right
        parts = [self._without_noise(part) for part in node.operands]
        pairs = zip(parts, node.operands, strict=True)
        is_gone = isinstance(node, Name) or any(a == ZERO and a != b for a, b in pairs)
        return ZERO if is_gone else node.with_operands(parts)

    def _noise_in(self, tree: Node) -> Node:
        noise = total([terms_in(tree, name) for name in self._noises])
        term = nonlinear_term(noise, self._noises)
        if term is not None:
            raise InputError(
                f"problem.boundary is not linear in the noise, because of {spell(term)}. Write dW "
                "as a factor of a term, as in {flux: u + 0.5*dW}."
            )
        return noise

    def terms(self, linear: Sequence[Node], drift: Sequence[Node]) -> TermsWithWalls:
        """The terms of an equation that has this `linear` part and this `drift`, with the walls'.

        On a line, linear terms that sit on a wall are integrated exactly. The drift's own point
        terms then join them, so that what one field loses another gains in the same step.
        """
        self._require_fourth_order(linear, drift)
        result = TermsWithWalls([], [], [])
        for field, tree in enumerate(drift):
            moved: Node = ZERO
            rest = tree
            if self._has_matrix:
                moved, rest = linear_share(tree, self._fields, needs_point=True)
            added = self._added(field, linear, moved, rest)
            result.noise.append(self._noise_in(added))
            added = self._without_noise(added) + self._carried_in(field, tree)
            if self._has_matrix:
                exact, added = linear_share(added, self._fields)
                moved += exact
            # Advection between walls has a matrix in any dimension, which is unstable without this.
            carried = linear_share(self._carried_in(field, linear[field]), self._fields)
            result.linear.append(moved + carried.linear)
            result.drift.append(rest + added + carried.rest)
        return result
