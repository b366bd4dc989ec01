"""Rough fractional noises that do not commute, whose Lévy areas within a step no scheme has.

The steps leave out a variance that falls only like h^{4H − 1}, so statistics are biased too.
"""

import itertools
import math

import torch

from .._core.types import Coeffs, Vector
from .._noise.fractional import Fractional
from .._operators.bound_linear import phi
from .._operators.noise_memory import LEAST_HURST_IN_PRODUCTS
from .commutativity import commutes
from .fast_drift import most_variance_error
from .noise_size import increment_sizes, of_whole_fields, whole_norms
from .role import is_meant_to_be_coarse, warn
from .scales import ByField
from .tolerance import finite_part, inconclusive_if_it_fails
from .trial import Samples, Trial

_DRAWS = 32
# Fewer paths than this tell too little of their variance.
_FEWEST_PATHS = 16
_MOST_PATHS = 1024
# Increments of this share of their usual size leave little but the product of two.
_SMALL = 0.1


def _area_variance(hurst: float) -> float:
    """That of the Lévy area of two fractional motions over a unit of time."""
    beta = math.gamma(2 * hurst + 1) * math.gamma(2 * hurst) / math.gamma(4 * hurst + 1)
    return hurst * beta + (1 - 2 * hurst) / (4 * (4 * hurst - 1))


def _commutators(trial: Trial, states: Samples) -> Samples:
    """What the order of two increments changes, for a random orthonormal pair at each state."""
    shape = (len(states), trial.run.noise_size)
    first = torch.nn.functional.normalize(trial.normals(*shape, seed=1), dim=-1)
    second = trial.normals(*shape, seed=2)
    second = second - first * (first * second).sum(-1, keepdim=True)
    second = torch.nn.functional.normalize(second, dim=-1)

    def two_steps(y: Vector, early: Vector, late: Vector) -> Vector:
        midway = trial.step(trial.t, y, early, trial.without_drift)
        return trial.step(trial.t, midway, late, trial.without_drift)

    def part_with_both(y: Vector, a: Vector, b: Vector) -> Coeffs:
        total = torch.zeros_like(y)
        for r, s in itertools.product((1, -1), repeat=2):
            total += r * s * (two_steps(y, r * a, s * b) - two_steps(y, s * b, r * a))
        return trial.space.decode(total) / (4 * _SMALL**2)

    sizes = _SMALL * increment_sizes(trial)
    return trial.each(part_with_both, states, sizes * first, sizes * second)


def _missing_deviation(trial: Trial, ends: Samples, hurst: float) -> ByField:
    """The root of the variance that the areas would have added to each field."""
    run = trial.run
    count = 1 if trial.is_large else min(_DRAWS, max(2, trial.affordable(_DRAWS * 8) // 8))
    states = ends[torch.arange(count) % len(ends)]
    squares = finite_part(_commutators(trial, states)).double().square().mean(0)
    decay = 2 * run.h * trial.equation.A.rates.clamp(max=0).double()
    lasting_steps = run.steps * phi(decay * run.steps) / phi(decay)
    pairs = math.comb(run.noise_size, 2)
    return whole_norms(trial, (_area_variance(hurst) * pairs * lasting_steps * squares).sqrt())


def _deviation(trial: Trial, ends: Samples) -> ByField:
    """The root of each field's variance, or the field's size if there are too few paths."""
    coefficients = trial.space.decode(ends).double()
    if len(ends) >= _FEWEST_PATHS:
        return whole_norms(trial, coefficients.std(0))
    sizes = whole_norms(trial, coefficients.square().mean(0).sqrt())
    return torch.maximum(sizes, of_whole_fields(trial, trial.size))


def warn_of_missing_areas(trial: Trial, states: Vector) -> None:
    """Warn if the paths that have ended in these `states` lack much of their variance."""
    run = trial.run
    memory = trial.equation.memory
    if memory is None or not isinstance(memory.of_noises, Fractional) or run.noise_size == 1:
        return
    indices = memory.of_fields.parameter
    hurst = torch.where(indices > LEAST_HURST_IN_PRODUCTS, indices, 1.0).min().item()
    if hurst >= Fractional.white or is_meant_to_be_coarse() or commutes(trial):
        return
    count = trial.paths if run.step_has_rows else _MOST_PATHS
    ends = finite_part(states[:count]).unflatten(0, (-1, trial.paths))
    share = 0.0
    with inconclusive_if_it_fails():
        missing = _missing_deviation(trial, ends, hurst) ** 2
        share = finite_part(missing / (missing + _deviation(trial, ends) ** 2)).max().item()
    if len(ends) < _FEWEST_PATHS:
        # Those may be small by chance, but the area of the whole run is part of the variance.
        share = min(share, run.steps ** (1 - 4 * hurst))
    if share > most_variance_error(run):
        warn(
            f"The noise does not commute, and with hurst={hurst:g} much of its effect arises "
            f"within a step. At steps={run.steps}, about {share:.0%} of a field's variance is "
            f"missing or misplaced. That falls only like steps^-{4 * hurst - 1:.2g} with any "
            "scheme, so use far more steps, or a larger hurst."
        )
