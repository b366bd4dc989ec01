"""Steps that move with the solution, as the share of each cell of a grid that lies beyond them.

Samples of heaviside(u − θ) change only when the step passes a point, which pins a front to the
grid and leaves an error of the order of a cell. The shares follow it smoothly, to second order.
"""

import contextlib
from collections.abc import Sequence

from .._core.errors import InputError
from .._operators.derivatives import AXES
from .calculus import ChainRule
from .jumps import Switch, as_switch
from .linearity import total
from .separation import is_defined_everywhere
from .tree import ONE, TWO, ZERO, Apply, Derivative, Node, Number, Where, apply, walk

_HALF = Number(0.5)


def _moving_switch(node: Node, chain_rule: ChainRule) -> Switch | None:
    moves = node.degree != 0 or "t" in node.names
    return as_switch(node, chain_rule.is_complex) if moves else None


def has_moving_step(tree: Node, chain_rule: ChainRule) -> bool:
    """Whether it has a step or a comparison that reads a field or the time."""
    return any(_moving_switch(node, chain_rule) for node in walk(tree, into_inputs=False))


def averaged_over_cells(tree: Node, spacings: Sequence[float], chain_rule: ChainRule) -> Node:
    """The tree with a ramp across one cell for each such step."""

    def share(test: Node) -> Node | None:
        """The share of a cell in which a condition holds, if it is made of moving steps."""
        if not isinstance(test, Apply):
            return None
        if test.function in ("<", "<=", ">", ">="):
            return averaged(test) if _moving_switch(test, chain_rule) else None
        if test.function not in ("and", "or", "not") or not has_moving_step(test, chain_rule):
            return None
        first, *others = (share(each) or apply("!=", each, ZERO) for each in test.arguments)
        if test.function == "not":
            return ONE - first
        both = first * others[0]
        return both if test.function == "and" else first + others[0] - both

    def averaged(node: Node) -> Node:
        if node.is_input or not has_moving_step(node, chain_rule):
            return node
        switch = _moving_switch(node, chain_rule)
        if switch is not None:
            # A step in what itself jumps has no slope to go by.
            with contextlib.suppress(InputError):
                return _ramp(switch, spacings, chain_rule)
            return node
        if not isinstance(node, Where):
            return share(node) or node.mapped(averaged)
        held = share(node.test)
        sides = [node.if_true, node.if_false]
        if held is None or not all(map(is_defined_everywhere, sides)):
            return Where(node.test, *map(averaged, sides))
        return held * averaged(node.if_true) + (ONE - held) * averaged(node.if_false)

    return averaged(tree)


def _ramp(switch: Switch, spacings: Sequence[float], chain_rule: ChainRule) -> Node:
    excess = switch.left - switch.right
    changes = [
        Number(spacing) * chain_rule(Derivative(excess, word))
        for word, spacing in zip(AXES, spacings, strict=False)
    ]
    width = apply("sqrt", total([change**TWO for change in changes]))
    if all(change == ZERO for change in changes):
        return switch.node
    ramp = Number(switch.below) + Number(switch.above - switch.below) * (_HALF + excess / width)
    return Where(apply("<", apply("abs", excess), _HALF * width), ramp, switch.node)
