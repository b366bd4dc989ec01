"""Equations with bounds: their laws, their walls, and what a user reads of their solutions."""

import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import command
from scipy import linalg, special

import torchspde as ts
from torchspde._schemes.bounded_laws import change_beside_one_bound, change_between_bounds

STORED = Path(__file__).parents[1] / "stored"
FELLER = {"diffusion": "sqrt(u)", "noise": "white", "bounds": [0, None]}
GENETIC = {"diffusion": "sqrt(u*(1 - u))", "noise": "white", "bounds": [0, 1]}
FRONT = GENETIC | {
    "boundary": {"left": {"value": 1}, "right": {"value": 0}},
    "length": 20,
    "drift": "u*(1 - u)",
    "diffusion": "0.3*sqrt(u*(1 - u))",
    "initial": "x < 3",
}


def final(equation, **options):
    return ts.solve(ts.equation(**equation), **options).values()[:, -1]


def assert_mean(samples, value, bias=0.0):
    samples = samples.double()
    assert abs(samples.mean() - value) < 3.5 * samples.std() / len(samples) ** 0.5 + bias


# The laws


@pytest.mark.parametrize("m", [0.5, 0.25, 0.02])
@pytest.mark.parametrize("c", [0.01, 0.1, 1.0, 30.0])
def test_a_step_of_noise_has_the_right_mean_and_variance(m, c):
    z = torch.tensor(special.ndtri((np.arange(40000) + 0.5) / 40000))
    distance = z.new_tensor(m)
    alone = change_beside_one_bound(distance, (c * distance).sqrt(), z)
    assert alone.min() >= -m
    assert abs(alone.mean()) < 0.01 * m
    assert alone.var() == pytest.approx(c * m, rel=0.07)
    between = change_between_bounds(distance, (c * distance * (1 - m)).sqrt(), z, 1.0)
    assert abs(between.clamp(-m, 1 - m).mean()) < 1e-4 * m
    assert between.var() == pytest.approx(-math.expm1(-c) * m * (1 - m), rel=0.02)


@pytest.mark.parametrize(("modes", "steps"), [(16, 32), (5, 64)])
def test_a_population_on_a_circle_dies_out_as_fellers_does(modes, steps):
    patch = {"boundary": "periodic", "linear": "0.01*lap", "initial": "(x > 0.25)*(x < 0.75)"}
    u = final(FELLER | patch, modes=modes, steps=steps, paths=8000)
    assert u.min() == 0
    assert_mean((u == 0).all(-1), math.exp(-1))
    assert_mean(u.mean(-1), 0.5)


def test_a_population_between_deadly_walls_dies_out():
    u = final(
        FELLER | {"linear": "0.1*lap", "initial": "sin(pi*x)"}, modes=15, steps=64, paths=8000
    )
    assert_mean((u == 0).all(-1), 0.48998)


@pytest.mark.parametrize(
    ("g", "length", "t_final", "steps"), [(1, 8, 1, 64), (4, 20, 2, 200), (16, 20, 2, 400)]
)
def test_the_stepping_stone_model_loses_its_heterozygosity(g, length, t_final, steps):
    ring = {"boundary": "periodic", "length": length, "initial": 0.5, "t_final": t_final}
    noise = {"diffusion": f"sqrt({g}*u*(1 - u))"}
    u = final(GENETIC | ring | noise, modes=64, steps=steps, paths=600)
    known = special.erfcx(math.sqrt(g**2 * t_final / 8)) / 4
    assert_mean((u * (1 - u)).mean(-1), known, bias=0.01 * known)


def test_a_favoured_gene_is_fixed_as_often_as_kimura_found():
    selection = {"boundary": "periodic", "linear": "0.1*lap", "drift": "u*(1 - u)", "t_final": 14}
    u = final(GENETIC | selection | {"initial": 0.25}, modes=8, dt=1 / 32, paths=4000)
    assert_mean((u == 1).all(-1), 0.455054)
    assert ((u == 1).all(-1) | (u == 0).all(-1)).double().mean() > 0.995


def test_a_noisy_front_has_the_speed_of_a_lattice_of_demes():
    line = {"boundary": "neumann", "length": 100, "initial": "(1 - tanh(x - 10))/2", "t_final": 20}
    problem = ts.equation(**FRONT | line)
    solution = ts.solve(problem, modes=400, dt=0.02, paths=32, save_at=[10, 20])
    assert solution.scheme == "BoundedSplitting()"
    positions = 100 * solution.values().mean(-1)
    assert positions.diff().mean() / 10 == pytest.approx(1.58, rel=0.05)
    assert not solution.values([60.0, 90.0, 100.0]).any()


