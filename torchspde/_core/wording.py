"""Short text for the numbers and functions that an equation holds."""

import ast
import dis
import functools
import inspect
import linecache
import math
import numbers
import types
from collections.abc import Mapping, Sequence

import numpy as np
from torch import Tensor, nn

from .module import Part, own_tensors
from .threads import without_warnings

DEFAULT = " (default)"
_MOST_LISTED = 6
_MOST_SOURCE = 200


def value_text(value: object) -> str:
    """The text of a number, a table or a function."""
    if isinstance(value, Tensor | np.ndarray):
        size = math.prod(value.shape)
        if getattr(value, "is_meta", False):
            return "<meta>"
        if size > _MOST_LISTED:
            return f"<{' x '.join(map(str, value.shape))} values>"
        return value_text(value.reshape(()).tolist() if size == 1 else value.tolist())
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(value_text, value))}]"
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return f"{float(value):.7g}"
    return function_text(value) if callable(value) else repr(value)


def assignments(values: Mapping[str, object]) -> str:
    """Names with their values, as in "a=1, b=2"."""
    return ", ".join(f"{name}={value_text(value)}" for name, value in values.items())


def nested(words: Sequence[str], inner: str) -> str:
    """`inner` within a call of each word, as in "dx(lap(u))"."""
    return "".join(f"{word}(" for word in words) + inner + ")" * len(words)


def function_text(function: object) -> str:
    """A formula's text, a lambda's source, or else a name, with the numbers that it holds."""
    owner = getattr(function, "__self__", function)
    if hasattr(owner, "as_text"):
        return owner.as_text()
    if isinstance(function, functools.partial):
        fixed = [*map(value_text, function.args), assignments(function.keywords)]
        return f"{function_text(function.func)} given {', '.join(filter(None, fixed))}"
    if isinstance(function, Part):
        return f"{type(function).__name__}({assignments(own_tensors(function))})"
    if isinstance(function, nn.Module):
        count = sum(parameter.numel() for parameter in function.parameters())
        return f"{type(function).__name__} with {count} parameters"
    if not isinstance(function, types.FunctionType):
        return str(getattr(function, "__name__", type(function).__name__))
    source = _lambda_source(function.__code__)
    if source is None or len(source) > _MOST_SOURCE:
        source = _signature_text(function)
    read = _numbers_read(function)
    return f"{source} with {assignments(read)}" if read else source


def call_text(function: object, *arguments: str, around: str = "{}") -> str:
    """A function with what it is passed, or a plain value. The call is put into `around`."""
    text = value_text(function)
    if not callable(function) or hasattr(getattr(function, "__self__", function), "as_text"):
        return around.format(text)
    call = f"f({', '.join(arguments)})"
    return f"{around.format(call)}, where f is {text}"


def _is_numeric(value: object) -> bool:
    return isinstance(value, numbers.Number | Tensor | np.ndarray)


def _signature_text(function: types.FunctionType) -> str:
    names = [
        f"{name}={value_text(parameter.default)}" if _is_numeric(parameter.default) else name
        for name, parameter in inspect.signature(function).parameters.items()
    ]
    return f"{function.__name__}({', '.join(names)})"


def _numbers_read(function: types.FunctionType) -> dict[str, object]:
    """The numbers that a function takes from its surroundings."""
    outer = inspect.getclosurevars(function)
    read = {**outer.globals, **outer.nonlocals}
    return {name: value for name, value in read.items() if _is_numeric(value)}


def _lambda_source(code: types.CodeType) -> str | None:
    """The source of a lambda, unless its file is gone, has changed, or leaves it in doubt."""
    if code.co_name != "<lambda>":
        return None
    try:
        with without_warnings():
            module = ast.parse("".join(linecache.getlines(code.co_filename)))
    except (SyntaxError, ValueError):
        return None
    candidates = {
        ast.unparse(node)
        for node in ast.walk(module)
        if isinstance(node, ast.Lambda) and node.lineno == code.co_firstlineno
    }
    matches = [text for text in candidates if _compiles_to(text, code)]
    return matches[0] if len(matches) == 1 else None


def _compiles_to(text: str, code: types.CodeType) -> bool:
    """Whether a lambda's text gives this code, when it has the same free variables."""
    expression = compile(f"lambda {', '.join(code.co_freevars)}: ({text})", "", "eval")
    enclosing = _last_code_in(expression)
    return _behaviour(_last_code_in(enclosing)) == _behaviour(code)


def _last_code_in(code: types.CodeType) -> types.CodeType:
    return [value for value in code.co_consts if isinstance(value, types.CodeType)][-1]


def _behaviour(code: types.CodeType) -> object:
    """What two code objects share if they come from the same text."""
    steps = list(dis.get_instructions(code))
    # How a method is looked up depends on whether its owner is an imported module.
    operands = [
        _behaviour(step.argval) if isinstance(step.argval, types.CodeType) else step.argval
        for step in steps
        if step.opname != "PUSH_NULL" and "JUMP" not in step.opname
    ]
    operators = [step.opname for step in steps if step.opname.startswith(("BIN", "UNARY"))]
    return code.co_varnames, operands, operators
