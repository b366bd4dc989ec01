"""An array on disk whose first axis varies fastest, written in blocks along that axis.

Every block has a share in every stretch of such a file. So the file is cut into bands that fit in
memory. A block leaves one tile in each band, and at the end each band is put in order. Each byte
is written at most twice, however many blocks there are.
"""

import math
from collections.abc import Iterator
from typing import IO

import numpy as np

from .._core.types import Shape

_BAND_BYTES = 2**23


class TransposedArray:
    """Such an array, from the byte `start` of `file`. A cell is one index along its other axes."""

    def __init__(self, file: IO[bytes], start: int, shape: Shape, dtype: np.dtype) -> None:
        self._file = file
        self._start = start
        self._dtype = dtype
        self._length = shape[0]
        self._cells = math.prod(shape[1:])
        # The cells in a band, and the length of each block so far.
        self._height = max(1, _BAND_BYTES // (self._length * dtype.itemsize))
        self._widths: list[int] = []
        self._filled = 0

    def _bands(self, filled: int) -> Iterator[range]:
        """The cells of each band, with the file placed after its first `filled` columns."""
        for top in range(0, self._cells, self._height):
            cells = range(top, min(top + self._height, self._cells))
            before = top * self._length + len(cells) * filled
            self._file.seek(self._start + before * self._dtype.itemsize)
            yield cells

    def _tiles(self, width: int) -> Iterator[range]:
        """The cells of each band, with the file placed for a new block of this length."""
        filled_before = self._filled
        self._widths.append(width)
        self._filled += width
        return self._bands(filled_before)

    def append(self, block: np.ndarray) -> None:
        columns = np.ascontiguousarray(block.T, self._dtype).reshape(self._cells, len(block))
        for cells in self._tiles(len(block)):
            self._file.write(columns[cells.start : cells.stop].data)

    def append_stored(self, source: IO[bytes], length: int) -> None:
        """Append a finished array of this `length`, which starts at the position of `source`."""
        for cells in self._tiles(length):
            size = len(cells) * length * self._dtype.itemsize
            for done in range(0, size, _BAND_BYTES):
                self._file.write(source.read(min(_BAND_BYTES, size - done)))

    def finish(self) -> None:
        """Put the tiles of each band in order, once all blocks are there."""
        assert self._filled == self._length
        if self._height == 1 or len(self._widths) == 1:
            return
        for cells in self._bands(0):
            size = len(cells) * self._length * self._dtype.itemsize
            stored = np.frombuffer(self._file.read(size), self._dtype)
            tiles = np.split(stored, len(cells) * np.cumsum(self._widths[:-1]))
            self._file.seek(-size, 1)
            self._file.write(np.hstack([tile.reshape(len(cells), -1) for tile in tiles]).data)
