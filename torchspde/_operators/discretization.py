"""An equation bound to N, K and a quadrature."""

import copy
import itertools

from torch import nn

from .._bases.space import Space
from .._core.errors import InputError, warn
from .._core.module import Placement
from .._core.per_path import PathAxis
from .._core.types import GridPoints, Quadrature, Shape
from .._noise.covariance import BoundNoise
from . import linear
from .close_modes import bound_with_exchange
from .closed_walls import with_closed_walls
from .dense_linear import DenseLinear
from .diffusion import StratonovichCorrection
from .drift import Sum
from .free_field import FreeField, SunsetOfField
from .noise_memory import memory_of
from .projected_square import square_corrections
from .spde import SPDE
from .term_spaces import term_spaces
from .wall_noise import quadrature_for
from .wall_terms import WallForcing


def _goes_to_the_grid(problem: SPDE) -> bool:
    """Whether the diffusion is evaluated on the grid, or might as well be."""
    if problem.needs_grid():
        return True
    # σ·u works on either kind of state, so the other terms decide.
    drift_uses_grid = any(drift.uses_grid for drift in problem.listed_parts("drift"))
    return problem.diffusion.proportional and (drift_uses_grid or problem.domain.has_conditions)


def _require_smooth_slopes(problem: SPDE) -> None:
    """Refuse a second derivative on the grid where the diffusivity jumps, since it has a delta."""
    listed = [getattr(drift, "words", ()) for drift in problem.listed_parts("drift")]
    if problem.diffusion.differentiates:
        listed += [term.words for term in problem.diffusion._terms()]
    if not any("lap" in words or words.count("dx") > 1 for words in itertools.chain(*listed)):
        return
    jumps = [own.bases[0]._has_jumps for own in problem.domain.by_field]
    message = (
        "Where the linear part's diffusivity jumps, so does the field's slope, and its second "
        "derivative has a delta that values on a grid miss. Write the term as the derivative of a "
        "flux, such as dx(u*u_x) - u_x^2 for u*u_xx, or smooth the jump with tanh."
    )
    if all(jumps):
        raise InputError(message)
    if any(jumps):
        # The derivative may be that of another field.
        warn(message)


def resolved_modes(problem: SPDE, modes: Shape, noise_modes: Shape) -> Shape:
    """The modes that a Galerkin grid must resolve, which may be those of the noise."""
    if problem.diffusion.pointwise or problem.needs_grid():
        return tuple(map(max, modes, noise_modes))
    return modes


def _total(terms: list[nn.Module]) -> nn.Module:
    return terms[0] if len(terms) == 1 else Sum(terms)


class Discretization:
    """A, F and B as they act on batched states.

    `space` has the quadrature's own grid. A polynomial term may be bound to one with fewer points.
    Nothing here outlives a solve, so an optimiser step never meets a stale factor.
    """

    # Whether a noise with memory is known to keep the norm. A run finds that out on a few modes.
    has_pathwise_rotation = False

    def __init__(
        self,
        problem: SPDE,
        modes: Shape,
        noise_modes: Shape,
        quadrature: Quadrature,
        place: Placement,
        allow_grid: bool = False,
        paths: int = 1,
        noise_power: int | None = None,
        points: GridPoints = (),
        sunset_of: SunsetOfField | None = None,
    ) -> None:
        """`paths` is the number of rows of the per-path values, and 1 if there are none.

        `allow_grid` lets the state be grid values, where that saves a transform in every step.
        `noise_power` is the scheme's, as in `term_spaces`, and `points` are a user's `grid`.
        """
        _require_smooth_slopes(problem)
        drifts = problem.listed_parts("drift")
        linear_parts = problem.listed_parts("linear")
        self.pointwise = problem.diffusion.pointwise
        is_local = self.pointwise and all(drift.is_local() for drift in drifts)
        space = self.space = Space(
            with_closed_walls(problem, paths),
            problem.fields,
            modes,
            quadrature_for(problem, quadrature, paths),
            place,
            grid_modes=resolved_modes(problem, modes, noise_modes),
            prefer_grid=allow_grid and is_local and _goes_to_the_grid(problem),
            paths=PathAxis(paths),
            points=points,
        )
        space.is_complex = problem.is_complex

        self.A = bound_with_exchange(linear.whole(linear_parts), space, problem.t_final)
        # On the grid, each path would need a matrix of its own.
        space.on_grid &= self.A.is_diagonal and self.A.eigenvalues.dim() == 1

        drifts = [part for drift in drifts for part in drift._parts(space)]
        own = term_spaces(problem, drifts, space, noise_modes, noise_power)
        channels = problem.noise_channels()
        self.noise = BoundNoise(channels, noise_modes, own.diffusion, problem.mixing())
        self.memory = memory_of(problem, place, paths)
        self.B = problem.diffusion.bound_to(own.diffusion, self.noise)
        if isinstance(self.A, DenseLinear):
            self.A.set_noise(self.B, self.B.additive and problem.diffusion.constant_in_time)
        space.free_field = FreeField(self.A, self.B, space, sunset_of, self.memory is None)

        terms = [drift.bound_to(each) for drift, each in zip(drifts, own.drifts, strict=True)]
        if problem.calculus == "stratonovich" and self.memory is None:
            terms.append(StratonovichCorrection(self.B))
            terms += square_corrections(self.B)
        self._drift_terms = terms
        self.wall_forcing = WallForcing.of(linear_parts, space, problem.t_final)
        self.F = _total(terms if self.wall_forcing is None else [*terms, self.wall_forcing])

    def without_wall_forcing(self) -> "Discretization":
        """The same equation, but F lacks what the walls' data add through A and as a flux."""
        other = copy.copy(self)
        other.wall_forcing = None
        other.F = _total(self._drift_terms)
        return other
