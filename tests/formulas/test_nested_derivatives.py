"""Derivatives of expressions in every key, against derivatives that are worked out by hand."""

import math
import pickle

import numpy as np
import pytest
import torch
from right_hand_side import drift_of
from scipy.integrate import solve_ivp

import torchspde as ts
from torchspde._operators.facts import facts_of
from torchspde._storage.fingerprint import fingerprint

RING = {"boundary": "periodic", "length": "2*pi"}
WAVE = RING | {"initial": "sin(x + 0.1) + 0.3"}
SINE = {"length": "pi", "initial": "sin(x)"}
PAIR = RING | {"fields": ["u", "v"], "initial": {"u": "sin(x)", "v": "cos(2*x)"}}
TORUS = {"boundary": ["periodic"] * 2, "length": "2*pi", "initial": "sin(x)*cos(y) + cos(2*y)"}
COMPLEX = RING | {"complex": True, "initial": "2*exp(i*x) + 0.5"}
TABLE = {"parameters": {"r": {"x": [0, 1, math.pi], "values": [0, 2, 2]}}}
EULER = ts.ExponentialEuler()


def assert_same_drift(text, by_hand, keys, **options):
    ours, right = (drift_of(f, **keys, **options).coefficients[:, -1] for f in (text, by_hand))
    assert right.abs().max() > 1e-3
    torch.testing.assert_close(ours, right, rtol=0, atol=1e-10 * right.abs().max().item())


@pytest.mark.parametrize(
    ("text", "by_hand", "keys"),
    [
        ("x*dx(u^2)", "x*sin(2*x)", SINE),
        ("u*dx(2*u)", "sin(2*x)", SINE),
        ("lap(lap(u^3))", "(3*sin(x) - 81*sin(3*x))/4", SINE),
        ({"u": "dx(u + v)^2"}, {"u": "(cos(x) - 2*sin(2*x))^2"}, PAIR),
        ("dx(u*dx(u^3 - lap(u)))", "dx(3*u^3*u_x - u*u_xxx)", WAVE),
        ("-dx(u^3*dx(u_xx - 0.1/(2 + u)^3))", "-dx(u^3*(u_xxx + 0.3*u_x/(2 + u)^4))", WAVE),
        ("-div(u*grad(u^2))", "-dx(2*u^2*u_x) - dy(2*u^2*u_y)", TORUS),
        ("u*div(grad(u) - u*grad(u))", "u*((1 - u)*lap(u) - u_x^2 - u_y^2)", TORUS),
        ("u*dx(abs(u) + max(u, 0) - min(u, 0))", "2*abs(u)*u_x", WAVE),
        ("u*dx(sqrt(max(u, 0)))", "sqrt(max(u, 0))*u_x/2", WAVE),
        ("u*lap(abs(u)^3)", "u*(6*abs(u)*u_x^2 + 3*u*abs(u)*u_xx)", WAVE),
        ("u*dx(dx(max(u, 0)^2))", "(u > 0)*2*u*(u_x^2 + u*u_xx)", WAVE),
        ("u*dx(where(u > 1, u^2, 1) + (u < 0)*u)", "u*u_x*(2*u*(u > 1) + (u < 0))", WAVE),
        ("u*dx((1 < x < 2)*sin(pi*x))", "u*(1 < x < 2)*pi*cos(pi*x)", WAVE),
        ("u*dy((x < 1)*u) + u*dx((t < 1)*u)", "u*u_y*(x < 1) + u*u_x", TORUS),
        ("u*dx(u*integral(dx(u^2)^2))", "u*u_x*pi", RING | {"initial": "sin(x)"}),
        ("u*dx(r*u)", "u*(r*u_x + 2*(x < 1)*u)", SINE | TABLE),
        ("u*dx(abs(u)^2 + conj(u)^2)", "u*(-2*sin(x) + 2*conj(u*u_x))", COMPLEX),
        ("u*dx(abs(u) + arg(u))", "u*(-sin(x)/abs(u) + (4 + cos(x))/abs(u)^2)", COMPLEX),
        ("u*dx(re(u) + 2*im(i*u^2))", "u*(re(u_x) + 4*re(u*u_x))", COMPLEX),
        ("invlap(u^2)", "cos(2*x)/8", RING | {"initial": "sin(x)"}),
        ("u*dx(invlap(u^2))", "-sin(x)*sin(2*x)/4", RING | {"initial": "sin(x)"}),
        ("invlap(invlap(u^2)*integral(u^2))", "-pi*cos(2*x)/32", RING | {"initial": "sin(x)"}),
        ("invlap(u^2)", "-exp(2*i*x) - 2*exp(i*x)", COMPLEX),
        ({"v": "invlap(dx(u^2) + v)"}, {"v": "-(sin(2*x) + cos(2*x))/4"}, PAIR),
    ],
)
def test_a_drift_is_its_derivative_by_hand(text, by_hand, keys):
    assert_same_drift(text, by_hand, keys, modes=32)


