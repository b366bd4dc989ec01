"""A folder takes more paths, levels or time, and computes only what is new."""

import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import stored_runs
import torch
from helpers import command, equation, errors, refusal
from test_stored import STORED, needs_the_same_bytecode, results

import torchspde as ts
from torchspde._app.tasks import simulate as task
from torchspde._ensembles.simulation import simulate
from torchspde._jobs import solving

SIZES = {"modes": 4, "steps": 8, "compile": False}
RUN = ["task=simulate", "problem=equation", "problem.diffusion=1", "problem.noise=white"]
RUN += ["modes=3", "dt=0.05", "compile=false", "task.estimate_errors=false", "task.saves=2"]


@pytest.fixture(autouse=True)
def work(tmp_path, monkeypatch):
    """The steps, summed over paths, and the samples that were computed since the last look."""
    done, record, batch = [], solving.ResumableSolve.record, ts.ml.SPDEDataset.batch

    def counted(worker, rows, step, y):
        done.append(int((step - worker.state.steps[rows]).sum()))
        record(worker, rows, step, y)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(task, "_draw", lambda *arguments: None)
    monkeypatch.setattr(solving.ResumableSolve, "record", counted)
    monkeypatch.setattr(ts.ml.SPDEDataset, "batch", lambda d, i: done.append(len(i)) or batch(d, i))
    return lambda: sum(done.pop() for _ in list(done))


def close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-14)


def same_statistics(*folders):
    for file in ("statistics.npz", "paths.npz"):
        ours, theirs = (np.load(Path(folder, file)) for folder in folders)
        for name in set(theirs.files) - {"header"}:
            close(ours[name], theirs[name])


def test_a_simulation_grows_to_a_fresh_one_in_two_thirds_of_its_steps(work):
    def run(paths, **more):
        options = SIZES | {"functionals": {"energy": "u^2"}, "keep_paths": 150} | more
        return simulate(equation(), ts.DFMM(), paths=paths, **options)

    run(100, output_dir="grown")
    work()
    grown, steps = run(300, output_dir="grown"), work()
    fresh = run(300, output_dir="fresh")
    assert (steps, work()) == (200 * 8, 300 * 8)
    same_statistics("grown", "fresh")
    close(grown.functionals["energy"], fresh.functionals["energy"])
    with pytest.raises(ts.InputError, match="paths was 300, now 100"):
        run(100, output_dir="grown")
    with pytest.raises(ts.InputError, match="seed was 0, now 1"):
        run(400, seed=1, output_dir="grown")
    with pytest.raises(ts.InputError, match="first path"):
        run(range(1, 401), output_dir="grown")


def test_a_growth_that_is_stopped_resumes_and_grows_again(work, monkeypatch):
    command(*RUN, "paths=2", "output_dir=out")
    Path("out/errors.json").write_text("{}")
    record = solving.ResumableSolve.record

    def stopping(worker, rows, step, y):
        record(worker, rows, step, y)
        if step == 10:
            os.kill(os.getpid(), signal.SIGINT)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(solving.ResumableSolve, "record", stopping)
        command(*RUN, "paths=5", "output_dir=out")
    command(*RUN, "paths=7", "output_dir=out")
    assert work() == 7 * 20 and not Path("out/errors.json").exists()
    command(*RUN, "paths=7", "output_dir=fresh")
    same_statistics("out", "fresh")


def test_a_study_takes_paths_schemes_and_levels(work):
    def run(schemes, steps, paths, folder="out", cache="cache"):
        options = SIZES | {"noise_modes": 4, "steps": steps, "paths": paths}
        study = ts.convergence_study(
            equation(), schemes, **options, output_dir=folder, cache_dir=cache
        )
        return [result.error for result in study.results]

    one, two = [ts.DFMM()], [ts.ExponentialEuler(), ts.DFMM()]
    run(one, [2, 4], 3, "another")
    work()
    run(one, [2, 4], 3)
    assert work() == 3 * (2 + 4)
    run(one, [2, 4], 5)
    assert work() == 2 * (2 + 4 + 64)
    run(two, [2, 4], 5)
    assert work() == 5 * (2 + 4)
    grown = run(two, [2, 4, 8], 6)
    assert work() == 2 * (2 + 4) + 6 * (2 * 8 + 128)
    close(grown, run(two, [2, 4, 8], 6, None, None))
    for smaller in [(two, [4, 8, 16], 6), (one, [2, 4, 8], 7), (two, [2, 4, 8], 5)]:
        with pytest.raises(ts.InputError, match="different experiment"):
            run(*smaller)


@needs_the_same_bytecode
def test_a_study_of_format_1_grows(work):
    shutil.copytree(STORED / "format-1" / "study-finished", "out")
    sizes = {"modes": [1, 2, 4], "steps": [1, 4, 16], "paths": 4, "compile": False}
    ts.convergence_study(equation(), ts.DFMM(), **sizes, output_dir="out")
    assert work() == 4 * 1 + 4 + 16 + 256
    ts.convergence_study(equation(), ts.DFMM(), **sizes, output_dir="fresh")
    close(errors(Path("out")), errors(Path("fresh")))