def test_rounding_neither_ignites_nor_slows_a_front_in_small_units():
    quiet = {"boundary": "neumann", "length": 300, "drift": "u*(1 - u/K)", "bounds": [0, "K"]}
    quiet |= {"parameters": {"K": 1e-6}, "initial": "K*(x < 5)"}
    options = {"modes": 1200, "dt": 0.1, "dtype": "float32"}
    first = ts.solve(ts.equation(**quiet, t_final=100), save_at=[50, 100], **options)
    positions = 300e6 * first.values()[0].mean(-1)
    # Bramson's delay is 3/2 of the logarithm of the time.
    assert positions.diff() / 50 == pytest.approx(2 - 1.5 * math.log(2) / 50, abs=0.01)
    later = ts.solve(ts.equation(**quiet, t_final=125), start=first, **options)
    assert not later.values([290.0]).any()


@pytest.mark.parametrize(
    "boundary", ["periodic", "neumann", {"left": "dirichlet", "right": "neumann"}]
)
def test_white_noise_is_white_at_the_points(boundary):
    walls = {"boundary": {"u": boundary, "v": boundary if boundary == "periodic" else "dirichlet"}}
    still = {"fields": ["u", "v"], "linear": "0*lap", "noise": "white", "bounds": [-1e3, None]}
    identity = torch.eye(8, dtype=torch.float64).reshape(8, 1, 2, 4)
    u = final(still | walls, modes=4, steps=1, increments=identity).flatten(1)
    torch.testing.assert_close(u.T @ u, 4 * torch.eye(8, dtype=torch.float64))


def test_noise_that_does_not_vanish_is_reflected():
    motion = {"boundary": "neumann", "noise": "scalar", "bounds": [0, None]}
    u = final(motion, modes=2, steps=4, paths=4000)[:, 0]
    assert_mean(u, math.sqrt(2 / math.pi))


def test_a_stratonovich_root_leaves_zero():
    root = FELLER | {"boundary": "neumann", "noise": "scalar", "calculus": "stratonovich"}
    assert_mean(final(root, modes=2, steps=16, paths=4000)[:, 0], 0.25)


def test_shared_noises_give_each_field_its_variance_and_their_covariance():
    system = {"fields": ["u", "v"], "boundary": "neumann", "noise": "scalar", "initial": 9}
    diffusion = {"u": "sqrt(u)*dW + sqrt(u)*dW_v", "v": "-sqrt(v)*dW"}
    ends = (
        final(FELLER | system | {"diffusion": diffusion}, modes=1, steps=8, paths=8000)[..., 0] - 9
    )
    assert_mean(ends[:, 0] ** 2, 18)
    assert_mean(ends[:, 0] * ends[:, 1], -9, bias=0.3)


# The drift and the linear part


@pytest.mark.parametrize(
    ("terms", "end"),
    [
        ({"drift": "1000*(0.5 - u)"}, 0.5),
        ({"drift": "-3"}, 0.0),
        ({"drift": "3"}, 1.0),
        ({"linear": "lap - 2"}, 0.2 * math.exp(-2)),
        ({"linear": "lap + 3", "drift": "-3*u^2", "initial": 1}, 1.0),
        ({"drift": "t"}, 0.7),
    ],
)
def test_long_steps_follow_a_drift_up_to_the_bounds(terms, end):
    u = final({"boundary": "neumann", "bounds": [0, 1], "initial": 0.2} | terms, modes=3, steps=8)
    torch.testing.assert_close(u, torch.full_like(u, end), rtol=1e-6, atol=0)


@pytest.mark.parametrize("modes", [12, 300])
@pytest.mark.parametrize(
    ("wall", "own", "fed"),
    [
        ({"slope": 0}, 1.0, 0.0),
        ({"value": 0.5}, -1.0, 1.0),
        ({"robin": [2, 1, 1]}, 1 / 3, 1 / 3),
        ({"flux": -0.1}, 1.0, 0.05),
    ],
)
def test_the_linear_part_is_that_of_finite_differences(modes, wall, own, fed):
    line = {"boundary": {"left": wall, "right": "neumann"}, "length": modes / 2, "bounds": [0, 1]}
    start = np.random.default_rng(0).random(modes) / 2
    u = final(line | {"initial": {"values": start, "ends": False}}, modes=modes, steps=4)
    matrix = np.eye(modes + 1, k=1) + np.eye(modes + 1, k=-1) - 2 * np.eye(modes + 1)
    matrix[-1] = 0
    matrix[-2, -2:] = [-1, 0]
    matrix[0, [0, -1]] = [own - 2, fed]
    np.testing.assert_allclose(u[0], (linalg.expm(4 * matrix) @ [*start, 1])[:-1], atol=1e-11)


