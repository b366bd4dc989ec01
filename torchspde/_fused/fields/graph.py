"""A step as a graph of blocks. A block is one path's field, with up to three axes, or a number."""

import math
import struct
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._bases.axis_series import AxisSeries
from ..._core.types import Shape
from ..expression import Expression, Untraceable
from .places import Lattice, Places, Scattered

# Beyond this, as for a wide network at each point, PyTorch's own matrix products are faster.
_MOST_BLOCKS = 4000


class InputPart(NamedTuple):
    """Which block of the "state", the "noise" or the "cotangent" an input is."""

    name: str
    number: int


class ConstantPart(NamedTuple):
    """Some numbers of the tape's constant `number`, or of each path's own if that is None."""

    number: int | None
    places: Places
    is_learned: bool = False


@dataclass(frozen=True)
class SeriesAlong:
    """A basis's transform of each line along `axis`, or its transpose."""

    axis: int
    series: AxisSeries
    is_transposed: bool = False

    @property
    def outputs(self) -> int:
        return self.series.sizes[0 if self.is_transposed else 1]

    def transposed(self) -> "SeriesAlong":
        return replace(self, is_transposed=not self.is_transposed)


@dataclass(frozen=True)
class MatrixAlong:
    """The product of each line along `axis` with the matrix at these `places` of a constant."""

    axis: int
    number: int
    places: Lattice

    @property
    def outputs(self) -> int:
        return self.places.shape[0]

    def transposed(self) -> "MatrixAlong":
        places = self.places
        return replace(
            self, places=Lattice(places.offset, places.shape[::-1], places.strides[::-1])
        )


@dataclass(eq=False, repr=False)
class Block(Expression):
    """A node of the graph. An elementwise one has operands of its own shape, or single numbers.

    Attributes:
        source: an input's or a constant's part, a literal's value, or a transform's map. A "gather"
            has the places in its operand that it reads, and a "scatter" those that it adds to.
    """

    graph: "FieldGraph"
    operation: str
    shape: Shape
    operands: tuple["Block", ...]
    source: Any

    def apply(self, operation: str, *operands: "Block | float") -> "Block":
        return self.graph.apply(operation, *operands)

    def number(self, value: float) -> "Block":
        return self.graph.number(value)

    def equals(self, value: float) -> bool:
        """Whether this is that plain number."""
        return self.operation == "literal" and self.source == value


class FieldGraph:
    """Blocks, each after its operands. Asking twice for the same one adds it once."""

    def __init__(self) -> None:
        self._blocks: dict[Hashable, Block] = {}

    def add(
        self, operation: str, shape: Shape, operands: Sequence[Block] = (), source: Hashable = None
    ) -> Block:
        # The bits tell 0 from −0, and are equal for NaN.
        identity = struct.pack("d", source) if operation == "literal" else source
        key = (operation, shape, tuple(operands), identity)
        if key not in self._blocks:
            self._blocks[key] = Block(self, operation, shape, tuple(operands), source)
        return self._blocks[key]

    def require_small(self) -> None:
        if len(self._blocks) > _MOST_BLOCKS:
            raise Untraceable("it takes too many operations at each point")

    def number(self, value: float) -> Block:
        return self.add("literal", (), source=float(value))

    def apply(self, operation: str, *operands: Block | float) -> Block:
        blocks = [each if isinstance(each, Block) else self.number(each) for each in operands]
        neutral = {"add": 0, "mul": 1}.get(operation)
        if neutral is not None:
            first, second = blocks
            if first.equals(neutral):
                return second
            if second.equals(neutral):
                return first
        # A zero noise passes through the scheme's factors, and need not be stored or added.
        is_fixed = all(block.operation in ("literal", "constant") for block in blocks)
        if operation == "mul" and is_fixed and any(block.equals(0) for block in blocks):
            return self.number(0)
        return self.add(operation, max(block.shape for block in blocks), blocks)

    def total(self, terms: Iterable[Block]) -> Block:
        return sum(terms, self.number(0))

    def spread(self, x: Block, shape: Shape) -> Block:
        """x, or if it is a single number then that at every place of `shape`."""
        return x if x.shape == shape else self.add("copy", shape, [x])

    def transform(self, x: Block, shape: Shape, along: SeriesAlong | MatrixAlong) -> Block:
        """A linear map of each line of an x of this `shape`."""
        if x.equals(0):
            return x
        result_shape = (*shape[: along.axis], along.outputs, *shape[along.axis + 1 :])
        return self.add("transform", result_shape, [self.spread(x, shape)], along)

    def gather(self, x: Block, shape: Shape, positions: np.ndarray) -> Block:
        """The numbers at some flat `positions` of an x of this `shape`."""
        if x.equals(0) or (not x.shape and positions.min() >= 0):
            return x
        return self.add("gather", positions.shape, [self.spread(x, shape)], Scattered(positions))

    def reduce(self, operation: str, x: Block, shape: Shape) -> Block:
        """The "sum" or "amax" of all numbers in an x of this `shape`."""
        if x.shape:
            return self.add(operation, (), [x])
        return x * math.prod(shape) if operation == "sum" else x

    def needed_for(self, results: Iterable[Block]) -> list[Block]:
        needed = set(results)
        for block in reversed(self._blocks.values()):
            if block in needed:
                needed.update(block.operands)
        return [block for block in self._blocks.values() if block in needed]
