"""How an engine takes over the transforms, which it can do faster by knowing what they are."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

import torch
from torch import Tensor

from .axis_series import AxisSeries


class Delegate:
    """An engine's own transforms. A method that returns None leaves the work to PyTorch."""

    def series(self, x: Tensor, series: AxisSeries, axis: int) -> Tensor | None:
        """The transform of x along `axis`."""
        return None

    def product(self, x: Tensor, matrix: Tensor, axis: int) -> Tensor | None:
        """matrix·x along one of the domain's axes."""
        return None

    def mirrored(self, x: Tensor, matrix: Tensor) -> Tensor | None:
        """matrix·x along the last axis, for a square matrix that commutes with reversal."""
        return None


_NOBODY = Delegate()
_current = ContextVar("delegate", default=_NOBODY)


def delegate() -> Delegate:
    """The delegate that is in charge now."""
    return _NOBODY if torch.compiler.is_compiling() else _current.get()


@contextlib.contextmanager
def delegating(to: Delegate | None) -> Iterator[None]:
    """Within this context, offer every transform `to` a delegate."""
    token = _current.set(to or _NOBODY)
    try:
        yield
    finally:
        _current.reset(token)
