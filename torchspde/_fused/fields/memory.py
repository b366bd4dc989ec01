"""Where a step on fields keeps what it stores. Memory is used again as soon as it is free."""

import enum
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .schedule import Placed, Sweep


class Extent(enum.Enum):
    """How much of a block exists at once."""

    TILE = enum.auto()
    PLANE = enum.auto()
    WHOLE = enum.auto()


class Room(NamedTuple):
    """A block's first vector: among those of all threads if it is whole, and else of one."""

    extent: Extent
    start: int


class _Lifetime(NamedTuple):
    """So many vectors are needed from the moment `first` to the moment `last`."""

    placed: Placed
    vectors: int
    first: int
    last: int


def _first_fit(lifetimes: Iterable[_Lifetime]) -> tuple[dict[Placed, int], int]:
    """A start for each, such that none overlap while they live, and the vectors that all take."""
    starts: dict[Placed, int] = {}
    living: list[_Lifetime] = []
    size = 0
    for new in sorted(lifetimes, key=lambda lifetime: (lifetime.first, -lifetime.vectors)):
        living = [old for old in living if old.last >= new.first]
        start = 0
        for old in sorted(living, key=lambda old: starts[old.placed]):
            if starts[old.placed] - start >= new.vectors:
                break
            start = starts[old.placed] + old.vectors
        starts[new.placed] = start
        living.append(new)
        size = max(size, start + new.vectors)
    return starts, size


def _vectors(placed: Placed, extent: Extent) -> int:
    layout = placed.layout
    per_tile = 1 if placed.operation == "partial" else layout.pitch
    if extent is Extent.TILE:
        return per_tile
    planes = layout.planes if extent is Extent.WHOLE else 1
    return planes * layout.groups * per_tile


class Memory:
    """The `rooms` of all that is stored, in `shared` vectors and `private` ones for each thread."""

    def __init__(self, sweeps: Sequence[Sweep]) -> None:
        # For each extent, the moment at which each operation is run: its job, pass or sweep.
        moments: dict[Extent, dict[Placed, int]] = {extent: {} for extent in Extent}
        passes = [(number, jobs) for number, sweep in enumerate(sweeps) for jobs in sweep]
        count = 0
        for pass_number, (sweep_number, jobs) in enumerate(passes):
            for job in jobs:
                count += 1
                moments[Extent.TILE] |= dict.fromkeys(job, count)
                moments[Extent.PLANE] |= dict.fromkeys(job, pass_number)
                moments[Extent.WHOLE] |= dict.fromkeys(job, sweep_number)

        lifetimes: dict[Extent, list[_Lifetime]] = {extent: [] for extent in Extent}
        for placed in moments[Extent.TILE]:
            extent = self._extent(placed, moments)
            if extent is not None:
                when = moments[extent]
                last = max(when[reader] for reader in placed.readers)
                lifetimes[extent].append(
                    _Lifetime(placed, _vectors(placed, extent), when[placed], last)
                )

        tiles, tile_vectors = _first_fit(lifetimes[Extent.TILE])
        planes, plane_vectors = _first_fit(lifetimes[Extent.PLANE])
        wholes, self.shared = _first_fit(lifetimes[Extent.WHOLE])
        self.private = tile_vectors + plane_vectors
        self.rooms = {
            **{each: Room(Extent.TILE, start) for each, start in tiles.items()},
            **{each: Room(Extent.PLANE, tile_vectors + start) for each, start in planes.items()},
            **{each: Room(Extent.WHOLE, start) for each, start in wholes.items()},
        }

    @staticmethod
    def _extent(placed: Placed, moments: dict[Extent, dict[Placed, int]]) -> Extent | None:
        """How much of it must be stored, or None if it stays in the registers of one loop."""

        def is_read_at_once(extent: Extent) -> bool:
            when = moments[extent]
            return all(when[reader] == when[placed] for reader in placed.readers)

        if is_read_at_once(Extent.TILE):
            return None
        if is_read_at_once(Extent.PLANE):
            return Extent.TILE
        return Extent.PLANE if is_read_at_once(Extent.WHOLE) else Extent.WHOLE
