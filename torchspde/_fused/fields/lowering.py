"""The code of a step on fields: a function for each sweep, and one that runs them in turn."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch

from ..._native import team
from ..._native.code import ADDRESS, WORD, Array, Function, Pointer, Type, Value
from .. import instructions, line_kernels
from ..loops import StepCode, step_parameters
from . import kernels
from .graph import ConstantPart, MatrixAlong
from .layout import LINE_VECTORS, TileLayout, WithinPath
from .memory import Extent, Memory
from .places import NOWHERE
from .pool import FieldPool
from .schedule import Job, Placed, Sweep

# A step's work memory starts with the addresses of its team's board and of the threads' own
# memory, and the size of that in vectors.
BOARD, PRIVATE, PRIVATE_SIZE = range(3)
_HEAD_VECTORS = 1


class Sources(NamedTuple):
    """How the inputs and the constants are arranged."""

    inputs: Mapping[str, WithinPath]
    shared: FieldPool
    own: FieldPool

    def pool_of(self, part: ConstantPart) -> FieldPool:
        return self.own if part.number is None else self.shared


class _Tile(NamedTuple):
    """Which tile the code is at."""

    plane: Value
    group: Value


def _frame_names(vector: Type) -> list[str]:
    """The step's parameters, in the order in which it hands them to its sweeps."""
    return [name for name in step_parameters(vector) if name != "indices"]


