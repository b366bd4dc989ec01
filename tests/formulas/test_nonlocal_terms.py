"""`spectral`, `conv` and potentials with walls of their own, against closed forms."""

import math
import pickle

import numpy as np
import pytest
import random_combinations as cases
import torch
from right_hand_side import drift_of
from scipy import integrate, special

import torchspde as ts
from torchspde._operators.galerkin import GalerkinPart

RING = {"boundary": "periodic", "length": "2*pi"}
TORUS = {"boundary": ["periodic"] * 2, "length": "2*pi"}
X = np.array([0.13, 0.4, 0.77])


def last(solution, *points):
    return solution.values(*points)[0, -1].numpy()


@pytest.mark.parametrize(
    ("symbol", "right"),
    [
        ("1/(4 - lap)", 0.5 / 4 + np.cos(2 * X) / 16),
        ("(-lap)^-0.5", np.cos(2 * X) / 4),
        ("dx/abs(dx)", -np.sin(2 * X) / 2),
        ("exp(0.3*dx)", np.cos(X + 0.3) ** 2),
        ("where(lap == 0, 3, 1/lap)", 1.5 - np.cos(2 * X) / 8),
        ("2", 2 * np.cos(X) ** 2),
    ],
)
def test_a_symbol_multiplies_each_mode_and_a_pole_drops_the_constant(symbol, right):
    found = drift_of(f"spectral({symbol}, u^2)", 9, initial="cos(x)", **RING)
    np.testing.assert_allclose(last(found, X), right, atol=1e-13)


def test_a_symbol_between_walls_and_on_complex_fields():
    found = drift_of("u*spectral(dx/(1 - lap), u)", 8, initial="sin(pi*x)")
    right = math.pi * np.sin(2 * math.pi * X) / 2 / (1 + math.pi**2)
    np.testing.assert_allclose(last(found, X), right, atol=1e-13)
    found = drift_of("spectral(1/(i/2 + dx), u)", 9, complex=True, initial="exp(2*i*x)", **RING)
    np.testing.assert_allclose(last(found, X), np.exp(2j * X) / 2.5j, atol=1e-13)


@pytest.mark.parametrize(
    ("psi", "right"),
    [("spectral(1/(lap - 1), q)", 0.6), ("spectral(-(-lap)^-0.5, q)", 1.0), ("invlap(q)", 1.5)],
)
def test_quasi_geostrophic_advection(psi, right):
    """For q = cos x + cos 2y and ψ = −a cos x − b cos 2y, qₜ = 2(a − b) sin x sin 2y."""
    keys = {"fields": "q", "define": {"psi": psi}, "initial": "cos(x) + cos(2*y)"}
    found = drift_of("psi_y*q_x - psi_x*q_y", 9, **keys, **TORUS)
    assert last(found, [math.pi / 2], [math.pi / 4]).item() == pytest.approx(right, abs=1e-12)


def test_invlap_takes_the_laplacians_modes_beside_a_varying_diffusivity():
    found = drift_of("invlap(u)", 32, linear="dx((1 + x)*dx(u))", initial="sin(pi*x)")
    np.testing.assert_allclose(last(found, X), -np.sin(math.pi * X) / math.pi**2, atol=1e-5)


@pytest.mark.parametrize(
    ("kernel", "factor"),
    [
        ("exp(-2*x^2)/sqrt(pi/2)", math.exp(-9 / 8)),
        ("exp(-(x/1e-7)^2)/(1e-7*sqrt(pi))", 1.0),
        ("exp(-((x - 1)/1e-4)^2)/(1e-4*sqrt(pi))", np.exp(-3j - 9e-8 / 4)),
        ("abs(x) < 0.01", 2 * math.sin(0.03) / 3),
        ("where(x > 0, exp(-20*x), 0)", 1 / (20 + 3j)),
        ("x", -2j * math.pi / 3),
    ],
)
def test_a_kernel_on_a_circle_has_its_exact_transform(kernel, factor):
    found = drift_of(f"conv({kernel}, u)", 9, initial="cos(3*x)", **RING)
    np.testing.assert_allclose(last(found, X), (factor * np.exp(3j * X)).real, atol=2e-8)


