"""The fingerprint in the keys of format 1, kept to recognise the files that hold them.

It must give the same hash for ever, so its gaps stay. Today's is in `fingerprint`.
"""

import collections
import dis
import functools
import hashlib
import re
import types
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._core import torch_internals
from .._core.bytecode import nested_codes, set_by_library
from .._core.interruptions import pass_on_interruption
from .._core.isolation import unwrapped
from .._core.stored import stored_name
from .attributes import as_stored, of_torch_module

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, Fraction, torch.dtype)
_LIBRARIES = {"builtins", "cmath", "functools", "math", "numpy", "operator", "torch", "torchspde"}
_LIBRARIES |= {"_operator", "abc", "typing"}
_HIDDEN_STATE = re.compile(
    r"open|input|eval|exec|globals|locals|vars|getattr|__import__|load\w*|genfromtxt|from_?file"
    r"|memmap|rand\w*|normal_?|bernoulli_?|poisson|multinomial|\w*[dD]ropout\w*|get_default_\w+"
)
_CLASS_INTERNALS = re.compile(
    r"__(dict|weakref|doc|module|annotat\w+|slotnames|firstlineno|static_\w+)__|_abc_impl"
)
# The attributes that each of our classes had then, beside those of its bases.
_ATTRIBUTES = {
    "SPDE": "basis fields t_final calculus linear drift diffusion noise initial _anchor",
    "Box": "axes",
    "Interval": "length",
    "Dirichlet": "left right",
    "Laplacian": "diffusivity power shift",
    "LaplacianFunction": "function",
    "AffineDrift": "constant slope",
    "PointwiseDrift": "function derivatives takes_t_x outer",
    "GeneralDrift": "function takes_t",
    "AdditiveDiffusion": "sigma",
    "ProportionalDiffusion": "sigma",
    "PointwiseDiffusion": "function derivative takes_t_x",
    "GeneralDiffusion": "mu derivative indexed",
    "SeparableDiffusion": "weights g",
    "QWiener": "eigenvalues basis",
    "Spectrum": "amplitude",
    "PowerLaw": "exponent",
    "Matern": "length_scale smoothness",
    "Gaussian": "length_scale",
    "Profile": "profile",
    "Coefficients": "coefficients",
    "GridValues": "values",
    "GaussianField": "eigenvalues mean",
    "Stepper": "propagator tamed",
    "ExponentialEuler": "exact_variance",
    "Milstein": "derivative",
    "Formulas": "trees fields dimensions parameters derivatives prefixes",
    "OfNames": "tree variables others",
}


class Fingerprint1(NamedTuple):
    """A hash of format 1. `whole` is False if the methods of a named tuple were left out."""

    digest: str
    whole: bool


class _Opaque(Exception):
    """Something holds state that format 1 could not see, and so had no fingerprint."""


def _is_library(thing: object) -> bool:
    name = thing.__name__ if isinstance(thing, types.ModuleType) else thing.__module__ or ""
    # The built-in problems are coefficient functions like any user's.
    return name.split(".")[0] in _LIBRARIES and not name.startswith("torchspde.problems.")


def _has_methods(cls: type) -> bool:
    """Whether a named tuple's class defines methods of its own."""
    usual = {*vars(collections.namedtuple("Plain", "")), *getattr(cls, "_fields", ())}
    own = [attribute for name, attribute in vars(cls).items() if name not in usual]
    return any(callable(attribute) or isinstance(attribute, property) for attribute in own)


