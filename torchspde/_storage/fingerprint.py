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
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._core import bytecode, torch_internals
from .._core.interruptions import pass_on_interruption
from .._core.isolation import unwrapped
from .._core.stored import stored_name
from . import attributes, libraries
from .libraries import library_of

_PLAIN = {type(None), bool, int, float, complex, str, bytes, range, slice, type(...), torch.dtype}
_MOST_PARTS = 400


class Hashed(NamedTuple):
    """The arguments that `fingerprint` was given."""

    things: Mapping[str, object]
    seeded: bool


class Fingerprint(NamedTuple):
    """The hash of some objects.

    Attributes:
        digest: the hash itself.
        parts: by name, a number or a short hash of each part, only to tell a user what differs.
        unseen: the names of what the objects read and no hash can see, such as the clock.
        sources: the objects, from which `rounding` takes a second look.
    """

    digest: str
    parts: dict[str, str]
    unseen: list[str]
    sources: tuple[Hashed, ...] = ()


def _hash(*pieces: object) -> str:
    return hashlib.sha256(repr(pieces).encode(errors="backslashreplace")).hexdigest()


def _hash_of_file(path: str) -> str:
    content = hashlib.sha256()
    with open(path, "rb") as file:
        while block := file.read(2**20):
            content.update(block)
    return content.hexdigest()


