"""The error that long steps leave in a run with jumps, from a few of its steps and shorter ones.

Both take the same events and the same noise, on a sample of paths.
"""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from .._bases import series
from .._core.types import Coeffs, Increments, Vector
from .._noise.address import Address
from .._noise.fractional import Fractional
from .._runs import footprint
from .._runs.bound_run import BoundRun
from .._runs.fractional_noise import FractionalNoise
from .._runs.jump_step import schedule
from .._runs.settings import Settings
from .._runs.taken_step import TakenStep
from .fast_drift import MOST_ERROR, StepError
from .noise_size import state_sizes, whole_norms
from .tolerance import finite_part, inconclusive_if_it_fails
from .trial import Trial, few_modes

_MOST_STEPS = 6
_SHORT_STEPS = 48
_MOST_PATHS = 2048
_LEAST_PATHS = 128
# The numbers in all paths of the sample.
_NUMBERS = 2**15
# An error counts if it is so many standard errors, and one past what is allowed.
_STANDARD_ERRORS = 3
# A mean is measured against at least this share of the root mean square.
_LEAST_MEAN = 0.5


def _sample(trial: Trial, paths: int) -> BoundRun:
    """The run on so many paths, with fewer modes if it is large."""
    run = trial.run
    sample = run.with_paths(range(paths), np.arange(paths) % len(run.paths))
    if footprint.width(run) * paths > _NUMBERS:
        modes = few_modes(run.modes)
        noise_modes = tuple(map(min, modes, run.noise_modes))
        return BoundRun(dataclasses.replace(sample, modes=modes, noise_modes=noise_modes))
    return BoundRun(sample) if run.step_has_rows else trial.bound.for_run(sample)


def _last_steps(bound: BoundRun, start: Coeffs, increments: Increments) -> Coeffs:
    """Where the paths end from `start`, after a step for each of the `increments`."""
    run = bound.run
    assert bound.jumps is not None
    rows = np.arange(len(start))
    scheme = bound.coloured or bound.scheme
    integrals = scheme.bound_integrals
    padded = torch.nn.functional.pad(increments, (0, integrals.drawn_size - integrals.size))
    first = run.steps - len(increments)
    by_step = {due.step: due for due in schedule(run, rows, first, run.steps)}
    y = bound.with_memory(bound.space.encode(start), rows)
    for number, drawn in enumerate(padded, first):
        step = TakenStep.of(run, scheme, number, y, integrals.of(drawn))
        y = step.after
        if number in by_step:
            _, events, shares = by_step[number]
            jumped = bound.jumps(step, events, shares)
            y[np.unique(events.rows), : run.size] = jumped
    return bound.space.decode(y[:, : run.size])


def _clear_share(errors: Tensor, scatters: Tensor, sizes: Tensor, most: float) -> float:
    """The largest share of its size that a field's error has, if that is clearly past `most`."""
    is_clear = (errors > _STANDARD_ERRORS * scatters) & (errors - scatters > most * sizes)
    return finite_part(torch.where(is_clear, errors / sizes, 0.0)).max().item()


def _compared(sample: Trial, coarse: Coeffs, fine: Coeffs) -> StepError | None:
    t = sample.place(sample.run.problem.t_final)
    paths = len(fine)

    def mean(values: Coeffs) -> Coeffs:
        return values.mean(0).expand_as(values)

    squares = state_sizes(sample, t, fine) ** 2
    of_mean = state_sizes(sample, t, mean(fine))[0]
    sizes = torch.maximum(of_mean, _LEAST_MEAN * squares.mean(0).sqrt())
    scatters = (whole_norms(sample, coarse - fine).square().mean(0) / paths).sqrt()
    share = _clear_share(whole_norms(sample, mean(coarse - fine))[0], scatters, sizes, MOST_ERROR)
    if share:
        return StepError("the mean", share)
    changes = state_sizes(sample, t, coarse) ** 2 - squares
    scatters = changes.std(0) / math.sqrt(paths)
    share = _clear_share(changes.mean(0).abs(), scatters, squares.mean(0), 2 * MOST_ERROR)
    return StepError("the mean square", share) if share else None


def _increments(run: Settings, steps: int, h: float) -> Increments:
    """Those of so many steps of length `h`, shaped (steps, paths, noise_size)."""
    shape = (steps, len(run.paths), run.noise_size)
    if run.scheme.needs_integrals:
        # The increments alone do not make its noise, so it is judged without any.
        return run.place(np.zeros(shape))
    if run.problem._memory is not Fractional:
        return run.place(np.random.default_rng(0).normal(0, math.sqrt(h), shape))
    address = Address(0, run.address.fields, run.address.modes, steps, steps * h)
    noise = dataclasses.replace(FractionalNoise.of(run), address=address, span=steps * h, past=None)
    return run.place(noise.increments(np.arange(len(run.paths))))


def _measured(trial: Trial, states: Vector) -> StepError | None:
    paths = min(max(_NUMBERS // footprint.width(trial.run), _LEAST_PATHS), _MOST_PATHS)
    bound = _sample(trial, paths)
    run = bound.run
    count = min(run.steps, _MOST_STEPS)
    if count == run.steps:
        known = trial.bound.start(np.arange(min(paths, len(trial.run.paths))))
    else:
        known = trial.space.decode(states[:paths])
    by_field = finite_part(known).unflatten(-1, (-1, *trial.run.modes))
    start = series.resize(by_field, run.modes).flatten(1)[np.arange(paths) % len(known)]

    parts = _SHORT_STEPS // count
    increments = _increments(run, count * parts, run.h / parts).unflatten(0, (count, parts))
    finer = bound.for_run(dataclasses.replace(run, steps=parts * run.steps))
    coarse = _last_steps(bound, start, increments.sum(1))
    fine = _last_steps(finer, start, increments.flatten(0, 1))
    return _compared(Trial(bound), coarse, fine)


def measured_error(trial: Trial, states: Vector, guess: StepError | None) -> StepError | None:
    """What is off in a run that has ended in these `states`, or `guess` if it cannot be rerun."""
    with inconclusive_if_it_fails():
        return _measured(trial, states)
    return guess


def with_jumps(trial: Trial, states: Vector, error: StepError) -> StepError:
    """An `error` that a single step has shown, or the larger one that jumps build up from it."""
    if trial.bound.jumps is None:
        return error
    measured = measured_error(trial, states, error)
    return measured if measured is not None and measured.share > error.share else error
