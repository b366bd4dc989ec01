"""The datasets of one experiment: what their folder is known by, and how long they take."""

import dataclasses
import json
from collections.abc import Mapping

import numpy as np
import torch

from .._core.errors import NonFiniteError
from .._jobs import identities, keys_1
from .._jobs.growth import FolderSettings, Outline
from .._jobs.keys import key_of, short_hash
from .._runs import timing
from .._runs.stopwatch import Stopwatch
from .._solver.integrator import Integrator
from .._storage.fingerprint import Fingerprint, fingerprint
from .._storage.identity import Identity, Verdict
from ._dataset import SPDEDataset

Splits = Mapping[str, SPDEDataset]
# The name of the one key that all checkpoints of such an experiment have.
SAMPLES = "samples"
_LONG_SECONDS = 120.0
_TRIAL_SECONDS = 2.0


def outline_of(
    datasets: Splits, task_settings: Mapping[str, object], task_code: Mapping[str, Fingerprint]
) -> Outline:
    """The identity and the key of an experiment on these datasets."""
    first = next(iter(datasets.values()))
    keys = [key_of(dataset._run) for dataset in datasets.values()]
    # A problem made from one set of parameters does not show how they enter it.
    making = fingerprint({"problem": first._make if first.vary else None})
    contents = {"equation": identities.merged([making, keys[0].code]), **task_code}
    settings = {
        **task_settings,
        **identities.settings_of(first._run),
        "samples": {split: dataset.samples for split, dataset in datasets.items()},
        "points": [len(axis) for axis in first.grid],
        "precision": str(first.precision),
        "vary": list(first.vary.items()),
    }
    text = short_hash([settings, [part.digest for part in contents.values()]])

    def judge_format_1(stored: FolderSettings) -> Verdict:
        task = {"task": settings["task"]}
        verdict = keys_1.judge(stored, task, "equation, resolution or seed", keys)
        if first.vary:
            verdict.unchecked.setdefault("equation", "how the varied parameters enter the equation")
        return dataclasses.replace(verdict, aliases={text: json.dumps(stored)})

    first_steps = {"the run": keys[0].first_steps}
    identity = Identity(settings, contents, first_steps, judge_format_1, keys={SAMPLES: text})
    return Outline(identity, {SAMPLES: text})


@torch.no_grad()
def seconds_if_slow(datasets: Splits, block: int) -> float | None:
    """The time for all samples, by a trial, if a `block` of them is slow to solve.

    Such a solve reports no progress, so the time is worth telling beforehand.
    """
    first = next(iter(datasets.values()))
    count = min(block, first._samples_per_solve)
    run = first._run.subset(slice(count))
    if timing.expected_seconds(run) < _LONG_SECONDS:
        return None
    integrator = Integrator(run, advise=False)
    rows = next(integrator.batches(np.arange(count)))
    stopwatch = Stopwatch(run.place.device)
    steps_taken = 1
    try:
        for step, _ in integrator.march(rows, 0, integrator.initial(rows)):
            steps_taken = step
            if stopwatch.seconds > _TRIAL_SECONDS:
                break
    except NonFiniteError:
        return None
    samples = sum(dataset.samples for dataset in datasets.values())
    return stopwatch.seconds * run.steps / steps_taken * samples / len(rows)
