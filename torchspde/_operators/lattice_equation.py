"""An equation with bounds, as one stochastic differential equation for each point of a lattice."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from .._bases.interval_product import IntervalProduct
from .._bases.lattice_space import LatticeSpace
from .._bases.space import Space
from .._core.errors import InputError
from .._core.module import Placement
from .._core.per_path import PathAxis
from .._core.types import Shape, Values
from .._noise.covariance import BoundNoise
from . import linear
from .blocks import Coupling
from .diffusion import StratonovichCorrection, TermSum
from .diffusion.binding import bind_at_points
from .discretization import Discretization
from .drift import AffineDrift, Drift, PointwiseDrift, Sum
from .free_field import FreeField
from .lattice_linear import LatticeLinear, refuse_linear_part
from .spde import SPDE
from .state import State


def _is_taken_at_points(drift: Drift) -> bool:
    """Whether a term is values at the points, with no derivative but that of a potential."""
    if not isinstance(drift, PointwiseDrift):
        return isinstance(drift, AffineDrift)
    return drift.outer is None and all("invlap" in words for words in drift.words)


def _fault_of(problem: SPDE) -> str | None:
    """What keeps a problem off the lattice and the fix, if anything does."""
    terms = problem.diffusion._terms()
    if problem.is_complex:
        return "complex fields, which have no order. Leave bounds out"
    if not isinstance(problem.domain, IntervalProduct):
        return "a mesh, a sphere or an eigenbasis. Use an interval or a box, or leave bounds out"
    if problem._memory is not None:
        return (
            "a correlation_time or a hurst. Write a coloured noise as a field of its own that has "
            "no bounds, with linear: -f/tau, and multiply by that field in the drift"
        )
    clocks = problem.listed_parts("jumps")
    sizes = [term for clock in clocks for term in clock._terms(problem.default_placement)]
    if not all(map(_is_taken_at_points, sizes)):
        return "a jump that has derivatives or a delta. Write a bump that is a few cells wide"
    if problem.is_renormalised:
        return "wick or sunset, which are for fields that have no values at points"
    if any(term.outer for term in terms):
        return (
            "conserved noise, as in the Dean-Kawasaki equation: forcing it to stay inside would "
            "lose a part of its variance. Leave bounds out, and write sqrt(max(u, 0))"
        )
    if problem.diffusion.differentiates or problem.diffusion.takes_coefficients:
        return (
            "a diffusion that has derivatives, integrals or points, or that acts on coefficients. "
            "Give one that reads only t, x and the fields, or leave bounds out"
        )
    if not all(map(_is_taken_at_points, problem.listed_parts("drift"))):
        return (
            "a drift that has derivatives or a delta, or that acts on coefficients, nor with a "
            "wall that reads the solution. Move diffusion and advection to linear, and write a "
            "point source as a narrow bump. For other terms, leave bounds out"
        )
    return None


def require_lattice_form(problem: SPDE) -> None:
    """Refuse a problem whose terms cannot be kept within its bounds."""
    fault = _fault_of(problem)
    if fault is not None:
        raise InputError(f"bounds do not go with {fault}.")
    is_dense = any(part._is_dense for part in problem.listed_parts("linear"))
    if is_dense or not problem.domain.is_laplacian:
        refuse_linear_part(
            "cannot vary in space, and no wall can read the solution",
            "Move any term without derivatives to the drift. For the others, leave bounds out.",
        )


class _LocalRates(nn.Module):
    """The terms of the linear part that have no derivatives."""

    def __init__(self, rates: Mapping[Coupling, Tensor], space: LatticeSpace) -> None:
        super().__init__()
        self.rates = {coupling: space.place(rate) for coupling, rate in rates.items()}
        self.space = space

    def forward(self, state: State) -> Values:
        fields = state._on_grid(self.space).chunk(self.space.fields, -1)
        totals = [torch.zeros_like(field) for field in fields]
        for (target, source, _), rate in self.rates.items():
            totals[target] = totals[target] + rate * fields[source]
        return torch.cat(totals, -1)


class _AffineAtPoints(nn.Module):
    """An `AffineDrift` on the values themselves."""

    def __init__(self, drift: AffineDrift, space: LatticeSpace) -> None:
        super().__init__()
        self.constant = space.sample("AffineDrift: constant", drift.constant)
        self.slope = space.per_field("AffineDrift: slope", drift.slope)
        self.space = space

    def forward(self, state: State) -> Values:
        return self.constant + self.slope * state._on_grid(self.space)


def bound_term(drift: Drift, space: Space) -> nn.Module:
    """A term bound to any space. On a lattice it gives values at the points."""
    if isinstance(drift, AffineDrift) and isinstance(space, LatticeSpace):
        return _AffineAtPoints(drift, space)
    return drift.bound_to(space)


class _CorrectionFromInside(StratonovichCorrection):
    """Itô's correction, with its limit at a bound. That of √u is not 0 there, as b·b′ would be."""

    B: TermSum

    def forward(self, state: State) -> Values:
        B = self.B
        assert B.space.bounds is not None
        u = B.space.bounds.just_inside(B.argument(state))
        return 0.5 * B.column_derivatives(state.t, u, B(state.t, u))


class LatticeEquation(Discretization):
    """A, F and B on the values at the points. F includes the terms of A without derivatives.

    Attributes:
        has_drift: False if F is known to be 0.
        noisy_fields: Those whose diffusion is not known to be 0.
        entries_by_noise: For each noise and each field that it drives, the places of its factors
            in an evaluation of B, which has one for each term and field.
        t_final: The problem's.
    """

    space: LatticeSpace
    A: LatticeLinear
    B: TermSum

    def __init__(
        self, problem: SPDE, modes: Shape, noise_modes: Shape, place: Placement, paths: int = 1
    ) -> None:
        assert problem.bounds is not None
        space = LatticeSpace(
            problem.domain, problem.bounds, modes, place, PathAxis(paths), on_grid=True
        )
        self.space = space
        self.t_final = problem.t_final
        self.pointwise = problem.diffusion.pointwise
        self.memory = None
        self.wall_forcing = None
        self.A = LatticeLinear(linear.whole(problem.listed_parts("linear")), space, problem.t_final)

        diffusion = problem.diffusion
        self.noise = BoundNoise(problem.noise_channels(), noise_modes, space, problem.mixing())
        self.B = bind_at_points(diffusion._label, diffusion._terms(), space, self.noise)
        driven = [term.driven_fields(problem.fields) for term in diffusion._terms()]
        self.noisy_fields = set() if self.B.is_zero else set().union(*driven)
        self.entries_by_noise: dict[int, dict[int, list[int]]] = {}
        for index, term in enumerate([] if self.B.is_zero else diffusion._terms()):
            for field in driven[index]:
                entries = self.entries_by_noise.setdefault(term.source_of(field), {})
                entries.setdefault(field, []).append(index * problem.fields + field)
        space.free_field = FreeField(self.A, self.B, space, None, is_white=True)

        terms = [bound_term(drift, space) for drift in problem.listed_parts("drift")]
        if self.A.local_rates:
            terms.append(_LocalRates(self.A.local_rates, space))
        if problem.calculus == "stratonovich" and not diffusion.additive:
            terms.append(_CorrectionFromInside(self.B))
        self._drift_terms = terms
        self.has_drift = bool(terms)
        self.F = Sum(terms)
