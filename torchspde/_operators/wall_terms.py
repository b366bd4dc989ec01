"""What the walls' data add to the drift of the solution less its lift."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from .._bases.space import Space
from .._bases.wall_data import WallData
from .._core.types import LinearMap, Scalar, Vector
from .lift_action import AtTime, LiftAction
from .linear import LinearPart
from .state import State


class Forcing(nn.Module):
    """A term of the drift that depends on the time alone."""

    def __init__(self, of_time: Callable[[Scalar], Tensor]) -> None:
        super().__init__()
        self.of_time = of_time

    def forward(self, state: State) -> Vector:
        return self.of_time(state.t) + torch.zeros_like(state.y)


def _vanishes(apply: LinearMap, walls: WallData, space: Space) -> bool:
    """Whether a map of the amplitudes gives 0 at all times, and has no gradient to pass on."""
    amplitudes = walls(None)
    if walls.moves or amplitudes.requires_grad:
        # Any amplitudes with no pattern stand for all.
        amplitudes = space.place(torch.arange(1, walls.lift.size + 1).double().square().cos())
    result = apply(amplitudes)
    return not (result.requires_grad or result.is_meta or result.any())


def _terms_of_lift(parts: Sequence[LinearPart], space: Space, t_final: float) -> list[AtTime]:
    """Aℓ and what closed walls hold back of it, as far as those are not 0."""
    if space.walls is None:
        return []
    action = LiftAction(parts, space, t_final)
    terms = [action.held_back(axis) for axis in range(space.domain.mode_axes)]
    apply = action.of_amplitudes()
    if not _vanishes(apply, space.walls, space):
        terms.append(space.walls.through(apply))
    terms += [part._terms_of_lift(space) for part in parts]
    return [term for term in terms if term is not None]


class WallForcing(nn.Module):
    """Aℓ for the lift ℓ, plus what flows in through the walls that give a flux.

    The lift's rate of change is left out, since it belongs to a step.
    """

    def __init__(
        self, of_lift: Sequence[AtTime], inflow: AtTime | None, lift_moves: bool, flux_moves: bool
    ) -> None:
        super().__init__()
        self._of_lift = of_lift
        self._inflow = inflow
        self.lift_moves = lift_moves
        self.moves = lift_moves or flux_moves

    @classmethod
    def of(cls, parts: Sequence[LinearPart], space: Space, t_final: float) -> "WallForcing | None":
        """That of an equation with these linear parts, or None if it is 0."""
        of_lift = _terms_of_lift(parts, space, t_final)
        lift_moves = bool(of_lift) and space.walls is not None and space.walls.moves
        inflow = None
        fluxes = WallData.of(
            space.domain, space.fields, space.modes, space.place, space.paths, flux=True
        )
        if fluxes is not None:
            tested = fluxes.lift.of_each(lambda part: part.as_flux(space.place))
            inflow = fluxes.through(lambda amplitudes: space.encode(tested(amplitudes)))
        if not of_lift and inflow is None:
            return None
        return cls(of_lift, inflow, lift_moves, fluxes is not None and fluxes.moves)

    def _sum(self, lift_time: Scalar | None, flux_time: Scalar | None) -> Vector:
        terms = [term(lift_time) for term in self._of_lift]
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
