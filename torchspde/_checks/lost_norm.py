"""Noise that keeps the norm of the solution, of which the steps or the modes lose a part."""

import torch

from .._core.module import shallow_copy
from .._core.types import Coeffs, Vector
from .._operators.energy_balance import EnergyBalance
from .._operators.state import State
from .._schemes.noise_flow import change_along_noise
from .._schemes.strang import Strang
from .._schemes.wong_zakai import WongZakai
from .fast_drift import MOST_ERROR, StepError
from .noise_size import increment_sizes
from .role import is_meant_to_be_coarse, warn
from .tolerance import finite_part
from .trial import Samples, Trial

_DRAWS = 16
# In so many parts, the stages themselves take next to nothing off the norm.
_PARTS_WITHOUT_LOSS = 8
# The loss grows with the sixth power of a normal number, whose mean is that of this one.
_TYPICAL_NORMAL = 15 ** (1 / 6)


def _increments(trial: Trial) -> Samples:
    count = trial.run.noise_size
    if count == 1:
        draws = torch.full_like(trial.normals(1, 1), _TYPICAL_NORMAL)
    else:
        draws = trial.normals(1 if trial.is_large else trial.affordable(_DRAWS), count, seed=1)
    return draws * increment_sizes(trial)


def _lost_share(trial: Trial, y: Vector, parts: int) -> float:
    """The share of the squared norm of these states that the run's steps would take or add."""
    B = trial.equation.B
    t = trial.t

    def there_and_back(y: Vector, increments: Vector) -> Coeffs:
        """The errors of the angle cancel, and those of the length add up."""
        u = B.argument(State(t, y))
        there = change_along_noise(B, t, u, B.noise(increments), parts)
        back = change_along_noise(B, t, u + there, B.noise(-increments), parts)
        return trial.space.decode(B.project(there + back))

    defect = trial.each(there_and_back, y, _increments(trial)).double().mean(0)
    whole = trial.space.decode(y).double()
    overlap = (whole * defect).sum(-1)
    # Only the part of a state that lies along the defect can be lost, and at this rate in a step.
    rate = defect.square().sum(-1) / overlap
    part = overlap / (rate * whole.square().sum(-1))
    return finite_part(part * torch.expm1(-trial.run.steps * rate.abs()).abs()).max().item()


def _balance_as_typed(trial: Trial) -> EnergyBalance:
    """The balance with the drift as it was typed, without Itô's correction."""
    as_typed = shallow_copy(trial.run.problem)
    as_typed.calculus = "ito"
    return EnergyBalance(as_typed)


def norm_error(trial: Trial, ends: Coeffs) -> StepError | None:
    """What is off because the stages do not keep a norm that the noise keeps."""
    run = trial.run
    scheme = trial.bound.plain_scheme
    if run.problem.diffusion.additive or not isinstance(scheme, Strang | WongZakai):
        return None
    rates = trial.equation.A.rates
    if (rates.amax(-1) - rates.amin(-1)).max() * run.span > 1:
        # The fast modes, which the stages wear down first, decay anyway.
        return None
    states = (trial.start, trial.space.encode(ends))
    share = max(_lost_share(trial, y, scheme._parts) for y in states)
    # A square is off by twice as much as the solution.
    if share <= 2 * MOST_ERROR:
        return None
    balance = _balance_as_typed(trial)
    # A drift may put back what is lost.
    if not balance.noise_keeps_norm() or balance.has_source() or balance.drift_damps():
        return None
    return StepError("the squared norm, which that noise keeps,", share)


def _scattered_share(trial: Trial, y: Vector) -> float:
    """The share of the squared norm of these states that one step's noise takes past the modes."""
    B = trial.equation.B
    t = trial.t

    def after_noise(y: Vector, increments: Vector) -> Coeffs:
        u = B.argument(State(t, y))
        change = change_along_noise(B, t, u, B.noise(increments), _PARTS_WITHOUT_LOSS)
        return trial.space.decode(y + B.project(change))

    after = trial.each(after_noise, y, _increments(trial)).square().sum(-1).mean(0)
    return finite_part(1 - after / trial.space.decode(y).square().sum(-1)).max().item()


def warn_of_scattered_norm(trial: Trial, states: Vector) -> None:
    """Warn if the paths that have ended in these `states` lack a norm that every term keeps."""
    run = trial.run
    if is_meant_to_be_coarse() or trial.equation.A.rates.min() * run.span < -MOST_ERROR:
        return
    ends = states[: trial.paths]
    lost = 1 - trial.space.decode(ends[:1]).square().sum() / trial.coefficients[0].square().sum()
    if not lost > 2 * MOST_ERROR:
        return
    balance = _balance_as_typed(trial)
    if not balance.noise_keeps_norm() or not balance.linear_part_and_drift_keep_norm():
        return
    # Else long steps, a jump or a user's change to the state has taken it.
    if run.steps * _scattered_share(trial, ends) > MOST_ERROR:
        warn(
            f"The equation keeps the squared norm, but the solution has lost {lost:.0%} of it, "
            "because the noise scatters it past the last mode. Use more modes with the same "
            "noise_modes, or a smoother noise."
        )
