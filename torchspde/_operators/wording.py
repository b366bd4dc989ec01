"""Short text for the numbers and functions that an equation holds."""

import ast
import dis
import functools
import inspect
import linecache
import math
import numbers
import types
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor, nn

from .._core.isolation import without_warnings
from .._core.module import Part

DEFAULT = " (default)"
_MOST_LISTED, _MOST_SOURCE = 6, 200


def value_text(value: Any) -> str:
    """A number, a table or a function."""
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


def assignments(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value_text(value)}" for name, value in values.items())


def _is_numeric(value: Any) -> bool:
    return isinstance(value, numbers.Number | Tensor | np.ndarray)


def _lambda_source(code: types.CodeType) -> str | None:
    """None where the file is gone, has changed, or leaves in doubt which lambda is meant."""
    try:
        with without_warnings():
            module = ast.parse("".join(linecache.getlines(code.co_filename)))
    except (SyntaxError, ValueError):
        return None
    found = set()
    for node in ast.walk(module):
        if isinstance(node, ast.Lambda) and node.lineno == code.co_firstlineno:
            # Compiled with the same free variables, the right lambda gives the same code.
            text = ast.unparse(node)
            twin = compile(f"lambda {', '.join(code.co_freevars)}: ({text})", "", "eval")
            for _ in range(2):
                twin = [c for c in twin.co_consts if isinstance(c, types.CodeType)][-1]
            if _essence(twin) == _essence(code):
                found.add(text)
    return found.pop() if len(found) == 1 else None


def _essence(code: types.CodeType) -> Any:
    # How a method is looked up depends on whether its owner is an imported module.
    operations = [
        _essence(step.argval) if isinstance(step.argval, types.CodeType) else step.argval
        for step in dis.get_instructions(code)
        if step.opname != "PUSH_NULL" and "JUMP" not in step.opname
    ]
    signs = [s.opname for s in dis.get_instructions(code) if s.opname.startswith(("BIN", "UNARY"))]
    return code.co_varnames, operations, signs


def _numbers_read(function: types.FunctionType) -> dict[str, Any]:
    """The numbers that a function takes from its surroundings."""
    outer = inspect.getclosurevars(function)
    return {k: v for k, v in {**outer.globals, **outer.nonlocals}.items() if _is_numeric(v)}


def function_text(function: Any) -> str:
    owner = getattr(function, "__self__", function)
    if hasattr(owner, "as_text"):
        return owner.as_text()
    if isinstance(function, functools.partial):
        fixed = [*map(value_text, function.args), assignments(function.keywords)]
        return f"{function_text(function.func)} given {', '.join(filter(None, fixed))}"
    if isinstance(function, Part):
        held = {**function._parameters, **function._buffers}
        return f"{type(function).__name__}({assignments(held)})"
    if isinstance(function, nn.Module):
        count = sum(parameter.numel() for parameter in function.parameters())
        return f"{type(function).__name__} with {count} parameters"
    if not isinstance(function, types.FunctionType):
        return str(getattr(function, "__name__", type(function).__name__))
    code = function.__code__
    source = _lambda_source(code) if code.co_name == "<lambda>" else None
    if source is None or len(source) > _MOST_SOURCE:
        parameters = inspect.signature(function).parameters.values()
        names = [
            f"{p.name}={value_text(p.default)}" if _is_numeric(p.default) else p.name
            for p in parameters
        ]
        source = f"{function.__name__}({', '.join(names)})"
    read = _numbers_read(function)
    return f"{source} with {assignments(read)}" if read else source


def call_text(function: Any, *arguments: str) -> str:
    """A function with what it is passed, or a plain value."""
    text = value_text(function)
    if not callable(function) or hasattr(getattr(function, "__self__", function), "as_text"):
        return text
    return f"f({', '.join(arguments)}), where f is {text}"
