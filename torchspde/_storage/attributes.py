"""The attributes of an object that bear on what it computes."""

import enum
import functools
import types

from torch import nn

from .._core import bytecode, torch_internals
from .._core.stored import stored_fields
from .libraries import library_of

_MODULE_INTERNALS = set(vars(nn.Module())) - {"training"}
_SLOTS = (types.MemberDescriptorType, types.GetSetDescriptorType)
# Of our own objects the public attributes count, but for these, which only describe.
_DESCRIPTIVE = {"training", "regularity", "exact", "seconds", "compiled", "code"}


def _is_dunder(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")


def of_module(module: types.ModuleType) -> dict[str, object]:
    """The globals of a user's Python module."""
    return {name: value for name, value in vars(module).items() if not _is_dunder(name)}


def of_class(cls: type) -> dict[str, object]:
    """The methods and constants that a user's class defines itself."""

    def counts(name: str, attribute: object) -> bool:
        if isinstance(attribute, _SLOTS) or name in ("__repr__", "__str__", "_abc_impl"):
            return False
        if _is_dunder(name):
            return callable(attribute) or isinstance(attribute, classmethod)
        is_enums_own = issubclass(cls, enum.Enum) and name[0] == name[-1] == "_"
        return not is_enums_own

    return {name: attribute for name, attribute in vars(cls).items() if counts(name, attribute)}


def of_wrapper(thing: object) -> tuple[object, ...] | None:
    """What a thin wrapper stands for, or None if `thing` is no such wrapper."""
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
    if library_of(type(thing).__module__) is None:
        return None
    module = torch_internals.module_before_compiling(thing)
    if module is not None:
        return (module,)
    # numpy.vectorize, and decorators such as functools.cache.
    for name in ("pyfunc", "__wrapped__"):
        if hasattr(thing, name):
            return (getattr(thing, name),)
    return None


def as_stored(thing: object, attributes: dict[str, object]) -> dict[str, object]:
    """The `attributes` of `thing`, with the fields that its class declares under stored names."""
    fields = stored_fields(type(thing))
    undeclared = {name: value for name, value in attributes.items() if name not in fields.values()}
    return undeclared | {field: getattr(thing, source) for field, source in fields.items()}


def of_torch_module(module: nn.Module, attributes: dict[str, object]) -> dict[str, object]:
    """The module's `attributes`, with its tensors, submodules and hooks for PyTorch's tables."""
    found = {name: value for name, value in attributes.items() if name not in _MODULE_INTERNALS}
    found |= torch_internals.registered(module)
    hooks = torch_internals.forward_hooks(module)
    if hooks:
        found["hooks"] = hooks
    return found


def slots_of(cls: type) -> list[str]:
    """The names of the slots that instances of `cls` have."""
    return [
        name
        for base in cls.__mro__
        if "__slots__" in vars(base)
        for name, member in vars(base).items()
        if isinstance(member, types.MemberDescriptorType)
    ]


def _held_by(thing: object) -> dict[str, object]:
    """The instance's dict and slots, without the values of cached properties."""
    held = dict(getattr(thing, "__dict__", {}))
    for base in type(thing).__mro__:
        for name, descriptor in vars(base).items():
            if isinstance(descriptor, types.MemberDescriptorType) and hasattr(thing, name):
                held[name] = getattr(thing, name)
            elif isinstance(descriptor, functools.cached_property):
                held.pop(name, None)
    return held


def of_instance(thing: object) -> dict[str, object]:
    """All attributes that a user's code set, and of those that ours set, the ones that define."""
    cls = type(thing)
    found = _held_by(thing)
    if isinstance(thing, nn.Module):
        found = of_torch_module(thing, found)
        if cls is nn.ModuleList:
            del found["training"]
        if isinstance(thing, nn.Sequential | nn.ModuleDict):
            found["order"] = list(torch_internals.submodules(thing))
    found = as_stored(thing, found)

    declared = set(stored_fields(cls))
    is_our_class = library_of(cls.__module__) == "torchspde"
    set_by_us = set(found) if is_our_class else bytecode.set_by_library(cls) | declared

    def is_skipped(name: str) -> bool:
        is_private = name.startswith("_") and name not in declared
        # An option that a later release adds is None where it is not used.
        return name in set_by_us and (is_private or name in _DESCRIPTIVE or found[name] is None)

    return {name: value for name, value in found.items() if not is_skipped(name)}
