"""∂f/∂x and Δf of a pointwise f, projected by parts so that f may jump and mass is kept."""

from collections.abc import Sequence
from typing import Annotated, Any

import torch
from torch import Tensor

from .._bases import transforms, walls
from .._bases.axis import Grid
from .._bases.dense import Dense
from .._bases.eigenbasis import Scattered
from .._bases.space import Space
from .._core.errors import InputError
from .._core.isolation import jvp
from .._core.types import Coeffs, LinearMap, PerMode, Shape, Values
from .derivatives import AXES, Words, axis_of, has_laplacian
from .inputs import input_of
from .pointwise import GridFunction
from .state import State

Layered = Annotated[Tensor, "*batch fields *points"]


class Divergence:
    """From the values of f to the coefficients of its `outer` derivative."""

    def __init__(
        self, outer: str, f: GridFunction, derivatives: Sequence[Words], space: Space
    ) -> None:
        axis, basis = None if outer == "lap" else axis_of(outer, space), space.box.axes[0]
        self.factor: PerMode | None = None
        self.inside: LinearMap
        axes: Sequence[int] = range(space.box.dimensions) if axis is None else [axis]
        if isinstance(basis, Scattered):
            matrices = [
                basis.divergence(space.modes[0], axis, space.box.walls(field))
                for field in range(space.fields)
            ]
            self.inside, axes = transforms.by_field([Dense(space.place(m)) for m in matrices]), ()
        elif axis is not None:
            self.inside = space.analysis(tuple(int(word == outer) for word in AXES))
        elif has_laplacian(space):
            self.inside, self.factor = space.to_coefficients, space.laplacian()
        else:
            raise InputError(
                "With coefficients that vary in the linear part, the drift cannot take lap of an "
                "expression. Write it as dx of a flux, such as dx(3*u^2*dx(u)) for lap(u^3)."
            )
        order, walled = 1 + (axis is None), [a for a in axes if space.box.axes[a].ratios]
        terms = [_Walls(axis, order, f, [(), *derivatives], space) for axis in walled]
        self.walls = [term for term in terms if term.needed]

    def __call__(self, state: State, inputs: Sequence[Values], values: Values) -> Coeffs:
        result = self.inside(values) if self.factor is None else self.factor * self.inside(values)
        for term in self.walls:
            result = result + term(state, inputs, values)
        return result


def _projections(axis: int, order: int, space: Space, shape: Shape) -> list[LinearMap | None]:
    """From f, and from f′, at the two walls of `axis` to what they add to the coefficients."""
    kinds = []
    for field in range(space.fields):
        given = {wall[:2] for wall in space.box.walls(field) if wall.condition.is_flux}
        kinds.append((space.box.of_field(field), [(axis, side) not in given for side in (0, 1)]))
    each: list[list[LinearMap]] = [[], []]
    for box, counted in kinds[:1] if all(kind == kinds[0] for kind in kinds) else kinds:
        where = box.axes[axis], space.modes[axis], space.grids[axis]
        inside = transforms.analysis(box.axes, space.modes, space.grids, space.place).maps
        for maps, weights in zip(each, walls.wall_weights(*where, order, counted), strict=True):
            if weights is not None:
                own: Any = [*inside[:axis], Dense(space.place(weights)), *inside[axis + 1 :]]
                maps.append(transforms.Transform(own, shape))
    return [transforms.by_field(maps) if maps else None for maps in each]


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
        self.edge = edge = space.seen_on({axis: walls.wall_grid(basis)})
        self.f = f if grid.size > 1 else f.on(edge)
        self.x = self._moved(space.x, edge.x)
        self.direction = torch.zeros_like(self.x)
        self.direction[axis if space.box.dimensions > 1 else slice(None)] = 1
        self.inputs = [input_of(words, space, edge) for words in inputs]
        self.slopes = [input_of((word, *words), space, edge) for words in inputs]
        self.from_values, self.from_slopes = _projections(axis, order, space, edge.points)
        self.closed = grid.closed
        even = not f.reads_x and all(words.count(word) % 2 == 0 for words in inputs)
        mirrored = even and isinstance(grid, Grid) and space.walls is None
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
        return [
            self._with_ends(u, to(state.y, state.t))
            for u, to in zip(inputs, self.inputs, strict=True)
        ]

    def _with_slopes(self, state: State, inputs: Sequence[Values]) -> tuple[Values, Values]:
        zeros = torch.zeros_like(inputs[0])
        slopes = [self._with_ends(zeros, to(state.y, state.t)) for to in self.slopes]
        values, slope = jvp(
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
