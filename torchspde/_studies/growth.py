"""The smaller study that a folder holds, rebuilt from the labels of its runs."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

from .._jobs import identities
from .._jobs.keys import Key, key_of
from .._jobs.reporting import describe
from .._runs.settings import Settings
from .._storage.identity import Growth, listing
from .levels import SIZES, extent
from .reference import default_scheme


def _labelled(label: str, runs: Sequence[Settings]) -> Settings | None:
    """The run that `describe` gave this label, if its scheme is one that the study may use."""
    schemes = {repr(s): s for run in runs for s in (default_scheme(run, True), run.scheme)}
    match = re.fullmatch(r"(.*) N=([\dx]+) K=([\dx]+) M=(\d+)", label, re.DOTALL)
    if match is None or match[1] not in schemes:
        return None
    n, k = (tuple(map(int, text.split("x"))) for text in match.group(2, 3))
    sizes: Any = {"steps": int(match[4]), "save_every": int(match[4])}
    for name, shape in (("modes", n), ("noise_modes", k)):
        sizes[name] = shape * (len(runs[0].modes) // len(shape))
    return dataclasses.replace(runs[0], scheme=schemes[match[1]], **sizes)


def _were_references(gone: Sequence[Settings], held: Mapping[str, Settings]) -> bool:
    """References are listed first, share their sizes, and are no coarser than any level."""
    leading = list(held.values())[: len(held) - 1]
    return all(
        any(run is other for other in leading)
        and all(getattr(run, size) == getattr(next(iter(held.values())), size) for size in SIZES)
        and all(extent(run, "modes") >= extent(other, "modes") for other in held.values())
        for run in gone
    )


def _held_paths(text: Any, paths: range) -> range | None:
    counts = range(*map(int, re.findall(r"\d+", str(text)) or [0]))
    return paths[: len(counts)] if counts and counts == paths[: len(counts)] else None


def grown_from(
    keys: Mapping[str, Key],
    levels: Sequence[Settings],
    references: Sequence[Settings],
    norm: str,
    stored: Mapping[str, Any],
) -> Growth | None:
    """A study may gain paths and levels. With a new level, its references may change."""
    now, labels = levels[0].paths, stored.get("schemes or resolutions") or []
    if stored.get("task") != "convergence" or not (then := _held_paths(stored["paths"], now)):
        return None
    found = {label: _labelled(label, [*levels, *references]) for label in labels}
    held = {label: run for label, run in found.items() if run is not None}
    added = [name for name in map(describe, levels) if name not in labels[bool(references) :]]
    gone = [run for label, run in held.items() if label not in keys]
    if len(held) < len(labels) or (gone and not (references and _were_references(gone, held))):
        return None
    if not added and (then == now or labels != list(keys)):
        return None
    # A scheme's further integrals are drawn at the study's most steps, and change with them.
    finest = max(run.steps for run in held.values())
    kept = {
        label
        for label, run in held.items()
        if label in keys and (run.noise_steps == finest or not run.scheme.needs_integrals)
    }
    earlier = {
        label: keys[label]
        if label in kept
        else key_of(dataclasses.replace(run, noise_steps=finest))
        for label, run in held.items()
    }
    earlier = {label: key.with_paths(then) for label, key in earlier.items()}
    parts = [identities.more_paths(len(then), len(now))] * (then != now)
    text = " and ".join(parts + [f"by {listing(added)}"] * bool(added))
    if needed := [name for name in dict.fromkeys(map(describe, references)) if name not in held]:
        text += f". That needs a new reference, {listing(needed)}, on all paths, and every level "
        text += "is measured against it"
    return Growth(
        identities.of_study(dataclasses.replace(levels[0], paths=then), norm, earlier),
        {keys[label].text: key.text for label, key in earlier.items() if label in kept},
        text,
    )
