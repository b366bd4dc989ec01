"""Whether a step depends on something in Python that changes from call to call.

A trace or a CUDA graph runs a step's Python once, and would freeze a random draw, a counter or the
clock. Equal results of two calls do not rule those out, since a kick may come once in a thousand
calls. But a generator or a counter moves on in every call, so it is these that are compared.
"""

import collections
import datetime
import dis
import functools
import itertools
import pickle
import random
import re
import types
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._core import bytecode, torch_internals
from .._core.captured import AttributeNames, Search
from .._core.threads import under_lock
from .base import Work

# Only the start of a longer array or list is compared.
_MOST_NUMBERS = 256
_SCALARS = (int, float, complex, str, np.generic, type(None))
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator)
# These give new values, and have no state that could be compared.
_EVER_CHANGING = re.compile(
    r"time\.(time|monotonic|perf_counter|process_time|thread_time|clock_gettime)(_ns)?"
    r"|(posix|nt)\.(urandom|getrandom)|secrets\.\w+|uuid\.uuid\d"
    r"|random\.(System)?Random|numpy\.random\.(\w+\.)?(default_rng|RandomState|SeedSequence)"
    r"|numpy\.random\.(\w+\.)?Generator"
)
_LOADS_OF_NAMES = re.compile(r"LOAD_(GLOBAL|NAME|DEREF|ATTR|METHOD|FAST\w*)")
_LOADS_OF_CONSTANTS = ("LOAD_CONST", "LOAD_SMALL_INT")
# What stands between the name and the sign in `count[0] += 1`.
_BEFORE_INCREMENT = (*_LOADS_OF_CONSTANTS, "COPY", "DUP_TOP_TWO", "BINARY_SUBSCR")


class _Names(NamedTuple):
    """The variables and attributes that some code adds to, and those whose values it uses."""

    tallied: frozenset[str]
    read: frozenset[str]


def _is_tally(following: list[dis.Instruction]) -> bool:
    """Whether these instructions, after a name, spell `.append`, `+= 1` or `[0] += 1`."""
    previous = ""
    for step in following:
        if step.argval == "append" and _LOADS_OF_NAMES.fullmatch(step.opname):
            return not previous
        if step.opname == "INPLACE_ADD" or (step.opname == "BINARY_OP" and step.argrepr == "+="):
            return previous in _LOADS_OF_CONSTANTS
        if step.opname not in _BEFORE_INCREMENT and step.argrepr != "[]":
            break
        previous = step.opname
    return False


@functools.lru_cache(maxsize=256)
def _names_in(code: types.CodeType) -> _Names:
    tallied: set[str] = set()
    read: set[str] = set()
    for part in bytecode.nested_codes(code):
        steps = list(dis.get_instructions(part))
        for index, step in enumerate(steps):
            if not _LOADS_OF_NAMES.fullmatch(step.opname):
                continue
            if isinstance(step.argval, tuple):
                read.update(step.argval)
            elif _is_tally(steps[index + 1 : index + 9]):
                tallied.add(step.argval)
            else:
                read.add(step.argval)
    return _Names(frozenset(tallied), frozenset(read))


def _value_of(thing: object) -> object:
    """Something to compare that changes when `thing` itself does, or None."""
    if isinstance(thing, _SCALARS):
        return repr(thing)
    if isinstance(thing, random.Random):
        return thing.getstate()
    if isinstance(thing, _GENERATORS):
        return pickle.dumps(thing)
    if isinstance(thing, np.ndarray):
        return thing.flat[:_MOST_NUMBERS].tobytes()
    if isinstance(thing, Tensor):
        is_at_hand = thing.device.type == "cpu" and thing.layout == torch.strided
        if is_at_hand and thing.numel() <= _MOST_NUMBERS and type(thing) is Tensor:
            return repr(thing.tolist())
        return torch_internals.write_count(thing)
    if isinstance(thing, list | dict | set | collections.deque):
        items = thing.values() if isinstance(thing, dict) else thing
        first = zip(range(_MOST_NUMBERS), items, strict=False)
        return len(thing), [repr(item) for _, item in first if isinstance(item, _SCALARS)]
    return None


