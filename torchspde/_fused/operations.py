"""PyTorch's operators in terms of the graph's few. Each takes the arguments of its namesake."""

import functools
import math
from collections.abc import Callable
from typing import Any

from .._native import functions
from .expression import TensorExpression as Term
from .expression import Untraceable

# These only move numbers, so they are simply applied to whatever stands for them.
VIEWS = {
    *("alias", "as_strided", "detach", "diagonal", "expand", "narrow", "permute", "select"),
    *("slice", "split", "split_with_sizes", "squeeze", "t", "transpose", "unbind", "unfold"),
    *("unsqueeze", "view", "_reshape_alias", "_unsafe_view"),
}
COPIES = {
    *("cat", "clone", "diag_embed", "flip", "gather", "index", "index_select", "repeat", "roll"),
    *("select_backward", "slice_backward", "stack", "tril", "triu", "constant_pad_nd"),
}
# What these make does not depend on their argument's values: each gives the number to fill in.
FILLS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("zeros_like", "new_zeros", "zero"), lambda *_: 0),
    **dict.fromkeys(("empty_like", "new_empty", "new_empty_strided"), lambda *_: 0),
    **dict.fromkeys(("ones_like", "new_ones"), lambda *_: 1),
    **dict.fromkeys(("full_like", "new_full", "fill"), lambda *arguments: arguments[-1]),
    "_new_zeros_with_same_feature_meta": lambda *_: 0,
}
# Exponents that get code of their own. Any other is a constant, whose value may change freely.
SIMPLE_POWERS = (-2, -1, -0.5, 0.5, *range(9))


def _power(x: Any, p: Any) -> Term:
    if isinstance(p, Term):
        return p.apply("pow", x, p)
    if p not in SIMPLE_POWERS:
        return x.map("pow", p)
    if p < 0:
        return 1 / _power(x, -p)
    if p == 0.5:
        return x.map("sqrt")
    if p < 2:
        return x if p else x.number(1)
    half = _power(x, p // 2)
    return half * half * (x if p % 2 else 1)


def _divide(a: Term, b: Any, rounding_mode: str | None = None) -> Term:
    if rounding_mode == "floor":
        return ((a - _remainder(a, b)) / b).map("round")
    return (a / b).map("trunc") if rounding_mode else a / b


def _remainder(a: Any, b: Any) -> Term:
    rest = (a if isinstance(a, Term) else b).apply("fmod", a, b)
    return (rest * b < 0).where(rest + b, rest)


def _clamp(x: Term, min: Any = None, max: Any = None) -> Term:
    x = x if min is None else (x < min).where(min, x)
    return x if max is None else (x > max).where(max, x)


def _sigmoid(x: Term) -> Term:
    # exp(−|x|) cannot overflow, so neither can the derivative.
    small = (x < 0).where(x, -x).map("exp")
    return (x < 0).where(small, 1) / (1 + small)


def _softplus(x: Term, beta: Any = 1, threshold: Any = 20) -> Term:
    linear = x * beta > threshold
    return linear.where(x, linear.where(0, x * beta).map("exp").map("log1p") / beta)


def _gelu(x: Term, approximate: str = "none") -> Term:
    if approximate == "none":
        return 0.5 * x * (1 + (x * 0.5**0.5).map("erf"))
    return 0.5 * x * (1 + ((2 / math.pi) ** 0.5 * (x + 0.044715 * x * x * x)).map("tanh"))


def _elu(x: Term, alpha: Any = 1, scale: Any = 1, input_scale: Any = 1) -> Term:
    below = ((x > 0).where(0, x) * input_scale).map("expm1") * alpha
    return (x > 0).where(x, below) * scale


def _nan_to_num(x: Term, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Term:
    if posinf is None or neginf is None:
        raise Untraceable("it calls nan_to_num without posinf and neginf")
    finite = x.eq(math.inf).where(posinf, x.eq(-math.inf).where(neginf, x))
    return x.ne(x).where(0 if nan is None else nan, finite)


def _compared(method: str) -> Callable[..., Any]:
    return lambda a, b: getattr(a, method)(b)


def _named(name: str) -> Callable[..., Any]:
    return lambda x, *others: x.map(name, *others)


ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: _named(name) for name in (*functions.NAMES, "minimum", "maximum", "where")},
    **{name: _named(name) for name in ("neg", "abs", "sqrt", "floor", "ceil", "trunc", "round")},
    **{name: _compared(f"__{name}__") for name in ("lt", "le", "gt", "ge")},
    **{name: _compared(name) for name in ("eq", "ne")},
    **dict.fromkeys(("sign", "sgn"), lambda x: (x > 0) - (x < 0)),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: a.ne(0) * b.ne(0)),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: (a.ne(0) + b.ne(0)).ne(0)),
    **dict.fromkeys(("logical_not", "bitwise_not"), lambda x: x.eq(0)),
    **dict.fromkeys(("clamp", "clamp_min"), _clamp),
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": lambda a, b: a * b,
    "div": _divide,
    "floor_divide": functools.partial(_divide, rounding_mode="floor"),
    "remainder": _remainder,
    "pow": _power,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.map("sqrt"),
    "exp2": lambda x: _power(2, x),
    "log2": lambda x: x.map("log") / math.log(2),
    "log10": lambda x: x.map("log") / math.log(10),
    "addcmul": lambda x, a, b, value=1: x + a * b * value,
    "addcdiv": lambda x, a, b, value=1: x + a / b * value,
    "lerp": lambda a, b, weight: a + (b - a) * weight,
    "heaviside": lambda x, at_zero: x.eq(0).where(at_zero, x > 0),
    "masked_fill": lambda x, mask, value: mask.where(value, x),
    "isnan": lambda x: x.ne(x),
    "isinf": lambda x: x.map("abs").eq(math.inf),
    "nan_to_num": _nan_to_num,
    "copy": lambda _, source, non_blocking=False: source,
    "_to_copy": lambda x, **_: x,
    "relu": lambda x: (x <= 0).where(0, x),
    "leaky_relu": lambda x, slope=0.01: (x > 0).where(x, x * slope),
    "hardtanh": lambda x, low=-1, high=1: (x <= low).where(low, (x >= high).where(high, x)),
    "sigmoid": _sigmoid,
    "silu": lambda x: x * _sigmoid(x),
    "softplus": _softplus,
    "gelu": _gelu,
    "elu": _elu,
    # Forward-mode differentiation calls these.
    "tanh_backward": lambda v, y: v * (1 - y * y),
    "sigmoid_backward": lambda v, y: v * y * (1 - y),
    "threshold_backward": lambda v, x, threshold: (x <= threshold).where(0, v),
    "leaky_relu_backward": lambda v, x, slope, _: (x > 0).where(v, v * slope),
    "softplus_backward": lambda v, x, beta, top: (x * beta > top).where(v, v * _sigmoid(x * beta)),
}


