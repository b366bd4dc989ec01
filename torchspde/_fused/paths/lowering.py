"""A graph as the code of one step, on vectors that hold one number of several paths.

Each node that must be stored gets a loop. An elementwise node is instead computed where it is
used, unless that would compute it again and again.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._native.code import Function, Pointer, Type, Value
from .. import instructions
from ..loops import StepCode, step_parameters
from . import products
from .constants import Pool
from .graph import REDUCTIONS, SOURCES, Graph, Node, Slots, padded_rows, rows_at_once

# These are calls of compiled functions, which read and write stored vectors.
_CALLS = ("product", "factored")


class Output(NamedTuple):
    """What the parameter `name` is set to, or with `added` is raised by."""

    name: str
    slots: Slots
    added: bool = False


@dataclass(eq=False)
class _Loop:
    """target[places] = the numbers in `slots`, reduced along their second axis if they have one."""

    target: Node | Output
    places: np.ndarray
    slots: Slots


class Lowered:
    """`function` needs `work` vectors of scratch memory, and the `pool` and `indices`."""

    def __init__(
        self, name: str, graph: Graph, outputs: Sequence[Output], vector: Type, pool: Pool
    ) -> None:
        self.graph = graph
        self.vector = vector
        self.pool = pool
        self.function = f = Function(name, **step_parameters(vector))
        self.work = 0
        self.cycles = 0.0
        self._tables: dict[bytes, int] = {}
        self._table_size = 0
        self._buffers: dict[Node, int] = {}
        self._in_output = self._written_to_outputs(outputs)
        tasks, last_reader = self._schedule(outputs)
        for task in tasks:
            target = task.target if isinstance(task, _Loop) else task
            if isinstance(target, Output) and self.graph.node_of(task.slots) in self._in_output:
                continue
            if isinstance(target, Node) and not self._is_stored(target):
                self._buffers[target] = self._free_place(target.size)
            f.write(f"; {target.operation if isinstance(target, Node) else target.name}")
            if isinstance(task, _Loop):
                self._emit_loop(task)
            elif task.operation == "product":
                self._emit_product(task)
            else:
                self._emit_factored(task)
            self._buffers = {n: at for n, at in self._buffers.items() if last_reader[n] is not task}
        self.indices = np.frombuffer(b"".join(self._tables) or bytes(4), np.int32)

    def compiled(self) -> StepCode:
        return StepCode.of(self.function, self.indices, self.work, self.cycles)

    def _written_to_outputs(self, outputs: Sequence[Output]) -> dict[Node, str]:
        """The map that is a step's whole result, if there is one. It needs no place of its own."""
        (output, *others) = outputs
        node = self.graph.node_of(output.slots)
        is_whole = node.operation == "factored" and np.array_equal(output.slots, node.slots)
        return {node: output.name} if is_whole and not others else {}

    def _is_stored(self, node: Node) -> bool:
        return node in self._buffers or node in self._in_output

    def _schedule(self, outputs: Sequence[Output]) -> tuple[list[Any], dict[Node, Any]]:
        """The loops and products in order, and the last one that reads each stored node."""
        graph = self.graph
        uses: dict[Node, dict[Any, tuple[Any, Slots]]] = defaultdict(dict)

        def use(task: Any, slots: Slots) -> None:
            uses[graph.node_of(slots)][task, slots.tobytes()] = task, slots

        tasks: list[Any] = [
            _Loop(output, places, output.slots[places])
            for output in outputs
            for places in graph.by_node(output.slots)
            if not output.added or output.slots[places[0]]
        ]
        for task in tasks:
            use(task, task.slots)
        last_reader = {}
        for node in reversed(graph.nodes):
            if node not in uses or node.operation in SOURCES:
                continue
            readers = list(uses[node].values())
            wanted = sum(slots.size for _, slots in readers)
            elementwise = node.operation not in (*REDUCTIONS, "join", *_CALLS)
            in_loops = all(isinstance(task, _Loop) for task, _ in readers)
            if elementwise and in_loops and wanted <= 1.1 * node.size:
                for task, slots in readers:
                    for operand in node.operands:
                        use(task, operand[slots - node.start])
                continue
            last_reader[node] = max(
                (task for task, _ in readers), key=lambda t: -tasks[::-1].index(t)
            )
            own: list[Any] = [node] if node.operation in _CALLS else self._loops(node)
            tasks = own + tasks
            for task in own:
                if task is node:
                    reads = node.operands[1::2] or node.operands
                else:
                    reads = node.operands if elementwise else [task.slots]
                for slots in reads:
                    use(task, slots)
        return tasks, last_reader

    def _loops(self, node: Node) -> list[_Loop]:
        places = np.arange(node.size)
        if node.operation == "join":
            parts = np.split(places, np.cumsum([len(part) for part in node.operands])[:-1])
            return [_Loop(node, *pair) for pair in zip(parts, node.operands, strict=True)]
        return [
            _Loop(node, places, node.operands[0] if node.operation in REDUCTIONS else node.slots)
        ]

    def _free_place(self, size: int) -> int:
        """The first gap that fits, so that the scratch memory stays in the cache."""
        start = 0
        for other, at in sorted(self._buffers.items(), key=lambda item: item[1]):
            if at - start >= size:
                break
            start = at + other.size
        self.work = max(self.work, start + size)
        return start

    def _table(self, numbers: Any) -> int:
        content = np.asarray(numbers).astype(np.int32).tobytes()
        if content not in self._tables:
            self._tables[content] = self._table_size
            self._table_size += len(content) // 4
        return self._tables[content]

    def _index(self, index: np.ndarray, counters: Sequence[Value], limit: int) -> Value | int:
        """index[counters], by arithmetic if it is a straight line and else from a table."""
        if not 0 <= index.min() <= index.max() < limit:
            raise IndexError(f"An index of the fused step lies outside its {limit} numbers.")
        first = int(index.flat[0])
        strides = [
            int(np.diff(index, axis=a).flat[0]) if n > 1 else 0 for a, n in enumerate(index.shape)
        ]
        straight = np.array_equal(index, first + np.tensordot(strides, np.indices(index.shape), 1))
        if not straight:
            first = self._table(index)
            strides = [index[0].size, 1]
        terms = [
            counter * stride for counter, stride in zip(counters, strides, strict=False) if stride
        ]
        position = sum(terms, first)
        return position if straight else self.function.indices[position].cast("zext", "i64")

    def _memory(self, node: Node) -> Pointer:
        f = self.function
        if node.operation == "input":
            return getattr(f, node.source)
        if node in self._in_output:
            return getattr(f, self._in_output[node])
        return f.work + self._buffers[node]

    def _value(self, slots: Slots, counters: Sequence[Value], known: dict[bytes, Value]) -> Value:
        if (key := slots.tobytes()) not in known:
            f = self.function
            node = self.graph.node_of(slots)
            lanes = self.vector.lanes
            index = slots - node.start
            if node.operation == "literal":
                value = f.value(node.source, self.vector)
            elif node.operation in ("constant", "table"):
                numbers = f.pool + self.pool.start(node)
                value = numbers[self._index(index, counters, node.size)].spread(lanes)
            elif node.source == "time":
                value = f.time.cast("fptrunc", self.vector.element).spread(lanes)
            elif node.operation == "input" or (node in self._buffers and node is not self._writing):
                value = self._memory(node)[self._index(index, counters, node.size)]
                value = value.cast("fptrunc", self.vector.element)
            else:
                operands = [self._value(o[index], counters, known) for o in node.operands]
                value = instructions.apply(node.operation, operands)
            self.cycles += slots.size * instructions.cycles(node.operation)
            known[key] = value
        return known[key]

    def _emit_loop(self, loop: _Loop) -> None:
        f = self.function
        target = loop.target
        self._writing = target
        with f.loop(len(loop.slots)) as i:
            if loop.slots.ndim == 1:
                value = self._value(loop.slots, [i], {})
            else:
                assert isinstance(target, Node)
                fold, first = instructions.FOLDS[target.operation]
                total = f.variable(f.value(first, self.vector))
                with f.loop(loop.slots.shape[1]) as j:
                    term = self._value(loop.slots, [i, j], {})
                    total[0] = instructions.apply(fold, [total[0], term])
                value = total[0]
            if isinstance(target, Node):
                self._memory(target)[self._index(loop.places, [i], target.size)] = value
            else:
                cell = getattr(f, target.name) + self._index(loop.places, [i], len(target.slots))
                cell[0] = cell[0] + value if target.added else value

    def _emit_product(self, node: Node) -> None:
        f = self.function
        source = self.graph.node_of(node.operands[1])
        for matrix, vectors, slots in node.factors():
            owner = self.graph.node_of(matrix)
            rows = rows_at_once(len(matrix))
            if vectors.min() < source.start or vectors.max() >= source.start + source.size:
                raise IndexError("A product of the fused step reads outside its vectors.")
            f.call(
                products.library(rows, self.vector).function("product", f),
                self._memory(node) + int(slots[0, 0] - node.start),
                f.pool + self.pool.pack(owner, matrix - owner.start),
                self._memory(source),
                f.indices + self._table(vectors - source.start),
                len(vectors),
                padded_rows(len(matrix)) // rows,
                matrix.shape[1],
            )
            self.cycles += 1.2 * len(vectors) * matrix.size

    def _emit_factored(self, node: Node) -> None:
        f = self.function
        linear_map = node.source
        (rows,) = node.operands
        source = self.graph.node_of(rows)
        scratch = f.work + self._free_place(linear_map.scratch)
        with f.loop(len(rows)) as row:
            start = self._index(rows[:, 0] - source.start, [row], source.size)
            out = self._memory(node) + row * linear_map.outputs
            linear_map.call(out, self._memory(source) + start, scratch)
        self.cycles += len(rows) * linear_map.cycles
