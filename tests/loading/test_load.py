"""What was saved opens whole, and anything else gets a message."""

import dataclasses
import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import equation, rows
from matplotlib.figure import Figure

import torchspde as ts
from torchspde._results.solution_file import SOLUTION_FORMAT
from torchspde._studies.results import Measurement, Order

STORED = Path(__file__).parents[1] / "stored"
FORMATS = pytest.mark.parametrize("root", sorted(STORED.glob("format-*")), ids=lambda p: p.name)
WALLS = ts.Dirichlet(math.pi, 0.1, -0.5)
RUN = {"modes": 3, "dt": 0.125, "compile": False}


def solved(t_final=0.5, **options):
    return ts.solve(equation(basis=WALLS, t_final=t_final), ts.DFMM(), **RUN, **options)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_solution_comes_back_whole(tmp_path, dtype):
    solution = dataclasses.replace(
        solved(paths=range(9, 3, -2), seed=2**63 - 1, dtype=dtype, save_at=[0.125, 0.5]),
        stop_times=torch.tensor([0.25, math.inf, math.inf]),
        failed=torch.tensor([False, True, False]),
        field_names=("θ",),
    )
    solution.coefficients.requires_grad_()
    solution.save(tmp_path / "new" / "any name")
    loaded = ts.load(str(tmp_path / "new" / "any name"))
    for name, part in vars(solution).items():
        if isinstance(part, torch.Tensor):
            torch.testing.assert_close(getattr(loaded, name), part, rtol=0, atol=0)
        else:
            assert getattr(loaded, name) == part, name


def test_a_loaded_solution_goes_on_as_the_original(tmp_path):
    first = solved(paths=range(2, 5), seed=7)
    first.save(tmp_path / "first.npz")
    ours, theirs = (solved(1.0, start=s) for s in (first, ts.load(tmp_path / "first.npz")))
    assert torch.equal(ours.coefficients, theirs.coefficients)


def test_the_pinned_solution():
    loaded = ts.load(STORED / "solution-1.npz")
    assert (loaded.seed, loaded.paths, loaded.times.tolist()) == (7, range(2, 5), [0.125, 0.5])
    assert loaded.values([0, math.pi])[1, 1].tolist() == pytest.approx([0.1, -0.5])
    again = solved(paths=range(2, 5), seed=7, save_at=[0.125, 0.5])
    torch.testing.assert_close(loaded.coefficients, again.coefficients)
    assert loaded.cost == again.cost and solved(1.0, start=loaded).times[0] == 0.5


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"PK")
        raise OSError(28, "No space left on device")

    solved(seed=1).save(tmp_path / "a.npz")
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(ts.SPDEError, match="No space"):
        solved(seed=2).save(tmp_path / "a.npz")
    assert ts.load(tmp_path / "a.npz").seed == 1 and len(list(tmp_path.glob("*.npz"))) == 1


@pytest.mark.parametrize("label", ["=A()", "'=A()", "'A'", 'A(a="1,\n2")'])
def test_a_study_comes_back_whole(tmp_path, label):
    row = Measurement("A", (2, 4), 3, 4, 9, 0.1, 0.01, 10, 1.5, label, 1, 2, 3, 4, True)
    study = ts.Study([row], [Order(label, "cost", -0.5, -1.0, 0.0, 0.5)], "-B()", "grid")
    study.save(tmp_path)
    assert ts.load(tmp_path) == ts.load(tmp_path / "results.csv") == study


@FORMATS
def test_a_stored_study(root):
    study = ts.load(root / "study-finished")
    assert (study.reference, study.norm) == ("DFMM() N=16 K=16 M=256", "H")
    assert [(r.modes, r.steps, r.compiled) for r in study.results] == [(2, 4, 0), (4, 16, 0)]
    assert study.results[0].error == pytest.approx(0.18578052779226)
    assert study.orders[0].low < 0 and math.isnan(study.orders[0].expected)


@FORMATS
def test_a_stored_simulation(root):
    folder = root / "simulation-finished"
    result = ts.load(folder)
    kept = result.solution
    assert result.field_names == ("u", "v")
    assert torch.equal(kept.coefficients, ts.load(folder / "paths.npz").coefficients)
    assert result.paths == 3 and list(result.axes) == ["t", "x"]
    assert np.array_equal(result.field.variance, np.load(folder / "statistics.npz")["variance"])
    margins = [float(row["mean_margin"]) for row in rows(folder / "functionals.csv")]
    assert result.functionals["energy"].mean_margin.tolist() == margins
    assert (kept.field_names, kept.paths, kept.seed) == (("u", "v"), range(2), 0)
    assert kept.values([0.1, 1.1])[0, 0, 0].tolist() == pytest.approx([math.sin(0.2 * math.pi)] * 2)


