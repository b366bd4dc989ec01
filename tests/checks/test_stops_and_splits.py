"""Long steps are judged in runs with `stop`, and in the fast modes of a split coefficient."""

import re

import pytest
import torch

import torchspde as ts

pytestmark = pytest.mark.filterwarnings("error::torchspde.SPDEWarning")

DRIFT = "how the drift reacts"


def point(drift, **keys):
    return ts.equation(boundary="neumann", drift=drift, noise="scalar", t_final=4, **keys)


def solve(problem, dt, stop, paths=200):
    return ts.solve(problem, modes=1, dt=dt, paths=paths, stop=stop, seed=0, compile=False)


@pytest.mark.parametrize("stop", ["abs(u) > 100", "u > 0.8", "u > 0.1", "t > 2"])
def test_a_stop_does_not_silence_the_warning(stop):
    """Euler's step doubles the variance at λh = −1."""
    with pytest.warns(ts.SPDEWarning, match=f"steps=20, .*{DRIFT}.*variance is off by about 10.%"):
        solve(point("-5*u"), 0.2, stop)
    solve(point("-5*u"), 0.01, stop)


def test_a_nonlinear_drift_is_judged_though_all_paths_stop():
    problem = point("5*(u - u^3)", initial=-1, diffusion=0.3)
    with pytest.warns(ts.SPDEWarning, match=DRIFT):
        solve(problem, 0.1, "u > -0.95 or t > 3")
    solve(problem, 0.01, "u > -0.95 or t > 3")


def test_the_paths_that_stop_are_judged_with_their_own_parameters():
    rates = torch.tensor([[0.01], [5.0]])
    problem = point("-a*u", parameters={"a": rates}, initial=1, diffusion=0.01)
    with pytest.warns(ts.SPDEWarning, match=DRIFT):
        solve(problem, 0.2, "u < 0.5", paths=2)


def test_an_explosion_at_the_stop_is_not_blamed():
    solution = solve(point("u^2", initial=1, diffusion=0.01), 0.005, "u > 1e6", paths=4)
    assert solution.stop_times.mean().item() == pytest.approx(1, abs=0.07)


def test_nothing_after_the_stop_is_blamed():
    """Euler's step misses 33% of e^{5t} at t = 4, but only 1% where it reaches 2."""
    growth = point("5*u", initial=1, diffusion=0.01)
    solve(growth, 0.008, "u > 2")
    solve(growth, 0.008, "u > 0")


def thin_film(factor, dt):
    problem = ts.equation(
        boundary="periodic",
        length=20,
        linear=f"-{factor}*lap(lap(u))",
        drift=f"{factor - 1}*lap(lap(u))",
        diffusion="dx(dW)",
        noise="white",
        t_final=20 * dt,
    )
    return ts.solve(problem, modes=33, dt=dt, paths=500, seed=0, compile=False)


@pytest.mark.parametrize("factor", [1.5, 3])
def test_a_split_coefficient_is_warned_of_with_its_loss(factor):
    with pytest.warns(ts.SPDEWarning, match="variance of the fastest modes") as caught:
        k, spectrum = thin_film(factor, 0.01).structure_factor()
    told = int(re.search(r"modes is off by about (\d+)%", str(caught[0].message))[1]) / 100
    assert told == pytest.approx(1 - factor / (2 * factor - 1), abs=0.01)
    assert 1 - (2 * k**2 * spectrum)[-4:].mean().item() == pytest.approx(told, abs=0.05)


@pytest.mark.parametrize(("factor", "dt"), [(1.02, 0.01), (1.5, 1e-4)])
def test_a_close_coefficient_or_short_steps_are_not(factor, dt):
    thin_film(factor, dt)
