"""Runs that their scheme spoils, where the default scheme would not."""

import torch

from .._operators.linear_equation import keeps_variance
from .._runs.scheme_choice import default_scheme
from .._runs.settings import Settings
from . import differences, stiff_modes
from .role import is_meant_to_be_coarse, warn
from .tolerance import inconclusive_if_it_fails
from .trial import Trial

# The shares of a field, or of its variance, past which a run counts as spoiled.
_MOST_SOURCE = 0.3
_MOST_VARIANCE = 0.5
_MOST_BY_UNITS = 0.05


def better_scheme(run: Settings) -> str:
    """How to get a scheme that keeps sources and variances, as the start of a sentence."""
    if keeps_variance(default_scheme(run.problem)):
        return "For the default, leave the scheme out"
    return "Use ExponentialMilstein()"


def _loss(trial: Trial) -> str | None:
    """What the scheme does wrong, as the end of a sentence about it."""
    share = stiff_modes.lost_source(trial, _MOST_SOURCE)
    if share > _MOST_SOURCE:
        cause = "tames or damps" if trial.run.scheme.tamed else "damps"
        return (
            f"{cause} away the drift's effect within each step, so a source or a steady state is "
            f"off by about {min(share, 1):.0%}"
        )
    share = stiff_modes.lost_variance(trial, _MOST_VARIANCE)
    # Wick powers have a stricter warning of their own.
    if share > _MOST_VARIANCE and not trial.space.free_field.is_used:
        return f"damps away the noise of fast modes, and loses about {share:.0%} of the variance"
    share = differences.spoiled_share(trial)
    if share > _MOST_BY_UNITS:
        return (
            "takes differences of the diffusion over shifts that are far too long in these units "
            f"of time and length, which may move the solution by {min(share, 1):.0%} or more"
        )
    return None


@torch.no_grad()
def spoils(run: Settings) -> bool:
    """Whether `solve` would warn that this run's scheme loses what the default keeps."""
    with inconclusive_if_it_fails():
        trial = Trial.of(run)
        return trial.has_numbers and _loss(trial) is not None
    return False


def warn_of_losses(trial: Trial) -> None:
    """Warn if the scheme loses a source or a variance, or if the units spoil its differences."""
    run = trial.run
    if is_meant_to_be_coarse():
        return
    if loss := _loss(trial):
        warn(
            f"At steps={run.steps}, {run.scheme!r} {loss}. {better_scheme(run)}, or use far "
            "more steps."
        )