def test_a_simulation_comes_back_whole(tmp_path):
    problem = equation(basis=WALLS, t_final=0.5)
    options = {"paths": 6, "seed": 3, "keep_paths": 2, "stop": lambda t, x, u: u.amax(-1) > 0.3}
    options |= {"on_failure": "mask", "functionals": {"=mass": "u"}, "dtype": "float32"}
    result = ts.simulate(problem, ts.DFMM(), **RUN, **options, output_dir=tmp_path)
    loaded = ts.load(tmp_path)
    assert np.isfinite(result.stop_times).any()
    for name in vars(result).keys() - {"solution"}:
        np.testing.assert_equal(getattr(loaded, name), getattr(result, name), name)
    assert loaded.solution.seed == 3 and loaded.solution.times.dtype == torch.float32
    assert torch.equal(loaded.solution.values(), result.solution.values())
    array = loaded.to_xarray()
    assert np.array_equal(array["variance"].transpose("t", "x"), result.variance)
    assert np.array_equal(
        array.functional_mean.sel(functional="=mass"), result.functionals["=mass"].mean
    )
    panel = loaded.plot(ax=Figure().subplots())
    left, *inside, right = panel.lines[0].get_ydata()
    assert np.array_equal(inside, result.mean[-1]) and (left, right) == pytest.approx((0.1, -0.5))
    top = panel.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((result.mean + result.variance**0.5)[-1].max())


def write_archive(path, header, **arrays):
    header = {"format": 1, "arrays": sorted(arrays)} | header
    np.savez(path, header=json.dumps(header), **arrays)


@pytest.mark.parametrize(
    ("basis", "config"),
    [
        (ts.Dirichlet(0.7, 0.1, -2), "_target_: not_imported.problem"),
        (ts.Box(ts.Neumann(0.3), ts.Periodic(3), ts.Dirichlet(1.1)), "_target_: a.b"),
        (ts.Dirichlet(2 * math.pi, 1 / 3, 0), "{length: 2*pi, boundary_values: [1/3, 0]}"),
    ],
)
@pytest.mark.few_steps
def test_old_paths_get_their_basis_back(tmp_path, basis, config):
    problem = equation(basis=basis, noise=ts.QWiener(ts.spectra.Gaussian(0.3)))
    old = ts.solve(problem, ts.DFMM(), **RUN)
    arrays = dict(zip("txyz", (old.times, *old.grid), strict=False))
    arrays |= {"values": old.values(), "coefficients": old.coefficients}
    write_archive(tmp_path / "paths.npz", {"fields": ["u"]}, **arrays)
    (tmp_path / "config.yaml").write_text(f"problem:\n  {config}\n")
    (tmp_path / "run.json").write_text('{"format": 1, "identity": {"seed": 4}}')
    loaded = ts.load(tmp_path / "paths.npz")
    assert (loaded._box, loaded.seed) == (problem.basis_box, 4)


@FORMATS
def test_a_stored_training_gives_its_scores(root):
    scores = ts.load(root / "training-finished")
    table = rows(root / "training-finished" / "comparison.csv")
    assert [(s.name, s.error) for s in scores] == [(r["name"], float(r["error"])) for r in table]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("dataset-finished", "scipy.io.loadmat"),
        ("study-unfinished", "has not finished"),
        ("simulation-unfinished", "has not finished"),
        ("training-finished/model.npz", "numpy.load"),
        ("fingerprints.json", "not a file of results"),
        ("nothing.npz", "Could not read"),
        (".", "Did you mean"),
    ],
)
def test_other_things_get_a_message(name, words):
    with pytest.raises(ts.InputError, match=words):
        ts.load(STORED / "format-1" / name)


def test_damaged_foreign_and_newer_files(tmp_path):
    path = tmp_path / "a.npz"
    with np.load(STORED / "solution-1.npz") as archive:
        arrays = dict(archive)
    header = json.loads(str(arrays.pop("header")))
    newer = {"solution": header["solution"] | {"format": SOLUTION_FORMAT + 1}}
    for write, words in [
        (lambda: path.write_bytes((STORED / "solution-1.npz").read_bytes()[:900]), "damaged"),
        (lambda: np.savez(path, u=[1.0]), "not written by torchspde"),
        (lambda: torch.save(torch.ones(1), path), "not written by torchspde"),
        (lambda: np.savez(path, header=np.array({}, object)), "allow_pickle"),
        (lambda: write_archive(path, header, **arrays | {"t": np.ones(5)}), "do not fit"),
        (lambda: write_archive(path, newer, **arrays), "Upgrade"),
    ]:
        write()
        with pytest.raises(ts.SPDEError, match=words):
            ts.load(path)
    folder = shutil.copytree(STORED / "format-1" / "run", tmp_path / "run")
    (folder / "results.csv").write_text("a,b\n1,2\n")
    with pytest.raises(ts.InputError, match="lacks 'format'"):
        ts.load(folder)
