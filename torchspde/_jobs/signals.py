"""Ctrl-C and SIGTERM, taken at once while computing and put off while saving."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


class Stop(BaseException):
    """Leaves a computation. Not an `Exception`, so that library code does not swallow it."""


class Signals:
    def __init__(self) -> None:
        self.received = 0
        self._computing = False

    def _handle(self, number: int, frame: Any) -> None:
        self.received = number
        if self._computing:
            self._computing = False
            raise Stop

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        numbers = (signal.SIGINT, signal.SIGTERM)
        in_main = threading.current_thread() is threading.main_thread()
        previous = {n: signal.signal(n, self._handle) for n in numbers} if in_main else {}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    @contextlib.contextmanager
    def computing(self) -> Iterator[None]:
        """Inside, a signal raises `Stop`."""
        try:
            self._computing = True
            if self.received:
                raise Stop
            yield
        finally:
            self._computing = False
