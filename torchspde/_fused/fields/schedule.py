"""A graph of blocks as passes over tiles of lines.

A pass takes each tile through everything that needs no other tile: arithmetic, and transforms along
its lines. So a grid's values are made, used and projected while they are in the cache. A "turn"
writes a block in the tiles of the next axis, for a later pass to transform.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..._core.types import Shape
from ..instructions import FOLDS
from .graph import Block, ConstantPart, FieldGraph
from .layout import TileLayout
from .places import Lattice

SOURCES = ("input", "constant", "literal", "time")
# These call a compiled function. All other operations on a tile are gathered into loops.
CALLS = ("transform", "turn", "gather", "scatter", "total")
_READS_ALL_TILES = ("gather", "scatter", "total")


class Destination(NamedTuple):
    """The parameter of the step that a block is written to, or `added` to, from a `start` on."""

    name: str
    start: int
    added: bool = False


class Pass(NamedTuple):
    """The work at one `stage` on the lines along `axis`, with the other axes of the sizes `across`.

    Blocks of fewer than two axes have one tile. They are `across` nothing, and share their passes.
    """

    stage: int
    axis: int
    across: Shape


@dataclass(eq=False)
class Placed:
    """A block in one layout, with the pass that computes it and its `level` there.

    A "partial" has the sum or maximum of each tile of its operand, and a "total" joins those.
    """

    operation: str
    layout: TileLayout
    operands: list["Placed"]
    source: Any = None
    # None for a source, which is there from the start.
    within: Pass | None = None
    level: int = 0
    readers: list["Placed"] = field(default_factory=list)

    @property
    def tiles(self) -> TileLayout:
        """The layout of the tiles that it is computed on."""
        return self.operands[0].layout if self.operation == "turn" else self.layout

    @property
    def loop(self) -> tuple[Pass | None, int, TileLayout] | None:
        """What the operations in one loop have in common."""
        is_in_loop = self.operation not in (*CALLS, *SOURCES)
        return (self.within, self.level, self.layout) if is_in_loop else None

    def is_local_to(self, reader: "Placed") -> bool:
        """Whether the reader needs just the tile that is being worked on."""
        if not self.tiles.is_tiled:
            return not reader.tiles.is_tiled
        return self.operation != "turn" and reader.operation not in _READS_ALL_TILES


# Operations that are one loop, or a single call.
Job = list[Placed]
# Passes that are run one after the other on each plane, with their jobs in order.
Sweep = list[list[Job]]


def _compact_shape(part: ConstantPart) -> Shape:
    """A constant's shape, with the size 1 along each axis on which it does not vary."""
    places = part.places
    if not isinstance(places, Lattice) or part.is_learned:
        return places.shape
    pairs = zip(places.shape, places.strides, strict=True)
    return tuple(size if stride else 1 for size, stride in pairs)


