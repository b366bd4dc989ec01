"""Diffusions that are given as pointwise, but reduce along x."""

import weakref

from .._bases.space import Space
from .._core.errors import warn
from .._core.per_path import PerPath
from .._noise.wiener import ScalarWiener
from .._operators.diffusion import PointwiseDiffusion
from .._operators.pointwise import GridFunction
from .._operators.spde import SPDE
from .._schemes.base import Stepper
from .._schemes.cdfm import CDFM
from .._schemes.dfmm import DFMM
from .._schemes.rks import RKS

_FEW_MODES = 6
_known: "weakref.WeakKeyDictionary[SPDE, bool]" = weakref.WeakKeyDictionary()


def reduces_along_x(problem: SPDE, paths: int = 1) -> bool:
    """Whether that matters. Noise that is the same at every point passes through a reduction."""
    diffusion, box, place = problem.diffusion, problem.basis_box, problem.default_placement
    scalar = all(isinstance(noise, ScalarWiener) for noise in problem.listed_parts("noise"))
    if scalar or not isinstance(diffusion, PointwiseDiffusion):
        return False
    if problem not in _known:
        modes = tuple(int(min(axis.most_modes, _FEW_MODES)) for axis in box.axes)
        box = box.with_conditions(())
        space = Space(box, problem.fields, modes, "collocation", place, paths=PerPath(paths))
        b = GridFunction("PointwiseDiffusion's function", diffusion.function, diffusion.form, space)
        _known[problem] = not b.is_local()
    return _known[problem]


def valid_scheme(problem: SPDE, scheme: Stepper, paths: int) -> Stepper:
    """DFMM and RKS would converge to another equation. CDFM is DFMM without its shortcut."""
    if not scheme.needs_pointwise or not reduces_along_x(problem, paths):
        return scheme
    replaced = type(scheme) in (DFMM, RKS)
    warn(
        f"The diffusion at one point depends on the solution at others, and {scheme!r} assumes "
        f"that it does not. {'CDFM runs in its place. ' * replaced}Use CDFM or ExponentialEuler."
    )
    return CDFM(scheme.propagator, scheme.tamed) if replaced else scheme
