"""A traced tensor as a view of a storage, with PyTorch's broadcasting."""

import math
from collections.abc import Sequence

import numpy as np

from ..._bases.axis_series import AxisSeries
from ..._core.types import Shape
from ..expression import TensorExpression, Untraceable
from .graph import FieldGraph, MatrixAlong, SeriesAlong
from .places import Lattice
from .storages import Elementwise, Fixed, Reduced, Storage, Transformed, Uniform, View

# A matrix product with more rows than this is taken for one at each point of a grid.
_MOST_ROWS = 16


class Lazy(TensorExpression):
    """A tensor whose blocks join the graph only when they are read."""

    def __init__(self, graph: FieldGraph, storage: Storage, places: Lattice) -> None:
        self.graph = graph
        self.view = View(storage, places)

    @property
    def shape(self) -> Shape:
        return self.view.places.shape

    @property
    def _strides(self) -> Shape:
        return self.view.places.strides

    @property
    def is_dense(self) -> bool:
        """Whether its numbers follow each other in memory."""
        return self.view.places == Lattice.dense(self.shape, self.view.places.offset)

    def _seen_as(self, shape: Sequence[int], strides: Sequence[int]) -> "Lazy":
        storage, places = self.view
        return Lazy(self.graph, storage, Lattice(places.offset, tuple(shape), tuple(strides)))

    def _whole(self, storage: Storage, shape: Shape) -> "Lazy":
        return Lazy(self.graph, storage, Lattice.dense(shape))

    def permuted(self, axes: Sequence[int]) -> "Lazy":
        return self._seen_as([self.shape[n] for n in axes], [self._strides[n] for n in axes])

    def moved(self, axis: int, to: int) -> "Lazy":
        """This with one axis in another place."""
        axes = list(range(len(self.shape)))
        axes.insert(to % len(axes), axes.pop(axis))
        return self.permuted(axes)

    def expanded(self, shape: Shape) -> "Lazy":
        added = len(shape) - len(self.shape)
        return self._seen_as(shape, (*[0] * added, *self._strides))

    def reshaped(self, shape: Shape) -> "Lazy":
        if shape == self.shape:
            return self
        if not self.is_dense:
            return self._whole(Elementwise(None, [self.view], Lattice.dense(self.shape)), shape)
        return self._seen_as(shape, Lattice.dense(shape).strides)

    def as_column(self) -> "Lazy":
        return self._seen_as((*self.shape, 1), (*self._strides, 0))

    def number(self, value: float) -> "Lazy":
        return self._whole(Uniform(self.graph.number(value)), ())

    def apply(self, operation: str, *operands: "Lazy | float") -> "Lazy":
        tensors = [each if isinstance(each, Lazy) else self.number(each) for each in operands]
        shape = np.broadcast_shapes(*(tensor.shape for tensor in tensors))
        views = [tensor.expanded(shape).view for tensor in tensors]
        return self._whole(Elementwise(operation, views, Lattice.dense(shape)), shape)

    def rows(self, axes: Sequence[int]) -> "Lazy":
        joined = [axis % len(self.shape) for axis in axes]
        others = [axis for axis in range(len(self.shape)) if axis not in joined]
        moved = self.permuted([*others, *joined])
        if len(joined) == 1:
            return moved
        count = math.prod(moved.shape[len(others) :])
        return moved.reshaped((*moved.shape[: len(others)], count))

    def reduce(self, operation: str) -> "Lazy":
        return self._whole(Reduced(operation, self.view), self.shape[:-1])

    def matmul(self, other: "Lazy") -> "Lazy":
        columns = other.moved(-1, -2)
        for matrix, vectors in ((columns, self), (self, columns)):
            if not matrix._is_one_fixed_matrix() or min(matrix.shape[-2:]) == 1:
                continue
            is_first = vectors is self
            result = self._on_fields(-1, matrix) if is_first else other._on_fields(-2, matrix)
            if result is not None:
                return result
            if math.prod(vectors.shape[:-1]) <= _MOST_ROWS:
                result = vectors.product(-1, matrix, rank=1)
                return result if is_first else result.moved(-1, -2)
        terms = self.as_column().moved(-1, -2) * columns.as_column().moved(-1, -3)
        return terms.reduce("sum")

    def _on_fields(self, dim: int, matrix: "Lazy") -> "Lazy | None":
        """matrix·this along a negative `dim`, if that is an axis of the fields that it holds."""
        home = self.view.storage.home
        lines = self.shape[dim], math.prod(self.shape[dim:][1:])
        axes = [n for n in range(-len(home), 0) if (home[n], math.prod(home[n:][1:])) == lines]
        count, rest = divmod(math.prod(self.shape), math.prod(home))
        if len(home) < 2 or not axes or rest:
            return None
        result = self.reshaped((count, *home)).product(axes[0], matrix, len(home))
        return result.reshaped((*self.shape[:dim], matrix.shape[-2], *self.shape[dim:][1:]))

    def _is_one_fixed_matrix(self) -> bool:
        storage = self.view.storage
        is_shared = isinstance(storage, Fixed) and storage.number is not None
        return is_shared and not storage.is_learned and not any(self._strides[:-2])  # type: ignore[attr-defined]

    def _block_axis(self, axis: int, rank: int) -> int:
        """A negative axis, counted from the first of a block's `rank` axes."""
        if -axis > rank:
            raise Untraceable("it transforms along an axis that is not one of the domain's")
        return rank + axis

    def _transformed(self, rank: int, along: SeriesAlong | MatrixAlong) -> "Lazy":
        storage = Transformed(self.view, rank, along)
        return self._whole(storage, storage.shape)

    def series(self, axis: int, series: AxisSeries, rank: int) -> "Lazy":
        """The transform along `axis`, in blocks of up to `rank` axes."""
        rank = min(rank, len(self.shape))
        return self._transformed(rank, SeriesAlong(self._block_axis(axis, rank), series))

    def product(self, axis: int, matrix: "Lazy", rank: int) -> "Lazy":
        """matrix·this along `axis`, in blocks of up to `rank` axes."""
        storage, places = matrix.view
        if not matrix._is_one_fixed_matrix():
            raise Untraceable("it multiplies a field by a matrix that needs gradients")
        assert isinstance(storage, Fixed)
        assert storage.number is not None
        rank = min(rank, len(self.shape))
        entries = Lattice(places.offset, places.shape[-2:], places.strides[-2:])
        along = MatrixAlong(self._block_axis(axis, rank), storage.number, entries)
        return self._transformed(rank, along)
