"""Starts and terms that are given in other modes than the run's."""

import math

import numpy as np
import pytest
import torch
from solving import EULER, last, solved

import torchspde as ts

# On [1, 2], its modes are √(2/(x ln 2)) sin(nπ ln x/ln 2).
GRADED = {"linear": "dx(x^2*dx(u))", "domain": [1, 2]}
NODES, WEIGHTS = np.polynomial.legendre.leggauss(200)
X = 1.5 + NODES / 2
W = WEIGHTS / 2


def graded_modes(count):
    n = np.arange(1, count + 1)
    return np.sqrt(2 / (X * math.log(2)))[:, None] * np.sin(np.outer(np.log2(X), n * np.pi))


def go_on(start, modes, t_final=2.0, **keys):
    problem = ts.equation(t_final=t_final, **keys)
    return ts.solve(problem, EULER, modes=modes, steps=1, start=start, compile=False)


@pytest.mark.parametrize("modes", [3, 12])
def test_a_continuation_with_another_diffusivity(modes):
    sine = "sin(pi*(x - 1))"
    first = solved(modes=5, steps=1, domain=[1, 2], initial=sine, t_final=0.1)
    then = go_on(first, modes, 0.12, **GRADED)
    start = math.exp(-0.1 * np.pi**2) * (W * np.sin(np.pi * (X - 1))) @ graded_modes(modes)
    rates = 0.25 + (np.arange(1, modes + 1) * np.pi / math.log(2)) ** 2
    exact = [start, start * np.exp(-0.02 * rates)]
    np.testing.assert_allclose(then.coefficients[0], exact, atol=1e-9)


def test_walls_that_close_keep_what_the_open_ones_left():
    """Between two layers the steady state is a broken line, and here the wall's lift alone."""
    layers = {"linear": "dx((1 + 3*(x > 0.3))*dx(u))", "boundary": {"left": {"value": 1}}}
    first = solved(modes=4, steps=1, t_final=50, **layers)
    joint = 1 - 0.3 / 0.475
    mean = 0.3 * (1 + joint) / 2 + 0.7 * joint / 2
    then = go_on(first, 6, 100, boundary="neumann")
    assert last(then, [0.1, 0.9]) == pytest.approx([mean, mean], abs=1e-12)


def test_a_walls_tail_is_spread_over_more_modes():
    keys = {"boundary": {"left": {"flux": "u^4"}, "right": "neumann"}, "initial": 1}
    first = solved(modes=8, steps=50, t_final=0.05, **keys)
    then = go_on(first, 24, 0.051, **keys)
    torch.testing.assert_close(then.values([0, 0.1])[:, 0], first.values([0, 0.1])[:, -1])


def test_a_complex_system_on_a_box_changes_its_walls():
    keys = {"length": [1, 2], "fields": ["u", "v"], "complex": True, "linear": "0*lap"}
    initial = {"u": "i*sin(pi*x)*sin(pi*y/2)", "v": "sin(pi*x)*sin(pi*y/2)"}
    first = solved(modes=2, steps=1, initial=initial, **keys)
    then = go_on(first, 1, boundary="neumann", **keys)
    assert last(then, [0.5], [0.5]).ravel() == pytest.approx(np.array([4j, 4]) / np.pi**2)


def test_each_path_goes_on_in_modes_of_its_own():
    a = torch.tensor([[0.5], [2.0]], dtype=torch.float64)

    def both(a, paths):
        keys = {"parameters": {"a": a}, "initial": 1, "t_final": 0.1}
        first = solved(modes=4, steps=1, paths=paths, boundary={"robin": ["a", 1, 0]}, **keys)
        return go_on(first, 6, 0.2, parameters={"a": a}, linear="dx((1 + a*x)*dx(u))").values([0.3])

    apart = torch.cat([both(0.5, 1), both(2.0, 1)])
    torch.testing.assert_close(both(a, 2), apart)


def test_a_continuation_has_the_gradient_in_its_diffusivity():
    """Also where the modes are still those of the start."""
    keys = {"linear": "dx((1 + a*x)*dx(u))", "boundary": {"left": {"value": 1}}}
    first = solved(modes=4, steps=1, t_final=0.02, parameters={"a": 1.0}, **keys)

    def end(a):
        return go_on(first, 4, 0.04, parameters={"a": a}, **keys).values([0.3])

    a = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(end, a, eps=1e-4, atol=1e-6)


def test_a_mesh_goes_on_with_another_wall_or_finer_triangles():
    disc = {"mesh": "disc", "refine": 4}
    first = solved(modes=15, steps=1, domain=disc, initial="1 - x^2 - y^2", t_final=1e-9)
    for refine in (4, 5):
        then = go_on(first, 3, 20, domain=disc | {"refine": refine}, boundary="neumann")
        assert last(then, [0.2], [0.1]) == pytest.approx(0.5, abs=0.004)
    with pytest.raises(ts.InputError, match="another region"):
        go_on(first, 3, domain={"mesh": "l_shape", "refine": 2})


