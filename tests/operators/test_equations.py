"""Equations beyond the paper's, against closed forms."""

import itertools
import math

import numpy as np
import pytest
import torch
from helpers import equation, final

import torchspde as ts

KINDS = {
    ts.Dirichlet: lambda n, length: np.pi * np.arange(1, n + 1) / length,
    ts.Neumann: lambda n, length: np.pi * np.arange(n) / length,
    ts.Periodic: lambda n, length: 2 * np.pi * np.ceil(np.arange(n) / 2) / length,
}
BOXES = [(kind,) * d for kind, d in itertools.product(KINDS, (1, 2, 3))] + [tuple(KINDS)]
LENGTHS, MODES = (1.7, 0.6, 2.3), (4, 3, 3)
EXACT = ts.ExponentialEuler(exact_variance=True)


@pytest.mark.parametrize("kinds", BOXES, ids=lambda kinds: "-".join(k.__name__ for k in kinds))
def test_additive_heat_has_the_closed_form_mean_and_variance(kinds):
    modes, steps, t, nu, sigma = MODES[: len(kinds)], 4, 0.3, 0.2, 0.7
    axes = [KINDS[kind](n, length) for kind, n, length in zip(kinds, modes, LENGTHS, strict=False)]
    k2 = sum(k**2 for k in np.meshgrid(*axes, indexing="ij"))
    start = np.random.default_rng(0).normal(size=modes)
    problem = ts.SPDE(
        ts.Box(*(kind(length) for kind, length in zip(kinds, LENGTHS, strict=False))),
        ts.Laplacian(nu),
        diffusion=ts.AdditiveDiffusion(sigma),
        noise=ts.QWiener(ts.spectra.White()),
        initial=ts.Coefficients(start),
        t_final=t,
    )
    rate = np.maximum(2 * nu * k2, 1e-200)
    mean, variance = start * np.exp(-nu * k2 * t), sigma**2 * -np.expm1(-rate * t) / rate
    sampled = final(problem, EXACT, modes=modes, steps=steps, paths=4000).numpy()
    assert (abs(sampled.mean(0) - mean) < 4.5 * np.sqrt(variance / 4000)).all()
    assert (abs(sampled.var(0) / variance - 1) < 4.5 * math.sqrt(2 / 4000)).all()
    # The solution is linear in the noise, so unit impulses give its variance with no sampling.
    impulses = (
        torch.eye(steps, dtype=torch.float64)[(..., *[None] * len(modes))] * (t / steps) ** 0.5
    )
    responses = final(
        problem,
        EXACT,
        modes=modes,
        steps=steps,
        paths=steps,
        increments=impulses.expand(-1, -1, *modes),
    )
    np.testing.assert_allclose(((responses.numpy() - mean) ** 2).sum(0), variance, rtol=1e-10)


@pytest.mark.few_steps
def test_plain_exponential_euler_damps_rough_noise():
    problem = equation(linear=ts.Laplacian(), drift=None, diffusion=ts.AdditiveDiffusion())
    plain, exact = (
        final(problem, s, paths=50)[:, -1].std() for s in (ts.ExponentialEuler(), EXACT)
    )
    assert plain < 1e-6 * exact


@pytest.mark.parametrize(
    "drift",
    [
        ts.PointwiseDrift(lambda u: -(u**2) / 2, outer="dx"),
        ts.PointwiseDrift(lambda u, ux: -u * ux, derivatives=["dx"]),
    ],
)
@pytest.mark.parametrize("basis", [ts.Dirichlet(), ts.Periodic(2.0)], ids=str)
def test_burgers_matches_cole_hopf(basis, drift):
    def exact(t, x, nu=0.1):
        decay = math.exp(-nu * math.pi**2 * t)
        return (
            2
            * nu
            * math.pi
            * decay
            * torch.sin(math.pi * x)
            / (1.5 + decay * torch.cos(math.pi * x))
        )

    problem = ts.SPDE(basis, ts.Laplacian(0.1), drift, initial=lambda x: exact(0, x), t_final=0.25)
    x = torch.linspace(0, 1, 30, dtype=torch.float64)
    solution = ts.solve(problem, ts.ExponentialEuler(), modes=32, steps=500, compile=False)
    torch.testing.assert_close(solution.values(x)[0, -1], exact(0.25, x), rtol=0, atol=1e-4)


def vorticity(initial, nu, t_final):
    transport = ts.PointwiseDrift(
        lambda w, wx, wy, px, py: py * wx - px * wy,
        derivatives=["dx", "dy", "dx invlap", "dy invlap"],
    )
    box = ts.Box(*[ts.Periodic(2 * math.pi)] * 2)
    return ts.SPDE(box, ts.Laplacian(nu), transport, initial=initial, t_final=t_final)


