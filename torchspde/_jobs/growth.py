"""The one rule for a folder that grows: by paths, samples, levels or time.

A folder takes a larger experiment if none of its sizes shrinks, one of them grows, and the
experiment, cut back to the folder's sizes, is the one that the folder holds. The files keep the
keys that they were begun with, and the resumable work then finds that more is left to do.

A size that is no part of an identity needs no rule. An expectation's tolerance is one: its samples
serve any tolerance.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from .._storage.identity import Growth, Identity, listing

# The settings in a folder's run.json, which are any JSON values.
FolderSettings = Mapping[str, Any]


class SizeChange(NamedTuple):
    """How one size compares with the folder's. `text` says how it grows, if it does."""

    shrinks: bool = False
    text: str = ""


def count_change(noun: str, then: int, now: int) -> SizeChange:
    """The change of a number of paths or samples."""
    if now > then:
        return SizeChange(text=f"from {then} to {now} {noun}")
    return SizeChange(shrinks=now < then)


def end_change(then: Sequence[float], now: Sequence[float]) -> SizeChange:
    """The change of the final times that a run has had. Later ones may only be appended."""
    if list(then) != list(now[: len(then)]):
        return SizeChange(shrinks=True)
    if len(now) > len(then):
        return SizeChange(text=f"from t = {then[-1]:g} to {now[-1]:g}")
    return SizeChange()


def additions(names: list[str], remark: str = "") -> SizeChange:
    """The change by which these named parts are added, such as the levels of a study."""
    return SizeChange(text=f"by {listing(names)}{remark}") if names else SizeChange()


class Outline(NamedTuple):
    """An experiment at one size: its identity, and the key of each named part's checkpoints."""

    identity: Identity
    keys: Mapping[str, str]


class Growable(Protocol):
    """An experiment that can go on from a smaller one."""

    def outline(self) -> Outline:
        """The experiment as it is asked for."""

    def size_changes(self, folder: FolderSettings, /) -> list[SizeChange]:
        """How each size differs from the folder's. It is empty if they cannot be compared."""

    def outline_at(self, folder: FolderSettings, /) -> Outline:
        """The experiment cut back to the folder's sizes, with the keys of the parts that last."""


def _growth(experiment: Growable, now: Outline, folder: FolderSettings) -> Growth | None:
    if folder.get("task") != now.identity.settings["task"]:
        return None
    changes = experiment.size_changes(folder)
    texts = [change.text for change in changes if change.text]
    if not texts or any(change.shrinks for change in changes):
        return None
    then = experiment.outline_at(folder)
    aliases = {now.keys[part]: key for part, key in then.keys.items()}
    return Growth(dataclasses.replace(then.identity, keys=then.keys), aliases, " and ".join(texts))


def growing_identity(experiment: Growable) -> Identity:
    """The experiment's identity, which also accepts a folder that holds a smaller one."""
    now = experiment.outline()
    grown_from = functools.partial(_growth, experiment, now)
    return dataclasses.replace(now.identity, grown_from=grown_from, keys=now.keys)
