"""Fields that have no spatial derivative, and that Dirichlet walls would hold at 0 all the same.

Such a field is an ordinary equation at each point, and needs no walls. Sines serve it only if it
is 0 there of itself.
"""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from .._bases.conditions import Value
from .._bases.grids import EXACT
from .._bases.held_walls import at_held_walls
from .._bases.space import Space
from .._core.functions import Call
from .._core.interruptions import REFUSALS, suppress_errors
from .._core.module import placed
from .._core.per_path import PathAxis
from .._noise.wiener import QWiener, ScalarWiener
from .._operators.derivatives import WORDS
from .._operators.initial import Profile
from .._operators.path_values import row_count
from .._operators.spde import SPDE
from . import grammar
from .deltas import without_deltas
from .jump_clocks import JumpClocks
from .keys import Spec, each_field
from .scope import Scope
from .tree import (
    ONE,
    ZERO,
    At,
    Derivative,
    Field,
    Integral,
    Name,
    Node,
    Projection,
    Spectral,
    contains,
    substituted,
    walk,
)
from .walls import Walls

_MODES = 8
# A smaller share of a function's largest value counts as 0 at a wall.
_LEAST_SHARE = 1e-3
# Shares of the run at which the terms are read.
_MOMENTS = (0.0, 0.37, 1.0)
# A function may refuse points that the run itself never gives it.
_REFUSALS = (*REFUSALS, TypeError)


def has_derivative(tree: Node) -> bool:
    """Whether it has one, other than in a value that `at` reads."""
    values: dict[Node, Node] = {node: ONE for node in walk(tree) if isinstance(node, At)}
    tree = substituted(tree, values)
    return contains((Derivative, Spectral), tree) or tree.reads(WORDS)


def has_own_modes(noise: QWiener) -> bool:
    """Whether a noise is the same whatever walls the solution has."""
    return isinstance(noise, ScalarWiener) or noise.basis is not None


