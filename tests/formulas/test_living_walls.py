"""Walls whose data read the fields or the noise, against closed forms and conserved totals."""

import math
import pickle
import re

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import torchspde as ts

RADIATING = {"left": {"value": 1}, "right": {"flux": "u^4"}}
# The steady u(1) of that rod.
RADIATING_END = brentq(lambda s: s**4 + s - 1, 0, 1, xtol=1e-14)
MIDPOINTS = (np.arange(2000) + 0.5) / 2000


def close(got, right, tolerance):
    np.testing.assert_allclose(got, right, rtol=0, atol=tolerance)


def end(points=(1.0,), modes=16, steps=500, **keys):
    problem = ts.equation(**{"t_final": 5} | keys)
    return ts.solve(problem, modes=modes, steps=steps).values(points)[0, -1]


def impulse_response(problem, modes, steps):
    """The states after one standard increment. Their squares add up to the variance at the end."""
    increments = torch.zeros(1, steps, 1, dtype=torch.float64)
    increments[0, 0] = math.sqrt(problem.t_final / steps)
    return ts.solve(problem, modes=modes, steps=steps, increments=increments, save_every=1)


def test_the_rod_with_a_noisy_wall():
    walls = {"left": {"flux": "-dW"}, "right": "neumann"}
    problem = ts.equation(boundary=walls, linear="lap - 1", noise="scalar", diffusion=0, t_final=7)
    response = impulse_response(problem, 32, 14000)
    close(response.coefficients.square().sum(), 0.5 / math.tanh(1), 2e-5)
    close(response.values([0.5]).square().sum(), 0.448493, 3e-5)


def test_a_noisy_slope():
    walls = {"left": {"slope": "dW"}, "right": "neumann"}
    problem = ts.equation(boundary=walls, noise="scalar", diffusion=0)
    close(impulse_response(problem, 32, 2000).values([1.0]).square().sum(), 0.7794, 3e-4)


def test_the_inside_keeps_its_noise_unless_the_diffusion_is_0():
    walls = {"left": {"flux": "2*dW"}, "right": "neumann"}
    for diffusion, mass in ((None, -1), (0, -2), ("5*x*dW", 0.5)):
        problem = ts.equation(boundary=walls, noise="scalar", diffusion=diffusion, t_final=1e-4)
        close(impulse_response(problem, 4, 1).coefficients[0, -1, 0], 0.01 * mass, 1e-12)


@pytest.mark.parametrize(
    "wall", [{"flux": "u^4"}, {"slope": "-u^4"}, {"robin": [2, 2, "2*u - 2*at(u, 1)^4"]}]
)
def test_a_radiating_end(wall):
    x = np.array([0.5, 0.98, 1.0])
    close(end(x, boundary=RADIATING | {"right": wall}), 1 + (RADIATING_END - 1) * x, 1e-8)


def test_a_wall_may_use_functions_definitions_and_series():
    keys = {
        "functions": {"law": lambda u: u**4},
        "define": {"loss": "law(u)"},
        "parameters": {"k": {"t": [0, 1, 5], "values": [0, 1, 1]}},
    }
    close(end(boundary=RADIATING | {"right": {"flux": "k*loss"}}, **keys), RADIATING_END, 1e-7)


def test_the_value_at_the_wall_converges_at_third_order():
    # The steady state is cosh(x).
    wall = {"flux": f"-{math.tanh(1) / math.cosh(1)!r}*u^2 + 3*(u - cosh(1))"}
    keys = {"boundary": {"left": "neumann", "right": wall}, "linear": "lap - 1", "initial": 1.5}
    errors = [abs(end(modes=n, t_final=12, **keys).item() - math.cosh(1)) for n in (8, 16)]
    assert errors[1] < min(errors[0] / 7, 1e-6)


def test_a_varying_diffusivity():
    # The flux q = −(1 + x)·u′ is the same everywhere, so u(1) = 1 − q·ln 2.
    right = brentq(lambda s: s - 1 + s**4 * math.log(2), 0, 1)
    close(end(boundary=RADIATING, linear="dx((1 + x)*dx(u))"), right, 1e-6)
    slope = {"left": {"value": 1}, "right": {"slope": "-u^4/2"}}
    close(end(boundary=slope, linear="dx((1 + x)*dx(u))"), right, 1e-6)


