"""Warnings about runs that will be less accurate than their scheme promises."""

import weakref

import torch

from .._errors import warn
from .._operators.commutativity import TOLERANCE, commutator
from .._operators.diffusion import AdditiveDiffusion, SeparableDiffusion
from .._operators.spde import SPDE
from .._types import PerMode
from .settings import Settings

_COMMUTING: "weakref.WeakSet[SPDE]" = weakref.WeakSet()


def warn_of_rounding(run: Settings, eigenvalues: PerMode) -> None:
    eps = torch.finfo(run.place.dtype).eps
    if eps < 1e-10:
        return
    rates = eigenvalues.detach().abs()
    slowest = rates[rates > 0].min().item() if (rates > 0).any() else float("inf")
    if slowest * run.h < 100 * eps:
        warn(
            f"In float32, 1 − λh is within {slowest * run.h / eps:.2g} rounding errors of 1 for "
            "the slowest mode, so its decay rate is inexact. Use float64, or fewer steps."
        )
    if run.scheme.order >= 1 and min(run.h, 1 / run.steps) < eps ** (2 / 3):
        warn(
            f"In float32, rounding over steps={run.steps} outweighs the order-1 correction of "
            f"{type(run.scheme).__name__}, whose difference quotients drown in it. Use float64, "
            "or fewer steps."
        )


def _always_commutes(problem: SPDE) -> bool:
    diffusion = problem.diffusion
    return (
        isinstance(diffusion, AdditiveDiffusion)
        or (diffusion.pointwise and problem.fields == 1)
        or (isinstance(diffusion, SeparableDiffusion) and diffusion.g is None)
    )


def warn_of_noncommuting_noise(run: Settings) -> None:
    problem = run.problem
    if run.scheme.order < 1 or run.place.device.type == "meta":
        return
    if _always_commutes(problem) or problem in _COMMUTING:
        return
    try:
        defect = commutator(problem, run.modes, run.noise_modes, run.place.setup)
    except RuntimeError:
        # The probe needs float64, which a function with float32 constants may not accept.
        if run.place.dtype == torch.float64:
            raise
        return
    if defect > TOLERANCE:
        warn(
            f"The noise does not commute (relative defect {defect:.2g}), so the order of "
            f"{type(run.scheme).__name__} in time drops to ½. ExponentialEuler reaches that "
            "order for less."
        )
    elif run.noise_size > 1 and run.size > 1:
        _COMMUTING.add(problem)
