"""Odd, anisotropic, complex and coupled linear parts, against closed forms."""

import cmath
import math

import numpy as np
import pytest
import torch
from scipy.integrate import trapezoid
from scipy.linalg import expm
from solving import EULER, last, solved, within_errors

import torchspde as ts

WAVE = {"fields": ["u", "v"], "linear": {"u": "v", "v": "lap(u)"}}
CIRCLE = {"boundary": "periodic", "length": "2*pi"}


def test_anisotropic_diffusion():
    keys = {"linear": "dx(dx(u)) + 0.01*dy(dy(u))", "initial": "sin(pi*x)*sin(pi*y)"}
    plate = solved(steps=1, boundary=["dirichlet", "dirichlet"], t_final=0.1, **keys)
    assert last(plate, [0.5], [0.5]) == pytest.approx(math.exp(-0.101 * math.pi**2))


def test_a_kdv_soliton_in_a_hundred_steps():
    keys = {"linear": "-dx(dx(dx(u)))", "drift": "-3*dx(u^2)", "initial": "0.5/cosh((x - 20)/2)^2"}
    soliton = solved(modes=129, boundary="periodic", length=40, **keys)
    assert last(soliton, [21.0]) == pytest.approx(0.5, abs=2e-3)
    assert np.abs(last(soliton)).max() == pytest.approx(0.5, abs=3e-3)


def test_a_noisy_kdv_soliton_rides_on_its_brownian_motion():
    steps, sigma, c = 400, 0.3, 1.0
    keys = {"linear": "-u_xxx", "drift": "3*dx(u^2)", "initial": "-0.5/cosh(x/2)^2"}
    keys |= {"boundary": "periodic", "domain": [-20, 20], "noise": "scalar", "diffusion": sigma}
    beta = (
        ts.BrownianPath().increments(paths=1, noise_modes=1, steps=steps).cumsum(1).ravel().numpy()
    )
    x = np.linspace(-5, 5, 11)
    moved = x + 6 * sigma * trapezoid([0, *beta], dx=1 / steps) - c
    exact = sigma * beta[-1] - c / 2 / np.cosh(moved / 2) ** 2
    assert last(solved(modes=129, steps=steps, **keys), x) == pytest.approx(exact, abs=3e-3)


@pytest.mark.parametrize("modes", [(5, 7), (6, 8)])
@pytest.mark.parametrize("quadrature", ["galerkin", "collocation"])
def test_odd_and_mixed_derivatives_on_a_torus(modes, quadrature):
    keys = {"linear": "0.1*lap(u) + 0.05*u_xy - 2*dx(u) + u_yyy", "initial": "sin(x - 2*y)"}
    solution = solved(
        modes=modes,
        steps=1,
        quadrature=quadrature,
        length=["2*pi"] * 2,
        boundary="periodic",
        **keys,
    )
    exact = cmath.exp(1j * (0.3 - 2 * 1.1) - 0.5 + 0.1 - 2j + 8j).imag
    assert last(solution, [0.3], [1.1]) == pytest.approx(exact)


@pytest.mark.parametrize(("modes", "steps"), [(16, 2000), (64, 7), (512, 1)])
def test_a_string_swings_back_for_any_step(modes, steps):
    string = solved(modes=modes, steps=steps, initial={"u": "sin(pi*x)"}, t_final=10, **WAVE)
    assert last(string, [0.5])[:, 0] == pytest.approx([1, 0], abs=1e-9)


@pytest.mark.parametrize("steps", [1, 16])
def test_the_energy_of_a_noisy_wave_grows_by_half_the_trace(steps):
    keys = {"noise": {"v": {"eigenvalues": "j^-2"}}, "initial": {"u": "sin(pi*x)"}, "t_final": 3}
    u, v = solved(modes=8, steps=steps, paths=4000, **keys, **WAVE).coefficients[:, -1].unbind(1)
    energy = ((math.pi * torch.arange(1, 9) * u) ** 2 + v**2).sum(1) / 2
    assert within_errors(energy, math.pi**2 / 4 + 1.5 * sum(j**-2 for j in range(1, 9)))


def test_a_wave_on_a_circle_moves_its_mean():
    """That block has no eigenbasis."""
    assert last(solved(modes=3, steps=2, initial={"v": 2}, t_final=3, **WAVE, **CIRCLE), [1.0])[
        0
    ] == pytest.approx(6)


