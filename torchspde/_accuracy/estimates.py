"""How far a run is from the true solution, and which size is to blame."""

import torch

from .._core.errors import warn
from .._core.isolation import isolated
from .._core.types import Auto, GridSize, Quadrature, Size
from .._operators import path_values
from .._operators.initial import as_initial
from .._operators.spde import SPDE
from .._runs import footprint, timing
from .._runs.scheme_choice import scheme_or_default
from .._runs.settings import Settings
from .._schemes.base import Stepper
from .error_estimate import ErrorEstimate
from .error_model import ErrorModel
from .reruns import MOST_ROWS, SAMPLED_MEDIA, path_counts, rerun_seconds

# The share of a run's modelled time for its estimate. The model may be off by half.
_TIME_SHARE = 0.15
_LEAST_SECONDS = 3.0


def affordable_seconds(
    run: Settings, batch: int | None = None, least: float = _LEAST_SECONDS
) -> float:
    """What an estimate may add to `run`, if its paths are solved `batch` at a time."""
    batch = batch or len(run.paths)
    seconds = timing.expected_seconds(run, batch) * len(run.paths) / batch
    return max(_TIME_SHARE * seconds, least)


def thorough_seconds(run: Settings, paths: int) -> float:
    """Enough for reruns that are finer than `run`, with `paths` paths or one for each row."""
    if run.has_rows:
        paths = max(paths, min(len(run.paths), MOST_ROWS))
    return max(24 * rerun_seconds(run, paths), _LEAST_SECONDS)


def estimate_within(
    run: Settings, seconds: float, counts: tuple[int, ...] | None = None
) -> ErrorEstimate:
    """As `estimate_errors`, with no warning, from reruns of any of these `counts` of paths."""
    return ErrorModel.measured(run, seconds, counts).estimate()


def estimate_for_run(run: Settings) -> ErrorEstimate:
    """The same in a few seconds, or in a quarter of a long run's time."""
    return estimate_within(run, affordable_seconds(run))


def _rows(problem: SPDE, initial: object) -> int:
    """For how many paths the problem has values, if `initial` replaces its initial value."""
    start = problem.initial if initial is None else as_initial(initial)
    tensors = [*path_values.in_terms(problem), *path_values.in_initial(start, problem)]
    if tensors:
        return len(tensors[0].rows)
    return SAMPLED_MEDIA if path_values.media_of(problem) else 1


@isolated
def estimate_errors(
    problem: SPDE,
    scheme: Stepper | None = None,
    *,
    modes: Size,
    noise_modes: Size | None = None,
    steps: int | None = None,
    dt: float | None = None,
    paths: int | range | None = None,
    seed: int = 0,
    initial: object = None,
    quadrature: Quadrature = "galerkin",
    grid: GridSize | None = None,
    dtype: torch.dtype | str | None = None,
    device: torch.device | str | None = None,
    compile: Auto = "auto",
) -> ErrorEstimate:
    """The errors that `ts.solve` makes with these arguments, from reruns on the same noise.

    It warns when the solution is unresolved or does not converge.

    Args:
        problem: the equation.
        scheme: the scheme of the run in question, by default as in `solve`.
        modes: its N.
        noise_modes: its K, by default as in `solve`.
        steps: its M.
        dt: the size of its steps, in place of `steps`.
        paths: how many to rerun. The default is up to 64, and fewer where they are costly. Where
            values are given for each path, it is their number, and each is rerun equally often.
        seed: names the noise of the reruns.
        initial: replaces the problem's initial value.
        quadrature: that of the run, "galerkin" or "collocation".
        grid: that of the run. A rerun with more modes has more points in proportion.
        dtype: that of the run. In float32, its rounding counts in the error from steps.
        device: where to rerun.
        compile: unless False, reruns are compiled where that is faster.
    """
    run = Settings.check(
        problem,
        scheme_or_default(scheme, problem),
        paths=paths,
        default_paths=_rows(problem, initial),
        modes=modes,
        noise_modes=noise_modes,
        steps=steps,
        dt=dt,
        seed=seed,
        initial=initial,
        quadrature=quadrature,
        grid=grid,
        dtype=dtype,
        device=device,
        compile=compile,
    )
    footprint.require_memory(run, len(run.paths))
    counts = path_counts(run) if paths is None or run.has_rows else (len(run.paths),)
    seconds = thorough_seconds(run, counts[-1])
    found = ErrorModel.measured(run, seconds, counts, overrun=2.0).estimate()
    if not found.resolved:
        warn(" ".join(found.doubts))
    return found
