"""Folders and caches that earlier releases wrote open, resume, and give the same results."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import stored_runs
import torch
from helpers import errors, rows

import torchspde as ts
from torchspde._app.tasks import simulate
from torchspde._jobs import solving
from torchspde._storage.fingerprint_1 import fingerprint_1

STORED = Path(__file__).parents[1] / "stored"
needs_the_same_bytecode = pytest.mark.skipif(
    sys.version_info[:2] != (3, 11), reason="The keys hold Python 3.11's bytecode."
)


@needs_the_same_bytecode
def test_format_1_fingerprints_ignore_attributes_added_since():
    things = stored_runs.problems() | {repr(scheme): scheme for scheme in stored_runs.SCHEMES}
    for name in stored_runs.problems():
        things[name].diffusion.added_since = object()
    pinned = json.loads((STORED / "format-1" / "fingerprints.json").read_text())
    assert {name: fingerprint_1(thing).digest for name, thing in things.items()} == pinned


@pytest.fixture
def work(monkeypatch):
    """The steps of solves, the samples of datasets and the batches of training that are done."""
    done = {"steps": 0, "samples": 0, "batches": 0}

    def count(owner, method, name, amount):
        original = getattr(owner, method)

        def counted(*arguments):
            done[name] += amount(*arguments)
            return original(*arguments)

        monkeypatch.setattr(owner, method, counted)

    monkeypatch.setattr(simulate, "_draw", lambda *arguments: None)
    count(
        solving.ResumableSolve,
        "record",
        "steps",
        lambda w, rows, step, y: step - w.state.steps[rows[0]],
    )
    count(ts.ml.SPDEDataset, "batch", "samples", lambda dataset, indices: len(indices))
    count(torch.optim.Adam, "zero_grad", "batches", lambda optimizer: 1)
    return done


def results(name, folder):
    if name == "study":
        return errors(folder)
    if name == "simulation":
        means = [float(row["mean"]) for row in rows(folder / "functionals.csv")]
        return [*means, *np.load(folder / "statistics.npz")["variance"].flat]
    if name == "training":
        return list(np.load(folder / "model.npz")["network.weight"].flat)
    files = [folder / "data" / split / "spde.mat" for split in ("train", "valid")]
    return [value for file in files for value in scipy.io.loadmat(file)["sol"].flat]


@pytest.mark.parametrize("version", ["format-1", "format-2"])
@pytest.mark.parametrize("state", ["finished", "unfinished"])
@pytest.mark.parametrize(
    ("name", "unit", "left"),
    [
        pytest.param("study", "steps", 16, marks=needs_the_same_bytecode),
        ("simulation", "steps", 8),
        ("dataset", "samples", 2),
        ("varied", "samples", 2),
        ("training", "batches", 2),
    ],
)
@pytest.mark.few_steps
def test_a_stored_run_resumes_where_it_stopped(tmp_path, work, version, state, name, unit, left):
    folder = shutil.copytree(STORED / version / f"{name}-{state}", tmp_path / "out")
    stored_runs.run(name, folder)
    assert work[unit] == (left if state == "unfinished" else 0)
    expected = results(name, STORED / version / f"{name}-finished")
    tolerance = 1e-10 if unit == "steps" else 1e-5
    assert results(name, folder) == pytest.approx(expected, rel=tolerance, abs=1e-14)
