"""The second condition at a `slope` wall of an equation like Cahn–Hilliard's.

A fourth-order equation needs two conditions at a wall. Where the drift has a diffusive flux of its
own, as in ∂ₜu = Δ(u³ − u − κΔu), the slope is a contact angle and the second is that nothing
crosses the wall. With a slope of 0, that is the same as the modes' own condition for Δu.
"""

import torch

from .._bases.conditions import Flux, Slope, Wall
from .._bases.domain import Domain
from .._bases.grids import EXACT
from .._bases.space import Space
from .._core.per_path import PathAxis
from . import linear
from .derivatives import AXES
from .drift import Drift, PointwiseDrift
from .facts import facts_of
from .spde import SPDE

# An eigenvalue of the Laplacian, in units of 1/length², at which the highest order of A rules.
_FAR = -1e14


def _has_diffusive_flux(drift: Drift, field: int) -> bool:
    """Whether a field's term is Δf, or the divergence of something with a derivative."""
    if not isinstance(drift, PointwiseDrift) or drift.outer is None:
        return False
    facts = facts_of(drift.function)
    if facts is not None and facts.zero_fields[field]:
        return False
    return drift.outer == "lap" or any(set(words) <= {*AXES, "lap"} for words in drift.words)


def _sloped_walls(domain: Domain, field: int) -> list[Wall]:
    walls = domain.walls(field)
    return [w for w in walls if isinstance(w.condition, Slope) and not w.condition.is_zero]


@torch.no_grad()
def _fourth_order_fields(problem: SPDE, paths: int) -> set[int]:
    """The fields on which A has at least the fourth order."""
    domain = problem.domain.without_conditions()
    modes = domain.limit_modes([1] * domain.mode_axes)
    space = Space(domain, problem.fields, modes, "galerkin", EXACT, paths=PathAxis(paths))
    space.is_complex = problem.is_complex
    A = linear.whole(problem.listed_parts("linear"))
    variables = linear.variables_of(space)
    far = _FAR / (domain.extents[0].high - domain.extents[0].low) ** 2
    nearer, farther = (
        A.entries(space, {name: torch.full_like(v, value) for name, v in variables.items()})
        for value in (far, 2 * far)
    )
    return {
        key.target
        for key, entry in nearer.items()
        if key.target == key.source and (farther[key].abs() > 3.9 * entry.abs()).any()
    }


def with_closed_walls(problem: SPDE, paths: int) -> Domain:
    """The problem's domain, with a flux of 0 beside each slope that is a contact angle.

    `paths` is the number of rows of its per-path values.
    """
    domain = problem.domain
    drifts = problem.listed_parts("drift")
    closed = {
        field
        for field in range(problem.fields)
        if _sloped_walls(domain, field) and any(_has_diffusive_flux(d, field) for d in drifts)
    }
    if not closed or not domain.is_laplacian:
        return domain
    closed &= _fourth_order_fields(problem, paths)
    conditions = []
    for field in range(problem.fields):
        sloped = _sloped_walls(domain, field) if field in closed else []
        listed = domain.conditions[field % len(domain.conditions)]
        conditions.append([*(wall._replace(condition=Flux()) for wall in sloped), *listed])
    return domain.with_conditions(conditions)
