"""A step as a graph of vectors, each of which holds some numbers of one path.

Every such number has a slot. An array of slots stands for a tensor, so slicing, stacking and
transposing cost nothing, and only arithmetic adds nodes.
"""

import bisect
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._native.factors import Factored
from ..expression import PATHS, TensorExpression, Untraceable

# A cell is slot·OWNERS + owner, where the owner is the number of the path that it belongs to, or 0
# if it is the same for all.
OWNERS = PATHS + 1
Slots = np.ndarray
SOURCES = ("input", "literal", "constant", "table")
REDUCTIONS = ("sum", "amax")
_HASH = np.random.default_rng(0).integers(2**62, size=1024) * 2 + 1


@dataclass(eq=False)
class Node:
    """Each operand's slots belong to one node.

    They are shaped (size,) for elementwise operations, and (size, terms) for a reduction. A
    "join" lays its operands end to end. A "product" has pairs of a matrix (rows, columns) and
    vectors (count, columns). A "factored" map takes vectors (count, inputs) that lie in a row.
    """

    operation: str
    start: int
    size: int
    operands: list[Slots] = field(default_factory=list)
    # An input's name, a literal's or a table's values, a constant's number, or a map.
    source: Any = None

    @property
    def slots(self) -> Slots:
        return np.arange(self.start, self.start + self.size)

    def factors(self) -> Iterator[tuple[Slots, Slots, Slots]]:
        """A product's matrices and vectors, with the slots (count, rows) of their results."""
        start = self.start
        for matrix, vectors in zip(self.operands[::2], self.operands[1::2], strict=True):
            height = padded_rows(len(matrix))
            slots = start + np.arange(len(vectors) * height).reshape(-1, height)
            start += slots.size
            yield matrix, vectors, slots[:, : len(matrix)]


def rows_at_once(rows: int) -> int:
    """Six rows of sums fill the registers, and four sometimes leave less to pad."""
    return 4 if 1.08 * (rows + -rows % 4) < rows + -rows % 6 else 6


def padded_rows(rows: int) -> int:
    return rows + -rows % rows_at_once(rows)


class Cells(TensorExpression):
    """A tensor in the graph."""

    def __init__(self, graph: "Graph", ids: np.ndarray) -> None:
        self.graph = graph
        self.ids = np.asarray(ids)

    def __getitem__(self, index: Any) -> "Cells":
        return Cells(self.graph, self.ids[index])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.ids.shape

    @property
    def slots(self) -> Slots:
        return self.ids // OWNERS

    def apply(self, operation: str, *operands: "Cells | float") -> "Cells":
        return self.graph.apply(operation, *operands)

    def number(self, value: float) -> "Cells":
        return self.graph.cells(value)

    def as_column(self) -> "Cells":
        return self[..., None]

    def moved(self, axis: int, to: int) -> "Cells":
        """This with one axis in another place."""
        return Cells(self.graph, np.moveaxis(self.ids, axis, to))

    def rows(self, axes: Sequence[int]) -> "Cells":
        ids = np.moveaxis(self.ids, axes, range(-len(axes), 0))
        return Cells(self.graph, ids.reshape(*ids.shape[: -len(axes)], -1))

    def matmul(self, other: "Cells") -> "Cells":
        graph = self.graph
        columns = other.moved(-1, -2)
        for matrix, vectors in ((columns, self), (self, columns)):
            stack = matrix.ids.reshape(-1, *matrix.shape[-2:])
            if (stack == stack[0]).all() and graph.is_fixed(matrix) and min(stack.shape[1:]) > 1:
                (result,) = graph.products([(Cells(graph, stack[0]), vectors)])
                return result if vectors is self else result.moved(-1, -2)
        return (self[..., :, None, :] * columns[..., None, :, :]).reduce("sum")

    def reduce(self, operation: str) -> "Cells":
        if self.shape[-1] == 1:
            return self[..., 0]
        rows, inverse, owners = _distinct(self.ids)
        node = self.graph.add(operation, len(rows), [self.graph.gathered(rows)])
        return Cells(self.graph, (node.start + inverse) * OWNERS + owners)


def _distinct(ids: np.ndarray) -> tuple[Slots, np.ndarray, np.ndarray]:
    """The distinct rows of slots along the last axis, and each row's place there and its path."""
    rows, marks = np.divmod(ids.reshape(-1, ids.shape[-1]), OWNERS)
    owners = marks.max(1)
    if ((marks != owners[:, None]) & (marks > 0)).any():
        raise Untraceable("it mixes paths")
    weights = np.resize(_HASH, rows.shape[1]) * (2 * (np.arange(rows.shape[1]) >> 10) + 1)
    _, first, inverse = np.unique(rows @ weights, return_index=True, return_inverse=True)
    order = np.argsort(first)
    distinct = rows[first[order]]
    inverse = np.argsort(order)[inverse]
    if not np.array_equal(distinct[inverse], rows):
        raise Untraceable("two of its rows have the same hash")
    return distinct, inverse.reshape(ids.shape[:-1]), owners.reshape(ids.shape[:-1])


