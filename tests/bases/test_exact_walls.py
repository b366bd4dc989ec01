"""What the walls' data add is exact in every scheme, however long the steps."""

import numpy as np
import pytest
import torch
from solving import integral, last, solved

import torchspde as ts


class Heun(ts.Stepper):
    def step(self, state, dW):
        h = self.h
        noise = self.B.kick(state, dW)
        drift = self.F(state)
        guess = ts.State(state.t + h, self.propagate(state.y + h * drift + noise))
        return self.propagate(state.y + h / 2 * drift + noise) + h / 2 * self.F(guess)


SCHEMES = [
    ts.DFMM(),
    ts.CDFM(propagator="implicit", tamed=True),
    ts.Strang(),
    ts.ExponentialEuler(tamed=True),
    ts.ETDRK4(),
    ts.WagnerPlaten(),
    Heun(),
]
each_scheme = pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
X = np.array([0.2, 0.5, 0.8])


@each_scheme
@pytest.mark.parametrize("quadrature", ["galerkin", "collocation"])
def test_a_cooling_fin_settles(scheme, quadrature):
    keys = {"linear": "lap(u) - 400*u", "boundary": {"value": 1}, "t_final": 25}
    fin = solved(scheme, 64, 4, quadrature=quadrature, **keys)
    assert last(fin, X) == pytest.approx(np.cosh(20 * (X - 0.5)) / np.cosh(10), abs=4e-4)


@pytest.mark.few_steps
@each_scheme
def test_drift_and_noise_see_the_whole_solution(scheme):
    """Both vanish at the steady state, but not at the lift or at the deviation from it."""
    steady = "cosh(2*x)/cosh(2)"
    keys = {"boundary": {"left": "neumann", "right": {"robin": [1, 1, "1 + 2*tanh(2)"]}}}
    keys |= {"drift": f"({steady})^3 - u^3", "diffusion": f"0.3*(u - {steady})", "noise": "scalar"}
    rod = solved(scheme, 24, 4, linear="lap - 4", initial=steady, **keys)
    assert last(rod, X) == pytest.approx(np.cosh(2 * X) / np.cosh(2), abs=5e-5)


@each_scheme
def test_a_wall_that_rises_for_an_hour(scheme):
    """u = t·p + q, where p″ = 4p, q″ = 4q + p, and q is 0 at the walls."""
    q = "(x*cosh(2*x) - sinh(2*x)/tanh(2))/4"
    keys = {"boundary": {"value": "t*sinh(2*x)"}, "linear": "lap - 4", "t_final": 3600}
    rod = solved(scheme, 64, 3, initial=q, **keys)
    assert last(rod, X) == pytest.approx(3600 * np.sinh(2 * X), abs=0.3)


@each_scheme
def test_a_flux_lets_in_its_mass(scheme):
    walls = {"left": {"flux": "-2*t"}, "right": {"slope": 0.5}}
    assert integral(solved(scheme, 8, 3, boundary=walls, t_final=30)) == pytest.approx(915)


def test_a_flux_settles_and_a_pulse_is_let_in_whole():
    rod = solved(ts.DFMM(), 64, 2, boundary={"left": {"flux": -1}}, t_final=3600)
    assert last(rod, X) == pytest.approx(1 - X, abs=2e-4)
    walls = {"left": {"flux": "-(t > 0) - (t >= 0.3)*(t < 0.5)*t"}, "right": "neumann"}
    assert integral(solved(ts.DFMM(), 4, 10, boundary=walls)) == pytest.approx(1.08)


@pytest.mark.parametrize("scheme", [ts.Strang(), ts.LinearImplicitEuler()], ids=repr)
def test_coupled_fields_whose_matrix_is_singular(scheme):
    """u settles as a fin does, and v sums it up."""
    keys = {"fields": ["u", "v"], "linear": {"u": "lap(u) - 4*u", "v": "u"}, "t_final": 50}
    keys |= {"initial": {"u": "cosh(2*x - 1)/cosh(1)"}}
    keys["boundary"] = {"u": {"value": 1}, "v": {"value": "t"}}
    u, v = last(solved(scheme, 32, 2, **keys), X)
    assert u == pytest.approx(np.cosh(2 * X - 1) / np.cosh(1), abs=1e-4)
    assert v == pytest.approx(50 * u, abs=1e-3)


def test_strang_keeps_order_two_under_moving_walls():
    keys = {"boundary": {"left": {"flux": "sin(3*t)"}, "right": {"slope": "t^2"}}}
    keys |= {"linear": "0.1*lap - 1", "drift": "-u^3", "initial": 1}
    fine = solved(ts.ETDRK4(), 4, 200, **keys).coefficients[0, -1]
    coarse, finer = (solved(ts.Strang(), 4, n, **keys).coefficients[0, -1] for n in (10, 20))
    assert (coarse - fine).norm() / (finer - fine).norm() == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize("value", ["g", "g*(1 + t)"])
def test_gradients_reach_the_response_where_it_is_zero(value):
    def values(rate, g):
        keys = {"parameters": {"r": rate, "g": g}, "linear": "lap - r", "drift": "-u^3"}
        return solved(ts.Strang(), 3, 2, boundary={"value": value}, **keys).values([0.3])

    inputs = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (0.0, 0.7)]
    assert torch.autograd.gradcheck(values, inputs, fast_mode=True)


def test_a_users_step_between_walls_with_data_runs_fused():
    keys = {"boundary": {"left": {"flux": "t"}, "right": {"slope": 1}}, "drift": "-u^3"}
    keys |= {"diffusion": "0.1*u", "noise": "scalar"}
    fused, eager = (solved(Heun(), 4, 10, compile=each, **keys) for each in (True, False))
    assert fused.compiled
    assert torch.allclose(fused.values(), eager.values(), atol=1e-12)


@pytest.mark.few_steps
def test_milstein_between_walls_that_rise():
    """The lift's change gets hφ₁(hA), and the rest of the step e^{Ah}."""
    h = 0.25
    increments = torch.tensor([[[0.3], [-0.2], [0.5], [0.1]]], dtype=torch.float64)
    keys = {"boundary": {"value": "1 + t"}, "drift": "1 - u", "diffusion": "u", "noise": "scalar"}
    rod = solved(ts.Milstein(), 1, 4, initial=1, increments=increments, **keys)
    one = np.sqrt(8) / np.pi
    decay = np.exp(-(np.pi**2) * h)
    y = 0.0
    for n, dW in enumerate(increments.flatten().tolist()):
        u = y + (1 + n * h) * one
        y = decay * (y + h * (one - u) + u * (dW + (dW**2 - h) / 2)) - (1 - decay) / np.pi**2 * one
    assert rod.coefficients[0, -1, 0].item() == pytest.approx(y, abs=1e-12)


def test_a_run_with_more_modes_goes_on_from_the_whole_of_the_old_lift():
    first = solved(modes=4, steps=1, boundary={"left": {"value": 1}}, t_final=5)
    cooling = ts.equation(t_final=5.001)
    later = ts.solve(cooling, ts.ExponentialEuler(), modes=64, steps=1, start=first, compile=False)
    k = np.pi * np.arange(1, 100)
    assert last(later, [0.05]) == pytest.approx((2 / k * np.exp(-(k**2) / 1000)) @ np.sin(0.05 * k))