def test_a_shaken_string():
    walls = {"u": {"left": {"value": "sin(t)"}, "right": {"value": "sin(t - 1)"}}}
    walls["v"] = {"left": {"value": "cos(t)"}, "right": {"value": "cos(t - 1)"}}
    string = solved(boundary=walls, initial={"u": "sin(-x)", "v": "cos(x)"}, **WAVE)
    assert last(string, [0.4])[:, 0] == pytest.approx([math.sin(0.6), math.cos(0.6)], abs=2e-3)


@pytest.mark.parametrize("scheme", [EULER, ts.LinearImplicitEuler(), ts.ETDRK4()])
def test_cross_diffusion_with_a_source(scheme):
    rates = np.array([[-4 - 0.5, -2.0], [1.0, -0.4]])
    linear = {"u": "lap(u) + 0.5*lap(v) - u/2", "v": "0.1*lap(v) + u"}
    keys = {"initial": {"u": "cos(2*x)"}, "drift": {"v": "cos(2*x)"}, "fields": ["u", "v"]}
    if implicit := scheme.propagator == "implicit":
        power = np.linalg.matrix_power(np.linalg.inv(np.eye(2) - rates / 4), 4)
    growth = power if implicit else expm(rates)
    exact = growth[:, 0] + np.linalg.solve(rates, growth - np.eye(2))[:, 1]
    both = solved(scheme, 5, 4, linear=linear, **keys, **CIRCLE)
    assert last(both, [0.0])[:, 0] == pytest.approx(exact)


def test_complex_fields():
    spiral = solved(
        modes=9, steps=10, complex=True, linear="(1 + 2*i)*lap", initial="exp(i*x)", **CIRCLE
    )
    assert spiral.coefficients.shape == (1, 2, 9) and spiral.field_names == ("u",)
    assert last(spiral, [0.0]) == pytest.approx(cmath.exp(-1 - 2j))
    turn = solved(
        ts.ETDRK4(), 3, complex=True, drift="c*u", parameters={"c": 1j}, initial=1, **CIRCLE
    )
    assert last(turn, [0.0]) == pytest.approx(cmath.exp(1j))


def test_a_parameter_may_be_called_i():
    grown = solved(modes=1, complex=True, parameters={"i": 2}, linear="i*u", initial=1, **CIRCLE)
    assert last(grown, [0.0]) == pytest.approx(math.e**2)


@pytest.mark.parametrize(
    "name", ["exp", "log", "sqrt", "sin", "cos", "sinh", "cosh", "conj", "abs", "re", "im", "arg"]
)
def test_functions_of_complex_values(name):
    known = {"re": np.real, "im": np.imag, "arg": np.angle}.get(name) or getattr(np, name)
    formula = f"{name}(c + 0*x)/c + where(x < 9, c^2.5, 0) - 2^c + c^-3"
    start = solved(
        modes=1, steps=1, complex=True, parameters={"c": "0.3 - 0.8*i"}, initial=formula, **CIRCLE
    )
    c = 0.3 - 0.8j
    assert last(start, [0.0]) == pytest.approx(known(c) / c + c**2.5 - 2**c + c**-3)


NLS = {"complex": True, "boundary": "periodic", "domain": [-15, 15], "initial": "1/cosh(x)"}
NLS |= {"linear": "i/2*(lap(u) - u)", "drift": "i*abs(u)^2*u"}


def test_the_schroedinger_soliton_stands_still():
    x = np.linspace(-4, 4, 9)
    assert last(solved(ts.ETDRK4(), 129, 50, **NLS), x) == pytest.approx(1 / np.cosh(x), abs=1e-5)


def test_a_real_potential_keeps_each_paths_mass():
    keys = {"diffusion": "i*u", "noise": {"eigenvalues": "exp(-k^2)"}, "calculus": "stratonovich"}
    for scheme, slack in ((ts.Strang(), 1e-3), (ts.DFMM(), 3e-2)):
        paths = solved(scheme, 65, 200, paths=4, t_final=0.5, **NLS, **keys).coefficients
        assert paths[:, -1].abs().square().sum(1) == pytest.approx(2, abs=slack)
        assert (paths[0, -1] - paths[1, -1]).norm() > 0.05


