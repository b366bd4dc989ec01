"""The fused engine against eager PyTorch."""

import math
import random
import warnings

import numpy as np
import pytest
import torch
from helpers import SCHEMES, equation
from torch import nn
from torch.nn import functional

import torchspde as ts
from torchspde._engines import choice, fused
from torchspde._runs import lanes

# scripts/test-private-names turns this off, where the hidden name is needed for fusing.
CAN_FUSE = True
KINDS = [ts.Dirichlet, ts.Neumann, ts.Periodic]


class DriftHeun(ts.Stepper):
    def step(self, state, dW):
        B, h = self.B, self.h
        noise = B.project(B.times(B(state.t, B.argument(state)), dW))
        drift = self.F(state)
        guess = ts.State(state.t + h, self.propagate(state.y + h * drift + noise))
        return self.propagate(state.y + h / 2 * drift + noise) + h / 2 * self.F(guess)


@pytest.fixture(autouse=True)
def nothing_told_yet(monkeypatch):
    monkeypatch.setattr(choice, "_told", set())


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture(params=["paths", "fields"])
def layout(request, monkeypatch):
    """Compile in this layout and in no other."""

    def choices(run, paths):
        return [None if request.param == "paths" else lanes.FieldSizes(run.modes, run.noise_modes)]

    monkeypatch.setattr(lanes, "choices", choices)


def outcome(problem, scheme, leaves, compile, **options):
    """The saved states, and the gradients of a sum over them."""
    options = {"modes": 7, "steps": 12, "paths": 11, "save_every": 5} | options
    solution = ts.solve(problem, scheme, compile=compile, **options)
    if CAN_FUSE:
        assert solution.compiled == compile
    if not leaves:
        return [solution.coefficients]
    loss = (
        solution.coefficients.sin()
        * solution.times.view(-1, *[1] * (solution.coefficients.dim() - 2))
    ).mean()
    return [
        solution.coefficients,
        *torch.autograd.grad(loss, leaves, retain_graph=True, materialize_grads=True),
    ]


def assert_equal(problem, scheme=None, leaves=(), tolerance=1e-11, **options):
    ours, eager = (
        outcome(problem, scheme or ts.DFMM(), leaves, c, **options) for c in (True, False)
    )
    torch.testing.assert_close(ours, eager, rtol=tolerance, atol=tolerance)
    return ours


def random_case(seed):
    draw = random.Random(seed)
    pick, dimensions = draw.choice, draw.choice([1, 1, 1, 2])
    a, b, nu, eta = leaves = [
        torch.tensor(draw.uniform(0.3, 0.9), dtype=torch.float64, requires_grad=True)
        for _ in range(4)
    ]
    axes = [pick(KINDS)(draw.uniform(1, 3)) for _ in range(dimensions)]
    if dimensions == 1 and draw.random() < 0.2:
        axes = [ts.Dirichlet(2.0, 0.3, -0.2)]
    fields = pick([1, 1, 2])
    unary = [torch.sin, torch.cos, torch.tanh, torch.atan, torch.erf, torch.sigmoid, lambda v: v]
    unary += [lambda v: v**2, lambda v: 1 / (2 + v * v), lambda v: (1 + v * v).sqrt(), torch.abs]

    def pointwise(scale):
        f, g, swap = pick(unary), pick(unary), fields > 1 and draw.random() < 0.7

        def function(t, x, u, *more):
            x = x if dimensions == 1 else x[0] - x[1]
            return (
                scale * f(u.flip(0) if swap else u) + g(x - t) * 0.3 + sum(0.01 * m for m in more)
            )

        return function

    drifts = [
        ts.PointwiseDrift(pointwise(a)),
        ts.AffineDrift(0.5, -a),
        ts.PointwiseDrift(pointwise(0.1 * a), [pick(["dx", "lap"])]),
        ts.PointwiseDrift(pointwise(0.02 * a), outer=pick(["dx", "lap"])),
        ts.GeneralDrift(lambda t, y: a * t * y.roll(1, -1).cos()),
    ]
    diffusion = pick(
        [
            *[ts.PointwiseDiffusion(pointwise(b))] * 4,
            ts.AdditiveDiffusion(b),
            ts.AdditiveDiffusion(lambda t, x: b * t.cos()),
            ts.ProportionalDiffusion(b),
            ts.SeparableDiffusion(lambda i, j: b / (i + j) ** 2, pick([None, torch.cos])),
            ts.GeneralDiffusion(lambda y, i, j: b * torch.sin(y[..., None] + j) / (i + j) ** 2),
        ]
    )
    problem = ts.SPDE(
        ts.Box(*axes),
        ts.Laplacian(0.05 * nu),
        draw.sample(drifts, pick([0, 1, 1, 2])),
        diffusion,
        pick([ts.QWiener(lambda *j: eta / math.prod(j) ** 3), ts.ScalarWiener(eta)]),
        ts.GaussianField(lambda *j: 0.3 * b / math.prod(j) ** 4),
        0.3,
        fields=fields,
        calculus=pick(["ito", "ito", "stratonovich"]),
    )
    schemes = [*SCHEMES, DriftHeun(), ts.Milstein("implicit", True, "tensor")]
    scheme = pick([s for s in schemes if diffusion.pointwise or not s.needs_pointwise])
    most = 4 if dimensions > 1 else 40 if diffusion.pointwise else 6
    options = {
        "modes": [draw.randint(1, most) for _ in axes],
        "noise_modes": [draw.randint(1, min(most, 9)) for _ in axes],
        "steps": pick([1, 6, 13, 24]),
        "paths": pick([1, 8, 19, range(5, 50, 4)]),
        "save_every": pick([1, 5, None]),
        "quadrature": pick(["galerkin", "collocation"]),
        "seed": draw.getrandbits(64),
    }
    return problem, scheme, leaves, options


