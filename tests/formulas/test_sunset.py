"""Φ⁴₃'s second constant, against sums over pairs of Fourier modes."""

import pickle

import numpy as np
import pytest
import torch
from sunset_sums import default_sunset, sunset_rates, sunset_sum

import torchspde as ts

DRIFT = "-g*wick(u^3) - 9*g^2*sunset*u"


def box(**changes):
    keys = {"boundary": ["periodic"] * 3, "noise": "white", "t_final": 2e-4, "drift": "sunset"}
    return ts.equation(**keys | changes)


def constant(problem, scheme=None, formula="mean(sunset)", **options):
    """What a functional reads."""
    options = {"modes": 5, "steps": 1, "paths": 2, "compile": False} | options
    found = ts.simulate(problem, scheme, functionals={"c": formula}, **options)
    return float(found.functionals["c"].mean[-1])


def in_drift(problem, scheme=None, **options):
    """For each path, the rate at which the drift `sunset` has raised the mean."""
    options = {"modes": 5, "steps": 1, "compile": False} | options
    solution = ts.solve(problem, scheme, **options)
    return solution.coefficients[:, -1].flatten(1)[:, 0] / solution.times[-1]


LIMIT = 4.892299e-4
# Noise without its constant mode, so that the mean of u moves by the drift alone.
WAVES = {"eigenvalues": "j1*j2*j3 > 1"}


@pytest.mark.parametrize(
    ("h", "value", "dtype"),
    [(2e-4, 4.785012e-4, "float64"), (2e-4, 4.785012e-4, "float32"), (1e-11, LIMIT, "float64")],
)
def test_the_known_values(h, value, dtype):
    assert default_sunset(sunset_rates(2), h) == pytest.approx(value, rel=2e-7)
    problem = box(t_final=h, drift=DRIFT, parameters={"g": 1})
    assert constant(problem, dtype=getattr(torch, dtype)) == pytest.approx(value, rel=3e-7)


def test_it_follows_the_box_the_linear_part_and_the_noise():
    problem = box(length=[1, 2, 1.5], linear="0.3*lap - 2", diffusion=1.5, t_final=1e-3)
    rates = 0.3 * sunset_rates(1, (1, 2, 1.5)) + 2
    wanted = 1.5**4 * default_sunset(rates, 1e-3, volume=3)
    assert constant(problem, modes=3) == pytest.approx(wanted, rel=1e-7)

    rates = sunset_rates(2)
    spectrum = np.exp(-rates / 100) * (sunset_rates(2) < 80)
    variance, decay = 0.5 * spectrum / rates, np.exp(-2e-4 * rates)
    wanted = sunset_sum(variance, decay, (1 - decay) / rates)
    problem = box(noise={"eigenvalues": "exp(-k^2/100)*(k^2 < 80)"})
    assert constant(problem, noise_modes=3) == pytest.approx(wanted, rel=1e-7)


def test_collocation_aliases_it():
    wanted = default_sunset(sunset_rates(2, points=5), 2e-4)
    assert constant(box(), quadrature="collocation") == pytest.approx(wanted, rel=1e-7)


def test_between_walls_it_is_that_of_the_mirrored_box():
    mirrored = default_sunset(sunset_rates(2, (2, 2, 2)), 2e-4, volume=8)
    assert constant(box(boundary=["neumann"] * 3), modes=3) == pytest.approx(mirrored, rel=1e-7)
    walls = box(boundary=["dirichlet"] * 3, drift=DRIFT, parameters={"g": 1})
    assert 0 < constant(walls, modes=2) < mirrored


class CrankNicolson(ts.Stepper):
    def prepare(self, eigenvalues, h):
        self.solve = self.multiplier(1 / (1 - h * eigenvalues / 2))

    def step(self, state, dW):
        y = state.y
        return self.solve(2 * y + self.h * self.F(state) + self.B.kick(state, dW)) - y


@pytest.mark.filterwarnings("ignore::torchspde.SPDEWarning")
def test_each_scheme_has_its_own():
    h = 0.01
    rates = sunset_rates(2)
    decay = np.exp(-h * rates)
    implicit = 1 / (1 + h * rates)
    halfway = 1 / (1 + h * rates / 2)
    known = [
        (ts.ExponentialMilstein(), default_sunset(rates, h)),
        (ts.ExponentialEuler(exact_convolution=True), default_sunset(rates, h)),
        (ts.DFMM(), sunset_sum(h * decay**2 / (1 - decay**2), decay, h * decay)),
        (ts.LinearImplicitEuler(), sunset_sum(h / (implicit**-2 - 1), implicit, h * implicit)),
        (CrankNicolson(), sunset_sum(0.5 / rates, 2 * halfway - 1, h * halfway)),
    ]
    for scheme, wanted in known:
        assert constant(box(t_final=h), scheme) == pytest.approx(wanted, rel=1e-7), scheme


@pytest.mark.filterwarnings("ignore::torchspde.SPDEWarning")
def test_stages_count_within_a_step_too():
    """Strang evaluates the drift before and after the noise, and the second sees the first."""
    h = 0.01
    rates = sunset_rates(2)
    decay = np.exp(-h * rates)
    before = h * decay**2 / (1 - decay**2)
    # From the stages of the last step, whose forces each act for h/2.
    earlier = sunset_sum(before, decay, h / 2 * decay) + sunset_sum(
        before + h, decay, h / 2 * decay
    )
    # The second stage is the first plus the noise and twice the first force.
    within = 2 * (before[0] * before[1] * h).sum()
    assert constant(box(t_final=h), ts.Strang()) == pytest.approx(earlier + within / 2, rel=1e-7)


