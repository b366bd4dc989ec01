"""Brownian increments as a pure function of their address. This is noise format 1.

With steps = m·2^L and m odd, level 0 holds m independent increments and each further level
halves every interval by a Brownian bridge. docs/formats.md gives the address of each normal.
"""

import math
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._compile import LONG_CHAIN, Kernel
from .._memory import keep_freed_blocks
from .._types import Auto, Increments, Shape
from .normals import Real, normal_pair
from .threefry import Word, signed, threefry

NOISE_FORMAT = 1
WIENER, INITIAL_FIELD, PARAMETERS = 0, 1, 2
MOST_MODES = (2**24, 2**16, 2**16)
MOST_STEPS = 2**32

Block = Annotated[Tensor, "intervals streams"]
_BLOCK_NUMBERS = 2**20
_EAGER_SECONDS_PER_NORMAL = 4e-8
_COMPILE_SECONDS = 6.0


def split(
    key: Annotated[Tensor, "4"],
    streams: Annotated[Tensor, "3 streams"],
    quads: Annotated[Word, "quads 1"],
    parents: Annotated[Tensor, "quads 4 streams"],
    variance: Real,
) -> Annotated[Tensor, "quads 8 streams"]:
    """Each parent increment D as its two halves D/2 + z and D/2 − z."""
    a, b, c, d = threefry(key.unbind(), (*streams.unbind(), quads))
    # The last round mixes a with b and c with d, so the pairs are taken across them.
    normals = (*normal_pair(a, d, variance), *normal_pair(c, b, variance))
    halves = []
    for index, z in enumerate(normals):
        mean = 0.5 * parents[:, index]
        halves += [mean + z, mean - z]
    return torch.stack(halves, dim=1)


def split_kernel(mode: Auto, device: torch.device, normals: int) -> Kernel:
    """`split`, compiled once for all sizes if drawing `normals` numbers makes that worthwhile."""

    def example() -> tuple[Tensor, ...]:
        key, streams, quads = (
            torch.zeros(shape, dtype=torch.int32, device=device)
            for shape in ((4,), (3, 8200), (6, 1))
        )
        parents = torch.zeros(6, 4, 8200, dtype=torch.float64, device=device)
        for tensor, dimensions in ((streams, [1]), (quads, [0]), (parents, [0, 2])):
            torch._dynamo.mark_dynamic(tensor, dimensions)
        return key, streams, quads, parents, parents.new_ones(())

    seconds = normals * _EAGER_SECONDS_PER_NORMAL
    label = "The noise generator"
    return Kernel(
        split, label, "noise", mode, device, seconds, _COMPILE_SECONDS, LONG_CHAIN, example
    )


def odd_part(steps: int) -> int:
    return steps // (steps & -steps)


def _stream_words(paths: np.ndarray, fields: int, modes: Shape, paths_last: bool) -> np.ndarray:
    """The three counter words of each (path, mode), in memory order."""
    field, i, j, k = np.indices((fields, *modes, 1, 1)[:4], dtype=np.uint32).reshape(4, -1)
    parts = [paths.astype(np.uint32)[:, None], i | (field << 24), j | (k << 16)]
    words = np.stack(np.broadcast_arrays(*parts))
    words = (words.swapaxes(1, 2) if paths_last else words).reshape(3, -1)
    # A dimension of size 1 would need a compiled kernel of its own.
    return np.ascontiguousarray(words.repeat(2, axis=1) if words.shape[1] == 1 else words)


class Stream:
    """The increments of some paths. Any stretch can be asked for, in any order.

    One block is kept per level, so reading forwards or backwards draws one normal per increment.
    """

    def __init__(
        self,
        seed: int,
        paths: Annotated[np.ndarray, "paths"],
        fields: int,
        modes: Shape,
        steps: int,
        t_final: float,
        device: torch.device,
        kernel: Kernel,
        paths_last: bool = True,
        purpose: int = WIENER,
    ) -> None:
        keep_freed_blocks()
        self._kernel, self._paths_last = kernel, paths_last
        self._paths, self._modes = len(paths), fields * math.prod(modes)
        words = _stream_words(paths, fields, modes, paths_last).view(np.int32)
        self._streams = torch.from_numpy(words).to(device)
        self._roots = odd_part(steps)
        self._finest = (steps // self._roots).bit_length() - 1
        levels = range(self._finest + 1)
        keys = [(seed, seed >> 32, self._roots, level + 256 * purpose) for level in levels]
        self._keys = [
            torch.tensor([signed(word) for word in key], dtype=torch.int32, device=device)
            for key in keys
        ]
        # A root has its interval's variance; a midpoint has a quarter of its parent's.
        variances = [t_final / self._roots / (2 ** (level + 1) if level else 1) for level in levels]
        self._variances = [torch.tensor(v, dtype=torch.float64, device=device) for v in variances]
        # Compiled blocks must be large enough to hide a call, and eager ones small enough to cache.
        numbers = _BLOCK_NUMBERS if kernel.compiled else _BLOCK_NUMBERS // 4
        self.block_steps = max(16, 2 ** int(math.log2(max(1, numbers // words.shape[1]))))
        self._kept: dict[int, tuple[int, Block]] = {}

    def take(self, start: int, stop: int) -> Increments:
        size = self.block_steps
        parts = [
            self._block(self._finest, index)[max(start - index * size, 0) : stop - index * size]
            for index in range(start // size, (stop - 1) // size + 1)
        ]
        rows = (parts[0] if len(parts) == 1 else torch.cat(parts))[:, : self._paths * self._modes]
        if self._paths_last:
            return rows.unflatten(1, (self._modes, self._paths)).mT
        return rows.unflatten(1, (self._paths, self._modes))

    def _block(self, level: int, index: int) -> Block:
        if level not in self._kept or self._kept[level][0] != index:
            with torch.no_grad():
                self._kept[level] = index, self._draw(level, index)
        return self._kept[level][1]

    def _size(self, level: int) -> int:
        """Coarse levels are seldom drawn, so small blocks do, and memory barely grows with M."""
        return max(16, self.block_steps >> min(max(self._finest - level - 2, 0), 4))

    def _draw(self, level: int, index: int) -> Block:
        size, streams = self._size(level), self._streams
        intervals = min(size, (self._roots << level) - index * size)
        per_quad = 8 if level else 4
        count = max(2, -(-intervals // per_quad))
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
        halves = self._kernel(*arguments, self._variances[level]).flatten(0, 1)
        return halves if level else halves[0::2].contiguous()


def standard_normals(
    seed: int, paths: np.ndarray, fields: int, modes: Shape, purpose: int, device: torch.device
) -> Annotated[Tensor, "paths modes"]:
    """One normal per path and mode, independent of those drawn for any other `purpose`."""
    kernel = split_kernel(False, device, 0)
    return Stream(seed, paths, fields, modes, 1, 1.0, device, kernel, False, purpose).take(0, 1)[0]