@pytest.mark.few_steps
@pytest.mark.filterwarnings("ignore:The noise does not commute")
@pytest.mark.parametrize("seed", range(36))
def test_random_equations_on_any_number_of_threads(seed, threads, monkeypatch):
    problem, scheme, leaves, options = random_case(seed)
    monkeypatch.setattr("torchspde._fused.program._CYCLES_PER_THREAD", 1)
    monkeypatch.setattr(lanes, "prefers_fields", lambda run, paths: seed % 2 == 1)
    threads(1)
    alone = assert_equal(problem, scheme, leaves, **options)
    threads(3)
    torch.testing.assert_close(
        outcome(problem, scheme, leaves, True, **options), alone, rtol=0, atol=1e-14
    )


@pytest.mark.parametrize("quadrature", ["galerkin", "collocation"])
@pytest.mark.parametrize("modes", [64, 95, 128, 360, 1023])
@pytest.mark.parametrize("kind", KINDS)
def test_transforms_in_stages(kind, modes, quadrature):
    scale = torch.tensor(1e-3, dtype=torch.float64, requires_grad=modes < 100)
    drift = ts.PointwiseDrift(lambda u, ux: scale * (ux + u).cos(), ["dx"], "dx")
    problem = equation(basis=kind(1.5), drift=drift, initial=ts.GaussianField(lambda j: j**-4.0))
    leaves = [scale] * scale.requires_grad
    assert_equal(
        problem, leaves=leaves, modes=modes, steps=2, paths=2 + modes % 2 * 3, quadrature=quadrature
    )


def written_in_place(u):
    result = torch.zeros_like(u)
    result[0] = u[1]
    result[1] -= u[0] ** 3
    result[1].mul_(0.5)
    return result


WEIGHT = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
FUNCTIONS = [
    lambda u: WEIGHT * torch.where(u > 0, u.abs() ** 2.5, -u),
    lambda u: (u > 0.1) * WEIGHT + ((u < 0) & (u > -1)) * 0.1,
    lambda u: u.clamp(-0.2, 0.3) * WEIGHT + torch.maximum(u, WEIGHT - 0.6) + u.relu(),
    lambda u: (
        WEIGHT * u.mean(-1, keepdim=True) - u.amax(-1, keepdim=True) + u.std(-1, keepdim=True)
    ),
    lambda u: WEIGHT * u.max(-1, keepdim=True).values - (u * u).min(1).values[:, None],
    lambda u: WEIGHT * u.clamp(max=0).max(-1).values[:, None] + u.argmin(-1, keepdim=True) / 9,
    lambda u: u / (WEIGHT + u.norm(dim=-1, keepdim=True)),
    lambda u: WEIGHT * torch.trapezoid(u, dx=0.1)[..., None] + functional.pad(u.diff(), (0, 1)),
    lambda u: (
        functional.gelu(u)
        + functional.silu(WEIGHT * u)
        + functional.softplus(u)
        + functional.elu(u)
    ),
    lambda u: (2 + u.sin()) ** WEIGHT + 2**-u + (u % 0.3) + torch.atan2(u, WEIGHT),
    lambda u: WEIGHT * u.detach() * u + (WEIGHT * u).detach(),
    lambda u: torch.ones(u.shape, dtype=u.dtype) - WEIGHT * u[..., [0] * u.shape[-1]],
    lambda t, x, u: WEIGHT * torch.sin(x),
    lambda t, x, u: torch.where(t < 0.4, WEIGHT * t, 0) + (u.cos() * torch.floor(4 * t)).sinh() / 9,
]


