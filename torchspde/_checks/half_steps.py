"""One more step from the end of a run, against two of half the length."""

import dataclasses
import math

import torch

from .._core.types import Coeffs, Scalar, Vector
from .._operators.state import State
from .._runs.bound_run import BoundRun
from .noise_size import of_whole_fields, whole_norms
from .scales import ByField
from .tolerance import finite_part
from .trial import Trial


def drifted(bound: BoundRun, t: Scalar, y: Vector) -> Vector:
    """One step without noise, and with the drift as it is at the time `t`."""
    trial = Trial(bound)
    scheme = bound.plain_scheme
    frozen = trial.with_drift(lambda state: scheme._drift(State(t, state.y)))
    no_noise = y.new_zeros(len(y), bound.run.noise_size)
    added = trial.step(t, y, no_noise, frozen) - trial.step(t, y, no_noise, trial.without_drift)
    return scheme.propagate(y) + added


def _by_half_steps(trial: Trial, y: Vector) -> Vector:
    """The same as two steps of half the length, at the run's last time."""
    halved = trial.bound.for_run(dataclasses.replace(trial.run, steps=2 * trial.run.steps))
    return drifted(halved, trial.t_last, drifted(halved, trial.t_last, y))


def error_of_last_step(trial: Trial, ends: Coeffs, sizes: ByField) -> float:
    """That of one more step, as a share of `sizes`. Half steps make about half of it."""
    end = trial.space.encode(ends)
    difference = drifted(trial.bound, trial.t_last, end) - _by_half_steps(trial, end)
    return 2 * finite_part(whole_norms(trial, trial.space.decode(difference)) / sizes).max().item()


def false_growth(trial: Trial, ends: Coeffs, is_linear: bool) -> float:
    """The error of a run that has grown, and still does, at another rate than half steps."""
    run = trial.run
    space = trial.space
    last_sizes = whole_norms(trial, ends)
    growth = finite_part((last_sizes / of_whole_fields(trial, trial.size)).log())
    if growth.max() < math.log(2):
        return 0.0
    end = space.encode(ends)
    by_step = whole_norms(trial, space.decode(drifted(trial.bound, trial.t_last, end)))
    growth = torch.minimum(growth, run.steps * finite_part((by_step / last_sizes).log()))
    if growth.max() < math.log(2):
        return 0.0
    twice = _by_half_steps(trial, end)
    excess = finite_part((by_step / whole_norms(trial, space.decode(twice))).log())
    # Only a linear drift is sure to have made that error in every step.
    growth = torch.minimum(growth, excess.abs() * (run.steps if is_linear else 1))
    if growth.max() < math.log(1.5):
        return 0.0
    return growth.max().expm1().item()