def test_taylor_green_vortex_decays():
    problem = vorticity(lambda x: 2 * x[0].sin() * x[1].sin(), 0.05, 2.0)
    solution = ts.solve(problem, ts.ExponentialEuler(), modes=9, steps=50)
    x, y = solution.grid
    expected = 2 * torch.outer(x.sin(), y.sin()) * math.exp(-2 * 0.05 * 2)
    torch.testing.assert_close(solution.values()[0, -1], expected, rtol=0, atol=1e-12)


def test_vorticity_transport_has_the_right_sign():
    """The vortex's transport term vanishes, so it cannot show this."""
    problem = vorticity(lambda x: x[0].cos() + (2 * x[1]).cos(), 0.0, 1.0)
    solution = ts.solve(problem, ts.ExponentialEuler(), modes=7, steps=1)
    x, y = solution.grid
    torch.testing.assert_close(
        solution.values()[0].diff(dim=0)[0], 1.5 * torch.outer(x.sin(), (2 * y).sin())
    )


def test_cahn_hilliard_conserves_mass():
    problem = ts.SPDE(
        ts.Box(ts.Neumann(12.0), ts.Periodic(10.0)),
        ts.LaplacianFunction(lambda lap: -(lap**2) - lap),
        ts.PointwiseDrift(lambda u: u**3, outer="lap"),
        initial=ts.GaussianField(ts.spectra.Gaussian(1.0, 0.2), mean=0.1),
        t_final=15.0,
    )
    solution = ts.solve(problem, ts.ExponentialEuler(), modes=12, steps=600, paths=2, compile=False)
    start, end = solution.values().unbind(1)
    assert (end.std((1, 2)) > 2 * start.std((1, 2))).all()
    torch.testing.assert_close(end.mean((1, 2)), start.mean((1, 2)), rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    "diffusion", [ts.ProportionalDiffusion(0.8), ts.PointwiseDiffusion(lambda u: 0.8 * u)]
)
def test_stratonovich_geometric_noise(diffusion):
    parts = {"diffusion": diffusion, "noise": ts.ScalarWiener(), "initial": ts.Coefficients([1.0])}
    problem = equation(drift=None, calculus="stratonovich", **parts)
    beta = ts.BrownianPath(0).increments(paths=20, noise_modes=1, steps=1)[:, 0, 0]
    ours = final(problem, ts.DFMM(), modes=3, steps=512, paths=20)[:, 0]
    torch.testing.assert_close(ours, torch.exp(0.8 * beta - 0.01 * math.pi**2), rtol=5e-3, atol=0)


@pytest.mark.parametrize(
    ("linear", "rates"),
    [
        (ts.Laplacian(0.3, power=0.5, shift=1.0), lambda k: 1 - 0.3 * k),
        (ts.Laplacian(1e-3, power=2), lambda k: -1e-3 * k**4),
        (ts.LaplacianFunction(lambda lap: 0 * lap), lambda k: 0 * k),
    ],
)
def test_functions_of_the_laplacian_with_zero_and_growing_modes(linear, rates):
    problem = ts.SPDE(ts.Neumann(), linear, ts.AffineDrift(2.0), initial=ts.Coefficients([1.0] * 4))
    rate = rates(np.pi * np.arange(4))
    expected = np.exp(rate)
    expected[0] += 2 * (np.expm1(rate[0]) / rate[0] if rate[0] else 1)
    np.testing.assert_allclose(
        final(problem, ts.ExponentialEuler(), modes=4)[0], expected, rtol=1e-12
    )


@pytest.mark.parametrize(
    ("shift", "drift"),
    [(-1.0, None), (0.0, ts.AffineDrift(0, -1)), (0.0, ts.PointwiseDrift(lambda u: -u))],
)
def test_nonzero_dirichlet_values_reach_the_steady_state(shift, drift):
    problem = ts.SPDE(
        ts.Dirichlet(2.0, left=1.0, right=3.0), ts.Laplacian(shift=shift), drift, t_final=8.0
    )
    x = torch.linspace(0, 2, 9, dtype=torch.float64)
    steady = ((2 - x).sinh() + 3 * x.sinh()) / math.sinh(2)
    values = ts.solve(problem, ts.ExponentialEuler(), modes=48, steps=80).values(x)[0, -1]
    torch.testing.assert_close(values, steady, rtol=0, atol=2e-4)


def test_time_dependent_drift_and_saved_times():
    problem = ts.SPDE(
        ts.Neumann(), ts.Laplacian(), ts.PointwiseDrift(lambda t, x, u: t), t_final=2.0
    )
    solution = ts.solve(problem, ts.ExponentialEuler(), modes=2, steps=50, save_every=20)
    assert solution.times.tolist() == pytest.approx([0, 0.8, 1.6, 2])
    torch.testing.assert_close(
        solution.values([0.3])[0, :, 0], solution.times * (solution.times - 0.04) / 2
    )


def test_taming_stops_a_superlinear_drift_from_exploding():
    problem = equation(drift=ts.PointwiseDrift(lambda u: -(u**3)), initial=20.0)
    with pytest.raises(ts.NonFiniteError):
        final(problem, ts.DFMM(), steps=64)
    assert final(problem, ts.DFMM(tamed=True), steps=64).abs().max() < 3


