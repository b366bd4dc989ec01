"""Finished references, which studies share through a cache folder."""

from pathlib import Path

from .._core.errors import SPDEError, warn
from .._storage.identity import listing
from . import keys_1
from .checkpoint import Checkpoint, SavedState
from .job import Job
from .keys import Key
from .reporting import OnShare
from .solve_state import SolveState


def _entry(cache: Path, key: str) -> Checkpoint:
    return Checkpoint(cache / f"reference-{key}.npz", key)


def _find(cache: Path, key: Key) -> SavedState | None:
    """The cached reference, under today's key or one of format 1."""
    found = _entry(cache, key.text).load()
    if found is not None:
        return found if key.first_steps.agree(found.header["first_steps"]) else None
    if keys_1.unchecked(key):
        return None
    for text in keys_1.texts(key):
        found = _entry(cache, text).load()
        if found is not None:
            return found
    return None


def _keep(cache: Path, key: Key, state: SolveState) -> None:
    header, arrays = state.to_saved()
    header["first_steps"] = key.first_steps.sums
    _entry(cache, key.text).save(header, arrays, shared=True)


def _look_up(cache: Path, key: Key, checkpoint: Checkpoint) -> SavedState | None:
    """The cached reference. A folder that has grown also gets what the cache has of it."""
    found = _find(cache, key)
    if checkpoint.path is None or checkpoint.key == key.text:
        return found
    # The folder may grow again, and then knows no key under which the cache has these paths.
    to_copy = found
    if found is None and not checkpoint.path.exists():
        # Before it grew, the reference may have come from the cache and left no checkpoint.
        to_copy = _entry(cache, checkpoint.key).load()
    if to_copy is not None:
        checkpoint.save(*SolveState.from_saved(to_copy).to_saved())
    return found


def solve_cached(job: Job, key: Key, report: OnShare) -> SolveState:
    """The paths of `key.run`, from the job's cache or else solved and put there."""
    cache = job.cache
    checkpoint = job.checkpoint(key.text, key.text)
    if cache is None:
        return job.solve(key.run, checkpoint, report)
    if key.code.unseen:
        warn(
            f"The reference is not cached: the equation uses {listing(key.code.unseen)}, so a "
            "change in it could go unseen. Pass it such values as numbers or tensors."
        )
        return job.solve(key.run, checkpoint, report)
    found = job.ranks.on_writer(lambda: _look_up(cache, key, checkpoint))
    if found is not None:
        return SolveState.from_saved(found)
    state = job.solve(key.run, checkpoint, report)
    try:
        job.ranks.on_writer(lambda: _keep(cache, key, state))
    except SPDEError as error:
        warn(f"The reference was not cached. {error}")
    return state
