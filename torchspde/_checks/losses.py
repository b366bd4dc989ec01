"""Runs that their scheme spoils, where the default scheme would not."""

import torch

from .._core.types import Coeffs
from .._operators.linear_equation import keeps_variance
from .._runs.scheme_choice import default_scheme
from .._runs.settings import Settings
from . import differences, stiff_modes
from .noise_size import noise_vanishes, noise_vanishes_at_end
from .role import is_meant_to_be_coarse, warn
from .tolerance import inconclusive_if_it_fails
from .trial import Trial

# The shares of a field, or of its variance, past which a run counts as spoiled.
_MOST_SOURCE = 0.3
_MOST_VARIANCE = 0.5
_MOST_BY_UNITS = 0.05
# It is among a trial's verdicts if a loss has been left to be judged at the end.
_WAITING = "a lost variance"


def better_scheme(run: Settings) -> str:
    """How to get a scheme that keeps sources and variances, as the start of a sentence."""
    if keeps_variance(default_scheme(run.problem)):
        return "For the default, leave the scheme out"
    return "Use ExponentialMilstein()"


def _variance_loss(trial: Trial) -> str | None:
    """That the scheme loses the variance, as the end of a sentence about it, if it does."""
    share = stiff_modes.lost_variance(trial, _MOST_VARIANCE)
    # Wick powers have a stricter warning of their own.
    if share > _MOST_VARIANCE and not trial.space.free_field.is_used:
        return f"damps away the noise of fast modes, and loses about {share:.0%} of the variance"
    return None


def _starts_without_noise(trial: Trial) -> bool:
    """Whether the noise vanishes at the start. Only the run can tell whether it stays so."""
    if not trial.run.problem.diffusion.additive:
        with inconclusive_if_it_fails():
            return bool(noise_vanishes(trial, trial.t_first, trial.coefficients).all())
    return False


def _loss(trial: Trial, can_wait: bool = False) -> str | None:
    """What the scheme does wrong, as the end of a sentence about it.

    If the caller `can_wait`, a noise that starts at 0 is left to be judged at the end.
    """
    share = stiff_modes.lost_source(trial, _MOST_SOURCE)
    if share > _MOST_SOURCE:
        cause = "tames or damps" if trial.run.scheme.tamed else "damps"
        return (
            f"{cause} away the drift's effect within each step, so a source or a steady state is "
            f"off by about {min(share, 1):.0%}"
        )
    loss = _variance_loss(trial)
    if loss and not (can_wait and _starts_without_noise(trial)):
        return loss
    if loss:
        trial.verdicts[_WAITING] = []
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


def _warn_of(run: Settings, loss: str | None) -> None:
    if loss:
        warn(
            f"At steps={run.steps}, {run.scheme!r} {loss}. {better_scheme(run)}, or use far "
            "more steps."
        )


def warn_of_losses(trial: Trial) -> None:
    """Warn if the scheme loses a source or a variance, or if the units spoil its differences."""
    if not is_meant_to_be_coarse():
        _warn_of(trial.run, _loss(trial, can_wait=True))


def warn_of_lost_variance_at_end(trial: Trial, coefficients: Coeffs) -> None:
    """Warn of a lost variance, if a noise that vanished at the start does not at these ends."""
    if _WAITING not in trial.verdicts:
        return
    has_arisen = False
    with inconclusive_if_it_fails():
        if _starts_without_noise(trial):
            has_arisen = not noise_vanishes_at_end(trial, coefficients).all()
    if has_arisen:
        _warn_of(trial.run, _variance_loss(trial))