@pytest.mark.parametrize("f", FUNCTIONS)
@pytest.mark.few_steps
def test_what_functions_do(f, layout):
    problem = equation(basis=ts.Neumann(), drift=ts.PointwiseDrift(f), initial=lambda x: x - 0.4)
    assert_equal(problem, leaves=[WEIGHT])


@pytest.mark.few_steps
def test_a_result_that_is_written_in_place(layout):
    parts = {"fields": 2, "drift": ts.PointwiseDrift(written_in_place)}
    assert_equal(equation(linear=ts.Laplacian(WEIGHT), **parts), leaves=[WEIGHT])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_networks_and_given_increments(dtype):
    torch.manual_seed(0)

    class Reaction(nn.Sequential):
        def forward(self, u):
            return super().forward(u[..., None])[..., 0]

    pointwise = ts.PointwiseDrift(Reaction(nn.Linear(1, 5), nn.Tanh(), nn.Linear(5, 1)))
    problem = equation(drift=[pointwise, ts.GeneralDrift(nn.Linear(7, 7))]).to(dtype)
    increments = (0.2 * torch.randn(11, 12, 3, dtype=dtype)).requires_grad_()
    start = torch.randn(11, 7, dtype=dtype, requires_grad=True)
    leaves, tolerance = (
        [increments, start, *problem.parameters()],
        1e-11 if dtype.itemsize > 4 else 2e-5,
    )
    assert_equal(
        problem, None, leaves, tolerance, increments=increments, initial=ts.Coefficients(start)
    )


def test_short_stretches_and_batches_change_nothing(monkeypatch):
    problem = equation(
        linear=ts.Laplacian(0.02 * WEIGHT), initial=ts.GaussianField(lambda j: j**-4.0)
    )
    monkeypatch.setattr(fused, "_STRETCH_CYCLES", 10**5)
    assert_equal(
        problem, leaves=[WEIGHT], steps=200, paths=37, save_every=30, quadrature="collocation"
    )


def test_second_derivatives(layout):
    def curvature(compile):
        problem = equation(
            linear=ts.Laplacian(0.02 * WEIGHT),
            drift=ts.PointwiseDrift(lambda u: (WEIGHT * u).cos()),
        )
        solution = ts.solve(
            problem, ts.DFMM(), modes=40, steps=9, paths=3, save_every=4, compile=compile
        )
        (slope,) = torch.autograd.grad(
            solution.coefficients.square().sum(), WEIGHT, create_graph=True
        )
        return slope, *torch.autograd.grad(slope, WEIGHT)

    torch.testing.assert_close(curvature(True), curvature(False), rtol=1e-11, atol=0)


@pytest.mark.needs_fusing
def test_the_stored_states_grow_as_the_root_of_the_steps():
    def stored(steps):
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: saved.append(t.numel()) or t, lambda t: t
        ):
            assert ts.solve(
                equation(linear=ts.Laplacian(WEIGHT)), ts.DFMM(), modes=4, steps=steps, paths=64
            ).compiled
        return sum(saved)

    assert stored(16384) <= 8 * stored(256) < 64 * 4 * 256


def test_a_new_value_of_a_parameter_needs_no_new_code():
    def solve(rate):
        assert_equal(
            equation(drift=ts.PointwiseDrift(lambda u: rate - u), linear=ts.Laplacian(rate))
        )
        return ts._core.compile_time.compile_stats.compilations

    assert solve(0.25) == solve(0.5)


class Straight(torch.autograd.Function):
    @staticmethod
    def forward(ctx, u):
        return u.sign()

    @staticmethod
    def backward(ctx, gradient):
        return gradient


