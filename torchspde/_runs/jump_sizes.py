"""The size of a clock's jumps, bound to a run's modes and to a grid that resolves it."""

import math
from statistics import NormalDist

import numpy as np
import torch

from .._bases.space import Space
from .._bases.uniform_points import uniform_points
from .._core.types import Coeffs, Scalar
from .._noise.events import Events
from .._operators.drift import Sum
from .._operators.facts import facts_of
from .._operators.jumps import Jumps, Marks, during
from .._operators.lattice_equation import bound_term
from .._operators.pointwise import GridFunction
from .._operators.sites import on_coefficients
from .._operators.state import State
from .settings import Settings

_LABEL = "The size of a jump"
# So many events are tried where a size must show how it behaves.
_EXAMPLES = 8
# By the number of axes, the most modes on each that the grid of a narrow size is made for.
_FINEST = {1: 4096, 2: 192, 3: 32}
_FINEST_OF_MATRICES = 1024
# A grid resolves a size if it gives the coefficients of the finest one to this share.
_TOLERANCE = 1e-3


def example_events(t_final: float, count: int) -> Events:
    """One event for each of so many rows. They are the same in every run."""
    uniforms = np.random.default_rng(0).random((count, 7))
    # Many trials take the first alone, so it is a typical one.
    uniforms[0] = (0.37, 0.84, 0.71, 0.43, 0.61, 0.29, 0.55)
    times = t_final * uniforms[:, 0]
    normals = np.array([NormalDist().inv_cdf(share) for share in uniforms[:, 1]])
    rows = np.arange(count)
    return Events(rows, np.zeros_like(rows), times, uniforms[:, 2], normals, uniforms[:, 3:])


def marks_of(events: Events, space: Space) -> Marks:
    """What a size reads of these events."""
    # A size may divide by 1 − uniform, which must not round to 0.
    uniform = events.uniform.clip(max=1 - torch.finfo(space.place.dtype).eps)
    points = uniform_points(space.domain, events.place).T
    table = space.place(np.vstack([events.times, uniform, events.normal, points]))
    table = table.reshape(*table.shape, *[1] * len(space.modes))
    return {"t": table[0], "uniform": table[1], "normal": table[2], "x0": table[3:]}


class BoundSize:
    """P_N of a clock's size, from coefficients with a row for each event.

    On a lattice, it goes from states to values.

    Attributes:
        example: the marks of one event, which are shaped to meet any grid values.
        functions: those that it evaluates on the grid of `space`.
    """

    def __init__(self, clock: Jumps, space: Space, t_final: float) -> None:
        self.space = space
        marks = marks_of(example_events(t_final, 1), space)
        self.example = {name: mark.squeeze(-1 - len(space.modes)) for name, mark in marks.items()}
        with during(self.example):
            self._sum = Sum([bound_term(term, space) for term in clock._terms(space.place)])
        found = (getattr(term, "f", None) for term in self._sum.modules())
        self.functions = [f for f in found if isinstance(f, GridFunction)]
        for function in self.functions:
            function.label = function.call.label = _LABEL

    def __call__(self, t: Scalar, y: Coeffs, events: Events) -> Coeffs:
        """The sizes for the solutions `y`, whose walls have their data of the time `t`."""
        with during(marks_of(events, self.space)):
            return self._sum(State(t, y))


def _is_only_sampled(clock: Jumps, space: Space) -> bool:
    """Whether the size may have a feature in x that is read only at the grid's points."""
    for term in clock._terms(space.place):
        function = getattr(term, "function", None)
        if facts_of(function) is not None and function._sampled_part() is not None:  # type: ignore[union-attr]
            return True
        if facts_of(function) is None and getattr(function, "reads_x", "x" in clock._names):
            return True
    return False


def _refined(space: Space, factor: int) -> Space:
    """The same modes, on the grid for so many times more."""
    if factor == 1:
        return on_coefficients(space)
    finer = tuple(factor * count for count in space.modes)
    refined = Space(
        space.domain, space.fields, space.modes, "galerkin", space.place, finer, paths=space.paths
    )
    refined.is_complex = space.is_complex
    return refined


@torch.no_grad()
def _refinement(number: int, run: Settings, space: Space) -> int:
    """The least power of 2 by which the grid must grow to resolve the size of this clock."""
    clocks = run.problem.listed_parts("jumps")
    finest = _FINEST[len(space.modes)]
    if not space.domain.is_fast:
        finest = min(finest, _FINEST_OF_MATRICES)
    most = math.floor(math.log2(finest / max(space.modes)))
    has_numbers = space.place.device.type != "meta"
    may_grow = most > 0 and has_numbers and not space.domain.has_own_points
    if not may_grow or not _is_only_sampled(clocks[number], space):
        return 1
    count = _EXAMPLES
    if space.paths.has_values and not run.hidden_rows:
        run = run.subset(run.extreme_rows())
        clocks = run.problem.listed_parts("jumps")
        space = run.discretization().space
    if space.paths.has_values:
        count = space.paths.count
    events = example_events(run.problem.t_final, count)
    t = space.place(run.problem.t_final)
    ones = space.place(space.coefficients_of(_LABEL, torch.ones(()))).expand(count, -1)

    def sizes(factor: int) -> Coeffs:
        size = BoundSize(clocks[number], _refined(space, factor), run.problem.t_final)
        return size(t, ones, events).nan_to_num(0.0, 0.0, 0.0)

    right = sizes(2**most)
    for power in range(most):
        if (sizes(2**power) - right).norm() <= _TOLERANCE * right.norm():
            return 2**power
    return 2**most


def bound_sizes(run: Settings, space: Space) -> list[BoundSize]:
    """The size of each of the run's clocks."""
    sizes = []
    t_final = run.problem.t_final
    for number, clock in enumerate(run.problem.listed_parts("jumps")):
        # A lattice has only its own points.
        own = space if space.bounds else _refined(space, _refinement(number, run, space))
        sizes.append(BoundSize(clock, own, t_final))
    return sizes