def _is_ever_changing(thing: object, attributes: AttributeNames) -> bool:
    """Whether `thing`, with these attributes, is a clock, a source of seeds, or an iterator."""
    if thing is datetime.datetime or thing is datetime.date:
        return bool(attributes & {"now", "today", "utcnow"})
    if isinstance(thing, random.SystemRandom):
        return True
    if isinstance(thing, Iterator):
        # A file is one too, but is there to be written to.
        return not hasattr(thing, "write")
    if not callable(thing) or isinstance(thing, nn.Module):
        return False
    address = f"{getattr(thing, '__module__', '')}.{getattr(thing, '__name__', '')}"
    return bool(_EVER_CHANGING.fullmatch(address))


class PythonState(Search):
    """What the user's code in a step can reach in Python, as it is now.

    Attributes:
        has_users_code: whether the step calls any Python but torchspde's and PyTorch's.
    """

    def __init__(self, work: Work) -> None:
        super().__init__()
        self.has_users_code = False
        self._values: list[tuple[str, object]] = []
        self._ever_changing: str | None = None
        self._tallied: set[str] = set()
        self._read: set[str] = set()
        self._opened: set[tuple[int, AttributeNames]] = set()
        # Another thread's solve may have put converted tensors into a module for a moment.
        under_lock(self._search, work)

    def _search(self, work: Work) -> None:
        for name, part in work.run.problem.named_children():
            # The others are evaluated once, before the steps.
            if name in ("drift", "diffusion", "_walls", "functions"):
                self.within(part.modules())
        if not type(work.scheme).__module__.startswith("torchspde."):
            self._call(type(work.scheme).step, [("self", work.scheme)])
        if self.has_users_code:
            # A library's function may draw from these without the user's code naming them.
            self._values.append(("Python's random generator", random.getstate()))
            numpys = pickle.dumps(np.random.get_state(legacy=False))
            self._values.append(("NumPy's random generator", numpys))

    def visit(self, name: str, thing: object, attributes: AttributeNames = frozenset()) -> None:
        if _is_ever_changing(thing, attributes):
            self._ever_changing = name
            self.has_users_code = True
            return
        self._values.append((name, _value_of(thing)))
        package = str(getattr(thing, "__module__", "")).partition(".")[0]
        if callable(thing) and package not in ("torchspde", "torch"):
            self.has_users_code = True
        if isinstance(thing, types.FunctionType):
            names = _names_in(thing.__code__)
            self._tallied |= names.tallied
            self._read |= names.read
        elif isinstance(thing, types.BuiltinMethodType | types.MethodWrapperType):
            if not isinstance(thing.__self__, types.ModuleType):
                self.visit(name, thing.__self__)
        elif isinstance(thing, nn.Module) and attributes:
            self._attributes_of_module(name, thing, attributes)
        elif package == "scipy" and hasattr(thing, "random_state"):
            self._values.append((name, _value_of(thing.random_state)))
        super().visit(name, thing, attributes)

    def _attributes_of_module(
        self, name: str, module: nn.Module, attributes: AttributeNames
    ) -> None:
        """Visit the buffers, attributes and methods of a module that its caller's code names."""
        if (id(module), attributes) in self._opened:
            return
        self._opened.add((id(module), attributes))
        for attribute, buffer in module.named_buffers(recurse=False):
            if attribute in attributes:
                self.visit(attribute, buffer)
        self._instance(name, module, attributes)

    def change_since(self, earlier: "PythonState") -> str | None:
        """A phrase for what would differ from step to step, or None if nothing is seen to."""
        if self._ever_changing:
            return f"it uses {self._ever_changing}, which may give a new value each time"
        # A count or a list of the calls that nothing reads cannot change a result.
        unread = self._tallied - self._read
        now, before = (
            [entry for entry in state._values if entry[0] not in unread and entry[1] is not None]
            for state in (self, earlier)
        )
        for entry, old in itertools.zip_longest(now, before):
            if entry != old:
                return f"each call changes {(entry or old)[0]}"
        return None