class Hasher:
    """Walks through objects. Its methods take an object and its name, and return its hash.

    The name is only for messages, and is not hashed.
    """

    def __init__(self, seeded: bool) -> None:
        self.seeded = seeded
        self.reads_files = False
        self.parts: dict[str, str] = {}
        # A dict serves as an ordered set.
        self.unseen: dict[str, None] = {}
        # Any of these may be the name of a file that is read.
        self.texts: set[str] = set()
        self._digests: dict[int, str] = {}
        # Held, so that no other object takes the id of one.
        self._held: list[object] = []

    def leaf(self, name: str, content: object, shown: str | None = None) -> str:
        """The hash of the repr of `content`, which a message may give as `shown`."""
        digest = _hash(content)
        if len(self.parts) < _MOST_PARTS:
            self.parts.setdefault(name, shown or f"#{digest[:8]}")
        return digest

    def add(self, thing: object, name: str) -> str:
        if type(thing) in _PLAIN:
            if isinstance(thing, str):
                self.texts.add(thing)
            # Text may be a secret, so it is never shown.
            return self.leaf(name, thing, None if isinstance(thing, str | bytes) else repr(thing))
        if id(thing) not in self._digests:
            self._held.append(thing)
            self._digests[id(thing)] = "in a cycle"
            try:
                digest = self._object(thing, name)
            except Exception as error:
                # Objects refuse in their own ways, and none may spoil the rest.
                pass_on_interruption(error)
                self.unseen[f"{name} (a {type(thing).__name__})"] = None
                digest = _hash(type(thing).__name__)
            self._digests[id(thing)] = digest
        return self._digests[id(thing)]

    def _attributes(self, named: Mapping[str, object], owner: str) -> str:
        return _hash([(key, self.add(named[key], f"{owner}.{key}")) for key in sorted(named)])

    def _object(self, thing: object, name: str) -> str:
        kind = type(thing)
        if isinstance(thing, Tensor | np.ndarray | np.generic):
            return self.array(thing, name)
        if type(thing) is tuple or type(thing) is list:
            if len(thing) > 16 and all(type(item) in (int, float) for item in thing):
                return self.leaf(name, thing)
            return _hash(kind, [self.add(item, f"{name}[{i}]") for i, item in enumerate(thing)])
        if type(thing) is set or type(thing) is frozenset:
            return _hash(sorted(self.add(item, name) for item in sorted(thing, key=repr)))
        if type(thing) is dict or type(thing) is types.MappingProxyType:
            return _hash([self._entry(key, value, name) for key, value in thing.items()])
        if isinstance(thing, types.ModuleType):
            return self._module(thing, name)
        if isinstance(thing, types.FunctionType):
            return self._function(unwrapped(thing), name)
        if isinstance(thing, type):
            return self._class(thing, name)
        if isinstance(thing, types.BuiltinFunctionType):
            owner = thing.__self__
            if owner is None or isinstance(owner, types.ModuleType):
                return self._compiled(thing.__module__ or "builtins", thing.__name__, name)
            return _hash(thing.__name__, self.add(owner, name))
        if isinstance(thing, np.ufunc):
            if "(vectorized)" in thing.__name__:
                raise TypeError("It hides the Python function that it calls.")
            return self.leaf(name, thing.__name__)
        if isinstance(thing, os.PathLike):
            return self.add(os.fspath(thing), name)
        if isinstance(thing, torch.device | logging.Logger):
            return _hash(kind.__name__)
        inner = attributes.of_wrapper(thing)
        if inner is not None:
            return _hash([self.add(part, name) for part in inner])
        return self._instance(thing, name)

    def _entry(self, key: object, value: object, owner: str) -> tuple[str, str]:
        if type(key) in _PLAIN:
            return repr(key), self.add(value, f"{owner}[{key!r:.30}]")
        return self.add(key, owner), self.add(value, owner)

    @staticmethod
    def as_numpy(thing: Tensor | np.ndarray | np.generic) -> np.ndarray:
        if not isinstance(thing, Tensor):
            return np.asarray(thing)
        dense = thing.to_dense() if thing.layout != torch.strided else thing
        return (dense.double() if dense.is_floating_point() else dense).numpy(force=True)

    def array(self, thing: Tensor | np.ndarray | np.generic, name: str) -> str:
        array = self.as_numpy(thing)
        if array.dtype.hasobject:
            return self.add(array.tolist(), name)
        # Values count and their precision does not, which follows the default dtype.
        wide = {"f": np.float64, "c": np.complex128}.get(array.dtype.kind, array.dtype)
        array = array.astype(wide, copy=False)
        content = (array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).hexdigest())
        return self.leaf(name, content, repr(array.item()) if array.size == 1 else None)

    def _is_opaque(self, address: str, name: str) -> bool:
        """Whether a library's `address` reads state that cannot be seen. If so, that is noted."""
        hidden = libraries.reads_outside(address)
        self.reads_files |= bool(libraries.READERS.fullmatch(address.rpartition(".")[2]))
        if hidden or (libraries.is_random(address) and not self.seeded):
            self.unseen[name] = None
        return hidden or libraries.is_random(address)

    def _named(self, module: str, member: str, name: str) -> str:
        """The hash of a library's function or class: its name, wherever in the library it is."""
        library = library_of(module)
        if library != "torchspde":
            self._is_opaque(f"{module}.{member}", name)
        return self.leaf(name, (library, member), f"{member} of {library}")

    def _compiled(self, module: str, member: str, name: str) -> str:
        if library_of(module) is None:
            self.unseen[f"{name} (compiled code)"] = None
        return self._named(module, member, name)

    def _module(self, module: types.ModuleType, name: str) -> str:
        library = library_of(module.__name__)
        if library is not None:
            self._is_opaque(module.__name__, name)
            return self.leaf(name, (library, module.__name__))
        return self._attributes(attributes.of_module(module), name)

    def _global(self, found: bytecode.GlobalUse) -> str:
        module = found.address.rpartition(".")[0]
        if module and library_of(module) and self._is_opaque(found.address, found.name):
            return _hash(found.address)
        return self.add(found.value, found.name)

    def _function(self, function: types.FunctionType, name: str) -> str:
        module = function.__globals__.get("__name__")
        if library_of(module) is not None:
            original = torch_internals.function_before_compiling(function)
            if original is not None:
                return self.add(original, name)
            # A decorator's wrapper holds the user's function, and may bear its name.
            held = [self.add(cell.cell_contents, name) for cell in function.__closure__ or ()]
            return _hash(self._named(str(module), function.__name__, name), held)
        self.parts["the version of Python"] = "{}.{}".format(*sys.version_info)
        code = function.__code__
        self._note_what_it_reads(code)
        # Defaults belong to the last arguments.
        arguments = reversed(code.co_varnames[: code.co_argcount])
        defaults = dict(zip(arguments, reversed(function.__defaults__ or ()), strict=False))
        return _hash(
            self.leaf(f"the code of {name}", bytecode.operations(code)),
            self._attributes(defaults | (function.__kwdefaults__ or {}) | vars(function), name),
            [self._global(found) for found in bytecode.references(function)],
        )

    def _note_what_it_reads(self, code: types.CodeType) -> None:
        """Note the texts in `code`, and the methods that read files or draw random numbers."""
        methods = set(libraries.READING_METHODS)
        if not self.seeded:
            methods |= libraries.RANDOM_METHODS
        for part in bytecode.nested_codes(code):
            self.texts.update(text for text in part.co_consts if isinstance(text, str))
            for method in sorted(methods.intersection(part.co_names)):
                self.unseen[method] = None
                self.reads_files |= method.startswith("read_")

    def _class(self, cls: type, name: str) -> str:
        if library_of(cls.__module__) is not None:
            return self._named(cls.__module__, stored_name(cls), name)
        bases = [self.add(base, f"{cls.__name__}'s base") for base in cls.__bases__]
        return _hash(bases, self._attributes(attributes.of_class(cls), cls.__name__))

    def _instance(self, thing: object, name: str) -> str:
        cls = type(thing)
        if isinstance(thing, enum.Enum):
            choice = self.leaf(name, thing.name, thing.name)
            return _hash(choice, self.add(cls, name), self.add(thing.value, f"{name}.value"))
        library = library_of(cls.__module__)
        if library and library != "torchspde":
            address = f"{cls.__module__}.{cls.__name__}"
            # Dropout draws nothing in evaluation mode.
            if not getattr(thing, "training", True) and libraries.is_random(address):
                return _hash(address)
            if self._is_opaque(address, name) and not isinstance(thing, nn.Module):
                return _hash(address)
        kind = self.add(cls, f"the class of {name}")
        # A built-in or compiled base holds state that attributes do not show.
        has_hidden_state = any(
            "__new__" in vars(base) and library_of(base.__module__) for base in cls.__mro__[:-1]
        )
        is_of_other_library = library not in (None, "torchspde")
        if has_hidden_state or (is_of_other_library and not isinstance(thing, nn.Module)):
            return _hash(kind, self._pickled(thing, name))
        parts_before = dict(self.parts)
        digest = _hash(kind, self._attributes(attributes.of_instance(thing), name))
        if library == "torchspde" and hasattr(thing, "as_text"):
            # A formula says more than the nodes of its tree.
            self.parts = parts_before | {name.removesuffix(".function"): thing.as_text()}
        return digest

    def _pickled(self, thing: object, name: str) -> str:
        """The hash of the parts that pickle would store."""
        reduce = copyreg.dispatch_table.get(type(thing))
        parts = reduce(thing) if reduce else thing.__reduce_ex__(4)
        if isinstance(parts, str):
            return self.leaf(name, parts)
        listed = [list(part) if isinstance(part, Iterator) else part for part in parts[1:]]
        return _hash([self.add(part, name) for part in listed])

    def files(self) -> list[str]:
        """The hash of each file that some text names, if anything reads files."""
        if not self.reads_files:
            return []
        digests = []
        for text in sorted(self.texts):
            with contextlib.suppress(OSError, ValueError):
                if os.path.isfile(text):
                    digests.append(self.leaf(f"the file {text}", _hash_of_file(text)))
        return digests

    def digest_of(self, things: Mapping[str, object]) -> str:
        """The hash of `things`, whose keys name them in messages."""
        digests = [self.add(thing, name) for name, thing in things.items()]
        return _hash(digests, self.files())[:32]


def fingerprint(things: Mapping[str, object], seeded: bool = False) -> Fingerprint:
    """The fingerprint of `things`, whose keys name them in messages.

    `seeded` says that the random generators have a known state when they are called.
    """
    hasher = Hasher(seeded)
    digest = hasher.digest_of(things)
    return Fingerprint(digest, hasher.parts, list(hasher.unseen), (Hashed(things, seeded),))
