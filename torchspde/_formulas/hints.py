"""What to write in place of a name that a formula does not know."""

import ast
import re
from collections.abc import Collection

from .._core import validate
from .._core.wording import nested
from .._operators.derivatives import WORDS
from .elementary import ARGUMENTS, RESERVED

_OTHER_NAMES = {"laplacian": "lap", "laplace": "lap", "δ": "lap", "del2": "lap"}
_OTHER_NAMES |= dict.fromkeys(("grad", "div", "diff", "d", "derivative", "nabla"), "dx")
_OTHER_NAMES |= {"arcsin": "asin", "arccos": "acos", "arctan": "atan", "sgn": "sign"}
_OTHER_NAMES |= {"maximum": "max", "minimum": "min", "fabs": "abs"}
_OTHER_NAMES |= {"heaviside": "heaviside", "step": "heaviside", "int": "integral"}
_OTHER_NAMES |= {"integrate": "integral", "piecewise": "where", "ifelse": "where"}
_OTHER_NAMES |= {"clamp": "clip", "average": "mean", "avg": "mean", "expit": "sigmoid"}
_OTHER_NAMES |= {"convolve": "conv", "convolution": "conv"}
# How to write what other languages have a function for.
_RECIPES = {
    **dict.fromkeys(("pow", "power"), "Write a power as u^2."),
    **dict.fromkeys(("dirac", "diracdelta"), "Write a point source at a as delta(x - a)."),
    "relu": "Write max(u, 0).",
    "sech": "Write 1/cosh(u).",
    "log10": "Write log(u)/log(10).",
}
_SIGNS = {
    "∆∇∂": "Write derivatives as lap(u) and dx(u).",
    "∫": "Write an integral over the domain as integral(u).",
    "|": "Write an absolute value as abs(u).",
    "√": "Write a root as sqrt(u).",
    "=": "Give only the right-hand side. To compare, write ==, <= or >=.",
    "'′": "Write a derivative as dx(u).",
}


def _derivative_meant(name: str, fields: Collection[str]) -> list[str] | None:
    """The words and the field of Δu, u_xx, ux, du or lapu."""
    for field in fields:
        if axes := re.fullmatch(rf"{field}_?([xyz]+)|d{field}_?d([xyz])", name):
            return [*(f"d{axis}" for axis in axes[1] or axes[2]), field]
        if re.fullmatch(rf"(Δ|lap_?){field}", name):
            return ["lap", field]
        if name == f"d{field}":
            return ["dx", field]
    return None


def _where_derivatives_go(words: Collection[str], allowed: Collection[str]) -> str:
    """A sentence on why these derivatives cannot be used here, if they cannot."""
    if set(words) <= set(allowed):
        return ""
    if "dx" in allowed and "invlap" not in words:
        return " But the domain lacks that axis: list one boundary or length for each."
    return " That goes in the drift."


def for_name(
    name: str, known: Collection[str], fields: Collection[str], derivatives: Collection[str]
) -> str:
    """The hint for a name that is not among the `known` ones."""
    meant = _derivative_meant(name, fields)
    if meant is not None:
        *words, field = meant
        return f"Write {nested(words, field)}.{_where_derivatives_go(words, derivatives)}"
    if name in ("dt", *(f"{field}_t" for field in fields)):
        return "Leave the time step out: the equation is du = (linear + drift) dt + diffusion dW."
    if name in ("dW", "dB", "W", "xi", "ξ"):
        if "dW" in known:
            return "Write the noise as dW."
        return "Leave the noise out: give its factor as diffusion, and its kind as noise."
    if "dW" in known and name in ("dW_x", "dW_y", "dW_z"):
        return f"Write d{name[-1]}(dW)."
    if name == "dN":
        return "Give the factor of dN as the size of jumps, as in jumps: {rate: 3, size: u/2}."
    if name in ("normal", "uniform") and "t" in known:
        return "Only the size of jumps draws it. Else give it a value under parameters."
    if name == "i":
        return "For the imaginary unit, set complex to true. Else give it a value under parameters."
    if name in ARGUMENTS or name in WORDS:
        return f"It is a function: write {name}({next(iter(fields), 'x')})."
    if name == "Δ":
        return "Write lap."
    choices = f"The names here are: {', '.join(known)}."
    if name in ("y", "z") and "x" in known:
        return f"The domain lacks that axis: list one boundary or length for each. {choices}"
    if name in ("t", "x", "y", "z"):
        return f"Move this to the drift or the diffusion, which can depend on it. {choices}"
    # Any two short names look alike, so a guess between them would mislead.
    if len(name) == 1:
        return f"Give it a value under parameters. {choices}"
    return validate.suggestion(name, known)


def for_function(name: str, known: Collection[str], derivatives: Collection[str]) -> str:
    """The hint for a call of something that is no function."""
    if name in known:
        return f"For a product, write {name}*(...)."
    if name.lower() in _RECIPES and name != "Δ":
        return _RECIPES[name.lower()]
    meant = _OTHER_NAMES.get(name.lower(), name)
    if axes := re.fullmatch(r"d_?([xyz]{2,})", name):
        return f"Write {nested([f'd{axis}' for axis in axes[1]], 'u')}."
    if meant in WORDS:
        spelling = f"Write {meant}(u)." if meant != name else "It is a derivative."
        return spelling + _where_derivatives_go([meant], derivatives)
    if meant != name:
        return f"Write {meant}."
    return validate.suggestion(name, [*ARGUMENTS, *derivatives])


def for_python(node: ast.expr, constants: Collection[str]) -> str:
    """What is wrong with an expression that Python can read, but that is no formula."""
    if isinstance(node, ast.IfExp):
        return "write a choice as where(condition, a, b)."
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
        return "join conditions with the words and, or."
    head = node.func if isinstance(node, ast.Call) else node
    if isinstance(head, ast.Attribute) and head.attr in RESERVED:
        return f"names have no prefix here. Write {head.attr}(u)."
    if isinstance(head, ast.Attribute) and head.attr in constants:
        return f"names have no prefix here. Write {head.attr}."
    if isinstance(node, ast.Constant) and isinstance(node.value, complex):
        return "write an imaginary number as 2*i, and set complex to true."
    if isinstance(node, ast.Call | ast.Constant) and not isinstance(head, ast.Attribute):
        return "only numbers and names are allowed, with * between factors."
    return "only numbers, names, + - * / ^, comparisons and calls are allowed."


def for_syntax(text: str) -> str:
    """The hint for a text that cannot be read at all."""
    for signs, hint in _SIGNS.items():
        if set(signs) & set(text):
            return hint
    return "Check the brackets, and write products with *, as in 2*u."


def for_arguments(name: str, wanted: int, given: int) -> str:
    """What is wrong with a call that has the wrong number of arguments."""
    if name in ("max", "min") and given == 1:
        return (
            f"{name} compares two values at each point, as in {name}(u, 0). A formula has no "
            f"{name}imum over the domain. For that, take solution.values().a{name}(-1), or "
            f"a{name}((-2, -1)) on a rectangle, which also serves as a Python functional. A stop "
            f"condition is met if it holds at any point, so it needs no {name}."
        )
    problem = f"{name} takes {wanted} argument(s), and got {given}."
    return f"{problem} For a decimal comma, write a point." if given > wanted else problem
