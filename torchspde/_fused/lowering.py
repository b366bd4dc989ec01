"""A graph as the code of one step, on vectors that hold one number of several paths.

Each node that must be stored gets a loop. An elementwise node is instead computed where it is
used, unless that would compute it again and again.
"""

import operator
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._native import functions
from .._native.code import Function, Pointer, Type, Value
from .._native.machine import Library
from .constants import Pool
from .graph import REDUCTIONS, SOURCES, Graph, Node, Slots, padded_rows, rows_at_once
from .loops import forward_library, product_symbol, step_parameters

_INTRINSICS = {"abs": "fabs", "round": "roundeven"}
_INTRINSICS |= {name: name for name in ("sqrt", "floor", "ceil", "trunc", "minimum", "maximum")}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_SIMPLE: dict[str, Callable[..., Value]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
    "div": operator.truediv,
    "hold": lambda x: x,
    "single": lambda x: x.cast("fptrunc", "float").cast("fpext", "double"),
    "where": lambda condition, yes, no: condition.compare("une", 0).select(yes, no),
}
# Rough processor cycles for a vector, to size the stretches between two looks at the host.
_CYCLES = defaultdict(
    lambda: 1.5, {"div": 10.0, "sqrt": 18.0} | dict.fromkeys(functions.NAMES, 150.0)
)


def _operation(name: str, operands: Sequence[Value]) -> Value:
    if name in _SIMPLE:
        return _SIMPLE[name](*operands)
    if name in _INTRINSICS:
        return operands[0].intrinsic(_INTRINSICS[name], *operands[1:])
    if name in _COMPARISONS:
        holds = operands[0].compare(_COMPARISONS[name], operands[1])
        return holds.select(operands[0].code.value(1.0, operands[0].type), 0.0)
    return functions.apply(name, *operands)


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
        self.graph, self.vector, self.pool = graph, vector, pool
        self.function = f = Function(name, **step_parameters(vector))
        self.work, self.cycles = 0, 0.0
        self._tables: dict[bytes, int] = {}
        self._table_size = 0
        self._buffers: dict[Node, int] = {}
        tasks, last_reader = self._schedule(outputs)
        for task in tasks:
            target = task.target if isinstance(task, _Loop) else task
            if isinstance(target, Node) and target not in self._buffers:
                self._allocate(target)
            f.write(f"; {target.operation if isinstance(target, Node) else target.name}")
            self._emit_loop(task) if isinstance(task, _Loop) else self._emit_product(task)
            self._buffers = {n: at for n, at in self._buffers.items() if last_reader[n] is not task}
        self.indices = np.frombuffer(b"".join(self._tables) or bytes(4), np.int32)

    def compiled(self) -> Library:
        symbols = forward_library(self.vector).addresses | functions.symbols
        called = symbols.keys() & self.function.declarations.keys()
        return Library(self.function, symbols={name: symbols[name] for name in called})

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
            elementwise = node.operation not in (*REDUCTIONS, "join", "product")
            in_loops = all(isinstance(task, _Loop) for task, _ in readers)
            if elementwise and in_loops and wanted <= 1.1 * node.size:
                for task, slots in readers:
                    for operand in node.operands:
                        use(task, operand[slots - node.start])
                continue
            last_reader[node] = max(
                (task for task, _ in readers), key=lambda t: -tasks[::-1].index(t)
            )
            own: list[Any] = [node] if node.operation == "product" else self._loops(node)
            tasks = own + tasks
            for task in own:
                if task is node:
                    reads = node.operands[1::2]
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

    def _allocate(self, node: Node) -> None:
        """The first gap that fits, so that the scratch memory stays in the cache."""
        start = 0
        for other, at in sorted(self._buffers.items(), key=lambda item: item[1]):
            if at - start >= node.size:
                break
            start = at + other.size
        self._buffers[node], self.work = start, max(self.work, start + node.size)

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
            first, strides = self._table(index), [index[0].size, 1]
        terms = [
            counter * stride for counter, stride in zip(counters, strides, strict=False) if stride
        ]
        position = sum(terms, first)
        return position if straight else self.function.indices[position].cast("zext", "i64")

    def _memory(self, node: Node) -> Pointer:
        f = self.function
        return (
            getattr(f, node.source) if node.operation == "input" else f.work + self._buffers[node]
        )

    def _value(self, slots: Slots, counters: Sequence[Value], known: dict[bytes, Value]) -> Value:
        if (key := slots.tobytes()) not in known:
            f, node, lanes = self.function, self.graph.node_of(slots), self.vector.lanes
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
                value = _operation(node.operation, operands)
            self.cycles += slots.size * _CYCLES[node.operation]
            known[key] = value
        return known[key]

    def _emit_loop(self, loop: _Loop) -> None:
        f, target = self.function, loop.target
        self._writing = target
        with f.loop(len(loop.slots)) as i:
            if loop.slots.ndim == 1:
                value = self._value(loop.slots, [i], {})
            else:
                summed = isinstance(target, Node) and target.operation == "sum"
                total = f.variable(f.value(0.0 if summed else -np.inf, self.vector))
                with f.loop(loop.slots.shape[1]) as j:
                    term = self._value(loop.slots, [i, j], {})
                    total[0] = _operation("add" if summed else "maximum", [total[0], term])
                value = total[0]
            if isinstance(target, Node):
                self._memory(target)[self._index(loop.places, [i], target.size)] = value
            else:
                cell = getattr(f, target.name) + self._index(loop.places, [i], len(target.slots))
                cell[0] = cell[0] + value if target.added else value

    def _emit_product(self, node: Node) -> None:
        f, source = self.function, self.graph.node_of(node.operands[1])
        for matrix, vectors, slots in node.factors():
            owner, rows = self.graph.node_of(matrix), rows_at_once(len(matrix))
            if vectors.min() < source.start or vectors.max() >= source.start + source.size:
                raise IndexError("A product of the fused step reads outside its vectors.")
            f.call(
                product_symbol(rows, self.vector),
                self._memory(node) + int(slots[0, 0] - node.start),
                f.pool + self.pool.pack(owner, matrix - owner.start),
                self._memory(source),
                f.indices + self._table(vectors - source.start),
                len(vectors),
                padded_rows(len(matrix)) // rows,
                matrix.shape[1],
            )
            self.cycles += 1.2 * len(vectors) * matrix.size