@pytest.mark.parametrize("kind", [{}, {"complex": True}])
@pytest.mark.parametrize("diffusion", [None, "exp(i*x)"])
def test_additive_noise_adds_its_trace_to_the_mass(kind, diffusion):
    keys = {"noise": {"eigenvalues": [1, 0.5, 0.25]} | kind, "diffusion": diffusion, "initial": 1}
    y = solved(
        modes=5, steps=2, paths=4000, complex=True, linear="i*lap", **keys, **CIRCLE
    ).coefficients
    assert within_errors(y[:, -1].abs().square().sum(1), 2 * math.pi + 1.75)


def test_complex_noise_multiplies_as_a_complex_number():
    keys = {"noise": {"spectrum": "scalar", "complex": True}, "diffusion": "(1 + 2*i)*u"}
    increments = torch.tensor([0.3, -0.1], dtype=torch.float64).reshape(1, 1, 2, 1)
    step = solved(
        modes=1, steps=1, complex=True, initial="i", increments=increments, **keys, **CIRCLE
    )
    assert last(step, [0.0]) == pytest.approx(1j * (1 + (1 + 2j) * (0.3 - 0.1j) / 2**0.5))


def test_complex_data_of_every_kind_start_a_run(tmp_path):
    problem = ts.equation(complex=True, linear="0", **CIRCLE)
    grid = torch.arange(5, dtype=torch.float64) * 2 * math.pi / 5
    first = ts.solve(problem, EULER, modes=5, steps=1, initial=lambda x: torch.exp(2j * x))
    first.save(tmp_path / "first.npz")
    starts = [{"initial": ts.GridValues(torch.exp(2j * grid))}]
    starts.append({"initial": ts.Coefficients(first.coefficients[:, -1])})
    starts.append({"start": ts.load(tmp_path / "first.npz"), "stop": lambda u: u.imag.amax(-1) > 2})
    problem.t_final = 2.0
    for start in starts:
        values = ts.solve(problem, EULER, modes=5, steps=1, **start).values()
        assert torch.allclose(values[0, -1], torch.exp(2j * grid))
    assert last(ts.solve(problem, EULER, modes=5, steps=1, initial=2 - 1j)) == pytest.approx(2 - 1j)
    assert first.spectrum().power.tolist() == pytest.approx([0, 0, 2 * math.pi])


def test_a_symbol_is_its_formula():
    by_hand = ts.Symbol(lambda lap, dx: [[-dx, 1], [lap, 0.1 * lap]])
    start = lambda x: (x.sin(), (2 * x).cos())
    problem = ts.SPDE(ts.Periodic(2 * math.pi), by_hand, initial=start, fields=2)
    linear = {"u": "v - u_x", "v": "lap(u + 0.1*v)"}
    typed = solved(modes=6, steps=1, fields=["u", "v"], linear=linear, initial=start, **CIRCLE)
    assert torch.allclose(ts.solve(problem, EULER, modes=6, steps=1).values(), typed.values())


def test_the_gradient_of_a_wave_speed():
    def values(c):
        linear = {"u": "v", "v": "c^2*lap(u) - c*dx(v)"}
        keys = {"parameters": {"c": c}, "drift": {"v": "-sin(u)"}, "initial": {"u": "sin(x)"}}
        keys |= {"noise": {"v": {"eigenvalues": "j^-2"}}, "fields": ["u", "v"], "linear": linear}
        return solved(modes=4, steps=3, **keys, **CIRCLE).coefficients

    for speed in (1.3, 0.0):
        c = torch.tensor(speed, dtype=torch.float64, requires_grad=True)
        assert torch.autograd.gradcheck(values, [c], fast_mode=True)