@pytest.mark.parametrize("boundary", ["neumann", "dirichlet", {"robin": [1, 1, 0]}])
@pytest.mark.parametrize("width", [0.3, 1e-3])
def test_a_kernel_between_walls_sees_nothing_beyond_them(boundary, width):
    """The mass of w ∗ f, weighted by sin πx, is ∫∫ sin(πx) w(x − y) f(y)."""
    kernel = f"exp(-abs(x)/{width})*(1 + 0.5*sign(x))/{width}"
    problem = ts.equation(boundary=boundary, domain=[1, 2], linear=0, t_final=1)
    functional = f"sin(pi*(x - 1))*conv({kernel}, (x - 1)^2)"
    found = ts.simulate(problem, modes=32, steps=1, paths=2, functionals={"a": functional})

    def overlap(d):
        inner = integrate.quad(lambda x: np.sin(np.pi * x) * (x - d) ** 2, max(d, 0), min(1 + d, 1))
        return inner[0] * math.exp(-abs(d) / width) * (1 + 0.5 * np.sign(d)) / width

    reach = min(40 * width, 1)
    right = integrate.quad(overlap, -reach, reach, points=[0])[0]
    assert found.functionals["a"].mean[-1].item() == pytest.approx(right, rel=1e-3)


def test_a_kernel_in_a_channel_and_in_a_cube():
    keys = {"boundary": ["periodic", "neumann"], "length": ["2*pi", 1], "initial": "cos(x)"}
    found = drift_of("conv(exp(-8*((x - 0.2)^2 + (y - 0.1)^2)), u)", (5, 24), **keys)
    along = math.sqrt(math.pi / 8) * math.exp(-1 / 32) * np.cos(X - 0.2)
    ends = special.erf(8**0.5 * (X - 0.1)) - special.erf(8**0.5 * (X - 1.1))
    right = np.outer(along, math.sqrt(math.pi / 32) * ends)
    np.testing.assert_allclose(last(found, X, X), right, atol=5e-4)

    keys = {"boundary": ["periodic"] * 3, "length": "2*pi", "initial": "cos(x + y + z)"}
    found = drift_of("conv(exp(-10*sqrt(x^2 + y^2 + z^2)), u)", 3, **keys)
    assert last(found, [0], [0], [0]).item() == pytest.approx(80 * math.pi / 103**2, rel=1e-4)


@pytest.mark.parametrize("step", ["heaviside(u - 0.5)", "u > 0.5", "where(0.5 < u < 9, 1, 0)"])
def test_a_step_of_the_solution_is_not_tied_to_the_grid(step):
    for centre in (0.0, 0.011, 0.3):
        found = drift_of(f"conv(cos(x), {step})", 5, initial=f"cos(x - {centre})", **RING)
        np.testing.assert_allclose(last(found, X), 3**0.5 * np.cos(X - centre), atol=2e-4)


def test_a_step_in_two_dimensions_has_its_area():
    start = "cos(x) + cos(y)"
    found = drift_of("conv(1, u > 1)", 5, initial=start, **TORUS)
    area = 4 * integrate.quad(lambda x: math.acos(1 - math.cos(x)), 0, math.pi / 2)[0]
    assert last(found, [0], [0]).item() == pytest.approx(area, rel=3e-3)


def test_a_neural_fields_bump_has_amaris_height_and_wanders():
    height = 1.5**0.5 + 0.5**0.5
    problem = ts.equation(
        linear="-u",
        drift="conv(cos(x), heaviside(u - 0.5))",
        diffusion=0.1,
        noise={"eigenvalues": "pi*(0.5 < k < 1.5)"},
        initial=f"{height}*cos(x)",
        t_final=4,
        **RING,
    )
    u = ts.solve(problem, modes=9, dt=0.05, paths=600).values([0.0, math.pi / 2])[:, -1]
    assert u.norm(dim=1).mean().item() == pytest.approx(height, abs=0.015)
    assert torch.atan2(u[:, 1], u[:, 0]).var().item() == pytest.approx(0.04 / height**2, rel=0.15)


