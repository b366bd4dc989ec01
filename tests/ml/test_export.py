"""Datasets on disk, as The Well's loader and SciPy read them."""

import io
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import yaml
from helpers import command, refusal

import torchspde as ts
from torchspde._app.config.groups import CONF
from torchspde.ml import _export, _transposed, _well, _well_statistics

h5py = pytest.importorskip("h5py")
from well_rules import check_format  # noqa: E402

STORED = Path(__file__).parents[1] / "stored"
RECIPES = sorted(path.stem for path in (CONF / "experiment").glob("dataset_*.yaml"))
QUICK = ["compile=false", "task.estimate_errors=false", "output_dir=out"]
HEAT = {"parameters": {"a": 1}, "linear": "0.1*lap", "diffusion": "a", "noise": "white"}


@pytest.fixture(autouse=True)
def computed(tmp_path, monkeypatch):
    """The split and number of each sample that is solved."""
    done, batch = [], ts.ml.SPDEDataset.batch

    def counted(dataset, rows):
        done.extend((dataset.split, row) for row in rows)
        return batch(dataset, rows)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ts.ml.SPDEDataset, "batch", counted)
    return done


def arguments(problem, task=None, **sizes):
    content = {"modes": 5, "steps": 8, "paths": 3, "problem": HEAT | problem} | sizes
    content["task"] = {"name": "dataset", "saves": 4} | (task or {})
    Path("own.yaml").write_text(yaml.safe_dump(content, sort_keys=False))
    return ["config=own.yaml", *QUICK]


def export(*settings, **sizes):
    command(*arguments(*settings, **sizes))
    check_format("out/data/train/spde.hdf5")
    return h5py.File("out/data/train/spde.hdf5")


def loader(kind="ZScoreNormalization", dataset="WellDataset", **options):
    data = pytest.importorskip("the_well.data")
    options = {"path": "out", "well_split_name": "train", "use_normalization": True} | options
    return getattr(data, dataset)(normalization_type=getattr(data.normalization, kind), **options)


def close(ours, theirs, tolerance=1e-5):
    np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("vary", [[], ["+task.vary.sigma=[0.1,0.2]"]], ids=["fixed", "varied"])
@pytest.mark.parametrize("recipe", RECIPES)
def test_the_well_reads_every_recipe_normalised(recipe, vary):
    sizes = ["modes=5", "noise_modes=3", "steps=4", "task.saves=4", "task.points=6", "paths=3"]
    splits = ["task.splits.train=3", "task.splits.valid=0", "task.splits.test=0"]
    command(f"experiment={recipe}", *sizes, *splits, "problem.t_final=0.001", *vary, *QUICK)
    (path,) = Path("out/data/train").glob("*.hdf5")
    check_format(path)
    read = loader(full_trajectory_mode=True)
    items = [read[n] for n in range(3)]
    frames = np.stack([np.concatenate([i["input_fields"], i["output_fields"]]) for i in items])
    with h5py.File(path) as file:
        for index, name in enumerate(file["t0_fields"].attrs["field_names"]):
            stored = file["t0_fields"][name][:].astype(float)
            close(frames[..., index], (stored - stored.mean()) / max(stored.std(), 1e-4), 1e-4)
        if vary:
            assert list(file.attrs["sigma"]) == [0.1, 0.2]
            sigmas = [item["constant_scalars"].item() for item in items]
            assert sigmas == list(file["scalars/sigma"]) and len(set(sigmas)) == 3
    assert (items[0]["boundary_conditions"] == 2).all()