@pytest.mark.parametrize(
    ("name", "state", "more", "new"),
    [
        ("simulation", "finished", ["paths=5"], 2 * 16),
        ("simulation", "unfinished", ["paths=5"], 3 * 8 + 2 * 16),
        ("dataset", "unfinished", ["task.splits.train=4"], 1 + 2),
        ("varied", "finished", ["task.splits.train=5", "task.splits.test=1"], 2 + 1),
    ],
)
@pytest.mark.few_steps
def test_a_folder_of_format_1_grows(tmp_path, work, name, state, more, new):
    folder = shutil.copytree(STORED / "format-1" / f"{name}-{state}", tmp_path / "out")
    with pytest.raises(SystemExit, match="nu was 0.1, now 0.2"):
        stored_runs.run(name, folder, *more, "problem.parameters.nu=0.2")
    stored_runs.run(name, folder, *more)
    assert work() == new
    stored_runs.run(name, tmp_path / "fresh", *more)
    tolerance = 1e-10 if name == "simulation" else 1e-6
    assert results(name, folder) == pytest.approx(results(name, tmp_path / "fresh"), rel=tolerance)


@pytest.mark.parametrize(
    ("formats", "boundary"),
    [("well,mat", "periodic"), ("mat", "periodic"), ("mat", "[neumann,periodic]")],
)
def test_a_datasets_files_grow(work, formats, boundary):
    h5py = pytest.importorskip("h5py")
    data = ["task=dataset", *RUN[1:], f"task.formats=[{formats}]", f"problem.boundary={boundary}"]
    data += ["task.precision=float64", "task.burn_in=0.5"]
    command(*data, "paths=2", "output_dir=out")
    command(*data, "paths=5", "output_dir=out")
    assert work() == 5
    assert "train was 5, now 4" in refusal(*data, "paths=4", "output_dir=out")
    command(*data, "paths=5", "output_dir=fresh")
    ours, theirs = (scipy.io.loadmat(f"{name}/data/train/spde.mat") for name in ("out", "fresh"))
    close(ours["t" if "t" in ours else "T"], [[0.5, 0.75, 1]])
    for name in theirs.keys() & {"sol", "W", "forcing"}:
        close(ours[name], theirs[name])
    for name in ("u", "W_u") if "well" in formats else ():
        files = (h5py.File(f"{folder}/data/train/spde.hdf5") for folder in ("out", "fresh"))
        close(*(file["t0_fields"][name][:] for file in files))


def test_a_later_end_continues_and_its_config_repeats_it(work, capsys):
    command(*RUN, "paths=3", "output_dir=out")
    first = ts.load("out/paths.npz")
    command(*RUN, "paths=3", "problem.t_final=1.5", "output_dir=out")
    assert "not those of a single run" in " ".join(capsys.readouterr().out.split())
    command(*RUN, "paths=4", "problem.t_final=2", "output_dir=out")
    command(*RUN, "paths=5", "problem.t_final=2", "output_dir=out")
    assert work() == 5 * 40
    assert "later ends" in refusal(*RUN, "paths=5", "output_dir=out")
    assert "different" in refusal(*RUN, "problem.t_final=3", "dt=0.1", "output_dir=out")
    assert "give dt=0.05" in " ".join(capsys.readouterr().out.split())
    assert "different" in refusal("config=out/config.yaml", "task.earlier_ends=[1,1.25]")
    command("config=out/config.yaml", "output_dir=fresh")
    same_statistics("out", "fresh")
    grown = ts.load("out/paths.npz")
    close(grown.times, [0, 0.5, 1, 1.5, 2])
    parts = (ts.Dirichlet(), ts.Laplacian(), None, ts.AdditiveDiffusion())
    problem = ts.SPDE(*parts, ts.QWiener(ts.spectra.White()), t_final=2)
    scheme = ts.ExponentialEuler(exact_variance=True)
    rest = ts.solve(problem, scheme, modes=3, dt=0.05, start=first, save_every=10, compile=False)
    close(grown.coefficients[:3], torch.cat([first.coefficients, rest.coefficients[:, 1:]], 1))


@pytest.mark.few_steps
def test_a_later_end_solves_again_what_format_1_did_not_keep(tmp_path, work):
    folder = shutil.copytree(STORED / "format-1" / "simulation-finished", tmp_path / "out")
    stored_runs.run("simulation", folder, "problem.t_final=0.375", "steps=24", "paths=4")
    assert work() == 4 * 24
    command("config=out/config.yaml", "output_dir=fresh")
    same_statistics("out", "fresh")


@needs_the_same_bytecode
@pytest.mark.parametrize(
    "stored", sorted(STORED.glob("format-*/grown")), ids=lambda p: p.parent.name
)
@pytest.mark.few_steps
def test_a_stored_folder_with_a_later_end_keeps_its_estimate_and_goes_on(tmp_path, capsys, stored):
    folder = shutil.copytree(stored, tmp_path / "out")
    estimate = json.loads((folder / "errors.json").read_text("utf-8"))
    stored_runs.grow(folder, 24, "task.estimate_errors=true")
    assert json.loads((folder / "errors.json").read_text("utf-8")) == estimate
    assert f"{estimate['total']:.2e}" in capsys.readouterr().out
    stored_runs.grow(folder, 32)
    for steps in (16, 24, 32):
        stored_runs.grow(tmp_path / "fresh", steps)
    ours, fresh = ts.load(folder), ts.load(tmp_path / "fresh")
    np.testing.assert_allclose(ours.mean, fresh.mean, rtol=0, atol=1e-12)
    np.testing.assert_allclose(ts.load(stored).mean, fresh.mean[:7], rtol=0, atol=1e-12)
