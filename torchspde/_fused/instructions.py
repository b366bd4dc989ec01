"""The machine's instructions for each elementwise operation of a graph."""

import operator
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._native import functions
from .._native.code import Value

_INTRINSICS = {"abs": "fabs", "round": "roundeven"}
_INTRINSICS |= {name: name for name in ("sqrt", "floor", "ceil", "trunc", "minimum", "maximum")}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_SIMPLE: dict[str, Callable[..., Value]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
    "div": operator.truediv,
    "copy": lambda x: x,
    "hold": lambda x: x,
    "single": lambda x: x.cast("fptrunc", "float").cast("fpext", "double"),
    "where": lambda condition, yes, no: condition.compare("une", 0).select(yes, no),
}
_UNLIKE_PYTORCHS: dict[str, Callable[..., Tensor]] = {
    "copy": lambda x: x,
    "hold": Tensor.detach,
    "single": lambda x: x.float(),
    "where": lambda condition, yes, no: torch.where(condition != 0, yes, no),
}
_SLOW_CYCLES = {"div": 10.0, "sqrt": 18.0} | dict.fromkeys(functions.NAMES, 150.0)
# For each reduction, the operation that takes in one more term, and what it starts from.
FOLDS = {"sum": ("add", 0.0), "amax": ("maximum", -float("inf"))}


def cycles(name: str) -> float:
    """Rough processor cycles for a vector, to size the stretches between two looks at the host."""
    return _SLOW_CYCLES.get(name, 1.5)


def apply(name: str, operands: Sequence[Value]) -> Value:
    """Code for one operation on vectors."""
    if name in _SIMPLE:
        return _SIMPLE[name](*operands)
    if name in _INTRINSICS:
        return operands[0].intrinsic(_INTRINSICS[name], *operands[1:])
    if name in _COMPARISONS:
        holds = operands[0].compare(_COMPARISONS[name], operands[1])
        return holds.select(operands[0].code.value(1.0, operands[0].type), 0.0)
    return functions.apply(name, *operands)


def in_pytorch(name: str) -> Callable[..., Tensor]:
    """The same operation on tensors."""
    return _UNLIKE_PYTORCHS.get(name) or getattr(torch, name)
