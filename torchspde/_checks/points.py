"""Terms that sit on a point or a wall: feedback that a step cannot follow, and too rough noise."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, cast

import torch
from torch import Tensor, nn

from .._bases import series
from .._bases.space import Space
from .._core.types import LinearMap, Scalar, Values, Vector
from .._operators.drift import Sum
from .._operators.locations import Location, Strength
from .._operators.point_drift import BoundPointDrift, PointDrift
from .._operators.sites import Site
from .._operators.state import State
from .role import is_meant_to_be_coarse, warn
from .scales import ByField, field_norms, smooth_pattern
from .tolerance import finite_part
from .trial import Trial

# Past a gain of 1 a step overshoots, and the next one more so.
_MOST_GAIN = 0.9
_ADVISED_GAIN = 0.7
_MOST_REFINEMENTS = 8
# One refinement aims to cut the gain by at most this, since it may fall faster than expected.
_MOST_RATIO = 10
_ITERATIONS = 4
# An inflow is stable from about one mode for each 12 of its Péclet number.
_PECLET_PER_MODE = 8
# What one step misses there adds up over several.
_MOST_LOSS = 0.005
_MOST_ADDED_VARIANCE = 0.02
# Noise has no value at a point if the last half of its modes has this share of the variance.
_MOST_FAST_SHARE = 0.15
_LEAST_NOISE_MODES = 8
# Within this share of the domain from a delta of noise, the variance is not judged.
_NEAR = 0.1


def _point_terms(trial: Trial) -> list[BoundPointDrift]:
    """The terms of the drift that have a delta, unless the run's steps are not to be judged."""
    terms = [term for term in trial.equation.F.modules() if isinstance(term, BoundPointDrift)]
    return [] if is_meant_to_be_coarse() else terms


def _feedback(trial: Trial) -> Sum | None:
    """The sum of those that read the solution, if any does."""
    terms = [term for term in _point_terms(trial) if term.reads_solution]
    return Sum(terms) if terms else None


def _gain(trial: Trial, terms: Sum, t: Scalar, y: Vector, refinement: int = 1) -> float:
    """The larger of the gains at `y` and an Euler step on, where a scheme's stages may be.

    It is that of steps which are `refinement` times shorter, at those same two states.
    """
    A = trial.equation.A
    h = trial.run.h
    over_a_step = A.combination(h, {1: h})
    ahead = finite_part(A.phi(0, h)(y) + over_a_step(trial.equation.F(State(t, y))))
    if refinement > 1:
        over_a_step = A.combination(h / refinement, {1: h / refinement})
    states = [State(t, y), State(t, ahead)]
    norms = torch.maximum(field_norms(y, trial.space), field_norms(ahead, trial.space))
    usual_sizes = torch.maximum(norms, trial.size)

    def gain_of(drift: nn.Module, sizes: ByField) -> float:
        return max(_gain_at(trial, drift, over_a_step, state, sizes) for state in states)

    gain = gain_of(terms, usual_sizes)
    if gain <= _MOST_GAIN:
        return gain
    # Another term may cancel theirs at the wall, and a trial takes a tiny field for rounding.
    own_sizes = torch.where(norms > 0, norms, trial.size)
    return min(gain, gain_of(trial.equation.F, usual_sizes), gain_of(terms, own_sizes))


def _gain_at(
    trial: Trial, terms: nn.Module, over_a_step: LinearMap, state: State, sizes: ByField
) -> float:
    """The spectral radius of hφ₁(hA)·F′ for these terms, in the worst path.

    Each field is changed by a small share of its entry in `sizes`, so its unit does not matter.
    """
    t = state.t
    y = state.y
    at_rest = terms(state)
    small = torch.finfo(y.dtype).eps ** (1 / 3) * sizes
    small = small.repeat_interleave(math.prod(trial.run.modes), -1)
    change = trial.place(smooth_pattern(trial.space))
    factors = []
    for _ in range(2 * _ITERATIONS):
        change = finite_part(change / change.norm(dim=-1, keepdim=True))
        change = over_a_step(terms(State(t, y + small * change)) - at_rest) / small
        factors.append(change.norm(dim=-1, keepdim=True))
    # An even number of them, since two fields may take turns.
    return finite_part(torch.stack(factors[_ITERATIONS:]).log().mean(0).exp()).max().item()


