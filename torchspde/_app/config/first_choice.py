"""The scheme that the command takes when none is named, unless it would be warned of.

Each takes the increments alone, so that a dataset's noise determines its solutions. Stored configs
name no scheme, so the choice for an equation that a release could solve can never change.
"""

import math

from ..._core.types import JsonDict
from ..._operators.spde import SPDE
from ..._runs.scheme_choice import default_scheme, needs_own_scheme
from ..._schemes.base import Stepper
from . import groups


def as_config(scheme: Stepper) -> JsonDict:
    """The name and the options of a scheme that the rule has chosen."""
    by_class = {name.replace("_", ""): name for name in groups.options("scheme")}
    content: JsonDict = {"name": by_class[type(scheme).__name__.lower()]}
    if vars(scheme).get("exact_variance"):
        content["exact_variance"] = True
    return content


def _is_of_the_papers_kind(problem: SPDE) -> bool:
    """Whether the paper's theory covers the equation, and each field has a noise of its own."""
    diffusion = problem.diffusion
    is_papers_diffusion = diffusion.pointwise or diffusion.takes_coefficients
    return is_papers_diffusion and problem.mixing() is None and problem.outside_theory() is None


def milstein_type(problem: SPDE) -> str:
    """The name of the scheme of order 1 that suits the problem."""
    if not _is_of_the_papers_kind(problem):
        return "strang"
    return "dfmm" if problem.diffusion.pointwise else "cdfm"


def _has_many_derivative_noises(problem: SPDE) -> bool:
    """Whether it has conserved or transport noise of several modes, which rarely commutes."""
    diffusion = problem.diffusion
    modes = problem.finite_noise_modes()
    has_many_modes = modes is None or math.prod(modes) > 1
    return diffusion.differentiates and not diffusion.additive and has_many_modes


def takes_default(problem: SPDE) -> bool:
    """Whether it is of a kind that the paper's schemes are not made for, and no release solved."""
    return problem._memory is not None or needs_own_scheme(problem)


def first_choice(problem: SPDE) -> JsonDict:
    """The config of the scheme: its name and its options."""
    if takes_default(problem):
        return as_config(default_scheme(problem))
    # Strang would gain no order, and pay an evaluation of B′ per noise mode to leave Itô's form.
    if problem.calculus == "ito" and _has_many_derivative_noises(problem):
        return {"name": "exponential_euler"}
    if not problem.diffusion.additive:
        return {"name": milstein_type(problem)}
    # Where A makes the modes oscillate, nothing damps the drift's error.
    needs_accurate_drift = problem.couples_modes() or problem.diffusion.is_zero
    if needs_accurate_drift and not _is_of_the_papers_kind(problem):
        return {"name": "etdrk4", "exact_variance": True}
    return {"name": "exponential_euler", "exact_variance": True}
