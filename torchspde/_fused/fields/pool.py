"""The constants of a step on fields, each in the layouts that its code reads."""

from collections.abc import Callable
from typing import Annotated

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.types import Shape
from .graph import ConstantPart
from .layout import TileLayout, Unpacked
from .places import Lattice, Places

Row = Annotated[Tensor, "*batch size"]


def _picked(row: Row, places: Places, shape: Shape) -> Unpacked:
    """The numbers at some places, or at as many of them as fill `shape`."""
    if not isinstance(places, Lattice):
        # The address −1 then finds the 0 at the end.
        return pad(row, (0, 1))[..., torch.tensor(places.addresses(), device=row.device)]
    row = row.contiguous()
    sizes = (*row.shape[:-1], *shape)
    strides = (*row.stride()[:-1], *places.strides)
    return row.as_strided(sizes, strides, row.storage_offset() + places.offset)


class FieldPool:
    """Constants side by side, each from the start of a vector. `size` counts their numbers."""

    def __init__(self, lanes: int) -> None:
        self.size = 0
        self._lanes = lanes
        self._starts: dict[tuple[ConstantPart, TileLayout], int] = {}

    def start(self, part: ConstantPart, layout: TileLayout) -> int:
        """The number at which a part starts. It is added if it is not there yet."""
        if (part, layout) not in self._starts:
            self._starts[part, layout] = self.size
            self.size += layout.vectors * layout.lanes
            self.size += -self.size % self._lanes
        return self._starts[part, layout]

    def _room(self, pool: Row, part: ConstantPart, layout: TileLayout) -> Row:
        return pool.narrow(-1, self._starts[part, layout], layout.vectors * layout.lanes)

    def fill(self, pool: Row, constant: Callable[[int | None], Row]) -> Row:
        """Write each part into `pool`, from the `constant` that has its number."""
        for part, layout in self._starts:
            numbers = _picked(constant(part.number), part.places, layout.shape)
            layout.pack(numbers, self._room(pool, part, layout))
        return pool

    def read(self, pool: Row, wanted: ConstantPart) -> Unpacked:
        """A part's numbers, out of a filled pool."""
        layout = next(layout for part, layout in self._starts if part == wanted)
        return layout.unpack(self._room(pool, wanted, layout))
