"""The events of Poisson clocks, by address. This is event format 1.

A clock's rate is at most √2·2ᵉ for a whole e. Time is cut into cells of length 2⁻ᵉ, counted from
t = 0. Each cell holds a Poisson number of candidates with the mean √2, of which the share
rate/(√2·2ᵉ) are events. So a path's events depend on no step and on no other stretch of time.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from .address import EVENT_BRIDGE, EVENT_COUNT, EVENT_MARKS, EVENT_POINT, EVENT_TIME, Address
from .threefry import threefry

EVENT_FORMAT = 1
# The key has one byte for a clock's number.
MOST_CLOCKS = 256
_MEAN_IN_CELL = math.sqrt(2)
# The chances of at most 0, 1, 2, … candidates in a cell, as far as 32 bits tell them from 1.
_AT_MOST = math.exp(-_MEAN_IN_CELL) * np.cumsum(
    [_MEAN_IN_CELL**n / math.factorial(n) for n in range(20)]
)

ByEvent = Annotated[np.ndarray, "events"]
Integers = np.ndarray | int
ByPath = Annotated[np.ndarray, "paths"]


class Events(NamedTuple):
    """Some events, with what has been drawn for each.

    Attributes:
        rows: the position of each one's path among those that were asked for.
        clocks: the number of its clock.
        place: uniform numbers, from which a domain makes its point.
    """

    rows: ByEvent
    clocks: ByEvent
    times: ByEvent
    uniform: ByEvent
    normal: ByEvent
    place: Annotated[np.ndarray, "events 4"]

    def picked(self, which: np.ndarray | slice) -> "Events":
        """Those that an index or a mask picks."""
        return Events(*(column[which] for column in self))


def _as_words(numbers: Integers) -> np.ndarray:
    """The low 32 bits of each number."""
    return np.atleast_1d(np.asarray(numbers, np.int64)).astype(np.int32)


def _uniforms(
    seed: int, rest_of_key: tuple[Integers, Integers], counter: tuple[Integers, ...]
) -> list[np.ndarray]:
    """The four words at this address, as numbers in (0, 1)."""
    key = (seed % 2**32, seed >> 32, *rest_of_key)
    words = threefry([*map(_as_words, key)], [*map(_as_words, counter)])
    return [(word.view(np.uint32) + 0.5) / 2**32 for word in words]


class _Cells(NamedTuple):
    """Cells of time: their paths' numbers, their exponents e, and their own numbers."""

    paths: np.ndarray
    exponents: np.ndarray
    numbers: np.ndarray

    def uniforms(
        self, seed: int, clock: int, purposes: list[int], candidates: Integers
    ) -> Annotated[np.ndarray, "purposes 4 cells"]:
        """For each purpose, the four words of one candidate in each cell, as numbers in (0, 1)."""
        tags = clock + 256 * np.array(purposes)[:, None]
        counter: tuple[Integers, ...] = (self.paths, self.numbers, self.numbers >> 32, candidates)
        return np.stack(_uniforms(seed, (self.exponents, tags), counter), 1)


def _counted_out(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For so many items of each owner, each item's owner and its number among that one's items."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (counts.cumsum() - counts)[owners]


def _of_clock(
    seed: int, paths: ByPath, clock: int, rates: ByPath, first: float, last: float
) -> Events:
    from scipy.special import ndtri

    exponents = np.frexp(rates * _MEAN_IN_CELL)[1] - 1
    first_cells = np.floor(np.ldexp(first, exponents)).astype(np.int64)
    last_cells = np.floor(np.ldexp(last, exponents)).astype(np.int64)
    rows, later = _counted_out(np.where(rates > 0, last_cells - first_cells + 1, 0))
    cells = _Cells(paths[rows], exponents[rows], first_cells[rows] + later)
    counts = np.searchsorted(_AT_MOST, cells.uniforms(seed, clock, [EVENT_COUNT], 0)[0, 0])

    own_cell, candidates = _counted_out(counts)
    rows = rows[own_cell]
    cells = _Cells(*(column[own_cell] for column in cells))
    purposes = [EVENT_TIME, EVENT_MARKS, EVENT_POINT]
    of_time, of_marks, of_point = cells.uniforms(seed, clock, purposes, candidates)
    within_cell = of_time[0] + (of_time[1] - 0.5) / 2**32
    times = np.ldexp(cells.numbers + within_cell, -cells.exponents)
    is_event = np.ldexp(of_time[2] * _MEAN_IN_CELL, cells.exponents) < rates[rows]
    clocks = np.full(len(rows), clock)
    normal = ndtri(of_marks[1])
    events = Events(rows, clocks, times, of_marks[0], normal, of_point.T)
    return events.picked(is_event & (times >= first) & (times < last))


def draw_events(
    seed: int,
    paths: ByPath,
    rates: Annotated[np.ndarray, "clocks paths"],
    first: float,
    last: float,
) -> Events:
    """The events from the time `first` until before `last`, by path and then by time."""
    each = [_of_clock(seed, paths, clock, own, first, last) for clock, own in enumerate(rates)]
    events = Events(*map(np.concatenate, zip(*each, strict=True)))
    return events.picked(np.lexsort((events.times, events.rows)))


def bridge_normals(
    address: Address, paths: ByEvent, times: ByEvent
) -> Annotated[np.ndarray, "events noise_size"]:
    """For each event, a standard normal for each Brownian motion, to place it within its step."""
    from scipy.special import ndtri

    bits = np.ascontiguousarray(times, np.float64).view(np.int64).repeat(address.size)
    counter = (*address.words(paths).reshape(3, -1), bits)
    uniforms = _uniforms(address.seed, (bits >> 32, 256 * EVENT_BRIDGE), counter)
    return ndtri(uniforms[0]).reshape(len(paths), -1)
