"""Noise format 1 in PyTorch operations, on any device. This is the reference."""

import math
from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import torch_internals
from .address import Address
from .threefry import Word, threefry

Block = Annotated[Tensor, "intervals streams"]
Real = Annotated[Tensor, "*broadcast float64"]


def normal_pair(first: Word, second: Word, variance: Real) -> tuple[Real, Real]:
    """Two independent normals from two random words, by the Box–Muller transform."""
    uniform = ((first & 0x7FFFFFFF) | 1).double() * 2.0**-31
    radius = (uniform.log() * (-2 * variance)).sqrt()
    angle = second.double() * (math.pi * 2.0**-31)
    return radius * angle.cos(), radius * angle.sin()


def split(
    key: Annotated[Tensor, "4"],
    streams: Annotated[Tensor, "3 streams"],
    quads: Annotated[Word, "quads 1"],
    parents: Annotated[Tensor, "quads 4 streams"],
    variance: Real,
) -> Annotated[Tensor, "quads 8 streams"]:
    """Each parent increment D as its two halves D/2 + z and D/2 − z.

    A quad is four neighbouring intervals, whose normals come from one call of the generator.
    """
    a, b, c, d = threefry(key.unbind(), (*streams.unbind(), quads))
    # The last round mixes a with b and c with d, so the pairs are taken across them.
    normals = (*normal_pair(a, d, variance), *normal_pair(c, b, variance))
    halves = []
    for index, z in enumerate(normals):
        mean = 0.5 * parents[:, index]
        halves += [mean + z, mean - z]
    return torch.stack(halves, dim=1)


def split_example(device: torch.device) -> tuple[Tensor, ...]:
    """Arguments for which `split` compiles once for all sizes."""
    key = torch.zeros(4, dtype=torch.int32, device=device)
    streams = torch.zeros(3, 8200, dtype=torch.int32, device=device)
    quads = torch.zeros(6, 1, dtype=torch.int32, device=device)
    parents = torch.zeros(6, 4, 8200, dtype=torch.float64, device=device)
    for tensor, dimensions in ((streams, [1]), (quads, [0]), (parents, [0, 2])):
        torch_internals.mark_dynamic(tensor, dimensions)
    return key, streams, quads, parents, parents.new_ones(())


class _Kept(NamedTuple):
    """The block that a level drew last, and its number on that level."""

    number: int
    block: Block


class Bridge:
    """The increments of the streams with these counter `words`.

    One block is kept per level, so reading forwards or backwards draws one normal per increment.
    """

    def __init__(
        self,
        address: Address,
        words: Annotated[np.ndarray, "3 streams"],
        block_steps: int,
        device: torch.device,
        split: Callable[..., Tensor] = split,
    ) -> None:
        self._address = address
        self._block_steps = block_steps
        self._split = split
        self._count = words.shape[1]
        if self._count == 1:
            # A dimension of size 1 would need a compiled kernel of its own.
            words = words.repeat(2, axis=1)
        self._streams = torch.tensor(np.ascontiguousarray(words), device=device)
        self._keys = [torch.tensor(key, device=device) for key in address.keys]
        self._variances = [torch.tensor(variance, device=device) for variance in address.variances]
        self._kept: dict[int, _Kept] = {}

    def take(self, start: int, stop: int) -> Block:
        """The increments of the steps from `start` up to `stop`."""
        size = self._block_steps
        finest = self._address.finest
        start += self._address.offset
        stop += self._address.offset
        parts = [
            self._block(finest, index)[max(start - index * size, 0) : stop - index * size]
            for index in range(start // size, (stop - 1) // size + 1)
        ]
        return (parts[0] if len(parts) == 1 else torch.cat(parts))[:, : self._count]

    def _block(self, level: int, index: int) -> Block:
        if level not in self._kept or self._kept[level].number != index:
            with torch.no_grad():
                self._kept[level] = _Kept(index, self._draw(level, index))
        return self._kept[level].block

    def _size(self, level: int) -> int:
        """The number of intervals in a block of this level."""
        # Coarse levels are seldom drawn, so small blocks do, and memory barely grows with M.
        halvings = min(max(self._address.finest - level - 2, 0), 4)
        return max(16, self._block_steps >> halvings)

    def _draw(self, level: int, index: int) -> Block:
        """Block number `index` of a level, by splitting a part of a block of the level above."""
        size = self._size(level)
        streams = self._streams
        intervals = min(size, (self._address.roots << level) - index * size)
        per_quad = 8 if level else 4
        count = max(2, math.ceil(intervals / per_quad))
        first = index * size // per_quad
        quads = torch.arange(first, first + count, dtype=torch.int32, device=streams.device)
        if level:
            above, offset = divmod(index * size // 2, self._size(level - 1))
            parents = self._block(level - 1, above)[offset : offset + 4 * count]
            if len(parents) < 4 * count:
                parents = torch.nn.functional.pad(parents, (0, 0, 0, 4 * count - len(parents)))
        else:
            parents = streams.new_zeros(4 * count, streams.shape[1], dtype=torch.float64)
        parents = parents.unflatten(0, (count, 4)).detach()
        arguments = self._keys[level], streams, quads[:, None].clone(), parents
        halves = self._split(*arguments, self._variances[level]).flatten(0, 1)
        # A root has no parent, so its first half is its normal itself.
        return halves if level else halves[0::2].contiguous()
