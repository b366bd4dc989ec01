"""What the splitting that keeps a solution inside its bounds may get wrong."""

import copy
import itertools
import math

import torch
from torch import Tensor

from .._bases import series
from .._core.types import Scalar, Vector
from .._operators.bound_linear import phi
from .._operators.inputs import extra_inputs_of
from .._operators.lattice_equation import LatticeEquation
from .._operators.series_inputs import SeriesInput
from .._operators.state import State
from .._runs.jump_step import rates_of
from .._schemes.base import Stepper
from .._schemes.bounded_splitting import BoundedSplitting
from .fast_data import data_error
from .late_drift import second_order_error
from .role import is_meant_to_be_coarse, warn
from .tolerance import finite_part, inconclusive_if_it_fails
from .trial import Trial

_MOST_PATHS = 8
# The shares of a field by which one step may be off, and of its variance that a run may lose.
_MOST_STEP_ERROR = 0.02
_MOST_LOST_VARIANCE = 0.15
# The share of a step's change over which a slope is measured.
_PROBE = 0.05


def _without_noise(scheme: Stepper, t: Scalar, y: Vector) -> Vector:
    assert isinstance(scheme, BoundedSplitting)
    quiet = copy.copy(scheme)
    quiet._add_noise = scheme._add_noise.switched_off()
    quiet._delays_noise = False
    return quiet.step(State(t, y), y)


def _step_error(trial: Trial, ends: Vector) -> float:
    """How far one step is from two of half its size, at the start and at the end."""
    run = trial.run
    space = trial.space
    assert isinstance(trial.equation, LatticeEquation)
    has_wall_data = any(space.domain.walls(field) for field in range(space.fields))
    if not trial.equation.has_drift and not has_wall_data:
        return 0.0
    halved = run.scheme.bound_to(trial.equation, run.h / 2)

    def norms(values: Tensor) -> Tensor:
        # A fourth power sees a front, which is narrow, and yet not a single point.
        by_field = finite_part(values).double().unflatten(-1, (space.fields, -1))
        return by_field.norm(4, dim=(0, -1))

    errors = []
    sizes = []
    for t, y in ((trial.t_first, trial.start), (trial.t_last, ends)):
        coarse = _without_noise(trial.bound.scheme, t, y)
        fine = _without_noise(halved, t + run.h / 2, _without_noise(halved, t, y))
        errors.append(norms(coarse - fine) / len(y) ** 0.25)
        sizes += [norms(each) / len(y) ** 0.25 for each in (y, fine)]
    return finite_part(torch.stack(errors) / torch.stack(sizes).amax(0)).max().item()


def _share_of_order(trial: Trial, y: Vector) -> float:
    """The share of a jump's mass by which it matters whether the jump or a step comes first."""
    jumps = trial.bound.jumps
    bounds = trial.space.bounds
    if jumps is None or bounds is None:
        return 0.0
    t = trial.t_last
    stepped = _without_noise(trial.bound.scheme, t, y)

    def mass(values: Tensor) -> Tensor:
        return finite_part(values).unflatten(-1, (trial.space.fields, -1)).sum(-1).abs().sum(0)

    share = 0.0
    expected_events = rates_of(trial.run).max(1) * trial.run.span
    each = zip(expected_events, jumps.examples(t, y), jumps.examples(t, stepped), strict=True)
    for events, early, late in each:
        first = _without_noise(trial.bound.scheme, t, bounds.clipped(y + early))
        difference = first - bounds.clipped(stepped + late)
        sizes = torch.stack([mass(early.abs()), mass(late.abs()), mass(y.abs()) / events]).amax(0)
        share = max(share, finite_part(mass(difference) / sizes).max().item() / 2)
    return share


def _drift_rates(trial: Trial, y: Vector) -> Tensor:
    """For each field, the drift's mean slope along the noise's kicks if that is negative, or 0."""
    equation = trial.equation
    assert isinstance(equation, LatticeEquation)
    space = equation.space
    if not equation.has_drift:
        return y.new_zeros(space.fields)
    B = equation.B
    t = trial.t_last
    h = trial.run.h

    def slope(rise: Tensor, run: Tensor) -> Tensor:
        products = finite_part(torch.stack([rise * run, run * run]))
        sums = products.unflatten(-1, (space.fields, -1)).sum((1, 2, -1))
        return finite_part(sums[0] / sums[1])

    # One sample for each noise, since another's kick says nothing of this one's decay.
    normals = trial.normals(1, trial.run.noise_size)[0, :1].sign() * h**0.5
    channels = torch.arange(normals.shape[-1], device=y.device) // math.prod(equation.noise.modes)
    noises = [B.noise(normals * (channels == each)) for each in range(equation.noise.channels)]

    def kicks_at(values: Tensor) -> Tensor:
        b = B(t, values)
        return torch.stack([B.times(b, dW).expand_as(values) for dW in noises])

    u = space.values(y, t)
    drift = equation.F(State(t, y))
    kicks = kicks_at(u)
    moved = space.bounds.clipped(u + _PROBE * kicks)
    rises = torch.stack([equation.F(State(t, space.state_of(each, t))) - drift for each in moved])
    # A diffusion that fades with the solution leaves the noise's share of it as it is.
    faded = kicks_at(space.bounds.clipped(u + _PROBE * h * drift))
    fading = slope(faded - kicks, kicks).clamp(max=0) / (_PROBE * h)
    return (slope(rises.expand_as(moved), moved - u) - fading).clamp(max=0)