class Schedule:
    """Gives each block of a graph its layouts and its place in the order of passes."""

    def __init__(self, graph: FieldGraph, results: Sequence[Block], lanes: int) -> None:
        self._lanes = lanes
        self._order: list[Placed] = []
        self._placed: dict[tuple[Block, int], Placed] = {}
        # The axis of the lines on which each block is computed. One without can be on any.
        self._axes: dict[Block, int] = {}
        for block in graph.needed_for(results):
            axis = self._own_axis(block)
            if axis is not None:
                self._axes[block] = axis
                self._along(block, axis)

    def axis_of(self, block: Block) -> int:
        """The axis of the layout that a block has without a turn."""
        return self._axes.get(block, 0)

    def write(self, block: Block, axis: int, destination: Destination) -> None:
        """Have a block written, in the layout of this axis."""
        layout = TileLayout(block.shape, axis, self._lanes)
        self._add("output", layout, [self._along(block, axis)], destination)

    def _own_axis(self, block: Block) -> int | None:
        if len(block.shape) < 2 or block.operation == "input":
            return 0
        if block.operation == "transform":
            return block.source.axis
        if block.operation in ("gather", "scatter"):
            (operand,) = block.operands
            return self.axis_of(operand) if len(operand.shape) == len(block.shape) else 0
        operands = [each for each in block.operands if each.shape and each in self._axes]
        # The operand that is ready last is not kept waiting for a turn.
        latest = max(operands, key=self._stage_of, default=None)
        return None if latest is None else self._axes[latest]

    def _stage_of(self, block: Block) -> int:
        within = self._placed[block, self._axes[block]].within
        return -1 if within is None else within.stage

    def _along(self, block: Block, axis: int) -> Placed:
        """The block with its lines along `axis`."""
        axis = axis if len(block.shape) > 1 else 0
        if (block, axis) not in self._placed:
            own = self._axes.get(block, axis)
            layout = TileLayout(block.shape, axis, self._lanes)
            if own == axis:
                placed = self._computed(block, layout)
            else:
                nearer = axis + 1 if own > axis else axis - 1
                placed = self._add("turn", layout, [self._stored(block, nearer)])
            self._placed[block, axis] = placed
        return self._placed[block, axis]

    def _stored(self, block: Block, axis: int) -> Placed:
        """The block as whole vectors in the run's precision, as a call needs it."""
        placed = self._along(block, axis)
        is_state = block.operation == "input" and block.source.name != "noise"
        if placed.operation not in SOURCES or is_state:
            return placed
        layout = TileLayout(block.shape, placed.layout.axis, self._lanes)
        return self._add("copy", layout, [placed])

    def _computed(self, block: Block, layout: TileLayout) -> Placed:
        operation = block.operation
        if operation == "constant":
            layout = TileLayout(_compact_shape(block.source), layout.axis, self._lanes)
        if operation in SOURCES:
            return Placed(operation, layout, [], block.source)
        first = block.operands[0]
        if operation in FOLDS:
            terms = TileLayout(first.shape, self.axis_of(first), self._lanes)
            partial = self._add("partial", terms, [self._along(first, terms.axis)], operation)
            return self._add("total", layout, [partial], operation)
        if operation in CALLS:
            axis = layout.axis if operation == "transform" else self.axis_of(first)
            return self._add(operation, layout, [self._stored(first, axis)], block.source)
        return self._add(operation, layout, [self._along(x, layout.axis) for x in block.operands])

    def _add(
        self, operation: str, layout: TileLayout, operands: list[Placed], source: object = None
    ) -> Placed:
        """An operation at the first stage and level at which its operands are ready."""
        placed = Placed(operation, layout, operands, source)
        tiles = placed.tiles
        # Single numbers, such as the times of stages, come before all fields.
        earliest = (0 if tiles.is_tiled else -1, 0)
        for operand in operands:
            operand.readers.append(placed)
            if operand.within is None:
                continue
            if not operand.is_local_to(placed):
                earliest = max(earliest, (operand.within.stage + 1, 0))
                continue
            shares_loop = operand.loop and placed.loop and operand.layout == layout
            level = operand.level if shares_loop else operand.level + 1
            earliest = max(earliest, (operand.within.stage, level))
        across = (*tiles.shape[: tiles.axis], *tiles.shape[tiles.axis + 1 :])
        stage, placed.level = earliest
        placed.within = Pass(stage, tiles.axis, across)
        self._order.append(placed)
        return placed

    def _postpone(self) -> None:
        """Move what needs only the sources to where it is first read, so that it is not stored."""
        free: set[Placed] = set()
        for placed in self._order:
            fields = [x for x in placed.operands if x.within and x.layout.shape]
            if placed.loop and placed.layout.shape and free.issuperset(fields):
                free.add(placed)
        for placed in reversed(self._order):
            is_local = placed.readers and all(map(placed.is_local_to, placed.readers))
            if placed in free and is_local and placed.operation != "partial":
                placed.within, placed.level = min(
                    (reader.within, reader.level if reader.loop else reader.level - 1)
                    for reader in placed.readers
                )

    def sweeps(self) -> list[Sweep]:
        """All the work, in order."""
        self._postpone()
        passes: dict[Pass, list[Placed]] = defaultdict(list)
        for placed in self._order:
            assert placed.within is not None
            passes[placed.within].append(placed)
        sweeps: list[Sweep] = []
        previous = None
        for current in sorted(passes):
            if previous is None or not _follows_by_plane(previous, current, passes[current]):
                sweeps.append([])
            sweeps[-1].append(_jobs(passes[current]))
            previous = current
        return sweeps


def _follows_by_plane(previous: Pass, current: Pass, operations: Sequence[Placed]) -> bool:
    """Whether a pass in three dimensions needs only the same plane of the pass before it."""
    stay_in_plane = all(len(each.across) == 2 and each.axis > 0 for each in (previous, current))
    if not stay_in_plane or previous.across[0] != current.across[0]:
        return False
    return not any(placed.operation in _READS_ALL_TILES for placed in operations)


def _jobs(operations: Sequence[Placed]) -> list[Job]:
    """The loops and calls of a pass. A turn follows at once, while its tile is in the cache."""
    jobs: dict[object, Job] = defaultdict(list)
    for placed in sorted(operations, key=lambda placed: placed.level):
        jobs[placed.loop or placed].append(placed)
    turns: dict[Placed, list[Job]] = defaultdict(list)
    others = []
    for job in jobs.values():
        first = job[0]
        if first.operation == "turn" and first.operands[0].within == first.within:
            turns[first.operands[0]].append(job)
        else:
            others.append(job)
    with_turns = ([job, *(turn for placed in job for turn in turns[placed])] for job in others)
    return list(itertools.chain.from_iterable(with_turns))
