"""Which of the libraries' code gives the same result whenever it gets the same arguments."""

import functools
import re
import sys
import types

import numpy as np

from . import libraries

_PURE_PACKAGES = frozenset(
    {"torch", "numpy", "scipy", "builtins", "math", "cmath", "operator", "_operator"}
    | {"functools", "_functools", "itertools", "abc", "typing", "numbers", "enum"}
)
# Besides those that `libraries` knows, these read the state of the process.
_READS_STATE = re.compile(
    r"get_?(?!attr|item)\w+|\w*seed|is_\w+_(enabled|available)|current_\w+|id|print|breakpoint"
    r"|distributed|distributions|cuda|init|hub|utils|jit|io|stats|RReLU|rrelu|gumbel_softmax"
)
# What these belong to is known only when the code runs.
IMPURE_ATTRIBUTES = frozenset(
    {*libraries.READING_METHODS, *libraries.RANDOM_METHODS, "grad", "__globals__", "__subclasses__"}
)


@functools.lru_cache(maxsize=1024)
def is_ours(module: str | None) -> bool:
    """Whether this Python module is torchspde's. The built-in problems count as a user's."""
    name = f"{module}."
    return name.startswith("torchspde.") and not name.startswith("torchspde.problems.")


def is_library(module: str | None) -> bool:
    """Whether the code of this Python module is judged by its name, and is not read."""
    package = str(module).partition(".")[0]
    if package == "__main__":
        return False
    return package in _PURE_PACKAGES or package in sys.stdlib_module_names or is_ours(module)


@functools.lru_cache(maxsize=1024)
def is_pure_name(module: str | None, name: str) -> bool:
    """Whether a library's `module.name` draws nothing and reads no file, clock or setting."""
    address = f"{module}.{name}"
    if libraries.reads_outside(address) or libraries.is_random(address):
        return False
    if is_ours(module):
        return True
    package, *parts = address.split(".")
    return package in _PURE_PACKAGES and not any(map(_READS_STATE.fullmatch, parts))


def is_pure_callable(thing: object) -> bool:
    """Whether `thing` is a library's own class or compiled function, and a pure one."""
    if isinstance(thing, np.ufunc):
        # That kind hides the Python function that it calls.
        return "(vectorized)" not in thing.__name__
    if isinstance(thing, types.MethodDescriptorType):
        return thing.__name__ not in IMPURE_ATTRIBUTES
    module = getattr(thing, "__module__", None)
    name = getattr(thing, "__name__", None)
    if not isinstance(module, str) or not isinstance(name, str) or not is_pure_name(module, name):
        return False
    # A wrapper may bear the name of what it wraps.
    is_published = getattr(sys.modules.get(module), name, None) is thing
    return is_published or isinstance(thing, types.BuiltinFunctionType)


def is_pure_layer(cls: type) -> bool:
    """Whether no class of PyTorch's among the bases of `cls` is known to draw random numbers."""
    names = [base.__name__ for base in cls.__mro__ if base.__module__.startswith("torch.")]
    return all(is_pure_name("torch.nn", name) for name in names)
