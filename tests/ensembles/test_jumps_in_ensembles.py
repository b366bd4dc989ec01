"""Jumps in statistics, estimates, expectations, datasets and the command."""

import math

import numpy as np
import pytest
import torch
from helpers import command
from scipy.io import loadmat

import torchspde as ts

SHOTS = {"rate": 3, "size": "uniform*sin(pi*x)"}


def growth():
    return ts.equation(boundary="neumann", initial=1, jumps={"rate": 2, "size": "u/2"})


def test_a_folder_does_not_mix_two_formats_of_events(tmp_path, monkeypatch):
    ts.simulate(growth(), modes=1, steps=2, paths=4, output_dir=tmp_path)
    monkeypatch.setattr("torchspde._jobs.keys.EVENT_FORMAT", 2)
    with pytest.raises(ts.InputError, match="events of the jumps"):
        ts.simulate(growth(), modes=1, steps=2, paths=8, output_dir=tmp_path)


def test_statistics_know_that_the_paths_differ_and_go_on_in_a_folder(tmp_path):
    ts.simulate(growth(), modes=1, steps=2, paths=300, output_dir=tmp_path)
    statistics = ts.simulate(growth(), modes=1, steps=2, paths=2000, output_dir=tmp_path)
    number = torch.bincount(ts.jump_events(growth(), paths=2000).path, minlength=2000).double()
    assert statistics.mean[-1].item() == pytest.approx((1.5**number).mean().item())


def test_an_expectation_covers_the_known_mean():
    problem = ts.equation(boundary="neumann", drift="-u", jumps={"rate": 3, "size": 1})
    found = ts.expectation(problem, "integral(u)", tolerance=0.05, modes=1)
    assert found.value == pytest.approx(3 * (1 - math.exp(-1)), abs=0.075)


def test_an_estimate_finds_the_error_from_the_steps():
    problem = ts.equation(linear="0.1*lap", drift="u - u^3", jumps=SHOTS)
    coarse, fine = (ts.solve(problem, modes=4, steps=m, paths=16).coefficients for m in (32, 256))
    error = (coarse - fine)[:, -1].square().sum(1).mean().sqrt().item()
    assert 0.5 < ts.estimate_errors(problem, modes=4, steps=32, paths=16).steps / error < 2


@pytest.mark.parametrize(("size", "factor"), [(SHOTS["size"], 1), ("-u*uniform*sin(pi*x)", -0.5)])
def test_a_dataset_holds_the_sum_of_the_jumps(size, factor):
    problem = ts.equation(boundary="neumann", jumps={"rate": 5, "size": size.replace("sin", "cos")})
    options = {"samples": 3, "modes": 4, "steps": 8, "saves": 2, "burn_in": 0.5}
    dataset = ts.ml.SPDEDataset(problem, **options)
    events = dataset.events(2)
    assert len(events.time) and events.time.min() >= 0.5
    totals = (events.time < dataset.times[:, None]).double() @ events.uniform
    wanted = factor * totals[:, None] * (math.pi * dataset.grid[0]).cos()
    np.testing.assert_allclose(dataset[2]["jumps"], wanted, atol=1e-6)
    by_step = ts.ml.SPDEDataset(problem, kind="next_step", **options)
    np.testing.assert_allclose(by_step[5]["jumps"], wanted[2] - wanted[1], atol=1e-6)

    network = torch.nn.Conv2d(ts.ml.Surrogate.in_channels(1, 0, jumps=True), 1, 1)
    batch = dataset.batch(range(3))
    assert ts.ml.Surrogate(network, batch)(batch).shape == batch["solution"].shape


def test_the_command_writes_the_jumps_to_files(tmp_path):
    h5py = pytest.importorskip("h5py")
    config = tmp_path / "shots.yaml"
    config.write_text("problem:\n  jumps: {rate: 3, size: uniform*sin(pi*x)}\n")
    sizes = ["modes=4", "steps=4", "task.saves=2", "task.estimate_errors=false"]
    for paths in (2, 3):
        folder = f"output_dir={tmp_path / 'out'}"
        command(
            f"config={config}",
            "task=dataset",
            "task.formats=[well,mat]",
            f"paths={paths}",
            folder,
            *sizes,
        )
    dataset = ts.ml.SPDEDataset(ts.equation(jumps=SHOTS), samples=3, modes=4, steps=4, saves=2)
    wanted = dataset.batch(range(3))["jumps"].numpy()
    with h5py.File(next(tmp_path.rglob("*.hdf5"))) as file:
        np.testing.assert_allclose(file["t0_fields/J_u"][..., 1:-1], wanted, atol=1e-6)
    stored = loadmat(next(tmp_path.rglob("*.mat")))["J"]
    np.testing.assert_allclose(stored.swapaxes(1, 2), wanted, atol=1e-6)
