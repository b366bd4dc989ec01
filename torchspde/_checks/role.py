"""The part that a run plays in a study, which decides what its warnings say."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Literal

from .._core import errors

Role = Literal["own", "level", "reference"]
_role: ContextVar[Role] = ContextVar("role", default="own")


@contextlib.contextmanager
def solving(role: Role) -> Iterator[None]:
    """Within this block, runs are checked as a study's "level" or as its "reference"."""
    token = _role.set(role)
    try:
        yield
    finally:
        _role.reset(token)


def current() -> Role:
    return _role.get()


def is_meant_to_be_coarse() -> bool:
    """Whether the run is a level, whose error the study is there to measure."""
    return _role.get() == "level"


def warn(message: str) -> None:
    """Warn of a run's accuracy, and say so if it is a reference that the user may not know of."""
    if _role.get() == "reference":
        message += " This concerns the study's reference, which reference=ts.Reference(...) sets."
    errors.warn(message)
