"""Formulas in a solution, against closed forms."""

import inspect
import math
import pickle

import numpy as np
import pytest
import torch
from torch import nn

import torchspde as ts

PI = math.pi
X = torch.tensor([0.0, 0.13, 0.4, 1.0], dtype=torch.float64)


def solved(modes=8, paths=1, steps=2, **keys):
    return ts.solve(
        ts.equation(**keys), modes=modes, steps=steps, paths=paths, save_every=1, compile=False
    )


def assert_close(values, exact, atol=1e-9):
    exact = torch.as_tensor(exact, dtype=values.dtype).expand(values.shape)
    torch.testing.assert_close(values, exact, atol=atol, rtol=0)


def test_derivatives_integrals_and_names_on_a_circle():
    solution = solved(
        boundary="periodic",
        linear="nu*lap",
        initial="sin(2*pi*x)",
        parameters={"nu": 0.01},
        define={"psi": "invlap(u)"},
    )
    t = solution.times[:, None]
    size = torch.exp(-0.04 * PI**2 * t)
    sin = size * torch.sin(2 * PI * X)
    cos = size * torch.cos(2 * PI * X)
    exact = {
        "nu*u_x + t*x": 0.02 * PI * cos + t * X,
        "psi_x": -cos / (2 * PI),
        "u/sqrt(integral(u^2))": math.sqrt(2) * sin / size,
        "invlap(u^2)": size**2 * torch.cos(4 * PI * X) / (32 * PI**2),
        "at(u, 0.25)": size,
        "conv(cos(2*pi*x), u)": sin / 2,
        "3": 3.0,
    }
    for formula, values in exact.items():
        assert_close(solution.evaluate(formula, X), values)
    assert torch.equal(solution.evaluate("u"), solution.values())


@pytest.mark.parametrize(
    "boundary",
    [
        {"value": "x^2 + 2*t"},
        {"left": {"slope": 0}, "right": {"robin": [1, 1, "3 + 2*t"]}},
        {"left": {"value": "2*t"}, "right": {"slope": 2}},
    ],
)
def test_the_data_at_the_walls_count(boundary):
    """The solution is x² + 2t."""
    solution = solved(48, boundary=boundary, initial="x^2")
    t = solution.times[:, None]
    assert_close(solution.evaluate("u_x", X[1:3]), 2 * X[1:3], 2e-3)
    assert_close(solution.evaluate("integral(u)", X), 1 / 3 + 2 * t, 1e-4)
    assert_close(solution.evaluate("at(u, 1)", X), 1 + 2 * t, 1e-4)


def test_a_box_with_data_and_a_system():
    walls = {"value": "x*y"}
    solution = solved(
        fields=["a", "b"],
        domain=[[1, 2], [0, 1]],
        boundary={"a": walls, "b": "neumann"},
        initial={"a": "x*y", "b": 2},
    )
    values = solution.evaluate("b*a_x + dx(dy(a)) + x", [1.2, 1.5, 1.7], [0.3, 0.6])
    assert values.shape == (1, 3, 3, 2)
    assert_close(values, np.add.outer([1.2, 1.5, 1.7], [1.6, 2.2]), 1e-6)


def test_a_mesh_and_a_sphere_pair_their_points():
    pytest.importorskip("skfem")
    disc = solved(
        2, domain={"mesh": "disc", "refine": 3}, boundary={"value": "x + 2*y"}, initial="x + 2*y"
    )
    assert_close(disc.evaluate("u_y*y", [0.1, 0.2], [0.3, -0.5]), [0.6, -1.0], 1e-6)
    sphere = solved(4, domain={"sphere": 2}, linear=0, initial="x*z")
    lon = torch.linspace(0, 6, 50, dtype=torch.float64)
    lat = torch.linspace(-1, 1.5, 50, dtype=torch.float64)
    exact = 4 * lon.cos() * (2 * lat).cos() - 3 * lon.cos() * (2 * lat).sin()
    assert_close(sphere.evaluate("dlat(u) + lap(u)", lon, lat), exact)


def test_a_formula_of_a_complex_field_is_real_where_it_can_be():
    solution = solved(complex=True, boundary="periodic", linear=0, initial="2*exp(2*pi*i*x)")
    current = solution.evaluate("im(conj(u)*u_x)", X)
    assert current.dtype == torch.float64
    assert_close(current, 8 * PI)
    assert_close(solution.evaluate("u^2", X), 4 * torch.exp(4j * PI * X))


def test_gradients_pass_and_a_later_change_of_a_parameter_does_not():
    a = nn.Parameter(torch.tensor(2.0, dtype=torch.float64))
    solution = solved(boundary="neumann", initial="a", parameters={"a": a, "b": "a^2"})
    solution.evaluate("b*u", [0.5])[0, -1, 0].backward()
    assert a.grad.item() == pytest.approx(12)
    a.data += 1
    assert_close(solution.evaluate("b*u"), 8.0)


def test_each_path_has_its_own_parameters_and_medium():
    problem = ts.equation(
        boundary="periodic",
        linear=0,
        drift="a + g",
        parameters={"a": torch.tensor([[1.0], [2.0], [4.0]]), "g": {"random": "white", "modes": 3}},
    )
    for seed in (0, 1):
        solution = ts.solve(problem, modes=3, steps=1, paths=3, seed=seed, compile=False)
        assert_close(solution.evaluate("u - t*(a + g)"), 0.0)
    assert_close(solution._picked([2, 0]).evaluate("u - t*(a + g)"), 0.0)


def test_wick_subtracts_the_variance_of_the_run():
    solution = solved(1, boundary="periodic", diffusion=2, noise="white")
    assert_close(solution.evaluate("u^2 - wick(u^2)"), 4 * solution.times[:, None])


@pytest.mark.parametrize("how", ["file", "pickle"])
def test_numbers_and_text_are_saved_and_the_rest_is_named(how, tmp_path):
    solution = solved(
        parameters={"a": torch.tensor(3.0), "g": {"x": [0, 1], "values": [1, 2]}},
        define={"phi": {"invlap": "0*u", "boundary": {"value": "a*x"}}, "h": "2*g"},
        functions={"act": lambda u: u + 1},
    )
    assert_close(solution.evaluate("act(u) + h", X), 3 + 2 * X)
    solution.save(tmp_path / "s.npz")
    again = ts.load(tmp_path / "s.npz") if how == "file" else pickle.loads(pickle.dumps(solution))
    assert_close(again.evaluate("a*phi", X), 9 * X)
    for formula, name in [("act(u)", "act"), ("h_x", "g")]:
        with pytest.raises(ts.InputError, match=f"needs {name}, which was not saved"):
            again.evaluate(formula)


def test_the_signature_has_no_private_fields():
    assert not [name for name in inspect.signature(ts.Solution).parameters if name[0] == "_"]
