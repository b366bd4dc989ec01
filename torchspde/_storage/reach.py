"""A walk through all that some objects reach, which lists each place where that can change."""

import abc
import dis
import fractions
import functools
import sys
import types
from collections import OrderedDict
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Generic, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._core import bytecode, torch_internals
from . import attributes, purity

IMMUTABLE = frozenset(
    {type(None), bool, int, float, complex, str, bytes, range, type(...), torch.dtype}
    | {torch.device, torch.Size, np.float64, np.float32, np.int64, np.bool_, fractions.Fraction}
)
_CONTAINERS = frozenset({dict, OrderedDict, list, set})
_PLAIN_BASES = (object, tuple, list, dict, abc.ABC, Generic, types.SimpleNamespace)
# An instance that exists has no more use for these.
_IDLE_METHODS = frozenset(
    {"__init__", "__new__", "__post_init__", "__setattr__", "__delattr__", "__eq__", "__hash__"}
    | {"__getstate__", "__setstate__", "__getnewargs__", "__replace__"}
    | {"_make", "_replace", "_asdict"}
)
# Past these, looking for a change would cost more than it can save.
_MOST_OBJECTS = 20_000
_MOST_BYTES = 2**25


class Unprovable(Exception):
    """Something may change, or give another result, in a way that no snapshot sees."""


class _CodeNames(NamedTuple):
    """The globals that some code reads, and whether it may be pure."""

    globals: tuple[str, ...]
    may_be_pure: bool


@functools.lru_cache(maxsize=256)
def _names_in(code: types.CodeType) -> _CodeNames:
    steps = [step for part in bytecode.nested_codes(code) for step in dis.get_instructions(part)]
    # An attribute may also be named in a text, for getattr.
    naming = [step for step in steps if step.opcode in (*dis.hasname, *dis.hasconst)]
    names = {step.argval for step in naming if isinstance(step.argval, str)}
    imports = any(step.opname == "IMPORT_NAME" for step in steps)
    read = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    return _CodeNames(tuple(read), not imports and not (names - read) & purity.IMPURE_ATTRIBUTES)


@functools.lru_cache(maxsize=256)
def _cached_properties(cls: type) -> frozenset[str]:
    defined = (item for base in cls.__mro__ for item in vars(base).items())
    return frozenset(name for name, each in defined if isinstance(each, functools.cached_property))


