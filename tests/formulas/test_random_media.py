"""Parameters that are a random medium for each path."""

import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import integrate

import torchspde as ts
from torchspde._operators.media import MEDIUM_FORMAT

STORED = Path(__file__).parents[1] / "stored"
SMOOTH = {"random": {"spectrum": "gaussian", "length_scale": 0.2}, "modes": 17}


def growth(**keys):
    keys = {"boundary": "neumann", "drift": "g*u", "initial": 1} | keys
    return ts.equation(parameters={"g": SMOOTH}, **keys)


def medium(spec, x, paths, seed=0, **keys):
    """The values of a medium on periodic axes, whose modes a solution can hold."""
    keys = {"boundary": "periodic", "linear": 0, "initial": "g", **keys}
    problem = ts.equation(parameters={"h": SMOOTH, "g": spec}, **keys)
    found = ts.solve(problem, modes=spec["modes"], steps=1, paths=paths, seed=seed)
    return found.values(*x)[:, 0]


def test_the_stored_sample_is_still_drawn():
    stored = json.loads((STORED / "medium-1.json").read_text())
    assert stored["format"] == MEDIUM_FORMAT
    problem = ts.equation(**stored["problem"])
    found = ts.solve(problem, modes=3, steps=1, paths=range(*stored["paths"]), seed=stored["seed"])
    np.testing.assert_allclose(found.coefficients[:, 0], stored["coefficients"], atol=1e-9)


def test_it_has_the_covariance_of_its_spectrum():
    spec = {"random": {"eigenvalues": [1.0, 0.5, 0.5]}, "modes": 3}
    values = medium(spec, [[0.0, 0.25, 0.5]], 4000)
    np.testing.assert_allclose(values.T.cov()[0], [2, 1, 0], atol=0.12)


def test_it_does_not_feel_the_walls():
    """∫g² weighs the ends as it does the middle, for the modes 1, cos πx and sin πx."""
    spec = {"random": {"eigenvalues": [1.0, 1.0, 1.0]}, "modes": 3}
    problem = ts.equation(parameters={"g": spec})
    functionals = {"mean": "g^2", "ends": "g^2*cos(2*pi*x)"}
    found = ts.simulate(problem, modes=8, steps=1, paths=2000, functionals=functionals).functionals
    assert found["mean"].mean[0].item() == pytest.approx(1.5, abs=0.1)
    assert found["ends"].mean[0].item() == pytest.approx(0, abs=0.05)


def test_it_depends_on_the_seed_and_the_path_alone():
    problem = growth(noise="scalar", diffusion=0.1)
    sizes = {"modes": 6, "steps": 8}
    whole = ts.solve(problem, **sizes, paths=5, seed=3, compile=True)
    assert whole.compiled
    copied = pickle.loads(pickle.dumps(problem))
    for paths in (range(2, 4), range(4, 5)):
        part = ts.solve(copied, **sizes, paths=paths, seed=3, compile=False).coefficients
        torch.testing.assert_close(part, whole.coefficients[paths.start : paths.stop])
    simulated = ts.simulate(problem, **sizes, paths=5, seed=3, functionals={"a": "u"})
    right = whole.coefficients[:, -1, 0].mean().item()
    assert simulated.functionals["a"].mean[-1].item() == pytest.approx(right)


def test_a_repeated_solve_draws_it_anew_and_a_continued_one_keeps_it():
    sizes = {"modes": 6, "dt": 0.125, "paths": 2}
    problem = growth()
    first, second = (ts.solve(problem, **sizes, seed=seed).coefficients for seed in (1, 2))
    assert (first - second).abs().max() > 0.01 < (first[0] - first[1]).abs().max()
    half = ts.solve(growth(t_final=0.5), **sizes, seed=2)
    continued = ts.solve(problem, **sizes, start=half).coefficients
    torch.testing.assert_close(continued[:, -1], second[:, -1])


@pytest.mark.parametrize("change", [{"paths": 3}, {"seed": 7}])
def test_a_branch_is_told_that_it_gets_other_media(change):
    half = ts.solve(growth(t_final=0.5), modes=6, dt=0.125, seed=2)
    with pytest.warns(ts.SPDEWarning, match="goes on in other media"):
        ts.solve(growth(), modes=6, dt=0.125, start=half, **change)