def test_two_ions_between_electrodes_reach_debyes_layer():
    problem = ts.equation(
        domain=[-2, 2],
        fields=["p", "n"],
        boundary={"flux": 0},
        define={"phi": {"invlap": "n - p", "boundary": {"value": "0.025*x"}}},
        drift={"p": "dx(p*phi_x)", "n": "-dx(n*phi_x)"},
        initial=1,
        t_final=10,
    )
    p, n = last(ts.solve(problem, modes=64, dt=0.05), [1.5])[:, 0]
    debye = 0.05 * math.sinh(2**0.5 * 1.5) / math.sinh(2**0.5 * 2)
    assert (n - p) / 2 == pytest.approx(debye, rel=3e-3)
    assert "phi = invlap(n - p) with the boundary {value: 0.025*x}" in str(problem)


@pytest.mark.parametrize(
    ("walls", "right"),
    [
        ({"left": {"value": "a + t"}, "right": {"slope": 0}}, 3 + X**2 - 2 * X),
        ({"left": {"slope": 0}, "right": {"flux": -2}}, X**2 - 1 / 3),
        ({"robin": [1, 1, 0]}, X**2 - X - 1),
    ],
)
def test_a_potential_meets_its_own_walls(walls, right):
    keys = {"boundary": "neumann", "initial": 2, "parameters": {"a": torch.tensor(3.0)}}
    found = drift_of("phi", 48, define={"phi": {"invlap": "u", "boundary": walls}}, **keys)
    np.testing.assert_allclose(last(found, X), right, atol=1e-3)


def test_rayleighs_rolls_grow_over_a_hot_floor():
    problem = ts.equation(
        fields=["w", "T"],
        length=[2, 1],
        boundary={"x": "periodic", "y": {"T": {"left": {"value": 1}}}},
        define={"psi": "invlap(w)"},
        drift={"w": "psi_y*w_x - psi_x*w_y + 1000*T_x", "T": "psi_y*T_x - psi_x*T_y"},
        initial={"T": "1 - y + 1e-6*sin(pi*y)*cos(pi*x)"},
    )
    w = ts.solve(problem, modes=(3, 4), steps=100, save_every=50).values([0.5], [0.5])[0, :, 0]
    assert 2 * math.log(w[2] / w[1]) == pytest.approx(500**0.5 - 2 * math.pi**2, rel=1e-3)


def test_the_pressure_of_taylor_and_green():
    problem = ts.equation(
        fields=["u", "v", "w"],
        boundary=["periodic"] * 3,
        length="2*pi",
        linear=0,
        define={
            "p": "-invlap(strain)",
            "strain": "u_x^2 + v_y^2 + w_z^2 + 2*(u_y*v_x + u_z*w_x + v_z*w_y)",
        },
        drift={
            f: f"-u*{f}_x - v*{f}_y - w*{f}_z - p_{s}" for f, s in zip("uvw", "xyz", strict=True)
        },
        initial={"u": "sin(x)*cos(y)*cos(z)", "v": "-cos(x)*sin(y)*cos(z)"},
        t_final=1e-6,
    )
    u = ts.solve(problem, modes=5, steps=1).values([math.pi / 4], [0.3], [0.0])[0, :, 0].flatten()
    assert (u[1] - u[0]).item() / 1e-6 == pytest.approx(-0.125, abs=1e-5)


