"""Noise with a derivative that makes the fastest modes explode."""

import math

import torch

from .._bases import series
from .._core.phrases import only_if
from .._core.types import Vector
from .._operators.linear_equation import keeps_variance
from . import scales
from .role import warn
from .trial import ByPath, Samples, Trial

_DRAWS = 32
_MOST_GROWTH = 1e3
# A noise that feeds the fast modes at this share of their damping leaves them stable.
_SAFE_SHARE = 0.25


def _in_fast_modes(trial: Trial, values: Samples) -> Samples:
    """The values in the last fifth of the modes, and 0 in the others."""
    run = trial.run
    by_mode = values.unflatten(-1, (run.problem.fields, *run.modes))
    slower = series.resize(by_mode, tuple(n - 1 - n // 5 for n in run.modes))
    return (by_mode - series.resize(slower, run.modes)).flatten(2)


def _couples_fields(trial: Trial) -> bool:
    return trial.run.problem.fields > 1 and not trial.equation.A.is_diagonal


def _field_scales(trial: Trial, disturbances: Samples) -> Vector | float:
    """The relative sizes that A gives to the fields' fast modes, as k is to 1 in a wave."""
    A = trial.equation.A
    fastest = A.eigenvalues.abs().max().item()
    if not _couples_fields(trial) or fastest == 0:
        return 1.0
    later = A.phi(0, 1 / fastest)(disturbances)
    norms = scales.field_norms(later, trial.space).mean(0)
    relative = norms / norms.log().mean(-1, keepdim=True).exp()
    return relative.repeat_interleave(math.prod(trial.run.modes), -1)


def _small(trial: Trial) -> Vector:
    """The size of a change of each path, to which a step responds linearly."""
    return torch.finfo(trial.place.dtype).eps ** 0.5 * trial.size.amax(-1, keepdim=True)


def _least_damping(trial: Trial) -> ByPath | float:
    """The least rate at which the fast modes decay, if the scheme weighs their noise exactly."""
    A = trial.equation.A
    if not A.is_diagonal or not keeps_variance(trial.run.scheme):
        return 0.0
    is_fast = _in_fast_modes(trial, torch.ones_like(trial.start[:1])[None])[0, 0] > 0
    return -A.rates[..., is_fast].amax(-1)


def _is_too_weak(trial: Trial) -> bool:
    """Whether the noise could not even double a change of the fast modes, or A far outweighs it."""
    run = trial.run
    (change,) = _small(trial) * _in_fast_modes(trial, trial.normals(1, run.size, seed=1))
    (kick,) = trial.kicks(trial.t, trial.start + change, trial.normals(1, run.noise_size))
    # One draw may be a weak one, but its mean square is known.
    draw = trial.normals(1, run.noise_size).square().mean()
    rate = ((kick - trial.kick).double().norm(dim=-1) / change.double().norm(dim=-1)) ** 2 / draw
    return bool(((rate * run.span < 1) | (rate < _SAFE_SHARE * _least_damping(trial))).all())


def _log_growth(trial: Trial) -> ByPath:
    """The logarithm of how much such a change grows over the run, in the root mean square."""
    run = trial.run
    # In a large run, one draw averages over its many modes.
    count = 1 if trial.is_large else trial.affordable(_DRAWS)
    # Increments with exactly the right mean square, and with both signs, let few draws suffice.
    draws = trial.normals(count, run.noise_size, seed=1)
    memory = trial.equation.memory
    variance = run.h if memory is None else run.h * memory.of_noises.variance(run.h).max().item()
    increments = draws * (variance / draws.square().mean(0)).sqrt()
    increments = torch.cat([increments, -increments])
    fast = _in_fast_modes(trial, trial.normals(count, run.size)).repeat(2, 1, 1)
    field_scales = _field_scales(trial, fast)
    before = _small(trial) * field_scales * fast

    def log_factor(after: Samples) -> ByPath:
        sizes = [(each / field_scales).double().norm(dim=(0, 2)) for each in (before, after)]
        return (sizes[1] / sizes[0]).log()

    def step(y: Vector, increments: Vector) -> Vector:
        return trial.step(trial.t, y, increments, trial.bound.plain_scheme)

    disturbed = trial.each(step, trial.start + before, increments)
    growth = log_factor(disturbed - trial.each(step, trial.start, increments))
    if _couples_fields(trial):
        # Fields that trade their sizes back and forth may all grow in one step.
        growth -= log_factor(trial.bound.plain_scheme.propagate(before)).clamp(min=0)
    return run.steps * growth


def warn_of_unstable_noise(trial: Trial) -> None:
    """Warn if conserved or transport noise outweighs the damping of the fastest modes."""
    run = trial.run
    diffusion = run.problem.diffusion
    if diffusion.additive or not diffusion.differentiates:
        return
    if trial.is_large and not _couples_fields(trial) and _is_too_weak(trial):
        return
    # A start outside a function's domain gives NaN, and tells nothing.
    growth = _log_growth(trial).nan_to_num(0.0, math.inf).max().item()
    if growth > math.log(_MOST_GROWTH):
        ill_posed = (
            " If that does not help, the equation is ill-posed: Itô noise σ·dx(u) needs a "
            "diffusivity above σ²/2, or else calculus='stratonovich'."
        )
        warn(
            f"With {run.scheme!r} at steps={run.steps}, the fastest modes grow about "
            f"10^{growth / math.log(10):.0f} times. Use more steps, fewer modes, or Strang."
            + only_if(run.problem.calculus == "ito" and run.problem._memory is None, ill_posed)
        )
