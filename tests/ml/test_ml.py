import sys

import numpy as np
import pytest
import scipy.io
import torch
import yaml
from helpers import command, equation, refusal, rows
from matplotlib.figure import Figure
from torch.utils.data import DataLoader

import torchspde as ts
from torchspde.ml import _export

EXACT = ts.ExponentialEuler(exact_variance=True)


def make(nu=0.01):
    return equation(linear=ts.Laplacian(nu), initial=ts.GaussianField(lambda j: j**-4.0))


def data(problem=None, **options):
    sizes = {
        "samples": 6,
        "modes": 7,
        "steps": 24,
        "saves": 4,
        "precision": "float64",
        "compile": False,
    }
    return ts.ml.SPDEDataset(problem or make(), ts.DFMM(), **sizes | options)


@pytest.mark.parametrize(
    "options", [{}, {"problem": make, "vary": {"nu": (0.01, 0.1)}}, {"kind": "next_step"}]
)
def test_a_sample_is_the_same_in_any_batch_order_or_worker(options):
    dataset, order = data(**options), [4, 0, 5, 2, 3]
    batches = list(DataLoader(dataset, batch_size=3, sampler=order, num_workers=2))
    for position, index in enumerate(order):
        loaded = {name: part[position % 3] for name, part in batches[position // 3].items()}
        torch.testing.assert_close(loaded, dataset[index], rtol=0, atol=1e-13)


def test_samples_are_the_solvers_paths_and_noise():
    batch = data(make, vary={"nu": (0.01, 0.1)}).batch(range(6))
    assert len(set(batch["parameters"][:, 0].tolist())) == 6
    assert 0.01 < batch["parameters"].min() < batch["parameters"].max() < 0.1
    solution = ts.solve(
        make(batch["parameters"][3, 0]),
        ts.DFMM(),
        modes=7,
        steps=24,
        save_every=6,
        paths=range(3, 4),
    )
    torch.testing.assert_close(batch["solution"][3], solution.values()[0])
    beta = ts.BrownianPath(0).increments(paths=6, noise_modes=7, steps=24).cumsum(1)[:, 5::6]
    j = torch.arange(1.0, 8, dtype=torch.float64)
    torch.testing.assert_close(
        batch["noise"][:, 1:], beta / j @ (2**0.5 * torch.sin(torch.pi * torch.outer(j, j) / 8))
    )


def test_splits_resolutions_and_steps(monkeypatch):
    monkeypatch.setattr("torchspde.ml._dataset.affordable_seconds", lambda run: 0.5)
    whole = data()[1]
    assert not torch.isclose(
        data(split="test").batch(range(6))["noise"][:, -1], whole["noise"][-1]
    ).any()
    torch.testing.assert_close(data(points=3)[1]["solution"], whole["solution"][:, 1::2])
    step = data(kind="next_step")[1 * 4 + 2]
    torch.testing.assert_close((step["state"], step["next"]), tuple(whole["solution"][2:4]))
    torch.testing.assert_close(step["noise"], whole["noise"][3] - whole["noise"][2])
    fine = data(modes=56, steps=192, points=7, compile="auto").discretization_error()
    assert fine < data(compile="auto").discretization_error() / 4


def test_a_sample_on_a_varied_domain_is_on_its_own_grid():
    def stretched(length):
        basis = ts.Periodic(float(length))
        return equation(basis=basis, initial=lambda x: torch.sin(2 * torch.pi * x / length))

    wave = torch.sin(2 * torch.pi * torch.arange(7.0, dtype=torch.float64) / 7)
    batch = data(stretched, vary={"length": (1, 3)}).batch(range(2))
    torch.testing.assert_close(batch["initial"], wave.expand(2, 7))


def test_compare_scores_known_errors():
    dataset = data(samples=20)
    truth = dataset.batch(range(20))["solution"]
    model, same, coarse = ts.ml.compare(
        {"scaled": lambda batch: 1.1 * truth}, dataset, [(ts.DFMM(), 7, 24), (ts.RKS(), 4, 12)]
    )
    assert (
        model.error,
        model.mean_error,
        model.variance_error,
        model.spectrum_error,
    ) == pytest.approx((0.1, 0.1, 0.21, 0.1))
    assert same.error < 1e-13 and 0.01 < coarse.error < 0.5


PHI41 = ["experiment=dataset_phi41", "steps=50", "compile=false", "task.estimate_errors=false"]


def phi41(samples, split="train"):
    problem = ts.SPDE(
        ts.Periodic(),
        ts.Laplacian(shift=3.0),
        ts.PointwiseDrift(lambda u: -(u**3)),
        ts.AdditiveDiffusion(0.1),
        ts.QWiener(ts.spectra.White()),
        lambda x: x * (1 - x),
        0.05,
    )
    return ts.ml.SPDEDataset(
        problem,
        EXACT,
        samples=samples,
        split=split,
        modes=128,
        steps=50,
        saves=50,
        quadrature="collocation",
        compile=False,
    )


def test_the_phi41_file(tmp_path):
    command(*PHI41, "task.formats=[mat]", "compile=auto", f"output_dir={tmp_path}")
    file = scipy.io.loadmat(tmp_path / "data/train/phi41.mat")
    assert file["sol"].shape == file["W"].shape == (1200, 129, 51)
    assert (file["X"][0, -1], file["T"][0, -1]) == (1, 0.05)
    np.testing.assert_array_equal(file["sol"][:, 0], file["sol"][:, -1])
    np.testing.assert_allclose(file["sol"][1100, :-1].T, phi41(1200)[1100]["solution"], atol=1e-7)
    # White noise on 128 points has variance t/Δx, and W leaves out σ.
    assert file["W"][:, :, -1].var() == pytest.approx(0.05 * 128, rel=0.03)
    assert yaml.safe_load(file["config"][0])["paths"] == 1200


def test_the_well_reads_navier_stokes(tmp_path):
    well = pytest.importorskip("the_well.data")
    sizes = [
        "modes=7",
        "noise_modes=5",
        "steps=8",
        "task.saves=4",
        "task.points=[8,6]",
        "paths=3",
        "problem.t_final=0.1",
    ]
    command(
        "experiment=dataset_navier_stokes",
        *sizes,
        "+task.vary.nu=[0.01,0.02]",
        "task.estimate_errors=false",
        f"output_dir={tmp_path}",
    )
    loader = well.WellDataset(path=str(tmp_path / "data/train"), use_normalization=False)
    file = scipy.io.loadmat(tmp_path / "data/train/navier_stokes.mat")
    assert len(loader) == 3 * 4 and file["sol"].shape == file["forcing"].shape == (3, 8, 6, 5)
    sample = loader[1 * 4 + 2]
    np.testing.assert_array_equal(sample["input_fields"][0, ..., 0], file["sol"][1, ..., 2])
    np.testing.assert_allclose(
        (sample["output_fields"] - sample["input_fields"])[0, ..., 1],
        file["forcing"][1, ..., 3],
        atol=1e-6,
    )
    assert sample["constant_scalars"].item() == pytest.approx(file["parameters"][1, 0])


def test_a_dataset_resumes_and_the_well_returns_our_values(tmp_path, monkeypatch):
    well = pytest.importorskip("the_well.data")
    monkeypatch.setattr(_export, "_BLOCK_NUMBERS", 2 * 51 * 128)
    asked, batch = [], ts.ml.SPDEDataset.batch

    def interrupted_once(self, indices):
        asked.append(indices[0])
        if len(asked) == 3:
            raise KeyboardInterrupt
        return batch(self, indices)

    monkeypatch.setattr(ts.ml.SPDEDataset, "batch", interrupted_once)
    with pytest.raises(SystemExit, match="130"):
        command(*PHI41, "paths=7", f"output_dir={tmp_path}")
    command(*PHI41, "paths=7", f"output_dir={tmp_path}")
    assert asked == [0, 2, 4, 4, 6]
    loader = well.WellDataset(
        path=str(tmp_path / "data/train"), use_normalization=False, n_steps_output=50
    )
    for index in (1, 6):
        ours = phi41(7)[index]
        torch.testing.assert_close(
            loader[index]["output_fields"], torch.stack([ours["solution"], ours["noise"]], -1)[1:]
        )


def test_a_real_fno_beats_the_mean_solution_and_training_resumes(tmp_path, monkeypatch):
    pytest.importorskip("neuralop")
    # Each epoch's picture takes longer than the epoch. The test of your own model draws them.
    monkeypatch.setattr("torchspde._display.pictures.space_time", lambda *_: Figure((0.2, 0.2)))
    sizes = [
        "modes=8",
        "steps=16",
        "task.saves=8",
        "paths=128",
        "task.splits={valid:8,test:32}",
        "task.epochs=12",
    ]
    arguments = [
        "experiment=train_phi41",
        *sizes,
        "task.model.n_modes=[8,8]",
        "task.model.n_layers=2",
        f"output_dir={tmp_path}",
    ]
    results = []
    for _ in range(2):
        command(*arguments)
        results.append(
            {row["name"]: float(row["error"]) for row in rows(tmp_path / "comparison.csv")}
        )
    assert results[0]["FNO"] < 0.5 * results[0]["mean solution"]
    assert results[1] == pytest.approx(results[0])


@pytest.mark.parametrize(
    ("experiment", "module", "extra"),
    [("dataset_phi41", "h5py", "data"), ("train_phi41", "neuralop", "ml")],
)
def test_a_missing_extra_names_the_install_command(monkeypatch, experiment, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert f'pip install ".[{extra}]"' in refusal(f"experiment={experiment}")


def test_your_own_model_trains_and_loads_again(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "own_model.py").write_text(
        "import torch\n"
        "def Network(in_channels, out_channels):\n"
        "    return torch.nn.Conv2d(in_channels, out_channels, 1)\n"
    )
    sizes = ["steps=50", "modes=128", "paths=8", "task.splits={valid:2,test:4}", "task.epochs=1"]
    own = ["~task.model", "+task.model._target_=own_model.Network", "task.schemes=[]"]
    command(
        "experiment=train_phi41", *sizes, *own, "compile=false", f"output_dir={tmp_path / 'out'}"
    )
    held_out = phi41(4, split="test")
    model = ts.ml.Surrogate(torch.nn.Conv2d(3, 1, 1), held_out.batch(range(4)))
    stored = np.load(tmp_path / "out" / "model.npz")
    model.load_state_dict({k: torch.from_numpy(v) for k, v in stored.items() if k != "header"})
    reported = float(rows(tmp_path / "out" / "comparison.csv")[0]["error"])
    assert ts.ml.compare({"own": model}, held_out)[0].error == pytest.approx(reported, rel=1e-4)