class _Hasher1:
    """Feeds objects, with all that they reach, into one running hash."""

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.whole = True
        # By id, each object's number, and the object itself so that no other takes its id.
        self._seen: dict[int, tuple[int, object]] = {}

    def _write(self, data: str | bytes) -> None:
        raw = data.encode() if isinstance(data, str) else data
        self.hash.update(len(raw).to_bytes(8, "little") + raw)

    def _name(self, name: str) -> None:
        if _HIDDEN_STATE.fullmatch(name):
            raise _Opaque
        self._write(name)

    def add(self, thing: object) -> None:
        if isinstance(thing, _PLAIN) or thing is Ellipsis:
            self._write(repr(thing))
        elif isinstance(thing, Tensor | np.ndarray | np.generic):
            array = thing.numpy(force=True) if isinstance(thing, Tensor) else np.asarray(thing)
            if array.dtype.hasobject:
                raise _Opaque
            self._write(f"{array.dtype}{array.shape}")
            self._write(array.tobytes())
        elif type(thing) is tuple or type(thing) is list:
            self._add_items(type(thing), thing)
        elif type(thing) is set or type(thing) is frozenset:
            self._add_items(type(thing), sorted(thing, key=repr))
        elif type(thing) is dict:
            self.add(list(thing.items()))
        elif id(thing) in self._seen:
            self._write(f"again {self._seen[id(thing)][0]}")
        else:
            self._seen[id(thing)] = len(self._seen), thing
            self._add_object(thing)

    def _add_items(self, kind: type, items: Sequence[object]) -> None:
        self._write(f"{kind.__name__}{len(items)}")
        for item in items:
            self.add(item)

    def _add_object(self, thing: object) -> None:
        if isinstance(thing, types.ModuleType):
            if not _is_library(thing):
                raise _Opaque
            self._write(thing.__name__)
        elif isinstance(thing, types.FunctionType):
            self._add_function(unwrapped(thing))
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
            self.whole &= _is_library(type(thing)) or not _has_methods(type(thing))
            self.add((stored_name(type(thing)), tuple(thing)))
        else:
            self._add_instance(thing)

    def _add_function(self, function: types.FunctionType) -> None:
        self.add([cell.cell_contents for cell in function.__closure__ or ()])
        if _is_library(function) and function.__globals__["__name__"] == function.__module__:
            self._name(function.__name__)
            return
        self.add((function.__code__, function.__defaults__, function.__kwdefaults__))
        self.add(vars(function))
        for code in nested_codes(function.__code__):
            for instruction in dis.get_instructions(code):
                name = instruction.argval
                if instruction.opname == "IMPORT_NAME" and name.split(".")[0] not in _LIBRARIES:
                    raise _Opaque
                if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                    self.add(function.__globals__.get(name))

    def _add_class(self, cls: type) -> None:
        self._name(stored_name(cls))
        if not _is_library(cls):
            self.add(cls.__bases__)
            defined = vars(cls).items()
            self.add({name: item for name, item in defined if not _CLASS_INTERNALS.fullmatch(name)})

    def _add_instance(self, thing: object) -> None:
        cls = type(thing)
        # A built-in base such as dict holds state that `vars` does not show.
        hidden = any(base.__module__ == "builtins" for base in cls.__mro__[:-1])
        ours = cls.__module__.startswith("torchspde.")
        if hidden or not hasattr(thing, "__dict__") or vars(cls).get("__slots__"):
            raise _Opaque
        if _is_library(cls) and not ours and not isinstance(thing, nn.Module):
            raise _Opaque
        held = dict(vars(thing))
        if isinstance(thing, nn.Module):
            held = of_torch_module(thing, held)
            if isinstance(thing, nn.Sequential):
                held["order"] = list(torch_internals.submodules(thing))
        held = as_stored(thing, held)
        self.add(cls)
        self.add({name: held[name] for name in sorted(_as_then(cls, set(held)))})


def _as_then(cls: type, names: set[str]) -> set[str]:
    """Of an instance's attributes, those that format 1 hashed."""
    ours = {stored_name(base) for base in cls.__mro__ if base.__module__.startswith("torchspde.")}
    then = {name for base in ours for name in _ATTRIBUTES.get(base, "").split()}
    if cls.__module__.startswith("torchspde."):
        return names & then if then else names - {"training"}
    # Of a user's subclass everything counted, even what only describes a problem.
    return names - (set_by_library(cls) - then - {"regularity", "exact", "_box"})


def fingerprint_1(thing: object) -> Fingerprint1 | None:
    """The hash that format 1 gave `thing`, or None if it gave none."""
    hasher = _Hasher1()
    try:
        hasher.add(thing)
    except (_Opaque, RuntimeError, ValueError, TypeError, KeyError, AttributeError) as error:
        pass_on_interruption(error)
        return None
    return Fingerprint1(hasher.hash.hexdigest(), hasher.whole)
