"""The linear part applied to the lift ℓ, which does not meet the walls that the modes do.

For A = a(Δ), that is Aℓ = a(0)ℓ + ((a(Δ) − a(0))/Δ)(Δℓ). The quotient acts with the basis's own
walls, so an A of higher order gets their condition for Δu too, with zero data.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._bases.conditions import Wall
from .._bases.lift import Lift
from .._bases.space import Space
from .._bases.transforms import added
from .._bases.wall_data import WallData
from .._core.errors import InputError
from .._core.interruptions import suppress_errors
from .._core.types import LinearMap, Scalar, Vector
from . import linear
from .blocks import Entries
from .derivatives import AXES
from .linear import LinearPart, Variables

# A function of the time, which takes None for 0.
AtTime = Callable[[Scalar | None], Vector]
# Stands in for an eigenvalue of 0 in a difference quotient, in units of 1/length².
_NEAR_ZERO = 1e-4
_ROUNDING = 1e-10
# The weights of a fourth difference, which is 0 for a cubic.
_FOURTH_DIFFERENCE = (1, -4, 6, -4, 1)
# A smaller net slope through the walls, relative to their data, is the quadrature's error.
_LEAST_NET_SLOPE = 1e-5
_SAMPLED_TIMES = 14


class _Quotient(NamedTuple):
    """The `entries` of a difference quotient. They are 0 at the modes that `unbounded` marks."""

    entries: Entries
    unbounded: Entries


def _combined(terms: Sequence[tuple[float, Entries]]) -> Entries:
    """Σ weight·entries."""
    total: dict = {}
    for weight, entries in terms:
        for coupling, entry in entries.items():
            total[coupling] = total.get(coupling, 0.0) + weight * entry
    return dict(sorted(total.items()))


def _cancel(terms: Sequence[tuple[float, Entries]]) -> bool:
    """Whether Σ weight·entries is 0, to rounding."""
    sizes = _combined([(1.0, {key: e.abs() for key, e in own.items()}) for _, own in terms])
    return all((e.abs() <= _ROUNDING * sizes[key]).all() for key, e in _combined(terms).items())


def _limit(quotients: Sequence[Tensor], rounding: Tensor) -> tuple[Tensor, Tensor]:
    """The limit at 0 of a quotient known at 1, 2 and 4 small steps, and where it has none.

    It approaches that as a power of the step, which is 1 unless A is fractional.
    """
    near, middle, far = quotients
    change = near - middle
    is_telling = torch.minimum(change.abs(), (middle - far).abs()) > rounding
    ratio = (change / (middle - far)).detach()
    ratio = torch.where(is_telling & ((ratio - 0.5).abs() > 0.01), ratio, 0.5)
    diverges = ratio >= 1
    ratio = torch.where(diverges, 0.0, ratio)
    return torch.where(diverges, 0.0, near + change * ratio / (1 - ratio)), diverges


class LiftAction:
    """What A makes of the lift of `space`, in a run that ends at `t_final`."""

    def __init__(self, parts: Sequence[LinearPart], space: Space, t_final: float) -> None:
        assert space.walls is not None
        self.A = linear.whole(parts)
        self.space = space
        self.walls: WallData = space.walls
        self.t_final = t_final
        self.variables = linear.variables_of(space)
        self.read = {name for part in parts for name in getattr(part, "form", ("lap",))}
        extents = space.domain.extents
        self.axes = [name for name in AXES if name in self.variables]
        self.walled = [name for name in self.axes if not extents[AXES.index(name)].periodic]
        self.step = _NEAR_ZERO / (extents[0].high - extents[0].low) ** 2
        self.zeros = torch.zeros_like(self.variables["lap"])

    def entries(self, **changes: Tensor) -> Entries:
        """Those of A, with other values for some variables."""
        return self.A.entries(self.space, self.variables | changes)

    def _on_grid(self, name: str | None) -> LinearMap:
        """The map from amplitudes to ℓ, or to what the variable `name` stands for applied to ℓ."""
        lift = self.walls.lift
        points = self.space.axis_points
        place = self.space.place
        if name == "lap":
            return lift.of_each(lambda part: part.under_own_operator(points, place))
        return lift.on(points, place, tuple(2 if name == axis else 0 for axis in AXES))

    def _term(self, entries: Entries, on_grid: LinearMap) -> LinearMap:
        apply = linear.from_entries(entries, self.space).apply
        return lambda amplitudes: apply(self.space.project(on_grid(amplitudes)))

    def _constant_terms(self, entries: Entries, on_grid: LinearMap) -> list[LinearMap]:
        is_needed = any(e.requires_grad or e.is_meta or e.any() for e in entries.values())
        return [self._term(entries, on_grid)] if is_needed else []

    def _quotient_term(
        self, entries_at: Callable[[Tensor], Entries], values: Tensor, on_grid: LinearMap
    ) -> LinearMap:
        """The `_quotient`, applied to `on_grid`."""
        quotient = self._quotient(entries_at, values)
        if quotient.unbounded:
            self._require_no_net_slope(self._term(quotient.unbounded, on_grid))
        return self._term(quotient.entries, on_grid)

    def _quotient(self, entries_at: Callable[[Tensor], Entries], values: Tensor) -> _Quotient:
        """(a(v) − a(0))/v, for the variable v with these `values`."""
        is_zero = values.abs() < self.step / 100
        at_zero = entries_at(self.zeros)

        def quotient(distance: float) -> Entries:
            moved = torch.where(is_zero, -distance, values)
            rises = _combined([(1.0, entries_at(moved)), (-1.0, at_zero)])
            return {key: rise / moved[key.source] for key, rise in rises.items()}

        if is_zero.is_meta or not is_zero.any():
            return _Quotient(quotient(self.step), {})
        quotients = [quotient(steps * self.step) for steps in (1, 2, 4)]
        limits = {}
        unbounded = {}
        for key, near in quotients[0].items():
            rounding = _ROUNDING * (near.abs() + at_zero.get(key, 0 * near).abs() / self.step)
            limits[key], diverges = _limit([own[key] for own in quotients], rounding)
            if diverges.any():
                unbounded[key] = diverges.to(near)
        return _Quotient(limits, unbounded)

    @torch.no_grad()
    def _require_no_net_slope(self, net_slope: LinearMap) -> None:
        count = _SAMPLED_TIMES if self.walls.moves else 1
        for t in self.space.place(torch.linspace(0, self.t_final, count)):
            amplitudes = self.walls(t)
            scale = net_slope(torch.ones_like(amplitudes)).abs().max() * amplitudes.abs().max()
            if net_slope(amplitudes).abs().max() > _LEAST_NET_SLOPE * scale:
                raise InputError(
                    f"At t = {t.item():g} the walls' outward slopes do not add up to 0. Under a "
                    "power of the Laplacian below 1, the mean would then change infinitely fast. "
                    "Give what crosses the wall, as in {flux: 1}, or slopes that balance."
                )

    def _of_laplacian(self, entries_at: Callable[[Tensor], Entries]) -> list[LinearMap]:
        """The terms of an A whose entries are a function of the Laplacian's eigenvalues."""
        quotient = self._quotient_term(entries_at, self.variables["lap"], self._on_grid("lap"))
        return [quotient, *self._constant_terms(entries_at(self.zeros), self._on_grid(None))]

    def _with_sum(self, laplacian: Tensor) -> Entries:
        """The entries where one axis makes up the whole of this Laplacian."""
        others = dict.fromkeys(self.axes, self.zeros)
        return self.entries(**others | {"lap": laplacian, self.walled[0]: laplacian})

    def _is_isotropic(self) -> bool:
        """Whether A is a function of the Laplacian, though it is spelled by axis."""
        if len(self.axes) == 1:
            return True
        with suppress_errors(InputError):
            return _cancel([(1.0, self.entries()), (-1.0, self._with_sum(self.variables["lap"]))])
        return False

    def _is_polynomial(self) -> bool:
        """Whether A is one in the second derivatives across the walls, of up to the sixth order."""
        unit = self.variables["lap"].abs() + self.step
        with suppress_errors(InputError):
            terms = []
            for steps, weight in enumerate(_FOURTH_DIFFERENCE, -2):
                moved = {name: unit * steps * 0.7**i for i, name in enumerate(self.walled)}
                terms.append((float(weight), self.entries(**moved)))
            return _cancel(terms)
        return False

    def _part_on_grid(self, name: str | None, axis: int | None) -> LinearMap:
        """`_on_grid` for the part of ℓ from the walls of `axis`, or from the corners for None."""
        on_grid = self._on_grid(name)
        mask = self.space.place(self.walls.lift.belongs_to(axis))
        return lambda amplitudes: on_grid(amplitudes * mask)

    def _of_walls(self, name: str) -> list[LinearMap]:
        """The terms of the part of ℓ from the walls across one axis.

        Along the other axes that part is a sum of modes. Across, ∂² is Δ less their eigenvalues.
        """
        axis = AXES.index(name)
        along = self.variables["lap"] - self.variables[name]

        def entries_at(laplacian: Tensor) -> Entries:
            return self.entries(**{"lap": laplacian, name: laplacian - along})

        laplacian = self._part_on_grid("lap", axis)
        return [
            self._quotient_term(entries_at, self.variables["lap"], laplacian),
            *self._constant_terms(entries_at(self.zeros), self._part_on_grid(None, axis)),
        ]

    def _axis_by_axis(self) -> list[LinearMap]:
        """The terms where each variable has walls of its own, as in a sum of fractional powers."""
        terms = []
        done: Variables = {}
        for name in ("lap", *self.walled):
            if name in self.read:

                def entries_at(values: Tensor, name: str = name) -> Entries:
                    return self.entries(**done | {name: values})

                values = self.variables[name]
                terms.append(self._quotient_term(entries_at, values, self._on_grid(name)))
                done[name] = self.zeros
        return terms + self._constant_terms(self.entries(**done), self._on_grid(None))

    def _terms(self) -> list[LinearMap]:
        """The maps whose sum is Aℓ."""
        if not self.read & set(self.walled):
            return self._of_laplacian(lambda laplacian: self.entries(lap=laplacian))
        if self.zeros.is_meta:
            return self._axis_by_axis()
        if self._is_isotropic():
            return self._of_laplacian(self._with_sum)
        if not self._is_polynomial():
            return self._axis_by_axis()
        # The corners' function is straight along every axis.
        straight = self.entries(**dict.fromkeys(("lap", *self.walled), self.zeros))
        corners = self._constant_terms(straight, self._part_on_grid(None, None))
        return corners + [term for name in self.walled for term in self._of_walls(name)]

    def of_amplitudes(self) -> LinearMap:
        """The map from the amplitudes of the lift to Aℓ."""
        return added(self._terms())

    def held_back(self, axis: int) -> AtTime | None:
        """Minus what A's second order would carry through the closed walls across an axis."""
        space = self.space
        walls: list[list[Wall]] = [
            [wall for wall in space.domain.contact_angles(field) if wall.axis == axis]
            for field in range(space.fields)
        ]
        if not any(walls):
            return None
        lift = Lift(space.domain, [bool(own) for own in walls], space.modes, corners=False)
        tested = lift.of_each(lambda part: part.as_flux(space.place))

        def entries_at(laplacian: Tensor) -> Entries:
            across = dict.fromkeys(["lap", *self.axes[axis : axis + 1]], laplacian)
            return self.entries(**dict.fromkeys(self.axes, self.zeros) | across)

        entries = self._quotient(entries_at, self.zeros).entries
        of_closed = {key: -entry for key, entry in entries.items() if walls[key.target]}
        apply = linear.from_entries(of_closed, space).apply
        slopes = WallData(lift, walls, space.place, space.paths)
        return slopes.through(lambda amplitudes: apply(space.encode(tested(amplitudes))))
