"""The members of an object that bear on what it computes."""

import enum
import functools
import types
from typing import Any

from torch import nn

from .._core import torch_internals
from .._core.stored import stored_fields
from . import bytecode
from .libraries import library_of

_MODULE_INTERNALS = set(vars(nn.Module())) - {"training"}
_SLOTS = (types.MemberDescriptorType, types.GetSetDescriptorType)
# Of our own objects the public attributes count, but for these, which only describe.
_DESCRIPTIVE = {"training", "regularity", "exact", "seconds", "compiled", "code"}


def _is_dunder(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")


def of_module(module: types.ModuleType) -> dict[str, Any]:
    return {name: value for name, value in vars(module).items() if not _is_dunder(name)}


def of_class(cls: type) -> dict[str, Any]:
    def counts(name: str, member: Any) -> bool:
        if isinstance(member, _SLOTS) or name in ("__repr__", "__str__", "_abc_impl"):
            return False
        if _is_dunder(name):
            return callable(member) or isinstance(member, classmethod)
        return not (issubclass(cls, enum.Enum) and name[0] == name[-1] == "_")

    return {name: member for name, member in vars(cls).items() if counts(name, member)}


def of_wrapper(thing: Any) -> tuple[Any, ...] | None:
    """What a thin wrapper stands for."""
    if isinstance(thing, types.MethodType):
        return thing.__func__, thing.__self__
    if isinstance(thing, functools.partial | functools.partialmethod):
        return thing.func, thing.args, dict(sorted(thing.keywords.items()))
    if isinstance(thing, staticmethod | classmethod):
        return (thing.__func__,)
    if isinstance(thing, property):
        return thing.fget, thing.fset
    if isinstance(thing, functools.cached_property):
        return (thing.func,)
    if library_of(type(thing).__module__) is not None:
        if (original := torch_internals.module_before_compiling(thing)) is not None:
            return (original,)
        for name in ("pyfunc", "__wrapped__"):
            if hasattr(thing, name):
                return (getattr(thing, name),)
    return None


def as_stored(thing: object, attributes: dict[str, Any]) -> dict[str, Any]:
    """The `attributes` of `thing`, with the fields that its class declares under stored names."""
    fields = stored_fields(type(thing))
    undeclared = {name: value for name, value in attributes.items() if name not in fields.values()}
    return undeclared | {field: getattr(thing, source) for field, source in fields.items()}


def of_instance(thing: Any) -> dict[str, Any]:
    cls = type(thing)
    members = dict(getattr(thing, "__dict__", {}))
    for base in cls.__mro__:
        for key, slot in vars(base).items():
            if isinstance(slot, types.MemberDescriptorType) and hasattr(thing, key):
                members[key] = getattr(thing, key)
            elif isinstance(slot, functools.cached_property):
                members.pop(key, None)
    if isinstance(thing, nn.Module):
        members = {key: value for key, value in members.items() if key not in _MODULE_INTERNALS}
        members |= torch_internals.registered(thing)
        if hooks := torch_internals.forward_hooks(thing):
            members["hooks"] = hooks
        if cls is nn.ModuleList:
            del members["training"]
        if isinstance(thing, nn.Sequential | nn.ModuleDict):
            members["order"] = list(torch_internals.submodules(thing))
    members = as_stored(thing, members)
    declared = set(stored_fields(cls))
    is_ours = library_of(cls.__module__) == "torchspde"
    ours = set(members) if is_ours else (bytecode.set_by_library(cls) | declared) & set(members)
    private = {key for key in ours if key[0] == "_"} - declared
    # An option that a later release adds is None where it is not used.
    skipped = private | {key for key in ours if key in _DESCRIPTIVE or members[key] is None}
    return {key: value for key, value in members.items() if key not in skipped}
