"""What is made of a solution on the sphere: maps, labelled arrays, files and datasets."""

import math

import numpy as np
import pytest
import torch
from helpers import command
from scipy.io import loadmat

import torchspde as ts
from torchspde._display.maps import MapGrid, projected

SIZES = ["modes=7", "steps=4", "problem.t_final=0.1"]


def still(initial):
    problem = ts.equation(domain={"sphere": 1}, linear=0, initial=initial)
    return ts.solve(problem, modes=32, steps=1)


def test_a_map_has_north_up_and_east_to_the_right_and_keeps_areas():
    solution = still("2*z + y")
    image = projected(MapGrid(*(x.numpy() for x in solution.grid)), solution.values()[0, 0].numpy())
    assert image[256, -1] == pytest.approx(2, abs=0.05)
    assert image[384, 128] == pytest.approx(1, abs=0.02)
    assert np.nanmean(image**2) == pytest.approx(5 / 3, rel=5e-3)
    assert np.isfinite(image).mean() == pytest.approx(math.pi / 4, rel=1e-3)
    assert len(solution.plot().axes[0].images) == 1


def test_xarray_and_the_spectrum_go_by_the_angles_and_the_degree():
    pytest.importorskip("xarray")
    solution = still("x + 3*y*z")
    array = solution.to_xarray().isel(path=0, t=0)
    assert array.dims == ("lon", "lat")
    assert array.lat.units == "radians"
    exact = np.cos(array.lat) * (np.cos(array.lon) + 3 * np.sin(array.lon) * np.sin(array.lat))
    assert abs(array - exact).max() < 1e-12
    wavenumbers, power = solution.spectrum()
    assert (wavenumbers[:4] ** 2).tolist() == pytest.approx([0, 2, 6, 12])
    assert power[:4].tolist() == pytest.approx([0, 4 * math.pi / 3, 36 * math.pi / 15, 0])


def test_a_saved_solution_goes_on_at_more_modes_and_only_on_its_own_sphere(tmp_path):
    still("x*y").save(tmp_path / "start.npz")
    start = ts.load(tmp_path / "start.npz")
    end = ts.solve(ts.equation(domain={"sphere": 1}, t_final=1.5), modes=33, steps=1, start=start)
    assert end.values([math.pi / 4], [0])[0, -1].item() == pytest.approx(math.exp(-3) / 2)
    with pytest.raises(ts.InputError):
        ts.solve(ts.equation(domain={"sphere": 2}, t_final=2), modes=4, steps=1, start=start)


def test_the_command_draws_maps_and_a_film_and_its_folder_opens(tmp_path):
    folder = tmp_path / "out"
    options = ["paths=2", "task.saves=2", "task.estimate_errors=false", f"output_dir={folder}"]
    command("experiment=sphere", *SIZES, *options)
    assert (folder / "figures" / "animation_w.gif").stat().st_size > 5000
    result = ts.load(folder)
    assert list(result.axes) == ["t", "lon", "lat"]
    assert np.allclose(result.solution.values().mean(0), result.mean)


def test_a_datasets_files_have_the_angles(tmp_path):
    h5py = pytest.importorskip("h5py")
    options = ["task.saves=2", "task.points=4", "task.formats=[well,mat]"]
    options.append("task.estimate_errors=false")
    splits = "task.splits={train:2,valid:0,test:0}"
    command("task=dataset", "problem=sphere", *SIZES, *options, splits, f"output_dir={tmp_path}/a")
    lat = np.arcsin(np.polynomial.legendre.leggauss(4)[0])
    with h5py.File(next(tmp_path.rglob("*.hdf5"))) as file:
        assert file.attrs["grid_type"] == "spherical"
        assert file["dimensions/lat"][:] == pytest.approx(lat)
        assert list(file["boundary_conditions"]) == ["lon_periodic"]
        assert file["t0_fields/w"].shape == (2, 3, 8, 4)
    mat = loadmat(next(tmp_path.rglob("*.mat")))
    assert mat["lat"].ravel() == pytest.approx(lat)
    assert mat["weights"].sum() == pytest.approx(4 * math.pi)


def test_a_datasets_noise_is_the_one_that_drives_it():
    problem = ts.equation(domain={"sphere": 3}, linear=0, noise={"eigenvalues": "2^-l"})
    sample = ts.ml.SPDEDataset(problem, samples=1, modes=5, steps=2, saves=2, points=7)[0]
    assert sample["solution"].shape == (3, 14, 7)
    torch.testing.assert_close(sample["solution"], sample["noise"])