def test_a_slope_beside_a_nonlinear_diffusion():
    # u + u²/2 is linear in x, and its slope is (1 + u)·u′.
    right = brentq(lambda s: s + s**2 / 2 - 1.5 + (1 + s) * s**2, 0, 1)
    walls = {"left": {"value": 1}, "right": {"slope": "-u^2"}}
    for drift in ("lap(u^2/2 - u)", "dx((u - 1)*u_x)", "(u - 1)*u_xx + u_x^2"):
        close(end(boundary=walls, linear="2*lap", drift=drift, initial=1, steps=100), right, 1e-5)


@pytest.mark.parametrize(
    ("linear", "drift", "middle"),
    [
        ("2*lap", "lap(u^2/2 - u)", math.sqrt(2.5) - 1),
        ("2*lap", "dx((u - 1)*u_x)", math.sqrt(2.5) - 1),
        ("dx((1 + x)*u_x)", 0, math.log(4 / 3) / math.log(2)),
    ],
)
def test_a_value_beside_other_diffusions(linear, drift, middle):
    # The steady state has the value 1 on the left.
    walls = {"left": {"value": f"1 + (at(u, 0.5)^2 - {middle**2!r})/4"}, "right": {"value": 0}}
    got = end([0.0, 0.5], steps=100, boundary=walls, linear=linear, drift=drift)
    close(got, [1, middle], 2e-5)


BATH = {"fields": ["u", "c"], "linear": {"u": "lap"}, "initial": {"c": 1}}


@pytest.mark.parametrize(
    ("wall", "drift"),
    [
        ({"value": "c"}, "at(u_x, 0)"),
        ({"value": "c"}, "-integral(lap(u))"),
        ({"flux": "1000*(u - c)"}, "1000*at(u - c, 0)"),
    ],
)
def test_a_stirred_bath_shares_its_total_with_a_slab(wall, drift):
    walls = {"u": {"left": wall, "right": "neumann"}, "c": "neumann"}
    close(end([0.0, 1.0], steps=5, boundary=walls, drift={"c": drift}, **BATH), 0.5, 1e-5)


def test_a_ball_in_a_bath():
    # The ball holds ∫x²u, so a third of the bath's capacity.
    walls = {"u": {"left": "neumann", "right": {"value": "c"}}, "c": "neumann"}
    keys = BATH | {"linear": {"u": "dx(x^2*u_x)/x^2"}, "drift": {"c": "-at(u_x, 1)"}}
    close(end([0.0, 1.0], steps=5, boundary=walls, **keys), 0.75, 1e-5)


def test_a_bath_by_its_total():
    walls = {"left": {"value": "1 - integral(u)"}, "right": "neumann"}
    close(end([0.0, 1.0], boundary=walls), 0.5, 1e-5)


def test_a_scalar_in_the_source():
    got = end(boundary="neumann", drift={"u": "c", "c": "-c"}, **BATH)
    close(got[0], 1 - math.exp(-5), 1e-8)


def test_absorbing_ends():
    got = end(
        np.linspace(-5, 5, 101),
        modes=48,
        steps=15,
        fields=["u", "v"],
        domain=[-5, 5],
        boundary={"u": {"left": {"slope": "v"}, "right": {"slope": "-v"}}, "v": "neumann"},
        linear={"u": "v", "v": "lap(u)"},
        initial={"u": "exp(-x^2)"},
        t_final=15,
    )
    close(got[0], 0, 1e-5)


def test_absorbing_walls_of_a_strip():
    problem = ts.equation(
        fields=["u", "v"],
        domain=[[-5, 5], [0, 1]],
        boundary={
            "u": {"x": {"left": {"slope": "v"}, "right": {"slope": "-v"}}, "y": "neumann"},
            "v": "neumann",
        },
        linear={"u": "v", "v": "lap(u)"},
        initial={"u": "exp(-x^2)"},
        t_final=12,
    )
    close(ts.solve(problem, modes=[32, 1], dt=0.02).values()[0, -1, 0], 0, 1e-4)


