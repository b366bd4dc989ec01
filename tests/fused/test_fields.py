"""Steps compiled with one path's grid lines in the lanes, against eager PyTorch."""

import functools
import random
import warnings
from collections import OrderedDict

import pytest
import torch

import torchspde as ts
from torchspde._fused import compiler, fast_series, line_kernels, outlines
from torchspde._fused.fields import kernels, program
from torchspde._native import machine
from torchspde._runs import lanes

pytestmark = pytest.mark.needs_fusing

WALLS = ["periodic", "periodic", "dirichlet", "neumann", {"robin": [1, 2, 0]}]
DRIFTS = [
    "a*u - u^3",
    "a*sin(u + x - t)",
    "-a*dx(u^2)/9",
    "a*dx(u)^2/9 + u*lap(u)/99",
    "u*integral(a*u^2)",
    "a*dx(invlap(u))*u",
]
DIFFUSIONS = [0, "b", "b*u", "b*cos(u)", "b*exp(-t)*cos(x)"]
SCHEMES = [None, ts.ETDRK4(), ts.ExponentialEuler(tamed=True), ts.DFMM(), ts.LinearImplicitEuler()]


@pytest.fixture(autouse=True)
def fields_on_a_team(monkeypatch):
    """No other layout, threads that share even short loops, and a trace that computes nothing."""
    monkeypatch.setattr(
        lanes, "choices", lambda run, _: [lanes.FieldSizes(run.modes, run.noise_modes)]
    )
    monkeypatch.setattr(compiler, "_programs", OrderedDict())
    monkeypatch.setattr(program, "_LEAST_SHARED_CYCLES", 1)
    monkeypatch.setattr("torchspde._fused.program._CYCLES_PER_THREAD", 1)
    monkeypatch.setattr(outlines, "_FEW_NUMBERS", 4)
    before = torch.get_num_threads()
    yield
    torch.set_num_threads(before)


