"""An equation bound to N, K and a quadrature."""

from torch import nn

from .._bases.space import Space
from .._core.module import Placement
from .._core.per_path import PathAxis
from .._core.types import Quadrature, Shape
from .._noise.covariance import BoundNoise
from . import linear
from .bound import StratonovichCorrection
from .drift import Sum
from .free_field import FreeField
from .spde import SPDE
from .wall_terms import wall_terms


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
        has_rows: bool = False,
    ) -> None:
        drifts, pointwise = problem.listed_parts("drift"), problem.diffusion.pointwise
        local = pointwise and all(drift.is_local() for drift in drifts)
        self.space = space = Space(
            problem.basis_box,
            problem.fields,
            modes,
            quadrature,
            place,
            noise_modes if pointwise or problem.needs_grid() else None,
            allow_grid and problem.needs_grid() and local,
            PathAxis(paths, has_rows),
        )
        space.is_complex, parts = problem.is_complex, problem.listed_parts("linear")
        self.A = linear.bound(parts, space)
        # On the grid, each path would need a matrix of its own.
        space.on_grid &= self.A.is_diagonal and self.A.eigenvalues.dim() == 1
        self.noise = BoundNoise(problem.noise_channels(), noise_modes, space, problem.mixing())
        self.B = problem.diffusion.bound_to(space, self.noise)
        self.pointwise, self.B.paths = pointwise, space.paths
        space.free_field = FreeField(self.A, self.B, space)

        terms = [*(drift.bound_to(space) for drift in drifts), *wall_terms(parts, space)]
        if problem.calculus == "stratonovich":
            terms.append(StratonovichCorrection(self.B))
        self.F: nn.Module = terms[0] if len(terms) == 1 else Sum(terms)
