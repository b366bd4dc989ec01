"""Sources, wall data and noise whose change in time the stages of a step miss.

Each is read at many times within every step, with the solution held still. The scheme is taken to
see the polynomial through its stages, and each mode to forget at its own rate.
"""

from collections.abc import Callable, Iterator
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from .._core.types import Coeffs, PerMode, Scalar, Vector
from .._operators.bound_linear import phi
from .._operators.state import State
from .._operators.wall_terms import projected_lift
from .._runs import footprint
from .._schemes.bounded_splitting import BoundedSplitting
from .._schemes.etdrk4 import ETDRK4
from .._schemes.strang import Strang
from .._schemes.wagner_platen import WagnerPlaten
from .fast_drift import MOST_ERROR, StepError, most_variance_error
from .fewer_modes import with_modes
from .noise_size import noise_vanishes_at_end, of_whole_fields, state_sizes
from .scales import ByField
from .tolerance import finite_part, inconclusive_if_it_fails
from .trial import Trial
from .variances import state_in, with_few_paths

Times = Annotated[Tensor, "steps times"]
Readings = Annotated[Tensor, "steps times paths size"]
ByStep = Annotated[Tensor, "steps paths size"]

_MODES = 5
_MOST_TIMES = 4096
_MOST_NUMBERS = 2**17
_LEAST_TIMES_A_STEP = 3
_INSIDE = 1e-9


class _Data(NamedTuple):
    """A function of the time, and the shares of a step at which the scheme reads it."""

    at: Callable[[Scalar], Coeffs]
    stages: tuple[float, ...]


def _drift_stages(trial: Trial) -> tuple[float, ...]:
    scheme = trial.run.scheme
    if isinstance(scheme, ETDRK4):
        return (_INSIDE, 0.5, 1 - _INSIDE)
    if isinstance(scheme, BoundedSplitting):
        return (0.25, 0.75)
    if isinstance(scheme, Strang):
        return (0.5,)
    if isinstance(scheme, WagnerPlaten):
        return (0.0, 0.75)
    if getattr(trial.bound.plain_scheme, "_ramp", None) is not None:
        return (0.0, 1.0)
    return (0.0,)


def _noise_stages(trial: Trial) -> tuple[float, ...]:
    scheme = trial.run.scheme
    if isinstance(scheme, WagnerPlaten):
        return (0.0, 1.0)
    return (0.5,) if isinstance(scheme, ETDRK4 | Strang | BoundedSplitting) else (0.0,)


def _has_timed_drift(trial: Trial) -> bool:
    return not trial.has_constant_drift and not trial.has_python_drift


def _has_timed_walls(trial: Trial) -> bool:
    return trial.run.problem.domain.has_moving_walls or _has_timed_forcing(trial)


def _has_timed_forcing(trial: Trial) -> bool:
    forcing = trial.equation.wall_forcing
    return forcing is not None and forcing.moves


def _has_timed_noise(trial: Trial) -> bool:
    return not trial.has_constant_diffusion and not trial.has_python_diffusion


def _sources(trial: Trial, y: Vector) -> Iterator[_Data]:
    """The terms of the drift that change in time, at the states `y`."""
    decode = trial.space.decode
    stages = _drift_stages(trial)
    if _has_timed_drift(trial):
        drift = trial.equation.without_wall_forcing().F
        yield _Data(lambda t: decode(drift(State(t, y))), stages)
    if trial.space.bounds is not None:
        # A lattice takes its walls with its diffusion.
        return
    if trial.space.walls is not None and trial.space.walls.moves:
        # This is what the walls' values add to the whole solution, lift and all.
        lift = projected_lift(trial.space)
        yield _Data(lambda t: -decode(trial.equation.A.apply(lift(t) + 0 * y)), (0.0, 1.0))
    if _has_timed_forcing(trial):
        forcing = trial.equation.wall_forcing
        assert forcing is not None
        if trial.bound.scheme is not trial.bound.plain_scheme:
            stages = (_INSIDE, 1 - _INSIDE)
        yield _Data(lambda t: decode(forcing(State(t, y))), stages)


def _read(trial: Trial, data: _Data, shares: Tensor) -> Readings:
    """The data at these shares of every step."""
    run = trial.run
    starts = trial.place(torch.arange(run.steps)) * run.h + run.t_start
    times = starts[:, None] + shares * run.h
    return finite_part(torch.vmap(data.at)(times.flatten())).unflatten(0, times.shape)