class Reach:
    """The dicts, lists, variables and arrays that some objects and their code can read.

    It raises `Unprovable` at whatever draws random numbers, reads a file or a clock, or hides its
    state. It does not hold the objects that it started from.

    Attributes:
        empty: the dicts, lists and sets that hold nothing.
        collections: the others, and the values of each such dict.
        entries: dicts with one key each, where their other keys do not matter.
        attributes: objects with the name of one attribute each.
        arrays: the tensors and NumPy arrays.
        has_users_code: whether it met Python code that is no library's.
        extends_ours: whether it met a user's subclass of one of our classes.
        learns: whether it met a tensor that needs a gradient.
    """

    def __init__(self, things: Iterable[object] = ()) -> None:
        self.empty: list[Collection[object]] = []
        self.collections: list[Collection[object]] = []
        self.entries: list[tuple[Mapping[str, object], str]] = []
        self.attributes: list[tuple[object, str]] = []
        self.arrays: list[Tensor | np.ndarray] = []
        self.has_users_code = False
        self.extends_ours = False
        self.learns = False
        self._bytes = 0
        # The objects are held during the walk, so that no other takes the id of one.
        self._seen: dict[int, object] = {}
        self._visit_all([*things, *torch_internals.global_module_hooks()])
        self._seen.clear()

    def _visit_all(self, things: Iterable[Any]) -> None:
        for thing in things:
            kind = type(thing)
            if kind in IMMUTABLE:
                continue
            if kind in _CONTAINERS and not thing:
                # Each module has a dozen of these, for its hooks.
                self.empty.append(thing)
            elif id(thing) not in self._seen:
                self._seen[id(thing)] = thing
                self._visit(thing)
        if len(self._seen) > _MOST_OBJECTS:
            raise Unprovable

    def _watch(self, collection: Collection[object]) -> Collection[object]:
        """Note what a dict, a list or a set holds, and return its values."""
        if not collection:
            self.empty.append(collection)
            return ()
        if len(collection) > _MOST_OBJECTS:
            raise Unprovable
        self.collections.append(collection)
        if isinstance(collection, dict | types.MappingProxyType):
            self.collections.append(collection.values())
            return list(collection.values())
        return list(collection)

    def _watch_attributes(self, owner: object, *names: str) -> None:
        self.attributes += [(owner, name) for name in names]
        self._visit_all([getattr(owner, name, None) for name in names])

    def _visit(self, thing: object) -> None:
        if isinstance(thing, dict | list | set):
            self._visit_all(self._watch(thing))
            if type(thing) in _CONTAINERS:
                return
        elif isinstance(thing, tuple | frozenset):
            self._visit_all(thing)
            if type(thing) in (tuple, frozenset):
                return
        if isinstance(thing, Tensor | np.ndarray):
            self._array(thing)
        elif isinstance(thing, types.FunctionType):
            self._function(thing)
        elif isinstance(thing, types.MethodType | functools.partial | staticmethod | classmethod):
            self._visit_all(attributes.of_wrapper(thing) or ())
            self._watch(getattr(thing, "keywords", ()))
        elif isinstance(thing, property | functools.cached_property):
            self._visit_all(attributes.of_wrapper(thing) or ())
        elif isinstance(thing, type):
            if not purity.is_ours(thing.__module__) and not purity.is_pure_callable(thing):
                self._class(thing, frozenset())
        elif not isinstance(thing, np.dtype | slice):
            self._other(thing)

    def _array(self, array: Tensor | np.ndarray) -> None:
        self._bytes += array.nbytes
        if self._bytes > _MOST_BYTES or type(array) not in (Tensor, nn.Parameter, np.ndarray):
            raise Unprovable
        if isinstance(array, Tensor):
            # To hold one that has a graph would keep that graph alive.
            if array.grad_fn is not None:
                raise Unprovable
            self.learns |= array.requires_grad
            self._visit_all(self._watch(vars(array)))
        elif array.dtype.hasobject:
            raise Unprovable
        self.arrays.append(array)

    def _function(self, function: types.FunctionType) -> None:
        self.attributes += [(cell, "cell_contents") for cell in function.__closure__ or ()]
        module = function.__globals__.get("__name__")
        if purity.is_library(module):
            if not purity.is_pure_name(module, function.__name__):
                raise Unprovable
            # A decorator's wrapper holds the user's function.
            self._visit_all(bytecode.closed_over(function).values())
            return
        self.has_users_code = True
        names = _names_in(function.__code__)
        if not names.may_be_pure:
            raise Unprovable
        self.attributes.append((function, "__code__"))
        self._watch_attributes(function, "__defaults__", "__kwdefaults__", "__dict__")
        self.entries += [(function.__globals__, name) for name in names.globals]
        for use in bytecode.references(function):
            if use.address:
                self._member_of_module(use)
            # That is the class of a method's own object.
            if use.name != "__class__":
                self._visit_all([use.value])

    def _member_of_module(self, use: bytecode.GlobalUse) -> None:
        module, _, member = use.address.rpartition(".")
        table = vars(sys.modules[module])
        if purity.is_library(module):
            is_seen = purity.is_pure_name(module, member)
        else:
            is_seen = use.name.count(".") == 1 and table[member] is use.value
        if not is_seen or (use.owner is not sys.modules[module]):
            raise Unprovable
        self.entries.append((table, member))

    def _class(self, cls: type, idle: frozenset[str]) -> None:
        """Visit what a user's classes among the bases of `cls` define, but for the `idle` names."""
        for base in cls.__mro__:
            module = base.__module__
            if base in _PLAIN_BASES or module.startswith("torch.nn.") or purity.is_ours(module):
                continue
            is_compiled = isinstance(vars(base).get("__new__"), types.BuiltinFunctionType)
            if purity.is_library(module) or is_compiled:
                raise Unprovable
            self.has_users_code = True
            self.extends_ours |= any(purity.is_ours(each.__module__) for each in base.__mro__)
            self._watch(vars(base))
            defined = attributes.of_class(base)
            fields = getattr(base, "_fields", ())
            self._visit_all([defined[name] for name in defined.keys() - idle - set(fields)])

    def _other(self, thing: object) -> None:
        cls = type(thing)
        if purity.is_ours(cls.__module__):
            self._ours(thing)
        elif isinstance(thing, types.BuiltinMethodType) and thing.__module__ is None:
            if thing.__name__ in purity.IMPURE_ATTRIBUTES:
                raise Unprovable
            self._visit_all([thing.__self__])
        elif isinstance(thing, nn.Module) or not purity.is_pure_callable(thing):
            self._instance(thing)

    def _instance(self, thing: object) -> None:
        cls = type(thing)
        if cls is object:
            return
        # Dropout draws nothing in evaluation mode.
        if isinstance(thing, nn.Module) and thing.training and not purity.is_pure_layer(cls):
            raise Unprovable
        self._class(cls, _IDLE_METHODS)
        self._watch_attributes(thing, *attributes.slots_of(cls))
        self._visit_all(self._watch(getattr(thing, "__dict__", ())))

    def _ours(self, thing: object) -> None:
        """Visit one of our objects, without what it derives from the rest and may fill in later."""
        held = getattr(thing, "__dict__", {})
        cls: type = type(thing)
        derived = _cached_properties(cls)
        is_formula = cls.__module__.startswith("torchspde._formulas.")
        if is_formula and not isinstance(thing, nn.Module):
            derived |= {name for name in held if name.startswith("_")}
        if not derived:
            self._visit_all(self._watch(held))
            return
        names = held.keys() - derived
        self.entries += [(held, name) for name in names]
        self._visit_all([held[name] for name in names])
