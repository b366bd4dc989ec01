"""How a long run names its solves, and tells how far it has come."""

import contextlib
from collections.abc import Callable

from .._core.progress import progress
from .._core.types import Shape, Size
from .._runs.settings import Settings
from .._storage.tables import as_text

# Called with the share of all work that is done, and the name of the current part.
OnProgress = Callable[[float, str], None]
# Called with the share of one solve that is done.
OnShare = Callable[[float], None]


def reporting(
    label: str, given: OnProgress | None
) -> contextlib.AbstractContextManager[OnProgress]:
    """A context that gives the caller's own callback, or else that of a progress bar."""
    return progress(label) if given is None else contextlib.nullcontext(given)


def compact(shape: Shape) -> Size:
    """The shape as one number, if it is the same on every axis."""
    return shape[0] if len(set(shape)) == 1 else shape


def describe(run: Settings) -> str:
    """The label of a run: its scheme and sizes. Folders store it, so its form is fixed."""
    modes = as_text(compact(run.modes))
    noise_modes = as_text(compact(run.noise_modes))
    return f"{run.scheme!r} N={modes} K={noise_modes} M={run.steps}"
