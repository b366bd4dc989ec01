"""How large the noise is at a state of the run, with a complex field counted as one."""

import functools
import math

import torch

from .._core.types import Coeffs, Scalar, Vector
from . import scales
from .scales import ByField
from .trial import ByPath, Trial

# The share of its size by which a solution at long steps may well be off.
_ERROR_OF_STATE = 0.02


def increment_sizes(trial: Trial) -> Vector:
    """The standard deviation of each of a step's increments."""
    run = trial.run
    memory = trial.equation.memory
    if memory is None:
        return trial.place(run.h**0.5)
    law = memory.of_noises.repeated(math.prod(run.noise_modes))
    return trial.place((run.h * law.variance(run.h)).sqrt())


def kick_at(trial: Trial, t: Scalar, y: Vector) -> Coeffs:
    """B at these states, on one sample of the noise."""
    return trial.space.decode(trial.kicks(t, y, trial.normals(1, trial.run.noise_size)))[0]


def of_whole_fields(trial: Trial, norms: ByField) -> ByField:
    """The norms, with that of a whole complex field in the place of each of its two parts."""
    if not trial.space.is_complex:
        return norms
    return torch.hypot(norms[..., ::2], norms[..., 1::2]).repeat_interleave(2, -1)


def whole_norms(trial: Trial, coefficients: Coeffs) -> ByField:
    """The norm of each whole field."""
    return of_whole_fields(trial, scales.field_norms(coefficients, trial.space))


def state_sizes(trial: Trial, t: Scalar, coefficients: Coeffs) -> ByField:
    """The norm of each whole field in these states, or that of its walls' data."""
    norms = scales.at_start(trial.space, coefficients, t)
    return of_whole_fields(trial, functools.reduce(torch.maximum, norms))


def noise_vanishes(trial: Trial, t: Scalar, coefficients: Coeffs) -> ByPath:
    """Whether the noise at these states is less than their own error would make.

    That is so for u(1 − u) dW at u = 1, whose fluctuations tell nothing.
    """
    space = trial.space
    y = space.encode(coefficients)
    sizes = _ERROR_OF_STATE * state_sizes(trial, t, coefficients)
    error = scales.with_sizes(scales.smooth_pattern(space), sizes, space)
    kick = kick_at(trial, t, y)
    by_error = whole_norms(trial, kick_at(trial, t, y + error) - kick)
    return (whole_norms(trial, kick) <= by_error).all(-1) & (by_error > 0).any(-1)


def noise_vanishes_at_end(trial: Trial, coefficients: Coeffs) -> ByPath:
    """The same, for the states in which the run has ended."""
    return noise_vanishes(trial, trial.place(trial.run.problem.t_final), coefficients)
