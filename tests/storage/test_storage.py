"""Checkpoints, the reference cache, and the keys that guard them."""

import os
import resource
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import equation, errors

import torchspde as ts
from torchspde._solver import integrator
from torchspde._storage.files import load_arrays, save_arrays

SHORT = {"steps": [4, 16]}


def study(problem=None, **options):
    options = {"modes": [2, 4], "steps": [16, 64], "paths": 7, "compile": False} | options
    return [
        r.error for r in ts.convergence_study(problem or equation(), ts.DFMM(), **options).results
    ]


@pytest.fixture
def steps_taken(monkeypatch):
    taken, advance = [], integrator.Integrator._advance

    def counting(self, rows, y, step, stops):
        # The few steps of one path are a key's probe.
        taken.append((stops[-1] - step) * len(rows) * (len(self.run.paths) > 1))
        return advance(self, rows, y, step, stops)

    monkeypatch.setattr(integrator.Integrator, "_advance", counting)
    monkeypatch.setattr("torchspde._engines.eager.STRETCH_SECONDS", 1e-3)
    monkeypatch.setattr("torchspde._engines.fused._STRETCH_CYCLES", 10**4)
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
            study(output_dir=tmp_path, **SHORT)

    study(output_dir=tmp_path, progress=intrude, **SHORT)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*") if path.name != ".lock"}
    with pytest.raises(ts.InputError, match="seed was 0, now 1"):
        study(output_dir=tmp_path, seed=1, **SHORT)
    with pytest.raises(ts.InputError, match="problem.linear.diffusivity was 0.01, now 0.02"):
        study(equation(linear=ts.Laplacian(0.02)), output_dir=tmp_path, **SHORT)
    assert before == {path: path.read_bytes() for path in before}
    (tmp_path / "run.json").unlink()
    with pytest.raises(ts.InputError, match="already holds results.csv"):
        study(output_dir=tmp_path)


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[:-40], lambda b: b[:2000] + bytes([b[2000] ^ 1]) + b[2001:], lambda b: b""],
)
def test_a_damaged_checkpoint_is_named_and_recomputed(tmp_path, damage):
    expected = study(output_dir=tmp_path, **SHORT)
    path = max((tmp_path / "checkpoints").iterdir(), key=lambda p: p.stat().st_size)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.warns(ts.SPDEWarning, match=f"{path.name} is damaged"):
        assert study(output_dir=tmp_path, **SHORT) == expected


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
    expected = study(cache_dir=tmp_path, **SHORT)
    steps_taken.clear()
    assert study(cache_dir=tmp_path, norm="H", **SHORT) == expected
    assert sum(steps_taken) == 7 * (4 + 16)
    study(cache_dir=tmp_path, seed=1, **SHORT)
    assert len(list(tmp_path.iterdir())) == 2


def test_in_doubt_the_cache_misses_and_the_run_resumes_and_both_say_why(tmp_path, steps_taken):
    problem = equation(drift=ts.PointwiseDrift(lambda u: len(os.environ.get("ABSENT", "")) - u))
    places = {"cache_dir": tmp_path / "cache", "output_dir": tmp_path / "run"}
    with pytest.warns(ts.SPDEWarning, match="not cached: the equation uses os.environ"):
        study(problem, **places)
    steps_taken.clear()
    with pytest.warns(ts.SPDEWarning) as caught:
        study(problem, **places)
    assert "without being able to check os.environ in the equation" in str(caught[0].message)
    assert not (tmp_path / "cache").exists() and sum(steps_taken) == 0


def test_the_first_steps_guard_what_cannot_be_hashed(tmp_path, monkeypatch):
    problem = equation(drift=ts.PointwiseDrift(lambda u: float(os.environ["SOURCE"]) - u))
    monkeypatch.setenv("SOURCE", "1")
    study(problem, output_dir=tmp_path)
    monkeypatch.setenv("SOURCE", "1.00000000000001")
    with pytest.warns(ts.SPDEWarning, match="Resuming"):
        study(problem, output_dir=tmp_path)
    monkeypatch.setenv("SOURCE", "1.000001")
    with pytest.raises(ts.InputError, match="first steps of .* come out differently"):
        study(problem, output_dir=tmp_path)


def test_a_reference_from_other_numerics_is_not_taken(tmp_path, steps_taken, monkeypatch):
    study(cache_dir=tmp_path, **SHORT)
    work, drift = sum(steps_taken), ts.Stepper.F
    monkeypatch.setattr(ts.Stepper, "F", lambda self, state: 1.001 * drift(self, state))
    study(cache_dir=tmp_path, **SHORT)
    assert sum(steps_taken) == 2 * work


def test_the_default_dtype_and_compile_are_no_part_of_a_key(tmp_path, steps_taken):
    def problem():
        half = torch.tensor(0.5)
        return equation(drift=ts.PointwiseDrift(lambda u: half - u), initial=torch.tensor(0.25))

    expected = study(problem(), output_dir=tmp_path)
    steps_taken.clear()
    torch.set_default_dtype(torch.float64)
    try:
        assert study(problem(), output_dir=tmp_path, compile="auto") == expected
    finally:
        torch.set_default_dtype(torch.float32)
    assert sum(steps_taken) == 0


def format_1_study(**options):
    """No Python function enters this key, so it is the same on every Python version."""
    parts = {"drift": ts.AffineDrift(1.0, -1.0), "diffusion": ts.ProportionalDiffusion(0.5)}
    return study(equation(noise=ts.QWiener(ts.spectra.PowerLaw(2)), **parts), **options)


def test_a_stored_run_and_reference_of_format_1_still_open(tmp_path, steps_taken):
    shutil.copytree(Path(__file__).parents[1] / "stored" / "format-1", tmp_path, dirs_exist_ok=True)
    stored = errors(tmp_path / "run")
    assert format_1_study(
        output_dir=tmp_path / "run", cache_dir=tmp_path / "cache"
    ) == pytest.approx(stored, rel=1e-12)
    assert sum(steps_taken) == 0
    assert format_1_study() == pytest.approx(stored, rel=1e-12)


def test_a_reference_of_format_1_serves_a_new_folder(tmp_path, steps_taken):
    shutil.copytree(Path(__file__).parents[1] / "stored" / "format-1" / "cache", tmp_path / "cache")
    format_1_study(output_dir=tmp_path / "new", cache_dir=tmp_path / "cache")
    assert sum(steps_taken) == 7 * (16 + 64)


def test_format_1_opens_under_another_default_dtype(tmp_path, steps_taken):
    shutil.copytree(Path(__file__).parents[1] / "stored" / "format-1", tmp_path, dirs_exist_ok=True)
    torch.set_default_dtype(torch.float64)
    try:
        format_1_study(output_dir=tmp_path / "run", cache_dir=tmp_path / "cache")
    finally:
        torch.set_default_dtype(torch.float32)
    assert sum(steps_taken) == 0
