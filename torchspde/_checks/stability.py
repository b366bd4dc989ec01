"""Noise with a derivative that makes the fastest modes explode."""

import math

import torch

from .._bases import series
from .._core.errors import warn
from .._core.phrases import only_if
from .._core.types import Vector
from .trial import ByPath, Samples, Trial

_DRAWS = 32
_MOST_GROWTH = 1e3


def _fast_disturbances(trial: Trial, count: int) -> Samples:
    """Small random changes of the last fifth of the modes."""
    run = trial.run
    changes = trial.normals(count, run.size).unflatten(-1, (run.problem.fields, *run.modes))
    slower = series.resize(changes, tuple(n - 1 - n // 5 for n in run.modes))
    fast = (changes - series.resize(slower, run.modes)).flatten(2)
    return fast * torch.finfo(fast.dtype).eps ** 0.5 * trial.size.amax(-1, keepdim=True)


def _log_growth(trial: Trial) -> ByPath:
    """The logarithm of how much such a change grows over the run, in the root mean square."""
    run = trial.run
    count = trial.affordable(_DRAWS)
    # Increments with exactly the right mean square, and with both signs, let few draws suffice.
    draws = trial.normals(count, run.noise_size, seed=1)
    increments = draws * (run.h / draws.square().mean(0)).sqrt()
    increments = torch.cat([increments, -increments])
    before = _fast_disturbances(trial, count).repeat(2, 1, 1)

    def step(y: Vector, increments: Vector) -> Vector:
        return trial.step(trial.t, y, increments, trial.bound.plain_scheme)

    disturbed = trial.each(step, trial.start + before, increments)
    after = disturbed - trial.each(step, trial.start, increments)
    factor = after.double().norm(dim=(0, 2)) / before.double().norm(dim=(0, 2))
    return run.steps * factor.log()


def warn_of_unstable_noise(trial: Trial) -> None:
    """Warn if conserved or transport noise outweighs the damping of the fastest modes."""
    run = trial.run
    diffusion = run.problem.diffusion
    if diffusion.additive or not diffusion.differentiates:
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
            + only_if(run.problem.calculus == "ito", ill_posed)
        )
