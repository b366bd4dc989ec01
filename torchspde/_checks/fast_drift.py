"""A drift that reacts to the solution faster than the steps can follow.

Two evaluations of the drift tell whether it may. If so, the scheme is compared with the exact
solution of the linearised equation in its slowest modes, and with half steps in all of them.
"""

import math
from typing import NamedTuple

import torch

from .._core.types import Coeffs, Scalar, Vector
from .._operators.state import State
from .._runs.settings import Settings
from . import scales
from .fewer_modes import affordable
from .half_steps import error_of_last_step, false_growth
from .linearised_step import LinearisedStep, Transition
from .noise_size import noise_vanishes_at_end, of_whole_fields, state_sizes, whole_norms
from .scales import ByField
from .tolerance import finite_part
from .trial import Samples, Trial
from .variances import state_in, with_few_modes, with_few_paths

MOST_ERROR = 0.05
# A linearisation that holds only for a while gives a rougher figure.
MOST_ROUGH_ERROR = 0.15
# It is trusted for so many of the drift's own time scales.
_TIME_SCALES = 1.0
# An error of the variance may be as large as the scatter of the run's paths, up to this.
_MOST_VARIANCE_ERROR = 0.25
# A field that has decayed is measured against this share of its start.
_DECAYED = 0.01
_MOST_TIMES = 4
# At this gain a step may leave the range in which a linearisation holds.
_OVERSHOOT = 1.0


class StepError(NamedTuple):
    """The `share` by which a `quantity` is off."""

    quantity: str
    share: float

    def __str__(self) -> str:
        amount = f"about {self.share:.0%}" if self.share < 10 else "over ten times its size"
        return f"{self.quantity} is off by {amount}"


class _Reaction(NamedTuple):
    """How the drift answers a change of the solution.

    Attributes:
        gain: the largest share of a change that it adds within a step.
        is_linear: whether it answers alike at the start and at the end.
    """

    gain: float
    is_linear: bool


def most_variance_error(run: Settings) -> float:
    """The share by which a variance may be off without a warning."""
    scatter = math.sqrt(2 / len(run.paths))
    return min(max(scatter, MOST_ERROR), _MOST_VARIANCE_ERROR)


def _sizes(trial: Trial, ends: Coeffs) -> ByField:
    """The larger norm of each field, of those at the start and at the end."""
    norms = [state_sizes(trial, trial.t_last, each) for each in (trial.coefficients, ends)]
    sizes = torch.maximum(*norms)
    return torch.where(sizes > 0, sizes, scales.largest_of(norms, trial.space))


def _reaction(trial: Trial, ends: Coeffs) -> _Reaction:
    """That to a smooth change, a rough one, and one along the last state."""
    space = trial.space
    h = trial.run.h
    sizes = _sizes(trial, ends)
    end = space.encode(ends)
    rough = trial.normals(1, trial.run.size)[0] / math.prod(space.modes) ** 0.5
    patterns = (scales.smooth_pattern(space), rough)
    directions = [scales.with_sizes(pattern, sizes, space) for pattern in patterns]
    small = torch.finfo(end.dtype).eps ** (1 / 3)
    changes = small * torch.stack([torch.zeros_like(end), *directions, end])
    over_a_step = trial.equation.A.combination(h, {1: h})

    def answers(t: Scalar, y: Vector) -> Samples:
        added = trial.each(lambda y: over_a_step(trial.equation.F(State(t, y))), y + changes)
        return added[1:] - added[0]

    def norms(states: Samples) -> Samples:
        return (scales.field_norms(trial.each(space.decode, states), space) / sizes).norm(dim=-1)

    first = answers(trial.t_first, trial.start)
    last = answers(trial.t_last, end)
    gains = finite_part(norms(torch.cat([first, last])) / norms(changes[1:]).repeat(2, 1))
    is_linear = norms(last - first).max() <= 0.02 * norms(last).max()
    return _Reaction(gains.max().item(), bool(is_linear))


def _may_matter(run: Settings, reaction: _Reaction) -> bool:
    """Whether the scheme's order allows a large error at this gain."""
    gain = reaction.gain
    if run.problem.diffusion.is_zero and run.scheme.order_without_noise > 2:
        at_once = gain / 4
        each_step = min(gain, 1) ** 5 / 10
    else:
        at_once = gain
        each_step = min(gain, 1) ** 2
    if reaction.is_linear:
        return max(2 * at_once, run.steps * each_step) > MOST_ERROR
    return at_once > MOST_ROUGH_ERROR


def _saved_counts(run: Settings, most: int) -> list[int]:
    """A few of the saved steps up to `most`, with the first and the last."""
    saved = run.saved_steps(0, most)
    if not saved:
        return []
    places = {round(len(saved) ** (n / (_MOST_TIMES - 1))) for n in range(_MOST_TIMES)}
    return [saved[place - 1] for place in sorted(places)]


def _squared_norms(trial: Trial, variances: ByField) -> ByField:
    return of_whole_fields(trial, variances.clamp(min=0).sqrt()) ** 2


