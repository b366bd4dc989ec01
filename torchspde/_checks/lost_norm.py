"""Noise that keeps the norm of the solution, of which each step loses a little."""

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
from .tolerance import finite_part
from .trial import Samples, Trial

_DRAWS = 16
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
    # The drift is meant as it was typed, without Itô's correction.
    as_typed = shallow_copy(run.problem)
    as_typed.calculus = "ito"
    balance = EnergyBalance(as_typed)
    # A drift may put back what is lost.
    if not balance.noise_keeps_norm() or balance.has_source() or balance.drift_damps():
        return None
    return StepError("the squared norm, which that noise keeps,", share)
