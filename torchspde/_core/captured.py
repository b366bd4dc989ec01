"""The networks and parameters that a user's functions use, and that no module of ours holds."""

import contextlib
import functools
import re
import sys
import types
import weakref
from collections.abc import Iterable, Iterator

from torch import nn

from . import bytecode
from .errors import warn
from .threads import under_lock

# The names of the attributes that some code reads.
AttributeNames = frozenset[str]
# A longer list or dict is data, and is not searched.
_MOST_ITEMS = 1000
_OWN_STATE = frozenset(vars(nn.Module()))
_OPAQUE_PACKAGES = frozenset({"torchspde", "torch", "numpy", "scipy", *sys.stdlib_module_names})
# For each module from `captured_by` that is still in use, the parameters outside any network.
_BARE_PARAMETERS: "weakref.WeakKeyDictionary[nn.Module, dict[str, nn.Parameter]]" = (
    weakref.WeakKeyDictionary()
)


def _is_opaque(module: str | None) -> bool:
    """Whether the Python module of this name belongs to a library that holds no user's network."""
    return module != "__main__" and str(module).partition(".")[0] in _OPAQUE_PACKAGES


@functools.lru_cache(maxsize=256)
def _attribute_names(code: types.CodeType) -> AttributeNames:
    return frozenset(name for part in bytecode.nested_codes(code) for name in part.co_names)


def _is_users(function: types.FunctionType) -> bool:
    """Whether the function is no part of an installed library."""
    is_installed = re.search("(site|dist)-packages", function.__code__.co_filename)
    return not (is_installed or _is_opaque(function.__globals__.get("__name__")))


def _used_by(function: types.FunctionType) -> Iterator[tuple[str, object]]:
    """The defaults, closed-over variables and globals of a function, by name."""
    code = function.__code__
    arguments = reversed(code.co_varnames[: code.co_argcount])
    yield from zip(arguments, reversed(function.__defaults__ or ()), strict=False)
    yield from (function.__kwdefaults__ or {}).items()
    if not _is_users(function):
        # A decorator's wrapper holds the user's function in its closure.
        yield from bytecode.closed_over(function).items()
    else:
        yield from ((use.name, use.value) for use in bytecode.references(function))


def submodules_of(module: nn.Module) -> Iterator[nn.Module]:
    """`module` and all that is registered within it."""
    yield module
    for child in module.children():
        yield from submodules_of(child)