def _refinement(trial: Trial, terms: Sum, t: Scalar, y: Vector, gain: float) -> int:
    """How many times shorter the steps must be to bring this `gain` well below its limit."""
    refinement = 1
    for _ in range(_MOST_REFINEMENTS):
        # Beside diffusion the gain falls as √h, but not at all while a step outlasts the diffusion.
        refinement *= math.ceil(min(2 * gain, _MOST_RATIO) ** 2)
        gain = _gain(trial, terms, t, y, refinement)
        if gain <= _ADVISED_GAIN:
            break
    return refinement


def _warn_of_gain(trial: Trial, terms: Sum, t: Scalar, y: Vector) -> None:
    gain = _gain(trial, terms, t, y)
    if gain > _MOST_GAIN:
        steps = trial.run.steps * _refinement(trial, terms, t, y, gain)
        warn(
            f"A wall or a delta that reads the solution is too stiff for steps={trial.run.steps}: "
            f"one step answers a change there with {gain:.2g} times as much, and may overshoot. "
            f"Use about {steps} steps. A term such as -k*u*delta(x - a) is exact in linear."
        )


def warn_of_stiff_points(trial: Trial) -> None:
    """Warn if, at the start, a wall or a point reacts to the solution faster than a step."""
    terms = _feedback(trial)
    if terms is not None:
        _warn_of_gain(trial, terms, trial.t_first, trial.start)


def warn_of_stiff_points_at_end(trial: Trial, states: Vector) -> None:
    """Warn if it does so only at the `states` in which some paths have ended."""
    terms = _feedback(trial)
    if terms is not None and _gain(trial, terms, trial.t_first, trial.start) <= _MOST_GAIN:
        ends = finite_part(states[: trial.paths])
        _warn_of_gain(trial, terms, trial.t_last, ends)


def warn_of_weakly_held_inflow(trial: Trial) -> None:
    """Warn if the modes miss the layer in which diffusion holds a living wall against an inflow."""
    space = trial.space
    for wall in itertools.chain(*space.domain.conditions):
        peclet = wall.condition._peclet
        needed = math.ceil(peclet / _PECLET_PER_MODE)
        if space.modes[wall.axis] < needed:
            warn(
                f"A flow enters with the Péclet number {peclet:.3g} through the wall with "
                f"{wall.condition._living}. Only diffusion holds that condition, and with fewer "
                f"than about {needed} modes across the wall the solution may grow falsely. Use "
                "that many, or say what comes in: {value: g}, or {flux: -c*g} for the speed c."
            )
            return


def _peaks(trial: Trial, values: Values) -> ByField:
    return values.unflatten(-1, (trial.space.fields, -1)).abs().amax(-1)


def warn_of_damped_points_at_end(trial: Trial, states: Vector) -> None:
    """Warn if the scheme does not let in what a delta gives, beside the `states` at the end."""
    terms = _point_terms(trial)
    if not terms:
        return
    run = trial.run
    t = trial.t_last
    y = finite_part(states[: trial.paths])
    source = finite_part(Sum(terms)(State(t, y)))
    zeros = torch.zeros_like(y)
    no_noise = y.new_zeros(len(y), run.noise_size)
    by_scheme = trial.step(t, zeros, no_noise, trial.with_drift(lambda state: source))
    by_scheme = by_scheme - trial.step(t, zeros, no_noise, trial.without_drift)
    exact = trial.equation.A.combination(run.h, {1: run.h})(source)
    to_values = trial.space.to_values
    sizes = torch.maximum(_peaks(trial, trial.space.values(y, t)), _peaks(trial, to_values(exact)))
    error = finite_part(_peaks(trial, to_values(by_scheme - exact)) / sizes).max().item()
    if error > _MOST_LOSS:
        warn(
            f"With steps={run.steps}, {run.scheme!r} misses {error:.1%} of the solution in each "
            "step beside a delta or a wall that reads it, since such a term drives the stiffest "
            "modes too. Leave the scheme out, or use ETDRK4."
        )


