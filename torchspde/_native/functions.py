"""Elementary functions on vectors.

PyTorch's Linux library for x86 exports SLEEF's vector functions. Elsewhere the C library's are
called lane by lane. Both are good to about one unit in the last place.
"""

import ctypes
import functools
import sys
from pathlib import Path

import torch

from .code import Type, Value
from .machine import processor_features

NAMES = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"),
    *("asinh", "acosh", "atanh", "exp", "expm1", "log", "log1p", "pow", "erf", "erfc", "fmod"),
)
_SLEEF_ENDINGS = {"erfc": "_u15avx2", "fmod": "_avx2"}
# SLEEF's overflow for arguments that still have a finite value.
_NOT_FROM_SLEEF = {"asinh", "acosh", "fmod"}
# The addresses of the functions that generated code has called so far.
symbols: dict[str, int] = {}


class MissingFunction(LookupError):
    """No library on this machine has a function that the code would call."""


@functools.cache
def _sleef() -> ctypes.CDLL | None:
    path = Path(torch.__file__).parent / "lib" / "libtorch_cpu.so"
    usable = {"+avx2", "+fma"} <= set(processor_features().split(",")) and path.exists()
    return ctypes.CDLL(str(path)) if usable else None


@functools.cache
def c_library() -> ctypes.CDLL:
    names = {"win32": "ucrtbase", "linux": "libm.so.6"}
    try:
        return ctypes.CDLL(names.get(sys.platform))
    except OSError:
        return ctypes.CDLL(None)


def _symbol(library: ctypes.CDLL | None, name: str) -> str | None:
    if (function := getattr(library, name, None)) is None:
        return None
    symbols[f"torchspde.{name}"] = ctypes.cast(function, ctypes.c_void_p).value or 0
    return f"torchspde.{name}"


def apply(name: str, *arguments: Value) -> Value:
    f = arguments[0].code
    kind = arguments[0].type
    letter, width = ("d", 4) if kind.element == "double" else ("f", 8)
    ending = _SLEEF_ENDINGS.get(name, "_u10avx2")
    library = None if name in _NOT_FROM_SLEEF else _sleef()
    if vector := _symbol(library, f"Sleef_{name}{letter}{width}{ending}"):
        halves = [
            f.call(
                vector, *(f.shuffle(x, x, lanes) for x in arguments), result=Type(kind[0], width)
            )
            for lanes in (list(range(width)), list(range(width, 2 * width)))
        ]
        return f.shuffle(halves[0], halves[1], list(range(2 * width)))
    scalar = _symbol(c_library(), name if letter == "d" else f"{name}f")
    if scalar is None:
        raise MissingFunction(f"the C library has no {name}")
    cells = [f.variable(x).to(Type(kind.element)) for x in arguments]
    with f.loop(kind.lanes) as lane:
        cells[0][lane] = f.call(scalar, *(cell[lane] for cell in cells), result=cells[0].item)
    return cells[0].to(kind)[0]