class Search:
    """A walk through what functions refer to. It calls none of them.

    Args:
        owners: the kinds of module that list what they capture. One that holds such a module is
            searched like any other object, since listing it could make a circle.

    Attributes:
        found: each network and parameter, under the name by which it was reached.
    """

    def __init__(self, owners: tuple[type, ...] = ()) -> None:
        self.found: list[tuple[str, nn.Module | nn.Parameter]] = []
        self._owners = owners
        # The objects are held, so that no other takes the id of one.
        self._seen: dict[tuple[int, AttributeNames], object] = {}

    def visit(self, name: str, thing: object, attributes: AttributeNames = frozenset()) -> None:
        """Search `thing`, which was reached from code that reads these `attributes`."""
        if isinstance(thing, types.FunctionType):
            attributes = frozenset()
        if (id(thing), attributes) in self._seen:
            return
        self._seen[id(thing), attributes] = thing
        if isinstance(thing, nn.Parameter):
            self.found.append((name, thing))
        elif isinstance(thing, nn.Module) and not self._holds_an_owner(thing):
            self.found.append((name, thing))
            self.within(submodules_of(thing))
        elif isinstance(thing, types.FunctionType):
            for variable, value in _used_by(thing):
                self.visit(variable, value, _attribute_names(thing.__code__))
        elif isinstance(thing, types.MethodType):
            self._call(thing.__func__, [(name, thing.__self__)])
        elif isinstance(thing, functools.partial):
            by_position = [(f"{name}_{index}", value) for index, value in enumerate(thing.args)]
            self._call(thing.func, [*by_position, *thing.keywords.items()], name)
        elif isinstance(thing, list | tuple | dict):
            self._items(name, thing, attributes)
        else:
            self._instance(name, thing, attributes)

    def within(self, modules: Iterable[nn.Module]) -> None:
        """Search the functions that these modules hold, and the code of a user's own classes."""
        for module in modules:
            for name in sorted(vars(module).keys() - _OWN_STATE):
                if callable(vars(module)[name]):
                    self.visit(name, vars(module)[name])
            if not _is_opaque(type(module).__module__):
                self._call(type(module).forward, [("self", module)])

    def _holds_an_owner(self, module: nn.Module) -> bool:
        return any(isinstance(each, self._owners) for each in submodules_of(module))

    def _call(
        self, function: object, arguments: list[tuple[str, object]], name: str = "function"
    ) -> None:
        """Search a function, and the arguments that it is given."""
        self.visit(name, function)
        code = getattr(function, "__code__", None)
        attributes = _attribute_names(code) if isinstance(code, types.CodeType) else frozenset()
        for argument, value in arguments:
            self.visit(argument, value, attributes)

    def _items(
        self,
        name: str,
        items: list[object] | tuple[object, ...] | dict[object, object],
        attributes: AttributeNames,
    ) -> None:
        if len(items) > _MOST_ITEMS:
            return
        if not isinstance(items, dict) and set(map(type, items)) <= {int, float}:
            return
        for key, item in items.items() if isinstance(items, dict) else enumerate(items):
            self.visit(f"{name}_{key}", item, attributes)

    def _instance(self, name: str, thing: object, attributes: AttributeNames) -> None:
        """Search those attributes and methods of a user's object that the code names."""
        cls = thing if isinstance(thing, type) else type(thing)
        if _is_opaque(cls.__module__) and cls is not types.SimpleNamespace:
            return
        defined = {key: item for base in reversed(cls.__mro__) for key, item in vars(base).items()}
        held = defined | dict(getattr(thing, "__dict__", {}))
        if isinstance(thing, nn.Module):
            held |= dict(thing.named_parameters(recurse=False)) | dict(thing.named_children())
        for attribute in sorted(held.keys() & {*attributes, "__call__"}):
            value = held[attribute]
            if isinstance(value, types.MemberDescriptorType):
                value = getattr(thing, attribute, None)
            elif isinstance(value, staticmethod | classmethod):
                value = value.__func__
            elif isinstance(value, property):
                value = value.fget
            if not (isinstance(value, types.FunctionType) and attribute in defined):
                self.visit(attribute, value, attributes)
            elif _is_users(value) or attribute == "__call__":
                self._call(value, [(name, thing)])


def captured_by(owner: nn.Module, kind: type) -> nn.Module:
    """A module of the networks and parameters that the functions in `owner`'s parts use.

    It leaves out those that the parts hold already. `kind` is the class of all such owners.
    """
    parts = list(submodules_of(owner))[1:]
    search = Search((kind,))
    # No network is at the end of a chain of objects that long.
    with contextlib.suppress(RecursionError):
        search.within(parts)
    holder = nn.Module()
    if not search.found:
        return holder
    listed = {id(parameter) for part in parts for parameter in part.parameters(recurse=False)}
    for name, thing in search.found:
        parameters = thing.parameters() if isinstance(thing, nn.Module) else [thing]
        new = {id(parameter) for parameter in parameters} - listed
        if new:
            listed |= new
            setattr(holder, _free_name(name, holder), thing)
    bare = dict(holder.named_parameters(recurse=False))
    if bare:
        under_lock(_BARE_PARAMETERS.__setitem__, holder, bare)
    return holder


def replaced_parameters() -> list[str]:
    """The names of those that `functional_call` has replaced, and that a function still holds."""
    if not _BARE_PARAMETERS:
        return []
    return [
        name
        for holder, bare in under_lock(lambda: list(_BARE_PARAMETERS.items()))
        for name, parameter in bare.items()
        if getattr(holder, name) is not parameter
    ]


def warn_of_replaced_parameters() -> None:
    for name in replaced_parameters():
        warn(
            f"captured.{name} was replaced, but the function that uses it keeps the old "
            "nn.Parameter, so the new one has no effect and gets no gradient. Put it in "
            "an nn.Module, or give it as a parameter of ts.equation."
        )


def _free_name(name: str, holder: nn.Module) -> str:
    name = re.sub(r"\W", "_", name)
    while hasattr(holder, name):
        name += "_"
    return name