def _at_ends_of_steps(added: ByStep, decay: PerMode) -> ByStep:
    """What these additions build up, if each step multiplies what is there by `decay`."""
    reach = 1
    while reach < len(added):
        added = torch.cat([added[:reach], added[reach:] + decay * added[:-reach]])
        decay = decay**2
        reach *= 2
    return added


class _Response(NamedTuple):
    """What some data build up by the end of each step, and the scheme's `error` in that."""

    true: ByStep
    error: ByStep


def _response(trial: Trial, data: _Data, rates: PerMode, count: int) -> _Response:
    """That of modes with these rates, from `count` readings a step."""
    h = trial.run.h
    shares = (trial.place(torch.arange(count)) + 0.5) / count
    stages = shares.new_tensor(data.stages)
    true, at_stages = _read(trial, data, torch.cat([shares, stages])).split([count, len(stages)], 1)
    powers = torch.arange(len(stages)).to(stages)
    interpolation = shares[:, None] ** powers @ torch.linalg.inv(stages[:, None] ** powers)
    seen = torch.einsum("ts,nspm->ntpm", interpolation, at_stages)

    ages = h * (1 - shares - 0.5 / count).clamp(min=0)[:, None, None]
    weights = (rates * ages).exp() * phi(rates * h / count) * (h / count)
    decay = (rates * h).exp()
    built_up = [_at_ends_of_steps((weights * each).sum(1), decay) for each in (true, seen - true)]
    return _Response(*built_up)


def _largest(trial: Trial, squares: ByStep) -> ByField:
    """The largest norm of each field over these steps, from the squares of its coefficients."""
    by_field = squares.unflatten(-1, (trial.space.fields, -1)).sum(-1).abs()
    return of_whole_fields(trial, by_field.sqrt()).amax(0)


def data_error(whole: Trial, ends: Coeffs) -> StepError | None:
    """What is off because the stages miss how data change, in a run that has these `ends`."""
    run = whole.run
    has_timed_data = _has_timed_drift(whole) or _has_timed_walls(whole) or _has_timed_noise(whole)
    is_ours = run.scheme._author_of_step().__module__.startswith("torchspde.")
    if not has_timed_data or not is_ours or run.steps * _LEAST_TIMES_A_STEP > _MOST_TIMES:
        return None
    whole, ends = with_few_paths(whole, ends)
    trial = with_modes(whole, tuple(min(n, _MODES) for n in run.modes))
    if trial.place.dtype != torch.float64:
        trial = trial.in_float64()
    times = min(_MOST_TIMES, _MOST_NUMBERS // (footprint.width(trial.run) * trial.paths))
    # An odd number of readings does not keep step with a period that the steps do.
    count = times // run.steps | 1
    if count < _LEAST_TIMES_A_STEP:
        return None

    y = state_in(trial, trial.place(ends), run.modes)
    eigenvalues = trial.equation.A.eigenvalues
    # A mode that turns fast follows its source as one that decays fast does.
    rates = trial.place(-eigenvalues.abs())
    saved = [step - 1 for step in run.saved_steps(0)]
    sizes = trial.place(state_sizes(whole, whole.t_last, ends))
    if run.saves > 2:
        sizes = torch.maximum(sizes, state_sizes(trial, trial.t_first, trial.coefficients))

    with inconclusive_if_it_fails():
        responses = [_response(trial, data, rates, count) for data in _sources(trial, y)]
        if responses:
            true, error = (torch.stack(each).sum(0) for each in zip(*responses, strict=True))
            sizes = torch.maximum(sizes, _largest(trial, true**2))
            share = finite_part(_largest(trial, error[saved] ** 2) / sizes).max().item()
            if share > MOST_ERROR:
                return StepError("the solution", share)
    if not _has_timed_noise(trial):
        return None

    B = trial.equation.B
    noise = B.noise(trial.normals(1, trial.run.noise_size)[0].sign())
    variance = _Data(
        lambda t: trial.space.decode(B.kick(State(t, y), noise)) ** 2, _noise_stages(trial)
    )
    true, error = _response(trial, variance, 2 * trial.place(eigenvalues.real).clamp(max=0), count)
    # A noise that is over is measured against a small share of what it once built up.
    sizes = torch.maximum(_largest(trial, true[saved]), 0.1 * _largest(trial, true))
    share = finite_part(_largest(trial, error[saved]) / sizes).max().item() ** 2
    if share > most_variance_error(run) and not noise_vanishes_at_end(whole, ends).all():
        return StepError("the variance", share)
    return None
