"""Walls whose data read the fields or the noise, as terms with a delta at the wall.

The modes meet such a wall's condition with zero data. A flux g then adds −g·δ to its field's
equation, a slope adds what second derivatives lack, and a value also what first derivatives do.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from .._bases.domain import Domain
from .._core.errors import InputError
from .._operators.derivatives import AXES
from .calculus import partial_derivative
from .deltas import without_deltas
from .functions import uniform_names
from .inflow import Inflow, peclet_number
from .linear_share import linear_share, written_out
from .linearity import nonlinear_term, terms_in, total
from .missing_slope import LivingWall, MissingSlope, WallPlace, delta_at
from .products import order_of
from .scope import Scope
from .spelling import spell
from .tree import (
    ZERO,
    Add,
    Derivative,
    Field,
    Name,
    Node,
    Subtract,
)
from .whole_terms import whole_terms


class TermsWithWalls(NamedTuple):
    """For each field, what joins its `linear` part and its `noise`, and its whole `drift`."""

    linear: list[Node]
    drift: list[Node]
    noise: list[Node]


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

    def _all_terms(self, linear: Sequence[Node], drift: Sequence[Node]) -> list[Node]:
        return [tree + drift[field] for field, tree in enumerate(self._with_fields(linear))]

    def _with_fields(self, linear: Sequence[Node]) -> list[Node]:
        """The linear parts, in which a function of a bare `lap` counts as lap of its field."""
        return [
            tree + Derivative(Field(name), "lap") if "lap" in tree.names else tree
            for tree, name in zip(linear, self._fields, strict=True)
        ]

    def _require_derivatives(self, linear: Sequence[Node], drift: Sequence[Node]) -> None:
        """Refuse a value that no term reads, unless it goes with another field's wall there."""
        terms = total(self._all_terms(linear, drift))
        for place, wall in self._walls.items():
            beside = [self._fields[each.field] for each in self._walls if each[1:] == place[1:]]
            if wall.holds_value and order_of(terms, beside, [AXES[place.axis]]) < 1:
                name = self._fields[place.field]
                raise InputError(
                    f"{wall.label} gives {name} a value that reads the fields, but no term "
                    f"differentiates {name} across that wall, so it would change nothing. Make it "
                    "neumann, and put the condition on a field that is differentiated, as in "
                    "{slope: -v} for u in the wave {u: v, v: lap(u)}."
                )

    def require_coloured_values(self, is_coloured: Callable[[str, int], bool]) -> None:
        """Refuse a value that reads a noise, unless that `is_coloured` for the wall's field."""
        for place, wall in self._walls.items():
            noises = () if wall.value is None else wall.value.names.intersection(self._noises)
            if not all(is_coloured(name, place.field) for name in noises):
                raise InputError(
                    f"{wall.label} makes white noise the value at a wall, or another that has no "
                    "value at a time. That has no limit: the wall's mean square grows without "
                    "bound as the steps shrink. Give the noise a correlation_time, or let it be "
                    "the wall's flux, as in {flux: 0.5*dW}, or the source of a field that is its "
                    "value."
                )

    def peclet_numbers(
        self, linear: Sequence[Node], drift: Sequence[Node]
    ) -> dict[WallPlace, float]:
        """That of each slope or Robin wall which only diffusion holds against an inflow."""
        found = {}
        for place, wall in self._walls.items():
            if wall.datum is None or wall.holds_value:
                continue
            name = self._fields[place.field]
            others = self._all_terms(linear, drift)
            del others[place.field]
            terms = self._written_out(linear, place.field) + drift[place.field]
            own, rest = linear_share(without_deltas(terms), self._fields)
            words = [AXES[place.axis]]
            if (
                order_of(own, [name], words) < 3
                and order_of(total([rest, *others]), [name], words) < 2
            ):
                found[place] = peclet_number(own, place, wall, self._scope, self._domain)
        return found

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
            noises = map(Name, strength.names.intersection(self._noises))
            if any(partial_derivative(strength, noise).reads(self._noises) for noise in noises):
                raise InputError(
                    f"{wall.label} has the noise in a value on which a speed or a diffusivity "
                    "depends. Make the forcing a field f of its own, with linear: -f/tau and the "
                    "white noise dW/tau, and give the wall the value f."
                )
            added.append(strength * delta_at(place, self._domain))
        return total(added)

    def _added(self, field: int, exact: Sequence[Node], moved: Node, drift: Node) -> Node:
        """All that the walls add to one field, whose linear terms are `exact` and `moved`."""
        added = []
        for place, wall in self._walls.items():
            if place.field == field and wall.flux is not None:
                added.append(-wall.flux * delta_at(place, self._domain))
            if wall.datum is None:
                continue
            missing = MissingSlope(place, wall, self._scope, self._domain)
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
        self._require_derivatives(linear, drift)
        result = TermsWithWalls([], [], [])
        for field, tree in enumerate(drift):
            moved: Node = ZERO
            rest = tree
            if self._has_matrix:
                moved, rest = linear_share(tree, self._fields, needs_point=True)
            added = self._added(field, linear, moved, rest)
            added += self._carried_in(field, tree)
            by_linear_part = self._carried_in(field, linear[field])
            result.noise.append(self._noise_in(added + by_linear_part))
            added = self._without_noise(added)
            if self._has_matrix:
                exact, added = linear_share(added, self._fields)
                moved += exact
            # Advection between walls has a matrix in any dimension, which is unstable without this.
            carried = linear_share(self._without_noise(by_linear_part), self._fields)
            result.linear.append(moved + carried.linear)
            result.drift.append(rest + added + carried.rest)
        return result