@pytest.mark.filterwarnings("ignore:.* misses the covariances")
@pytest.mark.parametrize("damping", [0.5, 2.0, 5.0])
def test_exact_variance_has_the_gradient_of_a_coupled_linear_part(damping):
    """At 2, the first mode is critically damped."""

    def values(a):
        keys = {"parameters": {"a": a}, "linear": {"u": "v", "v": "lap(u) - a*v"}}
        keys |= {"fields": ["u", "v"], "noise": {"v": "white"}}
        return solved(ts.ETDRK4(exact_variance=True), 3, 2, **keys, **CIRCLE).coefficients

    a = torch.tensor(damping, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(values, [a], fast_mode=True)


def test_exact_variance_says_how_far_off_coupled_fields_are():
    """Var v = 1/(2γ) in each mode, for the damping γ = k²/2."""
    keys = {"fields": ["u", "v"], "linear": {"u": "v", "v": "lap(u + v/2)"}, "t_final": 8}
    keys |= {"noise": {"v": "white"}, "scheme": ts.ExponentialEuler(exact_variance=True)}
    with pytest.warns(ts.SPDEWarning, match="off by up to"):
        solved(modes=8, steps=32, **keys)
    v = solved(modes=4, steps=1024, paths=1000, compile=True, **keys).coefficients[:, -1, 1]
    assert within_errors(v**2, 1 / (np.pi * np.arange(1, 5)) ** 2)


def test_a_wave_speed_for_each_path():
    speeds = torch.tensor([[0.5], [1.0], [2.5]], dtype=torch.float64)
    keys = {"parameters": {"c": speeds}, "linear": "-c*u_x", "initial": "sin(x)", "paths": 3}
    assert torch.allclose(
        solved(modes=3, steps=2, **keys, **CIRCLE).values([0.0])[:, -1], -speeds.sin()
    )


@pytest.mark.parametrize(
    "keys",
    [
        NLS | {"diffusion": "0.3*i*u", "noise": "scalar", "calculus": "stratonovich"},
        WAVE | {"drift": {"v": "cos(u)"}, "diffusion": {"v": "0.5"}, "noise": {"v": "white"}},
        CIRCLE | {"linear": "-u_xxx", "drift": "dx(u^2)", "diffusion": "cos(u)", "noise": "white"},
    ],
)
@pytest.mark.few_steps
def test_they_run_fused(keys):
    fused, eager = (solved(ts.DFMM(), 8, 20, compile=c, paths=3, **keys) for c in (True, False))
    assert fused.compiled and torch.allclose(fused.values(), eager.values(), atol=1e-12)


class ByEigenvalues(ts.Stepper):
    def prepare(self, eigenvalues, h):
        self.twice = self.multiplier((2 * h * eigenvalues).exp())

    def step(self, state, dW):
        return self.twice(state.y)


def test_a_users_scheme_gets_complex_eigenvalues():
    moved = solved(ByEigenvalues(), 6, 1, linear="-u_x", initial="1 + sin(2*x)", **CIRCLE)
    assert last(moved, [0.0]) == pytest.approx(1 + math.sin(-4))
    with pytest.raises(ts.InputError, match=r"self\.A\.phi"):
        solved(ByEigenvalues(), 3, 1, **WAVE, **CIRCLE)


def test_exact_variance_holds_with_dispersion():
    keys = {"linear": "lap(u) - u - 5*u_xxx", "noise": "white", "t_final": 9, "paths": 4000}
    y = solved(ts.ExponentialEuler(exact_variance=True), 7, 3, **keys, **CIRCLE).coefficients[:, -1]
    assert within_errors(y**2, 0.5 / (1 + np.array([0, 1, 1, 2, 2, 3, 3]) ** 2))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"linear": "i*lap"}, "set complex to true"),
        ({"linear": "lap(u) + conj(u)", "complex": True}, "Move it to the drift"),
        ({"linear": "lap(u)", "fields": ["u", "v"]}, "is a field"),
        ({"drift": "tanh(u)", "complex": True}, "abs, re or im"),
        ({"noise": {"spectrum": "white", "complex": True}}, "complex: true"),
    ],
)
def test_what_a_basis_cannot_hold_is_refused(keys, message):
    with pytest.raises(ts.InputError, match=message):
        solved(modes=4, steps=1, **keys)


def test_the_theory_says_where_it_stops():
    assert "couples the modes" in ts.equation(**WAVE).outside_theory()
    assert ts.equation(linear="u_xx + 2*u_yy", length=[1, 1]).outside_theory() is None


def test_equal_blocks_of_a_plane_each_get_their_own_exponential():
    """A wave in a square, with a speed for each path. Each mode is multiplied by cos(c|k|t)."""
    speeds = torch.tensor([[1.0], [2.0]], dtype=torch.float64)
    problem = ts.equation(
        fields=["u", "v"],
        boundary=["dirichlet"] * 2,
        linear={"u": "v", "v": "c^2*lap(u)"},
        parameters={"c": speeds},
        initial={"u": "x*y^2"},
    )
    u = ts.solve(problem, modes=24, steps=2, paths=2, compile=False).coefficients[:, :, 0]
    k = math.pi * torch.arange(1, 25, dtype=torch.float64)
    phases = speeds[..., None] * torch.hypot(k[:, None], k)
    torch.testing.assert_close(u[:, -1], u[:, 0] * phases.cos())