@pytest.mark.parametrize(
    ("boundary", "initial", "known"),
    [
        ({"left": {"value": 1}, "right": {"value": 0}}, 0, lambda x: (x / 0.04).erfc()),
        ("periodic", "x < 0.2", lambda x: ((x - 0.2) / 0.04).erfc() / 2 - (x / 0.04).erfc() / 2),
    ],
)
def test_a_step_that_spreads_over_hundreds_of_cells(boundary, initial, known):
    problem = ts.equation(boundary=boundary, initial=initial, bounds=[0, 1], t_final=4e-4)
    solution = ts.solve(problem, modes=2047, steps=1)
    u = solution.values()[0, -1]
    torch.testing.assert_close(u[:1024], known(solution.grid[0][:1024]), rtol=0, atol=1e-4)
    assert not u[1024:1400].any()


def test_advection_and_unequal_diffusion_on_a_box():
    box = {"boundary": ["periodic", "dirichlet"], "length": ["2*pi", "pi"], "bounds": [0, None]}
    terms = {"linear": "0.2*u_xx + 0.5*u_yy - u_x", "initial": "(1 + cos(x))*sin(y)"}
    solution = ts.solve(ts.equation(**box, **terms), modes=[64, 31], steps=4)
    x, y = solution.grid
    known = torch.outer(1 + math.exp(-0.2) * (x - 1).cos(), math.exp(-0.5) * y.sin())
    assert (solution.values()[0, -1] - known).abs().max() < 2e-3


@pytest.mark.parametrize(
    ("boundary", "known"),
    [
        ({"flux": 0}, lambda x: 2 * (2 * x).exp() / math.expm1(2)),
        ({"left": {"value": 0}, "right": {"value": 1}}, lambda x: (2 * x).expm1() / math.expm1(2)),
    ],
)
def test_a_current_between_walls_reaches_its_steady_state(boundary, known):
    river = {"linear": "u_xx - 2*u_x", "initial": 1, "t_final": 3, "bounds": [0, None]}
    solution = ts.solve(ts.equation(boundary=boundary, **river), modes=32, steps=4)
    torch.testing.assert_close(solution.values()[0, -1], known(*solution.grid), rtol=2e-3, atol=0)


def test_moving_walls():
    walls = {"left": {"value": "exp(t)"}, "right": {"value": "exp(t + 1)"}}
    problem = ts.equation(boundary=walls, initial="exp(x)", bounds=[0, None])
    u = ts.solve(problem, modes=15, steps=200).values([0.0, 0.5, 1.0])[0, -1]
    np.testing.assert_allclose(u, np.exp([1, 1.5, 2]), rtol=1e-3)


def test_each_path_has_its_own_diffusivity_and_start():
    nu = torch.tensor([[0.1], [0.2], [0.3]], dtype=torch.float64)
    heat = {"linear": "nu*lap", "initial": "nu*sin(pi*x)", "parameters": {"nu": nu}}
    u = final(heat | {"bounds": [0, 1]}, modes=31, steps=2, paths=3)[:, 15:16]
    torch.testing.assert_close(u, nu * (-nu * math.pi**2).exp(), rtol=3e-3, atol=0)


@pytest.mark.parametrize(
    ("changes", "modes", "paths"),
    [
        ({}, 20, 8),
        ({"boundary": "periodic", "length": 100}, 400, 1),
        ({"length": [8, 6], "boundary": {"x": FRONT["boundary"], "y": "dirichlet"}}, [16, 12], 1),
        ({"length": [4, 4, 4], "boundary": ["periodic", "neumann", "dirichlet"]}, 6, 2),
    ],
)
def test_a_fused_step_equals_the_eager_one(changes, modes, paths):
    problem = ts.equation(**FRONT | changes, t_final=0.02)
    fused, eager = (
        ts.solve(problem, modes=modes, steps=4, paths=paths, compile=compile)
        for compile in (True, False)
    )
    assert fused.compiled
    torch.testing.assert_close(fused.values(), eager.values(), rtol=0, atol=1e-11)
    assert fused.values().min() >= 0 and fused.values().max() <= 1