def test_a_second_derivative_that_is_not_zero_at_the_walls():
    # The sine series of 2 cos 2x has only odd terms.
    right = math.sqrt(2 / math.pi) * np.array([-4 / 3, 0, 12 / 5, 0])
    ours = drift_of("dx(dx(u^2))", 32, **SINE).coefficients[0, -1, :4]
    np.testing.assert_allclose(ours, right, atol=1e-4)


def test_invlap_solves_with_the_walls_but_without_their_data():
    x = np.array([0.5, 1.0, 2.5])
    parabola = x * (math.pi - x) / 2
    ours = drift_of("invlap(u - 1)", 64, **SINE).values(x)[0, -1]
    np.testing.assert_allclose(ours, parabola - np.sin(x), atol=1e-4)
    raised = {"length": "pi", "boundary": {"value": 1}, "initial": "1 + sin(x)"}
    for text in ("invlap(u)", "invlap(1*u)"):
        ours = drift_of(text, 64, **raised).values(x)[0, -1] - 1
        np.testing.assert_allclose(ours, -parabola - np.sin(x), atol=1e-4)


def test_invlap_has_the_walls_of_the_fields_in_it():
    keys = {"fields": ["u", "v"], "boundary": {"v": "neumann"}, "length": "pi"}
    keys["initial"] = {"v": "cos(x)"}
    assert_same_drift({"u": "dx(invlap(v^2))"}, {"u": "sin(2*x)/4"}, keys)
    with pytest.raises(ts.InputError, match="which walls"):
        ts.equation(**keys, drift="invlap(u*v)")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("u*dx(sign(u))", "jump at sign"),
        ("u*dx(dx(abs(u)))", "delta function"),
        ("u*lap(max(u, 0))", "delta function"),
        ("u*dx(where(x < 1, u, 2*u))", "jump at x < 1"),
        ("u*dx((u > 0)*(x > 2000))", "delta function"),
        ("u*dx(u + 1e-9*(x < 1))", "delta function"),
        ("u*dx((x < 1)*(2*x < 2))", "delta function"),
        ("u*lap(r)", "the table r"),
        ("u*grad(u)", "only div can take"),
        ("div(u)", "only div can take"),
        ("div(grad(u)^2)", "only div can take"),
    ],
)
def test_what_has_no_value_is_refused(text, message):
    with pytest.raises(ts.InputError, match=message):
        ts.equation(**SINE, **TABLE, drift=text)


def test_a_jump_may_be_differentiated_as_a_whole_term():
    """(x < 1)″ = −δ′(x − 1), whose coefficients are the modes' slopes at 1."""
    ours = drift_of("dx(dx(x < 1))", 256, length="pi", boundary="neumann").coefficients[0, -1, :3]
    n = np.arange(3)
    np.testing.assert_allclose(ours, -math.sqrt(2 / math.pi) * n * np.sin(n), atol=0.01)


def test_a_mesh_says_which_derivatives_it_lacks():
    disc = {"domain": {"mesh": "disc", "refine": 2}}
    with pytest.raises(ts.InputError, match="no other third ones"):
        drift_of("u*dx(dx(dx(u^2)))", 4, **disc)
    with pytest.raises(ts.InputError, match="Say what crosses the wall"):
        drift_of("lap(lap(u^3))", 4, **disc, boundary="neumann")


