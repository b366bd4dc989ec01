"""The functions that act point by point. Each is one entry of `FUNCTIONS`."""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import roots
from .tree import ONE, TWO, ZERO, Node, Number, apply


class Elementary(NamedTuple):
    """A function of real tensors. `complex_pairs.FUNCTIONS` has those that take complex values.

    Attributes:
        evaluate: Its value.
        slope: Its derivative at an argument. Those without one have a rule in `calculus`.
        arguments: How many it takes.
        reserves_name: Whether no parameter or field may have its name. Names that were added
            later may be shared, since only a call means the function.
        levels: For a step function, its values below and above an argument of 0.
    """

    evaluate: Callable[..., Tensor]
    slope: Callable[[Node], Node] | None = None
    arguments: int = 1
    reserves_name: bool = True
    levels: tuple[float, float] | None = None


def _flat(argument: Node) -> Node:
    return ZERO


def _slope_of_asin(a: Node) -> Node:
    return ONE / apply("sqrt", ONE - a**TWO)


def _slope_of_erf(a: Node) -> Node:
    return Number(2 / math.sqrt(math.pi)) * apply("exp", -(a**TWO))


def _slope_of_sigmoid(a: Node) -> Node:
    return apply("sigmoid", a) * apply("sigmoid", -a)


def _heaviside(a: Tensor) -> Tensor:
    return (1 + a.sign()) / 2


def _angle_of_real(a: Tensor) -> Tensor:
    return math.pi * (a < 0).to(a.dtype)


def _unchanged(a: Tensor) -> Tensor:
    return a


FUNCTIONS = {
    "sin": Elementary(torch.sin, lambda a: apply("cos", a)),
    "cos": Elementary(torch.cos, lambda a: -apply("sin", a)),
    "tan": Elementary(torch.tan, lambda a: ONE + apply("tan", a) ** TWO),
    "asin": Elementary(torch.asin, _slope_of_asin),
    "acos": Elementary(torch.acos, lambda a: -_slope_of_asin(a)),
    "atan": Elementary(torch.atan, lambda a: ONE / (ONE + a**TWO)),
    "sinh": Elementary(torch.sinh, lambda a: apply("cosh", a)),
    "cosh": Elementary(torch.cosh, lambda a: apply("sinh", a)),
    "tanh": Elementary(torch.tanh, lambda a: ONE - apply("tanh", a) ** TWO),
    "exp": Elementary(torch.exp, lambda a: apply("exp", a)),
    "log": Elementary(torch.log, lambda a: ONE / a),
    "ln": Elementary(torch.log, lambda a: ONE / a),
    "sqrt": Elementary(roots.sqrt, lambda a: Number(0.5) / apply("sqrt", a)),
    "erf": Elementary(torch.erf, _slope_of_erf),
    "sigmoid": Elementary(torch.sigmoid, _slope_of_sigmoid, reserves_name=False),
    "abs": Elementary(torch.abs, lambda a: apply("sign", a)),
    "sign": Elementary(torch.sign, _flat, levels=(-1.0, 1.0)),
    "heaviside": Elementary(_heaviside, _flat, reserves_name=False, levels=(0.0, 1.0)),
    "min": Elementary(torch.minimum, arguments=2),
    "max": Elementary(torch.maximum, arguments=2),
    "re": Elementary(_unchanged, reserves_name=False),
    "conj": Elementary(_unchanged, reserves_name=False),
    "im": Elementary(torch.zeros_like, reserves_name=False),
    "arg": Elementary(_angle_of_real, _flat, reserves_name=False, levels=(math.pi, 0.0)),
}
RESERVED = tuple(name for name, function in FUNCTIONS.items() if function.reserves_name)
# For all that a formula may call, other than derivatives, the number of arguments.
ARGUMENTS = {name: function.arguments for name, function in FUNCTIONS.items()}
ARGUMENTS |= {"where": 3, "integral": 1, "wick": 1}
ARGUMENTS |= {"clip": 3, "mean": 1, "spectral": 2, "conv": 2}
LOGIC: dict[str, Callable[..., Tensor | bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "and": lambda a, b: (a != 0) & (b != 0),
    "or": lambda a, b: (a != 0) | (b != 0),
    "not": lambda a: a == 0,
}
