"""A formula in a solution, evaluated by the machinery that drifts and functionals use."""

import math
from collections.abc import Callable, Iterator
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._bases.domain import Domain
from .._bases.grids import Grids, Nodes, Points
from .._bases.lattice_space import space_for_formulas
from .._bases.lift import Lift
from .._bases.wall_data import WallData
from .._core.complex_pairs import Pair
from .._core.errors import InputError
from .._core.functions import shaped
from .._core.module import Placement
from .._core.per_path import PathAxis
from .._core.types import LinearMap, Scalar, Shape
from .._formulas.named_data import walls_of_potential
from .._formulas.scope import Scope
from .._operators.locations import arguments_on
from .saved_paths import SavedPaths

ScalarValues = Annotated[Tensor, "paths times *points"]
# The values of the frames that are evaluated at once.
_NUMBERS_AT_ONCE = 2**20
# A sphere's transforms work on products, so pairs are taken from the diagonals of small ones.
_PAIRS_AT_ONCE = 48
# By dimension, the fewest modes whose grid serves for an integral between walls.
_FEWEST_FOR_INTEGRALS = {1: 256, 2: 32, 3: 12}


class _RecordedWalls(WallData):
    """The walls' data as a solution has recorded them. Its user sets the frames' `amplitudes`."""

    amplitudes: Annotated[Tensor, "frames paths amplitudes"]

    def __init__(self, lift: Lift) -> None:
        self.lift = lift
        self.moves = True

    def through(self, apply: LinearMap) -> Callable[[Scalar | None], Tensor]:
        return lambda t: apply(self.amplitudes)


def scope_for(label: str, text: object, solution: SavedPaths) -> Scope:
    """The scope in which `text` is a formula about this solution."""
    names = solution._names
    used = names.used_by(label, text)
    whole = solution._joined()
    domain = solution._domain
    is_complex = whole.coefficients.is_complex()
    scope = Scope(whole.field_names, names.parameters, {}, domain, is_complex, names.definitions)
    for name, definition in names.definitions.items():
        # A file keeps a potential's walls only as they were written.
        if name in used and definition.boundary is not None and definition.walls is None:
            walls = walls_of_potential(name, definition.boundary, scope, domain)
            scope.definitions[name] = definition._replace(walls=walls)
    return scope


def grids_through(domain: Domain, points: Points) -> Grids:
    """The grids that have these points along each axis."""
    pairs = zip(domain.bases, points, strict=True)
    return [Nodes(x - basis.start, np.ones(x.shape[-1])) for basis, x in pairs]


def _modes_for_integrals(domain: Domain, modes: Shape) -> Shape:
    """The modes whose grid integrals are taken on. Between walls, its rule is only of order 2."""
    return tuple(
        max(count, _FEWEST_FOR_INTEGRALS[len(modes)])
        if domain.is_fast_along(axis) and not domain.extent_along(axis).periodic
        else count
        for axis, count in enumerate(modes)
    )


class SolutionFormula:
    """The formula `text` in the paths of a solution. Errors call it `label`.

    Attributes:
        formula: it as a function of the time, the points and the fields' values.
        space: where its inputs are read from the coefficients.
        walls: the data of the frames that were last given by `coefficients_at`, if there are any.
    """

    def __init__(self, label: str, text: object, solution: SavedPaths) -> None:
        real = solution._split()
        self.label = label
        self.text = text
        self._times = real.times
        self._expansion = real._expansion
        domain = self._expansion.domain
        self.formula = scope_for(label, text, solution).of_solution(label, text, domain)

        y = real.coefficients
        place = Placement(y.dtype, y.device)
        paths = PathAxis(domain.paths or real._names.rows)
        fields = len(real.field_names)
        space = space_for_formulas(domain, fields, real._modes, place, paths, real._bounds)
        space.is_complex = bool(real._is_split)
        space.integral_modes = _modes_for_integrals(domain, real._modes)
        lift = self._expansion.lift
        self.walls = None
        if lift is not None:
            self.walls = _RecordedWalls(Lift(domain, lift.lifted, lift.along))
        space.walls = self.walls
        if self.formula.facts.has_wick_powers:
            if real._names.free_field is None:
                raise InputError(
                    f"{label}={text!r} has wick or sunset, whose constants belong to the run and "
                    "are not saved. Evaluate it on what ts.solve returned, or subtract them "
                    "yourself."
                )
            space.free_field = real._names.free_field()
        self.space = space

    def _blocks(self, points: int) -> Iterator[slice]:
        """The frames that are evaluated at once. A formula in the time takes them one by one."""
        paths, frames = self._expansion.coefficients.shape[:2]
        facts = self.formula.facts
        numbers = max(points, self.space.fields * math.prod(self.space.integral_modes))
        count = max(_NUMBERS_AT_ONCE // (paths * numbers), 1)
        if facts.reads_t or facts.has_wick_powers:
            count = 1
        return (slice(first, first + count) for first in range(0, frames, count))

    def coefficients_at(self, frames: slice) -> Annotated[Tensor, "frames paths size"]:
        """The coefficients of these frames. The `walls` get the data of the same ones."""
        own = self._expansion.picked(times=frames)
        if self.walls is not None and own.lift is not None:
            self.walls.amplitudes = own.lift.amplitudes.transpose(0, 1)
        # Maps take the paths on the last axis but one.
        return own.coefficients.flatten(2).transpose(0, 1)

    def on(self, grids: Grids) -> ScalarValues:
        """Its values on the product of these grids."""
        target = self.space.seen_on(dict(enumerate(grids)))
        read = arguments_on(self.formula, self.space, target)
        fields = self._expansion.on(grids).flatten(2)
        blocks = []
        for frames in self._blocks(math.prod(target.points)):
            t = self._times[frames.start]
            y = self.coefficients_at(frames)
            inputs = [fields[:, frames].transpose(0, 1), *read(t, y)[1:]]
            (result,) = self.formula.evaluated(t, target.x, *map(target.unpack, inputs))
            shape = (*y.shape[:2], *target.points)
            if isinstance(result, Pair):
                parts = (shaped(self.label, part, shape, y) for part in (result.re, result.im))
                blocks.append(torch.complex(*parts).transpose(0, 1))
            else:
                blocks.append(shaped(self.label, result, shape, y).transpose(0, 1))
        return torch.cat(blocks, 1)

    def _on_product(self, points: Points) -> ScalarValues:
        return self.on(grids_through(self.space.domain, points))

    def at(self, points: Points) -> ScalarValues:
        """Its values at the points that a domain has checked."""
        if self.space.domain.radius is None:
            return self._on_product(points)
        (pairs,) = points
        pieces = np.array_split(pairs, math.ceil(pairs.shape[1] / _PAIRS_AT_ONCE), axis=1)
        return torch.cat([self._on_product(list(p)).diagonal(0, -2, -1) for p in pieces], -1)
