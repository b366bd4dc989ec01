"""A coefficient of 0 in the linear part, as at one end of a sweep, against matrix exponentials."""

import itertools

import numpy as np
import pytest
import torch
from scipy.linalg import expm
from solving import EULER, last, solved

import torchspde as ts

CIRCLE = {"boundary": "periodic", "length": "2*pi", "steps": 1, "modes": 5, "t_final": 0.3}
X = np.array([0.4, 2.0])
VALUES = {"a": 0.7, "b": 1.3, "c": 0.4}
ZEROS = [names for count in (1, 2, 3) for names in itertools.combinations(VALUES, count)]

# Each with its matrix at the wavenumber 2, where dx is 2i.
EQUATIONS = {
    "derivatives": (
        {"linear": "a*lap(u) - b*u_x + c*u_xxx"},
        lambda a, b, c: [[-4 * a - 2j * b - 8j * c]],
    ),
    "exchange": (
        {
            "fields": ["u", "v"],
            "linear": {"u": "a*lap(u) + c*(v - u)", "v": "b*lap(v) + c*(u - v)"},
        },
        lambda a, b, c: [[-4 * a - c, c], [c, -4 * b - c]],
    ),
    "one way": (
        {"fields": ["u", "v"], "linear": {"u": "a*lap(u) + c*v", "v": "b*v_x"}},
        lambda a, b, c: [[-4 * a, c], [0, 2j * b]],
    ),
    "complex": (
        {"complex": True, "linear": "(a + i*b)*lap(u) + c*u_x"},
        lambda a, b, c: [[-4 * (a + 1j * b) + 2j * c]],
    ),
}


def problem_keys(name):
    keys = EQUATIONS[name][0]
    return keys | {"initial": "exp(2*i*x)" if "complex" in keys else "cos(2*x)"}


def exact(name, values):
    """The first field at `X`."""
    matrix = np.array(EQUATIONS[name][1](**values))
    wave = expm(0.3 * matrix).sum(1)[0] * np.exp(2j * X)
    return wave if name == "complex" else wave.real


def first_field(solution):
    values = solution.values(X)[:, -1]
    return values[:, 0] if values.dim() > 2 else values


@pytest.mark.parametrize("name", EQUATIONS)
def test_any_coefficients_may_be_zero(name):
    rows = [VALUES | dict.fromkeys(zeros, 0) for zeros in ZEROS]
    expected = np.array([exact(name, values) for values in rows])
    apart = [solved(parameters=values, **problem_keys(name), **CIRCLE) for values in rows]
    np.testing.assert_allclose(torch.cat([*map(first_field, apart)]), expected, atol=1e-12)

    columns = {key: [[values[key]] for values in rows] for key in VALUES}
    at_once = solved(parameters=columns, paths=len(rows), **problem_keys(name), **CIRCLE)
    np.testing.assert_allclose(first_field(at_once), expected, atol=1e-12)


@pytest.mark.parametrize("name", EQUATIONS)
def test_learned_zeros_have_gradients(name):
    zeros = dict.fromkeys(VALUES, 0.0)
    learned = {key: torch.nn.Parameter(torch.zeros((), dtype=torch.float64)) for key in VALUES}
    solution = solved(parameters=learned, **problem_keys(name), **CIRCLE)
    torch.real(first_field(solution))[0, 0].backward()
    for key, parameter in learned.items():
        above, below = (exact(name, zeros | {key: step})[0].real for step in (1e-6, -1e-6))
        assert parameter.grad.item() == pytest.approx((above - below) / 2e-6, abs=1e-8)


@pytest.mark.parametrize(("a", "c"), [(0.5, 0), (0, 0.5), (0, 0)])
def test_zeros_with_wall_data(a, c):
    """v stays at 1, and u = 1 + c·t + exp(−aπ²t)·sin(πx)."""
    solution = solved(
        fields=["u", "v"],
        parameters={"a": a, "c": c},
        linear={"u": "a*lap(u) + c*v", "v": "a*lap(v)"},
        boundary={"u": {"value": "1 + c*t"}, "v": {"value": 1}},
        initial={"u": "1 + sin(pi*x)", "v": 1},
        t_final=0.1,
        steps=2,
    )
    expected = [1 + 0.1 * c + np.exp(-0.1 * a * np.pi**2), 1]
    np.testing.assert_allclose(last(solution, [0.5])[:, 0], expected, atol=1e-9)


def test_a_learned_zero_that_the_basis_has_no_place_for_warns():
    c = torch.nn.Parameter(torch.zeros(()))
    linear = ts.Symbol(lambda lap: [[lap, c], [0, lap]])
    problem = ts.SPDE([ts.Dirichlet(), ts.Neumann()], linear, fields=2)
    with pytest.warns(ts.SPDEWarning, match="gradients miss it"):
        ts.solve(problem, EULER, modes=3, steps=1)


def test_the_laplacian_has_a_slope_at_its_eigenvalue_zero():
    eigenvalues = torch.tensor([[0.0, -4.0]], requires_grad=True)
    ts.Laplacian(3.0)(eigenvalues).sum().backward()
    assert eigenvalues.grad.tolist() == [[3, 3]]