@pytest.mark.parametrize("text", ["dx(u*dx(u^3 - lap(u)))", "lap(x*lap(u^3))", "dx(dx(x*u^2))"])
def test_a_closed_wall_keeps_the_mass(text):
    solution = drift_of(text, boundary={"flux": 0}, initial="1 + x^2")
    change = solution.coefficients[0, -1]
    assert change[0].abs() < 1e-12 * change.abs().max()


def test_a_deep_derivative_takes_few_operations():
    text = "u*" + "dx(" * 10 + "exp(u)" + ")" * 10
    x = np.arange(64) * 2 * math.pi / 64
    u = np.sin(x) / 2
    # Higher harmonics are only rounding, which ten derivatives would blow up.
    k = np.where(np.arange(33) < 15, np.arange(33), 0)
    right = np.fft.rfft(u * np.fft.irfft(-(k**10.0) * np.fft.rfft(np.exp(u)))) / 64
    ours = drift_of(text, 9, **RING, initial="sin(x)/2").coefficients[0, -1, 0].item()
    assert ours == pytest.approx(right[0].real * math.sqrt(2 * math.pi), rel=1e-7)
    lowered = ts.equation(**RING, drift=text).drift[0].function._lowered
    assert len(list(ts._formulas.tree.walk(*lowered.trees))) < 1000


def spectral_slope(values):
    k = np.fft.fftfreq(len(values), 1 / len(values))
    return np.fft.ifft(1j * np.where(2 * abs(k) < len(values), k, 0) * np.fft.fft(values)).real


@pytest.mark.parametrize(
    ("drift", "flux"),
    [
        ("-dx(u^3*dx(u_xx - 0.1/u^3))", lambda u, d: -(u**3) * d(d(d(u)) - 0.1 / u**3)),
        ("dx(u*dx(u^3 - u - lap(u)))", lambda u, d: u * d(u**3 - u - d(d(u)))),
    ],
    ids=["thin film", "Cahn-Hilliard with a mobility"],
)
def test_a_run_agrees_with_the_method_of_lines(drift, flux):
    x = np.arange(32) * 2 * math.pi / 32

    def rate(t, u):
        return spectral_slope(flux(u, spectral_slope))

    right = solve_ivp(rate, (0, 0.1), 1 + np.cos(x) / 4, "LSODA", rtol=1e-8, atol=1e-10).y[:, -1]
    problem = ts.equation(
        **RING, linear="-2*lap^2", drift=f"{drift} + 2*u_xxxx", initial="1 + cos(x)/4", t_final=0.1
    )
    solution = ts.solve(problem, ts.ETDRK4(), modes=17, steps=50, compile=False)
    np.testing.assert_allclose(solution.values(x)[0, -1], right, atol=2e-5)


def test_nested_terms_run_fused_and_pickle():
    drift = "dx(r*dx(r*u^2))/99 + dx(u*invlap(u^2))*integral(u) + dx(u*invlap(u^2))"
    problem = ts.equation(**SINE, **TABLE, drift=drift, t_final=0.1)
    twin = pickle.loads(pickle.dumps(problem))
    assert fingerprint({"a": twin}).digest == fingerprint({"a": problem}).digest
    fused = ts.solve(problem, EULER, modes=8, steps=3, paths=2, compile=True)
    eager = ts.solve(twin, EULER, modes=8, steps=3, paths=2, compile=False)
    assert fused.compiled
    torch.testing.assert_close(fused.coefficients, eager.coefficients)


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        ({"u": "lap(2*u + v)"}, {"u": "2*lap(u) + lap(v)"}),
        ({"u": "dx(dx(u) - u)"}, {"u": "u_xx - u_x"}),
        ({"u": "div(2*grad(u)) + dx(3)*u"}, {"u": "2*lap(u)"}),
        ({"u": "lap(u) + 0*v - 0*u_x"}, {"u": "lap(u)"}),
        ({"u": "lap(u) + dx(sin(x))*u"}, {"u": "lap(u) + cos(x)*u"}),
    ],
)
def test_the_linear_part(text, plain):
    ours, right = (
        ts.solve(ts.equation(**PAIR, linear=linear), EULER, modes=9, steps=1).values()
        for linear in (text, plain)
    )
    torch.testing.assert_close(ours, right)