class Graph:
    """Nodes come after their operands. Slot 0 is the number 0, so zero padding needs no care."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._starts = [0]
        self._literals: dict[bytes, Cells] = {}
        self.cells(0.0)

    def add(self, operation: str, size: int, operands: Any = (), source: Any = None) -> Node:
        self.nodes.append(Node(operation, self._starts[-1], size, list(operands), source))
        self._starts.append(self._starts[-1] + size)
        return self.nodes[-1]

    def node_of(self, slots: Slots) -> Node:
        return self.nodes[bisect.bisect_right(self._starts, slots.flat[0]) - 1]

    def at(self, slots: Slots) -> Cells:
        return Cells(self, slots * OWNERS)

    def cells(self, value: Any) -> Cells:
        if isinstance(value, Cells):
            return value
        if isinstance(value, np.ndarray):
            table = self.add("table", value.size, source=value.astype(float).ravel())
            return self.at(table.slots.reshape(value.shape))
        if (key := struct.pack("d", value)) not in self._literals:
            self._literals[key] = self.at(self.add("literal", 1, source=float(value)).slots[0])
        return self._literals[key]

    def by_node(self, slots: Slots) -> list[np.ndarray]:
        """The flat positions in `slots` that belong to each node."""
        owners = np.searchsorted(self._starts, slots.ravel(), side="right")
        return [np.flatnonzero(owners == owner) for owner in np.unique(owners)]

    def gathered(self, slots: Slots) -> Slots:
        """The same numbers within one node."""
        node = self.node_of(slots)
        if node.start <= slots.min() and slots.max() < node.start + node.size:
            return slots
        distinct, inverse = np.unique(slots, return_inverse=True)
        parts = [distinct[positions] for positions in self.by_node(distinct)]
        return self.add("join", len(distinct), parts).start + inverse.reshape(slots.shape)

    def apply(self, operation: str, *operands: Any) -> Cells:
        ids = np.stack(np.broadcast_arrays(*(self.cells(x).ids for x in operands)), axis=-1)
        if not ids.size:
            return Cells(self, ids[..., 0])
        rows, inverse, owners = _distinct(ids)
        node = self.add(operation, len(rows), [self.gathered(column) for column in rows.T])
        return Cells(self, (node.start + inverse) * OWNERS + owners)

    def is_fixed(self, matrix: Cells) -> bool:
        slots = matrix.slots
        node = self.node_of(slots)
        inside = node.start <= slots.min() and slots.max() < node.start + node.size
        return inside and node.operation in ("constant", "table")

    def products(self, pairs: Sequence[tuple[Any, Cells]]) -> list[Cells]:
        """matrix·x along the last axis of each x, for fixed matrices, all in one node."""
        found = [_distinct(x.ids) for _, x in pairs]
        flat = self.gathered(np.concatenate([rows.ravel() for rows, *_ in found]))
        source = self.node_of(flat)
        if source.operation in SOURCES and source.source not in ("state", "cotangent"):
            # A product reads whole vectors in the run's precision, which these are not.
            flat = self.at(flat).map("add", -0.0).slots
        parts = np.split(flat, np.cumsum([rows.size for rows, *_ in found])[:-1])
        operands = []
        size = 0
        for (matrix, _), (rows, *_), part in zip(pairs, found, parts, strict=True):
            operands += [self.cells(matrix).slots, part.reshape(rows.shape)]
            size += len(rows) * padded_rows(matrix.shape[0])
        results = zip(self.add("product", size, operands).factors(), found, strict=True)
        return [
            Cells(self, slots[inverse] * OWNERS + owners[..., None])
            for (*_, slots), (_, inverse, owners) in results
        ]

    def factored(self, linear_map: Factored, x: Cells) -> Cells:
        """The map along the last axis of x."""
        rows, inverse, owners = _distinct(x.ids)
        source = self.node_of(rows)
        is_stored = source.operation not in SOURCES or source.source in ("state", "cotangent")
        is_in_a_row = (np.diff(rows) == 1).all() and rows.max() < source.start + source.size
        if not (is_stored and is_in_a_row and rows.min() >= source.start):
            joined = self.add("join", rows.size, [self.gathered(rows).ravel()])
            rows = joined.slots.reshape(rows.shape)
        node = self.add("factored", len(rows) * linear_map.outputs, [rows], linear_map)
        slots = node.slots.reshape(len(rows), -1)
        return Cells(self, slots[inverse] * OWNERS + owners[..., None])

    def needed_for(self, outputs: Sequence[Slots]) -> list[Node]:
        needed = {self.node_of(s.ravel()[p]) for s in outputs for p in self.by_node(s)}
        for node in reversed(self.nodes):
            if node in needed:
                needed.update(map(self.node_of, node.operands))
        return [node for node in self.nodes if node in needed]
