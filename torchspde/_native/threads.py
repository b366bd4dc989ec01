"""Running a compiled function on several threads."""

import ctypes
import functools
import os
import queue
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import numpy as np
import torch

from . import team
from .code import ADDRESS, DTYPES, INDEX, Array, Function
from .machine import Library, once

_MOST_ARGUMENTS = 40
# OpenMP's threads do not survive a fork.
_FIRST_PROCESS = os.getpid()
# The words of a job that come before its arguments.
_ARRIVED, _FUNCTION, _TEAM, _HEAD = range(4)


@once
def _launcher() -> Library:
    """Code that each thread enters with the same job, which has a row of arguments for each."""
    f = Function("launch", job=Array(INDEX))
    thread = (f.job + _ARRIVED).take_next()
    row = f.job + thread * _MOST_ARGUMENTS + _HEAD
    f.call(f.job.to(ADDRESS)[_FUNCTION], *(row[n] for n in range(_MOST_ARGUMENTS)))
    return Library(f)


@once
def _team_launcher() -> Library:
    """The same for a team. The first thread to arrive makes the call, and the others help it."""
    f = Function("launch", job=Array(INDEX))
    thread = (f.job + _ARRIVED).take_next()
    board = f.job.to(ADDRESS)[_TEAM]
    with f.when(thread.compare("eq", 0)):
        row = f.job + _HEAD
        f.call(f.job.to(ADDRESS)[_FUNCTION], *(row[n] for n in range(_MOST_ARGUMENTS)))
        f.call(team.library().function("dismiss", f), board)
    with f.when(thread.compare("ne", 0)):
        f.call(team.library().function("serve", f), board, thread)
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


class _Pool:
    """Threads that wait for work, where OpenMP's cannot be used. They start when first needed."""

    def __init__(self) -> None:
        self._empty()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._empty)

    def _empty(self) -> None:
        self._tasks: queue.SimpleQueue[tuple[Future[None], Callable[[], None]]]
        self._tasks = queue.SimpleQueue()
        self._size = 0
        self._growing = threading.Lock()

    def _grow(self, size: int) -> None:
        with self._growing:
            while self._size < size:
                try:
                    threading.Thread(target=self._serve, name="torchspde", daemon=True).start()
                except RuntimeError:
                    # The system allows no more, and fewer threads do the same work.
                    return
                self._size += 1

    def _serve(self) -> None:
        while True:
            self._run_task(*self._tasks.get())

    @staticmethod
    def _run_task(future: Future[None], work: Callable[[], None]) -> None:
        if future.set_running_or_notify_cancel():
            try:
                work()
            finally:
                future.set_result(None)

    def share(self, work: Callable[[], None], threads: int) -> None:
        """Call `work` here and on up to `threads` − 1 others. It returns once nothing is left."""
        self._grow(threads - 1)
        futures: list[Future[None]] = [Future() for _ in range(min(threads - 1, self._size))]
        try:
            for future in futures:
                self._tasks.put((future, work))
            work()
        finally:
            # A thread that has not begun by now would find nothing to do.
            begun = [future for future in futures if not future.cancel()]
            for future in begun:
                future.result()


_pool = _Pool()


def _word(name: str, kind: Any, value: Any) -> int:
    if not isinstance(kind, Array) or value is None:
        return value or 0
    if value.dtype != DTYPES[kind.item.element] or not value.flags.c_contiguous:
        raise TypeError(f"{name} must be a contiguous array of {kind.item.element}.")
    return value.__array_interface__["data"][0]


class ThreadedCall:
    """A function with a `shared_loop` over its `counter`, ready to run on up to `most` threads.

    Its parameters are indices, addresses and arrays. `own` makes each thread's private arrays.
    With a `board`, one thread calls the function, and the others are its `team`.
    """

    def __init__(
        self,
        library: Library,
        name: str,
        most: int,
        own: Callable[[], Mapping[str, Any]],
        common: Mapping[str, Any],
        board: np.ndarray | None = None,
    ) -> None:
        self._kinds = library.parameters[name]
        self._counter = np.zeros(1, np.int64)
        self._places = {name: place for place, name in enumerate(self._kinds)}
        self.threads = max(1, min(torch.get_num_threads(), most))
        callers = self.threads if board is None else 1
        self._words = np.zeros(_HEAD + callers * _MOST_ARGUMENTS, np.int64)
        self._words[_FUNCTION] = library.addresses[name]
        self._board = board
        self._rows = self._words[_HEAD:].reshape(callers, -1)
        self._held: list[Any] = [library, common, *(own() for _ in self._rows)]
        for row, private in zip(self._rows, self._held[2:], strict=True):
            given = {**common, **private, "counter": self._counter}
            row[: len(self._kinds)] = [_word(n, kind, given[n]) for n, kind in self._kinds.items()]
        self._address = self._words.ctypes.data
        launcher = _launcher() if board is None else _team_launcher()
        self._launch = launcher.addresses["launch"]
        self._call = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self._launch)

    def _work(self, held: object = None) -> None:
        self._call(self._address)

    def run(self, **changed: Any) -> None:
        for name, value in changed.items():
            self._rows[:, self._places[name]] = _word(name, self._kinds[name], value)
        self._words[_ARRIVED] = self._counter[0] = 0
        if self._board is not None:
            self._words[_TEAM] = self._board.ctypes.data
            team.clear(self._board, self.threads)
        if self.threads == 1:
            self._work()
        elif os.getpid() == _FIRST_PROCESS and _pytorchs_pool() is not None:
            _pytorchs_pool()(self._launch, self._address, self.threads, 0)
        else:
            # After an interrupt the other threads may outlast this call, so they hold the arrays.
            _pool.share(functools.partial(self._work, changed), self.threads)
