"""A solve inside a user's program: its precision settings, threads, signals, hooks and workers."""

import gc
import importlib
import io
import itertools
import pickle
import signal
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch.distributed as dist
from fresh_python import run_program
from helpers import equation, final
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

import torchspde as ts
from torchspde._app import kinds
from torchspde._core import torch_compile
from torchspde._engines import choice
from torchspde._noise import stream

EULER = ts.ExponentialEuler()
SINGLE = {"modes": 4, "dtype": "float32", "quadrature": "collocation", "compile": False}


def leaf(value=0.5):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def sample(problem):
    return ts.ml.SPDEDataset(problem, EULER, samples=1, steps=2, saves=1, **SINGLE)[0]


ENTRIES = {
    "solve": lambda p: ts.solve(p, EULER, steps=2, **SINGLE).values(),
    "fused": lambda p: ts.solve(p, EULER, steps=2, **SINGLE | {"compile": True}).values([0.3]),
    "simulate": lambda p: ts.simulate(p, EULER, steps=2, paths=2, **SINGLE).mean,
    "study": lambda p: [
        found.error
        for found in ts.convergence_study(
            p, [EULER], steps=[1], paths=2, reference=ts.Reference(steps=2), **SINGLE
        ).results
    ],
    "estimate": lambda p: ts.estimate_errors(p, EULER, steps=2, paths=2, **SINGLE).relative,
    "expectation": lambda p: (
        ts.expectation(p, EULER, "u^2", tolerance=0.5, steps=2, **SINGLE).value
    ),
    "dataset": sample,
}


@pytest.mark.filterwarnings("ignore::torchspde.SPDEWarning")
@pytest.mark.parametrize("name", ENTRIES)
@pytest.mark.unaudited
def test_autocast_changes_no_number(name, monkeypatch, brief):
    # Only the small draws are left to PyTorch, since the large ones would take seconds.
    is_native = stream._is_native
    monkeypatch.setattr(
        stream, "_is_native", lambda device, mode, count: is_native(device, mode or "auto", count)
    )
    plain = ENTRIES[name](equation())
    with torch.autocast("cpu"):
        found = ENTRIES[name](equation())
        assert torch.is_autocast_enabled("cpu")
    torch.testing.assert_close(found, plain, rtol=0, atol=0)


@pytest.mark.parametrize("options", [{"recompute": False}, {"recompute": True}, {"compile": True}])
def test_gradients_under_autocast_and_lowered_products(options, request):
    a = leaf()

    def loss():
        problem = equation(drift=ts.PointwiseDrift(lambda u: a * u.cos()))
        solution = ts.solve(problem, EULER, steps=2, **SINGLE | options)
        assert solution.compiled == ("compile" in options)
        return solution.values().sum()

    plain = torch.autograd.grad(loss(), a)
    products = torch.backends.mkldnn.matmul
    products.fp32_precision = "bf16"
    request.addfinalizer(lambda: setattr(products, "fp32_precision", "none"))
    with torch.autocast("cpu"):
        total = loss()
        with pytest.warns(ts.SPDEWarning, match="backward.. was called under autocast"):
            torch.autograd.grad(loss(), a)
    torch.testing.assert_close(torch.autograd.grad(total, a), plain, rtol=2e-6, atol=0)


@pytest.mark.few_steps
def test_the_default_dtype_changes_no_number():
    def results():
        return [kind.solve(steps=1, compile=False).values() for kind in kinds.kinds().values()]

    plain = results()
    torch.set_default_dtype(torch.float64)
    try:
        torch.testing.assert_close(results(), plain, rtol=0, atol=1e-14)
    finally:
        torch.set_default_dtype(torch.float32)


class Slow(nn.Module):
    """In float32, so that a solve calls it with copies. It lets other threads in."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(0.5))

    def forward(self, u):
        time.sleep(1e-3)
        return self.weight * u.cos()


@pytest.mark.few_steps
def test_threads_share_forward_mode_and_a_module():
    network = Slow()
    weight, problem = network.weight, equation(diffusion=ts.PointwiseDiffusion(network))

    def run(compile):
        solution = ts.solve(problem, ts.Milstein(), modes=4, steps=4, compile=compile)
        end = solution.coefficients
        return solution.compiled, end.detach(), torch.autograd.grad(end.sum(), weight)

    modes = [False, True] * 2
    alone = list(map(run, modes))
    with ThreadPoolExecutor(4) as pool:
        torch.testing.assert_close(list(pool.map(run, modes)), alone)
    assert network.weight is weight


def test_threads_leave_the_warning_filters(monkeypatch):
    parse, before = ts._formulas.parser.ast.parse, list(warnings.filters)
    monkeypatch.setattr("ast.parse", lambda *a, **k: time.sleep(1e-3) or parse(*a, **k))
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: ts.equation(drift="u"), range(6)))
    assert warnings.filters == before


def test_no_global_state_changes():
    program = """
