"""What the walls' data add to the drift of the solution less its lift."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from .._bases.space import Space
from .._bases.transforms import added
from .._bases.wall_data import WallData
from .._core.types import LinearMap, Scalar, Vector
from . import linear
from .blocks import Entries
from .derivatives import AXES
from .linear import LinearPart, Variables
from .state import State

# A function of the time, which takes None for 0.
AtTime = Callable[[Scalar | None], Vector]
# Stands in for an eigenvalue of 0 in a difference quotient, in units of 1/length².
_NEAR_ZERO = 1e-4


class Forcing(nn.Module):
    """A term of the drift that depends on the time alone."""

    def __init__(self, of_time: Callable[[Scalar], Tensor]) -> None:
        super().__init__()
        self.of_time = of_time

    def forward(self, state: State) -> Vector:
        return self.of_time(state.t) + torch.zeros_like(state.y)


def _difference_quotient(A: LinearPart, space: Space, variables: Variables, name: str) -> Entries:
    """The entries of (A − A with the variable `name` at 0)/that variable.

    Where the variable is 0, they are extrapolated from two small steps.
    """
    extent = space.domain.extents[0]
    step = _NEAR_ZERO / (extent.high - extent.low) ** 2
    is_zero = variables[name].abs() < step / 100
    at_zero = A.entries(space, variables | {name: torch.zeros_like(variables[name])})
    quotient: dict = {}
    for weight, distance in ((2.0, step), (-1.0, 2 * step)):
        values = torch.where(is_zero, -distance, variables[name])
        entries = A.entries(space, variables | {name: values})
        for coupling in entries.keys() | at_zero.keys():
            rise = entries.get(coupling, 0.0) - at_zero.get(coupling, 0.0)
            term = weight * rise / values[coupling.source]
            quotient[coupling] = quotient.get(coupling, 0.0) + term
    return dict(sorted(quotient.items()))


def _linear_part_of_lift(parts: Sequence[LinearPart], space: Space, walls: WallData) -> LinearMap:
    """The map from the amplitudes of the lift ℓ to Aℓ.

    That is A(0)ℓ + ((A − A(0))/Δ)(Δℓ), and likewise for ∂²/∂x² along each axis that has walls. The
    quotient acts with the basis's own walls, which settles what an A of higher order needs.
    """
    A = linear.whole(parts)
    lift = walls.lift
    points = space.axis_points
    place = space.place

    def term(entries: Entries, on_grid: LinearMap) -> LinearMap:
        apply = linear.from_entries(entries, space).apply
        return lambda amplitudes: apply(space.project(on_grid(amplitudes)))

    def applied_to_lift(name: str) -> LinearMap:
        if name == "lap":
            return lift.of_each(lambda part: part.under_own_operator(points, place))
        return lift.on(points, place, tuple(2 if name == axis else 0 for axis in AXES))

    read = {name for part in parts for name in getattr(part, "form", ("lap",))}
    extents = zip(AXES, space.domain.extents, strict=False)
    walled = [name for name, extent in extents if not extent.periodic]
    variables = linear.variables_of(space)
    maps = []
    for name in ("lap", *walled):
        if name in read:
            quotient = _difference_quotient(A, space, variables, name)
            maps.append(term(quotient, applied_to_lift(name)))
            variables = variables | {name: torch.zeros_like(variables[name])}
    rest = A.entries(space, variables)
    if not maps or any(e.requires_grad or e.is_meta or e.any() for e in rest.values()):
        maps.append(term(rest, lift.on(points, place)))
    return added(maps)


def _vanishes(apply: LinearMap, walls: WallData, space: Space) -> bool:
    """Whether a map of the amplitudes gives 0 at all times, and has no gradient to pass on."""
    amplitudes = walls(None)
    if walls.moves or amplitudes.requires_grad:
        # Any amplitudes with no pattern stand for all.
        amplitudes = space.place(torch.arange(1, walls.lift.size + 1).double().square().cos())
    result = apply(amplitudes)
    return not (result.requires_grad or result.is_meta or result.any())


class WallForcing(nn.Module):
    """Aℓ for the lift ℓ, plus what flows in through the walls that give a flux.

    The lift's rate of change is left out, since it belongs to a step.
    """

    def __init__(
        self, of_lift: AtTime | None, inflow: AtTime | None, lift_moves: bool, flux_moves: bool
    ) -> None:
        super().__init__()
        self._of_lift = of_lift
        self._inflow = inflow
        self.lift_moves = lift_moves
        self.moves = lift_moves or flux_moves

    @classmethod
    def of(cls, parts: Sequence[LinearPart], space: Space) -> "WallForcing | None":
        """That of an equation with these linear parts, or None if it is 0."""
        of_lift = None
        inflow = None
        lift_moves = False
        if space.walls is not None:
            apply = _linear_part_of_lift(parts, space, space.walls)
            if not _vanishes(apply, space.walls, space):
                of_lift = space.walls.through(apply)
                lift_moves = space.walls.moves
        fluxes = WallData.of(
            space.domain, space.fields, space.modes, space.place, space.paths, flux=True
        )
        if fluxes is not None:
            tested = fluxes.lift.of_each(lambda part: part.as_flux(space.place))
            inflow = fluxes.through(lambda amplitudes: space.encode(tested(amplitudes)))
        if of_lift is None and inflow is None:
            return None
        return cls(of_lift, inflow, lift_moves, fluxes is not None and fluxes.moves)

    def _sum(self, lift_time: Scalar | None, flux_time: Scalar | None) -> Vector:
        terms = []
        if self._of_lift is not None:
            terms.append(self._of_lift(lift_time))
        if self._inflow is not None:
            terms.append(self._inflow(flux_time))
        return sum(terms[1:], terms[0])

    def at(self, t: Scalar | None) -> Vector:
        """The forcing at the time `t`, or at 0 for None. Data that jump there have not yet."""
        return self._sum(t, t)

    def just_after(self, t: Scalar) -> Vector:
        """The same with a flux that has jumped, so that a pulse of whole steps is let in whole."""
        if self._inflow is None:
            return self.at(t)
        precision = torch.finfo(t.dtype)
        return self._sum(t, t * (1 + 32 * precision.eps) + precision.tiny)

    def forward(self, state: State) -> Vector:
        return self.at(state.t) + torch.zeros_like(state.y)


def projected_lift(space: Space) -> AtTime:
    """The lift as a state, at any time."""
    assert space.walls is not None
    on_grid = space.walls.lift.on(space.axis_points, space.place)
    return space.walls.through(lambda amplitudes: space.project(on_grid(amplitudes)))