def _is_nonlinear_at(trial: Trial, noisy: Sequence[Location]) -> bool:
    """Whether a term at these locations multiplies the solution there by the noise or by itself."""
    problem = trial.run.problem
    drifts = [drift for drift in problem.listed_parts("drift") if isinstance(drift, PointDrift)]
    places = [drift.location for drift in drifts if drift.strength.degree_at(noisy) not in (0, 1)]
    for term in problem.diffusion._terms():
        if term.location is not None and cast(Strength, term.function).degree_at(noisy) != 0:
            places.append(term.location)
    return any(replace(place, label=each.label) == each for place in places for each in noisy)


def warn_of_products_at_noisy_points(trial: Trial) -> None:
    """Warn of a nonlinear term in the very value whose variance a delta of noise makes infinite."""
    run = trial.run
    locations = [term.location for term in run.problem.diffusion._terms() if term.location]
    if not locations or not _is_nonlinear_at(trial, locations):
        return
    (kick,) = trial.kicks(
        trial.t, trial.start + trial.offset, trial.normals(1, run.noise_size).sign()
    )
    by_mode = kick.unflatten(-1, (-1, *run.modes))
    slower = series.resize(by_mode, tuple(max(n // 2, 1) for n in run.modes))
    fast = (by_mode - series.resize(slower, run.modes)).flatten(1)
    rate = trial.equation.A.apply(fast).norm(dim=-1, keepdim=True) / fast.norm(dim=-1, keepdim=True)
    # What each doubling of the modes adds to the variance there, beside the mean square.
    added = _peaks(trial, trial.space.to_values(fast)) ** 2 / (2 * rate)
    share = finite_part(added * trial.space.domain.volume / trial.size**2).max().item()
    is_stratonovich = run.problem.calculus == "stratonovich" and not run.problem.diffusion.additive
    if share > _MOST_ADDED_VARIANCE or (is_stratonovich and share > 0):
        warn(
            "Where white noise enters at a point or through a wall, the solution's variance is "
            "infinite. A term there multiplies the solution by itself or by the noise, so the "
            "result changes with the number of modes and has no limit. Let the noise drive a "
            "field of its own, and put that field in the noise's place."
        )


def away_from_noisy_points(trial: Trial, space: Space) -> Annotated[Tensor, "points"]:
    """1 at the grid's points, but 0 close to a delta of noise, where the variance is unbounded."""
    x = space.x.reshape(space.domain.coordinates, -1)
    is_away = torch.ones_like(x[0])
    for term in trial.run.problem.diffusion._terms():
        location = term.location
        if location is None or location.moves:
            continue
        offsets = (
            x[list(location.coordinates)].T - Site(location, trial.space, space.grids).position
        )
        lengths = [extent.high - extent.low for extent in space.domain.extents]
        distances = (offsets / space.place([lengths[n] for n in location.coordinates])).norm(dim=-1)
        is_near = (distances <= _NEAR).reshape(-1, len(is_away)).any(0)
        is_away = torch.where(is_near, 0.0, is_away)
    return is_away


def warn_of_rough_noise_at_points(trial: Trial) -> None:
    """Warn if the noise that a delta multiplies has no value there."""
    run = trial.run
    terms = [term for term in run.problem.diffusion._terms() if term.location is not None]
    if not terms or run.problem.finite_noise_modes() is not None:
        return
    noise = trial.equation.noise
    variances = noise.amplitudes.square().unflatten(-1, (noise.channels, *noise.modes))
    axes = tuple(range(-len(noise.modes), 0))
    if min(noise.modes) < _LEAST_NOISE_MODES:
        return
    for term in terms:
        sources = [term.source_of(field) for field in term.driven_fields(run.problem.fields)]
        assert term.location is not None
        pinned = term.location.coordinates
        along = run.problem.domain.coordinates_along
        slower = tuple(n // 2 if along(a)[0] in pinned else n for a, n in enumerate(noise.modes))
        share = 1 - series.resize(variances, slower).sum(axes) / variances.sum(axes)
        if (share[..., sources] > _MOST_FAST_SHARE).any():
            warn(
                "The noise is too rough in space to have a value at a point or on a wall: what "
                "enters there still grows with the number of modes. Give `noise: scalar`, a "
                "spectrum that falls faster, or more modes if it is smooth on a small scale."
            )
            return