def _along(x: Term, dim: Any) -> Term:
    """With the axes `dim`, or all if there are none, as one last axis."""
    if not x.shape:
        return x.as_column()
    if dim in (None, ()):
        return x.rows(range(len(x.shape)))
    return x.rows([dim] if isinstance(dim, int) else dim)


def _sum(x: Term, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Term:
    return _along(x, dim).reduce("sum")


def _mean(x: Term, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Term:
    return _sum(x, dim) / _along(x, dim).shape[-1]


def _amax(x: Term, dim: Any = None, keepdim: bool = False) -> Term:
    return _along(x, dim).reduce("amax")


def _root(total: Term, order: float = 2) -> Term:
    """As in PyTorch's norms, the gradient at 0 is 0."""
    return total.eq(0).where(0, _power(total.eq(0).where(1, total), 1 / order))


def _norm(x: Term, ord: float = 2, dim: Any = None, keepdim: bool = False, **_: Any) -> Term:
    if ord == math.inf:
        return _amax(x.map("abs"), dim)
    if ord <= 0:
        raise Untraceable(f"it takes a norm of order {ord}")
    return _root(_sum(x * x if ord == 2 else _power(x.map("abs"), ord), dim), ord)


def _variance(x: Term, dim: Any = None, correction: Any = None, keepdim: bool = False) -> Term:
    rows = _along(x, dim)
    centred = rows - _mean(rows, -1).as_column()
    return _sum(centred * centred, -1) / (
        rows.shape[-1] - (1 if correction is None else correction)
    )


CONTRACTIONS: dict[str, Callable[..., Any]] = {
    "sum": _sum,
    "mean": _mean,
    "var": _variance,
    "std": lambda *arguments, **options: _root(_variance(*arguments, **options)),
    "amax": _amax,
    "amin": lambda x, *arguments, **options: -_amax(-x, *arguments, **options),
    "any": lambda x, *arguments, **options: _amax(x.ne(0), *arguments, **options),
    "all": lambda x, *arguments, **options: _amax(x.eq(0), *arguments, **options).eq(0),
    "linalg_vector_norm": _norm,
    **dict.fromkeys(("mm", "bmm"), lambda a, b: a.matmul(b)),
    "mv": lambda matrix, x: matrix.matmul(x.as_column()),
    "dot": lambda a, b: (a * b).reduce("sum"),
    "addmm": lambda c, a, b, beta=1, alpha=1: a.matmul(b) * alpha + c * beta,
}
