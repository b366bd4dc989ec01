"""Noise that depends on the solution, on modes that the linear part turns."""

import cmath
import math

import numpy as np
import pytest
import torch
from scipy import linalg

import torchspde as ts

pytestmark = pytest.mark.filterwarnings("error::torchspde.SPDEWarning")

MILSTEIN = ts.ExponentialMilstein()
SCHEMES = [MILSTEIN, ts.ExponentialEuler(exact_variance=True), ts.ETDRK4(exact_variance=True)]
ONE_MODE = {"boundary": "neumann", "noise": "scalar"}
STEPS = 32


def final(problem, scheme, **sizes):
    solution = ts.solve(problem, scheme, modes=1, steps=STEPS, compile=False, **sizes)
    return solution.coefficients[:, -1]


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@pytest.mark.parametrize("speed", [0.3, 20, 3e5])
@pytest.mark.parametrize("damping", [0, 2])
def test_a_free_mode_follows_its_exact_path(scheme, speed, damping):
    linear = f"({speed}*i - {damping})*u"
    problem = ts.equation(complex=True, linear=linear, diffusion="0.2*u", initial=1, **ONE_MODE)
    increments = ts.BrownianPath(0).increments(paths=4, noise_modes=1, steps=STEPS)
    right = cmath.exp(1j * speed - damping) * (0.2 * increments.sum((1, 2)) - 0.02).exp()
    found = final(problem, scheme, increments=increments)[:, 0]
    torch.testing.assert_close(found, right, rtol=0.015, atol=0)


def test_a_damped_wave_follows_its_exact_path():
    matrix = np.array([[0, 1e-3], [-1e13, -3]])
    problem = ts.equation(
        fields=["u", "v"],
        linear={"u": "1e-3*v", "v": "-1e13*u - 3*v"},
        diffusion={"u": "0.2*u*dW", "v": "0.2*v*dW_u"},
        initial={"u": 1},
        **ONE_MODE,
    )
    normals = torch.randn(1, STEPS, 2, 1, generator=torch.Generator().manual_seed(0))
    increments = normals.double() / math.sqrt(STEPS)
    units = np.array([1, 1e8])
    right = linalg.expm(matrix * units / units[:, None])[:, 0]
    right *= math.exp(0.2 * increments[0, :, 0].sum() - 0.02)
    found = final(problem, MILSTEIN, increments=increments).numpy().ravel() / units
    assert np.linalg.norm(found - right) < 0.01 * np.linalg.norm(right)


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_a_held_mode_has_the_variances_of_both_its_parts(scheme):
    """d = u − 1 solves dd = λd dt + σ dW to first order in σ, so E d² = σ²(e^{2λ} − 1)/2λ."""
    rate = -6 - 8j
    keys = {"linear": "(-6 - 8*i)*u", "drift": "6 + 8*i", "diffusion": "0.001*u", "initial": 1}
    problem = ts.equation(complex=True, **keys, **ONE_MODE)
    # One path for each step's increment, so that their sum of squares is the variance.
    increments = torch.eye(STEPS, dtype=torch.float64)[..., None] / math.sqrt(STEPS)
    forth = final(problem, scheme, increments=increments)
    back = final(problem, scheme, increments=-increments)
    d = (forth - back) / 2 / 0.001
    assert d.abs().square().sum().item() == pytest.approx(-math.expm1(-12) / 12, rel=0.01)
    assert d.square().sum().item() == pytest.approx(np.expm1(2 * rate) / (2 * rate), rel=0.03)


def test_a_mode_that_makes_whole_turns_in_a_step_follows_its_source():
    """The solution is 1 + t, where the noise vanishes."""
    speed = 2 * math.pi * 5 * STEPS
    keys = {"linear": f"{speed}*i*u", "drift": f"1 - {speed}*i*(1 + t)", "initial": 1}
    problem = ts.equation(complex=True, diffusion="0.1*(u - 1 - t)", **keys, **ONE_MODE)
    assert final(problem, None).item() == pytest.approx(2, rel=0.01)


def test_the_diffusion_sees_the_fluctuations_of_modes_that_decay_within_a_step():
    """The variance v of this held mode solves 2·1e4·v = σ²(1 + v), with σ² = 1e4/4."""
    keys = {"linear": "(-1e4 + i)*u", "drift": "1e4 - i", "diffusion": "50*u", "initial": 1}
    problem = ts.equation(complex=True, **keys, **ONE_MODE)
    assert final(problem, None, paths=20000).var().item() == pytest.approx(1 / 7, rel=0.04)


@pytest.mark.parametrize("speed", [0.0, 40.0])
def test_a_compiled_step_has_the_gradient_of_its_speed(speed):
    def loss(c):
        keys = {"linear": "0.01*lap(u) - c*u_x", "drift": "cos(2*pi*x)", "diffusion": "0.3*cos(u)"}
        problem = ts.equation(boundary="periodic", noise="scalar", parameters={"c": c}, **keys)
        solution = ts.solve(problem, modes=5, steps=8, paths=2, compile=True)
        assert solution.compiled
        return solution.values([0.3]).square().sum()

    c = torch.tensor(speed, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(loss(c), c)
    difference = (loss(c + 1e-6) - loss(c - 1e-6)).item() / 2e-6
    assert gradient.item() == pytest.approx(difference, rel=1e-5)


@pytest.mark.parametrize("speed", [0, 0.01])
def test_a_narrow_noise_has_its_variance_under_advection_or_is_warned_of(speed):
    """du = (u_xx − u − c u_x) dt + s(x) dβ. The variance is ∫(e^{At}s)² dt, by Fourier series."""
    x = np.arange(512) / 512
    k = 2 * np.pi * np.arange(-4, 5)
    s = (np.exp(-2000 * (x - 0.5) ** 2) * np.exp(-1j * k[:, None] * (x - 0.5))).mean(1)
    own_rates = -(k**2) - 1 - 1j * speed * k
    rates = np.add.outer(own_rates, own_rates)
    right = (np.outer(s, s) * np.expm1(rates / 4) / rates).sum().real
    keys = {"linear": "lap(u) - u" + (f" - {speed}*u_x" if speed else ""), "t_final": 0.25}
    problem = ts.equation(
        boundary="periodic", diffusion="exp(-2000*(x - 0.5)^2)", noise="scalar", **keys
    )

    def variance(steps):
        increments = torch.eye(steps, dtype=torch.float64)[..., None] * math.sqrt(0.25 / steps)
        solution = ts.solve(problem, modes=9, steps=steps, increments=increments, compile=False)
        return solution.values([0.5])[:, -1].square().sum().item()

    assert variance(128) == pytest.approx(right, rel=0.02)
    # One increment cannot give modes that forget it at different rates their covariance.
    with pytest.warns(ts.SPDEWarning, match="variance"):
        assert variance(2) > 1.1 * right
