"""The scheme that the command takes when none is named.

Each takes the increments alone, so that a dataset's noise determines its solutions.
"""

import math
from typing import Any

from ..._operators.spde import SPDE
from ..._operators.terms import Terms
from ..._schemes.base import has_noise


def _is_of_the_papers_kind(problem: SPDE) -> bool:
    """Stored configs name no scheme, so the choice for these equations can never change."""
    mixed = problem.mixing() is not None or isinstance(problem.diffusion, Terms)
    return not mixed and problem.outside_theory() is None


def milstein_type(problem: SPDE) -> str:
    if not _is_of_the_papers_kind(problem):
        return "strang"
    return "dfmm" if problem.diffusion.pointwise else "cdfm"


def _has_many_derivative_noises(problem: SPDE) -> bool:
    """Conserved or transport noise, which as a rule commutes only if it has a single mode."""
    diffusion, modes = problem.diffusion, problem.finite_noise_modes()
    differentiates = isinstance(diffusion, Terms) and diffusion.differentiates
    return differentiates and not diffusion.additive and (modes is None or math.prod(modes) > 1)


def default_scheme(problem: SPDE) -> dict[str, Any]:
    # Strang would gain no order, and pay an evaluation of B′ per noise mode to leave Itô's form.
    if problem.calculus == "ito" and _has_many_derivative_noises(problem):
        return {"name": "exponential_euler"}
    if not problem.diffusion.additive:
        return {"name": milstein_type(problem)}
    # Where A turns the modes, nothing damps the drift's error.
    if not _is_of_the_papers_kind(problem) and (problem.couples_modes() or not has_noise(problem)):
        return {"name": "etdrk4", "exact_variance": True}
    return {"name": "exponential_euler", "exact_variance": True}