@pytest.mark.parametrize("scheme", [ts.ETDRK4(exact_variance=True), ts.WagnerPlaten()], ids=repr)
def test_schemes_with_stages_have_the_same_limit(scheme):
    assert constant(box(t_final=1e-9), scheme) == pytest.approx(LIMIT, rel=1e-6)


def test_the_drift_has_it_for_each_path_and_with_gradients():
    sigma = torch.tensor([[1.0], [2.0], [0.0]], dtype=torch.float64, requires_grad=True)
    problem = box(diffusion="s", noise=WAVES, parameters={"s": sigma})
    found = in_drift(problem, paths=3)
    unit = default_sunset(sunset_rates(2), 2e-4)
    torch.testing.assert_close(found, unit * sigma[:, 0] ** 4, rtol=1e-7, atol=0)
    (slope,) = torch.autograd.grad(found.sum(), sigma)
    torch.testing.assert_close(slope, 4 * unit * sigma**3, rtol=1e-7, atol=0)


def test_gradients_pass_through_formulas_for_the_amplitude_and_the_linear_part():
    def final(temperature, nu):
        problem = box(
            linear="nu*lap",
            drift=DRIFT,
            diffusion="sqrt(2*T)",
            parameters={"T": temperature, "nu": nu, "g": 10},
            initial=1,
            t_final=0.005,
        )
        return ts.solve(problem, modes=3, steps=2, compile=False).coefficients[0, -1, 0, 0, 0]

    values = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (4.0, 0.7)]
    assert torch.autograd.gradcheck(final, values)


def test_a_kept_set_up_sees_another_step():
    problem = box(noise=WAVES, t_final=0.01)
    for t in (0.005, 0.0075):
        start = ts.solve(box(noise=WAVES, t_final=t), modes=5, steps=1, compile=False)
        span = 0.01 - t
        means = ts.solve(problem, modes=5, steps=1, start=start, compile=False).coefficients
        rate = (means[0, -1] - means[0, 0]).flatten()[0] / span
        assert float(rate) == pytest.approx(default_sunset(sunset_rates(2), span), rel=1e-7)


def test_it_fuses_prints_and_pickles():
    problem = box(drift=DRIFT, parameters={"g": 30}, initial=1, t_final=2e-3)
    assert "sunset*u" in str(problem)
    by_hand = box(drift=DRIFT, parameters={"g": 30, "sunset": 4.785012e-4}, initial=1, t_final=2e-3)
    wanted = ts.solve(by_hand, modes=5, steps=10, compile=False).coefficients
    found = ts.solve(pickle.loads(pickle.dumps(problem)), modes=5, steps=10, compile=True)
    assert found.compiled
    torch.testing.assert_close(found.coefficients, wanted, rtol=0, atol=1e-8)


def test_fields_share_it_or_are_named():
    unit = default_sunset(sunset_rates(2), 2e-4)
    keys = {"fields": ["u", "v"], "drift": {"u": "-wick(u^3)", "v": 0}}
    assert constant(box(**keys)) == pytest.approx(unit, rel=1e-7)
    unequal = box(**keys, diffusion={"u": 1, "v": 2})
    assert constant(unequal, formula="sunset(v)") == pytest.approx(16 * unit, rel=1e-7)
    with pytest.raises(ts.InputError, match=r"as in sunset\(u\)"):
        constant(unequal)


class Clipped(ts.Stepper):
    def step(self, state, dW):
        y = state.y + self.h * self.F(state) + self.B.kick(state, dW)
        return self.propagate(y.clamp(-2, 2))


@pytest.mark.parametrize(
    ("keys", "scheme", "message"),
    [
        ({"diffusion": "u"}, None, "sunset needs additive noise"),
        ({"linear": "lap + 50"}, None, "to the drift"),
        ({"diffusion": "sunset"}, None, "in the drift or in a functional"),
        ({"drift": "sunset(u^2)"}, None, r"as in sunset\(u\)"),
        ({"complex": True}, None, "for real fields"),
        ({"boundary": {"robin": [1, 1, 0]}}, None, "sines and cosines"),
        ({}, Clipped(), "not linear in each mode"),
    ],
)
def test_refusals(keys, scheme, message):
    with pytest.raises(ts.InputError, match=message):
        in_drift(box(**keys), scheme)


@pytest.mark.parametrize("modes", [11, 10])
def test_wick_fuses_in_three_dimensions(modes):
    problem = box(drift="-wick(u^3)", initial=1, t_final=0.01)
    fused, eager = (ts.solve(problem, modes=modes, steps=2, compile=c) for c in (True, False))
    assert fused.compiled
    torch.testing.assert_close(fused.coefficients, eager.coefficients, rtol=0, atol=1e-12)


def test_a_solution_has_that_of_its_own_step():
    problem = box(noise=WAVES, t_final=0.01, drift="100*sunset")
    for steps in (1, 64):
        found = ts.solve(problem, modes=5, steps=steps, compile=False)
        wanted = default_sunset(sunset_rates(2), 0.01 / steps)
        assert float(found.evaluate("sunset").max()) == pytest.approx(wanted, rel=1e-7)
        assert float(found.evaluate("mean(u)")[0, -1].max()) == pytest.approx(wanted, rel=1e-7)
