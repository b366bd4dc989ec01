"""Walls that read the solution where a flow enters, with little or no diffusion."""

import math
import re

import numpy as np
import pytest
import torch

import torchspde as ts

X = np.array([0.1, 0.5, 0.9])
# Half of what leaves comes back, so the steady state is 2.
RECYCLED = "1 + at(u, 1)/2"


def inlet(kind, data):
    return {"left": {kind: data}, "right": "neumann"}


def check(right, tolerance, modes=12, steps=4, **keys):
    solution = ts.solve(ts.equation(**keys), modes=modes, steps=steps, compile=False)
    np.testing.assert_allclose(solution.values(X)[0, -1], right, rtol=0, atol=tolerance)


@pytest.mark.parametrize("D", [0.0, 1e-9, 1e-7, 1e-2])
def test_a_recycled_outflow(D):
    keys = {"linear": "D*u_xx - u_x", "parameters": {"D": D}, "t_final": 20}
    check(2, 1e-4, boundary=inlet("value", RECYCLED), **keys)


def test_a_flow_to_the_left_at_a_varying_speed():
    # The flux (1 + x)·u is the same everywhere, so u(0) = 2·u(1).
    walls = {"left": "neumann", "right": {"value": "1 + at(u, 0)/4"}}
    check(4 / (1 + X), 2e-3, modes=24, boundary=walls, linear="dx((1 + x)*u)", t_final=20)


@pytest.mark.parametrize(("linear", "drift", "steps"), [("-u_x", 0, 1), (0, "-u_x", 100)])
def test_a_population_renews_itself(linear, drift, steps):
    keys = {"linear": linear, "drift": drift, "initial": "exp(-x)"}
    walls = inlet("value", "integral(u)/(1 - exp(-1))")
    check(np.exp(1 - X), 0.01, modes=16, steps=steps, boundary=walls, **keys)


@pytest.mark.parametrize("drift", ["-u*u_x", "-dx(u^2/2)"])
def test_burgers_with_no_viscosity(drift):
    # The solution is (1 + x)/(1 + t).
    keys = {"linear": 0, "drift": drift, "initial": "1 + x"}
    check((1 + X) / 2, 5e-3, modes=16, steps=200, boundary=inlet("value", "at(u, 1)/2"), **keys)


@pytest.mark.parametrize("U", [0, 0.5])
def test_sound_leaves_through_absorbing_ends(U):
    check(
        0,
        2e-4,
        modes=24,
        fields=["p", "v"],
        linear={"p": f"-v_x - {U}*p_x", "v": f"-p_x - {U}*v_x"},
        boundary={"p": "neumann", "v": {"left": {"value": "-p"}, "right": {"value": "p"}}},
        initial={"p": "exp(-50*(x - 0.5)^2)"},
        t_final=8,
    )


@pytest.mark.few_steps
def test_sound_in_the_drift():
    check(
        0,
        1e-3,
        modes=24,
        steps=300,
        fields=["p", "v"],
        linear=0,
        drift={"p": "-v_x", "v": "-p_x"},
        boundary={"p": "neumann", "v": {"left": {"value": 0}, "right": {"value": "p"}}},
        initial={"p": "exp(-50*(x - 0.5)^2)"},
        t_final=3,
    )


def test_a_flow_turns_back():
    walls = {"u": inlet("value", 1), "v": {"left": "neumann", "right": {"value": "u"}}}
    check(1, 1e-4, fields=["u", "v"], linear={"u": "-u_x", "v": "v_x"}, boundary=walls, t_final=10)


def test_the_inlet_of_a_square():
    walls = {"x": inlet("value", "cos(pi*y) + at(u, 1, y)/2"), "y": "neumann"}
    problem = ts.equation(linear="-u_x", boundary=walls, t_final=20)
    got = ts.solve(problem, modes=[12, 3], steps=20, compile=False).values(X, [1.0])[0, -1]
    np.testing.assert_allclose(got, -2, atol=1e-4)


def test_complex_values_and_a_speed_for_each_path():
    c = torch.tensor([[1.0], [3.0]], dtype=torch.float64)
    keys = {"linear": "-c*u_x", "parameters": {"c": c}, "complex": True, "t_final": 20}
    problem = ts.equation(boundary=inlet("value", "1 + i*at(u, 1)/2"), **keys)
    got = ts.solve(problem, modes=8, steps=2, paths=2).values(X)[:, -1]
    np.testing.assert_allclose(got, 1 / (1 - 0.5j), atol=1e-4)


def test_the_gradient_by_the_speed():
    # The steady state is exp(−x/c)/(1 − exp(−1/c)/2).
    c = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    keys = {"linear": "-c*u_x - u", "parameters": {"c": c}, "t_final": 20}
    problem = ts.equation(boundary=inlet("value", RECYCLED), **keys)
    got = ts.solve(problem, modes=16, steps=1).values([1.0]).sum()
    right = math.e / (math.e - 0.5) ** 2
    assert torch.autograd.grad(got, c)[0].item() == pytest.approx(right, rel=2e-3)


@pytest.mark.parametrize(("linear", "drift"), [("0.003*u_xx - u_x", 0), ("0.003*lap", "-u_x")])
def test_a_robin_inlet_needs_modes_for_its_layer(linear, drift):
    problem = ts.equation(
        boundary=inlet("robin", [1, 0.1, RECYCLED]), linear=linear, drift=drift, t_final=1e-3
    )
    with pytest.warns(ts.SPDEWarning, match="about 42 modes"):
        ts.solve(problem, modes=16, steps=1)


def test_robin_inlets_that_are_held():
    keys = {"linear": "0.003*u_xx - u_x", "t_final": 20}
    check(2, 1e-4, modes=42, boundary=inlet("robin", [1, 0.1, RECYCLED]), **keys)
    check(2, 1e-4, boundary=inlet("robin", [1, 0.003, RECYCLED]), **keys)


@pytest.mark.parametrize("wall", [inlet("slope", "-u"), inlet("robin", [1, 0.1, RECYCLED])])
@pytest.mark.parametrize("linear", ["-u_x", "1e-7*u_xx - u_x"])
def test_other_inlets_are_refused_with_no_diffusion(wall, linear):
    with pytest.raises(ts.InputError, match=re.escape("Write {value: g}")):
        ts.equation(boundary=wall, linear=linear)


def test_a_value_that_no_term_reads_is_refused():
    walls = {"u": "neumann", "v": {"left": "neumann", "right": {"value": "-u_x"}}}
    with pytest.raises(ts.InputError, match="no term differentiates v"):
        ts.equation(fields=["u", "v"], linear={"u": "v", "v": "lap(u)"}, boundary=walls)