def test_the_statistics_are_the_training_splits_and_follow_its_growth(monkeypatch):
    monkeypatch.setattr(_well_statistics, "_READ_NUMBERS", 50)
    problem = {"boundary": "periodic", "fields": ["u", "v"], "initial": {"u": "1e8", "v": "x"}}
    for train in (3, 5):
        task = {"splits": {"train": train, "valid": 2, "test": 0}, "precision": "float64"}
        with export(problem, task) as file:
            fields = {name: field[:] for name, field in file["t0_fields"].items()}
        stats = yaml.safe_load(Path("out/stats.yaml").read_text())
        for name, field in fields.items():
            for suffix, x in (("", field), ("_delta", np.diff(field, axis=1))):
                ours = [stats[figure + suffix][name] for figure in ("mean", "std", "rms")]
                close(ours, [x.mean(), x.std(), np.sqrt(np.mean(x**2))], 1e-7)
    step = loader("RMSNormalization", "DeltaWellDataset")[0]["output_fields"][0, :, 1]
    close(step * stats["rms_delta"]["v"], fields["v"][0, 1] - fields["v"][0, 0])
    held_out = loader(path="out/data/valid", well_split_name=None)[0]["input_fields"][0, :, 1]
    close(held_out * stats["std"]["v"] + stats["mean"]["v"], fields["v"][0, 0])


def test_no_statistics_come_from_held_out_samples(capsys):
    command(*arguments({}, {"splits": {"train": 0, "valid": 0, "test": 2}}))
    assert "no stats.yaml" in capsys.readouterr().out and not list(Path("out").rglob("stats.yaml"))


def test_dirichlet_walls_are_points_with_their_values():
    problem = {"length": 3, "boundary_values": [1, 4], "initial": "1 + x"}
    file = export(problem, {"formats": ["well", "mat"]})
    wall, u = file["boundary_conditions/x_wall_dirichlet"], file["t0_fields/u"][:]
    assert list(file["dimensions/x"][wall["mask"][:]]) == [0, 3]
    assert list(wall["values"]) == [1, 4] and list(wall.attrs["associated_fields"]) == ["u"]
    assert (u[..., wall["mask"][:]] == [1, 4]).all()
    inner = scipy.io.loadmat("out/data/train/spde.mat")["sol"].swapaxes(1, 2)
    np.testing.assert_array_equal(u[..., 1:-1], inner)
    same = {"samples": 3, "modes": 5, "steps": 8, "saves": 4, "compile": False}
    scheme = ts.ExponentialEuler(exact_variance=True)
    close(inner[2], ts.ml.SPDEDataset(ts.equation(**HEAT | problem), scheme, **same)[2]["solution"])


def test_each_axis_has_its_own_boundary():
    task = {"formats": ["well", "mat"], "mat": {"time_first": True}}
    file = export({"boundary": ["neumann", "periodic", "dirichlet"]}, task, modes=[4, 3, 2])
    mat = scipy.io.loadmat("out/data/train/spde.mat")
    np.testing.assert_array_equal(mat["W"], file["t0_fields/W_u"][..., 1:-1])
    close(mat["Z"], [[1 / 3, 2 / 3]])
    walls = file["boundary_conditions"]
    assert list(walls) == ["x_wall_neumann", "y_periodic", "z_wall_dirichlet"]
    assert list(walls["x_wall_neumann/values"]) == list(walls["z_wall_dirichlet/values"]) == [0, 0]
    u = file["t0_fields/u"][:, 1:]
    assert u.shape == (3, 4, 4, 3, 4) and u[..., 1:-1].all() and not u[..., [0, -1]].any()
    assert loader()[0]["boundary_conditions"].tolist() == [[0, 0], [2, 2], [0, 0]]


OWN = """import torchspde as ts
def make(left=0.0, length=1.0, end=1.0):
    basis = ts.Dirichlet(float(length), float(left), 2.0)
    return ts.SPDE(basis, ts.Laplacian(), initial=lambda x: x, t_final=float(end))
"""


