"""What a study's folder is known by, and the smaller study that such a folder may hold."""

import dataclasses
import re
from collections.abc import Mapping, Sequence

from .._jobs import identities, keys_1
from .._jobs.growth import FolderSettings, Outline, SizeChange, additions, count_change
from .._jobs.keys import Key, grid_option, key_of
from .._jobs.reporting import describe
from .._runs.settings import Settings
from .._storage.identity import Identity, Verdict, listing
from .levels import SIZES, extent
from .reference import default_scheme

_LABELS = "schemes or resolutions"


def _identity(keys: Mapping[str, Key], norm: str) -> Identity:
    """The identity of the study whose runs have these keys, by their labels."""
    run = next(iter(keys.values())).run
    settings = {
        "task": "convergence",
        "paths": str(run.paths),
        "seed": run.seed,
        "dtype": str(run.place.dtype),
        "quadrature": run.quadrature,
        **grid_option(run),
        "norm": norm,
        _LABELS: list(keys),
    }

    def judge_format_1(stored: FolderSettings) -> Verdict:
        entry = "equation's functions or parameters"
        return keys_1.judge(stored, settings, entry, list(keys.values()))

    equation = identities.merged([key.code for key in keys.values()])
    first_steps = {label: key.first_steps for label, key in keys.items()}
    return Identity(settings, {"equation": equation}, first_steps, judge_format_1)


def _paths_of(folder: FolderSettings) -> range:
    """The folder's paths, which it stores as the text of a range."""
    numbers = [int(digits) for digits in re.findall(r"\d+", str(folder["paths"]))]
    return range(*numbers) if numbers else range(0)


def _run_labelled(label: str, runs: Sequence[Settings]) -> Settings | None:
    """The run that `describe` gave this label, if its scheme is one that the study may use."""
    schemes = {
        repr(scheme): scheme for run in runs for scheme in (default_scheme(run, True), run.scheme)
    }
    match = re.fullmatch(r"(.*) N=([\dx]+) K=([\dx]+) M=(\d+)", label, re.DOTALL)
    if match is None or match[1] not in schemes:
        return None

    def shape(text: str) -> tuple[int, ...]:
        sizes = tuple(map(int, text.split("x")))
        return sizes * (len(runs[0].modes) // len(sizes))

    return dataclasses.replace(
        runs[0],
        scheme=schemes[match[1]],
        modes=shape(match[2]),
        noise_modes=shape(match[3]),
        steps=int(match[4]),
        save_every=int(match[4]),
    )


def _was_reference(run: Settings, held: Sequence[Settings]) -> bool:
    """References are listed first, share their sizes, and are no coarser than any level."""
    return (
        run is not held[-1]
        and all(getattr(run, size) == getattr(held[0], size) for size in SIZES)
        and all(extent(run, "modes") >= extent(other, "modes") for other in held)
    )


@dataclasses.dataclass(frozen=True)
class GrowableStudy:
    """A study, which may gain paths and levels. With a new level, its references may change."""

    keys: Mapping[str, Key]
    levels: Sequence[Settings]
    references: Sequence[Settings]
    norm: str

    def outline(self) -> Outline:
        texts = {label: key.text for label, key in self.keys.items()}
        return Outline(_identity(self.keys, self.norm), texts)

    def _held_runs(self, folder: FolderSettings) -> dict[str, Settings]:
        """The folder's runs on today's paths, by label. Those of unknown schemes are left out."""
        runs = [*self.levels, *self.references]
        found = {label: _run_labelled(label, runs) for label in folder.get(_LABELS) or []}
        return {label: run for label, run in found.items() if run is not None}

    def size_changes(self, folder: FolderSettings) -> list[SizeChange]:
        then = _paths_of(folder)
        now = self.levels[0].paths
        if not then or then != now[: len(then)]:
            return []
        return [count_change("paths", len(then), len(now)), self._level_change(folder)]

    def _level_change(self, folder: FolderSettings) -> SizeChange:
        labels = folder.get(_LABELS) or []
        held = self._held_runs(folder)
        held_levels = labels[1:] if self.references else labels
        added = [label for label in map(describe, self.levels) if label not in held_levels]
        if not added:
            return SizeChange(shrinks=labels != list(self.keys))
        gone = [run for label, run in held.items() if label not in self.keys]
        loses_a_level = any(
            not self.references or not _was_reference(run, list(held.values())) for run in gone
        )
        if loses_a_level or not held or len(held) < len(labels):
            return SizeChange(shrinks=True)
        references = dict.fromkeys(map(describe, self.references))
        new_references = [label for label in references if label not in held]
        if not new_references:
            return additions(added)
        return additions(
            added,
            f". That needs a new reference, {listing(new_references)}, on all paths, and every "
            "level is measured against it",
        )

    def outline_at(self, folder: FolderSettings) -> Outline:
        held = self._held_runs(folder)
        count = len(_paths_of(folder))
        finest = max(run.steps for run in held.values())
        keys = {}
        lasting = {}
        for label, run in held.items():
            # A scheme's extra integrals are drawn at the study's most steps, and change with them.
            same_noise = run.noise_steps == finest or not run.scheme.needs_integrals
            if label in self.keys and same_noise:
                keys[label] = self.keys[label].of_first(count)
                lasting[label] = keys[label].text
            else:
                keys[label] = key_of(dataclasses.replace(run, noise_steps=finest)).of_first(count)
        return Outline(_identity(keys, self.norm), lasting)
