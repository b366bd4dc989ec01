"""Telling an error that a signal's handler raised from one that calls for a fall-back.

A handler may raise any exception at any line, as a time limit's does. Code that catches errors
widely must let those through.
"""

import contextlib
import signal
import sys
from collections.abc import Iterator
from traceback import walk_stack, walk_tb
from types import CodeType
from typing import Any

# What a user's function raises in a trial, at states, points or sizes that the run may never meet.
REFUSALS = (ValueError, RuntimeError, IndexError, AssertionError, ArithmeticError)


def _code_of_handlers() -> list[CodeType]:
    """The code of each signal's handler, be that a function, a partial or a callable object."""
    codes = []
    for number in signal.valid_signals():
        handler = signal.getsignal(number)
        if not callable(handler):
            continue
        function: Any = getattr(handler, "func", handler)
        if not hasattr(function, "__code__"):
            function = function.__call__
        if hasattr(function, "__code__"):
            codes.append(function.__code__)
    return codes


def pass_on_interruption(error: BaseException) -> None:
    """Raise what a signal's handler raised, if `error` is that or wraps it."""
    handlers = _code_of_handlers()
    callers = {frame for frame, _ in walk_stack(sys._getframe(1).f_back)}
    interruption = None
    seen: list[BaseException] = []
    link: BaseException | None = error
    while link is not None and link not in seen:
        frames = [frame for frame, _ in walk_tb(link.__traceback__)]
        # An error that a caller has caught already is only the context of ours.
        if seen and callers.intersection(frames):
            break
        if any(frame.f_code in handlers for frame in frames):
            interruption = link
        seen.append(link)
        link = link.__cause__ or link.__context__
    if interruption is not None:
        raise interruption from None


@contextlib.contextmanager
def suppress_errors(*kinds: type[Exception]) -> Iterator[None]:
    """Like `contextlib.suppress`, but an error that a signal's handler raised goes on."""
    try:
        yield
    except kinds as error:
        pass_on_interruption(error)
