"""Steps that do not follow the drift, the noise or the data are warned of, with the true error."""

import math
import re

import pytest
import random_combinations as cases
import torch

import torchspde as ts

pytestmark = pytest.mark.filterwarnings("error::torchspde.SPDEWarning")

UNIFORM = {"boundary": "neumann"}
CIRCLE = {"boundary": "periodic", "linear": "1e-4*lap"}


def middle(steps, modes=8, paths=1, scheme=None, **keys):
    sizes = {"modes": modes, "steps": steps, "paths": paths}
    return ts.solve(ts.equation(**keys), scheme, compile=False, **sizes).values([0.5])[0, -1]


def said_error(cause, *arguments, **keys):
    with pytest.warns(ts.SPDEWarning, match=f"does not follow {cause}") as caught:
        middle(*arguments, **keys)
    [warning] = caught
    said = re.search(r"about (\d+)%", str(warning.message))
    return int(said[1]) / 100 if said else math.inf


@pytest.mark.parametrize("scheme", [None, ts.ExponentialEuler(), ts.ETDRK4()])
def test_an_unstable_drift(scheme):
    keys = {"drift": "12 - 12*u", "t_final": 100}
    assert said_error("how the drift", 10, scheme=scheme, **keys) > 1


def test_the_same_term_in_linear_is_right_and_quiet():
    value = middle(10, 32, linear="lap - 12", drift=12, t_final=100)
    assert value.item() == pytest.approx(1 - 1 / math.cosh(3**0.5), rel=1e-3)


def test_advection_that_explodes_only_in_fast_modes():
    keys = {"drift": "-u_x", "initial": "exp(sin(2*pi*x))", **CIRCLE}
    assert said_error("how the drift", 100, 129, **keys) > 1


def test_small_errors_of_a_linear_drift_add_up():
    keys = {"drift": "-u_x", "initial": "cos(2*pi*x)", **CIRCLE}
    middle(100, 5, **keys)
    error = abs((1 + 0.02j * math.pi) ** 100 - 1)
    said = said_error("how the drift", 100, 5, scheme=ts.ExponentialEuler(), **keys)
    assert said == pytest.approx(error, abs=0.01)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_damping_in_the_drift_spoils_the_variance_of_the_worst_path(dtype):
    rates = torch.tensor([[0.01], [1.0]])
    keys = {"drift": "-k*u", "noise": "scalar", "t_final": 10, "parameters": {"k": rates}}
    # Euler's variance is 1/(1 − kh/2) times the true one.
    with pytest.warns(ts.SPDEWarning, match="the variance is off by about 33%"):
        problem = ts.equation(**keys, **UNIFORM)
        ts.solve(problem, modes=2, steps=20, paths=2, dtype=dtype, compile=False)


@pytest.mark.parametrize("unit", [1e-18, 1.0, 1e18])
def test_a_field_that_gathers_a_fast_one_is_off_at_any_half_step(unit):
    keys = {"fields": ["u", "v"], "drift": {"v": f"{unit}*u"}, "diffusion": {"u": 1}}
    noise = {"u": {"eigenvalues": [1]}}
    said = said_error("how the drift", 20, paths=16, noise=noise, t_final=2e4, **keys)
    assert said == pytest.approx(1, abs=0.02)


def test_a_nonlinear_drift_that_overshoots_for_ever():
    keys = {"drift": "u - u^2", "initial": 0.9, "t_final": 100, **UNIFORM}
    assert said_error("how the drift", 40, 1, scheme=ts.ExponentialEuler(), **keys) > 0.15


def test_a_chaotic_run_is_quiet():
    keys = {"boundary": "periodic", "length": 32, "linear": "-lap - lap^2", "drift": "-u*u_x"}
    middle(300, 49, initial="0.01*cos(pi*x/16)*(1 + sin(pi*x/16))", t_final=75, **keys)


@pytest.mark.parametrize("rate", [-10, 5])
def test_noise_on_a_solution_that_decays_or_grows(rate):
    keys = {"linear": f"lap + {rate}", "diffusion": "0.1*u", "noise": "scalar", "initial": 1}
    z = 2 * rate / 10
    error = abs(-math.expm1(-z) / z - 1)
    assert said_error("noise that", 10, 2, **keys, **UNIFORM) == pytest.approx(error, rel=0.03)
    middle(10, 2, scheme=ts.Strang(), **keys, **UNIFORM)


@pytest.mark.parametrize("is_on", ["t < 0.3", "t <= 0.3", "t > 0.7", "t >= 0.7", "0.4 < t < 0.7"])
def test_a_source_that_switches_where_steps_meet_is_exact(is_on):
    assert middle(10, 2, drift=is_on, **UNIFORM).item() == pytest.approx(0.3, rel=1e-12)


def test_a_heater_that_is_switched_off_at_the_end_has_heated_until_then():
    assert middle(10, 32, drift="8*(t < 100)", t_final=100).item() == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(
    "keys",
    [
        {"drift": "0.31 < t < 0.32", **UNIFORM},
        {"drift": "cos(80*pi*t)", "initial": 1, **UNIFORM},
        {"diffusion": "0.31 < t < 0.32", "noise": "scalar", **UNIFORM},
        {"boundary": {"left": {"flux": "-(0.31 < t < 0.32)"}, "right": {"flux": 0}}},
        {"boundary": {"value": "0.91 < t < 0.94"}},
    ],
)
def test_data_that_change_between_the_stages(keys):
    assert said_error("a switch, a pulse", 20, **keys) > 0.2


@pytest.mark.parametrize("keys", [{"linear": "-u_x"}, {"linear": 0, "drift": "-u_x"}])
def test_a_lone_cosine_cannot_travel(keys):
    keys = {"boundary": "periodic", "initial": "cos(8*pi*x)", "t_final": 1 / 8, **keys}
    with pytest.warns(ts.SPDEWarning, match="has no sine.* modes=9"):
        middle(20, 8, **keys)
    assert middle(20, 9, **keys).item() == pytest.approx(-1, abs=1e-3)


def test_a_lone_cosine_needs_no_sine_under_even_derivatives():
    keys = {"boundary": "periodic", "complex": True, "linear": "i*lap", "initial": "cos(8*pi*x)"}
    middle(2, 8, **keys)


def test_wall_data_cannot_reach_a_field_without_diffusion():
    keys = {"parameters": {"D": 0}, "linear": "D*lap", "boundary": {"value": "5*t"}}
    with pytest.warns(ts.SPDEWarning, match="cannot reach the inside"):
        middle(4, 32, initial="sin(pi*x)", **keys)
    assert middle(4, 32, initial="sin(pi*x)", drift=5, **keys).item() == pytest.approx(6)


@pytest.mark.parametrize("seed", range(12))
def test_random_long_steps_are_right_and_quiet_or_warned_of(seed):
    case = cases.draw(seed, {cases.at_long_steps: 1})
    case.sizes["compile"] = False
    assert cases.judge(case).outcome in (cases.RIGHT, cases.WARNED), str(case)
