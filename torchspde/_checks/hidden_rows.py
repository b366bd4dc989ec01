"""Python functions that hold a value for each path, and so work only on all paths at once."""

import dataclasses
from collections.abc import Callable

import torch

from .._core.errors import InputError
from .._core.functions import Misread
from .._runs import footprint
from .._runs.bound_run import BoundRun
from .._runs.settings import Settings
from .trial import Trial

# Past this many numbers in a batch, an error is not worth a second try.
_MOST_NUMBERS = 2**26


def with_first_values(run: Settings) -> Settings:
    """The run in which every path has the first one's values, so that no step has rows."""
    if not run.step_has_rows:
        return run
    return dataclasses.replace(run.subset([0]), paths=run.paths, numbers=run.numbers)


def try_step(trial: Trial) -> None:
    """Take a step, to meet an error in the equation's functions."""
    trial.step(trial.t_first, trial.cheap_batch())


@torch.no_grad()
def try_stop(trial: Trial) -> None:
    """Evaluate the condition `stop`, to meet an error in it."""
    watched = trial.bound.watched
    if watched is not None and trial.run.stop is not None:
        watched.holds(trial.t, trial.batch())


def _bind(trial: Trial) -> None:
    """Bind the equation, the scheme and the initial value."""
    _ = (trial.bound.scheme, trial.start)


def _fails(attempt: Callable[[Trial], None], trial: Trial) -> bool:
    try:
        attempt(trial)
    except InputError:
        return True
    return False


def explains(error: InputError, run: Settings) -> bool:
    """Whether `error`, from setting up a run, comes from per-path values inside a function.

    It does if the run works with all of its paths in one batch.
    """
    if isinstance(error, Misread) or run.hidden_rows:
        return False
    on_any_paths = Trial(BoundRun(with_first_values(run)))
    on_all_paths = Trial(BoundRun(run.as_one_batch()))
    if _fails(_bind, on_any_paths):
        # If this fails too, its error is the one that names the true fault.
        _bind(on_all_paths)
        return True
    paths = len(run.paths)
    if paths * footprint.width(run) > _MOST_NUMBERS:
        return False
    # With as many paths as axes or fields, a result of the wrong shape would broadcast unnoticed.
    other_axes = (run.problem.domain.coordinates, run.problem.fields)
    if paths > 1 and paths in other_axes and _fails(try_step, on_any_paths):
        return False
    if _fails(try_stop, on_any_paths) and paths == 1:
        return False
    return not _fails(try_step, on_all_paths) and not _fails(try_stop, on_all_paths)