class IdleWalls:
    """Finds the fields of a `problem` that its walls hold at 0 for no reason.

    Attributes:
        is_pointwise: Whether no field has a spatial derivative.
    """

    def __init__(
        self, problem: SPDE, spec: Spec, linear: Sequence[Node], scope: Scope, walls: Walls
    ) -> None:
        self._problem = problem
        self._domain = problem.domain
        self._scope = scope
        self._walls = walls
        self._fields = list(scope.fields)
        names = ["dW", *(f"dW_{field}" for field in self._fields)]
        self._noises = [name for name in names if not scope.is_taken(name)]
        of_drift = grammar.of_solution(self._domain, self._fields)
        of_diffusion = grammar.of_diffusion(self._domain, self._fields, self._noises)
        drift = each_field("drift", spec.drift, self._fields)
        given = 1 if spec.diffusion is None and spec.noise is not None else spec.diffusion
        diffusion = each_field("diffusion", given, self._fields)
        self._linear = list(linear)
        self._drift = [scope.parse(label, text, of_drift) for label, text in drift]
        self._diffusion = [scope.parse(label, text, of_diffusion) for label, text in diffusion]
        self._jumps = JumpClocks(spec.jumps, scope, self._domain).as_sources()
        self._trees = [*self._linear, *self._drift, *self._diffusion, *self._jumps]
        self.is_pointwise = not any(map(has_derivative, self._trees))

    def _has_no_derivative(self, field: int) -> bool:
        if any(map(has_derivative, self._trees[field :: len(self._fields)])):
            return False
        derivatives = (node for node in walk(*self._trees) if isinstance(node, Derivative))
        return not any(node.reads([self._fields[field]]) for node in derivatives)

    def _is_zero_at_walls(self, field: int) -> bool:
        domain = self._domain
        axes = range(domain.mode_axes)
        walled = [axis for axis in axes if not domain.extent_along(axis).periodic]
        conditions = [
            domain.condition_at(field * self._scope.parts + part, axis, side)
            for part in range(self._scope.parts)
            for axis in walled
            for side in ((1,) if domain.has_own_points and axis == 0 else (0, 1))
        ]
        return all(isinstance(each, Value) and each.is_zero for each in conditions)

    def _at_walls(self, field: int, tree: Node) -> Node:
        """The formula with 0 for what vanishes at this field's walls, and 1 for what does not."""
        values: dict[Node, Node] = {Name(name): ONE for name in self._noises}
        for other, name in enumerate(self._fields):
            values[Field(name)] = ZERO if other == field or self._is_zero_at_walls(other) else ONE
        values |= {node: ONE for node in walk(tree) if isinstance(node, Integral | At | Projection)}
        return substituted(without_deltas(tree), values)

    @functools.cached_property
    def _space(self) -> Space:
        """A small grid with points on the walls."""
        domain = self._walls.frame
        modes = domain.limit_modes([_MODES] * domain.mode_axes)
        paths = PathAxis(row_count(self._problem))
        space = Space(domain, self._problem.fields, modes, "galerkin", EXACT, paths=paths)
        space.is_complex = self._problem.is_complex
        return space

    @functools.cached_property
    def _zeros(self) -> Tensor:
        """The values on that grid of fields that are 0."""
        space = self._space
        return space.to_values(EXACT(torch.zeros(space.paths.count, space.size)))

    def _sources(self, field: int) -> list[Tensor]:
        """Each term of a field, on the grid and with the fields as they are at its walls."""
        problem = self._problem
        space = self._space
        trees = [self._drift[field], *self._jumps[field :: len(self._fields)]]
        if self._linear[field].reads(self._fields):
            trees.append(self._linear[field])
        noises = problem.listed_parts("noise")
        if has_own_modes(noises[field * self._scope.parts % len(noises)]):
            trees.append(self._diffusion[field])
        zeros = self._zeros
        sources = []
        for tree in trees:
            each = [self._at_walls(field, tree)] * len(self._fields)
            formulas = self._scope.formulas("problem.drift", each, space.domain)
            for moment in _MOMENTS if "t" in tree.names else _MOMENTS[:1]:
                with suppress_errors(*_REFUSALS):
                    values = formulas(EXACT(moment * problem.t_final), space.x, space.unpack(zeros))
                    sources.append(space.pack("drift", values, zeros))
        return sources

    def _reaches_wall(self, field: int, values: Tensor) -> bool:
        sizes = values.abs().nan_to_num(0.0, 0.0)
        inside, at_walls = (
            each.unflatten(-1, (len(self._fields), -1))[..., field, :].amax(-1)
            for each in (sizes, sizes * at_held_walls(self._space))
        )
        return bool((at_walls > _LEAST_SHARE * inside).any())

    @torch.no_grad()
    def starts_off_zero(self, field: int) -> bool:
        """Whether a field's initial value is a function that is not 0 at the walls."""
        initial = self._problem.initial
        if isinstance(initial, Profile):
            with suppress_errors(*_REFUSALS):
                return self._reaches_wall(field, self._point_values(initial))
        return False

    def _point_values(self, initial: Profile) -> Tensor:
        """Its values on the grid. It is not projected, or a narrow one would ring at the walls."""
        space = self._space
        if isinstance(initial.profile, Tensor):
            return space.sample("initial", initial.profile)
        profile = Call("initial", placed(initial.profile, space.place), ("x",))
        return space.pack("initial", profile(space.x), self._zeros)

    @torch.no_grad()
    def _is_driven_off_zero(self, field: int) -> bool:
        return any(self._reaches_wall(field, source) for source in self._sources(field))

    def held_fields(self) -> list[int]:
        """Those with no derivative that Dirichlet walls keep from their right values."""
        return [
            field
            for field in range(len(self._fields))
            if self._walls.has_plain_dirichlet(field)
            and self._has_no_derivative(field)
            and (self.starts_off_zero(field) or self._is_driven_off_zero(field))
        ]
