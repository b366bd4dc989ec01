"""ExponentialMilstein, and exact_variance under noise that depends on the solution."""

import math

import pytest
import torch
from scipy.special import erfcx

import torchspde as ts

SCHEME = ts.ExponentialMilstein()
SMOOTH = {"boundary": "periodic", "linear": "0.01*lap", "noise": {"eigenvalues": [1.0, 0.3, 0.3]}}
SMOOTH |= {"initial": "0.5 + 0.3*sin(2*pi*x)"}
PAIR = SMOOTH | {"fields": ["u", "v"]}


def final(problem, scheme=SCHEME, **sizes):
    return ts.solve(problem, scheme, compile=False, **sizes).coefficients[:, -1]


def matrix_problem():
    diffusion = ts.GeneralDiffusion(lambda y, i, j: torch.cos(y)[..., None] / (i + j))
    return ts.SPDE(ts.Dirichlet(), ts.Laplacian(0.01), None, diffusion, ts.QWiener([2.0, 2.0]), 0.5)


COMMUTING = {
    "pointwise": SMOOTH | {"diffusion": "cos(u)", "drift": "-u^3"},
    "Stratonovich": SMOOTH | {"diffusion": "cos(u)", "calculus": "stratonovich"},
    "proportional": SMOOTH | {"diffusion": "0.7*u", "noise": "scalar"},
    "system": PAIR | {"diffusion": {"u": "cos(u)", "v": "sin(v)"}},
    "shared": PAIR | {"diffusion": {"u": "0.7*v*dW_u", "v": "cos(u)*dW_u"}},
    "correlated": PAIR
    | {"diffusion": {"u": "cos(v)", "v": "sin(u)"}, "correlation": [[1, -1], [-1, 1]]},
    "two noises": PAIR
    | {"diffusion": {"u": "0.4*u*dW_u + 0.5*u*dW_v", "v": "sin(v)*dW_v"}}
    | {"correlation": [[1, 0.6], [0.6, 1]]},
    "complex": SMOOTH
    | {"complex": True, "linear": "0.01*i*lap", "diffusion": "0.7*u"}
    | {"noise": SMOOTH["noise"] | {"complex": True}},
    "transport": SMOOTH | {"diffusion": "0.1*dx(u)*dW", "noise": "scalar"},
    "matrix": None,
}


@pytest.mark.parametrize("name", COMMUTING)
def test_the_order_is_one_on_smooth_commuting_noise(name):
    problem = ts.equation(**COMMUTING[name]) if COMMUTING[name] else matrix_problem()
    sizes = {"modes": 5, "paths": 48, "quadrature": "collocation"}
    # CDFM has order 1, so a scheme has that too if it nears CDFM at that rate.
    coarse, fine = (
        (final(problem, steps=m, **sizes) - final(problem, ts.CDFM(), steps=m, **sizes)).norm()
        for m in (8, 64)
    )
    assert math.log(coarse / fine, 8) > 0.8


def test_a_step_is_its_formula():
    rate, h, dW, u = -3.0, 0.5, 0.4, 0.7
    keys = {"boundary": "neumann", "linear": "-3*u", "drift": "sin(u)", "initial": u, "t_final": h}
    problem = ts.equation(diffusion="cos(u)", noise="scalar", **keys)
    z = rate * h
    r = math.sqrt(h)
    fade = 2 * (math.expm1(z) - z) / z**2
    correction = (math.cos(u + r * fade * math.cos(u) / 2) - math.cos(u)) * (dW**2 - h) / r
    noise = math.sqrt(math.expm1(2 * z) / (2 * z)) * (math.cos(u) * dW + correction)
    right = math.exp(z) * u + math.expm1(z) / rate * math.sin(u) + noise
    increments = torch.full((1, 1, 1), dW, dtype=torch.float64)
    assert final(problem, modes=1, steps=1, increments=increments).item() == pytest.approx(right)


@pytest.mark.filterwarnings("ignore:The noise does not commute")
@pytest.mark.parametrize("name", ["pointwise", "transport"])
@pytest.mark.parametrize(("T", "L", "U"), [(1e9, 1e-6, 1e-9), (1e-9, 1e6, 1e9)])
def test_paths_do_not_depend_on_units(name, T, L, U):
    def values(T, L, U):
        diffusion = {
            "pointwise": f"{U}*cos(u/{U})*sqrt({L / T})",
            "transport": f"0.1*{L}*cos(u/{U})*dx(u)*sqrt({L / T})*dW",
        }
        keys = {"linear": f"{0.01 * L * L / T}*lap", "initial": f"{U}*sin(2*pi*x/{L})"}
        problem = ts.equation(**SMOOTH | keys, diffusion=diffusion[name], length=L, t_final=T)
        return final(problem, modes=5, steps=4, paths=2) / (U * L**0.5)

    assert torch.allclose(values(T, L, U), values(1, 1, 1), rtol=0, atol=1e-9)


@pytest.mark.parametrize(("linear", "diffusion"), [("-u", "0.5*u"), ("lap", "0.5*dx(u)*dW")])
def test_long_steps_keep_a_steady_mean_and_its_variance(linear, diffusion):
    # The mean has norm 1 and decays at the rate 1, so the whole variance v solves 2v = σ²(1 + v).
    keys = {"boundary": "periodic", "length": "2*pi", "drift": "cos(x)/sqrt(pi)", "t_final": 1e4}
    problem = ts.equation(linear=linear, diffusion=diffusion, noise="scalar", **keys)
    y = final(problem, modes=3, steps=10, paths=8000)
    assert y.mean(0).norm().item() == pytest.approx(1, abs=0.02)
    assert y.var(0).sum().item() == pytest.approx(0.25 / (2 - 0.25), rel=0.08)


def test_the_correction_does_not_harm_white_noise_at_long_steps():
    problem = ts.equation(boundary="periodic", length=8, diffusion="u", noise="white", initial=1)
    mean_square = final(problem, modes=129, steps=8, paths=2000).square().sum(1).mean().item() / 8
    assert mean_square == pytest.approx(erfcx(-math.sqrt(1 / 8)), rel=0.05)


@pytest.mark.parametrize("compile", [False, True])
def test_gradients_are_right_where_the_noise_vanishes(compile):
    def loss(amplitude):
        # The second field has no noise, and the first has none on its walls.
        noise = {"u": {"eigenvalues": "a^2/j^2"}, "v": {"eigenvalues": "0*a/j"}}
        keys = {"fields": ["u", "v"], "diffusion": {"u": "cos(u)", "v": "cos(v)"}, "initial": 0.3}
        keys |= {"linear": {"u": "a*lap(u)", "v": "lap(v)"}}
        problem = ts.equation(**keys, noise=noise, parameters={"a": amplitude}, t_final=0.1)
        solution = ts.solve(problem, SCHEME, modes=4, steps=4, paths=2, compile=compile)
        assert solution.compiled == compile
        return solution.coefficients.square().sum()

    a = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(loss(a), a)
    with torch.no_grad():
        assert gradient.item() == pytest.approx((loss(a + 1e-6) - loss(a - 1e-6)).item() / 2e-6)
