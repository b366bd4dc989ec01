"""The memory that a run will take, estimated before anything is allocated."""

import functools
import math
import weakref
from collections.abc import Callable
from typing import NamedTuple

import torch

from .._core import memory
from .._core.types import Shape
from .._noise.brownian import check_addressable
from .._operators.discretization import resolved_modes
from .._operators.drift import PointwiseDrift
from .settings import Settings

# Numbers in one tensor of an eager batch. On a CPU they should stay in cache; a GPU wants more.
_BATCH_NUMBERS = {"cpu": 2**16, "other": 2**24}
# The paths of a batch share one reading of a sphere's matrices, which outweighs the cache.
_LEAST_BATCH_NUMBERS_ON_SPHERE = 2**20
# Tensors wider than the state are short-lived, so memory alone limits them.
_WIDE_NUMBERS = {"cpu": 2**22, "other": 2**26}
_TEMPORARIES = 12
# By dimension, how much finer than a run's grid the one is on which initial values are projected.
_SETUP_FINENESS = {1: 8, 2: 4, 3: 1}
# Tables and blocks of noise whose size no option changes.
_FIXED_NUMBERS = 2**19 + 2**23
# The rest of a card's free memory is for the results, and for the program around the solve.
_SHARE_OF_CARD = 0.5


class _Counted(NamedTuple):
    """A count, and the run that it is for."""

    run: "weakref.ref[Settings]"
    result: int


def _kept_for_the_last_run(count: Callable[[Settings], int]) -> Callable[[Settings], int]:
    """`count` with its last result kept, since one solve asks for it dozens of times."""
    last: _Counted | None = None

    @functools.wraps(count)
    def kept(run: Settings) -> int:
        nonlocal last
        # Read once, since another thread may replace it.
        known = last
        if known is None or known.run() is not run:
            known = last = _Counted(weakref.ref(run), count(run))
        return known.result

    return kept


def _resolved_modes(run: Settings) -> Shape:
    """The modes that the grid must resolve, which may be those of the noise."""
    if run.quadrature == "collocation":
        return run.modes
    return resolved_modes(run.problem, run.modes, run.noise_modes)


@_kept_for_the_last_run
def points(run: Settings) -> int:
    """About how many values one path has on the grid."""
    sizes = run.problem.domain.grid_sizes(_resolved_modes(run), run.quadrature)
    for axis, given in enumerate(run.grid_points):
        sizes[axis] = given or sizes[axis]
    return run.problem.fields * math.prod(sizes)


def uses_grid(run: Settings) -> bool:
    """Whether every step goes to the grid and back."""
    problem = run.problem
    drifts = problem.listed_parts("drift")
    # With computed modes, even an affine formula is evaluated on the grid.
    if not problem.domain.projects_exactly and any(
        isinstance(drift, PointwiseDrift) for drift in drifts
    ):
        return True
    return problem.needs_grid() or any(drift.uses_grid for drift in drifts)


def transforms_on_sphere(run: Settings) -> bool:
    """Whether a step has spherical harmonic transforms."""
    return run.problem.domain.radius is not None and uses_grid(run)


@_kept_for_the_last_run
def narrow(run: Settings) -> int:
    """Numbers per path in the tensors that every step stores."""
    return max(points(run) if uses_grid(run) else run.size, run.noise_size)


@_kept_for_the_last_run
def width(run: Settings) -> int:
    """Numbers per path in the largest tensor of an eager step."""
    size = points(run) if run.problem.needs_grid() else run.size
    return max(narrow(run), run.scheme.step_width(run.problem, size, run.noise_size))


def _path_bytes(run: Settings) -> int:
    """The bytes that each path of an eager batch adds: a step's tensors, and blocks of noise."""
    noise = 16 * run.noise_size * (run.steps.bit_length() + 4)
    return 8 * (_TEMPORARIES * width(run) + 2 * narrow(run) + noise)


def batch(run: Settings) -> int:
    """The most paths in an eager batch."""
    device = run.place.device
    kind = "cpu" if device.type == "cpu" else "other"
    numbers = _BATCH_NUMBERS[kind]
    if transforms_on_sphere(run):
        numbers = max(numbers, _LEAST_BATCH_NUMBERS_ON_SPHERE)
    most = min(numbers // narrow(run), _WIDE_NUMBERS[kind] // width(run))
    if device.type == "cuda":
        fitting = int(_SHARE_OF_CARD * memory.available(device)) // _path_bytes(run)
        # A power of two, so that a little more or less room needs no new compiled code.
        most = min(most, 2 ** fitting.bit_length() // 2)
    return max(1, most)


def result_bytes(run: Settings, paths: int) -> int:
    """The size of the saved states of so many paths."""
    return paths * run.saves * run.state_size * run.place.dtype.itemsize


def fused_bytes(run: Settings) -> int:
    """The memory with lanes across paths: each thread's vectors and noise tree, and the graph."""
    tree = 8 * run.noise_size * (run.steps.bit_length() + 3)
    return 64 * torch.get_num_threads() * (tree + _TEMPORARIES * narrow(run)) + 2000 * width(run)


@_kept_for_the_last_run
def _table_numbers(run: Settings) -> int:
    """Numbers in the matrices of the diffusion and of the basis."""
    problem = run.problem
    of_basis = problem.domain.matrix_numbers(_resolved_modes(run), run.noise_modes, run.quadrature)
    return of_basis + problem.diffusion.setup_numbers(run.size, run.noise_size)


def working_bytes(run: Settings, paths: int | None = None) -> int:
    """An upper estimate of the eager engine's memory, for a batch of `paths` or its own batch."""
    paths = paths or min(batch(run), len(run.paths))
    setup = 6 * points(run) * _SETUP_FINENESS[len(run.modes)] + _table_numbers(run)
    return paths * _path_bytes(run) + 8 * (_FIXED_NUMBERS + setup)


def kept_bytes(run: Settings) -> int:
    """About what a run's bound equation, its scheme's factors and its start hold."""
    start = run.size * len(run.paths) if run.has_rows else run.size
    numbers = 12 * run.size + 3 * run.noise_size + start
    return 8 * (numbers + _table_numbers(run))


def require_memory(run: Settings, paths: int, copies: int = 2) -> int:
    """The bytes of a run's steps and of `copies` of so many paths' results. They must fit."""
    # On a card, batches shrink to the room that there is.
    working = working_bytes(run, 1 if run.place.device.type == "cuda" else None)
    results = copies * result_bytes(run, paths)
    if working >= results:
        advice = f"modes (now {_sizes(run.modes)}) or noise_modes ({_sizes(run.noise_modes)})"
    else:
        advice = f"paths (now {paths}) or modes ({_sizes(run.modes)})"
        if run.saves > 2:
            advice += f", or raise save_every ({run.save_every})"
    memory.require(results + working, run.place.device, advice)
    check_addressable("noise_modes", run.noise_modes)
    return results + working


def _sizes(shape: Shape) -> str:
    return "×".join(map(str, shape))
