"""An equation bound to N, K and a quadrature."""

import copy

from torch import nn

from .._bases.space import Space
from .._core.module import Placement
from .._core.per_path import PathAxis
from .._core.types import Quadrature, Shape
from .._noise.covariance import BoundNoise
from . import linear
from .closed_walls import with_closed_walls
from .diffusion import StratonovichCorrection
from .drift import Sum
from .free_field import FreeField
from .spde import SPDE
from .wall_terms import WallForcing


def _goes_to_the_grid(problem: SPDE) -> bool:
    """Whether the diffusion is evaluated on the grid, or might as well be."""
    if problem.needs_grid():
        return True
    # σ·u works on either kind of state, so the other terms decide.
    drift_uses_grid = any(drift.uses_grid for drift in problem.listed_parts("drift"))
    return problem.diffusion.proportional and (drift_uses_grid or problem.domain.has_conditions)


def _total(terms: list[nn.Module]) -> nn.Module:
    return terms[0] if len(terms) == 1 else Sum(terms)


class Discretization:
    """A, F and B as they act on batched states.

    Nothing here outlives a solve, so an optimiser step never meets a stale factor.
    """

    def __init__(
        self,
        problem: SPDE,
        modes: Shape,
        noise_modes: Shape,
        quadrature: Quadrature,
        place: Placement,
        allow_grid: bool = False,
        paths: int = 1,
    ) -> None:
        """`paths` is the number of rows of the per-path values, and 1 if there are none.

        `allow_grid` lets the state be grid values, where that saves a transform in every step.
        """
        drifts = problem.listed_parts("drift")
        linear_parts = problem.listed_parts("linear")
        self.pointwise = problem.diffusion.pointwise
        is_local = self.pointwise and all(drift.is_local() for drift in drifts)
        space = self.space = Space(
            with_closed_walls(problem, paths),
            problem.fields,
            modes,
            quadrature,
            place,
            grid_modes=noise_modes if self.pointwise or problem.needs_grid() else None,
            prefer_grid=allow_grid and is_local and _goes_to_the_grid(problem),
            paths=PathAxis(paths),
        )
        space.is_complex = problem.is_complex

        self.A = linear.whole(linear_parts).bound_to(space)
        # On the grid, each path would need a matrix of its own.
        space.on_grid &= self.A.is_diagonal and self.A.eigenvalues.dim() == 1

        self.noise = BoundNoise(problem.noise_channels(), noise_modes, space, problem.mixing())
        self.B = problem.diffusion.bound_to(space, self.noise)
        space.free_field = FreeField(self.A, self.B, space)

        terms = [drift.bound_to(space) for drift in drifts]
        if problem.calculus == "stratonovich":
            terms.append(StratonovichCorrection(self.B))
        self._drift_terms = terms
        self.wall_forcing = WallForcing.of(linear_parts, space, problem.t_final)
        self.F = _total(terms if self.wall_forcing is None else [*terms, self.wall_forcing])

    def without_wall_forcing(self) -> "Discretization":
        """The same equation, but F lacks what the walls' data add through A and as a flux."""
        other = copy.copy(self)
        other.wall_forcing = None
        other.F = _total(self._drift_terms)
        return other