def test_a_spectrum_draws_the_same_field_whatever_the_diffusivity():
    random = {"random": {"spectrum": "matern", "length_scale": 0.3}}
    keys = {"modes": 8, "steps": 1, "paths": 3, "initial": random}
    plain = solved(domain=[1, 2], **keys).values(X)[:, 0].numpy()
    graded = solved(**GRADED, **keys).coefficients[:, 0]
    np.testing.assert_allclose(graded, plain * W @ graded_modes(8), atol=1e-9)


def test_a_spectrum_serves_fields_and_paths_with_modes_of_their_own():
    keys = {
        "fields": ["u", "v"],
        "boundary": {"u": "dirichlet", "v": "neumann"},
        "initial": {"random": {"spectrum": "gaussian", "length_scale": 0.3}},
        "parameters": {"a": torch.tensor([[0.5], [1.0]], dtype=torch.float64)},
    }
    plain = solved(steps=1, paths=2, **keys).values([0.4])[:, 0]
    linear = {"u": "dx((1 + a*x)*dx(u))", "v": "dx((2 - a*x)*dx(v))"}
    graded = solved(steps=1, paths=2, linear=linear, **keys).values([0.4])[:, 0]
    torch.testing.assert_close(graded, plain, atol=2e-3, rtol=0)


def test_grid_values_are_read_where_results_are_given():
    middles = 1 + (np.arange(9) + 0.5) / 9
    values = middles + np.sin(2 * np.pi * middles)
    walls = {"left": {"value": 1}, "right": {"value": 2}}
    start = solved(modes=40, steps=1, initial={"values": values.tolist()}, boundary=walls, **GRADED)
    assert start.values(middles)[0, 0].numpy() == pytest.approx(values, abs=1e-4)

    keys = {"length": [1, 2], "boundary": [{"robin": [1, 1, 1]}, "periodic"], "modes": (6, 4)}
    first = solved(steps=1, paths=2, noise="white", t_final=0.01, **keys)
    again = solved(steps=1, paths=2, initial=ts.GridValues(first.values()[:, -1]), **keys)
    torch.testing.assert_close(again.coefficients[:, 0], first.coefficients[:, -1])


def test_grid_values_that_look_as_if_they_had_ends_are_warned_of():
    values = np.sin(np.linspace(0, np.pi, 9)).tolist()
    with pytest.warns(ts.SPDEWarning, match="ends=True"):
        solved(modes=4, steps=1, initial={"values": values}, **GRADED)


def test_lap_of_a_function_under_a_diffusivity():
    """The drift is Δ(u³ + x³) at u = 0, which is 6x."""
    basis = ts.Segment(1, 2, diffusivity=lambda x: x**2)
    drift = ts.PointwiseDrift(lambda x, u: u**3 + x**3, outer="lap")
    parts = ts.SPDE(basis, ts.Laplacian(), drift, t_final=1e-12)
    formulas = ts.equation(**GRADED, drift="lap(u^3 + x^3)", t_final=1e-12)
    for problem in (parts, formulas):
        y = ts.solve(problem, EULER, modes=6, steps=1, compile=False).coefficients[0, -1]
        np.testing.assert_allclose(y / 1e-12, 6 * X * W @ graded_modes(6), atol=1e-7)


def test_invlap_under_a_diffusivity():
    """Of the sine s, it is −s/π². So it is in a formula, as a listed derivative and of a noise."""
    keys = {"t_final": 1e-12, "initial": lambda x: torch.sin(np.pi * (x - 1))}
    drift = ts.PointwiseDrift(lambda u, invlap_u: 1e12 * invlap_u, ["invlap"])
    basis = ts.Segment(1, 2, diffusivity=lambda x: x**2)
    noise = {"eigenvalues": [0.5], "basis": "dirichlet"}
    problems = [
        ts.SPDE(basis, ts.Laplacian(), drift, **keys),
        ts.equation(**GRADED, drift="1e12*invlap(u)", initial="sin(pi*(x - 1))", t_final=1e-12),
        ts.equation(**GRADED, diffusion="invlap(dW)", noise=noise, t_final=1e-12),
    ]
    exact = -W * np.sin(np.pi * (X - 1)) @ graded_modes(16) / np.pi**2
    ones = torch.ones(1, 1, 1, dtype=torch.float64)
    for problem in problems:
        y = ts.solve(problem, EULER, modes=16, steps=1, increments=ones, compile=False).coefficients
        np.testing.assert_allclose(y[0, 1] - y[0, 0], exact, atol=1e-6)
