"""The errors and warnings that torchspde raises."""

import contextlib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar

from .torch_internals import WRAPPER_MODULES

_NOT_THE_USERS = ("torchspde.", "functools", *WRAPPER_MODULES)
_record: ContextVar[list[str] | None] = ContextVar("record", default=None)


class SPDEError(Exception):
    """Base of every error whose message is meant for the user."""


class InputError(SPDEError, ValueError):
    """An argument, a config value or a user's function is not usable."""


class NonFiniteError(SPDEError, ArithmeticError):
    """Some paths became infinite or NaN.

    Args:
        message: names the step and what to try.
        step: the first step at which any did.
        paths: how many did so then.
    """

    def __init__(self, message: str, step: int = 0, paths: int = 0) -> None:
        super().__init__(message)
        self.step = step
        self.paths = paths


class Interrupted(SPDEError):
    """A signal stopped the run after its progress was saved.

    Args:
        message: says how to go on.
        signal: the signal's number.
    """

    def __init__(self, message: str, signal: int = 2) -> None:
        super().__init__(message)
        self.signal = signal


class SPDEWarning(UserWarning):
    """The run goes on, but is slower or less accurate than its settings suggest."""


def warn(message: str) -> None:
    """Give an `SPDEWarning` that points at the user's line: the first outside this package."""
    record = _record.get()
    if record is not None:
        record.append(message)
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USERS):
        frame = frame.f_back
        level += 1
    warnings.warn(message, SPDEWarning, stacklevel=level)


@contextlib.contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """List the messages that `warn` gives in a block, but for those that an inner block lists."""
    record: list[str] = []
    token = _record.set(record)
    try:
        yield record
    finally:
        _record.reset(token)


def warn_again(messages: Iterable[str]) -> None:
    """Give the warnings of some work whose result is used again."""
    for message in messages:
        warn(message)
