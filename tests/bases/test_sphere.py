"""The sphere: its transform, its formulas, its noise and its known values."""

import math
import pickle

import numpy as np
import pytest
import torch
from numpy.polynomial import legendre
from scipy import special

import torchspde as ts
from torchspde._bases.grids import EXACT
from torchspde._bases.harmonics import legendre_functions
from torchspde._bases.space import Space
from torchspde._bases.sphere import Sphere

# Both poles are among them.
LON = np.array([0.0, 0.7, 2.9, -1.3, 5.0, 9.0])
LAT = np.array([math.pi / 2, 0.4, -1.1, 0.0, -math.pi / 2, 1.5])
X = 2 * np.cos(LAT) * np.cos(LON)
Y = 2 * np.cos(LAT) * np.sin(LON)
Z = 2 * np.sin(LAT)


def on_sphere(radius=2, **keys):
    return ts.equation(domain={"sphere": radius}, **keys)


def unit_increments(modes, steps, t_final):
    """One path for each Brownian increment, so that sums over the paths are covariances."""
    count = steps * modes**2
    increments = torch.eye(count, dtype=torch.float64) * math.sqrt(t_final / steps)
    return increments.reshape(count, steps, modes, modes)


def test_the_modes_are_the_real_harmonics_in_their_documented_places():
    table = Sphere(2.0).table_at(np.stack([LON, LAT]), (5, 5)).reshape(-1, 5, 5).numpy()
    for degree in range(5):
        for m in range(degree + 1):
            ratio = math.factorial(degree - m) / math.factorial(degree + m)
            size = math.sqrt((2 * degree + 1) * ratio / (2 * math.pi if m else 4 * math.pi)) / 2
            in_latitude = size * (-1) ** m * special.lpmv(m, degree, np.sin(LAT))
            assert table[:, degree, m] == pytest.approx(in_latitude * np.cos(m * LON))
            if m:
                assert table[:, m - 1, degree] == pytest.approx(in_latitude * np.sin(m * LON))


def test_the_addition_theorem_holds_at_the_highest_degree():
    *_, last = legendre_functions(np.array([0.0, 0.9, 1.194, 1.5707]), 1900)
    assert (last**2).sum(0) == pytest.approx((2 * 1899 + 1) / (4 * math.pi), rel=1e-8)


@pytest.mark.parametrize("modes", [1, 2, 19, 67])
@pytest.mark.parametrize("orders", [(0, 0, 0), (1, 0, 0), (0, 1, 0), (3, 2, 0)])
def test_the_fast_transforms_are_the_sums_over_the_modes(modes, orders):
    sphere = Sphere(2.0)
    shape = (modes, modes)
    space = Space(sphere, 2, shape, "galerkin", EXACT).on_grids(
        dict(enumerate(sphere.result_grids(shape)))
    )
    generator = torch.Generator().manual_seed(0)
    y = torch.randn(3, space.size, dtype=torch.float64, generator=generator)
    values = space.synthesis(orders)(y)
    picked = torch.randperm(2 * modes**2, generator=generator)[:9]
    table = sphere.table_at(space.x.flatten(1)[:, picked].numpy(), shape, orders)
    sums = y.unflatten(1, (2, -1)) @ table.T
    scale = max(sums.abs().max().item(), 1.0)
    assert (values.unflatten(1, (2, -1))[..., picked] - sums).abs().max() < 1e-12 * scale

    f = torch.randn(values.shape, dtype=torch.float64, generator=generator)
    weights = EXACT(sphere.result_weights(shape)).flatten().repeat(2)
    by_modes = (y * space.analysis(orders)(f)).sum().item() * (-1) ** sum(orders)
    assert by_modes == pytest.approx((values * f * weights).sum().item(), rel=1e-10)
    assert (space.to_coefficients(space.to_values(y)) - y).abs().max() < 1e-12