def cahn_hilliard(wall, linear="-0.01*lap^2 - lap", drift="lap(u^3)"):
    walls = {"left": wall, "right": "neumann"}
    keys = {"linear": linear, "drift": drift, "initial": 0.8, "t_final": 0.5}
    problem = ts.equation(boundary=walls, **keys)
    return ts.solve(problem, modes=32, steps=2000)


@pytest.mark.parametrize(
    ("linear", "drift"),
    [
        ("-0.01*lap^2 - lap", "lap(u^3)"),
        ("-0.01*lap^2", "lap(u^3 - u)"),
        ("-0.01*lap^2 + 2*lap", "lap(u^3 - 3*u)"),
    ],
)
def test_cahn_hilliard_gains_what_flows_in(linear, drift):
    close(cahn_hilliard({"flux": -0.2}, linear, drift).values(MIDPOINTS)[0, -1].mean(), 0.9, 1e-6)


@pytest.mark.parametrize("wall", [{"slope": -0.5, "flux": 0}, {"slope": "-2*(1 - u^2)"}])
def test_a_wetting_wall_keeps_the_mass(wall):
    solution = cahn_hilliard(wall)
    close(solution.values(MIDPOINTS)[0, -1].mean(), 0.8, 1e-6)
    at_wall, beside, far = solution.values([0.0, 1e-6, 1.0])[0, -1].tolist()
    slope = -0.5 if "flux" in wall else -2 * (1 - at_wall**2)
    close((beside - at_wall) / 1e-6, slope, 0.01)

    # At rest, 0.01·u′²/2 is the free energy above its tangent at the far end.
    def energy(u):
        return u**4 / 4 - u**2 / 2 - (far**3 - far) * u

    close(energy(at_wall) - energy(far), 0.005 * slope**2, 1e-5)


def test_a_wall_of_a_square():
    # The steady state is 2 + cosh(πx)·cos(πy)/10.
    exact = "(2 + cosh(pi*x)*cos(pi*y)/10)"
    right = {"flux": f"u^2 - {exact}^2 - pi*sinh(pi)*cos(pi*y)/10"}
    walls = {"x": {"left": {"value": exact}, "right": right}, "y": "neumann"}
    problem = ts.equation(boundary=walls, initial=2, t_final=3)
    y = np.array([0.0, 0.3])
    got = ts.solve(problem, modes=8, steps=600).values([1.0], y)[0, -1, 0]
    close(got, 2 + math.cosh(math.pi) * np.cos(math.pi * y) / 10, 1e-4)


def test_all_walls_of_a_cube():
    problem = ts.equation(length=[1, 1, 1], boundary={"flux": "0.7*u"}, initial=1, t_final=0.5)
    robin = ts.equation(boundary={"robin": [0.7, 1, 0]}, initial=1, t_final=0.5)
    line = ts.solve(robin, modes=32, steps=1).values([0.0, 0.4])[0, -1]
    got = ts.solve(problem, modes=7, steps=200).values([0.0], [0.4], [1.0])[0, -1]
    close(got, line[0] ** 2 * line[1], 2e-4)


def test_complex_fields_and_values_for_each_path():
    k = torch.tensor([[0.0], [2.0], [500.0]], dtype=torch.float64)
    walls = {"left": {"value": 1}, "right": {"flux": "(1 + i)*k*u"}}
    problem = ts.equation(boundary=walls, parameters={"k": k}, complex=True, t_final=9)
    got = ts.solve(problem, modes=8, steps=2, paths=3).values([1.0])[:, -1]
    close(got, 1 / (1 + (1 + 1j) * k), 1e-8)


def test_the_gradient_of_a_wall():
    def at_wall(k):
        walls = {"left": {"value": 1}, "right": {"flux": "k*u^4 + k*u"}}
        problem = ts.equation(boundary=walls, parameters={"k": k}, initial=1, t_final=0.01)
        return ts.solve(problem, modes=6, steps=2, compile=False).values([1.0])

    k = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(at_wall, (k,), fast_mode=True)


