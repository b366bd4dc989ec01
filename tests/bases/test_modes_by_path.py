"""Walls and coefficients with a value for each path give each path modes of its own."""

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from solving import EULER, solved

import torchspde as ts

LINE = [[0.0, 0.3, 1.0]]
PLANE = [[0.0, 0.4], [0.2, 1.0]]
COOLED = {"robin": ["a", 1, 0]}
# The values of a, the equation, and where it is compared.
CASES = {
    "noise": (
        [0.5, 2.0, 30.0],
        {"boundary": COOLED, "drift": "sin(u)", "diffusion": "1 + u/2"}
        | {"noise": {"spectrum": "matern", "length_scale": 0.3}},
        LINE,
    ),
    "insulated among them": ([0.0, 1.0, 0.0], {"boundary": {"robin": ["a", 1, "1 + x"]}}, LINE),
    "growing among them": ([-0.5, 1.0, 2.0], {"boundary": {"robin": ["a", 1, "1 + x"]}}, LINE),
    "b, and data that move": (
        [0.5, 1.0, 4.0],
        {"boundary": {"left": {"value": 1}, "right": {"robin": [2, "a", "a*t"]}}}
        | {"drift": "-dx(u^2) + integral(u)"},
        LINE,
    ),
    "b = 0": ([0.5, 1.0, 4.0], {"boundary": {"robin": ["a", 0, 1]}}, LINE),
    "one of two fields": (
        [0.5, 1.0, 4.0],
        {"fields": ["u", "v"], "drift": {"u": "v", "v": "-u"}}
        | {"boundary": {"u": {"value": 1}, "v": {"robin": ["a", 1, 1]}}},
        LINE,
    ),
    "complex": ([0.5, 1.0, 4.0], {"complex": True, "linear": "i*lap", "boundary": COOLED}, LINE),
    "box": (
        [0.5, 1.0, 4.0],
        {"length": [1, 1], "drift": "dy(u^2)", "noise": "white"}
        | {
            "boundary": {
                "x": {"robin": ["a", 1, "y*t"]},
                "y": {"left": {"value": "x"}, "right": {"flux": "x"}},
            }
        },
        PLANE,
    ),
    "diffusivity": (
        [0.5, 1.0, 4.0],
        {"linear": "dx((1 + a*x)*u_x)", "boundary": {"value": "x"}},
        LINE,
    ),
    "potential": (
        [0.0, 1.0, 4.0],
        {"linear": "lap(u) - a*x*u", "boundary": {"robin": ["a", 1, 1]}, "noise": "white"},
        LINE,
    ),
}


def column(values):
    return torch.tensor(values, dtype=torch.float64)[:, None]


def run(name, a, **options):
    keys = {"initial": "1 + x", "t_final": 0.1, "paths": 3} | CASES[name][1] | options
    return solved(modes=5, steps=3, parameters={"a": a}, **keys)


@pytest.mark.filterwarnings("ignore::torchspde.SPDEWarning")
@pytest.mark.parametrize("name", CASES)
def test_each_path_is_the_solve_with_its_own_value(name, tmp_path):
    values, _, x = CASES[name]
    # With as many times as paths, a mix-up of the two axes would raise nothing.
    solution = run(name, column(values), save_every=2)
    assert solution.coefficients.shape[:2] == (3, 3)
    solution.save(tmp_path / "solution.npz")
    loaded = ts.load(tmp_path / "solution.npz")
    for path, value in enumerate(values):
        if name == "insulated among them":
            # At exactly 0 a lone solve would take the cosines' own, coarser quadrature.
            value += 1e-13
        alone = run(name, value, save_every=2).values(*x)[path]
        for found in (solution, loaded):
            torch.testing.assert_close(found.values(*x)[path], alone, rtol=0, atol=1e-7)


def test_each_path_decays_at_the_root_of_its_own_equation():
    # Held at 0 on the left, the slowest mode is sin(kx) with k cos k + a sin k = 0.
    a = np.array([0.01, 1.0, 100.0])
    k = [brentq(lambda k, r=r: k * np.cos(k) + r * np.sin(k), 1, np.pi) for r in a]
    basis = ts.Segment(right=ts.Robin(column(a), 1.0))
    problem = ts.SPDE(
        basis, ts.Laplacian(), initial=lambda x: torch.sin(column(k) * x), t_final=0.3
    )
    found = ts.solve(problem, EULER, modes=4, steps=1, paths=3).values([0.7])[:, -1, 0]
    np.testing.assert_allclose(found, np.sin(0.7 * np.array(k)) * np.exp(-0.3 * np.square(k)))


@pytest.mark.parametrize("name", ["b, and data that move", "growing among them"])
def test_the_gradient_of_each_path_is_that_of_its_own_solve(name):
    a = torch.nn.Parameter(column(CASES[name][0]))
    run(name, a).values([0.8])[:, -1].sum().backward()
    above, below = (run(name, a.detach() + d).values([0.8])[:, -1] for d in (1e-4, -1e-4))
    torch.testing.assert_close(a.grad, (above - below) / 2e-4, rtol=1e-5, atol=1e-8)


@pytest.mark.filterwarnings("ignore::torchspde.SPDEWarning")
def test_compiled_steps_and_views_follow_the_paths():
    values = CASES["noise"][0]
    solution = run("noise", column(values), compile="auto")
    torch.testing.assert_close(solution.coefficients, run("noise", column(values)).coefficients)
    squared_norm = solution.coefficients[:, -1].square().sum(1).mean()
    torch.testing.assert_close(solution.spectrum().power.sum(), squared_norm)
    curves = [s.plot(path=2).axes[0].lines[0] for s in (solution, run("noise", values[2]))]
    np.testing.assert_allclose(curves[0].get_ydata(), curves[1].get_ydata(), atol=1e-8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ts.Robin(1.0, column([0.0, 1.0])), "some paths only"),
        (lambda: ts.Robin([1.0, 2.0], 1.0), r"shaped \(paths, 1\)"),
        (lambda: ts.Robin(column([1, 2]), column([1, 2, 3])), "as many"),
        (lambda: ts.Mesh.disc(refine=1, wall=ts.Robin(column([1, 2]), 1.0)), "all paths"),
        (lambda: run("noise", column([1, 2])), "2 paths"),
    ],
)
def test_values_that_do_not_fit_are_refused(make, message):
    with pytest.raises(ts.InputError, match=message):
        make()
