"""What a wall that gives the flux needs of a drift with derivatives inside its terms.

Such a wall counts the linear part and the drift's whole derivatives, as in -dx(u^2/2). Its modes
have no slope there. A first derivative converges all the same, but a second one outside a whole
derivative would take the kink at the wall for a source.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from .._bases.domain import Domain
from .._core.errors import warn
from .._operators.derivatives import AXES
from . import grammar
from .deltas import without_deltas
from .drift import terms_by_parts
from .keys import Setting
from .linearity import vanishes
from .products import order_of
from .scope import Scope
from .tree import Add, Derivative, Divide, Multiply, Negate, Node, Subtract


class FieldAxis(NamedTuple):
    """The walls of one field at the ends of one axis."""

    field: int
    axis: int


class FluxWalls:
    """The walls of `domain` that give a flux, beside the drift that is `given` for each field."""

    def __init__(self, given: Sequence[Setting], scope: Scope, domain: Domain) -> None:
        self._labels = [setting.label for setting in given]
        self._fields = list(scope.fields)
        self._domain = domain
        # Each place with such a wall, and whether anything is given to flow through it.
        self._has_flow: dict[FieldAxis, bool] = {}
        for part in range(len(given) * scope.parts):
            for wall in domain.walls(part):
                if wall.condition.is_flux:
                    place = FieldAxis(part // scope.parts, wall.axis)
                    flows = not wall.condition.is_zero or bool(wall.condition._living)
                    self._has_flow[place] = self._has_flow.get(place, False) or flows
        if self._has_flow:
            vocabulary = grammar.of_solution(domain, scope.fields)
            closed = {place.field for place in self._has_flow}
            trees = [without_deltas(scope.parse(label, text, vocabulary)) for label, text in given]
            self._terms = [
                terms_by_parts(tree, scope, field in closed) for field, tree in enumerate(trees)
            ]

    def _words(self, axis: int) -> Sequence[str]:
        """The first derivatives that cross the walls of an axis."""
        return AXES if self._domain.has_own_points else [AXES[axis]]

    def _uncounted(self, field: int, axis: int) -> list[Node]:
        """The summands of a field's drift with a derivative inside, less their plain factors."""
        words = self._words(axis)

        def has_slope(node: Node) -> bool:
            return order_of(node, self._fields, words) > 0 and not vanishes(node)

        def summands(node: Node) -> list[Node]:
            if not has_slope(node):
                return []
            match node:
                case Add() | Subtract() | Negate():
                    return [each for operand in node.operands for each in summands(operand)]
                case Multiply(factor, rest) if not has_slope(factor):
                    return summands(rest)
                case Multiply(rest, factor) | Divide(rest, factor) if not has_slope(factor):
                    return summands(rest)
            return [node]

        inside = [term.inner for term in self._terms[field] if term.outer is None]
        return [each for term in inside for each in summands(term)]

    def _drift_crosses(self, place: FieldAxis) -> bool:
        """Whether a whole derivative of the drift has a part in the flux."""
        across = {"lap", *self._words(place.axis)}
        terms = self._terms[place.field]
        return any(term.outer in across and not vanishes(term.inner) for term in terms)

    def _reads_curvature(self, field: int, place: FieldAxis) -> bool:
        """Whether the drift of `field` has an uncounted second derivative across these walls."""
        name = self._fields[place.field]
        words = self._words(place.axis)
        return any(order_of(each, [name], words) > 1 for each in self._uncounted(field, place.axis))

    def warn_of_uncounted_fluxes(self) -> None:
        """Warn of what may be meant as a flux: advection, or a diffusion multiplied out."""
        for field, axis in self._has_flow:
            summands = self._uncounted(field, axis)
            orders = [order_of(each, self._fields, self._words(axis)) for each in summands]
            advects = any(
                order == 1 and isinstance(each, Derivative)
                for each, order in zip(summands, orders, strict=True)
            )
            if advects or len(set(orders)) > 1:
                warn(
                    f"{self._labels[field]} has a derivative that is not around a whole term, so "
                    "the wall's flux leaves it out. Write a flux as in -dx(u^2/2), or give the "
                    "wall a slope."
                )

    def fed_by_linear_part(self) -> list[FieldAxis]:
        """The walls through which something flows, none of it by the drift."""
        flowing = [place for place, has_flow in self._has_flow.items() if has_flow]
        return [place for place in flowing if not self._drift_crosses(place)]

    def as_slopes(self, diffusivity: Callable[[int], Node | None]) -> dict[FieldAxis, Node]:
        """The walls whose slope the drift needs, each with the D of its flux −D·∂u/∂n.

        `diffusivity` gives a field's D, if its linear part has one. Where the flux does not tell
        the slope, this warns.
        """
        found = {}
        for place, has_flow in self._has_flow.items():
            readers = [f for f in range(len(self._fields)) if self._reads_curvature(f, place)]
            drift_crosses = self._drift_crosses(place)
            if not readers or not (has_flow or drift_crosses):
                continue
            is_plain = not (drift_crosses or self._domain.has_own_points)
            factor = diffusivity(place.field) if is_plain else None
            if factor is not None:
                found[place] = factor
                continue
            warn(
                f"{self._labels[readers[0]]} has a second derivative of "
                f"{self._fields[place.field]} that is not around a whole term. It needs the slope "
                "at the wall, which this wall's flux does not tell, so the solution is off however "
                "many modes it has. Write the term as in dx(u*dx(u)), or give the wall a slope."
            )
        return found
