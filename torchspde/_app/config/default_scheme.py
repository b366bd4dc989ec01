"""The scheme that the command takes when none is named.

Each takes the increments alone, so that a dataset's noise determines its solutions.
"""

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


def default_scheme(problem: SPDE) -> dict[str, Any]:
    if not problem.diffusion.additive:
        return {"name": milstein_type(problem)}
    # Where A turns the modes, nothing damps the drift's error.
    if not _is_of_the_papers_kind(problem) and (problem.couples_modes() or not has_noise(problem)):
        return {"name": "etdrk4", "exact_variance": True}
    return {"name": "exponential_euler", "exact_variance": True}
