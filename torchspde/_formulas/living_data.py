"""The data of a wall that read the fields or the noise, and the condition that its modes meet."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from .._bases.conditions import Condition, Flux, Robin, Slope
from .._bases.domain import Domain
from .._core.errors import InputError
from . import grammar
from .boundary import BASES, SLOPE_AND_FLUX, WallChoice
from .missing_slope import LivingWall, WallPlace
from .scope import Scope
from .spelling import spell
from .tree import ZERO, Name, Node, Number, substituted

# A value g is the limit of r·u + ∂u/∂n = r·g. This is r times the length of the axis.
_FIRMNESS = 1e6


class LivingCondition(NamedTuple):
    """A wall's formulas, a maker of its condition with zero data, and what that is to note."""

    wall: LivingWall
    without_data: Callable[[], Condition]
    text: str
    peclet: float = 0.0

    def condition(self) -> Condition:
        condition = self.without_data()
        condition._living = self.text
        condition._peclet = self.peclet
        return condition

    def closed(self) -> "LivingCondition":
        """The same slope at a wall that nothing crosses."""
        return LivingCondition(self.wall._replace(flux=ZERO), Flux, self.text)


class LivingData:
    """Reads the data of walls on `frame`. `robin` makes a `Robin` from a label and [a, b]."""

    def __init__(
        self, scope: Scope, frame: Domain, robin: Callable[[str, list], Condition]
    ) -> None:
        self._scope = scope
        self._frame = frame
        self._robin = robin
        names = ["dW", *(f"dW_{field}" for field in scope.fields)]
        self.noises = [name for name in names if not scope.is_taken(name)]

    def _parsed(self, label: str, text: object, field: int) -> Node:
        variables, fields, derivatives = grammar.of_solution(self._frame, self._scope.fields)
        vocabulary = grammar.Vocabulary([*variables, *self.noises], fields, derivatives)
        tree = self._scope.parse(label, text, vocabulary)
        own = f"dW_{fields[field]}"
        if "dW" in self.noises and own in self.noises:
            # The term may join the equation of another field.
            return substituted(tree, {Name("dW"): Name(own)})
        return tree

    def _is_living(self, tree: Node) -> bool:
        return tree.reads([*self._scope.fields, *self.noises])

    def read(
        self, choice: WallChoice, place: WallPlace, diffusivity: Node | None = None
    ) -> LivingCondition | None:
        """The wall's condition if it is a living one. With a `diffusivity`, a flux is a slope."""
        label, kind, data = choice
        outward = Number(1.0 if place.side else -1.0)
        if kind == SLOPE_AND_FLUX:
            assert isinstance(data, Mapping)
            self._require_box(label)
            slope = self._parsed(f"{label}.slope", data["slope"], place.field)
            flux = self._parsed(f"{label}.flux", data["flux"], place.field)
            text = f"slope {data['slope']} and outward flux {data['flux']}"
            return LivingCondition(LivingWall(label, flux, outward * slope), Flux, text)
        is_robin = kind == "robin" and isinstance(data, list) and len(data) == 3
        given = data[2] if is_robin else data  # type: ignore[index]
        if kind in BASES or not isinstance(given, str) or (kind == "robin" and not is_robin):
            return None
        g = self._parsed(label, given, place.field)
        if not self._is_living(g):
            return None
        self._require_box(label)
        if kind == "flux":
            text = f"outward flux {given}"
            if diffusivity is None:
                return LivingCondition(LivingWall(label, flux=g), Flux, text)
            return LivingCondition(LivingWall(label, datum=-g / diffusivity), Slope, text)
        if kind == "slope":
            text = f"slope du/d{'xyz'[place.axis]} = {given}"
            return LivingCondition(LivingWall(label, datum=outward * g), Slope, text)
        if kind == "value":
            return self._value(label, g, place, f"value {given}")
        assert isinstance(data, list)
        a, b = (self._scope.parse(label, number) for number in data[:2])
        text = f"({spell(a)})*u + ({spell(b)})*du/dn = {given}"
        if b == ZERO and a != ZERO:
            return self._value(label, g / a, place, text)
        wall = LivingWall(label, datum=g / b, robin=a / b)
        return LivingCondition(wall, lambda: self._robin(label, data[:2]), text)

    def _require_box(self, label: str) -> None:
        if self._frame.has_own_points:
            raise InputError(
                f"{label} reads the fields or the noise, which a wall can do on an interval or a "
                "box only. For a flux that is linear in the field, write {robin: [a, b, g]}."
            )

    def _value(self, label: str, g: Node, place: WallPlace, text: str) -> LivingCondition:
        extent = self._frame.extents[place.axis]
        r = _FIRMNESS / float(extent.high - extent.low)
        wall = LivingWall(label, datum=Number(r) * g, robin=Number(r), value=g)
        return LivingCondition(wall, lambda: Robin(r, 1.0), text)
