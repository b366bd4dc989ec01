"""How rows of numbers, one for each path, are arranged in the vectors that compiled code reads."""

from abc import ABC, abstractmethod
from typing import Annotated

import numpy as np
from numpy.typing import DTypeLike

Rows = Annotated[np.ndarray, "paths *shape width"]
Tiled = Annotated[np.ndarray, "tiles *shape vectors lanes"]


class Tiling(ABC):
    """Rows of `width` numbers. Those of a tile's paths fill so many `vectors`."""

    width: int
    vectors: int
    lanes: int
    paths_per_tile: int

    def tiles(self, paths: int) -> int:
        """How many tiles so many paths take."""
        return -(-paths // self.paths_per_tile)

    @abstractmethod
    def tiled(self, rows: Rows, dtype: DTypeLike, repeat_last: bool = True) -> Tiled:
        """The rows in vectors. Lanes for missing paths repeat the last path, or are 0."""

    @abstractmethod
    def untiled(self, tiles: Tiled, paths: int) -> Rows:
        """The rows of the first `paths`."""