def test_initial_values_and_wall_data():
    walls = {"left": {"value": "integral(x + t)"}, "right": {"value": "dx(x^3)/3 + integral(1)"}}
    solution = ts.solve(ts.equation(boundary=walls), EULER, modes=4, steps=1)
    assert solution.values([0.0, 1.0])[0, -1].tolist() == pytest.approx([1.5, 2])
    solution = ts.solve(ts.equation(**RING, initial="lap(sin(x)^2)"), EULER, modes=5, steps=1)
    assert solution.values([0.5])[0, 0].item() == pytest.approx(2 * math.cos(1))


def test_functionals_and_stop():
    problem = ts.equation(**SINE, linear="1", t_final=1)
    texts = {"a": "dx(x*u^2)", "b": "x*dx(u^2)", "c": "u*invlap(2*u)"}
    found = ts.simulate(problem, EULER, modes=64, steps=1, paths=2, functionals=texts).functionals
    means = [found[name].mean[0].item() for name in texts]
    assert means == pytest.approx([0, -math.pi / 2, -math.pi], abs=1e-3)
    # The largest slope of u² = e^{2t} sin²x is e^{2t}.
    stopped = ts.solve(problem, EULER, modes=32, steps=20, stop="abs(dx(u^2)) > exp(0.95)")
    assert stopped.stop_times.item() == pytest.approx(0.5)


def one_kick(diffusion, **keys):
    problem = ts.equation(**keys, linear=0, diffusion=diffusion)
    solution = ts.solve(problem, EULER, modes=32, noise_modes=3, steps=1, compile=False)
    return solution.coefficients[0].diff(dim=0)[0]


@pytest.mark.parametrize("keys", [WAVE, SINE, SINE | {"boundary": "neumann"}], ids=str)
def test_derivatives_of_the_noise(keys):
    keys = keys | {"noise": "white"}
    plain = one_kick("dW", **keys)[:3]
    squares = {"periodic": [0, 1, 1], "neumann": [0, 1, 4]}.get(keys.get("boundary"), [1, 4, 9])
    for text in ("lap(dW)", "dx(dx(dW))", "(1 + 0*x)*lap(dW)"):
        torch.testing.assert_close(one_kick(text, **keys)[:3], -torch.tensor(squares) * plain)
    torch.testing.assert_close(
        one_kick("cos(x)*lap(u^2*dW)", **keys),
        one_kick("cos(x)*(2*(u_x^2 + u*u_xx)*dW + 4*u*u_x*dx(dW) + u^2*dx(dx(dW)))", **keys),
    )


@pytest.mark.walls_without_derivative
@pytest.mark.parametrize(
    ("text", "factor"),
    [
        ("integral(u^2)", "pi/2"),
        ("integral(u_x^2)", "pi/2"),
        ("dx(u^2)*dW", "sin(2*x)"),
        ("invlap(2*u)*dW", "-2*sin(x)"),
        ("u*dx(x^2*dW)", "2*x*sin(x)"),
        ("dx(sin(x))*dW", "cos(x)"),
        ("lap(sin(x)*dW)", "-sin(x)"),
    ],
)
def test_factors_of_a_scalar_noise(text, factor):
    ours, right = (one_kick(each, **SINE, noise="scalar") for each in (text, factor))
    torch.testing.assert_close(ours, right, rtol=0, atol=1e-4 * right.abs().max().item())


