"""Difference quotients whose shifts are far too long, since they are not in the units of u.

In place of a derivative, CDFM and DFMM shift u by h·b/2 and by √h·b·ΔW/2, and RKS by √h·b. Those
are no longer than a step's own noise b·ΔW only if the units make h and 1/Σⱼηⱼẽⱼ² small.
"""

import torch

from .._core.types import Scalar, Vector
from .._operators.bound_linear import phi
from .._schemes.cdfm import CDFM
from .._schemes.dfmm import DFMM
from .._schemes.milstein import Milstein
from .._schemes.rks import RKS
from . import scales
from .scales import ByField
from .tolerance import finite_part, inconclusive_if_it_fails
from .trial import Samples, Trial

_DRAWS = 4


def _has_long_shifts(trial: Trial) -> bool:
    """Whether a shift is longer than the noise of a step, so that the units can matter."""
    run = trial.run
    # The mean of Σⱼηⱼẽⱼ² over the domain, for the quietest path that has noise.
    traces = trial.equation.noise.amplitudes.double().square().sum(-1)
    least = torch.where(traces > 0, traces, torch.inf).min().item()
    variance = least / (run.problem.noise_fields * trial.space.domain.volume)
    if isinstance(run.scheme, RKS):
        return variance < 0.25
    return run.h > min(variance, 1.0)


def _states(trial: Trial, t: Scalar) -> Samples:
    """The start, and two states near it. At the start alone, b or b″ may happen to vanish."""
    run = trial.run
    (kick,) = trial.kicks(t, trial.start, trial.normals(1, run.noise_size, seed=1).sign())
    rates = trial.place(trial.equation.A.rates.detach().clamp(max=0))
    spread = trial.space.decode(kick) * (run.span * phi(2 * rates * run.span)).sqrt()
    change = 0.3 * trial.space.encode(finite_part(spread))
    return torch.stack([trial.start, trial.start + change, trial.start - change])


def _shares(trial: Trial, t: Scalar) -> ByField:
    """How far the scheme gets from Milstein's over the run, as a share of each field's size."""
    run = trial.run
    exact = Milstein(run.scheme.propagator, run.scheme.tamed).bound_to(trial.equation, run.h)

    def gap(y: Vector, dW: Vector) -> Vector:
        by_differences = trial.step(t, y, dW, trial.bound.plain_scheme)
        return trial.space.decode(by_differences - trial.step(t, y, dW, exact))

    draws = trial.normals(trial.affordable(_DRAWS), run.noise_size)
    increments = draws * (run.h / draws.square().mean(0)).sqrt()
    increments = torch.cat([increments, -increments])
    states = _states(trial, t)
    gaps = trial.each(
        gap, states.repeat_interleave(len(increments), 0), increments.repeat(len(states), 1, 1)
    )
    gaps = finite_part(gaps).unflatten(0, (len(states), -1))
    # A mode adds up the means of the steps that it remembers, and the rest as a random walk.
    z = trial.place(trial.equation.A.rates.detach().clamp(max=0)) * run.h
    remembered = run.steps * phi(run.steps * z) / phi(z)
    errors = torch.hypot(gaps.mean(1) * remembered, gaps.std(1) * remembered.sqrt())
    return scales.field_norms(errors, trial.space).mean(0) / trial.size


def spoiled_share(trial: Trial) -> float:
    """The largest share of a field by which too long shifts move it over the run."""
    run = trial.run
    diffusion = run.problem.diffusion
    if not isinstance(run.scheme, CDFM | DFMM | RKS) or diffusion.additive:
        return 0.0
    # The difference quotient of σ·u is exact at any length.
    if diffusion.proportional or not _has_long_shifts(trial):
        return 0.0
    with inconclusive_if_it_fails():
        return max(finite_part(_shares(trial, t)).max().item() for t in trial.diffusion_times)
    return 0.0