def test_a_medium_in_the_linear_part_gives_darcys_steady_state():
    spec = {"random": {"eigenvalues": [0.2, 0.2, 0.2]}, "modes": 3}
    keys = {"parameters": {"g": spec}, "linear": "dx(exp(g)*dx(u))", "t_final": 50}
    found = ts.solve(ts.equation(boundary_values=[0, 1], **keys), modes=48, steps=2, paths=2)
    # On a circle of twice the length, the same medium has a solution's modes.
    start = ts.equation(parameters={"g": spec}, boundary="periodic", length=2, initial="g")
    x = np.linspace(0, 1, 201)
    g = ts.solve(start, modes=3, steps=1, paths=2).values(x)[:, 0].numpy()
    resistance = integrate.cumulative_simpson(np.exp(-g), x=x, initial=0)
    right = resistance[:, 100] / resistance[:, -1]
    assert abs(right[0] - right[1]) > 0.01
    np.testing.assert_allclose(found.values([0.5])[:, -1, 0], right, atol=1e-5)


def test_an_expectation_averages_over_media():
    """A constant medium of variance ¼ makes u(1) lognormal."""
    spec = {"random": {"eigenvalues": [0.25]}, "modes": 1}
    problem = ts.equation(parameters={"g": spec}, boundary="periodic", drift="g*u", initial=1)
    found = ts.expectation(problem, None, "u", 0.02, modes=2, steps=4)
    assert found.value == pytest.approx(math.exp(0.125), abs=0.06)


def test_a_rough_medium_warns_of_its_default_modes():
    with pytest.warns(ts.SPDEWarning, match="lacks fine scales"):
        ts.equation(parameters={"g": {"random": "white"}})


def test_each_axis_may_have_a_length_scale_of_its_own():
    """Lengths [2ℓ, ℓ] on a box of [2, 1] are those of a square, stretched along x."""

    def values(scale, length):
        spectrum = {"spectrum": "matern", "length_scale": scale}
        problem = ts.equation(
            boundary=["periodic", "neumann"],
            length=[length, 1],
            parameters={"g": {"random": spectrum, "modes": 5}},
            linear=0,
            initial="g",
            noise=spectrum,
        )
        return ts.solve(problem, modes=5, steps=1, paths=2).values([0.3 * length], [0.1, 0.8])

    torch.testing.assert_close(values([0.4, 0.2], 2), values(0.2, 1))


def test_a_table_may_have_a_row_for_each_path():
    """With a constant D, the rod decays at π²D, and the source D adds 4/π³ to its first sine."""
    rates = np.array([1.0, 2.0, 0.5])
    table = ts.Table([0, 0.4, 1], np.outer(rates, [1, 1, 1]))
    keys = {"linear": "dx(D*dx(u))", "drift": "D", "t_final": 0.1}
    problem = ts.equation(parameters={"D": table}, **keys)
    right = -np.expm1(-0.1 * math.pi**2 * rates) * 8**0.5 / math.pi**3
    found = ts.solve(problem, modes=4, steps=1, paths=3).coefficients[:, -1, 0]
    np.testing.assert_allclose(found, right, rtol=1e-6)
    functionals = {"a": "D*u*sqrt(2)*sin(pi*x)"}
    found = ts.simulate(problem, modes=4, steps=1, paths=3, functionals=functionals).functionals
    assert found["a"].mean[-1] == pytest.approx((rates * right).mean(), rel=1e-6)


def test_the_slope_of_a_medium_in_two_dimensions_fuses():
    spec = {**SMOOTH, "modes": 5}
    keys = {"boundary": ["periodic"] * 2, "linear": 0, "initial": "g", "parameters": {"g": spec}}
    problem = ts.equation(drift="(1 + 0*u)*dy(g) - u_y", **keys)
    found = ts.solve(problem, modes=5, steps=8, paths=3, compile=True)
    assert found.compiled
    torch.testing.assert_close(found.coefficients[:, -1], found.coefficients[:, 0])


def test_each_path_reads_its_medium_at_a_point_of_its_own():
    places = torch.tensor([[0.1], [0.5], [0.7]], dtype=torch.float64)
    parameters = {"g": {**SMOOTH, "modes": 5}, "a": places}
    keys = {"boundary": ["periodic"] * 2, "linear": 0, "initial": "g", "drift": "at(g, a, 0.6)"}
    found = ts.solve(ts.equation(parameters=parameters, **keys), modes=5, steps=1, paths=3)
    before, after = found.values(places[:, 0], [0.6])[..., 0].unbind(1)
    torch.testing.assert_close(after.diagonal(), 2 * before.diagonal())
