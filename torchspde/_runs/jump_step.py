"""The jumps within one step, added to a step that the scheme has taken without them.

Let the scheme take y to z, and let R = z − e^{hA}y be what the drift and the noise have added.
Within the step, the solution at the share θ of it is taken to be

    z − e^{hA}v + c(θ),    where v = y − R, and c solves dc = Ac dt + jumps from c(0) = v.

So each jump is damped from its own time, and sees the ones before it. Without R that is exact.
Where A is slow, a jump sees all of R, which is exact if the jump commutes with the step, as one of
u/2 does with u dW. Where A is fast, it sees the balance that a source keeps up.
"""

import math
from collections.abc import Callable, Iterator
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._core import memory
from .._core.errors import InputError
from .._core.types import Coeffs, Scalar, Vector
from .._noise.events import Events, draw_events
from .._operators.discretization import Discretization
from .._operators.initial import Rows
from .._operators.linear_flow import Shares, linear_flow
from .jump_sizes import BoundSize, bound_sizes, example_events
from .settings import Settings

# The grid values of the events that are evaluated at once.
_NUMBERS_AT_ONCE = 2**20
_BYTES_PER_EVENT = 1000
# The value of each field at which a size stands for the forcing. At 1, as at 0, many sizes vanish.
LEVEL = 0.5


def rates_of(run: Settings) -> Annotated[np.ndarray, "clocks paths"]:
    """Each clock's rate on each of the run's paths."""
    each = [clock._rates() for clock in run.problem.listed_parts("jumps")]
    if all(len(rates) == 1 for rates in each):
        return np.broadcast_to(np.stack(each), (len(each), len(run.paths)))
    return np.stack([np.broadcast_to(rates, len(run.paths)) for rates in each])


def events_of(run: Settings, rows: Rows, first: float, last: float) -> Events:
    """Those of the paths at these positions, from the time `first` until before `last`."""
    rates = rates_of(run)[:, rows]
    needed = math.ceil(rates.sum() * (last - first) * _BYTES_PER_EVENT)
    memory.require(needed, torch.device("cpu"), "the rate of jumps, or the number of paths")
    return draw_events(run.seed, run.path_numbers(rows), rates, first, last)


class JumpStep:
    """A run's jumps, bound to its equation and to its step."""

    def __init__(self, run: Settings, equation: Discretization) -> None:
        clocks = run.problem.listed_parts("jumps")
        if any(clock._rate_is_differentiated() for clock in clocks):
            raise InputError(
                "The rate of jumps needs a gradient, but a path does not change smoothly with it: "
                "it gains or loses whole events. Give the rate as a plain number. To fit it, "
                "compare expectations at two rates."
            )
        self._space = equation.space
        self._t_final = run.problem.t_final
        self.sizes = bound_sizes(run, equation.space)
        self._flow = linear_flow(equation.A, run.h, equation.space)
        # With values for each path, the equation takes just those paths, in order.
        self._all_rows = len(run.paths) if run.step_has_rows else None
        reads_solution = any(clock._reads_solution for clock in clocks)
        self._goes_in_turns = reads_solution or self._all_rows is not None
        widest = run.problem.fields * max(math.prod(size.space.points) for size in self.sizes)
        self._at_once = self._all_rows or max(1, _NUMBERS_AT_ONCE // widest)

    def on_rows(self, function: Callable[[np.ndarray], Tensor], rows: Rows) -> Tensor:
        """A result for each of these paths, where `function(which)` gives some of those results.

        If the equation takes all paths at once, the others get the first one's arguments.
        """
        if self._all_rows is None:
            return function(np.arange(len(rows)))
        which = np.zeros(self._all_rows, np.int64)
        which[rows] = np.arange(len(rows))
        return function(which)[rows]

    def _flowed(self, rows: Rows, shares: Shares, y: Coeffs) -> Coeffs:
        if self._all_rows is None:
            return self._flow(shares, y)
        return self.on_rows(lambda which: self._flow(shares[which], y[which]), rows)

    def _size(self, t: Scalar, y: Coeffs, events: Events) -> Coeffs:
        size = self.sizes[events.clocks[0]]
        if self._all_rows is None:
            return size(t, y, events)
        return self.on_rows(lambda which: size(t, y[which], events.picked(which)), events.rows)

    def _groups(self, events: Events) -> Iterator[np.ndarray]:
        """The positions of events of one clock that can be applied at once, in their order."""
        turns = np.zeros_like(events.rows)
        if self._goes_in_turns:
            turns = np.arange(len(turns)) - np.searchsorted(events.rows, events.rows)
        keys = turns * len(self.sizes) + events.clocks
        order = np.argsort(keys, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            for first in range(0, len(group), self._at_once):
                yield group[first : first + self._at_once]

    def change(self, size: BoundSize, t: Scalar, y: Vector, events: Events) -> Vector:
        """What one of the `sizes` adds to the states `y`, each of which has one of the events."""
        return self._space.encode(size(t, self._space.decode(y), events))

    def _level(self) -> Vector:
        """What a size takes for the solution that is `LEVEL` everywhere."""
        space = self._space
        return space.place(space.coefficients_of("The level", torch.tensor(LEVEL), line=-1.0))

    def _as_coefficients(self, sizes: Vector) -> Coeffs:
        return sizes

    def forcing(self, events: Events) -> Iterator[tuple[np.ndarray, Coeffs]]:
        """The positions of a few events at a time, with their sizes for the solution `LEVEL`."""
        t = self._space.place(0.0)
        level = torch.atleast_2d(self._level())
        for group in self._groups(events):
            own = events.picked(group)
            y = level[own.rows % len(level)]
            yield group, self._as_coefficients(self._size(t, y, own))

    def __call__(
        self, t: Scalar, before: Vector, after: Vector, events: Events, shares: Shares
    ) -> Vector:
        """The solutions at the end `t` of a step in which each of them has an event.

        Args:
            t: the time at which the step ends.
            before, after: the solutions of the paths in `events`, as the scheme has stepped them.
            events: by path and then by time.
            shares: how much of the step has passed at each event.
        """
        rows, owners = np.unique(events.rows, return_inverse=True)
        index = torch.as_tensor(owners, device=after.device)
        z = self._space.decode(after)
        if not self._goes_in_turns:
            for group in self._groups(events):
                sizes = self._size(t, z[index[group]], events.picked(group))
                z = z.index_add(0, index[group], self._flow(1 - shares[group], sizes))
            return self._space.encode(z)

        whole = np.ones(len(rows))
        y = self._space.decode(before)
        c = y - z + self._flowed(rows, whole, y)
        offset = z - self._flowed(rows, whole, c)
        reached = np.zeros(len(rows))
        for group in self._groups(events):
            own = index[group]
            elapsed = shares[group] - reached[owners[group]]
            reached[owners[group]] = shares[group]
            moved = self._flowed(events.rows[group], elapsed, c[own])
            sizes = self._size(t, offset[own] + moved, events.picked(group))
            c = c.index_copy(0, own, moved + sizes)
        return self._space.encode(offset + self._flowed(rows, 1 - reached, c))

    def examples(self, t: Scalar, y: Vector) -> list[Vector]:
        """For each clock, what is left after half a step of an example of its jumps from `y`."""
        events = example_events(self._t_final, len(y))
        halves = np.full(len(y), 0.5)
        sizes = [size(t, self._space.decode(y), events) for size in self.sizes]
        return [self._space.encode(self._flow(halves, each)) for each in sizes]
