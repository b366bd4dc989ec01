"""How the numbers of a block are arranged in vectors."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from ..._core.types import Shape
from ..._native.code import aligned
from ..tiling import Rows, Tiled, Tiling

Packed = Annotated[Tensor, "*batch vectors*lanes"]
Unpacked = Annotated[Tensor, "*batch *shape"]
# The product of a matrix with a single line writes so many vectors at once.
LINE_VECTORS = 4


def _ceil(count: int, divisor: int) -> int:
    return -(-count // divisor)


@dataclass(frozen=True)
class TileLayout:
    """A block as tiles of lines along `axis`, with one line in each lane.

    The lanes run along the last of the other axes, in `groups` of lines, and a third axis makes
    `planes`. A block with one axis is a single tile, whose lanes run along the line itself.
    Spare lanes may hold anything, and nothing flows from them into the others.
    """

    shape: Shape
    axis: int
    lanes: int

    @property
    def is_tiled(self) -> bool:
        return len(self.shape) > 1

    @property
    def _others(self) -> list[int]:
        return [axis for axis in range(len(self.shape)) if axis != self.axis]

    @property
    def across(self) -> int:
        """The size of the axis along which the lanes run."""
        return self.shape[self._others[-1]] if self.is_tiled else math.prod(self.shape)

    @property
    def groups(self) -> int:
        return _ceil(self.across, self.lanes) if self.is_tiled else 1

    @property
    def planes(self) -> int:
        return self.shape[self._others[0]] if len(self.shape) == 3 else 1

    @property
    def length(self) -> int:
        """The vectors in a tile that hold numbers."""
        return self.shape[self.axis] if self.is_tiled else _ceil(self.across, self.lanes)

    @functools.cached_property
    def pitch(self) -> int:
        """The vectors that a tile takes up."""
        multiple = self.lanes if self.is_tiled else LINE_VECTORS
        pitch = _ceil(self.length, multiple) * multiple
        # Planes that are a power of two apart would compete for the same few places in the cache.
        return pitch + 1 if len(self.shape) == 3 else pitch

    @property
    def vectors(self) -> int:
        return self.planes * self.groups * self.pitch

    @property
    def is_by_plane(self) -> bool:
        """Whether a plane's tiles follow each other. If not, those of one group of lines do."""
        return len(self.shape) < 3 or self.axis > 0

    @property
    def plane_stride(self) -> int:
        """The vectors from a tile to that of the next plane, or 0 if one plane serves for all."""
        stride = self.groups * self.pitch if self.is_by_plane else self.pitch
        return stride if self.planes > 1 else 0

    @property
    def group_stride(self) -> int:
        """The same from one group of lines to the next."""
        stride = self.pitch if self.is_by_plane else self.planes * self.pitch
        return stride if self.groups > 1 else 0

    def _split(self, packed: Packed) -> tuple[Tensor, int]:
        """A view with the block's axes, and the one of them that is split into groups and lanes."""
        if self.is_by_plane:
            tiles = packed.unflatten(-1, (self.planes, self.groups, self.pitch, self.lanes))
        else:
            tiles = packed.unflatten(-1, (self.groups, self.planes, self.pitch, self.lanes))
            tiles = tiles.transpose(-3, -4)
        tiles = tiles[..., : self.length, :]
        rank = len(self.shape)
        if rank == 2:
            tiles = tiles.squeeze(-4)
        if self.axis == rank - 1:
            return tiles.transpose(-1, -2), -2
        return tiles.movedim(-2, self.axis - rank - 1), -1

    def pack(self, x: Unpacked, out: Packed) -> None:
        """Write x into its places in `out`."""
        if not self.is_tiled:
            out[..., : self.across] = x if self.shape else x[..., None]
            return
        tiles, axis = self._split(out)
        whole, rest = divmod(self.across, self.lanes)
        if whole:
            lines = x.narrow(axis, 0, whole * self.lanes).unflatten(axis, (whole, self.lanes))
            tiles.narrow(axis - 1, 0, whole).copy_(lines)
        if rest:
            last = tiles.select(axis - 1, whole).narrow(axis, 0, rest)
            last.copy_(x.narrow(axis, whole * self.lanes, rest))

    def unpack(self, packed: Packed) -> Unpacked:
        if not self.is_tiled:
            return packed[..., : self.across] if self.shape else packed[..., 0]
        tiles, axis = self._split(packed)
        return tiles.flatten(axis - 1, axis).narrow(axis, 0, self.across)

    def positions(self) -> Annotated[np.ndarray, "*shape"]:
        """Where each number lies, counted in numbers."""
        return self.unpack(torch.arange(self.vectors * self.lanes, device="cpu")).numpy()


class WithinPath(Tiling):
    """A row is blocks of these `shapes`, each with its lines along the first axis."""

    paths_per_tile = 1

    def __init__(self, shapes: Sequence[Shape], lanes: int) -> None:
        self.lanes = lanes
        self.layouts = [TileLayout(shape, 0, lanes) for shape in shapes]
        self.starts = np.cumsum([0, *(layout.vectors for layout in self.layouts)]).tolist()
        self.vectors = self.starts[-1]
        self._sizes = [math.prod(shape) for shape in shapes]
        self.width = sum(self._sizes)

    def blocks(self, rows: Annotated[Tensor, "*batch width"]) -> list[Unpacked]:
        """The blocks of some rows."""
        parts = zip(self.layouts, rows.split(self._sizes, -1), strict=True)
        return [part.reshape(*rows.shape[:-1], *layout.shape) for layout, part in parts]

    def _parts(self, tiles: Tiled) -> Sequence[Packed]:
        sizes = [layout.vectors * self.lanes for layout in self.layouts]
        return torch.from_numpy(tiles).flatten(-2).split(sizes, -1)

    def tiled(self, rows: Rows, dtype: DTypeLike, repeat_last: bool = True) -> Tiled:
        batch = rows.shape[:-1]
        tiles = aligned(math.prod(batch) * self.vectors * self.lanes, dtype, zeros=True)
        tiles = tiles.reshape(*batch, self.vectors, self.lanes)
        blocks = self.blocks(torch.from_numpy(rows))
        for layout, block, part in zip(self.layouts, blocks, self._parts(tiles), strict=True):
            layout.pack(block, part)
        return tiles

    def untiled(self, tiles: Tiled, paths: int) -> Rows:
        batch = tiles.shape[:-2]
        parts = zip(self.layouts, self._parts(tiles), self._sizes, strict=True)
        rows = [layout.unpack(part).reshape(*batch, size) for layout, part, size in parts]
        return (rows[0] if len(rows) == 1 else torch.cat(rows, -1)).numpy()