def test_each_field_of_a_system_has_its_own_diffusivity_and_noise():
    noises = [ts.QWiener([0.5, 0.0, 2.0]), ts.ScalarWiener(3.0)]
    parts = {"basis": ts.Neumann(), "drift": None, "diffusion": ts.AdditiveDiffusion([1.0, 2.0])}
    problem = equation(fields=2, linear=ts.Laplacian([0.1, 0.2]), noise=noises, **parts)
    beta = ts.BrownianPath(0).increments(paths=3, noise_modes=3, steps=1, fields=2)[:, 0]
    scales = [[0.5**0.5, 0, 2**0.5 * math.exp(-0.4 * math.pi**2)], [2 * 3**0.5, 0, 0]]
    expected = beta * torch.tensor(scales, dtype=torch.float64)
    torch.testing.assert_close(final(problem, modes=3, steps=1), expected)


def test_a_random_initial_value_is_addressed_like_the_noise():
    problem = equation(initial=ts.GaussianField(lambda j: 4 * j**-2.0))
    many, one = (
        ts.solve(problem, ts.RKS(), modes=modes, steps=1, paths=paths).coefficients[:, 0]
        for modes, paths in ((4, 3000), (9, range(17, 18)))
    )
    torch.testing.assert_close(one[0, :4], many[17])
    assert many.std(0).tolist() == pytest.approx([2, 1, 2 / 3, 0.5], rel=0.06)
    beta = ts.BrownianPath(0).increments(paths=3000, noise_modes=4, steps=1)[:, 0]
    assert (beta * many).mean().abs() < 0.05


@pytest.mark.parametrize("length", [1.0, 256.0])
def test_taming_does_not_grow_with_the_domain(length):
    box, drift = ts.Box(*[ts.Periodic(length)] * 2), ts.PointwiseDrift(lambda u: u - u**3)
    problem = ts.SPDE(box, ts.Laplacian(), drift, initial=0.1, t_final=2.0)
    solution = ts.solve(problem, ts.ExponentialEuler(tamed=True), modes=3, steps=200)
    exact = (1 + 99 * math.exp(-4)) ** -0.5
    assert solution.values()[0, -1, 0, 0].item() == pytest.approx(exact, abs=5e-3)


def impulse_variance(problem, scheme, modes, steps, **options):
    """The solution for each unit of noise alone. Their squares sum to the variance."""
    size = steps * modes
    impulses = torch.eye(size, dtype=torch.float64).reshape(size, steps, modes) / steps**0.5
    return ts.solve(problem, scheme, modes=modes, steps=steps, increments=impulses, **options)


@pytest.mark.parametrize("quadrature", ["galerkin", "collocation"])
@pytest.mark.parametrize("sigma", [lambda t: torch.exp(-t / 10), lambda t, x: torch.exp(-t / 10)])
def test_additive_noise_that_depends_on_time(sigma, quadrature):
    white = {"diffusion": ts.AdditiveDiffusion(sigma), "noise": ts.QWiener(ts.spectra.White())}
    problem = equation(linear=ts.Laplacian(), drift=None, **white)
    responses = impulse_variance(problem, EXACT, 16, 32, quadrature=quadrature, compile=False)
    rates = 2 * (np.pi * np.arange(1, 17)) ** 2
    expected = (math.exp(-0.2) - np.exp(-rates)) / (rates - 0.2)
    np.testing.assert_allclose(responses.coefficients[:, -1].square().sum(0), expected, rtol=7e-3)


def test_exact_variance_says_how_wrong_it_is_when_noise_mixes_modes():
    def bump(x):
        return torch.exp(-(((x - 0.3) / 0.05) ** 2))

    white = {"diffusion": ts.AdditiveDiffusion(bump), "noise": ts.QWiener(ts.spectra.White())}
    problem, basis = equation(linear=ts.Laplacian(), drift=None, **white), ts.Dirichlet()
    x, rates = (np.arange(4000) + 0.5) / 4000, (np.pi * np.arange(1, 33)) ** 2
    columns = (
        basis.functions(x, 32).T * bump(torch.tensor(x)).numpy() @ basis.functions(x, 32) / 4000
    )
    pairs, (at_point,) = rates[:, None] + rates, basis.functions(np.array([0.3]), 32)
    true = at_point @ (columns @ columns.T * -np.expm1(-pairs) / pairs) @ at_point
    with pytest.warns(ts.SPDEWarning, match="the variance at a point") as caught:
        ours = impulse_variance(problem, EXACT, 32, 16).values([0.3])[:, -1].square().sum().item()
    said = float(str(caught[0].message).split("up to ")[1].split("%")[0])
    assert ours / true == pytest.approx(1.44, abs=0.02) == 1 + said / 100
    final(problem, EXACT, modes=32, steps=2048, paths=1)
