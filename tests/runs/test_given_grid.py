"""The option `grid`, which sets the quadrature's points."""

import dataclasses
import math

import pytest
import torch
from helpers import command, refusal

import torchspde as ts
from torchspde._jobs.keys import key_of
from torchspde._runs.settings import Settings

EULER = ts.ExponentialEuler()
SIZES = {"modes": 8, "steps": 2, "compile": False}


def ring(**keys):
    usual = {"linear": "0.01*lap", "drift": "-sin(u)", "initial": "cos(2*pi*x)", "t_final": 0.01}
    return ts.equation(**{"boundary": "periodic"} | usual | keys)


def test_more_points_project_a_fifth_power_exactly():
    # cos⁵ = (10 cos θ + 5 cos 3θ + cos 5θ)/16, and the default 17 points fold 20 onto 3.
    problem = ring(linear=0, drift="u^5", initial="cos(8*pi*x)", t_final=1e-3)
    expected = torch.zeros(8, dtype=torch.float64)
    expected[-1] = (1 + 1e-3 * 10 / 16) / math.sqrt(2)

    def error(**options):
        solution = ts.solve(problem, EULER, modes=8, steps=1, **options)
        return (solution.coefficients[0, -1] - expected).abs().max()

    assert error(grid=25) < 1e-14
    assert error() > 1e-5


def test_functions_see_the_given_points_on_each_axis():
    seen = set()

    def record(t, x, u):
        seen.add(tuple(x.shape[1:]))
        return -u

    box = ts.Box(ts.Periodic(), ts.Dirichlet(), ts.Neumann())
    problem = ts.SPDE(box, ts.Laplacian(), ts.PointwiseDrift(record), t_final=1e-3)
    run = Settings.check(problem, EULER, modes=4, steps=1, grid=[5, 6, None])
    equation = run.discretization()
    seen.clear()
    equation.F(ts.State(run.place(0.0), run.place(torch.zeros(1, 64))))
    assert seen == {(5, 6, 12)}
    assert dataclasses.replace(run, modes=(8, 8, 8)).discretization().space.points == (10, 12, 24)
    assert dataclasses.replace(run, modes=(2, 2, 2)).discretization().space.points == (3, 4, 6)


@pytest.mark.parametrize("boundary, least", [("periodic", 9), ("neumann", 8), ("dirichlet", 10)])
def test_the_fewest_points_keep_every_mode(boundary, least):
    start = {"coefficients": [1.0] * 8}
    problem = ring(boundary=boundary, drift="-u*exp(-t)", initial=start)
    on_fewest = ts.solve(problem, EULER, grid=least, **SIZES).coefficients
    assert torch.allclose(on_fewest, ts.solve(problem, EULER, **SIZES).coefficients, atol=1e-13)
    with pytest.raises(ts.InputError, match=f"too few points along x for modes=8.*least {least},"):
        ts.solve(problem, EULER, grid=least - 1, **SIZES)


@pytest.mark.parametrize(
    "keys, options, message",
    [
        ({}, {"grid": 32, "quadrature": "collocation"}, "does not go with"),
        ({}, {"grid": [32, 32]}, "does not fit a domain with 1"),
        ({}, {"grid": 12.5}, "grid=12.5"),
        ({}, {"grid": 10**13}, "memory"),
        ({"noise": "white", "diffusion": "u"}, {"grid": 12, "noise_modes": 16}, "noise_modes=16"),
        ({"boundary": {"robin": [1, 1, 0]}}, {"grid": 32}, "list with None"),
    ],
)
def test_a_grid_that_cannot_serve_is_refused(keys, options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.solve(ring(**keys), EULER, **SIZES, **options)


def test_a_mesh_and_work_that_changes_the_modes_take_no_grid():
    with pytest.raises(ts.InputError, match="its own points"):
        ts.solve(ts.SPDE(ts.Mesh.disc(), ts.Laplacian()), EULER, grid=32, **SIZES)
    with pytest.raises(ts.InputError, match="hold modes fixed"):
        ts.convergence_study(ring(), EULER, modes=[4, 8], steps=4, grid=32)
    with pytest.raises(ts.InputError, match="give modes"):
        ts.expectation(ring(), EULER, functional="u^2", tolerance=0.1, grid=32)
    with pytest.raises(ts.InputError, match="one number of modes"):
        ts.plan(ring(), EULER, error=0.1, grid=32)


def test_other_calls_solve_on_the_given_grid():
    problem = ring(drift="-sin(5*u)")
    options = SIZES | {"grid": 9}
    expected = ts.solve(problem, EULER, **options).coefficients
    assert not torch.allclose(expected, ts.solve(problem, EULER, **SIZES).coefficients, atol=1e-5)
    assert torch.equal(ts.Solver(problem, EULER, **options)().coefficients, expected)
    simulated = ts.simulate(problem, EULER, paths=2, **options).solution
    assert torch.allclose(simulated.coefficients[:1], expected, atol=1e-14)


def test_a_key_and_a_folder_have_the_grid_only_if_it_is_given(tmp_path):
    runs = [Settings.check(ring(), EULER, grid=grid, **SIZES) for grid in (None, [None], 20, 24)]
    keys = [key_of(run).text for run in runs]
    assert keys[0] == keys[1] and len(set(keys)) == 3

    task = ["task=simulate", "task.estimate_errors=false", "problem=equation"]
    sizes = ["modes=4", "steps=2", "paths=2", "compile=false", "problem.initial=1"]
    command(*task, *sizes, "grid=12", f"output_dir={tmp_path / 'given'}")
    command(*task, *sizes, f"output_dir={tmp_path / 'usual'}")
    command(*task, *sizes, "grid=[12]", f"output_dir={tmp_path / 'given'}")
    assert "grid" in refusal(*task, *sizes, "grid=16", f"output_dir={tmp_path / 'given'}")
    for name in ("run.json", "config.yaml"):
        assert "grid" not in (tmp_path / "usual" / name).read_text()