def test_it_is_printed_fused_saved_and_resumed(tmp_path):
    problem = pickle.loads(pickle.dumps(ts.equation(boundary=RADIATING)))
    assert "outward flux u^4 on the right" in str(problem)
    whole = ts.solve(problem, modes=8, dt=0.01, compile=True)
    assert whole.compiled
    half = ts.equation(boundary=RADIATING, t_final=0.5)
    ts.solve(half, modes=8, dt=0.01, compile=False).save(tmp_path / "half.npz")
    rest = ts.solve(problem, modes=8, dt=0.01, start=ts.load(tmp_path / "half.npz"), compile=False)
    close(rest.values([1.0])[0, -1], whole.values([1.0])[0, -1], 1e-12)
    finer = ts.solve(problem, modes=16, steps=50, start=ts.load(tmp_path / "half.npz"))
    close(finer.values([1.0])[0, 0], rest.values([1.0])[0, 0], 1e-4)


@pytest.mark.parametrize(("initial", "steps"), [(1, 20), (0, 3)])
def test_a_stiff_wall_is_warned_of(initial, steps):
    with pytest.warns(ts.SPDEWarning, match="too stiff"):
        end(boundary=RADIATING, initial=initial, steps=steps)


def test_the_advised_steps_are_enough():
    keys = {"boundary": RADIATING | {"right": {"flux": "u^2"}}, "t_final": 20}
    with pytest.warns(ts.SPDEWarning, match="too stiff") as caught:
        end(steps=2, **keys)
    steps = int(re.search(r"Use about (\d+)", str(caught[0].message))[1])
    close(end(steps=steps, **keys), (math.sqrt(5) - 1) / 2, 1e-6)
    assert steps < 2000


def test_a_scheme_that_damps_the_wall_is_warned_of():
    with pytest.warns(ts.SPDEWarning, match="Leave the scheme out"):
        ts.solve(ts.equation(boundary=RADIATING), ts.Strang(), modes=16, steps=100)


@pytest.mark.parametrize("flux", ["u*dW", "u^3 + dW", "at(u, 0)*dW", "u*mean(u)*dW"])
def test_a_product_at_a_noisy_wall_is_warned_of(flux):
    walls = {"left": {"flux": flux}, "right": "neumann"}
    problem = ts.equation(boundary=walls, noise="scalar", diffusion=0, initial=1, t_final=1e-3)
    with pytest.warns(ts.SPDEWarning, match="has no limit"):
        ts.solve(problem, modes=8, steps=8, seed=1)


@pytest.mark.parametrize("flux", ["mean(u)*dW", "at(u, 0.5)*dW", "u*mean(u) + dW"])
def test_a_noisy_wall_may_multiply_by_what_is_read_elsewhere(flux):
    walls = {"left": {"flux": flux}, "right": "neumann"}
    problem = ts.equation(boundary=walls, noise="scalar", diffusion=0, initial=1, t_final=1e-3)
    ts.solve(problem, modes=8, steps=8, seed=1)


@pytest.mark.filterwarnings("ignore:.* misses the covariances")
def test_a_rough_noise_is_warned_of():
    problem = ts.equation(boundary={"flux": "dW"}, noise={"eigenvalues": "j^-0.5"}, diffusion=0)
    with pytest.warns(ts.SPDEWarning, match="too rough in space"):
        ts.solve(problem, modes=16, steps=4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"boundary": {"value": "dW"}, "noise": "scalar"}, "white noise the value at a wall"),
        ({"boundary": {"robin": [1, 0, "dW"]}, "noise": "scalar"}, "has no limit"),
        ({"boundary": {"flux": "dW"}, "noise": "white"}, "noise: scalar"),
        ({"boundary": {"flux": "dW"}}, "noise is missing"),
        ({"boundary": {"flux": "dW^2"}, "noise": "scalar"}, "not linear in the noise"),
        ({"boundary": {"slope": 1, "flux": 0}}, "fourth order"),
        ({"boundary": {"slope": "u"}, "linear": "-(-lap)^0.7"}, "no polynomial in lap"),
        ({"boundary": {"slope": "u"}, "drift": "u_xx^2"}, "only be a factor"),
        ({"boundary": {"value": "at(u, 0.5)"}, "drift": "u*u_xx"}, "only be a whole term"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(ts.InputError, match=re.escape(message)):
        ts.equation(**keys)
