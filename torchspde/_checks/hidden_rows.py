"""Python functions that hold a value for each path, and so work only on all paths at once."""

import dataclasses
from collections.abc import Callable

import torch

from .._core.errors import InputError
from .._core.functions import Misread
from .._runs import footprint
from .._runs.settings import Settings
from .trial import Trial

# Past this many numbers in a batch, an error is not worth a second try.
_MOST_NUMBERS = 2**26


def with_first_values(run: Settings) -> Settings:
    """The run in which every path has the first one's values, as far as those can be cut out."""
    if not run.step_has_rows or run.hidden_rows:
        return run
    first = run.subset([0]).with_kept_media()
    return dataclasses.replace(first, paths=run.paths, numbers=run.numbers)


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
    _ = (trial.bound.scheme, trial.start)


def _fails(attempt: Callable[[Trial], None], trial: Trial) -> bool:
    try:
        attempt(trial)
    except InputError:
        return True
    return False


def fails_to_bind(trial: Trial) -> bool:
    """Whether the equation, the scheme or the initial value fails before any step is taken."""
    return _fails(_bind, trial)


def may_explain(error: InputError, trial: Trial) -> bool:
    """Whether a trial's `error` may come from per-path values inside a function."""
    run = trial.run
    paths = len(run.paths)
    if isinstance(error, Misread) or run.hidden_rows:
        return False
    if fails_to_bind(trial):
        return True
    if paths * footprint.width(run) > _MOST_NUMBERS:
        return False
    if paths == 1:
        # A step may work on a single path only, but `stop` must give a value for each.
        return not _fails(try_stop, trial)
    # With as many paths as axes or fields, a result of the wrong shape would broadcast unnoticed.
    is_ambiguous = paths in (run.problem.domain.coordinates, run.problem.fields)
    return not (is_ambiguous and _fails(try_step, trial))
