"""Ctrl-C, SIGTERM and submitit's signals, taken at once while computing and put off while saving.

submitit lets a job outlive the SIGTERM of a pre-emption, and requeues it on a second signal. Each
of the two brings a checkpoint, and then does what submitit meant it to.
"""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


class Stop(BaseException):
    """Leaves a computation. Not an `Exception`, so that library code does not swallow it."""


def _submitit_handlers(name: str) -> dict[int, Any]:
    """By signal. The environment can choose which one requeues, so the handlers are asked."""
    handlers = {int(number): signal.getsignal(number) for number in signal.valid_signals()}
    return {
        number: handler
        for number, handler in handlers.items()
        if str(getattr(handler, "__module__", "")).startswith("submitit.")
        and getattr(handler, "__name__", "") == name
    }


def requeue_handlers() -> dict[int, Any]:
    return _submitit_handlers("checkpoint_and_try_requeue")


class Signals:
    """`received` is the signal that ends the run, and `save_soon` asks for an early checkpoint."""

    def __init__(self) -> None:
        self.received, self.save_soon = 0, False
        self._computing = False
        self._bypassing = _submitit_handlers("bypass")

    def _handle(self, number: int, frame: Any) -> None:
        if number in self._bypassing:
            self.save_soon = True
            self._bypassing[number](number, frame)
            return
        self.received = number
        if self._computing:
            self._computing = False
            raise Stop

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        in_main = threading.current_thread() is threading.main_thread()
        numbers = {signal.SIGINT, signal.SIGTERM, *requeue_handlers()} if in_main else set()
        # A handler that was not set from Python shows as None, and could not be put back.
        previous = {
            n: signal.signal(n, self._handle) for n in numbers if signal.getsignal(n) is not None
        }
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    @contextlib.contextmanager
    def computing(self) -> Iterator[None]:
        """Inside, a signal that ends the run raises `Stop`."""
        try:
            self._computing = True
            if self.received:
                raise Stop
            yield
        finally:
            self._computing = False
