"""Whether a formula with steps in it jumps: (u > 0)*u is continuous, and (u > 0)*x is not.

A step switches on a surface where two expressions are equal. There, one may stand for the other.
So the formula is continuous if, with that replacement, it is the same on both sides of the step
whatever its inputs are. That identity is tested at many values.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.complex_pairs import Pair
from .elementary import FUNCTIONS
from .evaluation import Evaluation, FormulaValue
from .tree import ZERO, Apply, FunctionCall, Name, Node, Number, Subtract, apply, substituted, walk

_TRIALS = 256
_ROUNDING = 1e-12
_LEVELS = {"<": (1.0, 0.0), "<=": (1.0, 0.0), ">": (0.0, 1.0), ">=": (0.0, 1.0)}
IsComplex = Callable[[Node], bool]


class Switch(NamedTuple):
    """A `node` whose value is `below` where left < right, and `above` where left > right."""

    node: Node
    left: Node
    right: Node
    below: float
    above: float


def as_switch(node: Node, is_complex: IsComplex) -> Switch | None:
    if not isinstance(node, Apply) or is_complex(node.arguments[0]):
        return None
    if node.function in _LEVELS:
        left, right = node.arguments
        levels = _LEVELS[node.function]
    elif node.function in FUNCTIONS and (found := FUNCTIONS[node.function].levels):
        left = node.arguments[0]
        right = ZERO
        levels = found
    else:
        return None
    if right == ZERO and isinstance(left, Subtract):
        left, right = left.operands
    return Switch(node, left, right, *levels)


def switching_functions(tree: Node, is_complex: IsComplex) -> list[Node]:
    """For each step in the tree, what changes its sign there."""
    switches = [as_switch(node, is_complex) for node in walk(tree, into_inputs=False)]
    return [switch.left - switch.right for switch in switches if switch is not None]


def find_jump(tree: Node, varies: Callable[[Node], bool], is_complex: IsComplex) -> Node | None:
    """A step at which `tree` jumps, if there is one. `varies` says which inputs move a step."""
    nodes = [as_switch(node, is_complex) for node in walk(tree, into_inputs=False)]
    switches = [switch for switch in nodes if switch is not None]
    for switch in switches:
        inputs = [node for node in walk(switch.node, into_inputs=False) if node.is_input]
        if not any(map(varies, inputs)):
            continue
        replacements = [(switch.left, switch.right), (switch.right, switch.left)]
        if not any(
            _is_continuous(tree, old, new, switches, is_complex)
            for old, new in replacements
            if not isinstance(old, Number)
        ):
            return switch.node
    return None


def _is_continuous(
    tree: Node, old: Node, new: Node, switches: list[Switch], is_complex: IsComplex
) -> bool:
    """Whether `tree` has one value on both sides of the surface old = new."""
    on_surface = {old: new}
    lower: dict[Node, Node] = {}
    upper: dict[Node, Node] = {}
    trials = _Trials(is_complex)
    for switch in switches:
        if (switch.left, switch.right) == (old, new):
            lower[switch.node] = Number(switch.below)
            upper[switch.node] = Number(switch.above)
        elif (switch.right, switch.left) == (old, new):
            lower[switch.node] = Number(switch.above)
            upper[switch.node] = Number(switch.below)
        elif not _is_settled(switch, on_surface):
            lower[switch.node] = upper[switch.node] = trials.either(switch.below, switch.above)

    def sides(replacements: dict[Node, Node]) -> list[Tensor]:
        trees = [substituted(tree, side | replacements, False) for side in (lower, upper)]
        return trials.values_of(trees)

    below, above = sides(on_surface)
    gap = (above - below).abs()
    # Both sides may be 0 but for rounding, as sin(πx) is at x = 1. So the gap is also compared
    # with what it is a little away from the surface.
    away = new * Number(1.001) if new != ZERO else Number(1e-3)
    below_away, above_away = sides({old: away})
    allowed = _ROUNDING * (below.abs() + 1e3 * (above_away - below_away).abs().nan_to_num(0.0))
    defined = below.isfinite() & above.isfinite()
    return bool(defined.any() and (gap <= allowed)[defined].all())


def _is_settled(switch: Switch, on_surface: dict[Node, Node]) -> bool:
    """Whether another step is plainly on one of its sides all over the surface."""
    sides = [substituted(side, on_surface, False) for side in (switch.left, switch.right)]
    evaluation = Evaluation(sides)
    if evaluation.inputs:
        return False
    left, right = (float(Pair.of(value).re) for value in evaluation([]))
    return abs(left - right) > _ROUNDING * abs(left)


def _without_calls(tree: Node) -> Node:
    """The tree with some smooth function of the same arguments for each that is called by name."""
    calls = [node for node in walk(tree, into_inputs=False) if isinstance(node, FunctionCall)]
    stand_ins: dict[Node, Node] = {}
    for call in calls:
        angle: Node = Name(f"{call.function.name} {call.orders}")
        for place, argument in enumerate(call.arguments):
            angle = angle + Number(place + 1.0) * _without_calls(argument)
        stand_ins[call] = apply("sin", angle)
    return substituted(tree, stand_ins, into_inputs=False)


class _Trials:
    """Values for any input, of both signs and over six decades, which are the same every time."""

    def __init__(self, is_complex: IsComplex) -> None:
        self._is_complex = is_complex
        self._generator = np.random.default_rng(0)
        self._values: dict[Node, FormulaValue] = {}

    def _uniform(self) -> Tensor:
        return torch.from_numpy(self._generator.random(_TRIALS))

    def _real(self) -> Tensor:
        # Most are positive and near 1, where roots, logarithms and exponentials are finite.
        sign = torch.where(self._uniform() < 0.25, -1.0, 1.0)
        return sign * 1000 ** ((2 * self._uniform() - 1) ** 3)

    def either(self, first: float, second: float) -> Node:
        """A new input that has one of two values."""
        node = Name(f"step {len(self._values)}")
        self._values[node] = first + (second - first) * self._uniform().round()
        return node

    def values_of(self, trees: list[Node]) -> list[Tensor]:
        evaluation = Evaluation([_without_calls(tree) for tree in trees])
        for node in evaluation.inputs:
            if node not in self._values:
                is_pair = self._is_complex(node)
                self._values[node] = Pair(self._real(), self._real()) if is_pair else self._real()
        zeros = torch.zeros(_TRIALS, dtype=torch.float64, device="cpu")
        try:
            results = evaluation([self._values[node] for node in evaluation.inputs])
        except ArithmeticError:
            return [zeros + torch.nan for _ in trees]
        return [torch.complex(zeros + z.re, zeros + z.im) for z in map(Pair.of, results)]
