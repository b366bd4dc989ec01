"""What a tape holds: an entry for each operator, and descriptions of its arguments."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.types import Shape


class Variable(NamedTuple):
    """An argument or an earlier result. No gradient passes through one that is `held`."""

    number: int
    held: bool


class Constant(NamedTuple):
    """A fixed tensor of shape `stored`, broadcast to `shape`."""

    number: int
    stored: Shape
    shape: Shape
    learned: bool


class Own(NamedTuple):
    """A tensor with values for each path along `axis`. They start at `offset` among a path's."""

    offset: int
    shape: Shape
    axis: int


class Positions(NamedTuple):
    """A fixed tensor of indices. Its values shape the code, so they are part of the tape."""

    content: bytes
    shape: Shape
    dtype: torch.dtype

    def tensor(self) -> Tensor:
        return torch.frombuffer(bytearray(self.content), dtype=self.dtype).view(self.shape)


class Layout(NamedTuple):
    """Where a tensor's numbers lie in its memory."""

    shape: Shape
    strides: Shape
    dtype: torch.dtype
    offset: int


class Entry(NamedTuple):
    """An operator that works in place has no `results`."""

    name: str
    operator: Any
    arguments: tuple[Any, ...]
    options: tuple[tuple[str, Any], ...]
    results: tuple[Layout, ...]
