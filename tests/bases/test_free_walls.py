"""Terms and fields that are not 0 where the modes are."""

import numpy as np
import pytest
import torch
from solving import last, solved

import torchspde as ts
from torchspde._operators.wall_noise import quadrature_for

CURVE = {"domain": [2, 10], "linear": 0, "noise": "scalar"}


@pytest.mark.parametrize(
    "keys",
    [
        {"initial": 10, "diffusion": "0*u"},
        {"initial": lambda x: 10 + 0 * x, "diffusion": 0},
        {"initial": 6, "drift": 4, "diffusion": 0},
    ],
)
def test_an_equation_with_no_derivative_has_no_walls(keys):
    assert last(solved(modes=4, steps=2, **CURVE, **keys), [2, 2.1, 10]) == pytest.approx(10)


@pytest.mark.parametrize("initial", ["abs(x - 0.3) < 0.002", lambda x: (x - 0.3).abs() < 0.1])
def test_a_start_that_jumps_inside_is_zero_at_the_walls(initial):
    assert ts.equation(linear=0, initial=initial).domain == ts.equation().domain


def test_sines_are_kept_where_they_are_right():
    problem = ts.equation(linear=0, drift="u - u^3", initial="sin(pi*x)", noise="white")
    assert problem.domain == ts.equation().domain


@pytest.mark.parametrize(
    "keys",
    [
        {"linear": 0, "initial": 1, "boundary": "dirichlet"},
        {"linear": 0, "initial": 1, "noise": "white"},
        {"linear": 0, "noise": "scalar"},
        {"linear": 0, "initial": "a*x", "parameters": {"a": torch.eye(2, 1)}, "noise": "white"},
        {"linear": 0, "initial": "i*x", "complex": True, "noise": "white"},
        {"fields": ["v", "u"], "linear": {"v": "lap"}, "drift": {"u": "v + 0.7"}},
        {
            "fields": ["v", "u"],
            "linear": {"v": "lap"},
            "drift": {"u": "v"},
            "boundary": {"v": "neumann"},
        },
    ],
)
def test_walls_that_hold_such_a_field_are_warned_of(keys):
    with pytest.warns(ts.SPDEWarning, match="field u has no spatial derivative"):
        ts.equation(**keys)


@pytest.mark.parametrize(("factor", "slope"), [("1", 0), ("(1 + x)", 1)])
def test_conserved_noise_that_reaches_a_wall_under_collocation(factor, slope):
    keys = {"diffusion": f"dx({factor}*dW)", "noise": "scalar", "linear": "1e-9*lap"}
    increments = torch.ones(1, 1, 1, dtype=torch.float64)
    rod = solved(modes=8, steps=1, quadrature="collocation", increments=increments, **keys)
    first = rod.coefficients[0, -1, :2].numpy()
    assert first == pytest.approx([slope * np.sqrt(8) / np.pi, 0], abs=4e-3 * slope + 1e-12)


def test_collocation_is_kept_where_the_noise_is_zero_on_the_wall():
    for keys in ({"diffusion": "dx(u^2*dW)", "noise": "scalar"}, {"diffusion": "dx(dW)"}):
        problem = ts.equation(**{"noise": "white"} | keys)
        assert quadrature_for(problem, "collocation", 1) == "collocation"


def test_lap_of_an_expression_in_x_at_a_meshs_slope_wall():
    """On u = 1, Δ(x²u) = 2 everywhere."""
    keys = {"domain": {"mesh": "disc", "refine": 3}, "boundary": "neumann", "initial": 1}
    disc = solved(modes=1, steps=1, t_final=0.01, drift="lap(x^2*u)", **keys)
    assert last(disc, [0.0], [0.0]) == pytest.approx(1.02, abs=2e-4)
    with pytest.raises(ts.InputError, match="flux: 0"):
        solved(modes=1, steps=1, drift="lap(u*u_x)", **keys)
