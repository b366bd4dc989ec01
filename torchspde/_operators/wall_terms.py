"""What the walls' data add to the drift of the solution less its lift."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from .._bases.field_lift import added
from .._bases.space import Space
from .._bases.wall_data import WallData
from .._core.types import LinearMap, Scalar, Vector
from . import linear
from .blocks import Entries
from .derivatives import AXES
from .linear import LinearPart, Variables
from .state import State

# Stands in for an eigenvalue of 0 in a difference quotient, in units of 1/length².
_NEAR_ZERO = 1e-4


class Forcing(nn.Module):
    def __init__(self, of_time: Callable[[Scalar], Tensor]) -> None:
        super().__init__()
        self.of_time = of_time

    def forward(self, state: State) -> Vector:
        return self.of_time(state.t) + torch.zeros_like(state.y)


def _quotient(parts: Sequence[LinearPart], space: Space, at: Variables, word: str) -> Entries:
    """(A − A with the variable `word` at 0)/that variable."""
    least, shape = _NEAR_ZERO / space.domain.bases[0].length ** 2, at[word]
    base = linear.entries_of(parts, space, at | {word: torch.zeros_like(shape)})
    result: dict = {}
    for weight, step in ((2.0, least), (-1.0, 2 * least)):
        values = torch.where(shape.abs() < least / 100, -step, shape)
        entries = linear.entries_of(parts, space, at | {word: values})
        for coupling in entries.keys() | base.keys():
            rise = entries.get(coupling, 0.0) - base.get(coupling, 0.0)
            result[coupling] = result.get(coupling, 0.0) + weight * rise / values[coupling.source]
    return dict(sorted(result.items()))


def _of_lift(parts: Sequence[LinearPart], space: Space, walls: WallData) -> LinearMap:
    """A applied to the lift ℓ, as A(0)ℓ + ((A − A(0))/Δ)(Δℓ), and likewise axis by axis.

    The quotient acts with the basis's own walls, which settles what an A of higher order needs.
    """
    points, place, at, maps = space.axis_points, space.place, linear.variables_of(space), []

    def term(entries: Entries, on_grid: LinearMap) -> LinearMap:
        apply = linear.from_entries(entries, space).apply
        return lambda amplitudes: apply(space.project(on_grid(amplitudes)))

    used = {word for part in parts for word in getattr(part, "form", ("lap",))}
    walled = [
        word
        for word, extent in zip(AXES, space.domain.extents, strict=False)
        if not extent.periodic
    ]
    for word in [word for word in ("lap", *walled) if word in used]:
        if word == "lap":
            second = walls.lift.of_each(lambda part: part.under_own_operator(points, place))
        else:
            second = walls.lift.on(points, place, tuple(2 * (word == each) for each in AXES))
        maps.append(term(_quotient(parts, space, at, word), second))
        at = at | {word: torch.zeros_like(at[word])}
    rest = linear.entries_of(parts, space, at)
    if not maps or any(e.requires_grad or e.is_meta or e.any() for e in rest.values()):
        maps.append(term(rest, walls.lift.on(points, place)))
    return added(maps)


def wall_terms(parts: Sequence[LinearPart], space: Space) -> list[nn.Module]:
    """All but the lift's rate of change, which belongs to a step."""
    terms: list[nn.Module] = []
    if space.walls is not None:
        terms.append(Forcing(space.walls.through(_of_lift(parts, space, space.walls))))
    where = space.domain, space.fields, space.modes, space.place, space.paths
    if (fluxes := WallData.of(*where, flux=True)) is not None:
        inflow = fluxes.lift.of_each(lambda part: part.as_flux(space.place))
        terms.append(Forcing(fluxes.through(lambda amplitudes: space.encode(inflow(amplitudes)))))
    return terms


def projected_lift(space: Space) -> Callable[[Scalar], Vector]:
    assert space.walls is not None
    on_grid = space.walls.lift.on(space.axis_points, space.place)
    return space.walls.through(lambda amplitudes: space.project(on_grid(amplitudes)))
