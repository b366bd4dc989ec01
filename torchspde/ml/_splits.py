"""The datasets of one experiment, taken together."""

import copy
import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from .._core.errors import NonFiniteError
from .._jobs import identities, keys_1
from .._jobs.keys import key_of, short_hash
from .._runs import timing
from .._solver.integrator import Integrator, Stopwatch
from .._storage.fingerprint import Fingerprint, fingerprint
from .._storage.identity import Identity, Verdict
from ._dataset import SPLITS, SPDEDataset

Splits = Mapping[str, SPDEDataset]
_LONG_SECONDS, _TIMING_SECONDS = 120.0, 2.0


def identify(
    datasets: Splits, settings: dict[str, Any], contents: Mapping[str, Fingerprint]
) -> tuple[Identity, str]:
    """With a task's own `settings` and `contents`. The text is the key of its checkpoints."""
    first, task = next(iter(datasets.values())), {"task": settings["task"]}
    keys = [key_of(dataset._run) for dataset in datasets.values()]
    # A problem made from one set of parameters does not show how they enter it.
    making = fingerprint({"problem": first._make if first.vary else None})
    contents = {"equation": identities.merged([making, keys[0].code]), **contents}
    settings = settings | identities.settings_of(first._run)
    settings |= {
        "samples": {split: dataset.samples for split, dataset in datasets.items()},
        "points": [len(axis) for axis in first.grid],
        "precision": str(first.precision),
        "vary": list(first.vary.items()),
    }
    text = short_hash([settings, [part.digest for part in contents.values()]])

    def judge_format_1(stored: dict[str, Any]) -> Verdict:
        verdict = keys_1.judge(stored, task, "equation, resolution or seed", keys)
        if first.vary:
            verdict.unchecked.setdefault("equation", "how the varied parameters enter the equation")
        return dataclasses.replace(verdict, aliases={text: json.dumps(stored)})

    return Identity(
        settings, dict(contents), {"the run": keys[0].first_steps}, judge_format_1
    ), text


def shrunk(datasets: Splits, counts: Mapping[str, int]) -> Splits | None:
    """The first `counts` samples of each split, if none has fewer and some have more."""
    then = {split: counts[split] for split in SPLITS if counts.get(split)}
    now = {split: dataset.samples for split, dataset in datasets.items()}
    if not then or then == now or any(count > now.get(split, 0) for split, count in then.items()):
        return None
    smaller = {split: copy.copy(datasets[split]) for split in then}
    for split, dataset in smaller.items():
        dataset.samples = then[split]
        dataset._run = dataclasses.replace(dataset._run, paths=dataset._run.paths[: then[split]])
    return smaller


@torch.no_grad()
def seconds_if_slow(datasets: Splits, together: int) -> float | None:
    """A solve of samples reports no progress. If one is long, the time for all, by a trial."""
    first = next(iter(datasets.values()))
    run, rows = (
        first._run,
        np.arange(min(together, first.samples, first.together if first.vary else together)),
    )
    run = dataclasses.replace(run, paths=run.paths[: len(rows)])
    if timing.expected_seconds(run) < _LONG_SECONDS:
        return None
    integrator = Integrator(run, advise=False)
    rows, watch, step = next(integrator.batches(rows)), Stopwatch(run.place.device), 1
    try:
        for step, _ in integrator.march(rows, 0, integrator.initial(rows)):  # noqa: B007
            if watch.seconds > _TIMING_SECONDS:
                break
    except NonFiniteError:
        return None
    samples = sum(dataset.samples for dataset in datasets.values())
    return watch.seconds * run.steps / step * samples / len(rows)