def test_gradients_are_those_of_the_expectation():
    values = torch.tensor([0.5, 0.4, 0.5], dtype=torch.float64).repeat(4000, 1).requires_grad_()
    parameters = dict(zip(("r", "s", "a"), values.split(1, -1), strict=True))
    terms = {"drift": "r*u", "diffusion": "s*sqrt(u)", "initial": "a", "parameters": parameters}
    ring = {"boundary": "periodic", "linear": "0.1*lap"}
    u = final(FELLER | ring | terms, modes=4, steps=16, paths=4000)
    (gradients,) = torch.autograd.grad((-u.mean(-1)).exp().sum(), values)
    r, s, a = point = values[0].detach().requires_grad_()
    known = (-a * r.exp() / (1 + s**2 * r.expm1() / (2 * r))).exp()
    for found, slope in zip(gradients.T, torch.autograd.grad(known, point)[0], strict=True):
        assert_mean(found, slope)


def test_gradients_are_refused_once_root_noise_has_reached_a_bound():
    size = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    small = FELLER | {"boundary": "neumann", "initial": "a", "parameters": {"a": size}}
    mass = final(small, modes=2, steps=8, paths=16).mean()
    with pytest.raises(ts.InputError, match="finite difference"):
        mass.backward()
    patch = {"diffusion": "0.1*u", "linear": "0*lap", "initial": "a*(x < 0.5)"}
    mass = final(small | patch, modes=2, steps=8, paths=16).mean()
    assert torch.autograd.grad(mass, size)[0] == pytest.approx(10 * mass.item())


# What goes in and what comes out


@pytest.mark.parametrize(
    ("initial", "length", "mass"),
    [
        ("x < 0.33", 1, 0.33),
        ("exp(-((x - 0.3)/0.001)^2)", 1, 0.001 * math.sqrt(math.pi)),
        ("(x - 0.5)^2 + (y - 0.5)^2 < 0.01", [1, 1], 0.01 * math.pi),
    ],
)
def test_a_rough_start_keeps_its_mass_and_does_not_ring(initial, length, mass):
    rough = {"boundary": "periodic", "length": length, "initial": initial, "bounds": [0, 1]}
    start = ts.solve(ts.equation(**rough), modes=16, steps=1).values()[0, 0]
    assert start.mean() == pytest.approx(mass, rel=2e-3)
    assert (start == 0).double().mean() > 0.5


def test_all_that_is_read_is_inside_and_linear_between_the_points(tmp_path):
    problem = pickle.loads(pickle.dumps(ts.equation(**FRONT)))
    assert "0 <= u <= 1" in repr(problem)
    solution = ts.solve(problem, modes=19, steps=20, paths=2, stop="sqrt(u) > 2")
    x = np.linspace(0, 20, 101)
    known = np.interp(x, np.arange(21), [1, *solution.values()[0, -1], 0])
    solution.save(tmp_path / "front.npz")
    for each in (solution, ts.load(tmp_path / "front.npz")):
        np.testing.assert_allclose(each.values(x)[0, -1], known, atol=1e-14)
        assert each.evaluate("sqrt(u*(1 - u)) + integral(sqrt(u))", x).isfinite().all()
    statistics = ts.simulate(problem, modes=19, steps=20, paths=2, functionals={"m": "sqrt(u)^2"})
    masses = solution.values()[:, -1].sum(-1) + 0.5
    assert statistics.functionals["m"].mean[-1] == pytest.approx(masses.mean())


def test_a_stored_solution_keeps_its_bounds():
    solution = ts.load(STORED / "solution-7" / "step.npz")
    assert solution.values([0.0, 0.5, 0.5625, 1.0])[0, 0].tolist() == [1, 0.5, 0.25, 0]


def test_a_run_goes_on_at_other_points_without_ringing():
    first = ts.solve(ts.equation(**FRONT), modes=19, steps=20, paths=2)
    later = ts.solve(ts.equation(**FRONT, t_final=1.1), modes=39, steps=2, start=first)
    torch.testing.assert_close(later.values()[:, 0], first.values(*later.grid)[:, -1])


