"""Which of a tensor's numbers make up a block, as addresses in the tensor's memory."""

import math
from dataclasses import dataclass

import numpy as np

from ..._core.types import Shape

# The address of a number that is not there, and reads as 0.
NOWHERE = -1


def dense_strides(shape: Shape) -> Shape:
    """The strides of a contiguous tensor."""
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


@dataclass(frozen=True)
class Lattice:
    """Evenly spaced addresses, as those of a view. An axis of size 1 has the stride 0."""

    offset: int
    shape: Shape
    strides: Shape

    def __post_init__(self) -> None:
        pairs = zip(self.shape, self.strides, strict=True)
        strides = tuple(int(stride) if size > 1 else 0 for size, stride in pairs)
        object.__setattr__(self, "strides", strides)

    @staticmethod
    def dense(shape: Shape, offset: int = 0) -> "Lattice":
        return Lattice(offset, shape, dense_strides(shape))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def last(self) -> int:
        """The highest address."""
        pairs = zip(self.shape, self.strides, strict=True)
        return self.offset + sum((size - 1) * stride for size, stride in pairs)

    def addresses(self) -> np.ndarray:
        steps = zip(np.indices(self.shape, sparse=True), self.strides, strict=True)
        return np.asarray(sum((index * stride for index, stride in steps), self.offset))

    def shifted(self, by: int) -> "Lattice":
        return Lattice(self.offset + by, self.shape, self.strides)

    def collapsed(self) -> "Lattice":
        """A single number, if all addresses are the same, and else this."""
        return self if any(self.strides) else Lattice(self.offset, (), ())

    def index_of(self, address: int | np.ndarray) -> list[np.ndarray]:
        """The index along each axis of some addresses. The lattice must not overlap itself."""
        index = [np.zeros_like(address)] * len(self.shape)
        rest = np.asarray(address) - self.offset
        for axis in sorted(range(len(self.shape)), key=lambda axis: -self.strides[axis]):
            if self.strides[axis]:
                index[axis], rest = np.divmod(rest, self.strides[axis])
        return index


class Scattered:
    """Any addresses, some of which may be `NOWHERE`. Two with the same addresses are equal."""

    def __init__(self, addresses: np.ndarray) -> None:
        self.shape = addresses.shape
        self._content = addresses.astype(np.int64).tobytes()

    def addresses(self) -> np.ndarray:
        return np.frombuffer(self._content, np.int64).reshape(self.shape)

    def __hash__(self) -> int:
        return hash(self._content)

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, Scattered) and self.shape == other.shape
        return is_alike and self._content == other._content  # type: ignore[attr-defined]


Places = Lattice | Scattered


def places_at(addresses: np.ndarray) -> Places:
    """Some addresses as a lattice, if they are one."""
    first = int(addresses.flat[0])
    steps = dense_strides(addresses.shape)
    strides = tuple(int(addresses.flat[step % addresses.size]) - first for step in steps)
    lattice = Lattice(first, addresses.shape, strides)
    is_rising = first != NOWHERE and min(lattice.strides, default=0) >= 0
    if is_rising and np.array_equal(lattice.addresses(), addresses):
        return lattice
    return Scattered(addresses)


def _translated_lattice(places: Lattice, source: Lattice, target: Lattice) -> Lattice | None:
    """`translated` without a table, or None if an index would run over the end of its axis."""
    starts = places.offset + np.array([0, *places.strides])
    index = np.array(source.index_of(starts), int).reshape(len(source.shape), len(starts))
    first = index[:, 0]
    steps = index[:, 1:] - index[:, :1]
    last = first + steps @ (np.array(places.shape, int) - 1)
    if (steps < 0).any() or (last >= source.shape).any():
        return None
    strides = np.array(target.strides, int)
    return Lattice(target.offset + int(strides @ first), places.shape, tuple(strides @ steps))


def translated(places: Lattice, source: Lattice, target: Lattice) -> Places:
    """Where the numbers at some of `source`'s places are in a `target` of the same shape."""
    if source.strides == target.strides:
        return places.shifted(target.offset - source.offset)
    lattice = _translated_lattice(places, source, target)
    if lattice is not None:
        return lattice
    index = source.index_of(places.addresses())
    steps = zip(index, target.strides, strict=True)
    return places_at(np.asarray(sum((each * stride for each, stride in steps), target.offset)))
