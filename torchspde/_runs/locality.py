"""Diffusions that are given on the grid, but whose value at one point depends on others."""

import weakref

from .._bases.space import Space
from .._core.errors import warn
from .._core.per_path import PathAxis
from .._noise.wiener import ScalarWiener
from .._operators.pointwise import GridFunction
from .._operators.spde import SPDE
from .._schemes.base import Stepper
from .._schemes.cdfm import CDFM
from .._schemes.dfmm import DFMM
from .._schemes.rks import RKS

_FEW_MODES = 6
_tried: "weakref.WeakKeyDictionary[SPDE, bool]" = weakref.WeakKeyDictionary()


def reduces_along_x(problem: SPDE, paths: int = 1) -> bool:
    """Whether a diffusion without derivatives has a mean over x or the like, and that matters.

    It does not for noise that is the same at every point, which passes through any reduction.
    """
    diffusion = problem.diffusion
    if diffusion.additive or diffusion.differentiates:
        return False
    if all(isinstance(noise, ScalarWiener) for noise in problem.listed_parts("noise")):
        return False
    terms = diffusion._terms()
    if any(term.facts is not None and not term.facts.is_local for term in terms):
        return True
    if not any(term.is_python for term in terms):
        return False
    if problem not in _tried:
        _tried[problem] = not all(each.is_local() for each in _on_a_small_grid(problem, paths))
    return _tried[problem]


def _on_a_small_grid(problem: SPDE, paths: int) -> list[GridFunction]:
    """The diffusion's functions, ready for a trial."""
    domain = problem.domain.without_conditions()
    modes = domain.limit_modes([_FEW_MODES] * domain.mode_axes)
    place = problem.default_placement
    space = Space(domain, problem.fields, modes, "collocation", place, paths=PathAxis(paths))
    diffusion = problem.diffusion
    return [
        GridFunction(diffusion._label, term.function, term.form, space)
        for term in diffusion._terms()
        if callable(term.function)
    ]


def always_commutes(problem: SPDE, paths: int = 1) -> bool:
    """Whether the noise is of a kind that commutes whatever its functions are."""
    diffusion = problem.diffusion
    if diffusion.commutes_by_form:
        return True
    return diffusion.pointwise and problem.fields == 1 and not reduces_along_x(problem, paths)


def valid_scheme(problem: SPDE, scheme: Stepper, paths: int) -> Stepper:
    """`scheme`, or CDFM where DFMM or RKS would converge to another equation.

    CDFM is DFMM without its shortcut for a local diffusion.
    """
    if not scheme.needs_pointwise or not reduces_along_x(problem, paths):
        return scheme
    fault = (
        f"The diffusion at one point depends on the solution at others, and {scheme!r} assumes "
        "that it does not."
    )
    fix = "Use CDFM or ExponentialEuler."
    if type(scheme) not in (DFMM, RKS):
        warn(f"{fault} {fix}")
        return scheme
    warn(f"{fault} CDFM runs in its place. {fix}")
    return CDFM(scheme.propagator, scheme.tamed)
