"""Running a compiled function on several threads."""

import ctypes
import functools
import os
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .code import ADDRESS, INDEX, Array, Function
from .machine import Library, once

_MOST_ARGUMENTS = 40
# OpenMP's threads do not survive a fork.
_FIRST_PROCESS = os.getpid()
_DTYPES = {"double": np.float64, "float": np.float32, "i64": np.int64, "i32": np.int32}


@once
def _launcher() -> Library:
    """A job is a count of the threads so far, a function, and each thread's arguments."""
    f = Function("launch", job=Array(INDEX))
    row = f.job + f.job.take_next() * _MOST_ARGUMENTS + 2
    f.call(f.job.to(ADDRESS)[1], *(row[n] for n in range(_MOST_ARGUMENTS)))
    return Library(f)


@functools.cache
def _pytorchs_pool() -> Any:
    """OpenMP's `GOMP_parallel` as PyTorch has loaded it, or None.

    Its threads spin for a while after each of PyTorch's operators, and would slow any others.
    """
    path = Path(torch.__file__).parent / "lib" / "libtorch_cpu.so"
    start = getattr(ctypes.CDLL(str(path)), "GOMP_parallel", None) if path.exists() else None
    if start is not None:
        start.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    return start


def _word(name: str, kind: Any, value: Any) -> int:
    if not isinstance(kind, Array) or value is None:
        return value or 0
    if value.dtype != _DTYPES[kind.item.element] or not value.flags.c_contiguous:
        raise TypeError(f"{name} must be a contiguous array of {kind.item.element}.")
    return value.__array_interface__["data"][0]


class ThreadedCall:
    """A function with a `shared_loop` over its `counter`, ready to run on up to `most` threads.

    Its parameters are indices, addresses and arrays. `own` makes each thread's private arrays.
    """

    def __init__(
        self,
        library: Library,
        name: str,
        most: int,
        own: Callable[[], Mapping[str, Any]],
        common: Mapping[str, Any],
    ) -> None:
        self._kinds, self._counter = library.parameters[name], np.zeros(1, np.int64)
        self._places = {name: place for place, name in enumerate(self._kinds)}
        self.threads = max(1, min(torch.get_num_threads(), most))
        self._words = np.zeros(2 + self.threads * _MOST_ARGUMENTS, np.int64)
        self._words[1], self._rows = (
            library.addresses[name],
            self._words[2:].reshape(self.threads, -1),
        )
        self._held: list[Any] = [library, common, *(own() for _ in self._rows)]
        for row, private in zip(self._rows, self._held[2:], strict=True):
            given = {**common, **private, "counter": self._counter}
            row[: len(self._kinds)] = [_word(n, kind, given[n]) for n, kind in self._kinds.items()]
        self._address, self._launch = self._words.ctypes.data, _launcher().addresses["launch"]
        self._call = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self._launch)

    def _work(self) -> None:
        self._call(self._address)

    def run(self, **changed: Any) -> None:
        for name, value in changed.items():
            self._rows[:, self._places[name]] = _word(name, self._kinds[name], value)
        self._words[0] = self._counter[0] = 0
        if self.threads > 1 and os.getpid() == _FIRST_PROCESS and (start := _pytorchs_pool()):
            start(self._launch, self._address, self.threads, 0)
            return
        others = [threading.Thread(target=self._work, daemon=True) for _ in range(self.threads - 1)]
        for thread in others:
            thread.start()
        try:
            self._work()
        finally:
            for thread in others:
                thread.join()
