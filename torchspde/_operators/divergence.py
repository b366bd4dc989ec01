"""∂f/∂x and Δf of a pointwise f, projected by parts so that f may jump and mass is kept."""

from collections.abc import Sequence
from typing import Annotated

import torch
from torch import Tensor

from .._bases import transforms, walls
from .._bases.dense import Dense
from .._bases.intervals import Periodic
from .._bases.space import Space
from .._errors import InputError
from .._types import Coeffs, Values
from .derivatives import AXES, BoundDerivative, Words, axis_of
from .pointwise import GridFunction
from .state import State

Layered = Annotated[Tensor, "*batch fields *points"]


class Divergence:
    """From the values of f to the coefficients of its `outer` derivative."""

    def __init__(
        self, outer: str, f: GridFunction, derivatives: Sequence[Words], space: Space
    ) -> None:
        if outer == "lap":
            axes, order = range(space.box.dimensions), 2
            self.inside, self.factor = space.to_coefficients, space.laplacian()
        else:
            axis, order = axis_of(outer, space), 1
            axes = range(axis, axis + 1)
            self.inside = space.analysis(tuple(int(word == outer) for word in AXES))
        walled = [axis for axis in axes if not isinstance(space.box.axes[axis], Periodic)]
        terms = [_Walls(axis, order, f, [(), *derivatives], space) for axis in walled]
        self.order, self.walls = order, [term for term in terms if term.needed]

    def __call__(self, state: State, inputs: Sequence[Values], values: Values) -> Coeffs:
        result = self.inside(values) if self.order == 1 else self.factor * self.inside(values)
        for term in self.walls:
            result = result + term(state, inputs, values)
        return result


class _Walls:
    """What the two walls of one axis add.

    f is called on the grid with its first and last points moved to the walls, and not on the
    walls alone, so that one which holds a table or reduces along x sees what it expects.
    """

    def __init__(
        self, axis: int, order: int, f: GridFunction, inputs: Sequence[Words], space: Space
    ) -> None:
        basis, grid, word = space.box.axes[axis], space.grids[axis], AXES[axis]
        self.dim, self.space = axis - space.box.dimensions, space
        self.edge = edge = space.seen_on(axis, walls.wall_grid(basis))
        self.f = f if grid.size > 1 else f.on(edge)
        self.x = self._moved(space.x, edge.x)
        self.direction = torch.zeros_like(self.x)
        self.direction[axis if space.box.dimensions > 1 else slice(None)] = 1
        self.inputs = [BoundDerivative(words, space, edge) for words in inputs]
        self.slopes = [BoundDerivative((word, *words), space, edge) for words in inputs]

        def projection(weights: walls.Weights | None) -> transforms.Transform | None:
            if weights is None:
                return None
            maps = list(space.to_coefficients.maps)
            maps[axis] = Dense(space.place(weights))
            return transforms.Transform(maps, edge.points)

        weights = walls.wall_weights(basis, space.modes[axis], grid, order)
        self.from_values, self.from_slopes = map(projection, weights)
        self.closed = grid.closed
        mirrored = not f.reads_x and all(words.count(word) % 2 == 0 for words in inputs)
        if mirrored if order == 2 else not self._can_differentiate():
            self.from_slopes = None
        self.needed = self.from_values is not None or self.from_slopes is not None

    def _can_differentiate(self) -> bool:
        """For ∂f/∂x the slopes only refine the quadrature, so a NumPy function does without."""
        if self.from_slopes is None or self.f.avoids_zero:
            return False
        state = State(self.x.new_zeros(()), self.x.new_zeros(1, self.space.size))
        try:
            self._with_slopes(state, [self.space.values(state.y)] * len(self.inputs))
        except InputError as error:
            return "differentiates" not in str(error)
        return True

    def _moved(self, inside: Layered, ends: Layered) -> Layered:
        left, right = ends.split(1, self.dim)
        middle = inside.narrow(self.dim, 1, max(inside.shape[self.dim] - 2, 0))
        return torch.cat([left, middle, right], self.dim)

    def _with_ends(self, inside: Values, ends: Values) -> Values:
        moved = self._moved(self.space.by_field(inside), self.edge.by_field(ends))
        return moved.flatten(inside.dim() - 1)

    def _ends(self, values: Values) -> Values:
        layered = self.f.space.by_field(values)
        pair = [layered.narrow(self.dim, 0, 1), layered.narrow(self.dim, -1, 1)]
        return torch.cat(pair, self.dim).flatten(values.dim() - 1)

    def _at_walls(self, state: State, inputs: Sequence[Values]) -> list[Values]:
        return [self._with_ends(u, to(state.y)) for u, to in zip(inputs, self.inputs, strict=True)]

    def _with_slopes(self, state: State, inputs: Sequence[Values]) -> tuple[Values, Values]:
        zeros = torch.zeros_like(inputs[0])
        slopes = [self._with_ends(zeros, to(state.y)) for to in self.slopes]
        values, slope = torch.func.jvp(
            lambda x, *us: self.f.at(state.t, x, *us),
            (self.x, *self._at_walls(state, inputs)),
            (self.direction, *slopes),
        )[:2]
        # √u has no slope where u = 0.
        return values, torch.nan_to_num(self._ends(slope), 0.0, 0.0, 0.0)

    def __call__(self, state: State, inputs: Sequence[Values], values: Values) -> Coeffs:
        terms = []
        if self.from_slopes is not None:
            values, slopes = self._with_slopes(state, inputs)
            terms.append(self.from_slopes(slopes))
        elif not self.closed:
            values = self.f.at(state.t, self.x, *self._at_walls(state, inputs))
        if self.from_values is not None:
            terms.append(self.from_values(self._ends(values)))
        return sum(terms[1:], terms[0])
