"""A drift that long steps average away on fast-turning modes."""

import math

import pytest

import torchspde as ts
from torchspde._multilevel.family import Family, Rung


def airy(**terms):
    return ts.equation(
        boundary="periodic", **{"linear": "-u_xxx", "initial": "cos(4*pi*x)"} | terms
    )


def share(problem, scheme, steps=16):
    family = Family(problem, scheme, "abs(u)^2", modes=5, compile=False)
    return family.averaged_share(Rung(5, steps))


@pytest.mark.parametrize(
    "scheme", [ts.ExponentialEuler(), ts.ETDRK4(), ts.WagnerPlaten()], ids=repr
)
def test_a_lost_damping_is_measured(scheme):
    """The mean square should fall by e^(−0.2), and stays as it is."""
    assert share(airy(drift="-0.1*u"), scheme) == pytest.approx(0.2, rel=0.02)


def test_nothing_is_lost_of_a_forcing_or_a_linear_part_or_in_short_steps():
    assert share(airy(drift="cos(4*pi*x)"), ts.ETDRK4()) < 1e-9
    assert share(airy(linear="-u_xxx - u"), ts.ETDRK4()) == 0
    assert share(airy(drift="-u"), ts.ETDRK4(), steps=2048) == 0
    assert share(airy(drift="-u"), ts.Strang()) == 0


def test_an_expectation_does_not_rest_on_steps_that_all_lose_the_drift():
    """No affordable step resolves this turning, so all runs agree on 1."""
    problem = ts.equation(
        complex=True, boundary="neumann", linear="1000003*i*u", drift="-u", initial=1
    )
    options = {"tolerance": 0.01, "modes": 1, "max_seconds": 0.1}
    with pytest.warns(ts.SPDEWarning, match="was not reached"):
        assert not ts.expectation(problem, ts.ExponentialEuler(), "abs(u)^2", **options).reached
    found = ts.expectation(problem, ts.Strang(), "abs(u)^2", **options)
    assert found.reached and found.value == pytest.approx(math.exp(-2), abs=0.01)


def test_a_solve_warns_of_it():
    with pytest.warns(ts.SPDEWarning, match="averages away"):
        ts.solve(airy(drift="-u"), ts.ETDRK4(), modes=5, steps=16, compile=False)


def test_an_estimate_says_that_it_cannot_see_it():
    problem = airy(drift="-u", initial="cos(8*pi*x)")
    with pytest.warns(ts.SPDEWarning, match="too low"):
        found = ts.estimate_errors(problem, ts.ETDRK4(), modes=9, steps=32)
    assert not found.resolved


@pytest.mark.parametrize(("start", "expected"), [(1, 0), (1.25, 0.05), (0, 0.2 / 2**0.5)])
def test_only_the_oscillation_about_a_held_state_loses_its_damping(start, expected):
    """u = 1 + (start − 1)e^{iωt}, and the second term should lose a tenth of its size."""
    keys = {"linear": "1000*i*u", "drift": "-1000*i - 0.1*(u - 1)", "initial": start}
    problem = ts.equation(complex=True, boundary="neumann", **keys)
    assert share(problem, ts.ETDRK4()) == pytest.approx(expected, abs=0.01)


def test_a_lost_shift_of_frequency_is_warned_of():
    """The phase of this plane wave should gain 0.1 from the drift, which is 10% of its size."""
    keys = {"linear": "25*i*lap", "drift": "0.1*i*abs(u)^2*u", "initial": "exp(2*i*pi*x)"}
    problem = ts.equation(complex=True, boundary="periodic", **keys)
    assert share(problem, ts.ETDRK4()) == pytest.approx(0.2, rel=0.05)
    with pytest.warns(ts.SPDEWarning, match="averages away"):
        ts.solve(problem, modes=5, steps=16, compile=False)
