"""Parts of a solution that the modes cannot move as the equation would."""

import math

import torch

from .._bases import series
from .._core.types import Coeffs, Shape, Vector
from .._operators.state import State
from . import scales
from .noise_size import state_sizes, whole_norms
from .role import is_meant_to_be_coarse, warn
from .tolerance import finite_part, inconclusive_if_it_fails
from .trial import Trial
from .variances import state_in

_MOST_SHARE = 0.05
# A jump at a wall leaves about 0.6/√N of a field's norm in the faster half of N sines.
_LEAST_JUMP = 0.1
_LEAST_MODES = 8


def _beyond(trial: Trial, coefficients: Coeffs, modes: Shape) -> Coeffs:
    """The part of the coefficients that is not in these first modes."""
    by_mode = coefficients.unflatten(-1, (-1, *trial.run.modes))
    return (by_mode - series.resize(series.resize(by_mode, modes), trial.run.modes)).flatten(1)


def _turned_share(trial: Trial, cosines: Coeffs, whole_modes: Shape) -> float:
    """The share of the start that the equation would turn from these cosines into their sines."""
    run = trial.run
    whole = trial.resized(whole_modes, run.noise_modes)
    A = whole.equation.A
    y = state_in(whole, cosines, run.modes)
    drifts = [whole.equation.F(State(trial.t, each)) for each in (y, -y)]
    # By the first saved time, a cosine that decays has left nothing to be wrong.
    duration = run.h * run.saved_steps(0)[0]
    turned = A.phi(0, duration)(y + duration * finite_part(drifts[0] - drifts[1]) / 2)
    # After whole half turns the sine is empty again, so look at an earlier time too.
    left = (A.rates * duration * (1 - 1 / math.e)).exp()
    earlier = A.phi(0, duration / math.e)(y) * left
    in_sines = [_beyond(whole, whole.space.decode(each), run.modes) for each in (turned, earlier)]
    norms = torch.maximum(*(whole_norms(whole, each) for each in in_sines))
    norms = torch.minimum(norms, whole_norms(trial, cosines))
    return finite_part(norms / state_sizes(trial, trial.t_first, trial.coefficients)).max().item()


def warn_of_lone_cosine(trial: Trial) -> None:
    """Warn if the start has a real share in a circle's last cosine, which lacks its sine."""
    run = trial.run
    domain = run.problem.domain
    is_local = all(drift.is_local() for drift in run.problem.listed_parts("drift"))
    if domain.radius is not None or is_meant_to_be_coarse():
        return
    if is_local and trial.equation.A.is_diagonal:
        return
    lone = [domain.extent_along(axis).periodic and n % 2 == 0 for axis, n in enumerate(run.modes)]
    if not any(lone):
        return
    paired = tuple(n - 1 if is_lone else n for n, is_lone in zip(run.modes, lone, strict=True))
    whole = tuple(n + 1 if is_lone else n for n, is_lone in zip(run.modes, lone, strict=True))
    cosines = _beyond(trial, trial.coefficients, paired)
    sizes = state_sizes(trial, trial.t_first, trial.coefficients)
    if not (whole_norms(trial, cosines) > _MOST_SHARE * sizes).any():
        return
    share = 0.0
    with inconclusive_if_it_fails():
        share = _turned_share(trial, cosines, whole)
    if share > _MOST_SHARE:
        warn(
            "With an even number of modes, the last cosine of a periodic axis has no sine, so an "
            f"odd derivative cannot move it. That puts the solution off by {share:.0%} or more. "
            f"Use modes={whole[0] if len(whole) == 1 else whole}."
        )


def warn_of_idle_wall_data(trial: Trial, states: Vector) -> None:
    """Warn if a field without derivatives has ended with a jump to the data on its walls."""
    run = trial.run
    space = trial.space
    A = trial.equation.A
    if space.walls is None or not A.is_diagonal or min(run.modes) < _LEAST_MODES:
        return
    is_local = all(drift.is_local() for drift in run.problem.listed_parts("drift"))
    rates = A.eigenvalues.unflatten(-1, (space.fields, -1))
    has_no_derivative = rates.amax(-1) == rates.amin(-1)
    if not is_local or run.problem.diffusion.differentiates or not has_no_derivative.any():
        return
    ends = finite_part(space.decode(states[: trial.paths]))
    own, of_data = scales.at_start(space, ends, trial.place(run.problem.t_final))
    fast = scales.field_norms(_beyond(trial, ends, tuple(n // 2 for n in run.modes)), space)
    has_jump = fast * max(run.modes) ** 0.5 > _LEAST_JUMP * torch.maximum(own, of_data)
    if (has_no_derivative & has_jump & (of_data > 0)).any():
        warn(
            "A field has no spatial derivative, or one with a coefficient of 0, so the data on its "
            "walls cannot reach the inside. The modes ring at the jump between the two, all over "
            "the domain. Give boundary: neumann, which leaves it free, or a diffusivity above 0."
        )