@pytest.mark.parametrize("correlation", [0, -0.6])
def test_wick_products_subtract_the_covariances(correlation):
    """With three periodic modes of white noise, each covariance is a short sum."""
    keys = PAIR | {"noise": "white", "linear": {"u": "lap - 1", "v": "2*lap - 1"}}
    keys["correlation"] = [[1, correlation], [correlation, 1]] if correlation else None

    def covariance(constant_rate, wave_rate):
        modes = [-math.expm1(-rate / 2) / rate for rate in (constant_rate, wave_rate, wave_rate)]
        return sum(modes) / (2 * math.pi)

    a, c = covariance(2, 4), correlation * covariance(2, 5)
    texts = ["wick(u^2*v)", f"u^2*v - {a}*v - 2*{c}*u", "wick((u - 1)^2*u_x)"]
    texts.append(f"((u - 1)^2 - {a})*u_x")
    functionals = {f"f{number}": f"exp(x/9)*({text})" for number, text in enumerate(texts)}
    problem = ts.equation(**keys, t_final=0.5)
    scheme = ts.ExponentialEuler(exact_variance=not correlation)
    found = ts.simulate(problem, scheme, modes=3, steps=50, paths=2, functionals=functionals)
    ours, right, other, its_right = (each.mean[-1].item() for each in found.functionals.values())
    assert [ours, other] == pytest.approx([right, its_right], rel=1e-10)


def test_a_wick_power_between_walls_is_differentiated_with_its_variance():
    """One sine mode has the variance a(x) = (1 − e^{−2t}) sin²x/π."""
    a = f"{-math.expm1(-2) / math.pi}"
    texts = {
        "a": "x*dx(wick(u^2))",
        "b": f"x*(2*u*u_x - {a}*sin(2*x))",
        "c": "x*lap(wick(u^2)) + x*wick(u*u_x)",
        "d": f"x*(2*u_x^2 + 2*u*u_xx - 2*{a}*cos(2*x) + u*u_x - {a}*sin(2*x)/2)",
    }
    problem, scheme = ts.equation(**SINE, noise="white"), ts.ExponentialEuler(exact_variance=True)
    found = ts.simulate(problem, scheme, modes=1, steps=2, paths=2, functionals=texts).functionals
    means = {name: summary.mean[-1].item() for name, summary in found.items()}
    assert [means["a"], means["c"]] == pytest.approx([means["b"], means["d"]], rel=1e-10)


@pytest.mark.parametrize(
    ("drift", "expected"),
    [
        ("1 - 2*u", {"is_affine": True, "is_proportional": False, "degree": 1, "reads_x": False}),
        ("u/4 - u", {"is_affine": True, "is_proportional": True}),
        ("x*u", {"is_affine": False, "is_local": True, "reads_x": True}),
        ("t + u", {"is_affine": False, "reads_t": True}),
        ("sin(x)", {"is_additive": True, "degree": 0}),
        ("u*dx(x^2)", {"is_local": True, "reads_derivatives": False}),
        ("u*dx(u^2)", {"is_local": False, "reads_derivatives": True, "degree": 3}),
        ("sin(integral(u))", {"is_local": False, "degree": None}),
    ],
)
def test_facts(drift, expected):
    facts = facts_of(ts.equation(drift=drift).drift[0].function)
    assert {name: getattr(facts, name) for name in expected} == expected
    assert facts_of(torch.sin) is None


@pytest.mark.parametrize("quadrature", ["galerkin", "collocation"])
@pytest.mark.parametrize("walls", ["periodic", {"value": 2}, {"value": "1 + t"}], ids=str)
@pytest.mark.few_steps
def test_an_affine_drift_skips_the_grid_and_gives_the_same(walls, quadrature):
    rates = torch.tensor([[0.5], [1.0], [2.0]], dtype=torch.float64)
    learned = torch.nn.Parameter(torch.tensor(0.7, dtype=torch.float64))
    parameters = {"a": rates, "b": learned, "r": {"x": [0, 0.3, 1], "values": [1, 2, 1]}}
    results = []
    # A term in t keeps the second one on the grid.
    for tail in ("", " + 0*t"):
        drift = {"u": "a*(r - b*u)" + tail, "v": "b*x - v/2"}
        problem = ts.equation(fields=["u", "v"], boundary=walls, parameters=parameters, drift=drift)
        assert problem.drift[0].uses_grid == bool(tail)
        sizes = {"modes": 6, "steps": 3, "paths": 3, "quadrature": quadrature, "compile": False}
        coefficients = ts.solve(problem, EULER, **sizes).coefficients
        results.append((coefficients, *torch.autograd.grad(coefficients.sum(), learned)))
    torch.testing.assert_close(*results, rtol=1e-12, atol=1e-13)
