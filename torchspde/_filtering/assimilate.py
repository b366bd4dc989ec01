"""The filter's entry point: a forecast by a `Run`, and then an analysis, at each time."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._bases.recorded_lift import RecordedLift
from .._core import validate
from .._core.errors import InputError
from .._core.isolation import isolated
from .._core.progress import progress
from .._core.types import Auto
from .._noise.fractional import Fractional
from .._operators.path_values import in_terms, media_of
from .._operators.spde import SPDE
from .._results.sequence import in_sequence
from .._results.solution import Solution
from .._runs.options import check_seed
from .._schemes.base import Stepper
from .._solver.run import Run
from .._solver.run_bounds import LatticeState
from .._solver.run_state import RunState
from .._solver.run_walls import meeting_walls
from .analysis import Ensemble, Rotations, analysis
from .health import Forecast, warn_of_poor_health
from .observations import Observations, in_full_precision
from .result import Assimilation
from .sensors import Observed, Sensors

# Added to a user's seed, so that data made by `solve` with that seed are no path of the ensemble.
_SEED_OFFSET = 10**18


@isolated
def assimilate(
    problem: SPDE,
    scheme: Stepper | None = None,
    *,
    times: Sequence[float] | np.ndarray | Tensor,
    observations: ArrayLike | Tensor,
    error: ArrayLike | Tensor = 0.1,
    points: ArrayLike | Tensor | None = None,
    observe: Observed = None,
    inflation: float | Tensor = 1.0,
    rotate: Auto = "auto",
    **options: object,
) -> Assimilation:
    """Estimate a solution from noisy measurements, by a square-root ensemble Kalman filter.

    The paths run to each of the `times`. There an analysis moves them, so that their mean and
    covariance become those that the Kalman filter gives after the measurement. It warns if the
    filter has lost the signal, or if the paths do not differ. Gradients pass through it. A value
    that an analysis moves past one of the problem's `bounds` is put on that bound.

    Args:
        problem: the equation. Its noise and its random initial value say what is uncertain.
        scheme: how to take a step. The default suits the equation.
        times: those of the measurements, rising, and each on a step. They may include the start,
            and may lie past `t_final`.
        observations: the measured values, shaped (times, [fields or formulas,] points). NaN marks
            one that is missing.
        error: the standard deviation of a measurement's error: one number, or an array that
            broadcasts against `observations`. Errors are independent. The two parts of a complex
            one share its variance.
        points: where the sensors are, shaped (points, coordinates), or a flat list in one
            dimension. The default is the whole grid of `Solution.values`.
        observe: what they measure. The default is every field. Give a field's name, a formula such
            as "abs(u)^2", or a list of those. In place of `points`, it may also be a function from
            a `Solution` with one time to the readings of each path, shaped (paths, sensors).
        inflation: multiplies the paths' deviations from their mean after each analysis. It is at
            least 1. A few paths of a chaotic equation need about 1.03.
        rotate: whether to mix the paths at random now and then, which keeps their mean and
            covariance. "auto" does, unless the problem has bounds, or values for each path.
        **options: those of `ts.Run`, such as `modes`, `dt`, `paths`, `seed` and `start`. The paths
            are independent of those that `ts.solve` gives for the same seed: theirs is 10¹⁸ more.

    Returns:
        A `Solution` with the ensemble after each analysis, and with the innovations.
    """
    _refuse_options(options)
    factor = validate.positive("inflation", validate.as_python_scalar(inflation))
    if factor < 1:
        raise InputError(
            f"inflation={factor:g} would shrink the ensemble. It is a factor of at least 1: to "
            "widen the ensemble by 3%, give 1.03."
        )
    chosen: dict[str, Any] = dict(options)
    chosen["seed"] = _own_seed(problem, chosen.get("seed"), chosen.get("start"))
    run = Run(problem, scheme, **chosen)
    _require_ensemble(run)
    definition = run._setup.definition
    steps = definition.timeline.steps_at("times", times)
    definition.require_data_until(steps[-1])
    sensors = Sensors(points, observe, run.solution)
    data = Observations.of(observations, error, len(steps), sensors(run.solution))
    rotations = None
    if _rotates(validate.auto("rotate", rotate), problem):
        rotations = Rotations(definition.options["seed"], len(definition.paths), len(steps))

    ensembles = []
    forecasts = []
    means = []
    variances = []
    log_likelihoods = []
    with progress("filtering") as update:
        for frame, step in enumerate(steps):
            update(frame / len(steps))
            run.advance(definition.timeline.time_at(step))
            # A wall's tail lags by a step and has noise, which the analysis must not fit to data.
            run._state = meeting_walls(run._state, problem)
            readings = in_full_precision(sensors(run.solution))
            variance, mean = torch.var_mean(readings, 0)
            means.append(mean)
            variances.append(variance)
            log_likelihood = variance.new_zeros(())
            predicted, observed, errors = data.in_real_numbers(frame, readings)
            if len(observed):
                _require_finite(predicted, run.t)
                result = analysis(_states_of(run._state), predicted, observed, errors)
                deviations = inflation * result.deviations
                if rotations is not None:
                    deviations = rotations(deviations, frame)
                analysed = _with_states(run._state, result.mean + deviations)
                run._state = meeting_walls(analysed, problem)
                dtype = run.coefficients.dtype
                forecasts.append(
                    Forecast.of(run.t, predicted, observed, errors, result.distance, dtype)
                )
                log_likelihood = result.log_likelihood
            log_likelihoods.append(log_likelihood)
            ensembles.append(run.solution)
    warn_of_poor_health(forecasts, factor)
    shape = data.values.shape
    return Assimilation._of(
        in_sequence(ensembles),
        innovations=data.values - torch.stack(means).reshape(shape),
        innovation_spread=(torch.stack(variances).reshape(shape) + data.errors**2).sqrt(),
        log_likelihoods=torch.stack(log_likelihoods),
    )


def _refuse_options(options: dict[str, object]) -> None:
    for name in ("save_every", "save_at"):
        if options.get(name) is not None:
            raise InputError(
                f"{name} does not go with a filter, which saves at its times. For more frames, add "
                "times whose observations are NaN."
            )
    if options.get("stop") is not None or options.get("on_failure", "raise") != "raise":
        raise InputError(
            "A filter mixes all of its paths, so none can stop or fail. Leave out stop and "
            "on_failure, or write a particle filter with ts.Run."
        )


def _own_seed(problem: SPDE, given: int | str | None, start: object) -> int:
    """The seed of the ensemble's noise, of its random initial values and of its media."""
    seed = check_seed(given, start)
    goes_on = isinstance(start, Solution) and seed == start.seed
    has_media = isinstance(problem, SPDE) and bool(media_of(problem))
    if goes_on and (isinstance(start, Assimilation) or has_media):
        # A filter goes on with its own noise, and paths stay in the media that they came from.
        return seed
    return (seed + _SEED_OFFSET) % 2**64


