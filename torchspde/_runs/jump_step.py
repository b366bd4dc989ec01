"""The jumps within one step, added to a step that the scheme has taken without them.

Each jump is damped by A from its own time, and sees the ones before it. Let R(y) be what the drift
and the noise add to e^{hA}y in a step from y. Between two events, the solution gains that stretch's
share of R(ỹ), where ỹ is the step's start after the earlier jumps that read the solution.

That is exact for a constant source and additive noise, and for jumps that commute with the step, as
one of u/2 does with u dW. Jumps of size 0 change nothing, and a state that absorbs holds a path.
"""

import math
from collections.abc import Callable, Iterator
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import memory
from .._core.errors import InputError
from .._core.types import Coeffs, Scalar, Vector
from .._noise.events import Events, bridge_normals, draw_events
from .._operators.discretization import Discretization
from .._operators.initial import Rows
from .._operators.linear_flow import Shares
from .._operators.state import State
from .jump_sizes import BoundSize, bound_sizes, example_events
from .settings import Settings
from .taken_step import Added, TakenStep, WithinStep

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


class StepWithEvents(NamedTuple):
    """A step, its events by path and then by time, and how much of it has passed at each."""

    step: int
    events: Events
    shares: Shares


def schedule(run: Settings, rows: Rows, start: int, stop: int) -> Iterator[StepWithEvents]:
    """The steps from `start` up to `stop` in which one of these paths has an event."""
    events = events_of(run, rows, run.time_at(start), run.time_at(stop))
    if len(events.rows) == 0:
        return
    positions = (events.times - run.t_start) / run.h
    steps = np.floor(positions).astype(np.int64).clip(start, stop - 1)
    shares = (positions - steps).clip(0, 1)
    order = np.argsort(steps, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(steps[order])) + 1):
        yield StepWithEvents(int(steps[own[0]]), events.picked(own), shares[own])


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
        self._B = equation.B
        self._within = WithinStep(equation, run.h)
        self._flow = self._within.flow
        # Noise with a memory is taken to be a straight line within a step.
        self._has_bridge = not equation.B.is_zero and run.problem._memory is None
        # With values for each path, the equation takes just those paths, in order.
        self._all_rows = len(run.paths) if run.step_has_rows else None
        self.reads_solution = [clock._reads_solution for clock in clocks]
        self._step_answers = bool(run.problem.listed_parts("drift")) or not equation.B.additive
        self._goes_in_turns = any(self.reads_solution) or self._all_rows is not None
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

    def _again(self, step: TakenStep, rows: Rows, y: Vector, sign: int = 1) -> Vector:
        return self.on_rows(lambda which: step.again(rows[which], y[which], sign), rows)

    def _added(self, step: TakenStep, rows: Rows, y: Coeffs, end: Coeffs | None = None) -> Added:
        """What the step adds from `y` on these paths. `end` is where it ends, if that is known."""
        space = self._space
        if end is None:
            end = space.decode(self._again(step, rows, space.encode(y)))
        whole = end - self._flowed(rows, np.ones(len(rows)), y)
        if not self._has_bridge:
            return Added(whole, torch.zeros_like(whole))
        by_noise = (end - space.decode(self._again(step, rows, space.encode(y), -1))) / 2
        return Added(whole - by_noise, by_noise)

    def _so_far(
        self, step: TakenStep, rows: Rows, y: Coeffs, added: Added, shares: Shares, W: np.ndarray
    ) -> Coeffs:
        """The part of `added` that is there at `shares`, where the bridges have the values `W`."""
        space = self._space

        def of_rows(which: np.ndarray) -> Coeffs:
            bridge = None
            if self._has_bridge:
                state = State(step.start, space.encode(y[which]))
                bridge = space.decode(self._B.kick(state, self._B.noise(space.place(W[which]))))
            return self._within(shares[which], Added(*(part[which] for part in added)), bridge)

        return self.on_rows(of_rows, rows)

    def _bridges(
        self, step: TakenStep, events: Events, W: np.ndarray, first: Shares, last: Shares
    ) -> np.ndarray:
        """The Brownian bridges at these events' shares `last`, from their values at `first`."""
        if not self._has_bridge:
            return W
        run = step.run
        paths = run.path_numbers(step.rows[events.rows])
        left = (1 - last) / (1 - first).clip(min=np.finfo(float).tiny)
        deviations = np.sqrt(run.h * (last - first) * left)
        normals = bridge_normals(run.address, paths, events.times)
        return left[:, None] * W + deviations[:, None] * normals

    def __call__(self, step: TakenStep, events: Events, shares: Shares) -> Vector:
        """The solutions at the end of a step, on those of its paths that have an event.

        Args:
            step: as the scheme has taken it.
            events: by path and then by time.
            shares: how much of the step has passed at each event.
        """
        rows, owners = np.unique(events.rows, return_inverse=True)
        index = torch.as_tensor(owners, device=step.after.device)
        z = self._space.decode(step.after[rows, : step.run.size])
        if any(self.reads_solution):
            return self._space.encode(self._in_turns(step, z, events, shares))
        for group in self._groups(events):
            sizes = self._size(step.end, z[index[group]], events.picked(group))
            left = self._flowed(events.rows[group], 1 - shares[group], sizes)
            z = z.index_add(0, index[group], left)
        return self._space.encode(z)

    def _in_turns(self, step: TakenStep, z: Coeffs, events: Events, shares: Shares) -> Coeffs:
        """The same for sizes that read the solution, from the ends `z` that the scheme gave."""
        rows, owners = np.unique(events.rows, return_inverse=True)
        start = self._space.decode(step.before[rows, : step.run.size])
        added = self._added(step, rows, start, z)
        # The solution is `base`, which only A changes between events, plus a part of `added`.
        base = start
        reached = np.zeros(len(rows))
        W = np.zeros((len(rows), step.run.noise_size if self._has_bridge else 0))
        for group in self._groups(events):
            due = events.picked(group)
            own = owners[group]
            index = torch.as_tensor(own, device=z.device)
            now = shares[group]
            W[own] = self._bridges(step, due, W[own], reached[own], now)
            y = start[index]
            moved = self._flowed(due.rows, now - reached[own], base[index])
            reached[own] = now
            own_added = Added(*(part[index] for part in added))
            so_far = self._so_far(step, due.rows, y, own_added, now, W[own])
            jumped = moved + so_far + self._size(step.end, moved + so_far, due)
            if self._step_answers and self.reads_solution[due.clocks[0]]:
                # A size such as 1/u may have no value at the step's start.
                y = y + self._size(step.end, y, due).nan_to_num(0.0, 0.0, 0.0)
                own_added = self._added(step, due.rows, y)
                so_far = self._so_far(step, due.rows, y, own_added, now, W[own])
                start = start.index_copy(0, index, y)
                pairs = zip(added, own_added, strict=True)
                added = Added(*(old.index_copy(0, index, new) for old, new in pairs))
            base = base.index_copy(0, index, jumped - so_far)
        return self._flowed(rows, 1 - reached, base) + added.by_drift + added.by_noise

    def examples(self, t: Scalar, y: Vector) -> list[Vector]:
        """For each clock, what is left after half a step of an example of its jumps from `y`."""
        events = example_events(self._t_final, len(y))
        halves = np.full(len(y), 0.5)
        sizes = [size(t, self._space.decode(y), events) for size in self.sizes]
        return [self._space.encode(self._flow(halves, each)) for each in sizes]
