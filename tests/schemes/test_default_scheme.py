"""Runs that name no scheme. Any warning fails a test, so each of these is right without one."""

import math
import warnings

import pytest
import torch

import torchspde as ts

pytestmark = pytest.mark.filterwarnings("error::torchspde.SPDEWarning")

MILSTEIN = "ExponentialMilstein()"
EULER = "ExponentialEuler(exact_variance=True)"
ETDRK4 = "ETDRK4(exact_variance=True)"
STRANG = "Strang()"

RING = {"boundary": "periodic", "noise": {"eigenvalues": [0.1, 0.03, 0.03]}, "t_final": 0.01}
WAVE = {"fields": ["u", "v"], "linear": {"u": "v", "v": "lap(u)"}, "diffusion": {"v": 1}}
SCHROEDINGER = {"complex": True, "linear": "i*lap", "drift": "i*abs(u)^2*u"}
STRATONOVICH = {"calculus": "stratonovich"}
SHIFT = {"diffusion": "dx(u)*dW", "noise": "scalar"} | STRATONOVICH
CHOICES = [
    ({"diffusion": 0}, ETDRK4),
    ({"diffusion": 1}, EULER),
    ({"diffusion": 1, "drift": "-wick(u^3)"}, EULER),
    ({"diffusion": "u"}, MILSTEIN),
    ({"diffusion": "u", "linear": 0}, MILSTEIN),
    ({"diffusion": "u", "linear": "1e-9*lap"} | STRATONOVICH, MILSTEIN),
    ({"diffusion": "u", "linear": "-1e4*u"} | STRATONOVICH, MILSTEIN),
    ({"diffusion": "u", "linear": 0} | STRATONOVICH, STRANG),
    (SHIFT, STRANG),
    (SHIFT | {"drift": "cos(2*pi*x)"}, MILSTEIN),
    ({"diffusion": "dx(u*dW)"}, EULER),
    ({"diffusion": "dx(u*dW)", "linear": "lap(u) - u_x"}, ETDRK4),
    ({"diffusion": "integral(u)"}, EULER),
    ({"diffusion": "dx(u)*dW", "noise": "scalar"}, MILSTEIN),
    (WAVE | {"drift": {"v": "1 - sin(u)"}}, ETDRK4),
    (WAVE | {"drift": {"v": "-v^3"}}, STRANG),
    (WAVE | {"drift": {"v": "1 - v^3"}}, ETDRK4),
    (WAVE | {"drift": {"v": "-v"}, "diffusion": {"v": "u"}}, STRANG),
    (WAVE | {"diffusion": {"v": "u"}}, MILSTEIN),
    (SCHROEDINGER | {"diffusion": 1}, ETDRK4),
    (SCHROEDINGER | {"diffusion": "i*u"} | STRATONOVICH, STRANG),
    ({"linear": "-u_xxx", "drift": "-u*u_x", "diffusion": 1}, ETDRK4),
    ({"linear": "-u_xxx", "drift": "-u*u_x - u", "diffusion": 1}, STRANG),
    ({"linear": "lap(u) - u_x", "drift": "-u", "diffusion": 1}, ETDRK4),
]


def solved(problem, **sizes):
    return ts.solve(problem, compile=False, **sizes)


@pytest.mark.parametrize(("keys", "scheme"), CHOICES)
def test_the_rule_reads_the_equation_and_no_size(keys, scheme):
    problem = ts.equation(**RING | keys)
    assert [solved(problem, modes=n, steps=4 * n).scheme for n in (1, 3)] == [scheme] * 2


def test_a_cooling_fin_reaches_its_steady_state():
    keys = {"linear": "lap(u) - 400*u", "boundary": {"value": 1}, "t_final": 25}
    problem = ts.equation(diffusion="0.1*u", noise="scalar", **keys)
    mean = solved(problem, modes=64, steps=100, paths=16).values([0.1, 0.5])[:, -1].mean(0)
    assert mean.tolist() == pytest.approx([math.cosh(8) / math.cosh(10), 1e-4], abs=1e-3)


