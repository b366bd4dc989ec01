"""Data at the walls under linear parts of the fourth order, or of a fractional one."""

import numpy as np
import pytest
from solving import integral, last, solved

import torchspde as ts


@pytest.mark.parametrize(
    "linear",
    [
        "-u_xxxx - 2*u_xxyy - u_yyyy",
        "-u_xxxx - 3*u_xxyy - 5*u_yyyy",
        "u_xx + u_yy - u_xxyy - lap(u_xx)",
    ],
)
def test_a_harmonic_polynomial_is_steady_however_the_operator_is_spelled(linear):
    keys = {"length": [1, 1], "boundary": {"value": "y^2 - x^2"}, "initial": "y^2 - x^2"}
    plate = solved(modes=16, steps=1, linear=linear, **keys)
    assert last(plate, [0.3], [0.6]) == pytest.approx(0.27, abs=1e-3)


def test_a_fractional_power_that_is_spelled_by_axis():
    wall = ts.Value(lambda x: x[1] ** 2 - x[0] ** 2)
    square = ts.Box(ts.Segment(0, 1, wall, wall), ts.Segment(0, 1, wall, wall))
    problem = ts.SPDE(square, ts.Symbol(lambda dx, dy: -((-(dx**2) - dy**2) ** 0.75)), t_final=9)
    plate = ts.solve(problem, ts.ExponentialEuler(), modes=8, steps=1, compile=False)
    assert last(plate, [0.3], [0.6]) == pytest.approx(0.27, abs=1e-4)


NET_SLOPE = {"boundary": {"left": "neumann", "right": {"slope": 1}}, "initial": "x^2/2"}


@pytest.mark.parametrize("power", [0.25, 0.95])
def test_a_net_slope_is_refused_below_the_first_power(power):
    with pytest.raises(ts.InputError, match="do not add up to 0"):
        solved(linear=f"-(-lap)^{power}", **NET_SLOPE)
    balanced = solved(steps=1, linear=f"-(-lap)^{power}", boundary={"slope": "1 + t"}, initial="x")
    assert integral(balanced) == pytest.approx(0.5)


def test_a_net_slope_lets_nothing_in_above_the_first_power():
    assert integral(solved(steps=1, linear="-(-lap)^1.25", **NET_SLOPE)) == pytest.approx(1 / 6)


@pytest.mark.parametrize(
    ("linear", "drift"),
    [
        ("-0.01*lap^2 - lap", "lap(u^3)"),
        ("-0.01*lap^2 + 2*lap", "lap(u^3) - 3*lap(u)"),
        ("-0.01*u_xxxx - u_xx", "dx(3*u^2*u_x)"),
    ],
)
def test_cahn_hilliard_keeps_its_mass_at_a_wetting_wall(linear, drift):
    """At rest, the chemical potential is the same everywhere."""
    walls = {"left": {"slope": -0.5}, "right": {"slope": 0}}
    keys = {"boundary": walls, "linear": linear, "drift": drift, "initial": 0.8}
    rod = solved(modes=24, steps=400, t_final=0.8, **keys)
    assert integral(rod) == pytest.approx(0.8, abs=1e-6)
    x = np.array([0.1, 0.3, 0.8])
    below, u, above = (last(rod, x + shift) for shift in (-1e-3, 0, 1e-3))
    potential = u**3 - u - 0.01 * (below - 2 * u + above) / 1e-6
    assert np.ptp(potential) < 1e-3


def test_a_contact_angle_that_moves_on_a_rectangle():
    keys = {"length": [1, 2], "boundary": {"slope": "t*x*y"}, "linear": "lap - 0.1*lap^2"}
    plate = solved(ts.DFMM(), 8, 3, drift="lap(u^3)/9", t_final=0.1, **keys)
    x, weights = np.polynomial.legendre.leggauss(200)
    assert weights @ last(plate, (x + 1) / 2, x + 1) @ weights == pytest.approx(0, abs=2e-4)