def test_parts_take_bounds():
    parts = (ts.Neumann(), ts.Laplacian(), ts.AffineDrift([-1.0, -1.0]))
    problem = ts.SPDE(*parts, initial=0.5, fields=2, bounds=[(0, None), None])
    u = ts.solve(problem, modes=2, steps=4).values()[0, -1, :, 0]
    assert u.tolist() == pytest.approx([0, -0.5])


def test_a_study_finds_the_second_order_of_a_step_without_noise():
    quiet = {"boundary": "neumann", "drift": "u*(1 - u)", "initial": "cos(pi*x/20)^2", "length": 10}
    study = ts.convergence_study(ts.equation(**quiet, bounds=[0, 1]), modes=8, steps=[4, 8, 16])
    assert study.orders[0].fitted == pytest.approx(2, abs=0.1)


def test_the_command_studies_a_problem_with_bounds(tmp_path):
    problem = ["problem=equation", "problem.bounds=[0,null]", "problem.initial=x"]
    sizes = ["modes=4", "steps=[2,4]", "paths=2", "compile=false"]
    command(*problem, *sizes, f"output_dir={tmp_path}")
    assert "BoundedSplitting" in "".join(path.read_text() for path in tmp_path.glob("*.csv"))


# Messages


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"bounds": [1, 0]}, "the first must be the smaller"),
        ({"bounds": 0}, "the least and the greatest"),
        ({"initial": "cos(x)"}, "initial value reaches -"),
        ({"boundary": {"value": 2}}, "wall holds the value 2"),
        ({"linear": "-lap^2"}, "higher derivative"),
        ({"linear": "-lap"}, "negative diffusivity"),
        ({"linear": "dx((1 + x)*dx(u))"}, "vary in space"),
        ({"drift": "-dx(u^2)"}, "drift that has derivatives"),
        ({"diffusion": "dx(sqrt(u)*dW)"}, "Dean-Kawasaki"),
        ({"noise": {"spectrum": "white", "correlation_time": 1}}, "correlation_time"),
        ({"fields": ["u", "v"], "linear": {"u": "v", "v": "lap(u)"}}, "as a wave"),
        ({"fields": ["u", "v"], "linear": {"u": "lap(u) - v", "v": "lap(v)"}}, "take one field"),
    ],
)
def test_what_cannot_keep_bounds_is_refused(changes, words):
    with pytest.raises(ts.InputError, match=words):
        final(FRONT | {"boundary": "periodic"} | changes, modes=8, steps=8)


def test_schemes_and_bounds_must_match():
    with pytest.raises(ts.InputError, match="Leave the scheme out"):
        ts.solve(ts.equation(**FRONT), ts.DFMM(), modes=8, steps=8)
    with pytest.raises(ts.InputError, match="is for a problem with bounds"):
        ts.solve(ts.equation(), ts.BoundedSplitting(), modes=8, steps=8)


@pytest.mark.parametrize(
    ("terms", "words"), [({"drift": "1"}, "does not follow"), (FELLER, "of the variance")]
)
def test_steps_that_are_too_long_are_warned_of(terms, words):
    with pytest.warns(ts.SPDEWarning, match=words):
        final({"bounds": [0, None], "initial": "sin(pi*x)/8"} | terms, modes=15, steps=4)


def test_a_convolution_is_warned_of_only_as_a_source():
    ring = FRONT | {"boundary": "periodic", "t_final": 0.01}
    final(ring | {"drift": "u*(1 - conv(exp(-x^2), u))"}, modes=8, steps=1)
    with pytest.warns(ts.SPDEWarning, match="far ahead of a front"):
        final(ring | {"drift": "conv(exp(-x^2), u)*(1 - u)"}, modes=8, steps=1)


@pytest.mark.parametrize("root", ["sqrt(max(u, 0))", "sqrt(abs(u))", "clip(u, 0, 9)^0.5"])
def test_a_clipped_root_names_bounds_once_it_is_reached(root):
    ring = {"boundary": "periodic", "linear": "0.01*lap", "noise": "white", "t_final": 0.1}
    with pytest.warns(ts.SPDEWarning, match="bounds="):
        final(ring | {"diffusion": root, "initial": 0.1}, modes=9, steps=32, paths=8)
    final(ring | {"diffusion": f"0.1*{root}", "initial": 5}, modes=9, steps=32, paths=8)


def test_a_negative_root_names_bounds():
    with pytest.raises(ts.NonFiniteError, match="bounds="):
        final(FELLER | {"bounds": None, "initial": "sin(pi*x)/9"}, modes=8, steps=32, paths=8)