# Each is for u = x on a sphere of radius 2.
TERMS = {
    "jacobian(u, y)": Z / 2,
    "jacobian(u, u*y)": X * Z / 2,
    "dot(grad(u), y*grad(u))": Y * (1 - X**2 / 4),
    "div(u*grad(u))": 1 - 3 * X**2 / 4,
    "z*div(y*grad(u))": -3 * X * Y * Z / 4,
    "div(3*grad(u))": -1.5 * X,
    "lap(u^2)": 2 - 1.5 * X**2,
    "z*lap(u^2)": Z * (2 - 1.5 * X**2),
    "invlap(u^2)": (4 / 3 - X**2) * 2 / 3,
    "u_lon + cos(lat)*dlat(u)": -Y - X * Z / 2,
    "dlat(u*cos(lat))": -X * Z,
    "cos(lat)^3*lap(dlat(u))": X * Z * (3 - Z**2 / 2) / 8,
    "integral(u^2)*u": X * 64 * math.pi / 3,
    "spectral(dlon/(4 - lap), u)": -Y / 4.5,
    "jacobian(spectral(lap, u), y) + mean(u^2)": 4 / 3 - Z / 4,
    "z - 2*u": Z - 2 * X,
}


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.few_steps
def test_a_term_has_its_value_at_the_poles_too(term):
    problem = on_sphere(linear=0, drift=term, initial="x")
    start, end = ts.solve(problem, ts.ExponentialEuler(), modes=7, steps=1).values(LON, LAT)[0]
    assert (end - start).numpy() == pytest.approx(TERMS[term], abs=1e-11)


@pytest.mark.parametrize("drift", ["jacobian(invlap(u), u)", "dot(grad(u), grad(u))", "-u^5"])
@pytest.mark.few_steps
def test_a_polynomial_term_is_free_of_aliasing(drift):
    problem = on_sphere(linear=0, drift=drift, initial={"random": "white"})
    own, fine = (
        ts.solve(problem, ts.ExponentialEuler(), modes=9, steps=1, grid=grid).coefficients
        for grid in (None, [96, 48])
    )
    assert (own - fine).abs().max() < 1e-12 * fine.abs().max()


@pytest.mark.few_steps
def test_a_divergence_keeps_the_integral_across_a_jump():
    problem = on_sphere(linear=0, drift="div((1 + (y > 0.5))*grad(u))", initial="exp(x + z)")
    y = ts.solve(problem, ts.ExponentialEuler(), modes=8, steps=1).coefficients[0]
    assert y[1, 0, 0].item() == pytest.approx(y[0, 0, 0].item(), rel=1e-13)


def test_the_heat_equation_has_its_variance_and_its_antipodal_covariance():
    problem = on_sphere(1, noise={"eigenvalues": "(l >= 1)*(1 + l)^-3"})
    solution = ts.solve(problem, modes=16, steps=2, increments=unit_increments(16, 2, 1))
    assert solution.coefficients[:, -1].square().sum() == pytest.approx(0.115873, abs=1e-6)
    here = solution.values(LON, LAT)[:, -1]
    opposite = solution.values(LON + math.pi, -LAT)[:, -1]
    assert (here * opposite).sum(0).numpy() == pytest.approx(-0.006360, abs=1e-6)


def test_the_rossby_haurwitz_wave_travels_at_its_speed():
    omega = 7.848e-6
    wave = "2*omega*sin(lat) - 30*omega*sin(lat)*cos(lat)^4*cos(4*lon)"
    problem = on_sphere(
        6.371e6,
        parameters={"omega": omega, "Omega": 7.292e-5, "R": 6.371e6},
        linear="-2*Omega/R^2*dlon(invlap(u))",
        drift="-jacobian(invlap(u), u)",
        initial=wave,
        t_final=86400,
    )
    solution = ts.solve(problem, modes=8, dt=3600)
    end = solution.coefficients[0, -1]
    assert math.degrees(math.atan2(-end[3, 5], -end[5, 4]) / 4) == pytest.approx(12.195, abs=1e-3)
    moved = solution.values(LON + math.radians(12.195), LAT)[0, -1]
    assert (moved - solution.values(LON, LAT)[0, 0]).abs().max() < 1e-3 * omega


def test_forced_vorticity_gains_energy_at_its_rate():
    problem = on_sphere(
        1,
        linear="-10*dlon(invlap(u))",
        drift="-jacobian(invlap(u), u)",
        noise={"eigenvalues": [0, 0, 0, 0, 1, 1, 1]},
    )
    energy = {"energy": "-u*invlap(u)/2", "speed": "dot(grad(invlap(u)), grad(invlap(u)))/2"}
    found = ts.simulate(problem, modes=8, steps=8, paths=512, save_every=4, functionals=energy)
    mean, margin, *_ = found.functionals["energy"]
    assert (abs(mean - 0.563095 * found.times) <= 1.5 * margin).all()
    assert margin[-1] < 0.015
    assert found.functionals["speed"].mean == pytest.approx(mean)