import os, random, signal, sys, warnings
import numpy as np, torch

def state():
    return {
        "random": (torch.get_rng_state().tolist(), random.getstate(), str(np.random.get_state())),
        "torch": (
            torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled(),
            torch.get_float32_matmul_precision(), torch.are_deterministic_algorithms_enabled(),
        ),
        "python": (sys.getrecursionlimit(), list(sys.path), np.geterr(), os.getcwd()),
        "filters": [f for f in warnings.filters if "sympy" not in f[2].__module__],
        "environment": dict(os.environ),
        "handlers": [signal.getsignal(number) for number in signal.valid_signals()],
        "compiler": "torch._dynamo" in sys.modules,
    }

import scipy.linalg, scipy.sparse, scipy.special
before = state()
import torchspde as ts
problem = ts.equation(drift="u - u^3", diffusion="cos(u)", noise="scalar")
assert ts.solve(problem, ts.DFMM(), modes=4, steps=8, compile=True).compiled
ts.simulate(problem, ts.DFMM(), modes=4, steps=2, paths=2, compile=False)
ts.ml.SPDEDataset(problem, ts.DFMM(), samples=1, modes=4, steps=2, saves=1, compile=False)[0]
changed = [name for name, value in state().items() if value != before[name]]
assert not changed, changed
"""
    run_program(program)


@pytest.fixture(params=[TimeoutError, RuntimeError])
def alarm(request):
    """The error that a user's handler raises when `ring` is called."""

    def handler(number, frame):
        raise request.param("time is up")

    usual = signal.signal(signal.SIGINT, handler)
    yield request.param
    signal.signal(signal.SIGINT, usual)


def ring(*arguments):
    signal.raise_signal(signal.SIGINT)


def test_a_handlers_error_passes_the_fall_backs(alarm, monkeypatch):
    monkeypatch.setattr(choice, "FusedEngine", ring)
    monkeypatch.setattr(torch_compile, "_backend", ring)
    with pytest.raises(alarm, match="^time is up$"):
        final(equation(), compile=True)
    with pytest.raises(alarm, match="^time is up$"):
        torch_compile.Kernel(lambda x: x + 1, "it", object())(torch.ones(1))


def test_a_handlers_error_passes_the_trial_calls(alarm):
    def ringing_in(call):
        calls = itertools.count(1)
        diffusion = ts.PointwiseDiffusion(lambda u: (next(calls) == call and ring()) or u.cos())
        final(equation(diffusion=diffusion), steps=1)
        return next(calls)

    for call in range(1, ringing_in(None)):
        with pytest.raises(alarm, match="^time is up$"):
            ringing_in(call)


def test_a_warning_points_at_the_callers_line():
    importlib.import_module("torch._dynamo")
    problem = equation(diffusion=ts.PointwiseDiffusion(lambda u: u.detach().cos()))
    with pytest.warns(ts.SPDEWarning, match="derivative") as caught:
        ts.Solver(problem, ts.Milstein(), modes=4, steps=1, compile=False)()
    assert [w.filename for w in caught if w.category is ts.SPDEWarning] == [__file__]


@pytest.mark.parametrize("options", [{"recompute": True}, {"compile": True}], ids=str)
def test_hooks_fire_once_with_the_whole_gradient(options):
    def hooked(**options):
        a, seen = leaf(), []
        between = a.exp()
        b = 2 * between
        b.retain_grad()
        for tensor in (a, between, b):
            tensor.register_hook(lambda gradient: seen.append(gradient) or 3 * gradient)
        drift = ts.PointwiseDrift(lambda u: a * u.cos() - b * u)
        final(equation(drift=drift), steps=40, **options).square().sum().backward()
        return seen, a.grad, b.grad

    torch.testing.assert_close(hooked(**options), hooked(recompute=False))


def test_a_function_with_its_own_backward_is_recomputed():
    class Times(torch.autograd.Function):
        @staticmethod
        def forward(ctx, a, u):
            ctx.save_for_backward(a, u)
            return a * u

        @staticmethod
        def backward(ctx, gradient):
            a, u = ctx.saved_tensors
            return (gradient * u).sum(), gradient * a

    a = leaf()
    problem = equation(drift=ts.PointwiseDrift(lambda u: Times.apply(a, u) + a))
    found = [torch.autograd.grad(final(problem, recompute=r).sum(), a) for r in (True, False)]
    torch.testing.assert_close(*found)


