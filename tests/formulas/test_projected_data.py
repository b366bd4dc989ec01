"""Data that the grid does not resolve are projected, and what cannot be is warned of."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad

import torchspde as ts

SPIKE = "((abs(x - 0.3) < 0.002)/0.004)"
LOW, HIGH = 0.298, 0.302
MODES = {
    "neumann": lambda i, x: math.sqrt(2 if i else 1) * np.cos(i * math.pi * x),
    "dirichlet": lambda i, x: math.sqrt(2) * np.sin((i + 1) * math.pi * x),
    "periodic": lambda i, x: (
        math.sqrt(2 if i else 1)
        * (np.sin if i and i % 2 == 0 else np.cos)(2 * math.pi * ((i + 1) // 2) * x)
    ),
    "mixed": lambda i, x: math.sqrt(2) * np.sin((i + 0.5) * math.pi * x),
}


def over_spike(f):
    return quad(f, LOW, HIGH)[0] / (HIGH - LOW)


def equation(boundary="neumann", **keys):
    walls = {"left": "dirichlet", "right": "neumann"} if boundary == "mixed" else boundary
    return ts.equation(boundary=walls, linear=0, **keys)


def one_step(problem, modes=12, scheme=None, **options):
    """The coefficients before and after a step of length 1, for each path."""
    scheme = scheme or ts.ExponentialEuler()
    solution = ts.solve(problem, scheme, modes=modes, steps=1, compile=False, **options)
    return solution.coefficients.unbind(1)


def drift_of(problem, **options):
    before, after = one_step(problem, **options)
    return (after - before)[0]


def spike(x):
    return ((x - 0.3).abs() < 0.002) / 0.004


@pytest.mark.parametrize("quadrature", ["galerkin", "collocation"])
@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.few_steps
def test_a_narrow_source_has_its_exact_coefficients(boundary, quadrature):
    right = [over_spike(lambda x, i=i: MODES[boundary](i, x)) for i in range(12)]
    for drift in (SPIKE, f"cos(t)*{SPIKE} - u^3"):
        found = drift_of(equation(boundary, drift=drift), quadrature=quadrature)
        np.testing.assert_allclose(found, right, atol=1e-5)
    for initial in (SPIKE, spike):
        found, _ = one_step(equation(boundary, initial=initial), quadrature=quadrature)
        np.testing.assert_allclose(found[0], right, atol=1e-5)


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize(
    "drift", [f"{SPIKE}*u", "u*(x > 0.298)*(x < 0.302)/0.004", "where(0.298 < x < 0.302, 250*u, 0)"]
)
@pytest.mark.few_steps
def test_a_narrow_coefficient_has_its_exact_matrix(boundary, drift):
    mode = MODES[boundary]
    problem = equation(boundary, drift=drift, initial=ts.Coefficients([0.0] * 10 + [1.0]))
    right = [over_spike(lambda x, i=i: mode(i, x) * mode(10, x)) for i in range(12)]
    np.testing.assert_allclose(drift_of(problem), right, atol=1e-6)


@pytest.mark.parametrize("quadrature", ["galerkin", "collocation"])
@pytest.mark.few_steps
def test_a_narrow_exchange_keeps_its_rate_and_its_steady_state(quadrature):
    problem = equation(drift=f"{SPIKE}*sin(u)", initial=1)
    assert drift_of(problem, quadrature=quadrature)[0] == pytest.approx(math.sin(1))
    problem = equation(drift=f"{SPIKE} - {SPIKE}*u", initial=1)
    assert drift_of(problem, quadrature=quadrature).abs().max() < 1e-12


def test_a_narrow_sink_is_nowhere_a_source_under_collocation():
    problem = equation(drift=f"-0.01*{SPIKE}*u", initial=1)
    solution = ts.solve(problem, ts.ExponentialEuler(), modes=12, steps=1, quadrature="collocation")
    assert solution.values().max() < 1 + 1e-12


def test_a_narrow_profile_under_a_derivative():
    k = math.pi * np.arange(1, 13)
    right = -(k**2) * [over_spike(lambda x, i=i: MODES["dirichlet"](i, x)) for i in range(12)]
    np.testing.assert_allclose(
        drift_of(equation("dirichlet", drift=f"lap({SPIKE})")), right, atol=1e-3
    )
    right = -k * math.sqrt(2) * [over_spike(lambda x, k=k: np.cos(k * x)) for k in k]
    np.testing.assert_allclose(
        drift_of(equation("dirichlet", drift=f"dx({SPIKE})")), right, atol=1e-4
    )


@pytest.mark.parametrize(
    ("axes", "source", "mass"),
    [
        (1, "exp(-((x - 0.37)/1e-6)^2)", 1e-6 * math.sqrt(math.pi)),
        (1, "exp(-x/0.002)", 0.002),
        (1, "max(0, 1 - abs(x - 0.3)/1e-4)", 1e-4),
        (1, "1/sqrt(x)", 2),
        (1, "abs(sin(5*pi*x)) < 1e-4", 2e-4 / math.pi),
        (2, "(x - 0.3)^2 + (y - 0.6)^2 < 1e-6", math.pi * 1e-6),
        (2, "(abs(x - 0.3) < 0.001)*(0.5 < y < 0.502)", 4e-6),
        (3, "exp(-((x - 0.3)^2 + (y - 0.6)^2 + (z - 0.5)^2)/0.02^2)", (0.0004 * math.pi) ** 1.5),
    ],
)
def test_a_source_keeps_its_mass_however_narrow(axes, source, mass):
    problem = equation(domain=[[0, 1]] * axes, drift=source)
    assert drift_of(problem, modes=6).flatten()[0] == pytest.approx(mass, rel=3e-4)


def test_a_spike_in_a_table_and_a_python_source_keep_their_mass():
    table = ts.Table([0, 0.3, 0.30001, 0.30002, 1], [0, 0, 1e5, 0, 0])
    assert drift_of(equation(drift="w", parameters={"w": table}))[0] == pytest.approx(1)
    for source in (table, spike):
        problem = ts.SPDE(ts.Neumann(), ts.Laplacian(), ts.AffineDrift(source))
        assert drift_of(problem)[0] == pytest.approx(1)


def test_a_complex_source_on_a_shifted_domain():
    source = "exp(i*x)*(abs(x + 1.3) < 0.001)/0.002"
    problem = equation(domain=[-2, 2], complex=True, drift=source)
    assert complex(drift_of(problem)[0]) == pytest.approx(np.exp(-1.3j) / 2, rel=1e-5)


def test_each_path_has_a_source_of_its_own_and_gradients_reach_its_place():
    places = torch.tensor([[0.21], [0.47], [0.83]], dtype=torch.float64, requires_grad=True)
    source = "exp(-((x - a)/0.002)^2)/(0.002*sqrt(pi))"
    _, after = one_step(equation(drift=source, parameters={"a": places}), paths=3)
    a = places.detach()[:, 0]
    torch.testing.assert_close(after[:, 1], 2**0.5 * torch.cos(math.pi * a), atol=1e-4, rtol=0)
    (gradient,) = torch.autograd.grad(after[:, 1].sum(), places)
    right = -(2**0.5) * math.pi * torch.sin(math.pi * a)
    torch.testing.assert_close(gradient[:, 0], right, atol=1e-3, rtol=0)


@pytest.mark.parametrize("boundary", ["neumann", "dirichlet"])
@pytest.mark.parametrize("factor", [SPIKE, f"{SPIKE}*u"])
def test_a_narrow_factor_of_the_noise(boundary, factor):
    mode = MODES[boundary]
    keys = {"noise": "scalar", "initial": ts.Coefficients([1.0])}
    before, after = one_step(equation(boundary, diffusion="u", **keys), seed=1)
    increment = float((after - before)[0, 0])
    before, after = one_step(equation(boundary, diffusion=factor, **keys), seed=1)
    power = 1 if factor.endswith("u") else 0
    right = [over_spike(lambda x, i=i: mode(i, x) * mode(0, x) ** power) for i in range(12)]
    np.testing.assert_allclose((after - before)[0] / increment, right, atol=1e-6)


def test_the_stratonovich_correction_has_the_square_of_a_narrow_factor():
    keys = {"noise": "scalar", "initial": 1, "diffusion": f"0.01*{SPIKE}*u"}
    _, ito = one_step(equation(**keys), seed=1)
    _, stratonovich = one_step(equation(calculus="stratonovich", **keys), seed=1)
    assert (stratonovich - ito)[0, 0] == pytest.approx(0.01**2 / 0.004 / 2)


@pytest.mark.parametrize("boundary", ["neumann", "dirichlet", "periodic"])
@pytest.mark.few_steps
def test_integrals_and_functionals_with_a_narrow_weight(boundary):
    start = ts.Coefficients([0.0, 1.0])
    right = over_spike(lambda x: MODES[boundary](1, x) ** 2)
    problem = equation(boundary, drift=f"u*integral({SPIKE}*u^2)", initial=start)
    assert drift_of(problem)[1] == pytest.approx(right)
    functionals = {"plain": f"{SPIKE}*u^2", "root": f"sqrt(integral({SPIKE}*u^2))"}
    options = {"modes": 12, "steps": 1, "paths": 2, "functionals": functionals}
    found = ts.simulate(problem, ts.ExponentialEuler(), **options).functionals
    assert float(found["plain"].mean[0]) == pytest.approx(right)
    assert float(found["root"].mean[0]) == pytest.approx(math.sqrt(right))


@pytest.mark.parametrize(
    "profile",
    ["exp(x)", "x", "abs(x - 0.4)", "exp(-((x - 0.5)/0.08)^2)", "1/x", "1/(x + 1e-5)", "sin(9*x)"],
)
@pytest.mark.few_steps
def test_what_the_grid_resolves_keeps_its_samples(profile):
    x = (np.arange(48) + 0.5) / 48
    samples = eval(profile.replace("^", "**"), {"x": x, "exp": np.exp, "sin": np.sin})
    right = [np.mean(samples * MODES["neumann"](i, x)) for i in range(16)]
    found = drift_of(equation(drift=f"({profile})*u", initial=1), modes=16)
    np.testing.assert_allclose(found, right, atol=1e-12)


def test_a_function_that_reads_the_grid_keeps_its_samples():
    def one_cell(x):
        return ((x - 0.3).abs() == (x - 0.3).abs().min()) / (x[1] - x[0])

    assert one_step(equation(initial=one_cell))[0][0, 0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"drift": "exp(-((x - 0.2 - t/2)/0.004)^2)"}, "one that moves.*Use [0-9]+ modes"),
        ({"drift": f"tanh({SPIKE}*u)", "initial": 1}, "nonlinear function"),
        ({"diffusion": SPIKE, "noise": "white"}, "variance of so rough a noise"),
    ],
)
@pytest.mark.few_steps
def test_what_no_projection_mends_is_warned_of(keys, words):
    with pytest.warns(ts.SPDEWarning, match=words):
        one_step(equation(**keys))


def test_a_narrow_feature_in_a_python_drift_is_warned_of():
    drift = ts.PointwiseDrift(lambda t, x, u: spike(x) - u**3)
    with pytest.warns(ts.SPDEWarning, match="Python function.*Use [0-9]+ modes"):
        one_step(ts.SPDE(ts.Neumann(), ts.Laplacian(), drift))


@pytest.mark.parametrize("key", ["drift", "initial"])
def test_a_feature_between_the_points_of_a_mesh_is_warned_of(key):
    pytest.importorskip("skfem")
    source = "exp(-((x - 0.31)^2 + (y - 0.2)^2)/0.02^2)"
    problem = ts.equation(domain={"mesh": "disc", "refine": 3}, **{key: source})
    with pytest.warns(ts.SPDEWarning, match="too narrow for the mesh"):
        one_step(problem, modes=4)


def test_a_tiny_region_in_a_python_function_is_found_or_warned_of():
    def started_on_disc(radius):
        def disc(x):
            return ((x[0] - 0.3) ** 2 + (x[1] - 0.4) ** 2 < radius**2) / (math.pi * radius**2)

        problem = ts.SPDE(ts.Box(ts.Neumann(), ts.Neumann()), ts.Laplacian(), initial=disc)
        return one_step(problem, modes=4)[0][0, 0, 0]

    assert started_on_disc(0.004) == pytest.approx(1, rel=0.02)
    with pytest.warns(ts.SPDEWarning, match="same value at every point"):
        started_on_disc(1e-6)


def test_a_narrow_weight_in_a_functional_keeps_its_mass():
    problem = ts.equation(boundary="neumann", linear=0, initial=3)
    weighted = {"a": "u*(abs(x - 0.37) < 0.001)/0.002"}
    found = ts.simulate(problem, modes=4, steps=1, paths=1, functionals=weighted)
    assert found.functionals["a"].mean[-1] == pytest.approx(3, rel=1e-6)


@pytest.mark.parametrize("boundary", ["neumann", "dirichlet", "periodic"])
def test_a_narrow_source_in_a_plane_has_its_exact_coefficients(boundary):
    along = [over_spike(lambda x, i=i: MODES[boundary](i, x)) for i in range(12)]
    problem = equation([boundary] * 2, drift=f"{SPIKE}*{SPIKE.replace('x', 'y')}")
    np.testing.assert_allclose(drift_of(problem), np.outer(along, along), atol=1e-3)
