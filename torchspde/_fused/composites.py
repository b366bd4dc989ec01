"""PyTorch's operators that a tape records as several simpler ones."""

from collections.abc import Callable

import torch
from torch import Tensor


def _position(x: Tensor, extreme: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The positions along `dim`, and the first of them at which x has its `extreme`."""
    count = x.shape[dim]
    positions = torch.arange(count).view(count, *[1] * (x.dim() - 1 - dim % x.dim()))
    # An extreme is NaN only if some number is.
    is_extreme = torch.logical_or(x == extreme, x != x)
    return positions, torch.where(is_extreme, positions, count).amin(dim, keepdim=True)


def _extreme(name: str, of_two: Callable[..., Tensor]) -> Callable[..., object]:
    """`max` or `min`, whose gradient goes to the first of equal numbers."""

    def extreme(x: Tensor, dim: int | Tensor | None = None, keepdim: bool = False) -> object:
        if not isinstance(dim, int):
            return getattr(x, name)() if dim is None else of_two(x, dim)
        values = getattr(x, name)(dim, keepdim=True)
        positions, first = _position(x, values, dim)
        if x.requires_grad:
            values = torch.where(positions == first, x, 0).sum(dim, keepdim=True)
        return (values, first) if keepdim else (values.squeeze(dim), first.squeeze(dim))

    return extreme


def _place_of(name: str) -> Callable[..., Tensor]:
    """`argmax` or `argmin`."""

    def place(x: Tensor, dim: int | None = None, keepdim: bool = False) -> Tensor:
        if dim is None:
            return place(x.flatten(), 0).view([1] * x.dim() if keepdim else [])
        _, first = _position(x, getattr(x, name)(dim, keepdim=True), dim)
        return first if keepdim else first.squeeze(dim)

    return place


COMPOSITES: dict[str, Callable[..., object]] = {
    "max": _extreme("amax", torch.maximum),
    "min": _extreme("amin", torch.minimum),
    "argmax": _place_of("amax"),
    "argmin": _place_of("amin"),
}
