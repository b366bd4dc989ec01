"""Walls that give the flux, beside drifts with derivatives inside their terms."""

import pytest
import torch

import torchspde as ts

X = torch.linspace(0, 1, 9, dtype=torch.float64)
COLUMN = torch.tensor([[1.0], [2.0]], dtype=torch.float64)


@pytest.mark.parametrize(
    "linear, diffusivity, of_parabola, k",
    [
        ("k*lap", "k", "2*k", 0.5),
        ("-k*(-lap)^1", "k", "2*k", 0.5),
        ("k*lap(u)", "k", "2*k", COLUMN),
        ("k*(1 + i)*lap(u)", "k*(1 + i)", "2*k*(1 + i)", 1.0),
        ("dx(k*(1 + x)*dx(u))", "k*(1 + x)", "4*k*(1 + x)", 0.5),
    ],
)
def test_a_second_derivative_in_the_drift_sees_the_walls_slope(linear, diffusivity, of_parabola, k):
    """u = (1 + x)² is steady. With no slope at the walls, it would be 10% off at any size."""
    problem = ts.equation(
        parameters={"k": k},
        complex="i" in linear,
        linear=linear,
        drift=f"0.05*u*lap(u) - 0.1*(1 + x)^2 - {of_parabola}",
        boundary={
            "left": {"flux": f"2*{diffusivity}"},
            "right": {"flux": f"-4*{diffusivity}"},
        },
        initial="(1 + x)^2",
    )
    values = ts.solve(problem, modes=16, steps=20, paths=2).values(X)[:, -1]
    assert (values - (1 + X) ** 2).abs().max() < 2e-3


def test_another_fields_drift_sees_the_slope_too():
    problem = ts.equation(
        fields=["u", "v"],
        linear={"u": "lap(u)", "v": "lap(v)"},
        drift={"u": "-2", "v": "lap(u)"},
        boundary={"u": {"left": {"flux": 0}, "right": {"flux": -2}}, "v": "neumann"},
        initial={"u": "x^2", "v": 0},
    )
    values = ts.solve(problem, modes=8, steps=10).values(X)
    assert (values[0, -1, 1] - 2).abs().max() < 1e-6


def test_a_squared_slope_is_no_flux():
    """By Cole and Hopf, u = log(1 + x) is steady under Δu + (∂ₓu)²."""
    walls = {"left": {"flux": 1}, "right": {"flux": -0.5}}
    problem = ts.equation(drift="dx(u)^2", boundary=walls, initial="log(1 + x)")
    values = ts.solve(problem, modes=64, steps=20).values(X)[0, -1]
    assert (values - X.log1p()).abs().max() < 0.01


@pytest.mark.parametrize(
    "keys",
    [
        {"drift": "u*lap(u)", "boundary": {"flux": 0}},
        {"drift": "a*u*dx(u)", "boundary": {"flux": 1}, "parameters": {"a": 0}},
        {"drift": "u*dy(u)", "boundary": {"x": {"flux": 1}, "y": "periodic"}},
    ],
)
def test_terms_that_the_wall_does_not_affect_get_no_warning(keys):
    ts.equation(**keys)


@pytest.mark.parametrize("drift", ["dx(u)^2 - x*dx(u)", "0.1*(u*lap(u) + dx(u)^2)"])
def test_what_may_be_meant_as_a_flux_is_warned_of(drift):
    with pytest.warns(ts.SPDEWarning, match="the wall's flux leaves it out"):
        ts.equation(boundary={"flux": 1}, drift=drift)


@pytest.mark.parametrize(
    "linear, drift",
    [("lap", "u*lap(u) - dx(u^2)"), ("-lap^2", "u*lap(u)"), ("k*lap", "u*lap(u)")],
)
def test_a_slope_that_the_flux_does_not_tell_is_warned_of(linear, drift):
    with pytest.warns(ts.SPDEWarning, match="needs the slope at the wall"):
        ts.equation(boundary={"flux": 1}, linear=linear, drift=drift, parameters={"k": COLUMN - 1})


@pytest.mark.parametrize("linear", ["lap/a", "i*lap/a", "lap(u)/0", "dx((1 + x)*dx(u))/a"])
def test_a_linear_part_that_divides_by_zero_says_so(linear):
    with pytest.raises(ts.InputError, match="linear divides .* by 0"):
        ts.equation(linear=linear, parameters={"a": 0}, complex=True)
