"""Runs in float32 whose steps are too small for its digits."""

import torch

from .._core.types import Scalar
from .._operators.state import State
from .fewer_modes import affordable
from .role import warn
from .trial import ByPath, Trial

_MOST_LOST_SHARE = 0.05


def _is_single_precision(trial: Trial) -> bool:
    return trial.place.dtype == torch.float32


def _lost_share(trial: Trial, t: Scalar) -> ByPath:
    """The share of the change over the run that rounding may take, judged by the start at `t`.

    A change near the state's last digit rounds alike in every step, unless noise hides it.
    """
    run = trial.run
    space = trial.space
    last_digit = torch.finfo(trial.place.dtype).eps * trial.start.abs()
    decay = trial.place(torch.expm1(trial.equation.A.rates.clamp(max=0) * run.span))
    by_drift = run.span * trial.equation.F(State(t, trial.start))
    change = (by_drift + space.encode(decay * trial.coefficients)).abs()
    increments = trial.normals(2, run.noise_size) * run.h**0.5
    noise = trial.kicks(t, trial.start, increments).abs().amax(0)
    at_risk = torch.minimum(change, run.steps * last_digit / 2)
    # In float64, since the squares of small units would underflow.
    lost = torch.where(noise < last_digit, at_risk, 0.0).double().norm(dim=-1)
    is_visible = lost > 30 * last_digit.double().norm(dim=-1)
    return torch.where(is_visible, lost / change.double().norm(dim=-1), 0.0)


def warn_of_lost_steps(trial: Trial) -> None:
    """Warn if a step changes the solution by less than its last digits hold."""
    if not _is_single_precision(trial):
        return
    trial = affordable(trial)
    share = torch.maximum(_lost_share(trial, trial.t_first), _lost_share(trial, trial.t)).max()
    if share > _MOST_LOST_SHARE:
        warn(
            "In float32, a step changes the solution by too little beside its size to be kept: "
            f"over steps={trial.run.steps}, rounding may take {share:.0%} of the change. Use "
            "float64 or fewer steps, or subtract the solution's offset."
        )


def warn_of_inexact_decay(trial: Trial) -> None:
    """Warn if the slowest mode's factor for a step is too near 1 to hold its rate."""
    if not _is_single_precision(trial):
        return
    rates = trial.equation.A.rates.abs()
    slowest = torch.where(rates > 0, rates, torch.inf).min().item()
    roundings = slowest * trial.run.h / torch.finfo(torch.float32).eps
    if roundings < 100:
        warn(
            f"In float32, 1 − λh is within {roundings:.2g} rounding errors of 1 for the slowest "
            "mode, so its decay rate is inexact. Use float64, or fewer steps."
        )


def warn_of_drowned_correction(trial: Trial) -> None:
    """Warn if rounding outweighs the term that gives a scheme its order 1."""
    run = trial.run
    if not _is_single_precision(trial) or run.scheme.order < 1:
        return
    # These schemes shift u by multiples of h, so here the unit of time does matter.
    if min(run.h, 1 / run.steps) < torch.finfo(torch.float32).eps ** (2 / 3):
        warn(
            f"In float32, rounding over steps={run.steps} outweighs the order-1 correction of "
            f"{type(run.scheme).__name__}, whose difference quotients drown in it. Use float64, "
            "or fewer steps."
        )
