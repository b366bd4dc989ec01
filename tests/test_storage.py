"""Checkpoints, the reference cache, and the keys that guard them."""

import math
import os
import resource
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import equation, errors
from torch import nn

import torchspde as ts
from torchspde._solver import integrator
from torchspde._storage.files import load_arrays, save_arrays
from torchspde._storage.fingerprint import fingerprint


def study(problem=None, **options):
    options = {"modes": [2, 4], "steps": [16, 64], "paths": 7, "compile": False} | options
    return [
        r.error for r in ts.convergence_study(problem or equation(), ts.DFMM(), **options).results
    ]


@pytest.fixture
def steps_taken(monkeypatch):
    taken, advance = [], integrator.Integrator._advance

    def counting(self, rows, step, stop, y):
        # The few steps of one path are a key's probe.
        taken.append((stop - step) * len(rows) * (len(self.run.paths) > 1))
        return advance(self, rows, step, stop, y)

    monkeypatch.setattr(integrator.Integrator, "_advance", counting)
    monkeypatch.setattr(integrator, "_SEGMENT_SECONDS", 1e-3)
    return taken


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_inside_a_solve_and_nothing_is_redone(tmp_path, steps_taken, number):
    expected, work = study(), sum(steps_taken)
    steps_taken.clear()

    def interrupt(done, label):
        if sum(steps_taken) > work / 3:
            os.kill(os.getpid(), number)

    with pytest.raises(ts.Interrupted, match="Progress is saved"):
        study(output_dir=tmp_path, progress=interrupt)
    assert sum(steps_taken) < work / 2
    assert study(output_dir=tmp_path) == pytest.approx(expected, rel=1e-12)
    assert sum(steps_taken) == work


def test_another_experiment_or_a_live_run_is_refused(tmp_path):
    def intrude(done, label):
        with pytest.raises(ts.InputError, match="live run"):
            study(output_dir=tmp_path)

    study(output_dir=tmp_path, progress=intrude)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*") if path.name != ".lock"}
    with pytest.raises(ts.InputError, match="seed was 0, now 1"):
        study(output_dir=tmp_path, seed=1)
    with pytest.raises(ts.InputError, match="functions or parameters differ"):
        study(equation(linear=ts.Laplacian(0.02)), output_dir=tmp_path)
    assert before == {path: path.read_bytes() for path in before}
    (tmp_path / "run.json").unlink()
    with pytest.raises(ts.InputError, match="already holds results.csv"):
        study(output_dir=tmp_path)


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[:-40], lambda b: b[:2000] + bytes([b[2000] ^ 1]) + b[2001:], lambda b: b""],
)
def test_a_damaged_checkpoint_is_named_and_recomputed(tmp_path, damage):
    expected = study(output_dir=tmp_path)
    path = max((tmp_path / "checkpoints").iterdir(), key=lambda p: p.stat().st_size)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.warns(ts.SPDEWarning, match=f"{path.name} is damaged"):
        assert study(output_dir=tmp_path) == expected


def test_a_failed_write_leaves_the_last_checkpoint_whole(tmp_path):
    path, limits = tmp_path / "a.npz", resource.getrlimit(resource.RLIMIT_FSIZE)
    save_arrays(path, {"key": "k"}, {"x": np.arange(3)})
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, limits[1]))
    try:
        with pytest.raises(ts.SPDEError, match="Could not write"):
            save_arrays(path, {"key": "k"}, {"x": np.zeros(2**20)})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert load_arrays(path, "k")[1]["x"].tolist() == [0, 1, 2]
    assert list(tmp_path.iterdir()) == [path]


def test_a_newer_format_is_not_taken_for_damage(tmp_path):
    save_arrays(tmp_path / "a.npz", {"key": "k", "format": 99}, {})
    with pytest.raises(ts.SPDEError, match="format 99"):
        load_arrays(tmp_path / "a.npz", "k")


def test_studies_share_a_reference(tmp_path, steps_taken):
    expected = study(cache_dir=tmp_path)
    steps_taken.clear()
    assert study(cache_dir=tmp_path, norm="H") == expected
    assert sum(steps_taken) == 7 * (16 + 64)
    study(cache_dir=tmp_path, seed=1)
    assert len(list(tmp_path.iterdir())) == 2


SCALE = 1.0


def helper(u):
    return SCALE * u


def test_any_edit_changes_the_fingerprint(monkeypatch):
    tensor, network = torch.ones(2), nn.Sequential(nn.Linear(1, 1), nn.LeakyReLU(0.1))

    class Late:
        start = 0.9

        def __call__(self, t, x, u, power=2):
            return helper(u) ** power * (t > self.start) * tensor[0] + network(u[..., None])[..., 0]

    problem = equation(drift=ts.PointwiseDrift(Late()))
    edits = [
        lambda: monkeypatch.setitem(globals(), "SCALE", 2.0),
        lambda: monkeypatch.setitem(globals(), "helper", lambda u: SCALE / u),
        lambda: tensor.mul_(2),
        lambda: network[0].bias.data.add_(1e-6),
        lambda: setattr(network[1], "negative_slope", 0.2),
        lambda: setattr(Late, "start", 0.8),
        lambda: setattr(Late.__call__, "__defaults__", (3,)),
        lambda: problem.linear.diffusivity.mul_(2),
        lambda: setattr(problem, "t_final", 2.0),
    ]
    seen = [fingerprint(problem)]
    for edit in edits:
        assert fingerprint(problem) == seen[-1]
        edit()
        seen.append(fingerprint(problem))
    assert None not in seen and len(set(seen)) == len(seen)
    assert fingerprint(lambda u: math.pi * torch.sin(u)) not in (
        None,
        fingerprint(lambda u: math.pi * torch.cos(u)),
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda u: u * len(os.environ),
        lambda u: np.load("a.npy"),
        lambda u: Path("a").read_text(),
        torch.rand_like,
    ],
)
def test_hidden_state_has_no_fingerprint(function):
    assert fingerprint(function) is None


def test_in_doubt_the_cache_misses_but_the_run_resumes(tmp_path, steps_taken):
    problem = equation(drift=ts.PointwiseDrift(lambda u: len(os.sep) - u))
    for _ in range(2):
        steps_taken.clear()
        with pytest.warns(ts.SPDEWarning, match="not cached"):
            study(problem, cache_dir=tmp_path / "cache", output_dir=tmp_path / "run")
    assert not (tmp_path / "cache").exists() and sum(steps_taken) == 0


def format_1_study(**options):
    """No Python function enters this key, so it is the same on every Python version."""
    parts = {"drift": ts.AffineDrift(1.0, -1.0), "diffusion": ts.ProportionalDiffusion(0.5)}
    return study(equation(noise=ts.QWiener(ts.spectra.PowerLaw(2)), **parts), **options)


def test_a_stored_run_and_reference_of_format_1_still_open(tmp_path, steps_taken):
    shutil.copytree(Path(__file__).parent / "stored" / "format-1", tmp_path, dirs_exist_ok=True)
    stored = errors(tmp_path / "run")
    assert format_1_study(
        output_dir=tmp_path / "run", cache_dir=tmp_path / "cache"
    ) == pytest.approx(stored, rel=1e-12)
    assert sum(steps_taken) == 0
    assert format_1_study() == pytest.approx(stored, rel=1e-12)