def _lost_variance(trial: Trial, ends: Vector) -> float:
    """The share of a field's variance that is in modes which decay within a step."""
    run = trial.run
    equation = trial.equation
    scheme = trial.bound.plain_scheme
    assert isinstance(equation, LatticeEquation) and isinstance(scheme, BoundedSplitting)
    if equation.B.is_zero:
        return 0.0
    noise = equation.noise
    variances = noise.amplitudes.square().unflatten(-1, (noise.channels, *noise.modes))
    of_drift = _drift_rates(trial, ends)[:, None]
    rates = equation.A.diffusion_rates + of_drift
    true = series.resize(variances, run.modes).flatten(-len(run.modes)) * phi(2 * rates * run.span)
    # The step's noise enters in its middle, unless the scheme makes up for the drift.
    left = phi(2 * of_drift * run.h) if scheme._delays_noise else (of_drift * run.h).exp()
    kept = left * (equation.A.diffusion_rates * run.h).exp() / phi(2 * rates * run.h)
    by_field = finite_part((true * (1 - kept)).sum(-1) / true.sum(-1))
    return max((by_field[..., field].max().item() for field in equation.noisy_fields), default=0.0)


def warn_of_convolved_source(trial: Trial) -> None:
    """Warn if a term that goes through the modes feeds a field that is at its lower bound."""
    problem = trial.run.problem
    functions = [getattr(drift, "function", None) for drift in problem.listed_parts("drift")]
    inputs = itertools.chain(*map(extra_inputs_of, functions))
    if not any(isinstance(each, SeriesInput) for each in inputs):
        return
    assert problem.bounds is not None
    space = trial.space
    lowers = space.place([own.lower for own in problem.bounds.ranges])
    lowest = lowers.repeat_interleave(math.prod(space.points))
    empty = torch.where(lowest.isfinite(), lowest, trial.start)
    is_first = torch.arange(space.size, device=empty.device) % math.prod(space.points) == 0
    seed = torch.where(is_first, trial.magnitude(trial.start), 0.0)
    seeded = problem.bounds.clipped(empty + seed)
    F = trial.equation.F
    fed = finite_part(F(State(trial.t, seeded)) - F(State(trial.t, empty)))
    if fed[:, lowest.isfinite() & ~is_first].any():
        warn(
            "conv, spectral or invlap feeds a field where that is at its lower bound. Such a term "
            "goes through the modes, so its rounding and ripples reach every point, and they can "
            "start growth far ahead of a front. Check that the solution stays at its bound there."
        )


def warn_of_long_bounded_steps(trial: Trial, states: Vector) -> None:
    """Warn of the first error that is found, for paths that have ended in these `states`."""
    run = trial.run
    if is_meant_to_be_coarse():
        return
    fault = None
    with inconclusive_if_it_fails():
        ends = states if run.step_has_rows else states[:_MOST_PATHS]
        error = _step_error(trial, ends)
        of_jumps = None
        if trial.bound.jumps is not None:
            of_jumps = second_order_error(trial, states, _share_of_order(trial, ends))
        lost = _lost_variance(trial, ends)
        if of_jumps is not None:
            fault = f"adds a jump at the nearer end of its step, so {of_jumps}"
        elif error > _MOST_STEP_ERROR:
            fault = (
                "does not follow the drift, or its balance with diffusion and the walls: a single "
                f"step is off by {error:.0%}"
            )
        elif lost > _MOST_LOST_VARIANCE:
            fault = f"loses about {lost:.0%} of the variance, in modes that decay within a step"
    if fault is None and run.stop is None:
        with inconclusive_if_it_fails():
            missed = data_error(trial, finite_part(trial.space.decode(states[: trial.paths])))
            if missed is not None:
                fault = (
                    "does not follow a switch, a pulse or another change in t within a step, so "
                    f"{missed.quantity} is off by about {missed.share:.0%}"
                )
    if fault is not None:
        warn(f"At steps={run.steps}, {run.scheme!r} {fault}. Use more steps.")
