"""A hash of an object with everything that it refers to: code, closures, globals and tensors.

Whatever might read state that cannot be seen from here has no fingerprint.
"""

import dis
import functools
import hashlib
import re
import types
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, Fraction, torch.dtype)
_LIBRARIES = {"builtins", "cmath", "functools", "math", "numpy", "operator", "torch", "torchspde"}
_LIBRARIES |= {"_operator", "abc", "typing"}
_HIDDEN_STATE = re.compile(
    r"open|input|eval|exec|globals|locals|vars|getattr|__import__|load\w*|genfromtxt|from_?file"
    r"|memmap|rand\w*|normal_?|bernoulli_?|poisson|multinomial|\w*[dD]ropout\w*|get_default_\w+"
)
_MODULE_INTERNALS = set(vars(nn.Module())) - {"training"}
_CLASS_INTERNALS = re.compile(
    r"__(dict|weakref|doc|module|annotat\w+|firstlineno|static_\w+)__|_abc_impl"
)
# These describe a problem without changing its numerical solution.
_SKIPPED = {"SPDE": {"regularity", "exact", "_box"}}


class _Opaque(Exception):
    pass


def _is_library(thing: Any) -> bool:
    name = thing.__name__ if isinstance(thing, types.ModuleType) else thing.__module__ or ""
    # The built-in problems are coefficient functions like any user's.
    return name.split(".")[0] in _LIBRARIES and not name.startswith("torchspde.problems.")


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


class _Hasher:
    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self._seen: dict[int, tuple[int, Any]] = {}

    def _write(self, data: str | bytes) -> None:
        raw = data.encode() if isinstance(data, str) else data
        self.hash.update(len(raw).to_bytes(8, "little") + raw)

    def _name(self, name: str) -> None:
        if _HIDDEN_STATE.fullmatch(name):
            raise _Opaque
        self._write(name)

    def add(self, thing: Any) -> None:
        if isinstance(thing, _PLAIN) or thing is Ellipsis:
            self._write(repr(thing))
        elif isinstance(thing, Tensor | np.ndarray | np.generic):
            array = thing.numpy(force=True) if isinstance(thing, Tensor) else np.asarray(thing)
            if array.dtype.hasobject:
                raise _Opaque
            self._write(f"{array.dtype}{array.shape}")
            self._write(array.tobytes())
        elif type(thing) in (tuple, list, set, frozenset):
            self._write(f"{type(thing).__name__}{len(thing)}")
            for item in thing if isinstance(thing, tuple | list) else sorted(thing, key=repr):
                self.add(item)
        elif type(thing) is dict:
            self.add(list(thing.items()))
        elif id(thing) in self._seen:
            self._write(f"again {self._seen[id(thing)][0]}")
        else:
            self._seen[id(thing)] = len(self._seen), thing
            self._add_object(thing)

    def _add_object(self, thing: Any) -> None:
        if isinstance(thing, types.ModuleType):
            if not _is_library(thing):
                raise _Opaque
            self._write(thing.__name__)
        elif isinstance(thing, types.FunctionType):
            self._add_function(thing)
        elif isinstance(thing, types.CodeType):
            for name in thing.co_names:
                self._name(name)
            self.add((thing.co_code, thing.co_consts, thing.co_argcount))
        elif isinstance(thing, types.BuiltinFunctionType):
            owner = thing.__self__
            if owner is None and not _is_library(thing):
                raise _Opaque
            self._name(thing.__name__)
            self.add(owner)
        elif isinstance(thing, np.ufunc):
            self._name(thing.__name__)
        elif isinstance(thing, types.MethodType):
            self.add((thing.__func__, thing.__self__))
        elif isinstance(thing, functools.partial):
            self.add((thing.func, thing.args, thing.keywords))
        elif isinstance(thing, staticmethod | classmethod):
            self.add(thing.__func__)
        elif isinstance(thing, property):
            self.add(thing.fget)
        elif isinstance(thing, type):
            self._add_class(thing)
        elif isinstance(thing, tuple):
            self.add((type(thing).__name__, tuple(thing)))
        else:
            self._add_instance(thing)

    def _add_function(self, function: types.FunctionType) -> None:
        self.add([cell.cell_contents for cell in function.__closure__ or ()])
        if _is_library(function) and function.__globals__["__name__"] == function.__module__:
            self._name(function.__name__)
            return
        self.add((function.__code__, function.__defaults__, function.__kwdefaults__))
        self.add(vars(function))
        for code in _codes(function.__code__):
            for instruction in dis.get_instructions(code):
                name = instruction.argval
                if instruction.opname == "IMPORT_NAME" and name.split(".")[0] not in _LIBRARIES:
                    raise _Opaque
                if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                    self.add(function.__globals__.get(name))

    def _add_class(self, cls: type) -> None:
        self._name(cls.__name__)
        if not _is_library(cls):
            self.add(cls.__bases__)
            members = vars(cls).items()
            self.add(
                {name: member for name, member in members if not _CLASS_INTERNALS.fullmatch(name)}
            )

    def _add_instance(self, thing: Any) -> None:
        cls = type(thing)
        # A built-in base such as dict holds state that `vars` does not show.
        hidden = any(base.__module__ == "builtins" for base in cls.__mro__[:-1])
        ours = cls.__module__.startswith("torchspde.")
        if hidden or not hasattr(thing, "__dict__") or vars(cls).get("__slots__"):
            raise _Opaque
        if _is_library(cls) and not ours and not isinstance(thing, nn.Module):
            raise _Opaque
        members = dict(vars(thing))
        if isinstance(thing, nn.Module):
            members = {name: v for name, v in members.items() if name not in _MODULE_INTERNALS}
            members |= {**thing._parameters, **thing._buffers, **thing._modules}
            if thing._forward_hooks or thing._forward_pre_hooks:
                members["hooks"] = [
                    *thing._forward_hooks.values(),
                    *thing._forward_pre_hooks.values(),
                ]
            if isinstance(thing, nn.Sequential):
                members["order"] = list(thing._modules)
        skipped = {"training", *_SKIPPED.get(cls.__name__, ())} if ours else set()
        self.add(cls)
        self.add({name: members[name] for name in sorted(members) if name not in skipped})


def fingerprint(thing: Any) -> str | None:
    hasher = _Hasher()
    try:
        hasher.add(thing)
    except (_Opaque, RecursionError, ValueError, TypeError, KeyError):
        return None
    return hasher.hash.hexdigest()
