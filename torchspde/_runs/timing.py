"""Rough models of each engine's time, fitted on two cores.

They read no clock and no thread count, so the same call always takes the same route.
"""

import math

from .._fused.transforms import loses_to_fft
from . import footprint
from .noise_integrals import further_seconds
from .settings import Settings

# Up to this many numbers a path, PyTorch's overhead outweighs the lanes that few paths leave idle.
_FEW_NUMBERS = 2048
_MOST_FUSED_WIDTH = 2**21
# A computed basis's matrix past this size falls out of the cache, and BLAS does better.
_MOST_FUSED_MATRIX = 2**19
# By dimension, to read moving walls and lift them once: in eager operators, and for a fused tile.
_WALL_SECONDS = {1: (1e-4, 0.0), 2: (5e-4, 1e-4), 3: (3e-3, 1e-3)}


def _stages(run: Settings) -> int:
    """How often a step evaluates the drift."""
    return max(run.evaluations.drift // (run.steps * run.size), 1)


def _wall_seconds(run: Settings) -> tuple[float, float]:
    """In an eager step and in a fused one. Each stage reads them, and so does their rate."""
    if not run.problem.basis_box.has_moving_walls:
        return 0.0, 0.0
    (eager, fused), readings = _WALL_SECONDS[len(run.modes)], _stages(run) + 1
    return readings * eager, readings * fused


def _transform_terms(run: Settings) -> float:
    """Multiplications for each number on the grid, in all of a step's transforms."""
    if not footprint.uses_grid(run):
        return 0.0
    projected = run.quadrature == "galerkin" and run.scheme.order >= 1
    count = 2 * _stages(run) + run.problem.needs_grid() * (
        1.5 * projected + (run.quadrature == "galerkin")
    )
    fast = run.problem.basis_box.is_fast_along
    each = (min(n / 2, 32 + 3 * math.sqrt(n)) if fast(a) else n for a, n in enumerate(run.modes))
    return count * sum(each)


def basis_seconds(run: Settings) -> float:
    """To compute its eigenfunctions, the first time."""
    boxes, modes = run.problem.basis_box.by_field, tuple(map(max, run.modes, run.noise_modes))
    return sum(a.setup_seconds(n) for box in boxes for a, n in zip(box.axes, modes, strict=True))


def has_long_lines(run: Settings) -> bool:
    """Whether an eager step gains from native transforms."""
    return len(run.modes) > 1 and footprint.narrow(run) > _FEW_NUMBERS


def eager_seconds(run: Settings, paths: int) -> float:
    per_call, per_number = (6e-5, 4e-9) if run.scheme.order < 1 else (1.2e-4, 8e-9)
    native = run.compile is not False
    per_term = 4e-11 if native and has_long_lines(run) else 8e-11
    per_path = per_number * footprint.width(run) + (2e-9 if native else 3e-8) * run.noise_size
    per_path += per_term * _transform_terms(run) * footprint.narrow(run)
    calls = -(-paths // footprint.batch(run))
    per_call = max(per_call, 6e-5 * _stages(run)) + _wall_seconds(run)[0]
    return run.steps * (per_call * calls + paths * per_path) + further_seconds(run, paths)


def fused_seconds(run: Settings, paths: int) -> float:
    """Infinite where fusing is ruled out. Compiling the first time takes `fusing_seconds` more."""
    width, narrow = footprint.width(run), footprint.narrow(run)
    if run.place.device.type != "cpu" or run.compile is False or width > _MOST_FUSED_WIDTH:
        return math.inf
    box = run.problem.basis_box
    axes = [(box.axes[a], n) for a, n in enumerate(run.modes) if box.is_fast_along(a)]
    if (
        run.compile == "auto"
        and footprint.uses_grid(run)
        and any(loses_to_fft(n, axis.period(axis.grid_for(n, run.quadrature))) for axis, n in axes)
    ):
        return math.inf
    if run.compile == "auto" and not box.is_fast and narrow * max(run.modes) > _MOST_FUSED_MATRIX:
        return math.inf
    # Large tiles fall out of the cache.
    per_number = (3e-9 if run.scheme.order < 1 else 6e-9) * (1 if narrow <= _FEW_NUMBERS else 5)
    per_tile = 2e-8 + per_number * width + 2e-8 * run.noise_size
    per_tile += 4.5e-10 * _transform_terms(run) * narrow + _wall_seconds(run)[1]
    return 3e-3 + run.steps * per_tile * -(-paths // 16) + further_seconds(run, paths)


def fusing_seconds(run: Settings) -> float:
    """A share of the time to compile, since many solves usually follow the first."""
    return 0.015 + 6e-6 * footprint.width(run)


def expected_seconds(run: Settings, paths: int | None = None) -> float:
    paths = len(run.paths) if paths is None else paths
    return min(eager_seconds(run, paths), fused_seconds(run, paths) + fusing_seconds(run))
