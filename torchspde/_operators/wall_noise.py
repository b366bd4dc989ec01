"""Conserved noise that is not 0 on a Dirichlet wall.

Its projection ⟨∂f, eᵢ⟩ = −⟨f, ∂eᵢ⟩ needs f on the wall, where the collocation grid has no point.
"""

import torch
from torch import Tensor

from .._bases.grids import EXACT
from .._bases.held_walls import at_held_walls
from .._bases.space import Space
from .._core.per_path import PathAxis
from .._core.types import Quadrature
from .._noise.wiener import QWiener
from .derivatives import AXES
from .diffusion import Term
from .pointwise import GridFunction
from .spde import SPDE

# Shares of the run at which a factor is read.
_MOMENTS = (0.0, 0.37, 1.0)


def _held_axes(problem: SPDE, term: Term) -> list[int]:
    """The axes with Dirichlet walls along which the term is differentiated."""
    words = (term.outer or "").split()
    held = [axis for axis, basis in enumerate(problem.domain.bases) if basis.holds_a_value]
    return [axis for axis in held if AXES[axis] in words or "div" in words]


def _noise_vanishes(noise: QWiener, problem: SPDE, axis: int) -> bool:
    return noise.own_box(problem.domain).bases[axis].holds_a_value


@torch.no_grad()
def _factor_vanishes(problem: SPDE, term: Term, paths: int) -> bool:
    """Whether the term's factor is 0 on the Dirichlet walls, as u² is if they have no data."""
    if isinstance(term.function, Tensor):
        return term.is_zero
    if term.words or (term.facts is not None and not term.facts.is_local):
        return False
    domain = problem.domain
    modes = (2,) * domain.mode_axes
    space = Space(domain, problem.fields, modes, "galerkin", EXACT, paths=PathAxis(paths))
    space.is_complex = problem.is_complex
    factor = GridFunction("The diffusion", term.function, term.form, space)  # type: ignore[arg-type]
    on_wall = at_held_walls(space)
    state = EXACT(torch.full((paths, space.size), 0.3))
    for moment in _MOMENTS:
        t = EXACT(moment * problem.t_final)
        sizes = factor(t, space.values(state, t).where(~on_wall, space.values(0 * state, t))).abs()
        if (sizes * on_wall > 1e-8 * sizes.nan_to_num(0.0).max()).any():
            return False
    return True


def quadrature_for(problem: SPDE, asked: Quadrature, paths: int) -> Quadrature:
    """The quadrature that was `asked` for, unless the noise needs the Galerkin grid's walls."""
    if asked == "galerkin" or not problem.diffusion.differentiates or not problem.domain.is_fast:
        return asked
    noises = problem.listed_parts("noise")
    for term in problem.diffusion._terms():
        axes = _held_axes(problem, term)
        vanishes = all(_noise_vanishes(noise, problem, axis) for noise in noises for axis in axes)
        reaches_wall = axes and (term.noise_words or not vanishes)
        if reaches_wall and not _factor_vanishes(problem, term, paths):
            return "galerkin"
    return asked
