"""Rough models of each engine's time, fitted on two cores, for plans and budgets.

They read no clock and no thread count, so the same call always does the same work.
"""

import math
from typing import NamedTuple

from .._bases.sphere import FEWEST_DEGREES_FOR_FFT
from .._noise.fractional import Fractional
from . import footprint, lanes
from .noise_integrals import integral_seconds
from .settings import Settings

# From this many numbers a path on, an eager step gains from native transforms.
_MANY_NUMBERS = 2048
# Two threads each take eight paths, and one field takes this share of that time.
_PATHS_PER_TILE = 16
_FIELD_OVER_TILE = 0.1
# By dimension, the time to read moving walls and lift them once.
_EAGER_WALL_SECONDS = {1: 1e-4, 2: 5e-4, 3: 3e-3}
_FUSED_WALL_SECONDS = {1: 0.0, 2: 1e-4, 3: 1e-3}
# The time of the many small operations in one evaluation of a term on a sphere.
_EAGER_SPHERE_SECONDS = 5e-4


class _StepCosts(NamedTuple):
    """The seconds of one step's arithmetic."""

    eager_per_call: float
    eager_per_number: float
    fused_per_number: float


_BELOW_ORDER_ONE = _StepCosts(eager_per_call=6e-5, eager_per_number=4e-9, fused_per_number=3e-9)
_FROM_ORDER_ONE = _StepCosts(eager_per_call=1.2e-4, eager_per_number=8e-9, fused_per_number=6e-9)
_WITHIN_BOUNDS = _StepCosts(eager_per_call=6e-4, eager_per_number=3e-8, fused_per_number=6e-9)
# What the laws of the noise beside a bound add to a fused step, however few points it has.
_BOUNDED_TILE_SECONDS = 2.5e-7
_FRACTIONAL_INCREMENT_SECONDS = 4e-8
# One turn of events, and one after which their paths take the step again.
_TURN_SECONDS = 6e-4
_RETAKING_TURN_SECONDS = 1.8e-3


def _step_costs(run: Settings) -> _StepCosts:
    if run.problem.bounds is not None:
        return _WITHIN_BOUNDS
    return _BELOW_ORDER_ONE if run.scheme.order < 1 else _FROM_ORDER_ONE