def parameter(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def outcome(problem, scheme, leaves, compile, **options):
    """The saved states, and the gradients of a sum over them."""
    with warnings.catch_warnings():
        # These runs are too coarse to be accurate, which does not matter here.
        warnings.simplefilter("ignore", ts.SPDEWarning)
        solution = ts.solve(problem, scheme, compile=compile, **options)
    assert solution.compiled == compile
    states = solution.coefficients
    states = torch.view_as_real(states) if states.is_complex() else states
    if not leaves:
        return [states]
    loss = (states + 0.3).sin().sum()
    return [states, *torch.autograd.grad(loss, leaves, retain_graph=True, materialize_grads=True)]


def assert_equal(problem, scheme=None, leaves=(), tolerance=1e-10, **options):
    ours, eager = (outcome(problem, scheme, leaves, c, **options) for c in (True, False))
    torch.testing.assert_close(ours, eager, rtol=tolerance, atol=tolerance)
    return ours


def random_case(seed):
    draw = random.Random(seed)
    pick = draw.choice
    dimensions = 1 + seed % 3
    walls = [pick(WALLS) for _ in range(dimensions)]
    kind = pick(["real", "real", "system", "complex"])
    keys = {
        "linear": "nu*lap(u)" + pick(["", " - dx(u)/3"] if walls[0] == "periodic" else [""]),
        "drift": pick(DRIFTS),
        "diffusion": pick(DIFFUSIONS),
        "initial": "cos(x) + 0.3*sin(2*" + "xyz"[dimensions - 1] + ")",
    }
    if kind == "complex":
        keys |= {"linear": "nu*(1 + 2*i)*lap(u)", "drift": "i*a*abs(u)^2*u", "complex": True}
    if kind == "system":
        others = {"linear": "nu*lap(v) + u", "drift": "u*v", "diffusion": "b*v", "initial": 0.5}
        keys = {key: {"u": text, "v": others[key]} for key, text in keys.items()}
        keys["fields"] = ["u", "v"]
    paths = pick([1, 1, 3, 7])
    a = parameter([[0.5 + path / 9] for path in range(paths)] if seed % 4 == 3 else 0.7)
    parameters = {"a": a, "b": parameter(0.2), "nu": parameter(0.01)}
    problem = ts.equation(
        boundary=dict(zip("xyz", walls, strict=False)),
        noise=pick(["scalar", {"spectrum": "matern", "length_scale": 0.3}]),
        parameters=parameters,
        t_final=0.02,
        **keys,
    )
    most = {1: 200, 2: 40, 3: 11}[dimensions]
    options = {
        "modes": [draw.randint(2, most) for _ in walls],
        "steps": pick([3, 10]),
        "paths": paths,
        "save_every": pick([2, None]),
        "seed": seed,
    }
    if draw.random() < 0.3:
        options["noise_modes"] = [draw.randint(1, 5) for _ in walls]
    if draw.random() < 0.3:
        options["quadrature"] = "collocation"
    return problem, pick(SCHEMES), list(parameters.values()), options


@pytest.mark.parametrize("seed", range(9))
def test_random_fields_on_any_number_of_threads(seed):
    problem, scheme, leaves, options = random_case(seed)
    torch.set_num_threads(1)
    alone = assert_equal(problem, scheme, leaves, **options)
    torch.set_num_threads(3)
    shared = outcome(problem, scheme, leaves, True, **options)
    torch.testing.assert_close(shared, alone, rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("seed", [13, 14, 15])
def test_random_fields_without_avx512(seed, monkeypatch):
    features = machine.processor_features().replace("+avx512", "-avx512")
    monkeypatch.setattr(machine, "processor_features", lambda: features)
    # Nothing may come from code that was compiled before, or stay for the tests after.
    for module, name in [
        (kernels, "_library"),
        (line_kernels, "for_tile"),
        (line_kernels, "for_one_line"),
        (fast_series, "factored"),
    ]:
        monkeypatch.setattr(module, name, functools.cache(getattr(module, name).__wrapped__))
    problem, scheme, leaves, options = random_case(seed)
    assert_equal(problem, scheme, leaves, **options)


def in_a_plane(**keys):
    defaults = {"boundary": ["periodic", "neumann"], "linear": "0.01*lap", "t_final": 0.1}
    return ts.equation(**defaults | {"initial": "cos(2*pi*x) + y", "noise": "white"} | keys)


@pytest.mark.parametrize("modes", [(70,), (20, 18), (9, 18, 5)])
def test_single_precision(modes):
    a = parameter(0.5)
    keys = {"drift": "a*u - u^3", "diffusion": "0.01*u", "parameters": {"a": a}, "initial": "x"}
    problem = in_a_plane(boundary=["neumann"] * len(modes), **keys)
    assert_equal(problem, None, [a], 2e-4, modes=modes, steps=4, dtype=torch.float32)


@pytest.mark.parametrize(
    "scheme", [ts.WagnerPlaten(), ts.ExponentialEuler(exact_convolution=True), ts.DFM()]
)
def test_further_integrals_of_the_noise(scheme):
    is_additive = getattr(scheme, "exact_convolution", False)
    diffusion = {"u": 0.3, "v": 0.2} if is_additive else {"u": "cos(u)/9", "v": "sin(v)/9"}
    if isinstance(scheme, ts.DFM):
        diffusion = {"u": "v", "v": "u"}
    keys = {"fields": ["u", "v"], "drift": {"u": "-v^3"}, "diffusion": diffusion}
    options = {"modes": (9, 5), "noise_modes": (2, 1), "steps": 9, "paths": range(4, 7)}
    assert_equal(in_a_plane(**keys), scheme, **options)


def test_transforms_under_a_derivative():
    """Forward differentiation hides them from the tape, which sees products with matrices."""
    b = parameter(0.03)
    keys = {"diffusion": "b*(dx(u) + y*dy(u))*dW", "noise": "scalar", "calculus": "stratonovich"}
    problem = in_a_plane(parameters={"b": b}, **keys)
    assert_equal(problem, ts.ExponentialMilstein(), [b], modes=(33, 35), steps=2)


def test_paths_that_stop():
    problem = in_a_plane(drift="4*u", diffusion=2, noise="scalar")
    options = {"modes": (12, 9), "steps": 24, "paths": 3, "stop": "abs(u) > 2.3"}
    assert_equal(problem, **options)
    stop_times = ts.solve(problem, compile=True, **options).stop_times
    assert 0 < stop_times.min() < stop_times.max()


def test_a_function_that_stops_paths():
    def stop(u):
        return u.flatten(1).abs().max(-1).values > 2.3

    problem = in_a_plane(drift="4*u", diffusion=2, noise="scalar")
    assert_equal(problem, modes=(12, 9), steps=24, paths=3, stop=stop)


def test_a_wall_that_moves():
    walls = {"x": {"left": {"value": "sin(9*t + y)"}, "right": "dirichlet"}, "y": "neumann"}
    assert_equal(in_a_plane(boundary=walls, drift="u^2", diffusion=0), modes=(10, 9), steps=5)


def test_given_increments_and_their_gradients():
    increments = torch.randn(2, 5, 10, 9, generator=torch.Generator().manual_seed(0)) / 99
    increments = increments.double().requires_grad_()
    options = {"modes": (10, 9), "steps": 5, "paths": 2, "increments": increments}
    assert_equal(in_a_plane(diffusion="sin(u)"), None, [increments], **options)


def test_second_derivatives_in_a_plane():
    def curvature(compile):
        a = parameter(0.5)
        walls = {"x": "periodic", "y": {"robin": [1, 2, 0]}}
        keys = {"linear": "0.01*lap(u) + dx(u)", "drift": "sin(a*u)*integral(u)", "diffusion": 0}
        problem = in_a_plane(boundary=walls, parameters={"a": a}, **keys)
        solution = ts.solve(problem, ts.ExponentialEuler(), modes=(6, 5), steps=30, compile=compile)
        (slope,) = torch.autograd.grad(solution.coefficients.square().sum(), a, create_graph=True)
        return slope, *torch.autograd.grad(slope, a)

    torch.testing.assert_close(curvature(True), curvature(False), rtol=1e-10, atol=0)


@pytest.mark.parametrize("modes", [(128,), (128, 128)])
def test_a_root_is_zero_on_a_wall_and_not_undefined(modes):
    bump = "sin(pi*x)" if len(modes) == 1 else "sin(pi*x)*sin(pi*y)"
    walls = ["dirichlet"] * len(modes)
    problem = in_a_plane(boundary=walls, drift="sqrt(u)", diffusion=0, initial=bump, t_final=1e-6)
    assert_equal(problem, ts.ExponentialEuler(), modes=modes, steps=1, tolerance=1e-9)


def test_a_step_reads_no_other_path():
    def mixed(u):
        return u.roll(1, 0)

    problem = ts.SPDE(ts.Box(ts.Periodic(), ts.Neumann()), ts.Laplacian(), ts.PointwiseDrift(mixed))
    with pytest.raises(ts.InputError, match="mixes paths"):
        ts.solve(problem, modes=6, steps=2, paths=3, compile=True)