def test_solid_rotation_is_exact_in_one_step_for_each_path_and_field():
    angle = torch.tensor([[0.0], [2.5]], dtype=torch.float64)
    problem = on_sphere(
        fields=["u", "v"],
        parameters={"a": angle},
        linear={"u": "-a*dlon(u)", "v": "a*v_lon + lap(v)"},
        initial={"u": "x*z", "v": "y"},
    )
    u, v = ts.solve(problem, modes=4, steps=1, paths=2).values(LON, LAT)[:, -1].unbind(1)
    turn = angle.numpy()
    assert u.numpy() == pytest.approx(2 * np.cos(LAT) * np.cos(LON - turn) * Z)
    assert v.numpy() == pytest.approx(2 * np.cos(LAT) * np.sin(LON + turn) * math.exp(-0.5))


def test_a_divergence_with_a_learned_diffusivity_needs_no_dense_matrix():
    parameters = {"D": torch.nn.Parameter(torch.tensor(2.0, dtype=torch.float64))}
    problem = on_sphere(parameters=parameters, linear="div(D*grad(u))", initial="x")
    end = ts.solve(problem, modes=65, steps=1).values(LON, LAT)[0, -1]
    assert end.detach().numpy() == pytest.approx(X / math.e)


def test_a_rotation_that_varies_with_the_latitude_is_exact_in_one_step():
    end = ts.solve(on_sphere(linear="-sin(lat)*dlon(u)", initial="x"), modes=12, steps=1)
    turned = 2 * np.cos(LAT) * np.cos(LON - np.sin(LAT))
    assert end.values(LON, LAT)[0, -1].numpy() == pytest.approx(turned, abs=1e-9)


def test_matern_noise_is_isotropic_with_legendres_covariance():
    problem = on_sphere(linear=0, noise={"spectrum": "matern", "length_scale": 0.8})
    solution = ts.solve(problem, modes=12, steps=1, increments=unit_increments(12, 1, 1))
    values = solution.values(LON, LAT)[:, -1].numpy()
    degree = np.arange(12)
    kappa2 = 3 / 0.8**2
    spectrum = 6 * math.pi / kappa2 * (1 + degree * (degree + 1) / 4 / kappa2) ** -2.5
    cosines = (np.outer(X, X) + np.outer(Y, Y) + np.outer(Z, Z)) / 4
    covariance = legendre.legval(cosines, spectrum * (2 * degree + 1) / (16 * math.pi))
    assert values.T @ values == pytest.approx(covariance)


def test_stratonovichs_correction_has_the_variance_at_a_point():
    keys = {"linear": 0, "diffusion": "u", "noise": {"eigenvalues": [0.1, 0.2]}, "initial": "z"}
    problem = on_sphere(**keys, calculus="stratonovich")
    still = torch.zeros(1, 1, 3, 3, dtype=torch.float64)
    end = ts.solve(problem, ts.ExponentialEuler(), modes=3, steps=1, increments=still)
    variance = (0.1 + 3 * 0.2) / (16 * math.pi)
    assert end.values(LON, LAT)[0, -1].numpy() == pytest.approx(Z * (1 + variance / 2))


def test_more_modes_keep_the_first_ones_with_their_noise_and_their_start():
    problem = on_sphere(noise="white", initial={"random": {"eigenvalues": "1/(1 + l)"}})
    few, many = (ts.solve(problem, modes=n, steps=4, paths=2).coefficients for n in (3, 7))
    torch.testing.assert_close(many[..., :3, :3], few)


def test_the_estimate_of_the_modes_error_is_the_tail_of_the_spectrum():
    problem = on_sphere(1, noise={"eigenvalues": "(l >= 1)/(1 + l)"}, initial=9)
    degree = np.arange(1, 10**6)
    variances = (2 * degree + 1) / (1 + degree) / (2 * degree * (degree + 1.0))
    found = ts.estimate_errors(problem, modes=6, steps=2, paths=4)
    assert found.total >= found.modes == pytest.approx(variances[5:].sum() ** 0.5, rel=0.1)


def test_gradients_pass_through_every_part():
    def end(a):
        problem = on_sphere(
            parameters={"a": a},
            linear="a*lap(u) - a*dlon(invlap(u))",
            drift="a*jacobian(invlap(u), u) + a*z",
            diffusion="a*u",
            noise={"eigenvalues": "a/(1 + l)^2"},
            initial="a*x*y + z",
        )
        return ts.solve(problem, modes=4, steps=2).values([1.0], [0.2])

    assert torch.autograd.gradcheck(end, torch.tensor(0.7, dtype=torch.float64, requires_grad=True))