@pytest.mark.parametrize(
    ("keys", "right"), [({"drift": 8}, 1), ({"boundary": {"left": {"flux": -1}}}, 0.5)]
)
@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
def test_a_source_is_kept_at_long_steps(keys, right, calculus):
    problem = ts.equation(
        diffusion="0.01*u", noise="scalar", t_final=3600, calculus=calculus, **keys
    )
    middle = solved(problem, modes=16, steps=100).values([0.5])[0, -1].abs().item()
    assert middle == pytest.approx(right, rel=0.02)


@pytest.mark.parametrize(("b", "T"), [("cos(u)", 86400), ("u*(1 - u)", 1e9)])
def test_a_martingale_keeps_its_mean_in_any_unit_of_time(b, T):
    keys = {"boundary": "neumann", "linear": 0, "noise": "scalar", "initial": 0.5, "t_final": T}
    problem = ts.equation(diffusion=f"{b}/sqrt({T})", **keys)
    mean = solved(problem, modes=1, steps=32, paths=10000).coefficients[:, -1].mean().item()
    assert mean == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize(
    ("keys", "modes"),
    [
        ({"boundary": "periodic", "diffusion": "dx(sqrt(2*u)*dW)", "t_final": 0.2}, 33),
        ({"boundary": ["periodic"] * 2, "diffusion": "div(sqrt(2*u)*dW)", "t_final": 0.2}, 5),
    ],
)
def test_independent_particles_have_a_flat_structure_factor(keys, modes):
    problem = ts.equation(noise="white", initial=1e4, **keys)
    y = solved(problem, modes=modes, steps=8, paths=1500).coefficients[:, -1]
    structure_factor = y.var(0).flatten()[1:] / 1e4
    assert structure_factor.mean().item() == pytest.approx(1, abs=0.03)
    assert structure_factor[-4:].mean().item() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic"])
def test_conserved_white_noise_reaches_the_last_mode(boundary):
    problem = ts.equation(boundary=boundary, diffusion="dx(sqrt(2)*dW)", noise="white")
    with warnings.catch_warnings():
        # Next to an absorbing wall, the variance of the values is 5% off at these steps.
        warnings.filterwarnings("ignore", ".* misses the covariances")
        variances = solved(problem, modes=16, steps=2, paths=20000).coefficients[:, -1].var(0)
    assert variances[1:].tolist() == pytest.approx([1] * 15, abs=0.06)


@pytest.mark.parametrize("exchange", [0, "0.01*lap"])
def test_thermal_spins_keep_their_length_and_reach_boltzmanns_law(exchange):
    problem = ts.equation(
        fields=["a", "b", "c"],
        boundary="neumann",
        linear=exchange,
        drift={"a": "-b - a*c", "b": "a - b*c", "c": "a^2 + b^2"},
        diffusion={"a": "c*dW_b - b*dW_c", "b": "a*dW_c - c*dW_a", "c": "b*dW_a - a*dW_b"},
        noise="scalar",
        initial={"a": 1},
        t_final=3,
        **STRATONOVICH,
    )
    m = solved(problem, modes=1, dt=0.02, paths=1000).coefficients[:, -1, :, 0]
    assert m.norm(dim=1).mean().item() == pytest.approx(1, abs=0.01)
    assert m[:, 2].mean().item() == pytest.approx(1 / math.tanh(2) - 0.5, abs=0.04)


def test_a_stratonovich_potential_keeps_the_mass_of_modes_that_turn_fast():
    keys = {"diffusion": "i*u", "initial": "exp(8*i*pi*x)", "t_final": 1, "noise": "scalar"}
    problem = ts.equation(**RING | SCHROEDINGER | STRATONOVICH | keys)
    mass = solved(problem, modes=17, steps=64, paths=4).coefficients[:, -1].abs().square().sum(1)
    assert mass.tolist() == pytest.approx([1] * 4, abs=1e-3)


