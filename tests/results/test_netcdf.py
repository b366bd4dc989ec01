"""Labelled arrays go to netCDF and back, with no engine but SciPy's."""

import numpy as np
import pytest

import torchspde as ts

xarray = pytest.importorskip("xarray")


def saved(tmp_path, complex=False, **options):
    problem = ts.equation(noise="white", complex=complex, initial="x*i" if complex else "x")
    solution = ts.solve(problem, ts.ExponentialEuler(), modes=3, steps=2, compile=False, **options)
    solution.to_xarray().isel(path=0).to_netcdf(tmp_path / "run.nc", engine="scipy")
    return solution, xarray.load_dataarray(tmp_path / "run.nc", engine="scipy")


@pytest.mark.few_steps
@pytest.mark.parametrize("seed", [7, 2**31, 2**64 - 1])
def test_any_seed(tmp_path, seed):
    solution, back = saved(tmp_path, seed=seed)
    assert int(back.attrs["seed"]) == seed
    assert back.identical(solution.to_xarray().isel(path=0))


@pytest.mark.few_steps
def test_a_complex_field(tmp_path):
    solution, back = saved(tmp_path, complex=True)
    assert np.array_equal(solution.to_xarray(), solution.values())
    assert np.array_equal(back[..., 0] + 1j * back[..., 1], solution.values()[0])
    assert back.name == "u" and back.attrs["seed"] == 0