@pytest.mark.parametrize(
    "function",
    [
        lambda a: final(equation(), initial=ts.Coefficients(a.expand(6))),
        lambda a: final(equation(linear=ts.Laplacian(a))),
        lambda a: final(equation(drift=ts.PointwiseDrift(lambda u: a * u))),
        lambda a: final(ts.equation(parameters={"a": a}, drift="a*u")),
    ],
)
def test_vmap_is_refused_with_the_way_to_batch(function):
    with pytest.raises(ts.InputError, match="vmap cannot batch a solve.*paths=n"):
        torch.vmap(function)(torch.ones(2, dtype=torch.float64))


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.jacrev, torch.func.jacfwd])
def test_torch_func_differentiates_a_solve(transform):
    def end(a):
        return final(equation(drift=ts.PointwiseDrift(lambda u: a * u.cos())), steps=2).sum()

    a = leaf().detach()
    torch.testing.assert_close(transform(end)(a), (end(a + 1e-5) - end(a - 1e-5)) / 2e-5)


class Model(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.scale = nn.Parameter(leaf())
        problem = ts.equation(
            parameters={"a": nn.Parameter(leaf())},
            drift="a*u",
            boundary={"value": "a"},
            noise="white",
        )
        self.solver = ts.Solver(problem, EULER, modes=4, steps=2, compile=False, **options)

    def forward(self, x):
        return (self.solver(ts.GridValues(self.scale * x)).values() * self.scale).sin().sum()


def outcome(model, call=None):
    loss = (model if call is None else call)(torch.ones(4, dtype=torch.float64))
    model.zero_grad()
    loss.backward()
    return loss.detach(), [parameter.grad for parameter in model.parameters()]


@pytest.mark.few_steps
def test_a_model_compiles_around_its_solver():
    model, graphs = Model(), []
    compiled = torch.compile(model, backend=lambda graph, inputs: graphs.append(graph) or graph)
    for _ in range(2):
        torch.testing.assert_close(outcome(model, compiled), outcome(model))
    assert any("sin" in graph.code for graph in graphs) and len(graphs) < 6


@pytest.mark.few_steps
def test_a_model_in_ddp(tmp_path):
    model = Model()
    plain = outcome(model)
    dist.init_process_group("gloo", f"file://{tmp_path / 'store'}", rank=0, world_size=1)
    try:
        wrapped = nn.parallel.DistributedDataParallel(model)
        for _ in range(2):
            torch.testing.assert_close(outcome(wrapped), plain)
        # If the wrapper outlived the group, PyTorch could deadlock while it frees both.
        del wrapped
        gc.collect()
    finally:
        dist.destroy_process_group()


@pytest.mark.few_steps
def test_fresh_noise_for_each_call_and_rank(monkeypatch):
    solver = Model(seed="fresh").solver

    def draws(rank):
        monkeypatch.setattr(dist, "is_initialized", lambda: True)
        monkeypatch.setattr(dist, "get_rank", lambda: rank)
        torch.manual_seed(0)
        return [solver() for _ in range(2)]

    found = draws(0) + draws(1)
    ends = [solution.coefficients.sum().item() for solution in found]
    assert len(set(ends)) == 4
    assert [solution.coefficients.sum().item() for solution in draws(1)] == ends[2:]
    assert solver(seed=found[3].seed).coefficients.sum().item() == ends[3]
    assert Model().solver().seed == 0
    with pytest.raises(ts.InputError, match="or 'fresh'"):
        solver(seed="random")


@pytest.mark.few_steps
def test_activation_checkpointing_repeats_fresh_noise():
    model = Model(seed="fresh")
    torch.manual_seed(0)
    plain = outcome(model)
    torch.manual_seed(0)
    again = outcome(model, lambda x: checkpoint(model, x, use_reentrant=False))
    torch.testing.assert_close(again, plain)


@pytest.mark.filterwarnings("ignore::torchspde.SPDEWarning")
@pytest.mark.parametrize("name", ts.problems.__all__)
def test_the_built_in_problems_pickle(name):
    problem = getattr(ts.problems, name)()
    assert final(pickle.loads(pickle.dumps(problem)), steps=1).equal(final(problem, steps=1))


@pytest.mark.few_steps
@pytest.mark.parametrize("name", kinds.kinds())
def test_a_used_solver_and_its_solution_pickle(name):
    kind, file = kinds.kinds()[name], io.BytesIO()
    solver = ts.Solver(kind.problem(), kind.scheme, **kind.sizes, steps=1, compile=False)
    solution = solver()
    torch.save((solver, solution), file)
    file.seek(0)
    twin, kept = torch.load(file, weights_only=False)
    assert twin().values().equal(solution.values()) and kept.values().equal(solution.values())


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_dataloader_workers(start):
    problem = ts.problems.reaction_diffusion()
    data = ts.ml.SPDEDataset(problem, ts.DFMM(), samples=2, modes=4, steps=8, saves=2, compile=True)
    here = data.batch([0, 1])
    (there,) = DataLoader(data, 2, num_workers=1, multiprocessing_context=start, timeout=120)
    torch.testing.assert_close(there, here)
