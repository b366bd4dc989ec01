"""An equation bound to N, K and a quadrature."""

from torch import nn

from .._bases.space import Space
from .._module import Placement
from .._noise.wiener import BoundNoise
from .._per_path import PerPath
from .._types import Quadrature, Shape
from . import linear
from .bound import StratonovichCorrection
from .bound_linear import Diagonal
from .drift import Affine, Sum
from .spde import SPDE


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
        drifts, pointwise = problem.listed_parts("drift"), problem.diffusion.pointwise
        on_grid = allow_grid and problem.needs_grid() and all(d.is_local() for d in drifts)
        resolved = noise_modes if pointwise else None
        self.space = space = Space(
            problem.basis_box,
            problem.fields,
            modes,
            quadrature,
            place,
            resolved,
            on_grid,
            PerPath(paths),
        )
        self.A = Diagonal(linear.eigenvalues(problem.listed_parts("linear"), space), space)
        # On the grid, each path would need a matrix of its own.
        space.on_grid &= self.A.is_diagonal and self.A.eigenvalues.dim() == 1
        processes = problem.listed_parts("noise")
        self.noise = BoundNoise(processes * (problem.fields // len(processes)), noise_modes, space)
        self.B = problem.diffusion.bound_to(space, self.noise)
        self.pointwise, self.B.paths = pointwise, space.paths

        terms = [drift.bound_to(space) for drift in drifts]
        if space.boundary is not None:
            terms.append(_boundary_forcing(problem, space))
        if problem.calculus == "stratonovich":
            terms.append(StratonovichCorrection(self.B))
        self.F: nn.Module = terms[0] if len(terms) == 1 else Sum(terms)


def _boundary_forcing(problem: SPDE, space: Space) -> nn.Module:
    """A applied to the line between the boundary values. Its Laplacian is 0, so A acts as f(0)."""
    exact = Space(space.box, space.fields, space.modes, space.quadrature, space.place.setup)
    assert exact.boundary is not None
    at_zero = linear.eigenvalues(problem.listed_parts("linear"), space, at_zero=True)
    forcing = space.place(at_zero * exact.project(exact.boundary))
    return Affine(space.encode(forcing), space.place(0.0))
