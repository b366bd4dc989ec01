"""A hash of objects with all that they reach: code, closures, globals, modules and tensors.

What cannot be seen from here is named, and the rest is hashed all the same.
"""

import contextlib
import copyreg
import enum
import hashlib
import logging
import os
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._core import torch_internals
from .._core.interruptions import pass_on_interruption
from .._core.isolation import unwrapped
from .._core.stored import stored_name
from . import attributes, bytecode, libraries
from .libraries import library_of

_PLAIN = {type(None), bool, int, float, complex, str, bytes, range, slice, type(...), torch.dtype}
_MOST_PARTS = 400


class Fingerprint(NamedTuple):
    """`parts` has a number or a short hash by name, only to tell a user what differs."""

    digest: str
    parts: dict[str, str]
    unseen: list[str]


def _hash(*pieces: Any) -> str:
    return hashlib.sha256(repr(pieces).encode(errors="backslashreplace")).hexdigest()


class _Hasher:
    """Each method takes an object and its name, and returns its hash. The name is not hashed."""

    def __init__(self, seeded: bool) -> None:
        self.seeded, self.reads_files = seeded, False
        self.parts: dict[str, str] = {}
        self.unseen: dict[str, None] = {}
        self.texts: set[str] = set()
        self._known: dict[int, tuple[str, Any]] = {}

    def leaf(self, name: str, content: Any, shown: str | None = None) -> str:
        digest = _hash(content)
        if len(self.parts) < _MOST_PARTS:
            self.parts.setdefault(name, shown or f"#{digest[:8]}")
        return digest

    def add(self, thing: Any, name: str) -> str:
        if type(thing) in _PLAIN:
            if isinstance(thing, str):
                self.texts.add(thing)
            # Text may be a secret, so it is never shown.
            return self.leaf(name, thing, None if isinstance(thing, str | bytes) else repr(thing))
        if id(thing) not in self._known:
            self._known[id(thing)] = "in a cycle", thing
            try:
                digest = self._object(thing, name)
            except Exception as error:
                # Objects refuse in their own ways, and none may spoil the rest.
                pass_on_interruption(error)
                self.unseen[f"{name} (a {type(thing).__name__})"] = None
                digest = _hash(type(thing).__name__)
            self._known[id(thing)] = digest, thing
        return self._known[id(thing)][0]

    def _members(self, named: Mapping[str, Any], owner: str) -> str:
        return _hash([(key, self.add(named[key], f"{owner}.{key}")) for key in sorted(named)])

    def _object(self, thing: Any, name: str) -> str:
        kind = type(thing)
        if isinstance(thing, Tensor | np.ndarray | np.generic):
            return self._array(thing, name)
        if kind in (tuple, list):
            if len(thing) > 16 and all(type(item) in (int, float) for item in thing):
                return self.leaf(name, thing)
            return _hash(kind, [self.add(item, f"{name}[{i}]") for i, item in enumerate(thing)])
        if kind in (set, frozenset):
            return _hash(sorted(self.add(item, name) for item in sorted(thing, key=repr)))
        if kind in (dict, types.MappingProxyType):
            return _hash([self._entry(key, value, name) for key, value in thing.items()])
        if isinstance(thing, types.ModuleType):
            return self._module(thing, name)
        if isinstance(thing, types.FunctionType):
            return self._function(unwrapped(thing), name)
        if isinstance(thing, type):
            return self._class(thing, name)
        if isinstance(thing, types.BuiltinFunctionType):
            owner, module = thing.__self__, thing.__module__ or "builtins"
            if owner is None or isinstance(owner, types.ModuleType):
                return self._compiled(module, thing.__name__, name)
            return _hash(thing.__name__, self.add(owner, name))
        if isinstance(thing, np.ufunc):
            if "(vectorized)" in thing.__name__:
                raise TypeError("It hides the Python function that it calls.")
            return self.leaf(name, thing.__name__)
        if isinstance(thing, os.PathLike):
            return self.add(os.fspath(thing), name)
        if isinstance(thing, torch.device | logging.Logger):
            return _hash(kind.__name__)
        if (inner := attributes.of_wrapper(thing)) is not None:
            return _hash([self.add(part, name) for part in inner])
        return self._instance(thing, name)

    def _entry(self, key: Any, value: Any, owner: str) -> tuple[str, str]:
        if type(key) in _PLAIN:
            return repr(key), self.add(value, f"{owner}[{key!r:.30}]")
        return self.add(key, owner), self.add(value, owner)

    def _array(self, thing: Any, name: str) -> str:
        if isinstance(thing, Tensor):
            dense = thing.to_dense() if thing.layout != torch.strided else thing
            thing = (dense.double() if dense.is_floating_point() else dense).numpy(force=True)
        array = np.asarray(thing)
        if array.dtype.hasobject:
            return self.add(array.tolist(), name)
        # Values count and their precision does not, which follows the default dtype.
        wide = {"f": np.float64, "c": np.complex128}.get(array.dtype.kind, array.dtype)
        array = array.astype(wide, copy=False)
        content = (array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).hexdigest())
        return self.leaf(name, content, repr(array.item()) if array.size == 1 else None)

    def _watch(self, address: str, name: str) -> bool:
        """Whether a library's `address` reads state that cannot be seen."""
        hidden = libraries.reads_outside(address)
        self.reads_files |= bool(libraries.READERS.fullmatch(address.rpartition(".")[2]))
        if hidden or (libraries.is_random(address) and not self.seeded):
            self.unseen[name] = None
        return hidden or libraries.is_random(address)

    def _named(self, module: str, member: str, name: str) -> str:
        """A library's function or class counts by name, wherever in the library it lives."""
        library = library_of(module)
        if library != "torchspde":
            self._watch(f"{module}.{member}", name)
        return self.leaf(name, (library, member), f"{member} of {library}")

    def _compiled(self, module: str, member: str, name: str) -> str:
        if library_of(module) is None:
            self.unseen[f"{name} (compiled code)"] = None
        return self._named(module, member, name)

    def _module(self, module: types.ModuleType, name: str) -> str:
        if (library := library_of(module.__name__)) is not None:
            self._watch(module.__name__, name)
            return self.leaf(name, (library, module.__name__))
        return self._members(attributes.of_module(module), name)

    def _reference(self, found: bytecode.GlobalUse) -> str:
        module = found.address.rpartition(".")[0]
        if module and library_of(module) and self._watch(found.address, found.name):
            return _hash(found.address)
        return self.add(found.value, found.name)

    def _function(self, function: types.FunctionType, name: str) -> str:
        module, code = function.__globals__.get("__name__"), function.__code__
        if library_of(module) is not None:
            if (original := torch_internals.function_before_compiling(function)) is not None:
                return self.add(original, name)
            # A decorator's wrapper holds the user's function, and may bear its name.
            held = [self.add(cell.cell_contents, name) for cell in function.__closure__ or ()]
            return _hash(self._named(str(module), function.__name__, name), held)
        self.parts["the version of Python"] = "{}.{}".format(*sys.version_info)
        methods = libraries.READING_METHODS | (set() if self.seeded else libraries.RANDOM_METHODS)
        for part in bytecode.nested_codes(code):
            self.texts.update(text for text in part.co_consts if isinstance(text, str))
            for method in sorted(methods.intersection(part.co_names)):
                self.unseen[method] = None
                self.reads_files |= method.startswith("read_")
        defaults = (function.__defaults__ or ())[::-1]
        given = dict(zip(code.co_varnames[: code.co_argcount][::-1], defaults, strict=False))
        return _hash(
            self.leaf(f"the code of {name}", bytecode.operations(code)),
            self._members(given | (function.__kwdefaults__ or {}) | vars(function), name),
            [self._reference(found) for found in bytecode.references(function)],
        )

    def _class(self, cls: type, name: str) -> str:
        if library_of(cls.__module__) is not None:
            return self._named(cls.__module__, stored_name(cls), name)
        bases = [self.add(base, f"{cls.__name__}'s base") for base in cls.__bases__]
        return _hash(bases, self._members(attributes.of_class(cls), cls.__name__))

    def _instance(self, thing: Any, name: str) -> str:
        cls = type(thing)
        if isinstance(thing, enum.Enum):
            choice = self.leaf(name, thing.name, thing.name)
            return _hash(choice, self.add(cls, name), self.add(thing.value, f"{name}.value"))
        library = library_of(cls.__module__)
        if library and library != "torchspde":
            address, is_off = f"{cls.__module__}.{cls.__name__}", not getattr(thing, "training", 1)
            if is_off and libraries.is_random(address):
                return _hash(address)
            if self._watch(address, name) and not isinstance(thing, nn.Module):
                return _hash(address)
        kind = self.add(cls, f"the class of {name}")
        bases = cls.__mro__[:-1]
        # A built-in or compiled base holds state that attributes do not show.
        if any("__new__" in vars(base) and library_of(base.__module__) for base in bases) or (
            library not in (None, "torchspde") and not isinstance(thing, nn.Module)
        ):
            return _hash(kind, self._pickled(thing, name))
        named = dict(self.parts)
        digest = _hash(kind, self._members(attributes.of_instance(thing), name))
        if library == "torchspde" and hasattr(thing, "as_text"):
            # A formula says more than the nodes of its tree.
            self.parts = named | {name.removesuffix(".function"): thing.as_text()}
        return digest

    def _pickled(self, thing: Any, name: str) -> str:
        """By the parts that pickle would store."""
        reduce = copyreg.dispatch_table.get(type(thing))
        parts = reduce(thing) if reduce else thing.__reduce_ex__(4)
        if isinstance(parts, str):
            return self.leaf(name, parts)
        listed = [list(part) if isinstance(part, Iterator) else part for part in parts[1:]]
        return _hash([self.add(part, name) for part in listed])

    def files(self) -> list[str]:
        """Where something reads files, the content of each file that is named."""
        digests = []
        for text in sorted(self.texts) if self.reads_files else ():
            with contextlib.suppress(OSError, ValueError):
                if os.path.isfile(text):
                    content = hashlib.sha256()
                    with open(text, "rb") as file:
                        while block := file.read(2**20):
                            content.update(block)
                    digests.append(self.leaf(f"the file {text}", content.hexdigest()))
        return digests


def fingerprint(things: Mapping[str, Any], seeded: bool = False) -> Fingerprint:
    """`seeded` says that the random generators have a known state when `things` are called."""
    hasher = _Hasher(seeded)
    digests = [hasher.add(thing, name) for name, thing in things.items()]
    return Fingerprint(_hash(digests, hasher.files())[:32], hasher.parts, list(hasher.unseen))
