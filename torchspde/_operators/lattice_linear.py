"""The linear part of an equation with bounds, by finite differences on its lattice."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from .._bases.conditions import Wall
from .._bases.field_lift import Reading
from .._bases.grids import EXACT
from .._bases.interval_product import IntervalProduct
from .._bases.intervals import Periodic
from .._bases.lattice_space import LatticeSpace
from .._bases.space import Space
from .._bases.transforms import map_along
from .._bases.wall_data import wall_reading
from .._core.errors import InputError, warn
from .._core.types import Scalar, Values
from .blocks import Coupling
from .bound_linear import DiagonalLinear
from .derivatives import AXES
from .lattice_semigroup import ByPath, Walk, WalkStep
from .linear import LinearPart, variables_of

# From the middle of a stretch of time and the values at its start, to those at its end.
Semigroup = Callable[[Scalar, Values], Values]
# Squared wavenumbers, in units of 1/spacing², at which the symbol must be that of a diffusion.
_TRIED_SQUARES = ((0.003, 0.002, 0.005), (7.1, 4.3, 2.9))
_TOLERANCE = 1e-9
_TRIED_TIMES = 33
# Upwinding gets a warning once it has raised a diffusivity by this factor.
_MOST_UPWINDING = 1.1


class LinearCoefficients(NamedTuple):
    """∂u/∂t = Σ (diffusivity·∂²u − velocity·∂u) + Σ rate·(a field), by field and axis."""

    diffusivities: list[list[ByPath]]
    velocities: list[list[ByPath]]
    rates: dict[Coupling, ByPath]


def refuse_linear_part(fault: str, fix: str) -> NoReturn:
    raise InputError(
        f"With bounds, the linear part {fault}. It may have diffusion, advection, growth and "
        f"decay, with constant coefficients. {fix}"
    )


def _coefficients_of(part: LinearPart, space: LatticeSpace) -> LinearCoefficients:
    """Those of a linear part, from its symbol at a few wavenumbers. Any other kind is refused."""
    axes = len(space.modes)
    # Only on circles does every term with constant coefficients have a symbol.
    domain = IntervalProduct([Periodic()] * axes)
    one_mode = Space(domain, space.fields, (1,) * axes, "galerkin", EXACT, paths=space.paths)
    variables = variables_of(one_mode)
    units = np.array([grid.spacing**-2 for grid in space.lattice.grids])

    def symbol(squares: np.ndarray) -> dict[Coupling, ByPath]:
        values = {"lap": squares.sum(), **dict(zip(AXES, squares, strict=False))}
        given = {name: torch.full_like(like, -values[name]) for name, like in variables.items()}
        entries = part.entries(one_mode, given)
        return {key: entry.reshape(-1, 1).squeeze() for key, entry in entries.items()}

    zero = EXACT(0.0)
    rates = symbol(0 * units)
    along = [symbol(squares) for squares in np.diag(units)]
    diffusivities = []
    velocities = []
    for field in range(space.fields):
        own = Coupling(field, field)
        decays = [rates.get(own, zero) - entries.get(own, zero) for entries in along]
        turns = [along[axis].get(own._replace(axes=(axis,)), zero) for axis in range(axes)]
        diffusivities.append([decay / unit for decay, unit in zip(decays, units, strict=True)])
        velocities.append([-turn / unit**0.5 for turn, unit in zip(turns, units, strict=True)])
    found = LinearCoefficients(diffusivities, velocities, rates)
    for shares in _TRIED_SQUARES:
        squares = np.array(shares[:axes]) * units
        _require_symbol(found, squares, symbol(squares))
    _require_signs(found, space)
    return LinearCoefficients(
        [list(map(_as_column, own)) for own in diffusivities],
        [list(map(_as_column, own)) for own in velocities],
        {key: _as_column(rate) for key, rate in rates.items() if rate.requires_grad or rate.any()},
    )


def _as_column(values: Tensor) -> ByPath:
    return values[:, None] if values.dim() else values


@torch.no_grad()
def _require_symbol(
    found: LinearCoefficients, squares: np.ndarray, true: dict[Coupling, Tensor]
) -> None:
    """Refuse a symbol that is not the one of the coefficients `found`, at these wavenumbers."""
    for key, entry in true.items():
        terms = [found.rates.get(key, EXACT(0.0))]
        if key.target == key.source and not key.axes:
            terms += [
                -D * k2 for D, k2 in zip(found.diffusivities[key.target], squares, strict=True)
            ]
        elif key.target == key.source and len(key.axes) == 1:
            (axis,) = key.axes
            terms.append(-found.velocities[key.target][axis] * math.sqrt(squares[axis]))
        if ((entry - sum(terms)).abs() > _TOLERANCE * sum(map(abs, terms))).any():
            term = "a derivative of another field, as a wave or cross-diffusion does"
            if key.target == key.source:
                term = "a mixed, fractional or higher derivative"
            refuse_linear_part(f"cannot have {term}", "Leave that term out, or leave bounds out.")


def _require_signs(found: LinearCoefficients, space: LatticeSpace) -> None:
    if any((D < 0).any() for own in found.diffusivities for D in own):
        refuse_linear_part("cannot have a negative diffusivity", "Check the sign of lap.")
    for (target, source, _), rate in found.rates.items():
        if target != source and space.bounds.ranges[target].finite_bounds and (rate < 0).any():
            refuse_linear_part(
                "cannot take one field away from another that is bounded, which would cross them",
                "If the field is meant to be held at its bound, move that term to the drift.",
            )


class _WallSource(NamedTuple):
    """What a wall adds to a field in one step: its data times `weights` across the axis."""

    weights: Tensor
    data: Reading


class _AxisStep(NamedTuple):
    """The walk of one field along one negative axis."""

    axis: int
    walk: WalkStep
    sources: Sequence[_WallSource]


class LatticeLinear(DiagonalLinear):
    """A on a lattice. Its `eigenvalues` are those of each field's diffusion, growth and decay.

    Attributes:
        local_rates: The factors of its terms without derivatives, which a step leaves to the drift.
            A split between them and a drift that balances them would move the steady states.
    """

    _space: LatticeSpace

    def __init__(self, part: LinearPart, space: LatticeSpace, t_final: float) -> None:
        self._space = space
        self._coefficients = _coefficients_of(part, space)
        self.local_rates = self._coefficients.rates
        self._walks = [
            [self._walk(field, axis) for axis in range(len(space.modes))]
            for field in range(space.fields)
        ]
        self._require_walls_inside(t_final)
        each = torch.broadcast_tensors(*map(self._eigenvalues, range(space.fields)))
        self.eigenvalues = space.place.setup(torch.cat(each, -1))

    @property
    def diffusion_rates(self) -> Tensor:
        """The eigenvalues without growth and decay, by field and mode."""
        each = torch.broadcast_tensors(*map(self._of_diffusion, range(self._space.fields)))
        return self._space.place.setup(torch.stack(each, -2))

    def _eigenvalues(self, field: int) -> Tensor:
        return self.local_rates.get(Coupling(field, field), EXACT(0.0)) + self._of_diffusion(field)

    def _of_diffusion(self, field: int) -> Tensor:
        space = self._space
        total = EXACT(0.0)
        by_axis = space.domain.of_field(field).axis_eigenvalues(space.modes)
        for walk, eigenvalues in zip(self._walks[field], by_axis, strict=True):
            phases = (-eigenvalues.detach()).clamp(min=0).sqrt() * walk.grid.spacing
            decay = (1 - phases.cos()).flatten(-len(space.modes))
            total = total - 2 * walk.spread * decay
        return total

    def _walk(self, field: int, axis: int) -> Walk:
        """Central differences, with just enough more diffusion to keep both rates at least 0."""
        domain = self._space.domain
        grid = self._space.lattice.grids[axis]
        diffusivity = self._coefficients.diffusivities[field][axis]
        velocity = self._coefficients.velocities[field][axis]
        least = velocity.abs() * grid.spacing / 2
        if (least > _MOST_UPWINDING * diffusivity).any():
            warn(
                f"With bounds, advection along {'xyz'[axis]} spreads the solution as a diffusivity "
                f"of {least.max():.3g} would, which is more than the equation has. That is half "
                "the speed times the spacing of the points, so more modes lower it."
            )
        spread = torch.where(least > diffusivity, least, diffusivity) / grid.spacing**2
        basis = domain.of_field(field).bases[axis]
        left, right = (domain.condition_at(field, axis, side).is_flux for side in range(2))
        return Walk(spread, velocity / (2 * grid.spacing), grid, basis, (left, right))

    def _data(self, wall: Wall) -> Reading:
        """A wall's data as a function of time, at the ends of the lattice's lines."""
        space = self._space
        points = list(space.lattice.points)
        points[wall.axis] = np.array([space.domain.extents[wall.axis][wall.side]])
        return wall_reading(wall, points, space.place, space.paths)

    @torch.no_grad()
    def _require_walls_inside(self, t_final: float) -> None:
        space = self._space
        times = np.linspace(0, t_final, _TRIED_TIMES if space.domain.has_moving_walls else 1)
        for field, own in enumerate(space.bounds.ranges):
            for axis, walk in enumerate(self._walks[field]):
                held = [side for side, robin in enumerate(walk.robins or ()) if robin is None]
                for side in held:
                    data = self._data(
                        Wall(axis, side, space.domain.condition_at(field, axis, side))
                    )
                    values = torch.stack([data(t) for t in space.place(times)]).flatten()
                    excess = (values - own.clipped(values)).abs()
                    if not values.is_meta and excess.max() > 1e-6 * values.abs().max():
                        raise InputError(
                            f"A wall holds the value {values[excess.argmax()]:g}, which is outside "
                            f"the bounds {own.describe('u')}. Give it a value inside them, or "
                            "another condition such as boundary: neumann."
                        )

    def _axis_steps(self, field: int, time: float) -> list[_AxisStep]:
        space = self._space
        axes = len(space.modes)
        walls = [wall for wall in space.domain.walls(field) if not wall.condition.is_zero]
        steps = []
        for axis, walk in enumerate(self._walks[field]):
            if not (walk.spread.any() or walk.spread.requires_grad):
                continue
            step = walk.step(time, space.place, axes)
            across = [-1 if each == axis else 1 for each in range(axes)]
            sources = [
                _WallSource(step.from_walls[wall.side].unflatten(-1, across), self._data(wall))
                for wall in walls
                if wall.axis == axis
            ]
            steps.append(_AxisStep(axis - axes, step, sources))
        return steps

    def semigroup(self, time: float) -> Semigroup:
        """What diffusion, advection and the walls do in this `time`, one axis after another."""
        space = self._space
        by_field = [self._axis_steps(field, time) for field in range(space.fields)]

        has_transform = any(step.walk.has_transform for steps in by_field for step in steps)

        def advance(t: Scalar, values: Values) -> Values:
            fields = []
            for steps, flat in zip(by_field, values.chunk(space.fields, -1), strict=True):
                u = flat.unflatten(-1, space.points)
                for axis, walk, sources in steps:
                    u = map_along(walk.apply, u, axis)
                    for weights, data in sources:
                        u = u + weights * data(t)
                fields.append(u.flatten(-len(space.points)))
            values = fields[0] if len(fields) == 1 else torch.cat(fields, -1)
            if has_transform:
                return space.bounds.of_series(values, None, space.modes)
            return space.bounds.snapped(values)

        return advance
