"""Taking turns with other threads at what the whole process shares."""

import contextlib
import functools
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor

from . import torch_internals

Result = TypeVar("Result")


class ProcessLock:
    """A re-entrant lock that is free in a forked child, where its holder does not exist."""

    def __init__(self) -> None:
        self._renew()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._renew)

    def _renew(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *error: object) -> None:
        self._lock.release()


_lock = ProcessLock()


def _free_cached_properties() -> None:
    """Renew the lock that each of this package's cached properties has before Python 3.12."""
    package = __name__.partition(".")[0]
    modules = [module for name, module in sys.modules.items() if name.startswith(f"{package}.")]
    for module in modules:
        for kind in vars(module).values():
            if isinstance(kind, type) and kind.__module__ == module.__name__:
                for member in vars(kind).values():
                    if isinstance(member, functools.cached_property):
                        vars(member)["lock"] = threading.RLock()


if hasattr(os, "register_at_fork") and sys.version_info < (3, 12):
    os.register_at_fork(after_in_child=_free_cached_properties)


def under_lock(function: Callable[..., Result], *arguments: object) -> Result:
    """Call a function that changes, for a moment, something that all threads share."""
    if torch.compiler.is_dynamo_compiling():
        return function(*arguments)
    with _lock:
        return function(*arguments)


def jvp(
    function: Callable[..., object], primals: tuple[Tensor, ...], tangents: tuple[Tensor, ...]
) -> tuple[Any, ...]:
    """`torch.func.jvp` for one thread at a time, since a process has one forward mode."""
    if torch.compiler.is_dynamo_compiling():
        return torch.func.jvp(function, primals, tangents)
    if torch.is_inference_mode_enabled():
        # There, PyTorch 2.9 gives derivatives of 0.
        with torch.inference_mode(False), torch.no_grad():
            primals = tuple(primal.clone() for primal in primals)
            tangents = tuple(tangent.clone() for tangent in tangents)
            return jvp(function, primals, tangents)
    if torch_internals.forward_rules_are_loaded():
        return under_lock(torch.func.jvp, function, primals, tangents)
    with _lock, warnings.catch_warnings():
        # PyTorch loads its rules at the first call, and warns of its own use of TorchScript.
        warnings.filterwarnings("ignore", "`torch.jit.script` is deprecated")
        return torch.func.jvp(function, primals, tangents)


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    """Ignore all warnings in a block.

    Without the lock, two threads would restore each other's filters and leave warnings off.
    """
    with _lock, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