@pytest.mark.filterwarnings("ignore:__array_wrap__")
@pytest.mark.parametrize(
    ("f", "reason"),
    [
        (np.cos, "uses NumPy"),
        (lambda t, u: u * (1 if t < 0.5 else -1), "takes a Python number"),
        (lambda u: torch.special.i0(u), "calls i0"),
        (lambda u: WEIGHT * Straight.apply(u), "backward function"),
    ],
)
@pytest.mark.needs_fusing
def test_what_cannot_be_traced_runs_eagerly_and_says_so_once(f, reason):
    problem, options = equation(drift=ts.PointwiseDrift(f)), {"modes": 5, "steps": 8, "paths": 3}
    with pytest.warns(ts.SPDEWarning, match=f"did not compile.*{reason}") as caught:
        solutions = [
            ts.solve(problem, ts.DFMM(), compile=c, **options) for c in (True, True, False)
        ]
    assert sum(w.category is ts.SPDEWarning for w in caught) == 1 and not solutions[0].compiled
    torch.testing.assert_close(solutions[0].coefficients, solutions[2].coefficients)


@pytest.mark.parametrize(
    "f", [lambda u: u + torch.randn(u.shape[-1]), lambda u: u + random.random()]
)
@pytest.mark.needs_fusing
@pytest.mark.few_steps
def test_randomness_is_not_frozen(f):
    with pytest.warns(ts.SPDEWarning, match="did not compile"):
        solution = ts.solve(
            equation(drift=ts.PointwiseDrift(f)), ts.DFMM(), modes=5, steps=8, compile=True
        )
    assert not solution.compiled


@pytest.mark.parametrize("f", [lambda u: u - u.mean(), lambda u: u[0], lambda u: u / len(u)])
def test_mixing_paths_is_still_refused(f, layout):
    with pytest.raises(ts.InputError, match="mixes paths"):
        ts.solve(
            equation(drift=ts.PointwiseDrift(f), initial=1.0),
            ts.DFMM(),
            modes=5,
            steps=8,
            paths=4,
            compile=True,
        )


@pytest.mark.needs_fusing
def test_auto_fuses_all_but_the_shortest_runs_and_falls_back_quietly_on_those():
    def compiled(f, steps):
        return ts.solve(
            equation(drift=ts.PointwiseDrift(f)), ts.DFMM(), modes=8, steps=steps
        ).compiled

    with warnings.catch_warnings():
        warnings.simplefilter("error", ts.SPDEWarning)
        found = [compiled(torch.cos, 16), compiled(torch.cos, 512), compiled(torch.special.i0, 512)]
    assert found == [False, True, False]


def test_non_finite_paths_are_counted_at_their_first_step():
    increments = torch.zeros(27, 400, 6)
    increments[0, 300], increments[[2, 26], 222] = math.nan, math.inf
    with pytest.raises(ts.NonFiniteError, match="2 of 27 paths turned non-finite at step 223 of"):
        ts.solve(equation(), ts.DFMM(), modes=6, steps=400, increments=increments, compile=True)


@pytest.mark.needs_fusing
def test_sizes_are_checked_before_native_code_runs(layout):
    run = ts._runs.settings.Settings.check(
        equation(), ts.DFMM(), modes=6, steps=8, paths=3, compile=True
    )
    engine, rows = ts._solver.integrator.Integrator(run).engine, np.arange(3)
    for y, stops in ((torch.zeros(3, 7), [8]), (torch.zeros(9, 6), [8]), (torch.zeros(3, 6), [9])):
        with pytest.raises(ValueError, match="do not fit|broadcast|expanded size"):
            engine.advance(rows, y.double(), 0, stops)


@pytest.mark.parametrize(
    ("keys", "scheme"),
    [
        ({"drift": "dx(a*u^2)"}, ts.ExponentialEuler()),
        ({"drift": "dx((a*x + 1)*u^2/(1 + a) - a)"}, ts.ExponentialEuler()),
        ({"diffusion": "exp(a*x)*t", "drift": "a*sin(t)", "noise": "white"}, ts.ExponentialEuler()),
        ({"diffusion": "a*sin(u) + (2 + u)^a", "noise": "scalar"}, ts.Milstein()),
    ],
)
@pytest.mark.few_steps
def test_a_value_for_each_path_meets_a_derivative_or_the_time(keys, scheme, layout):
    a = torch.linspace(0.1, 0.5, 5, dtype=torch.float64)[:, None].requires_grad_()
    problem = ts.equation(parameters={"a": a}, initial="sin(pi*x)", t_final=0.01, **keys)
    assert_equal(problem, scheme, [a], paths=5, modes=4, steps=5)