@pytest.fixture
def own_problem(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    Path("walled.py").write_text(OWN)
    return ["task=dataset", "~problem", "+problem._target_=walled.make", "modes=3", "steps=32"]


def test_each_sample_has_its_own_wall_values(own_problem):
    command(*own_problem, "paths=3", "+task.vary.left=[0,1]", *QUICK)
    check_format("out/data/train/spde.hdf5")
    with h5py.File("out/data/train/spde.hdf5") as file:
        values = file["boundary_conditions/x_wall_dirichlet/values"][:]
        close(values, [[left, 2] for left in file["scalars/left"]])
        close(values, file["t0_fields/u"][:, -1, [0, -1]])


@pytest.mark.parametrize("name", ["length", "end"])
def test_a_file_has_one_grid(own_problem, name):
    assert f"varied {name} changes" in refusal(*own_problem, f"+task.vary.{name}=[1,2]", *QUICK)


def test_names_that_the_file_has_taken_are_refused():
    assert "Rename the field W_u" in refusal(*arguments({"fields": ["u", "W_u"]}))
    clash = {"parameters": {"a": 1, "config": 1}}, {"vary": {"config": [0, 1]}}
    assert "Rename the varied config" in refusal(*arguments(*clash))


def test_a_mat_file_holds_the_field_and_noise_that_are_chosen():
    system = {"fields": ["u", "v"], "boundary": "periodic", "length": 2}
    assert "+task.mat.field=u" in refusal(*arguments(system, {"formats": ["mat"]}))
    task = {"formats": ["well", "mat"], "mat": {"field": "u", "noise": "v", "endpoint": False}}
    for paths in (2, 3):
        with export(system, task, paths=paths) as file:
            u, w = (file["t0_fields"][name][:].swapaxes(1, 2) for name in ("u", "W_v"))
    mat = scipy.io.loadmat("out/data/train/spde.mat")
    close(mat["X"], [np.linspace(0, 2, 6)])
    np.testing.assert_array_equal(mat["sol"], u)
    np.testing.assert_array_equal(mat["W"], w[:, [0, 1, 2, 3, 4, 0]])
    assert "different experiment" in refusal(*arguments(system, task), "task.mat.noise=u")
    assert "task.mat.noise='w'" in refusal(*arguments(system, task), "task.mat.noise=w")


def same_files(ours, theirs, splits=("train", "valid")):
    for split in splits:
        paths = [Path(folder, "data", split, "spde.hdf5") for folder in (ours, theirs)]
        check_format(paths[0])
        with h5py.File(paths[0]) as new, h5py.File(paths[1]) as pinned:
            for name in ("t0_fields/u", "t0_fields/W_u", "scalars/sigma"):
                close(new[name][: len(pinned[name])], pinned[name])
        new, pinned = (scipy.io.loadmat(path.with_suffix(".mat")) for path in paths)
        for name in ("sol", "W", "parameters"):
            close(new[name][: len(pinned[name])], pinned[name])


def resume(name, *changes):
    if not Path("out").exists():
        shutil.copytree(STORED / name, "out")
    command("config=out/config.yaml", *QUICK, *changes)


@pytest.mark.parametrize("version", ["well-1", "well-2"])
def test_stored_datasets_resume_and_grow(computed, version):
    resume(f"{version}/unfinished")
    assert computed == [("valid", 0), ("valid", 1)]
    same_files("out", STORED / "well-2/finished")
    shutil.rmtree("out")
    resume(f"{version}/finished")
    file = "data/train/spde.hdf5"
    assert Path("out", file).read_bytes() == (STORED / version / "finished" / file).read_bytes()
    assert len(loader()) == 6
    resume(f"{version}/finished", "task.splits.valid=3")
    assert computed[2:] == [("valid", 2)]
    same_files("out", STORED / "well-2/finished")
    ours, pinned = (Path(f, "stats.yaml").read_text() for f in ("out", STORED / "well-2/finished"))
    assert yaml.safe_load(ours)["std"] == pytest.approx(yaml.safe_load(pinned)["std"])


def test_a_stored_mat_file_of_version_2_grows(computed):
    resume("mat-2", "paths=3", "task.splits.train=3")
    assert computed == [("train", 2)]
    command("config=out/config.yaml", *QUICK[:-1], "output_dir=fresh")
    folders = (STORED / "mat-2", "out", "fresh")
    pinned, grown, fresh = (scipy.io.loadmat(Path(f, "data/train/wave.mat")) for f in folders)
    for name in ("sol", "W"):
        close(grown[name], fresh[name])
        close(fresh[name][:2], pinned[name])


@pytest.mark.parametrize("suffix", [".mat", ".hdf5"])
def test_a_damaged_file_is_made_again_while_the_other_grows(suffix):
    path = shutil.copytree(STORED / "well-2/finished", Path("out")) / f"data/train/spde{suffix}"
    path.write_bytes(path.read_bytes()[:-8])
    resume("well-2/finished", "task.splits.train=4")
    same_files("out", STORED / "well-2/finished")
    with h5py.File(path.with_suffix(".hdf5")) as file:
        sol = scipy.io.loadmat(path.with_suffix(".mat"))["sol"]
        assert len(sol) == 4 and (sol.swapaxes(1, 2) == file["t0_fields/u"][..., 1:-1]).all()


def test_a_newer_file_is_not_overwritten():
    shutil.copytree(STORED / "well-2/finished", "out")
    with h5py.File("out/data/train/spde.hdf5", "r+") as file:
        file.attrs["torchspde_format"] = 99
    assert "format 99" in refusal("config=out/config.yaml", *QUICK)


@pytest.mark.filterwarnings("always::torchspde.SPDEWarning")
def test_matlabs_limit_is_told_before_any_work(capsys):
    # A sample is 129 × 51 numbers of four bytes, and 81,603 of them fit in 2³¹ bytes.
    sizes = ["experiment=dataset_phi41", "dry_run=true"]
    command(*sizes, "paths=81603")
    assert not capsys.readouterr().err
    command(*sizes, "paths=81604")
    assert "MATLAB's limit is 2 GiB. Use at most 81603 samples" in capsys.readouterr().err
    assert "at most 81603 samples" in refusal(*sizes, "paths=163208")


class CountingFile(io.BytesIO):
    moved = 0

    def write(self, data):
        self.moved += memoryview(data).nbytes
        return super().write(data)

    def read(self, size):
        self.moved += size
        return super().read(size)


@pytest.mark.parametrize("band", [8, 200, 1000, 10**6])
@pytest.mark.parametrize("cuts", [[], [1, 2, 9], range(1, 20)])
def test_a_mat_array_moves_each_byte_three_times_at_most(monkeypatch, band, cuts):
    monkeypatch.setattr(_transposed, "_BAND_BYTES", band)
    whole, file = np.arange(20 * 7 * 5, dtype=np.float32).reshape(20, 7, 5), CountingFile()
    array = _transposed.TransposedArray(file, 16, whole.shape, whole.dtype)
    first, *others = np.split(whole, list(cuts))
    array.append_stored(io.BytesIO(first.tobytes("F")), len(first))
    for block in others:
        array.append(block)
    array.finish()
    assert file.getvalue()[16:] == whole.tobytes("F") and file.moved <= 3 * whole.nbytes


def test_growing_files_takes_no_more_memory_for_five_times_the_samples(monkeypatch):
    for module, name in [(_transposed, "_BAND_BYTES"), (_export, "_BLOCK_NUMBERS")]:
        monkeypatch.setattr(module, name, 2**16)
    for module in (_well, _well_statistics):
        monkeypatch.setattr(module, "_READ_NUMBERS", 2**14)
    peaks, assemble = [], _export.Export.assemble

    def traced(*everything):
        tracemalloc.start()
        try:
            return assemble(*everything)
        finally:
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()

    monkeypatch.setattr(_export.Export, "assemble", traced)
    for paths in (32, 64, 192, 320):
        command(*arguments({}, {"formats": ["well", "mat"], "points": 800}, paths=paths, steps=4))
    assert peaks[3] < 1.2 * peaks[1] and peaks[3] < 320 * 800 * 5 * 4 / 2
