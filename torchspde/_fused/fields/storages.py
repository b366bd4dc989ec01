"""The memory of each traced tensor, as a rule for the block that holds some of its numbers.

Nothing is worked out until it is asked for. A request for a field goes back through the views and
the arithmetic to a transform or an input. So each block gets its axes from what reads it, however
the step has flattened and stacked its tensors, and what nothing reads is never made.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..._core.types import Shape
from ..expression import Untraceable
from ..instructions import FOLDS
from .graph import Block, ConstantPart, FieldGraph, InputPart, MatrixAlong, SeriesAlong
from .places import NOWHERE, Lattice, Places, places_at, translated

# A sum over at most so many terms at each point, or a rearrangement of so many blocks, is unrolled.
MOST_TERMS = 64
MIXES_PATHS = "it mixes paths"


class Request(NamedTuple):
    """Some numbers of a storage. The answer is a block of their shape, or a single number."""

    storage: "Storage"
    places: Places


# It yields the requests that it depends on, since a long step would exhaust Python's stack.
Reading = Generator[Request, Block, Block]


class View(NamedTuple):
    """A tensor: its places in a storage."""

    storage: "Storage"
    places: Lattice

    def at(self, places: Lattice, among: Lattice) -> Request:
        """The numbers that stand where `places` do `among` those of a tensor of this shape."""
        return Request(self.storage, translated(places, among, self.places))


class Reader:
    """Turns requests into the blocks of one of the traced paths."""

    def __init__(self, graph: FieldGraph, path: int) -> None:
        self.graph = graph
        self.path = path
        self._known: dict[Request, Block] = {}

    def read(self, request: Request) -> Block:
        waiting: list[tuple[Request, Reading]] = []
        answer = self._begin(request, waiting)
        while waiting:
            current, reading = waiting[-1]
            try:
                answer = self._begin(reading.send(answer), waiting)  # type: ignore[arg-type]
            except StopIteration as finished:
                answer = self._known[current] = finished.value
                waiting.pop()
                self.graph.require_small()
        assert answer is not None
        return answer

    def _begin(self, request: Request, waiting: list[tuple[Request, Reading]]) -> Block | None:
        """The answer if it is known. Otherwise the request joins those that are `waiting`."""
        storage, places = request
        if isinstance(places, Lattice):
            request = Request(storage, places.collapsed())
        if request in self._known:
            return self._known[request]
        waiting.append((request, storage.read(self, request.places)))
        return None


class Storage(ABC):
    """`size` numbers, which are best taken in blocks of the shape `home`."""

    def __init__(self, size: int, homes: Iterable[Shape]) -> None:
        """The first of `homes` that divides the size is taken."""
        self.size = size
        fitting = (home for home in homes if home and size % math.prod(home) == 0)
        self.home = next(fitting, ())

    def read(self, reader: Reader, places: Places) -> Reading:
        if isinstance(places, Lattice) and self._yields(places):
            return self._block(reader, places)
        return self._gathered(reader, places.addresses())

    def _yields(self, places: Lattice) -> bool:
        """Whether `_block` can make these numbers. Others are picked out of whole blocks."""
        return True

    @abstractmethod
    def _block(self, reader: Reader, places: Lattice) -> Reading: ...

    def _homes_of(self, addresses: np.ndarray) -> list[Lattice]:
        """The whole blocks that hold these addresses."""
        size = math.prod(self.home)
        numbers = np.flatnonzero(np.bincount(addresses // size))
        return [Lattice.dense(self.home, int(number) * size).collapsed() for number in numbers]

    def _gathered(self, reader: Reader, addresses: np.ndarray) -> Reading:
        homes = self._homes_of(addresses[addresses != NOWHERE])
        if len(homes) > MOST_TERMS:
            raise Untraceable("it rearranges too many pieces")
        terms = []
        for home in homes:
            whole = yield Request(self, home)
            is_inside = (home.offset <= addresses) & (addresses <= home.last)
            positions = np.where(is_inside, addresses - home.offset, NOWHERE)
            terms.append(reader.graph.gather(whole, home.shape, positions))
        return reader.graph.total(terms)


class _InWholeBlocks(Storage):
    """A storage whose blocks can only be made whole."""

    def _yields(self, places: Lattice) -> bool:
        return self._homes_of(np.array([places.offset])) == [places]


class Uniform(Storage):
    """One number everywhere: a literal, or the time."""

    def __init__(self, block: Block) -> None:
        super().__init__(1, ())
        self._number = block

    def _block(self, reader: Reader, places: Lattice) -> Reading:
        yield from ()
        return self._number


class InputRows(_InWholeBlocks):
    """A row for each traced path, made of blocks of these `shapes`."""

    def __init__(self, name: str, shapes: Sequence[Shape], paths: int) -> None:
        self._name = name
        self._shapes = shapes
        self._starts = np.cumsum([0, *map(math.prod, list(shapes) * paths)])
        super().__init__(int(self._starts[-1]), ())
        self.home = shapes[0]

    def _homes_of(self, addresses: np.ndarray) -> list[Lattice]:
        numbers = np.flatnonzero(np.bincount(np.searchsorted(self._starts, addresses, "right") - 1))
        shapes = self._shapes
        starts = self._starts.tolist()
        return [Lattice.dense(shapes[n % len(shapes)], starts[n]) for n in numbers.tolist()]

    def _block(self, reader: Reader, places: Lattice) -> Reading:
        yield from ()
        path, number = divmod(int(np.searchsorted(self._starts, places.offset)), len(self._shapes))
        if path != reader.path:
            raise Untraceable(MIXES_PATHS)
        return reader.graph.add("input", places.shape, source=InputPart(self._name, number))


class Fixed(Storage):
    """One of the tape's constants, or with no `number` a row of `size` for each traced path."""

    def __init__(self, number: int | None, size: int, is_learned: bool) -> None:
        super().__init__(size, ())
        self.number = number
        self.is_learned = is_learned

    def read(self, reader: Reader, places: Places) -> Reading:
        return self._block(reader, places)

    def _block(self, reader: Reader, places: Places) -> Reading:
        yield from ()
        if self.number is None:
            addresses = places.addresses()
            if (addresses[addresses != NOWHERE] // self.size != reader.path).any():
                raise Untraceable(MIXES_PATHS)
            places = places_at(np.where(addresses == NOWHERE, NOWHERE, addresses % self.size))
        part = ConstantPart(self.number, places, self.is_learned)
        return reader.graph.add("constant", places.shape, source=part)


def _homes(operands: Iterable[View], shape: Shape) -> list[Shape]:
    """The shapes of blocks that may suit a result, with the best first."""
    inherited = sorted((view.storage.home for view in operands), key=math.prod, reverse=True)
    return [*(home for home in inherited if math.prod(home) > 1), shape[-1:]]


class Elementwise(Storage):
    """An operation on operands of one shape, laid out as `places`. With None it is a copy."""

    def __init__(self, operation: str | None, operands: Sequence[View], places: Lattice) -> None:
        super().__init__(places.last + 1, _homes(operands, places.shape))
        self._operation = operation
        self._operands = operands
        self._places = places

    def _block(self, reader: Reader, places: Lattice) -> Reading:
        blocks = []
        for operand in self._operands:
            blocks.append((yield operand.at(places, self._places)))
        if self._operation is None:
            return blocks[0]
        return reader.graph.apply(self._operation, *blocks)


def _pieces(reader: Reader, tables: Iterable[tuple[Storage, np.ndarray]]) -> Reading:
    """The block that takes each number from the one storage whose table has an address for it."""
    terms = []
    for storage, addresses in tables:
        if (addresses != NOWHERE).any():
            terms.append((yield Request(storage, places_at(np.asarray(addresses)))))
    return reader.graph.total(terms)


class Rearranged(Storage):
    """Numbers from other storages, each with a table of its address for each of these."""

    def __init__(self, tables: Sequence[tuple[Storage, np.ndarray]], shape: Shape) -> None:
        super().__init__(len(tables[0][1]), [*(each.home for each, _ in tables), shape[-1:]])
        self._tables = tables

    def _block(self, reader: Reader, places: Lattice) -> Reading:
        addresses = places.addresses()
        return _pieces(reader, [(storage, table[addresses]) for storage, table in self._tables])


class Joined(Storage):
    """Tensors side by side along `axis`."""

    def __init__(self, parts: Sequence[View], axis: int, shape: Shape) -> None:
        super().__init__(math.prod(shape), _homes(parts, shape))
        self._parts = parts
        self._axis = axis
        self._places = Lattice.dense(shape)
        self._starts = np.cumsum([0, *(part.places.shape[axis] for part in parts)]).tolist()

    def _block(self, reader: Reader, places: Lattice) -> Reading:
        shape = self._places.shape
        only_axis = tuple(int(axis == self._axis) for axis in range(len(shape)))
        along = translated(places, self._places, Lattice(0, shape, only_axis))
        tables = []
        for part, start, stop in zip(self._parts, self._starts, self._starts[1:], strict=False):
            strides = part.places.strides
            # The part, as if it went on over the whole axis.
            extended = Lattice(part.places.offset - start * strides[self._axis], shape, strides)
            if not isinstance(along, Lattice) or (along.offset < stop and start <= along.last):
                if isinstance(along, Lattice) and start <= along.offset and along.last < stop:
                    return (yield Request(part.storage, translated(places, self._places, extended)))
                is_inside = (start <= along.addresses()) & (along.addresses() < stop)
                addresses = translated(places, self._places, extended).addresses()
                tables.append((part.storage, np.where(is_inside, addresses, NOWHERE)))
        return (yield from _pieces(reader, tables))


class Transformed(_InWholeBlocks):
    """A linear map of the lines of an operand, whose last `rank` axes are those of a block."""

    def __init__(self, operand: View, rank: int, along: SeriesAlong | MatrixAlong) -> None:
        shape = list(operand.places.shape)
        shape[along.axis - rank] = along.outputs
        self.shape = tuple(shape)
        super().__init__(math.prod(shape), [self.shape[-rank:]])
        self._operand = operand
        self._along = along

    def _block(self, reader: Reader, places: Lattice) -> Reading:
        whole = Lattice.dense(self._operand.places.shape)
        shape = whole.shape[-len(self.home) :]
        number = places.offset // math.prod(self.home)
        x = yield self._operand.at(Lattice.dense(shape, number * math.prod(shape)), whole)
        result = reader.graph.transform(x, shape, self._along)
        if places.shape:
            return result
        return reader.graph.gather(result, self.home, np.array(0))


class Reduced(Storage):
    """The "sum" or "amax" of an operand along its last axis."""

    def __init__(self, operation: str, operand: View) -> None:
        places = operand.places
        self._firsts = View(operand.storage, Lattice(places.offset, *_but_last(places)))
        self._count = places.shape[-1]
        self._stride = places.strides[-1]
        self._operation = operation
        super().__init__(self._firsts.places.size, _homes([operand], places.shape[:-1]))

    def _block(self, reader: Reader, places: Lattice) -> Reading:
        storage, firsts = self._firsts.at(places, Lattice.dense(self._firsts.places.shape))
        terms = []
        if not places.shape:
            for piece in self._pieces_from(int(firsts.addresses())):
                whole = yield Request(storage, piece)
                terms.append(reader.graph.reduce(self._operation, whole, piece.shape))
        elif self._count <= MOST_TERMS and isinstance(firsts, Lattice):
            for term in range(self._count):
                terms.append((yield Request(storage, firsts.shifted(term * self._stride))))
        else:
            raise Untraceable("it sums over a long axis at each point")
        fold, _ = FOLDS[self._operation]
        return functools.reduce(functools.partial(reader.graph.apply, fold), terms)

    def _pieces_from(self, first: int) -> list[Lattice]:
        """The terms of one sum, in whole blocks if they are such."""
        home = self._firsts.storage.home
        size = math.prod(home)
        if self._stride == 1 and self._count % size == 0 and self._count <= MOST_TERMS * size:
            return [Lattice.dense(home, first + start) for start in range(0, self._count, size)]
        return [Lattice(first, (self._count,), (self._stride,))]


def _but_last(places: Lattice) -> tuple[Shape, Shape]:
    return places.shape[:-1], places.strides[:-1]
