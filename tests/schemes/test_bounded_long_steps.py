"""Equations with bounds, where one step is long beside the drift or the noise."""

import math

import pytest
import torch

import torchspde as ts

POINT = {"boundary": "neumann", "noise": "scalar", "initial": 1, "bounds": [0, None]}
REACTION = POINT | {
    "fields": ["a", "b"],
    "diffusion": {"a": "sqrt(a*b)*dW_a", "b": "-sqrt(a*b)*dW_a"},
    "initial": {"a": 0.3, "b": 0.7},
}
EPIDEMIC = POINT | {
    "fields": ["S", "J", "R"],
    "diffusion": {
        "S": "-sqrt(S*J/20)*dW_S",
        "J": "sqrt(S*J/20)*dW_S - sqrt(J/50)*dW_J",
        "R": "sqrt(J/50)*dW_J",
    },
    "drift": {"S": "-2.5*S*J", "J": "2.5*S*J - J", "R": "J"},
    "initial": {"S": 0.95, "J": 0.05, "R": 0},
}


def ends(equation, modes=1, **options):
    return ts.solve(ts.equation(**equation), modes=modes, **options).values()[:, -1].squeeze(-1)


@pytest.mark.parametrize("steps", [1, 10, 25, 60])
def test_a_stiff_drift_leaves_the_stationary_variance(steps):
    u = ends(POINT | {"drift": "50*(1 - u)", "diffusion": "3*sqrt(u)"}, steps=steps, paths=8000)
    assert u.mean() == pytest.approx(1, abs=0.012)
    assert u.var() == pytest.approx(0.09, rel=0.06)


def test_a_stiff_logistic_drift_under_white_noise():
    terms = {"linear": "0*lap", "drift": "50*u*(1 - u)", "diffusion": "sqrt(u)/2", "noise": "white"}
    u = ends(POINT | terms, modes=4, steps=10, paths=2000)
    # Each cell is close to an Ornstein-Uhlenbeck process whose noise has the variance 4/4.
    assert u.var() == pytest.approx(0.01, rel=0.06)


@pytest.mark.parametrize(
    ("diffusion", "variance"), [("u/2", math.expm1(0.25)), ("sqrt(u)/20", math.expm1(4) / 1600)]
)
def test_noise_that_fades_with_the_field_keeps_its_share(diffusion, variance):
    u = ends(POINT | {"drift": "-4*u", "diffusion": diffusion}, steps=4, paths=8000)
    assert (u * math.exp(4)).var() == pytest.approx(variance, rel=0.06)


def test_a_system_is_warned_of_a_drift_that_wipes_out_its_noise():
    with pytest.warns(ts.SPDEWarning, match="of the variance"):
        drift = {"a": "7*b - 7*a", "b": "7*a - 7*b"}
        ends(REACTION | {"drift": drift, "initial": 9}, steps=10, paths=8)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_reaction_keeps_its_total_and_ends_as_wright_and_fisher_found(dtype):
    a, b = ends(REACTION | {"t_final": 12}, steps=60, paths=3000, dtype=dtype).T
    assert (a + b - 1).abs().max() < 100 * torch.finfo(a.dtype).eps
    assert ((a == 0) | (b == 0)).double().mean() > 0.999
    assert a.mean() == pytest.approx(0.3, abs=0.025)


def test_an_epidemic_keeps_its_total_in_a_fused_step_too():
    fused, eager = (ends(EPIDEMIC, steps=10, paths=64, compile=each) for each in (True, False))
    torch.testing.assert_close(fused, eager, rtol=0, atol=1e-11)
    assert (fused.sum(-1) - 1).abs().max() < 1e-13
    assert fused.min() == 0


def test_a_leak_of_zero_has_a_gradient():
    k = torch.tensor(0.0, dtype=torch.float64, requires_grad=True)
    drift = {"a": "b - a - k*a", "b": "a - b - k*b"}
    u = ends(REACTION | {"drift": drift, "diffusion": 0, "parameters": {"k": k}}, steps=10)
    assert torch.autograd.grad(u.sum(), k)[0] == pytest.approx(-1, rel=0.02)


def test_proportional_noise_is_a_geometric_brownian_motion():
    increments = torch.tensor([[[-2.0], [0.3]], [[1.0], [-1.5]]], dtype=torch.float64)
    u = ends(POINT | {"diffusion": "2*u"}, steps=2, increments=increments)
    torch.testing.assert_close(u, (2 * increments.sum((1, 2)) - 2).exp())


def test_proportional_noise_reaches_neither_of_two_bounds():
    terms = {"diffusion": "4*u*(1 - u)", "bounds": [0, 1], "initial": 0.3}
    u = ends(POINT | terms, steps=2, paths=4000)
    assert u.min() > 0 and u.max() < 1
    assert u.mean() == pytest.approx(0.3, abs=0.02)


def test_a_saturating_sink_settles_next_to_the_bound():
    sink = POINT | {"drift": "1 - 2*u/(1e-4 + u)", "diffusion": 0, "t_final": 5}
    assert ends(sink, steps=50).item() == pytest.approx(1e-4)
    # From 0, the first few steps overshoot.
    with pytest.warns(ts.SPDEWarning, match="a single step is off"):
        assert ends(sink | {"initial": 0}, steps=50).item() == pytest.approx(1e-4)


def test_noise_that_changes_within_a_step_is_warned_of():
    periodic = POINT | {"diffusion": "sin(2*pi*t)", "initial": 100, "t_final": 10}
    with pytest.warns(ts.SPDEWarning, match="change in t"):
        ends(periodic, steps=20)
    ends(periodic, steps=80)


@pytest.mark.parametrize("diffusion", ["s*u", "s*sqrt(u)", "s"])
def test_the_gradient_in_a_noise_strength_of_zero(diffusion):
    s = torch.tensor(0.0, dtype=torch.float64, requires_grad=True)
    increments = torch.tensor([[[0.4], [-0.1]]], dtype=torch.float64)
    u = ends(
        POINT | {"diffusion": diffusion, "parameters": {"s": s}}, steps=2, increments=increments
    )
    assert torch.autograd.grad(u.sum(), s)[0] == pytest.approx(0.3)


@pytest.mark.parametrize("noise", ["sqrt(a)*dW_a - sqrt(b/2)*dW_b", "dW_a", "a*dW_a - b*dW_b"])
def test_an_exchange_that_both_bounds_reflect_keeps_its_total(noise):
    terms = {
        "drift": {"a": "b - 2*a", "b": "2*a - b"},
        "diffusion": {"a": f"-({noise})", "b": noise},
    }
    total = ends(REACTION | terms, steps=20, paths=200).sum(1)
    assert (total - 1).abs().max() < 1e-12


def test_an_extremely_stiff_drift_leaves_the_stationary_variance():
    u = ends(POINT | {"drift": "1e9*(2 - u)", "diffusion": "sqrt(u)"}, steps=10, paths=4000)
    assert u.var() == pytest.approx(1e-9, rel=0.08)
