"""Ctrl-C, SIGTERM and submitit's signals, taken at once while computing and put off while saving.

submitit lets a job outlive the SIGTERM of a pre-emption, and requeues it on a second signal. Each
of the two brings a checkpoint, and then does what submitit meant it to.
"""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType

Handler = Callable[[int, FrameType | None], object]


class Cancelled(BaseException):
    """Leaves a computation. It is no `Exception`, so that library code does not swallow it."""


def _submitit_handlers(name: str) -> dict[int, Handler]:
    """submitit's handlers of this name, by signal. The environment chooses which signals."""
    handlers = {int(number): signal.getsignal(number) for number in signal.valid_signals()}
    return {
        number: handler
        for number, handler in handlers.items()
        if callable(handler)
        and str(getattr(handler, "__module__", "")).startswith("submitit.")
        and getattr(handler, "__name__", "") == name
    }


def requeue_handlers() -> dict[int, Handler]:
    """The handlers with which submitit requeues this job, by signal. Elsewhere there are none."""
    return _submitit_handlers("checkpoint_and_try_requeue")


class Signals:
    """Notes the signals that come while it is listening.

    Attributes:
        received: the signal that ends the run, or 0.
        is_listening: whether its handlers are in place.
        save_soon: whether a signal has asked for an early checkpoint.
    """

    def __init__(self) -> None:
        self.received = 0
        self.save_soon = False
        self.is_listening = False
        self._is_cancelling = False
        # submitit's handlers of the signals that the job outlives.
        self._outlived: dict[int, Handler] = {}

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if number in self._outlived:
            self.save_soon = True
            self._outlived[number](number, frame)
            return
        self.received = number
        if self._is_cancelling:
            self._is_cancelling = False
            raise Cancelled

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Take the signals while the block runs. One such block may lie inside another."""
        if self.is_listening or threading.current_thread() is not threading.main_thread():
            yield
            return
        self.received = 0
        self._outlived = _submitit_handlers("bypass")
        numbers = {signal.SIGINT, signal.SIGTERM, *requeue_handlers()}
        # A handler that was not set from Python shows as None, and could not be put back.
        numbers = {number for number in numbers if signal.getsignal(number) is not None}
        previous = {number: signal.signal(number, self._handle) for number in numbers}
        self.is_listening = True
        try:
            yield
        finally:
            self.is_listening = False
            for number, handler in previous.items():
                signal.signal(number, handler)

    @contextlib.contextmanager
    def cancelling(self) -> Iterator[None]:
        """Inside the block, a signal that ends the run raises `Cancelled`."""
        try:
            self._is_cancelling = True
            if self.received:
                raise Cancelled
            yield
        finally:
            self._is_cancelling = False