def _require_ensemble(run: Run) -> None:
    """Refuse paths that cannot be mixed."""
    first = run.solution
    if len(first.coefficients) < 2:
        raise InputError("A filter needs an ensemble of at least 2 paths: give paths=100, say.")
    if run.problem._memory is Fractional:
        raise InputError(
            "A filter cannot take noise with a hurst, which depends on all of its own past. It "
            "takes noise with a correlation_time."
        )
    if first._domain.varies_by_path:
        raise InputError(
            "A filter mixes its paths' coefficients, but here each path has modes of its own. Give "
            "all paths the same linear part and the same kind of walls."
        )
    if first.stop_times is not None and first.stop_times.isfinite().any():
        raise InputError("start has paths that have stopped, and a filter needs them all to move.")


def _require_finite(predicted: Tensor, t: float) -> None:
    if not predicted.isfinite().all():
        raise InputError(
            f"observe gives NaN or infinity for some path at t = {t:g}. It must be defined "
            "wherever an analysis can move a path, so clip a value under a root or a logarithm."
        )


def _rotates(rotate: Auto, problem: SPDE) -> bool:
    if rotate != "auto":
        return bool(rotate)
    # A rotation would part each state from its own values, and push many paths past a bound.
    return not (in_terms(problem) or media_of(problem) or problem.bounds)


def _own_lift(state: RunState) -> RecordedLift | None:
    """The walls' data, if they differ from path to path."""
    lift = state.frame._lift
    return lift if lift is not None and len(lift.amplitudes) > 1 else None


def _parts_of(state: RunState) -> list[Ensemble]:
    """All that an analysis moves: the coefficients, their lift, and a coloured noise's memory."""
    y = state.real_coefficients
    lift = _own_lift(state)
    memory = state.memory
    nothing = y[:, :0]
    return [
        y,
        nothing if lift is None else lift.amplitudes[:, 0],
        nothing if memory is None else memory,
    ]


def _states_of(state: RunState) -> Ensemble:
    return torch.cat(_parts_of(state), 1).double()


def _with_states(state: RunState, states: Ensemble) -> RunState:
    """The inverse of `_states_of`. Values that are outside any bounds are put on them."""
    old = _parts_of(state)
    y, amplitudes, memory = states.to(old[0]).split([part.shape[1] for part in old], 1)
    moved = state.with_real_coefficients(y)
    lift = _own_lift(state)
    if lift is not None:
        # As after resampling, the next advance keeps the values and meets each path's own walls.
        lift = dataclasses.replace(lift, amplitudes=amplitudes[:, None])
        frame = dataclasses.replace(state.frame, _lift=lift)
        moved = dataclasses.replace(moved, reached=frame, made_by=None)
    bounds = state.reached._bounds
    if bounds is not None:
        # The walls stay as they were, since moved ones might be outside too.
        values = LatticeState(moved.solution(), bounds).clipped_values()
        inside = LatticeState(state.solution(), bounds).coefficients_of(values)
        moved = dataclasses.replace(state, coefficients=inside)
    return moved.with_memory(memory) if memory.numel() else moved