class _Comparison:
    """The scheme against the linearised equation, from the states that have these coefficients."""

    def __init__(self, trial: Trial, t: Scalar, coefficients: Coeffs, sizes: ByField) -> None:
        self._trial = trial
        self._t = t
        self._coefficients = coefficients
        self._sizes = sizes
        self._model = LinearisedStep(trial, t, trial.space.encode(coefficients), sizes)
        self._exact = self._model.exact()
        self._by_scheme = self._model.by_scheme()

    def of_solution(self, counts: list[int], least_sizes: ByField) -> float:
        """The largest error of a field after these numbers of steps, beside its largest norm."""
        trial = self._trial
        model = self._model
        from_rest = model.from_rest()
        errors = torch.zeros_like(least_sizes)
        sizes = torch.maximum(least_sizes, 1e-6 * self._sizes)

        def after(count: int, step: Transition) -> Coeffs:
            moved = from_rest @ torch.linalg.matrix_power(step.propagator, count) - from_rest
            return self._coefficients + model.in_own_units(moved)

        for count in counts:
            true = after(count, self._exact)
            sizes = torch.maximum(sizes, state_sizes(trial, self._t, true))
            errors = torch.maximum(errors, whole_norms(trial, after(count, self._by_scheme) - true))
        if trial.run.problem.fields > 1:
            # A field that swings may be passing through 0.
            for count in (counts[-1] - 1, math.floor(0.83 * counts[-1])):
                sizes = torch.maximum(sizes, state_sizes(trial, self._t, after(count, self._exact)))
        return finite_part(errors / sizes).max().item()

    def of_variance(self, count: int, enough: float) -> float:
        """The error that the drift causes in a field's variance, if that is above `enough`."""
        trial = self._trial
        model = self._model
        rounding = count * (1e-7 * self._sizes) ** 2

        def ratio(found: Transition, exact: Transition) -> ByField:
            both = [model.variances(each.repeated(count)) for each in (found, exact)]
            of_scheme, true = (_squared_norms(trial, each) for each in both)
            return torch.where(true > rounding, of_scheme / true, 1.0)

        with_drift = ratio(self._by_scheme, self._exact)
        errors = finite_part(with_drift - 1).abs()
        if errors.max() > enough:
            # What the scheme loses without any drift is for other checks to judge.
            without = ratio(model.by_scheme_without_drift(), model.exact_without_drift())
            errors = torch.minimum(errors, (with_drift / without - 1).abs())
        return finite_part(errors).max().item()


def _error_in_slow_modes(whole: Trial, ends: Coeffs, reaction: _Reaction) -> StepError | None:
    run = whole.run
    trial = with_few_modes(whole, 1)
    if trial.place.dtype != torch.float64:
        trial = trial.in_float64()
    sizes = trial.place(_sizes(whole, ends))
    first_sizes = trial.place(state_sizes(whole, whole.t_first, whole.coefficients))
    last_sizes = trial.place(state_sizes(whole, whole.t_last, ends))
    few_ends = trial.space.decode(state_in(trial, trial.place(ends), run.modes))
    least_sizes = first_sizes if run.saves > 2 else _DECAYED * first_sizes
    if not run.problem.diffusion.is_zero:
        # The fluctuations are a part of the solution's size, unless they have exploded.
        least_sizes = torch.maximum(least_sizes, torch.minimum(last_sizes, trial.size))

    horizon = run.steps
    most = MOST_ERROR
    if not reaction.is_linear:
        horizon = min(math.ceil(_TIME_SCALES / reaction.gain), run.steps)
        most = MOST_ROUGH_ERROR

    at_start = None
    share = 0.0
    counts = _saved_counts(run, horizon)
    if counts:
        at_start = _Comparison(trial, trial.t_first, trial.coefficients, sizes)
        share = at_start.of_solution(counts, least_sizes)
    if at_start and reaction.is_linear and run.problem.diffusion.additive:
        at_end = at_start
    else:
        at_end = _Comparison(trial, trial.t_last, few_ends, sizes)
    if not reaction.is_linear:
        least_sizes = torch.maximum(least_sizes, last_sizes)
        share = max(share, at_end.of_solution([horizon], least_sizes))
        if reaction.gain > _OVERSHOOT:
            share = max(share, error_of_last_step(trial, few_ends, least_sizes))
    if share > most:
        return StepError("the solution", share)

    # Further integrals carry a part of the variance, which the model lacks.
    if run.problem.diffusion.is_zero or run.scheme.needs_integrals:
        return None
    most = max(most, most_variance_error(run))
    share = at_end.of_variance(horizon, most)
    if share > most and not noise_vanishes_at_end(whole, ends).all():
        return StepError("the variance", share)
    return None


def drift_error(trial: Trial, ends: Coeffs, have_stopped: bool = False) -> StepError | None:
    """What is off because steps do not follow the drift, in a run that has these `ends`.

    Paths that `have_stopped` may be exploding there, so a nonlinear drift is judged at the start.
    """
    run = trial.run
    # Taming is a bias that has been asked for.
    if run.scheme.tamed or not trial.drift_reads_solution:
        return None
    # Judging one step would call a user's function far more often than the run itself.
    if run.steps == 1 and trial.has_python_drift:
        return None
    small = affordable(trial)
    few_ends = small.space.decode(state_in(small, ends, run.modes))
    if (whole_norms(small, few_ends) < 0.5 * whole_norms(trial, ends)).any():
        # The fastest modes have taken over.
        small = trial
        few_ends = ends
    reaction = _reaction(small, few_ends)
    if have_stopped and not reaction.is_linear:
        ends = trial.coefficients
        reaction = _Reaction(_reaction(small, small.coefficients).gain, is_linear=False)
    if not _may_matter(run, reaction):
        return None
    trial, ends = with_few_paths(trial, ends)
    error = _error_in_slow_modes(trial, ends, reaction)
    if error is not None:
        return error
    share = false_growth(trial, ends, reaction.is_linear)
    return StepError("the solution", share) if share > 0 else None