def test_a_damping_in_the_drift_acts_on_waves_that_turn_fast():
    keys = {"drift": {"v": "-v"}, "initial": {"v": "cos(16*pi*x)"}, "diffusion": 0, "t_final": 2}
    y = solved(ts.equation(**RING | WAVE | keys), modes=17, steps=21).coefficients[0, -1]
    energy = (16 * math.pi * y[0]).square().sum() + y[1].square().sum()
    assert energy.item() == pytest.approx(0.5 * math.exp(-2), rel=0.05)


def test_a_diffusion_without_a_derivative_runs():
    def outside_autograd(y):
        return torch.from_numpy(y.detach().numpy()).cos()[..., None]

    parts = (ts.Dirichlet(), ts.Laplacian(0.1), None, ts.GeneralDiffusion(outside_autograd))
    with_derivative = ts.GeneralDiffusion(lambda y: y.cos()[..., None])
    ours, right = (
        solved(ts.SPDE(*parts[:3], diffusion, ts.QWiener([1.0])), modes=3, steps=8).coefficients
        for diffusion in (parts[3], with_derivative)
    )
    assert torch.allclose(ours, right)


def test_results_say_what_ran(tmp_path):
    problem = ts.problems.reaction_diffusion()
    sizes = {"modes": 2, "steps": 16, "compile": False}
    solution = ts.Solver(problem, **sizes)()
    solution.save(tmp_path / "paths.npz")
    assert solution.scheme == ts.load(tmp_path / "paths.npz").scheme == MILSTEIN
    assert ts.solve(problem, ts.DFMM(tamed=True), **sizes).scheme == "DFMM(tamed=True)"

    dataset = ts.ml.SPDEDataset(problem, samples=2, saves=2, **sizes)
    assert dataset.scheme == ts.ml.compare({}, dataset, [(None, 2, 2)])[0].name == MILSTEIN
    assert ts.simulate(problem, paths=4, **sizes).solution.scheme == MILSTEIN
    study = ts.convergence_study(problem, modes=2, steps=[8, 16], paths=8, compile=False)
    assert {result.label for result in study.results} == {MILSTEIN}
    assert ts.theory.resolution(problem, modes=4) == ts.theory.resolution(problem, ts.RKS(), 4)


def test_an_expectation_takes_its_functional_in_the_place_of_a_scheme():
    problem = ts.equation(boundary="neumann", diffusion=0.1, noise="scalar")
    found = ts.expectation(problem, "u^2", tolerance=2e-3, modes=1, steps=1, compile=False)
    assert found.value == pytest.approx(0.01, abs=6e-3)
    with pytest.raises(ts.InputError, match="tolerance=0.1"):
        ts.expectation(problem, "u^2", 0.1)
    with pytest.raises(ts.InputError, match="Give a functional"):
        ts.expectation(problem)


@pytest.mark.parametrize("speed", [0.01, 3, 1000])
def test_proportional_noise_turns_with_its_mode(speed):
    """|u| is a geometric Brownian motion, however fast its phase turns."""
    problem = ts.equation(
        complex=True,
        linear=f"i*{speed}*lap",
        diffusion="0.4*u",
        noise="scalar",
        initial="sin(pi*x)",
    )
    increments = ts.BrownianPath(0).increments(paths=4, noise_modes=1, steps=32)
    size = solved(problem, modes=4, steps=32, increments=increments).values([0.5])[:, -1, 0].abs()
    torch.testing.assert_close(size, (0.4 * increments.sum((1, 2)) - 0.08).exp(), rtol=0.01, atol=0)


def test_a_source_holds_a_fast_wave_still():
    drift = "i*1000*pi^2*sin(pi*x) - 0.3*(abs(u)^2*u - sin(pi*x)^3)"
    problem = ts.equation(complex=True, linear="i*1000*lap", drift=drift, initial="sin(pi*x)")
    assert solved(problem, modes=4, steps=24).values([0.5])[0, -1].item() == pytest.approx(1)
