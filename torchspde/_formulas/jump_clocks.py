"""The key `jumps`: Poisson clocks, each with a rate and a size."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import nn

from .._bases.domain import Domain
from .._core.errors import InputError
from .._operators.derivatives import COORDINATES, COUNTERTERM
from .._operators.description import by_field
from .._operators.jumps import THINNING, EventValue, Jumps, ShortestOffset
from .._operators.named_functions import NamedFunction
from . import grammar
from .definitions import Definition
from .drift import drifts_of
from .functions import FunctionOfNames, uniform_names
from .keys import Setting, as_list, checked, each_field
from .linearity import factor_of, nonlinear_term
from .scope import Scope
from .tree import (
    IMAGINARY,
    Delta,
    FunctionCall,
    FunctionName,
    Name,
    Node,
    Number,
    substituted,
    walk,
)
from .whole_terms import is_uniform

# No formula can have these names itself.
_EVENT_TIME = "t of the event"
_SHORTEST = "shortest in {}"
_CARTESIAN = {"x0": "cos(lat0)*cos(lon0)", "y0": "cos(lat0)*sin(lon0)", "z0": "sin(lat0)"}


class TypedClock(NamedTuple):
    """What was given for one clock: its rate, and the size of each field's jump."""

    rate: Setting
    sizes: list[Setting]


def _typed(key: str, given: object, fields: Sequence[str]) -> TypedClock:
    keys = checked(f"problem.{key}", given, ["rate", "size"])
    for name in ("rate", "size"):
        if keys.get(name) is None:
            raise InputError(f"problem.{key}.{name} is missing: write {{rate: 3, size: u/2}}.")
    if callable(keys["size"]):
        raise InputError(
            f"problem.{key}.size is a Python function. Name it under functions and call it in a "
            "formula, or give a ts.Jumps to ts.SPDE."
        )
    rate = Setting(f"problem.{key}.rate", keys["rate"])
    return TypedClock(rate, each_field(f"{key}.size", keys["size"], fields))


def _drawn(name: str) -> Node:
    """The tree of an `EventValue`."""
    return FunctionCall(FunctionName(name), (Name("t"),))


def _event_scope(scope: Scope, domain: Domain) -> Scope:
    """The scope of a size. A name that the equation has taken keeps its meaning."""
    coordinates = ("x0", "y0", "z0")[: domain.coordinates]
    definitions = {}
    if domain.radius is not None:
        coordinates = ("lon0", "lat0")
        definitions = {n: Definition(f"{domain.radius!r}*{f}") for n, f in _CARTESIAN.items()}
    values: dict[str, NamedFunction] = {
        name: EventValue("x0", number) for number, name in enumerate(coordinates)
    }
    values |= {name: EventValue(name) for name in ("normal", "uniform")}
    values[_EVENT_TIME] = EventValue("t")
    for name, (low, high, periodic) in zip(COORDINATES, domain.extents, strict=False):
        if periodic:
            values[_SHORTEST.format(name)] = ShortestOffset(high - low)
    return scope.with_free_names(values, definitions)


class JumpClocks:
    """Reads the key `jumps`.

    Attributes:
        typed: What was given for each clock.
        trees: For each clock, the size of each field's jump.
    """

    def __init__(self, given: object, scope: Scope, domain: Domain) -> None:
        listed = [] if given is None else as_list(given)
        keys = [f"jumps[{n}]" for n in range(len(listed))] if len(listed) > 1 else ["jumps"]
        self.typed = [_typed(*pair, scope.fields) for pair in zip(keys, listed, strict=False)]
        self._scope = scope
        self._domain = domain
        self._event_scope = _event_scope(scope, domain) if listed else scope
        functions = self._event_scope.functions.items()
        self._drawn = [_drawn(name) for name, each in functions if isinstance(each, EventValue)]
        self.trees = [[self._size(*setting) for setting in each.sizes] for each in self.typed]

    def _size(self, label: str, text: object) -> Node:
        vocabulary = grammar.of_solution(self._domain, self._scope.fields)
        words = [word for word in vocabulary.derivatives if word != COUNTERTERM]
        tree = self._event_scope.parse(label, text, vocabulary._replace(derivatives=words))
        kept = {node: node for node in self._drawn}
        return substituted(tree, kept | {Name("t"): _drawn(_EVENT_TIME)})

    def _with_shortest_offsets(self, tree: Node) -> Node:
        """The tree in which x − x0 goes the shorter way round a circle, so that a bump wraps."""
        offsets: dict[Node, Node] = {node: node for node in walk(tree) if isinstance(node, Delta)}
        for name in COORDINATES:
            point = _drawn(f"{name}0")
            shortest = _SHORTEST.format(name)
            if shortest in self._event_scope.functions and point in self._drawn:
                for offset in (Name(name) - point, point - Name(name)):
                    offsets[offset] = FunctionCall(FunctionName(shortest), (offset,))
        return substituted(tree, offsets)

    def as_sources(self) -> list[Node]:
        """The sizes of all clocks in a row, with a plain number for all that an event draws."""
        numbers: dict[Node, Node] = dict.fromkeys(self._drawn, Number(0.37))
        return [substituted(tree, numbers) for trees in self.trees for tree in trees]

    def _rate(self, label: str, text: object) -> FunctionOfNames:
        scope = self._scope
        tree = scope.parse(label, text, grammar.of_solution(self._domain, scope.fields))
        tensors = scope.tensors(tree)
        if not tree.names <= tensors.keys() - scope.tables.keys() - scope.functions.keys():
            raise InputError(f"{label}={text!r} depends on t, x or the solution. {THINNING}")
        if IMAGINARY in walk(tree):
            raise InputError(f"{label}={text!r} is complex: give a real number.")
        return FunctionOfNames(tree, (), tensors)

    def _is_proportional(self, trees: Sequence[Node]) -> bool:
        """Whether the size is the one field times something that is the same at all points."""
        fields = self._scope.fields
        if len(fields) > 1 or nonlinear_term(trees[0], fields) is not None:
            return False
        uniform = uniform_names(self._event_scope.tensors(*trees))
        is_pointwise = not any(node.is_input and node.operands for node in walk(*trees))
        return is_pointwise and is_uniform(factor_of(trees[0], fields[0]), uniform)

    def _clock(self, typed: TypedClock, trees: Sequence[Node]) -> Jumps:
        labels = [setting.label for setting in typed.sizes]
        label = typed.rate.label.removesuffix("rate") + "size"
        wrapped = [self._with_shortest_offsets(tree) for tree in trees]
        terms = drifts_of(labels, wrapped, self._event_scope, self._domain, label)
        clock = Jumps(self._rate(*typed.rate), nn.ModuleList(terms))  # type: ignore[arg-type]
        clock._reads_solution = any(tree.reads(self._scope.fields) for tree in trees)
        clock._is_proportional = self._is_proportional(trees)
        return clock

    def as_text(self) -> str:
        """A line for each clock, as it was typed."""
        lines = []
        for rate, sizes in self.typed:
            texts = [str(size.given) for size in sizes]
            size = by_field(self._scope.fields, texts).replace("\n", ", ")
            lines.append(f"rate {rate.given}, size {size}")
        return "\n".join(lines)

    def parts(self) -> Jumps | list[Jumps] | None:
        """The clocks, as an `SPDE` takes them."""
        clocks = list(map(self._clock, self.typed, self.trees))
        return clocks[0] if len(clocks) == 1 else clocks or None
