"""The derivative of each elementwise operation. The rules are PyTorch's, also at a kink."""

import math
from collections.abc import Callable
from typing import Any

from .expression import Expression


def _share(first: Expression, second: Expression) -> Expression:
    """What goes to `first` of a maximum."""
    return first.eq(second).where(0.5, (first < second).eq(0))


def _by_exponent(g: Expression, y: Expression, a: Expression, b: Expression) -> Expression:
    return g * (a.eq(0) * (b >= 0)).where(0, y * a.map("log"))


_ERF = 2 / math.sqrt(math.pi)
# For each operand, its cotangent from the result's cotangent g, the result y and the operands.
RULES: dict[str, tuple[Callable[..., Any] | None, ...]] = {
    "add": (lambda g, y, a, b: g, lambda g, y, a, b: g),
    "sub": (lambda g, y, a, b: g, lambda g, y, a, b: -g),
    "mul": (lambda g, y, a, b: g * b, lambda g, y, a, b: g * a),
    "div": (lambda g, y, a, b: g / b, lambda g, y, a, b: -(g / b) * y),
    "where": (None, lambda g, y, c, a, b: c.where(g, 0), lambda g, y, c, a, b: c.where(0, g)),
    "maximum": (lambda g, y, a, b: g * _share(a, b), lambda g, y, a, b: g * _share(b, a)),
    "minimum": (lambda g, y, a, b: g * _share(b, a), lambda g, y, a, b: g * _share(a, b)),
    "pow": (lambda g, y, a, b: b.eq(0).where(0, g * b * a.map("pow", b - 1)), _by_exponent),
    "fmod": (lambda g, y, a, b: g, lambda g, y, a, b: -g * (a / b).map("trunc")),
    "atan2": (
        lambda g, y, a, b: (a * a + b * b).eq(0).where(0, g * b / (a * a + b * b)),
        lambda g, y, a, b: (a * a + b * b).eq(0).where(0, -g * a / (a * a + b * b)),
    ),
    "copy": (lambda g, y, x: g,),
    "single": (lambda g, y, x: g,),
    "neg": (lambda g, y, x: -g,),
    "abs": (lambda g, y, x: g * ((x > 0) - (x < 0)),),
    "sqrt": (lambda g, y, x: g / (2 * y),),
    "exp": (lambda g, y, x: g * y,),
    "expm1": (lambda g, y, x: g * (y + 1),),
    "log": (lambda g, y, x: g / x,),
    "log1p": (lambda g, y, x: g / (1 + x),),
    "sin": (lambda g, y, x: g * x.map("cos"),),
    "cos": (lambda g, y, x: -g * x.map("sin"),),
    "tan": (lambda g, y, x: g * (1 + y * y),),
    "asin": (lambda g, y, x: g / (1 - x * x).map("sqrt"),),
    "acos": (lambda g, y, x: -g / (1 - x * x).map("sqrt"),),
    "atan": (lambda g, y, x: g / (1 + x * x),),
    "sinh": (lambda g, y, x: g * x.map("cosh"),),
    "cosh": (lambda g, y, x: g * x.map("sinh"),),
    "tanh": (lambda g, y, x: g * (1 - y * y),),
    "asinh": (lambda g, y, x: g / (x * x + 1).map("sqrt"),),
    "acosh": (lambda g, y, x: g / (x * x - 1).map("sqrt"),),
    "atanh": (lambda g, y, x: g / (1 - x * x),),
    "erf": (lambda g, y, x: g * _ERF * (-x * x).map("exp"),),
    "erfc": (lambda g, y, x: g * -_ERF * (-x * x).map("exp"),),
}
# No gradient passes through these.
FLAT = {"hold", "lt", "le", "eq", "ne", "floor", "ceil", "trunc", "round"}
