"""Computed eigenbases, against known spectra and steady states."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.special import j0, j1, jn_zeros, jnp_zeros
from solving import EULER, last, solved, within_errors

import torchspde as ts

LAYERS = {"linear": "dx((1 - 0.9*(x > 0.5))*dx(u))", "boundary": {"left": {"value": 1}}}


def eigenvalues(count, t=0.01, **keys):
    """Each coefficient decays from 1 at its own rate."""
    start = {"coefficients": [1] * count}
    y = solved(modes=count, steps=1, initial=start, t_final=t, **keys).coefficients[0, -1]
    return y.log().numpy() / t


def test_two_layers_carry_one_flux():
    rod = solved(steps=1, t_final=40, **LAYERS)
    assert last(rod, [0.25, 0.5, 0.75]) == pytest.approx(np.array([1.05, 1, 0.5]) / 1.1, abs=1e-11)


def test_the_spectrum_of_two_layers():
    """With D = 1 and 4 and the jump at 0.3: cot(0.3k) = −2 cot(0.35k)."""
    match = lambda k: np.cos(0.3 * k) * np.sin(0.35 * k) + 2 * np.sin(0.3 * k) * np.cos(0.35 * k)
    k = np.linspace(0.1, 300, 9000)
    roots = [brentq(match, *k[i : i + 2]) for i in np.flatnonzero(np.diff(np.sign(match(k))))]
    found = eigenvalues(60, 1e-5, linear="dx((1 + 3*(x > 0.3))*dx(u))")
    assert found == pytest.approx(-(np.array(roots[:60]) ** 2), rel=1e-9)


def test_a_smooth_diffusivity_and_a_table():
    exact = -0.25 - (np.arange(1, 21) * np.pi / math.log(2)) ** 2
    assert eigenvalues(20, 1e-4, linear="dx(x^2*u_x)", domain=[1, 2]) == pytest.approx(exact, 1e-10)
    x = np.linspace(1, 2, 101)
    keys = {"parameters": {"D": ts.Table(x, x**2)}, "linear": "dx(D*u_x)", "domain": [1, 2]}
    assert eigenvalues(20, 1e-4, **keys) == pytest.approx(exact, 1e-4)


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic"])
def test_the_harmonic_oscillator(boundary):
    found = eigenvalues(12, linear="(lap - x^2)/2 + 3", domain=[-9, 9], boundary=boundary)
    assert found == pytest.approx(2.5 - np.arange(12), abs=1e-9)


def test_a_coherent_state_swings_in_its_trap():
    keys = {"complex": True, "linear": "i*(lap(u)/2 - x^2/2*u)", "initial": "exp(-(x - 1.5)^2/2)"}
    packet = solved(modes=24, steps=1, domain=[-9, 9], t_final=2, **keys)
    x = np.linspace(-3, 3, 7)
    assert abs(last(packet, x)) == pytest.approx(
        np.exp(-((x - 1.5 * math.cos(2)) ** 2) / 2), abs=1e-8
    )


def test_a_wave_in_a_graded_medium():
    k = math.pi / math.log(2)
    keys = {"fields": ["u", "v"], "linear": {"u": "v", "v": "dx(x^2*dx(u))"}, "domain": [1, 2]}
    string = solved(modes=4, steps=1, initial={"u": f"sin({k}*log(x))/sqrt(x)"}, **keys)
    exact = math.sin(k * math.log(1.4)) / 1.4**0.5 * math.cos((k**2 + 0.25) ** 0.5)
    assert last(string, [1.4])[0] == pytest.approx(exact)


@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
def test_a_mode_is_the_same_at_every_resolution(boundary):
    """On the circle, the eigenvalues come in pairs that rounding cannot tell apart."""
    keys = {"boundary": boundary, "linear": "dx((2 + cos(2*pi*x))*u_x)", "t_final": 1e-5}
    keys |= {"noise": {"eigenvalues": [1] * 20}}
    coarse, fine = (last(solved(modes=n, steps=1, **keys), [0.1, 0.77]) for n in (20, 90))
    assert coarse == pytest.approx(fine, abs=1e-8)


@pytest.mark.parametrize("right", [{"slope": "exp(1 - t)"}, {"robin": [1, 2, "3*exp(1 - t)"]}])
def test_a_made_up_solution_with_varying_coefficients(right):
    """U = e^{x − t}."""
    keys = {"boundary": {"left": {"slope": "exp(-t)"}, "right": right}, "initial": "exp(x)"}
    keys |= {"linear": "dx((1 + x)*u_x) - x*u"}
    keys["drift"] = "-3*exp(x - t) + (lap(u) - u_x)/50 + dx(u^2) - 2*u^2"
    x = np.array([0, 0.5, 1])
    rod = solved(ts.ETDRK4(), 16, 100, t_final=0.2, **keys)
    assert last(rod, x) == pytest.approx(np.exp(x - 0.2), abs=5e-3)


def test_a_deep_potential_keeps_the_wall_value_to_a_thin_layer():
    """The modes do not reach the left half, where u = e^{−100x}."""
    keys = {"linear": "lap(u) - 1e4*(x < 0.5)*u", "boundary": {"left": {"value": 1}}}
    x = np.array([0, 0.005, 0.02, 0.2, 0.7])
    assert last(solved(modes=8, steps=1, **keys), x) == pytest.approx(np.exp(-100 * x), abs=1e-7)


@pytest.mark.parametrize(
    "wall", [{"slope": "exp(x - t)"}, {"robin": [-3, 1, "exp(x - t)*(2*x - 4)"]}]
)
def test_a_made_up_solution_with_a_potential_that_feeds_it(wall):
    """U = e^{x − t}."""
    keys = {"linear": "lap(u) + 20*x*u", "drift": "-(2 + 20*x)*exp(x - t)", "initial": "exp(x)"}
    rod = solved(ts.ETDRK4(), 24, 50, t_final=0.1, boundary=wall, **keys)
    assert last(rod, [0, 0.5, 1]) == pytest.approx(np.exp(np.array([0, 0.5, 1]) - 0.1), abs=1e-3)


def test_a_slow_layer_that_takes_all_modes_is_told_of():
    with pytest.warns(ts.SPDEWarning, match="at least 20[23] modes"):
        solved(modes=16, steps=1, linear="dx(where(x < 0.5, 1, 1e-4)*u_x)")


def test_learning_the_position_of_a_jump_is_told_of():
    c = torch.tensor(0.4, requires_grad=True)
    ts.equation(parameters={"c": c, "d": 0.4}, linear="dx(where(x < d, 1, c)*u_x)")
    with pytest.warns(ts.SPDEWarning, match="motion of a jump"):
        ts.equation(parameters={"c": c, "d": "2*c"}, linear="dx(where(x < d, 1, 2)*u_x)")


def test_a_spectrum_keeps_its_covariance_whatever_the_diffusivity():
    keys = {"noise": {"spectrum": "gaussian", "length_scale": 0.15}, "t_final": 1e-9, "modes": 64}
    layered, plain = (solved(steps=1, linear=a, **keys) for a in (LAYERS["linear"], "lap"))
    assert last(layered, [0.3, 0.8]) == pytest.approx(last(plain, [0.3, 0.8]), abs=1e-6)


def test_the_gradient_of_a_layers_diffusivity():
    def values(d):
        keys = {"parameters": {"d": d}, "linear": "dx(where(x > 0.4, d, 1)*u_x) - d*x*u"}
        keys |= {"boundary": {"left": {"value": 1}}, "drift": "-u^2", "noise": "white"}
        return solved(modes=3, steps=2, t_final=0.1, **keys).values([0.3, 0.8])

    d = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(values, [d], eps=1e-5, fast_mode=True)


def test_layers_run_fused():
    keys = LAYERS | {"drift": "integral(u) - u^3", "diffusion": "cos(u)", "noise": "white"}
    fused, eager = (solved(ts.DFMM(), 8, 20, compile=c, paths=3, **keys) for c in (True, False))
    assert fused.compiled and torch.allclose(fused.values(), eager.values(), atol=1e-12)


def bessel_squares(zeros, count):
    return np.sort([z**2 for n in range(12) for z in zeros(n, 8) for _ in range(1 + bool(n))])[
        :count
    ]


def test_the_discs_eigenvalues_are_the_bessel_zeros():
    assert -eigenvalues(20, domain={"mesh": "disc"}) == pytest.approx(
        bessel_squares(jn_zeros, 20), 0.01
    )
    free = -eigenvalues(11, domain={"mesh": "disc", "radius": 2}, boundary="neumann")
    assert free == pytest.approx([0, *bessel_squares(jnp_zeros, 10) / 4], 0.01)


def test_the_first_eigenvalue_of_the_l_shape():
    """Fox, Henrici and Moler give 9.6397."""
    assert -eigenvalues(1, domain="l_shape") == pytest.approx(9.6397, 0.005)


def test_heat_on_the_disc_has_the_closed_form_variance():
    keys = {"domain": "disc", "noise": "white", "t_final": 0.1, "paths": 4000}
    heat = solved(ts.ExponentialEuler(exact_variance=True), 17, 2, **keys)
    squares = bessel_squares(jn_zeros, 17)
    each = -np.expm1(-0.2 * squares) / (2 * squares)
    assert within_errors(heat.coefficients[:, -1].square().sum(1), each.sum())
    k = jn_zeros(0, 3)[jn_zeros(0, 3) ** 2 <= squares[-1]]
    centre = (-np.expm1(-0.2 * k**2) / (2 * k**2) / (math.pi * j1(k) ** 2)).sum()
    assert within_errors(heat.values([0.0], [0.0])[:, -1] ** 2, centre)


@pytest.mark.parametrize(
    "wall",
    [
        {"value": "t + x^2 + y"},
        {"slope": "2*x^2 + y"},
        {"robin": [1, 1, "t + 3*x^2 + 2*y"]},
    ],
)
def test_a_made_up_solution_on_the_disc(wall):
    """U = t + x² + y."""
    keys = {"domain": {"mesh": "disc", "refine": 4}, "boundary": wall, "initial": "x^2 + y"}
    disc = solved(modes=40, steps=20, drift="dy(u) - 2 + (dx(u) - dx(x^2))/2", t_final=0.5, **keys)
    x, y = np.array([0, 0.5, -0.6]), np.array([0, 0.5, 0.1])
    assert last(disc, x, y) == pytest.approx(0.5 + x**2 + y, abs=0.02)


def test_a_closed_disc_keeps_its_mass():
    keys = {"domain": {"mesh": "disc", "refine": 3}, "boundary": {"flux": "-0.5"}, "initial": "x"}
    disc = solved(modes=9, steps=50, drift="-dx(u^2) + 0.01*lap(u^3)", t_final=0.2, **keys)
    assert disc.coefficients[0, -1, 0] * math.pi**0.5 == pytest.approx(0.2 * math.pi, 0.005)


def test_a_mesh_from_a_file_and_a_saved_solution(tmp_path):
    mesh, k = ts.Mesh.disc(refine=4), jn_zeros(0, 1)[0]
    np.savez(tmp_path / "mesh.npz", points=mesh.points, triangles=mesh.cells)
    start = ts.GridValues(j0(k * np.hypot(*mesh.points.T)))
    solved(
        modes=6, steps=1, domain={"file": tmp_path / "mesh.npz"}, initial=start, t_final=0.1
    ).save(tmp_path / "a")
    later = ts.solve(
        ts.SPDE(mesh, ts.Laplacian(), t_final=0.2),
        EULER,
        modes=6,
        steps=1,
        start=ts.load(tmp_path / "a"),
    )
    assert last(later, [0.3], [0.4]) == pytest.approx(j0(k / 2) * math.exp(-0.2 * k**2), 0.01)
    assert later.to_xarray().dims == ("path", "t", "point")
    with pytest.raises(ts.InputError, match="outside the domain"):
        later.values([0.8], [0.8])


def test_each_piece_of_a_mesh_keeps_what_flows_into_it():
    """U = 2t + r²/2 on the second disc, and 0 on the first."""
    disc = ts.Mesh.disc(refine=3)
    cells = np.vstack([disc.cells, disc.cells + len(disc.points)])
    both = ts.Mesh(np.vstack([disc.points - [3, 0], disc.points]), cells)
    keys = {"boundary": {"slope": "x > -1.5"}, "initial": "(x > -1.5)*(x^2 + y^2)/2"}
    pieces = solved(modes=12, steps=2, domain=both, **keys)
    assert last(pieces, [-3, 0, 0.5], [0, 0, 0]) == pytest.approx([0, 2, 2.125], abs=0.02)


SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]


@pytest.mark.parametrize(
    ("points", "triangles", "message"),
    [
        (SQUARE, [[0, 1, 2], [0, 2, 3], [2, 1, 0]], "overlap"),
        ([*SQUARE, [1.2, 0.5]], [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]], "overlap"),
        ([*SQUARE, [1, 1 + 1e-7]], [[0, 1, 2], [0, 4, 3]], r"meet near \(0.5, 0.5\)"),
        ([*SQUARE, [0.5, 0.5]], [[0, 1, 2], [0, 4, 3], [4, 2, 3]], "middle of a side"),
    ],
)
def test_triangles_that_do_not_tile_are_refused(points, triangles, message):
    with pytest.raises(ts.InputError, match=message):
        ts.Mesh(points, triangles)


def test_a_slit_with_a_width_is_a_wall():
    slit = ts.Mesh([*SQUARE, [0.99, 1]], [[0, 1, 2], [0, 3, 4]])
    assert slit.volume == pytest.approx(0.995)


def test_a_coarse_mesh_is_told_of():
    with pytest.warns(ts.SPDEWarning, match="too coarse"):
        solved(modes=20, steps=1, domain={"mesh": "disc", "refine": 2})


def legendre_basis(**changes):
    """The operator ∂ₓ((1 − x²)∂ₓ) has the eigenvalues −n(n + 1)."""
    x, weights = np.polynomial.legendre.leggauss(40)
    n = np.arange(8)
    functions = np.polynomial.legendre.legvander(x, 7) * np.sqrt(n + 0.5)
    given = {"points": x, "weights": weights, "functions": functions, "eigenvalues": -n * (n + 1)}
    return ts.Eigenbasis(**given | changes)


def test_any_eigenpairs_make_a_basis():
    solution = solved(
        ts.ETDRK4(), 8, 20, domain=legendre_basis(), initial="x^2", drift="-u", t_final=0.2
    )
    (x,) = solution.grid
    exact = math.exp(-0.2) * (1 / 3 + (x**2 - 1 / 3) * math.exp(-1.2))
    assert last(solution) == pytest.approx(exact.numpy())


def test_many_computed_modes_project_a_jump_on_a_bounded_grid():
    """The modes are √2 sin kx, with k = (j − ½)π."""
    sizes, k = [], (np.arange(400) + 0.5) * np.pi
    jump = lambda x: sizes.append(x.numel()) or (x < 0.3).double()
    rod = ts.SPDE(ts.Segment(0, 1, ts.Value(0), ts.Slope()), ts.Laplacian(), initial=jump)
    start = ts.solve(rod, EULER, modes=400, steps=1, compile=False).coefficients[0, 0]
    assert start.abs().numpy() == pytest.approx(2**0.5 * (1 - np.cos(0.3 * k)) / k, abs=2e-4)
    assert max(sizes) < 10_000


def test_plans_and_checks_stay_within_a_small_basis():
    problem = ts.equation(domain=legendre_basis(), noise={"eigenvalues": "j^-2"})
    plan = ts.plan(problem, EULER, budget=1e9, paths=4, compile=False)
    assert (plan.modes, plan.noise_modes) == (8, 8)
    assert 0.99e9 < plan.cost <= 1e9
    assert all(check.passed for check in ts.check_assumptions(problem, modes=16))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: legendre_basis(weights=np.ones(40)), "orthonormal"),
        (lambda: legendre_basis(eigenvalues=np.arange(8)), "need a minus"),
        (lambda: legendre_basis(points=np.arange(80).reshape(40, 2)), "on one line"),
        (lambda: legendre_basis(points=[[0, 1], [2]]), "not an array"),
        (lambda: legendre_basis(functions=np.ones((40, 0))), "empty"),
        (lambda: solved(modes=9, domain=legendre_basis()), "at most 8"),
        (lambda: solved(modes=4, domain=legendre_basis(), drift="u_x"), "gradients"),
        (lambda: solved(linear="dx((x - 0.5)*u_x)"), "diffusivity above 0"),
        (lambda: solved(linear="dx((2 + sin(1e5*x))*u_x)"), "too rough"),
        (lambda: lap_of_a_function_in_layers(), "dx of a flux"),
        (
            lambda: solved(domain="disc", noise={"spectrum": "white", "basis": "periodic"}),
            "dirichlet or neumann",
        ),
        (lambda: solved(domain={"mesh": "disk"}), "disc"),
    ],
)
def test_bad_bases_are_refused(make, message):
    with pytest.raises(ts.InputError, match=message):
        make()


def lap_of_a_function_in_layers():
    basis = ts.Segment(diffusivity=lambda x: 1.0 + (x > 0.5))
    problem = ts.SPDE(basis, ts.Laplacian(), ts.PointwiseDrift(torch.sin, outer="lap"))
    return ts.solve(problem, ts.ExponentialEuler(), modes=4, steps=1)
