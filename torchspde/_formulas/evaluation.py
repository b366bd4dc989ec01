"""Trees as a list of tensor operations, in which a repeated subtree is worked out once."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._core import complex_pairs, roots
from .._core.complex_pairs import Pair, Real, by_part
from .._core.errors import InputError
from .._operators.named_functions import NamedFunction
from .elementary import FUNCTIONS, LOGIC
from .spelling import spell
from .tree import (
    Add,
    Apply,
    Divide,
    FunctionCall,
    ImaginaryUnit,
    Multiply,
    Name,
    Negate,
    Node,
    Number,
    Power,
    Subtract,
    Where,
    walk,
)

FormulaValue = Tensor | float | Pair
Operation = Callable[..., FormulaValue]
_ARITHMETIC: dict[type[Node], Operation] = {
    Add: operator.add,
    Subtract: operator.sub,
    Multiply: operator.mul,
    Divide: operator.truediv,
    Power: roots.power,
    Negate: operator.neg,
}


def _require_real(node: Node, value: FormulaValue) -> Real:
    if isinstance(value, Pair):
        raise InputError(
            f"{spell(node)} needs real values, but gets a complex one. Take its abs, re or im."
        )
    return value


def _as_tensors(*values: Real) -> list[Tensor]:
    """Plain numbers take the dtype and the device of the first tensor."""
    tensors = [value for value in values if isinstance(value, Tensor)]
    like = tensors[0] if tensors else torch.zeros((), dtype=torch.float64)
    return [value if isinstance(value, Tensor) else like.new_full((), value) for value in values]


def _function(node: Node, name: str, *arguments: FormulaValue) -> FormulaValue:
    if isinstance(arguments[0], Pair) and name in complex_pairs.FUNCTIONS:
        return complex_pairs.apply(name, arguments[0])
    reals = [_require_real(node, argument) for argument in arguments]
    return FUNCTIONS[name].evaluate(*_as_tensors(*reals))


def _call(orders: Sequence[int], function: NamedFunction, *arguments: FormulaValue) -> FormulaValue:
    return function.evaluate(tuple(orders), *arguments)


def _test(node: Node, name: str, *arguments: FormulaValue) -> FormulaValue:
    """1 where it holds, and 0 elsewhere."""
    holds = LOGIC[name](*[_require_real(node, argument) for argument in arguments])
    if not isinstance(holds, Tensor):
        return float(holds)
    tensors = [argument for argument in arguments if isinstance(argument, Tensor)]
    return holds.to(tensors[0].dtype)


def _even_power_of_size(exponent: float, z: FormulaValue) -> FormulaValue:
    """|z|^exponent without a root, whose derivatives are unbounded at 0."""
    if not isinstance(z, Pair):
        return cast(Tensor, abs(z)) ** exponent
    return z.squared_size() if exponent == 2 else z.squared_size() ** (exponent / 2)


def _mask(node: Node, side: bool, test: FormulaValue, outer: Tensor | None = None) -> Tensor:
    """The points at which one side of a choice is needed."""
    (tensor,) = _as_tensors(_require_real(node, test))
    own = tensor != 0 if side else tensor == 0
    return own if outer is None else own & outer


def _masked(value: FormulaValue, needed: Tensor) -> FormulaValue:
    """An input, cut off where it is not needed, so that no gradient returns from there."""

    def cut(part: Real) -> Real:
        return torch.where(needed, part, 1.0) if isinstance(part, Tensor) else part

    return by_part(cut, value)


def _choose(test: Real, if_true: FormulaValue, if_false: FormulaValue) -> FormulaValue:
    def choose(first: Real, second: Real) -> Tensor:
        condition, chosen, other = _as_tensors(test, first, second)
        return torch.where(condition != 0, chosen, other)

    return by_part(choose, if_true, if_false)


class _Step(NamedTuple):
    """One operation. It reads the slots `arguments`, fills `result`, and then clears `spent`."""

    operation: Operation
    arguments: tuple[int, ...]
    result: int
    spent: list[int]


class Evaluation:
    """A function from the values of `inputs` to those of some trees.

    The trees hold no `Wick` node and no derivative of an expression: `calculus` removes those.
    """

    def __init__(self, trees: Sequence[Node]) -> None:
        self.inputs = [node for node in walk(*trees, into_inputs=False) if node.is_input]
        # The slots after those of the inputs, with the constants filled in.
        self._slots: list[FormulaValue | None] = []
        self._steps: list[_Step] = []
        self._slot_of: dict[tuple[Node, int | None], int] = {
            (node, None): slot for slot, node in enumerate(self.inputs)
        }
        self._masks: dict[tuple[int, bool, int | None], int] = {}
        self._results = [self._slot(tree, None) for tree in trees]
        last_readers = {slot: step for step in self._steps for slot in step.arguments}
        for slot, step in last_readers.items():
            if slot not in self._results:
                step.spent.append(slot)

    def _new_slot(self, constant: FormulaValue | None = None) -> int:
        self._slots.append(constant)
        return len(self.inputs) + len(self._slots) - 1

    def _step(self, operation: Operation, *arguments: int) -> int:
        result = self._new_slot()
        self._steps.append(_Step(operation, arguments, result, []))
        return result

    def _slot(self, node: Node, mask: int | None) -> int:
        """Where a node's value is, for the points of the mask in the slot `mask`."""
        if (node, mask) not in self._slot_of:
            self._slot_of[node, mask] = self._add(node, mask)
        return self._slot_of[node, mask]

    def _add(self, node: Node, mask: int | None) -> int:
        if node.is_input:
            assert mask is not None
            return self._step(_masked, self._slot_of[node, None], mask)
        match node:
            case Number(value):
                return self._new_slot(value)
            case ImaginaryUnit():
                return self._new_slot(Pair(0.0, 1.0))
            case Power(Apply("abs", (z,)), Number(exponent)) if exponent in (2, 4, 6, 8):
                power = functools.partial(_even_power_of_size, exponent)
                return self._step(power, self._slot(z, mask))
            case Where(test, if_true, if_false):
                tested = self._slot(test, mask)
                first = self._slot(if_true, self._side(node, True, tested, mask))
                second = self._slot(if_false, self._side(node, False, tested, mask))
                return self._step(_choose, tested, first, second)
            # Data are read on the whole grid, whose shape they may rely on.
            case FunctionCall() if mask is not None and node.degree == 0:
                return self._step(_masked, self._slot(node, None), mask)
            case FunctionCall(_, _, orders):
                operation: Operation = functools.partial(_call, orders)
            case Apply(name, _):
                kind = _test if name in LOGIC else _function
                operation = functools.partial(kind, node, name)
            case _:
                operation = _ARITHMETIC[type(node)]
        return self._step(operation, *[self._slot(operand, mask) for operand in node.operands])

    def _side(self, choice: Node, side: bool, test: int, outer: int | None) -> int:
        """The slot of the mask for one side of a choice."""
        if (test, side, outer) not in self._masks:
            arguments = [test] if outer is None else [test, outer]
            operation = functools.partial(_mask, choice, side)
            self._masks[test, side, outer] = self._step(operation, *arguments)
        return self._masks[test, side, outer]

    def __call__(self, inputs: Sequence[FormulaValue]) -> list[FormulaValue]:
        slots = [*inputs, *self._slots]
        for step in self._steps:
            slots[step.result] = step.operation(*[slots[slot] for slot in step.arguments])
            for slot in step.spent:
                slots[slot] = None
        return cast("list[FormulaValue]", [slots[slot] for slot in self._results])

    def by_name(self, values: Mapping[str, FormulaValue]) -> list[FormulaValue]:
        """The same, for trees whose inputs are all names."""
        return self([values[cast(Name, node).name] for node in self.inputs])


def evaluate(tree: Node, values: Mapping[str, FormulaValue]) -> FormulaValue:
    """The value of a tree whose inputs are all names."""
    if isinstance(tree, Number):
        return tree.value
    return Evaluation([tree]).by_name(values)[0]
