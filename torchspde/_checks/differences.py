"""Difference quotients whose shifts are far too long, since they are not in the units of u.

In place of a derivative, CDFM and DFMM shift u by h·b/2 and by √h·b·ΔW/2, and RKS by √h·b. Those
are no longer than a step's own noise b·ΔW only if the units make h and 1/Σⱼηⱼẽⱼ² small.

Milstein's correction is proportional to h, if ΔW² is. So a far shorter step, in which all shifts
are short, shows what the correction of the run's own step should be.
"""

import copy

import torch

from .._core.types import Scalar, Vector
from .._operators.bound_linear import phi
from .._operators.state import State
from .._schemes.base import Stepper
from .._schemes.rks import RKS
from . import scales
from .fewer_modes import affordable
from .scales import ByField
from .tolerance import finite_part, inconclusive_if_it_fails
from .trial import Samples, Trial

_DRAWS = 4
# A shift of this share of the solution is short.
_SHORT = 0.02
# With a smaller share of the step, the correction would drown in rounding.
_SHORTEST_STEP = 1e-9


def _takes_differences(scheme: Stepper) -> bool:
    """Whether the scheme has Milstein's correction, and no factors of its own for the step."""
    has_own_factors = type(scheme).prepare is not Stepper.prepare
    return scheme.order >= 1 and not scheme.needs_integrals and not has_own_factors


def _shift_over_noise(trial: Trial) -> float:
    """How many times longer than a step's own noise the longest shift is."""
    run = trial.run
    # The mean of Σⱼηⱼẽⱼ² over the domain, for the quietest path that has noise.
    traces = trial.equation.noise.amplitudes.double().square().sum(-1)
    least = torch.where(traces > 0, traces, torch.inf).min().item()
    variance = least / (run.problem.noise_fields * trial.space.domain.volume)
    if isinstance(run.scheme, RKS):
        return variance**-0.5
    return (run.h / min(variance, 1.0)) ** 0.5


def _correction(trial: Trial, share: float, t: Scalar, y: Vector, increments: Vector) -> Vector:
    """What this `share` of a step adds to Euler's step for B alone, scaled up to a whole step."""
    scheme = copy.copy(trial.without_drift)
    scheme.h = share * scheme.h
    scheme.sqrt_h = share**0.5 * scheme.sqrt_h
    scheme.propagate = lambda y: y
    increments = share**0.5 * increments
    euler = y + scheme.B.kick(State(t, y), scheme.B.noise(increments))
    return (trial.step(t, y, increments, scheme) - euler) / share


def _gaps(trial: Trial, share: float, t: Scalar, y: Vector) -> Samples:
    """The errors of a step's correction at `y`, for increments with the right mean square."""
    draws = trial.normals(trial.affordable(_DRAWS), trial.run.noise_size)
    increments = draws * (trial.run.h / draws.square().mean(0)).sqrt()

    def gap(y: Vector, dW: Vector) -> Vector:
        error = _correction(trial, 1.0, t, y, dW) - _correction(trial, share, t, y, dW)
        return trial.space.decode(trial.bound.plain_scheme.propagate(error))

    return finite_part(trial.each(gap, y, torch.cat([increments, -increments])))


def _shares(trial: Trial, t: Scalar) -> ByField:
    """How far those errors move each field over the run, as a share of its size."""
    run = trial.run
    space = trial.space
    (kick,) = finite_part(trial.kicks(t, trial.start, trial.normals(1, run.noise_size).sign()))
    noise = run.h**0.5 * scales.field_norms(space.decode(kick), space) / trial.size
    shift = _shift_over_noise(trial) * noise.max().item()
    if shift <= _SHORT:
        return torch.zeros_like(noise)
    share = max((_SHORT / shift) ** 2 / 4, _SHORTEST_STEP)

    # A mode adds up the means of the steps that it remembers, and the rest as a random walk.
    z = trial.place(trial.equation.A.rates.detach().clamp(max=0)) * run.h
    remembered = run.steps * phi(run.steps * z) / phi(z)
    # At the start alone, b″ may happen to vanish.
    moved = 0.3 * space.encode(space.decode(kick) * (run.h * remembered).sqrt())
    norms = []
    for y in (trial.start, trial.start + moved, trial.start - moved):
        gaps = _gaps(trial, share, t, y)
        errors = torch.hypot(gaps.mean(0) * remembered, gaps.std(0) * remembered.sqrt())
        norms.append(scales.field_norms(errors, space))
    return torch.stack(norms).mean(0) / trial.size


def spoiled_share(trial: Trial) -> float:
    """The largest share of a field by which too long shifts move it over the run."""
    run = trial.run
    diffusion = run.problem.diffusion
    # The difference quotient of σ·u is exact at any length.
    if not _takes_differences(run.scheme) or diffusion.additive or diffusion.proportional:
        return 0.0
    if _shift_over_noise(trial) <= 2:
        return 0.0
    with inconclusive_if_it_fails():
        trial = affordable(trial)
        if trial.place.dtype != torch.float64:
            trial = trial.in_float64()
        return max(finite_part(_shares(trial, t)).max().item() for t in trial.diffusion_times)
    return 0.0