class _SweepWriter:
    """Writes one sweep's loop. Its turns are planes if it has several passes, and else tiles."""

    def __init__(
        self, name: str, sweep: Sweep, memory: Memory, sources: Sources, vector: Type
    ) -> None:
        self.function = f = team.loop_function(name)
        self.cycles = 0.0
        # The vectors that the transforms need to work in, after a thread's stored tiles.
        self.scratch = 0
        self._memory = memory
        self._sources = sources
        self._vector = vector
        self._given: dict[str, Pointer] = {}
        for number, parameter in enumerate(_frame_names(vector)):
            kind = step_parameters(vector)[parameter]
            item = kind.item if isinstance(kind, Array) else kind
            self._given[parameter] = Pointer(f, f.frame[number].name, item)
        head = self._given["work"].to(ADDRESS)
        size = head.to(Type("i64"))[PRIVATE_SIZE]
        self._private = Pointer(f, head[PRIVATE].name, vector) + f.share * size

        tiles = sweep[0][0][0].tiles
        self.turns = tiles.planes if len(sweep) > 1 else tiles.planes * tiles.groups
        with f.loop(f.last, f.first) as turn:
            if len(sweep) > 1:
                for jobs in sweep:
                    with f.loop(jobs[0][0].tiles.groups) as group:
                        self._write_pass(jobs, _Tile(turn, group))
            elif tiles.is_by_plane:
                self._write_pass(sweep[0], _Tile(turn // tiles.groups, turn % tiles.groups))
            else:
                self._write_pass(sweep[0], _Tile(turn % tiles.planes, turn // tiles.planes))

    def _write_pass(self, jobs: Sequence[Job], tile: _Tile) -> None:
        calls = {
            "transform": self._transform,
            "turn": self._turn,
            "gather": self._gather,
            "scatter": self._scatter,
            "total": self._total,
        }
        for job in jobs:
            first = job[0]
            self.function.write(f"; {' '.join(placed.operation for placed in job)}")
            cycles = self._loop(job, tile) if first.loop else calls[first.operation](first, tile)
            self.cycles += cycles * first.tiles.planes * first.tiles.groups

    # Addresses

    def _constant(self, part: ConstantPart, layout: TileLayout) -> Pointer:
        pool = self._given["own" if part.number is None else "pool"]
        return pool.to(Type(self._vector.element)) + self._sources.pool_of(part).start(part, layout)

    def _array(self, placed: Placed) -> Pointer:
        """Where a block starts, or as much of it as exists."""
        source = placed.source
        if placed.operation == "input":
            return (
                self._given[source.name] + self._sources.inputs[source.name].starts[source.number]
            )
        if placed.operation == "constant":
            return self._constant(source, placed.layout).to(self._vector)
        if placed.operation == "output":
            return self._given[source.name] + source.start
        room = self._memory.rooms[placed]
        if room.extent is Extent.WHOLE:
            return self._given["work"] + (_HEAD_VECTORS + room.start)
        return self._private + room.start

    def _at(self, placed: Placed, plane: Value | int, group: Value | int) -> Pointer:
        """Where one tile of a block starts."""
        layout = placed.layout
        room = self._memory.rooms.get(placed)
        extent = Extent.WHOLE if room is None else room.extent
        start = self._array(placed)
        if extent is Extent.TILE:
            return start
        if placed.operation == "partial":
            return start + (plane * layout.groups + group)
        if extent is Extent.WHOLE:
            start += plane * layout.plane_stride
        return start + group * layout.group_stride

    # Loops

    def _value(self, placed: Placed, tile: _Tile, i: Value, within: TileLayout) -> Value:
        """Vector number i of a stored block or a source, which may stand for all its like."""
        vector = self._vector
        if placed.operation == "literal":
            return self.function.value(placed.source, vector)
        if placed.operation == "time":
            return self._given["time"][0].cast("fptrunc", vector.element).spread(vector.lanes)
        layout = placed.layout
        cell = self._at(placed, *tile) + (i if layout.length == within.length else 0)
        if layout.across == within.across and layout.shape:
            return cell[0].cast("fptrunc", vector.element)
        number = cell.to(Type(cell.item.element))[0]
        return number.cast("fptrunc", vector.element).spread(vector.lanes)

    def _is_filled(self, layout: TileLayout, tile: _Tile, i: Value) -> Value:
        """Which lanes of vector number i hold a block's numbers."""
        f = self.function
        lanes = layout.lanes
        first = (tile.group if layout.is_tiled else i) * lanes
        each_lane = f.table(np.arange(lanes), Type("i32", lanes))[0]
        return (each_lane + first.cast("trunc", "i32").spread(lanes)).compare("slt", layout.across)

    def _loop(self, job: Job, tile: _Tile) -> float:
        f = self.function
        layout = job[0].layout
        totals = {
            placed: f.variable(f.value(instructions.FOLDS[placed.source][1], self._vector))
            for placed in job
            if placed.operation == "partial"
        }
        values: dict[Placed, Value] = {}
        with f.loop(layout.length) as i:
            for placed in job:
                for operand in placed.operands:
                    if operand not in values:
                        values[operand] = self._value(operand, tile, i, layout)
                operands = [values[operand] for operand in placed.operands]
                if placed in totals:
                    fold, neutral = instructions.FOLDS[placed.source]
                    term = self._is_filled(layout, tile, i).select(operands[0], neutral)
                    totals[placed][0] = instructions.apply(fold, [totals[placed][0], term])
                elif placed.operation == "output":
                    cell = self._at(placed, *tile) + i
                    cell[0] = cell[0] + operands[0] if placed.source.added else operands[0]
                else:
                    values[placed] = instructions.apply(placed.operation, operands)
                    if placed in self._memory.rooms:
                        self._at(placed, *tile)[i] = values[placed]
        for placed, total in totals.items():
            self._at(placed, *tile)[0] = total[0]
        return layout.length * sum(instructions.cycles(placed.operation) for placed in values)

    # Calls. Each returns its rough time for one tile, in processor cycles.

    def _total(self, placed: Placed, tile: _Tile) -> float:
        f = self.function
        (partial,) = placed.operands
        fold, neutral = instructions.FOLDS[placed.source]
        count = partial.layout.planes * partial.layout.groups
        total = f.variable(f.value(neutral, self._vector))
        with f.loop(count) as i:
            total[0] = instructions.apply(fold, [total[0], self._array(partial)[i]])
        result = total[0]
        lanes = self._vector.lanes
        for bit in range(lanes.bit_length() - 1):
            swapped = f.shuffle(result, result, [lane ^ (1 << bit) for lane in range(lanes)])
            result = instructions.apply(fold, [result, swapped])
        self._array(placed)[0] = result
        return 4.0 * count

    def _transform(self, placed: Placed, tile: _Tile) -> float:
        along = placed.source
        out = self._at(placed, *tile)
        x = self._at(placed.operands[0], *tile)
        is_tiled = placed.layout.is_tiled
        if isinstance(along, MatrixAlong):
            rows = kernels.TILE_ROWS if is_tiled else LINE_VECTORS * self._vector.lanes
            layout = TileLayout(along.places.shape, 1, rows)
            matrix = self._constant(ConstantPart(along.number, along.places), layout)
            kernel = kernels.tile_product if is_tiled else kernels.line_product
            kernels.call(kernel, out, x, matrix, layout.groups, layout.pitch * rows, layout.length)
            return placed.layout.length * layout.length
        make = line_kernels.for_tile if is_tiled else line_kernels.for_one_line
        transform = make(along.series, along.is_transposed, self._vector)
        transform.call(out, x, self._private + self._memory.private)
        self.scratch = max(self.scratch, transform.scratch)
        return transform.cycles

    def _turn(self, placed: Placed, tile: _Tile) -> float:
        (operand,) = placed.operands
        layout = placed.layout
        x = self._at(operand, *tile)
        if layout.is_by_plane and operand.layout.is_by_plane:
            out = self._at(placed, tile.plane, 0) + tile.group * layout.lanes
            kernels.call(kernels.transpose, out, x, layout.groups, layout.group_stride)
        else:
            # The lanes stay as they are, and the lines and the planes change places.
            out = self._at(placed, 0, tile.group) + tile.plane
            kernels.call(kernels.space_out, out, x, layout.planes, layout.plane_stride)
        return 4.0 * operand.layout.length

    def _table_at(self, table: np.ndarray, width: int, layout: TileLayout, tile: _Tile) -> Pointer:
        """A tile's part of a table that has `width` words for each of a block's vectors."""
        vectors = tile.plane * layout.plane_stride + tile.group * layout.group_stride
        return self.function.table(table, WORD) + vectors * width

    def _gather(self, placed: Placed, tile: _Tile) -> float:
        (operand,) = placed.operands
        layout = placed.layout
        wanted = placed.source.addresses()
        places = np.full(layout.vectors * layout.lanes, NOWHERE)
        found = np.where(wanted == NOWHERE, NOWHERE, operand.layout.positions().ravel()[wanted])
        layout.pack(torch.from_numpy(found), torch.from_numpy(places))
        pieces = kernels.pieces_for(places.reshape(-1, layout.lanes))
        words = self._table_at(pieces, pieces[0].size, layout, tile)
        count = pieces.shape[1]
        out = self._at(placed, *tile)
        kernels.call(kernels.gather, out, self._array(operand), words, layout.length, count)
        return 3.0 * count * layout.length

    def _scatter(self, placed: Placed, tile: _Tile) -> float:
        (operand,) = placed.operands
        layout = placed.layout
        wanted = placed.source.addresses().ravel()
        targets = layout.positions().ravel()[wanted[wanted != NOWHERE]]
        terms = operand.layout.positions().ravel()[wanted != NOWHERE]
        places = self.function.table(terms[np.argsort(targets, kind="stable")], WORD)
        counts = np.bincount(targets, minlength=layout.vectors * layout.lanes)
        starts = self._table_at(np.cumsum(np.r_[0, counts]), layout.lanes, layout, tile)
        count = layout.length * layout.lanes
        out = self._at(placed, *tile)
        kernels.call(kernels.sum_rows, out, self._array(operand), places, starts, count)
        return 4.0 * count


class FieldCode(NamedTuple):
    """A step's code, the vectors that each thread needs, and the cycles of a mean shared loop."""

    code: StepCode
    private: int
    cycles_per_loop: float


def lowered(name: str, sweeps: Sequence[Sweep], sources: Sources, vector: Type) -> FieldCode:
    """The compiled step that runs these sweeps."""
    memory = Memory(sweeps)
    writers = [
        _SweepWriter(f"{name}.{number}", sweep, memory, sources, vector)
        for number, sweep in enumerate(sweeps)
    ]
    f = Function(name, **step_parameters(vector))
    names = _frame_names(vector)
    frame = f.on_stack(ADDRESS, len(names))
    for number, parameter in enumerate(names):
        pointer = f.variable(f.time) if parameter == "time" else getattr(f, parameter)
        frame[number] = Value(f, pointer.name, ADDRESS)
    for writer in writers:
        body = Value(f, f"@{writer.function.name}", ADDRESS)
        if writer.turns == 1:
            f.call(body, frame, 0, 1, 0)
        else:
            share = team.library().function("share", f)
            f.call(share, f.work.to(ADDRESS)[BOARD], body, frame, writer.turns)
    cycles = sum(writer.cycles for writer in writers)
    functions = [writer.function for writer in writers]
    code = StepCode.of(f, np.zeros(1, np.int32), _HEAD_VECTORS + memory.shared, cycles, *functions)
    private = memory.private + max(writer.scratch for writer in writers)
    shared = [writer.cycles for writer in writers if writer.turns > 1]
    return FieldCode(code, private, sum(shared) / max(len(shared), 1))