def _stages(run: Settings) -> int:
    """How often a step evaluates the drift."""
    return max(run.evaluations.drift // (run.steps * run.size), 1)


def _wall_readings(run: Settings) -> int:
    """How often a step reads moving walls: at each stage, and for their rate."""
    return _stages(run) + 1 if run.problem.domain.has_moving_walls else 0


def _transform_terms(run: Settings) -> float:
    """The multiplications for each number on the grid, in all of a step's transforms."""
    if not footprint.uses_grid(run):
        return 0.0
    transforms = 2.0 * _stages(run)
    if run.problem.needs_grid() and run.quadrature == "galerkin":
        # The noise goes to the grid, and a scheme of order one also projects its correction.
        transforms += 2.5 if run.scheme.order >= 1 else 1.0
    domain = run.problem.domain
    per_transform = sum(
        min(n / 2, 6 * math.log2(2 * n)) if domain.is_fast_along(axis) else n
        for axis, n in enumerate(run.modes)
    )
    return transforms * per_transform


def basis_seconds(run: Settings) -> float:
    """The time to compute the run's eigenfunctions, when they are first needed."""
    return run.problem.domain.setup_seconds(tuple(map(max, run.modes, run.noise_modes)))


def _is_dense(run: Settings) -> bool:
    """Whether the linear part is one matrix of all the coefficients."""
    return any(part._is_dense for part in run.problem.listed_parts("linear"))


def matrix_seconds(run: Settings, paths: int) -> float:
    """The time to assemble a dense linear part and to take its functions, once for each matrix."""
    if not _is_dense(run):
        return 0.0
    matrices = paths if run.step_has_rows else 1
    return matrices * (1.5e-3 + 2e-6 * run.size**2 + 3e-9 * run.size**3)


def _matrix_terms(run: Settings) -> float:
    """The multiplications in all of a step's products with functions of a dense linear part."""
    return (1 + 2 * _stages(run)) * run.size**2 if _is_dense(run) else 0.0


def _jump_seconds(run: Settings, paths: int) -> float:
    """The time to add the jumps. Each step that has any leaves the engine's own loop."""
    clocks = run.problem.listed_parts("jumps")
    if not clocks:
        return 0.0
    per_step = sum(clock._rates().mean() for clock in clocks) * run.h
    calls = -math.expm1(-per_step * paths)
    per_call = _TURN_SECONDS
    per_event = 1e-6 + 2e-8 * footprint.narrow(run)
    if run.problem.bounds is not None or any(clock._reads_solution for clock in clocks):
        # The path with the most events sets the number of turns.
        calls += per_step - math.expm1(-(per_step**2) / 2 * paths)
        per_call = _RETAKING_TURN_SECONDS
        per_event *= 3
    return run.steps * (per_call * calls + per_step * paths * per_event)


def _beside_steps(run: Settings, paths: int) -> float:
    """The time of what any engine does outside its own loop."""
    seconds = integral_seconds(run, paths) + _jump_seconds(run, paths)
    if run.problem._memory is Fractional:
        seconds += _FRACTIONAL_INCREMENT_SECONDS * run.steps * run.noise_size * paths
    return seconds


def has_long_lines(run: Settings) -> bool:
    """Whether an eager step gains from native transforms."""
    is_box = len(run.modes) > 1 and run.problem.domain.radius is None
    return is_box and footprint.narrow(run) > _MANY_NUMBERS


def eager_seconds(run: Settings, paths: int) -> float:
    """The time of so many paths in plain PyTorch operations."""
    costs = _step_costs(run)
    may_be_native = run.compile is not False
    per_normal = 2e-9 if may_be_native else 3e-8
    per_term = 4e-11 if may_be_native and has_long_lines(run) else 8e-11
    per_path = costs.eager_per_number * footprint.width(run) + per_normal * run.noise_size
    per_path += per_term * (_transform_terms(run) * footprint.narrow(run) + _matrix_terms(run))

    per_call = max(costs.eager_per_call, 6e-5 * _stages(run))
    per_call += _wall_readings(run) * _EAGER_WALL_SECONDS[len(run.modes)]
    if footprint.transforms_on_sphere(run):
        per_call += _stages(run) * _EAGER_SPHERE_SECONDS
    calls = math.ceil(paths / footprint.batch(run))
    return run.steps * (per_call * calls + per_path * paths) + _beside_steps(run, paths)


def fused_seconds(run: Settings, paths: int) -> float:
    """The time of so many paths in the fused loop, or infinity where there is none.

    Compiling it the first time takes `fusing_seconds` more.
    """
    if run.place.device.type != "cpu" or run.compile is False:
        return math.inf
    if footprint.transforms_on_sphere(run) and run.modes[0] >= FEWEST_DEGREES_FOR_FFT:
        return math.inf
    per_tile = 2e-8 + _step_costs(run).fused_per_number * footprint.width(run)
    per_tile += 2e-8 * run.noise_size + 4.5e-10 * _transform_terms(run) * footprint.narrow(run)
    per_tile += 4.5e-10 * _matrix_terms(run)
    per_tile += _wall_readings(run) * _FUSED_WALL_SECONDS[len(run.modes)]
    if run.problem.bounds is not None:
        per_tile += _BOUNDED_TILE_SECONDS
    if lanes.prefers_fields(run, paths):
        tiles = paths * _FIELD_OVER_TILE
    else:
        tiles = math.ceil(paths / _PATHS_PER_TILE)
    return 3e-3 + run.steps * per_tile * tiles + _beside_steps(run, paths)


def fusing_seconds(run: Settings, paths: int) -> float:
    """A share of the time to compile, since many solves usually follow the first."""
    if footprint.transforms_on_sphere(run):
        return 0.15 + 3e-5 * footprint.width(run)
    return 0.04 if lanes.prefers_fields(run, paths) else 0.015 + 6e-6 * footprint.width(run)


def expected_seconds(run: Settings, paths: int | None = None) -> float:
    """The time of so many paths, or of all the run's, in the faster engine."""
    paths = len(run.paths) if paths is None else paths
    fused = fused_seconds(run, paths) + fusing_seconds(run, paths)
    return matrix_seconds(run, paths) + min(eager_seconds(run, paths), fused)