@pytest.mark.parametrize(("modes", "paths"), [(6, 8), (65, 1)])
def test_every_engine_and_precision_gives_the_same_paths_without_a_warning(modes, paths):
    problem = on_sphere(drift="-jacobian(invlap(u), u)", noise="white", initial="x*z", t_final=0.1)
    sizes = {"modes": modes, "steps": 2, "paths": paths}
    eager = ts.solve(problem, **sizes, compile=False).coefficients
    compiled = ts.solve(pickle.loads(pickle.dumps(problem)), **sizes, compile=True)
    assert compiled.compiled == (modes < 65)
    torch.testing.assert_close(compiled.coefficients, eager)
    single = ts.solve(problem, **sizes, dtype="float32", compile=False).coefficients
    assert (single - eager).abs().max() < 1e-5
    assert ts.solve(problem, **sizes, device="meta").coefficients.shape == eager.shape


def test_data_in_longitude_and_latitude_start_a_run():
    lon = np.linspace(0, 2 * math.pi, 90, endpoint=False)
    lat = np.linspace(-math.pi / 2, math.pi / 2, 46)
    table = {"lon": lon, "lat": lat, "values": 2 * np.outer(np.sin(lon), np.cos(lat))}
    first = ts.solve(on_sphere(initial=table), modes=4, steps=1)
    assert first.values(LON, LAT)[0, 0].numpy() == pytest.approx(Y, abs=3e-3)
    again = ts.solve(on_sphere(initial=ts.GridValues(first.values()[0, 0])), modes=6, steps=1)
    torch.testing.assert_close(again.coefficients[..., :4, :4], first.coefficients)
    with pytest.raises(ts.InputError, match="in radians"):
        on_sphere(initial=table | {"lon": np.degrees(lon), "lat": np.degrees(lat)})


@pytest.mark.parametrize("drift", ["{}", "{}*u^2"])
def test_a_feature_between_the_grids_points_is_warned_of(drift):
    problem = on_sphere(drift=drift.format("exp(-300*((x - 2)^2 + y^2 + z^2))"), initial=1)
    with pytest.warns(ts.SPDEWarning, match="too narrow for the grid"):
        ts.solve(problem, modes=4, steps=1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"drift": "u*dx(u)"}, "write dlon"),
        ({"drift": "u*grad(u)"}, "write dlon"),
        ({"drift": "u_y"}, "write dlon"),
        ({"boundary": "periodic"}, "has no walls"),
        ({"diffusion": "div(dW)", "noise": "white"}, "keeps the integral"),
        ({"noise": {"eigenvalues": "l^-3"}}, "at the degree l = 0"),
        ({"parameters": {"lat": 1}}, "'lat' is taken"),
        ({"radius": 0}, "above 0"),
    ],
)
def test_what_a_sphere_lacks_is_refused(keys, message):
    with pytest.raises(ts.InputError, match=message):
        ts.solve(on_sphere(**keys), modes=4, steps=1)


def test_modes_and_points_that_do_not_fit_are_refused():
    with pytest.raises(ts.InputError, match="Give one number L"):
        ts.solve(on_sphere(), modes=(8, 4), steps=1)
    solution = ts.solve(on_sphere(), modes=2, steps=1)
    with pytest.raises(ts.InputError, match="in radians"):
        solution.values([10], [45])
    with pytest.raises(ts.InputError, match="pair up"):
        solution.values([0, 1, 2], [0, 1])


@pytest.mark.few_steps
def test_jacobian_and_dot_serve_a_box_too():
    keys = {"boundary": ["periodic"] * 2, "length": 2 * math.pi, "initial": "sin(x)", "linear": 0}
    problem = ts.equation(**keys, drift="jacobian(u, sin(y)) + dot(grad(u), u*grad(u))")
    start, end = ts.solve(problem, ts.ExponentialEuler(), modes=7, steps=1).values([1], [2])[0]
    expected = math.cos(1) * math.cos(2) + math.sin(1) * math.cos(1) ** 2
    assert (end - start).item() == pytest.approx(expected)


@pytest.mark.filterwarnings("error::torchspde.SPDEWarning")
@pytest.mark.parametrize(
    ("drift", "true"), [("at(z, 2, 0.5)", 2 * math.sin(0.5)), ("integral(z^2)", 64 * math.pi / 3)]
)
def test_a_value_that_is_the_same_everywhere_is_no_narrow_feature(drift, true):
    solution = ts.solve(on_sphere(drift=drift), modes=16, steps=1)
    assert solution.values([0.0], [0.0])[0, -1].item() == pytest.approx(true)