@pytest.mark.parametrize(
    ("term", "boundary"),
    [
        ("conv(exp(-(x/w)^2), tanh(u))", "periodic"),
        ("conv(exp(-abs(x - 0.1)/w), u)", "neumann"),
        ("spectral((-lap)^-w, u^2)", "neumann"),
    ],
)
def test_a_width_has_gradients_and_a_value_for_each_path(term, boundary):
    def solved(width, paths=1):
        keys = {"boundary": boundary, "initial": "1 + cos(2*pi*x)", "t_final": 0.1}
        problem = ts.equation(parameters={"w": width}, linear="0.1*lap", drift=term, **keys)
        return ts.solve(problem, ts.ExponentialEuler(), modes=5, steps=2, paths=paths).coefficients

    width = torch.tensor(0.2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(solved, [width], atol=1e-7, fast_mode=True)
    both = solved(torch.tensor([[0.1], [0.2]], dtype=torch.float64), 2)
    torch.testing.assert_close(both[1], solved(width)[0].detach(), rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("term", "rate"),
    [
        ("conv(exp(-(x/w)^2), u)", 0.2 * math.sqrt(math.pi) * math.exp(-0.09)),
        ("conv(where(x > 0, exp(-4*x/w), 0), u)", 1 / (20 + 3j)),
        ("spectral((-lap)^-w, u) + spectral(dx/abs(dx), u)", 9**-0.2 + 1j),
    ],
)
def test_on_a_circle_a_linear_one_is_integrated_exactly(term, rate):
    def solved(width, paths=1):
        problem = ts.equation(parameters={"w": width}, linear=term, initial="cos(3*x)", **RING)
        assert not isinstance(problem.linear, GalerkinPart)
        return ts.solve(problem, modes=7, steps=1, paths=paths).values(X)[:, -1]

    width = torch.tensor([[0.1], [0.2]], dtype=torch.float64, requires_grad=True)
    found = solved(width, 2)[1]
    np.testing.assert_allclose(found.detach(), np.exp(rate + 3j * X).real, atol=1e-9)
    found[0].backward()
    slope = (solved(0.2001)[0, 0] - solved(0.1999)[0, 0]) / 2e-4
    assert width.grad[:, 0].tolist() == pytest.approx([0, slope.item()], rel=1e-5)


def test_between_walls_a_linear_one_goes_to_the_matrix():
    problem = ts.equation(boundary="neumann", linear="lap(u) - conv(1, u)", initial="1 + cos(pi*x)")
    right = math.exp(-1) + math.exp(-(math.pi**2)) * np.cos(math.pi * X)
    np.testing.assert_allclose(last(ts.solve(problem, modes=6, steps=1), X), right, atol=1e-10)


def test_they_fuse_and_survive_a_pickle():
    problem = ts.equation(
        boundary="neumann",
        define={"phi": {"invlap": "u", "boundary": {"value": "x*t"}}},
        drift="conv(exp(-9*x^2), u > 0.2) + spectral(1/(1 - lap), u^2) + dx(u*phi_x)",
        diffusion="0.1*conv(x, u)",
        noise={"eigenvalues": "j^-3"},
        initial="cos(pi*x)",
        t_final=0.1,
    )
    sizes = {"modes": 6, "steps": 8, "paths": 3}
    fused = ts.solve(pickle.loads(pickle.dumps(problem)), **sizes, compile=True)
    assert fused.compiled
    eager = ts.solve(problem, **sizes, compile=False)
    torch.testing.assert_close(fused.coefficients, eager.coefficients, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"drift": "conv(u, u)"}, "may read only x and parameters"),
        ({"drift": "spectral(x, u)"}, "may read only lap, dx and parameters"),
        ({"drift": "conv(1/x^2, u)"}, "pole with no integral"),
        ({"drift": "spectral(sqrt(lap), u)"}, "not finite at every wavenumber"),
        ({"diffusion": "conv(x, dW)", "noise": "white"}, "cannot take the noise"),
        ({"initial": "conv(x, x)"}, "cannot be used here"),
        ({"define": {"a": {"invlap": "u"}}}, "give its source and its walls"),
        ({"define": {"a": {"invlap": "u", "boundary": "periodic"}}}, "same axes periodic"),
        ({"define": {"a": {"invlap": "u", "boundary": {"flux": "a^2"}}}}, "reads a or the noise"),
    ],
)
def test_what_is_refused(keys, message):
    with pytest.raises(ts.InputError, match=message):
        ts.solve(ts.equation(**keys), modes=4, steps=1)


@pytest.mark.parametrize("seed", range(4))
def test_random_combinations(seed):
    case = cases.draw(seed, {cases.nonlocal_terms: 1})
    assert cases.error_of(case) <= cases.TOLERANCE, str(case)
