"""`exact_variance` under noise that drives several modes at once, such as σ(x) dW.

It gives each mode its variance, but not two modes their covariance.
"""

import math

import torch

from .._core.types import Coeffs
from .._operators.linear_equation import NoisiestPoint
from .role import warn
from .stiff_modes import Responses, state_for_noise
from .tolerance import inconclusive_if_it_fails
from .trial import ByPath, Samples, Trial

_MOST_ERROR = 0.05
# A B that depends on u is held still here, so its figure is rougher.
_MOST_ERROR_IF_MULTIPLICATIVE = 0.2
# A linear part that couples modes takes some fifty matrix exponentials for each of them.
_MOST_COUPLED_MODES = 1024
# Any other costs as much as some thirty steps of one path.
_CHEAP_MODES = 4096
_STEPS_TO_AFFORD = 400


def _affordable(trial: Trial) -> Trial:
    """The trial, with fewer modes if all of them would cost much beside the run."""
    run = trial.run
    count = math.prod(run.modes)
    allowed: float = _MOST_COUPLED_MODES
    if trial.equation.A.is_diagonal:
        allowed = max(_CHEAP_MODES, count * run.steps * len(run.paths) / _STEPS_TO_AFFORD)
    if count <= allowed:
        return trial
    most = round(allowed ** (1 / len(run.modes)))
    modes = tuple(min(n, most) for n in run.modes)
    return trial.resized(modes, tuple(min(k, most) for k in run.noise_modes))


def _has_noise_in_damped_modes(trial: Trial) -> bool:
    """Whether those modes hold enough of the variance for their covariances to matter."""
    noise = Responses(trial).noise_at(trial.t_last)
    return bool((noise.damped > _MOST_ERROR_IF_MULTIPLICATIVE / 5 * noise.whole).any())


def _relative_variances(trial: Trial) -> ByPath:
    """The scheme's variance over the true one, for A and B alone, where that is largest."""
    run = trial.run
    space = trial.space
    y = state_for_noise(trial)

    def kick(increments: Samples) -> Coeffs:
        return space.decode(trial.kicks(trial.t_last, y, increments))

    point = NoisiestPoint(trial.equation.A, kick, run.noise_size, space, run.span, trial.paths)
    true, by_scheme = point.variances(run.steps)
    return torch.where(true > 0, by_scheme / true, 1.0).detach()


def _worst_ratio(trial: Trial) -> float:
    """The relative variance that is furthest from 1, or 1 if no damped mode matters."""
    run = trial.run
    if trial.equation.A.is_diagonal and trial.equation.A.rates.min() * run.h > -1:
        return 1.0
    trial = _affordable(trial)
    if trial.equation.A.rates.min() * run.h > -1:
        return 1.0
    if not run.problem.diffusion.additive and not _has_noise_in_damped_modes(trial):
        return 1.0
    with torch.inference_mode(False), torch.enable_grad():
        by_path = _relative_variances(trial.in_float64())
    return by_path[(by_path - 1).abs().argmax()].item()


def warn_of_inexact_variance(trial: Trial) -> None:
    """Warn if the variance at the noisiest point is off."""
    run = trial.run
    if not getattr(run.scheme, "exact_variance", False) or run.problem.diffusion.is_zero:
        return
    drives_modes_alone = trial.equation.B.mode_amplitudes is not None
    if drives_modes_alone:
        return
    ratio = 1.0
    with inconclusive_if_it_fails():
        ratio = _worst_ratio(trial)
    most = _MOST_ERROR if run.problem.diffusion.additive else _MOST_ERROR_IF_MULTIPLICATIVE
    if abs(ratio - 1) > most:
        warn(
            f"This noise drives several modes together, and {run.scheme!r} is exact only for "
            f"each mode alone. At steps={run.steps}, the variance at the noisiest point is about "
            f"{ratio:.2f} times the true one. Use more steps."
        )
