"""What runs on a GPU, tried on a stand-in for one that carries real numbers."""

import gc
import itertools
import random

import numpy as np
import pytest
import torch
from helpers import command, equation, final, refusal
from pretend_gpu import Graph, pretend_gpu

import torchspde as ts
from torchspde._app import kinds
from torchspde._app.tasks import gpu
from torchspde._core import torch_compile
from torchspde._core.compile_time import compile_stats
from torchspde._engines import eager
from torchspde._runs import stopwatch

KINDS = kinds.kinds()
EULER, ON_GPU = ts.ExponentialEuler(), {"device": "cuda", "compile": "auto"}


@pytest.fixture
def card():
    with pretend_gpu() as card:
        yield card


@pytest.fixture
def short_chunks(monkeypatch):
    """So that six steps are enough to watch, capture and replay."""
    monkeypatch.setattr(eager, "_MOST_CHUNK", 1)
    monkeypatch.setattr(eager, "_LEAST_REPLAYED_CHUNKS", 2)


def same(on_gpu, on_cpu, tolerance=1e-12):
    assert on_gpu.is_cuda
    torch.testing.assert_close(on_gpu.cpu(), on_cpu, rtol=tolerance, atol=tolerance)


def test_the_stand_in_is_strict(card):
    x = torch.ones(3, device="cuda")
    with pytest.raises(RuntimeError, match="same device"):
        x + torch.ones(3)
    with pytest.raises(TypeError, match="numpy"):
        np.asarray(x)
    with pytest.raises(AssertionError, match="cuFFT"):
        torch.fft.irfft(1j * x)


@pytest.mark.few_steps
@pytest.mark.parametrize("name", KINDS)
@pytest.mark.needs_graphs
def test_every_kind_is_replayed_and_differentiated(name, short_chunks):
    kind = KINDS[name]
    values = kind.solve(steps=5, compile=False).values()
    gradient = kind.gradient(steps=1, compile=False)
    with pretend_gpu() as card:
        solution = kind.solve(steps=5, device="cuda")
        same(solution.values(), values)
        assert solution.compiled and card.replays >= 3
        found = kind.gradient(steps=1, device="cuda", recompute=True)
    torch.testing.assert_close(found, gradient)


@pytest.mark.few_steps
@pytest.mark.parametrize(
    "make",
    [
        lambda a: ts.equation(parameters={"a": a}, initial="a", diffusion="a", noise="white"),
        lambda a: equation(initial=lambda x: a),
    ],
    ids=["formula", "closure"],
)
def test_a_number_on_the_host_is_moved(make, card):
    options = {"samples": 1, "modes": 3, "steps": 1, "saves": 1, "vary": {"a": (1, 2)}}
    ours, theirs = (ts.ml.SPDEDataset(make, EULER, device=d, **options)[0] for d in ("cuda", "cpu"))
    for name in theirs:
        same(ours[name], theirs[name])


def test_the_other_entry_points(card):
    problem, sizes = ts.equation(boundary={"value": 1}), {"modes": 2, "paths": 2, "compile": False}

    def results(**where):
        study = ts.convergence_study(
            problem, [EULER], steps=[1], reference=ts.Reference(steps=2), **sizes, **where
        )
        mean = ts.simulate(problem, EULER, steps=1, **sizes, **where).mean
        return [study.results[0].error, *mean.ravel()]

    assert results(device="cuda") == pytest.approx(results(), rel=1e-12)


@pytest.mark.few_steps
def test_batches_fit_the_card():
    # With given increments, since drawing takes the stand-in long.
    given = torch.linspace(-1, 1, 2000 * 256, dtype=torch.float64).view(2000, 1, 256)
    sizes = {"modes": 256, "steps": 1, "paths": 2000, "increments": given}
    with pretend_gpu(10**12) as roomy:
        whole = final(equation(), ts.DFMM(), **sizes, **ON_GPU).cpu()
    with pretend_gpu(size := 50 * 10**6):
        same(final(equation(), ts.DFMM(), **sizes, **ON_GPU), whole)
        with pytest.raises(ts.InputError, match="free on cuda:0. Lower paths"):
            final(equation(), modes=256, paths=10**6, **ON_GPU)
    assert roomy.peak > size


@pytest.mark.parametrize("seconds_per_step", [0.3, 0.01])
def test_stretches_follow_the_measured_time(seconds_per_step, card, short_chunks, monkeypatch):
    lengths = []

    def advance(engine, rows, y, start, stops):
        lengths.append(stops[-1] - start)
        return y[:, None].expand(-1, len(stops), -1)

    monkeypatch.setattr(eager.EagerEngine, "advance", advance)
    monkeypatch.setattr(stopwatch.Stopwatch, "_now", lambda _: sum(lengths) * seconds_per_step)
    final(equation(), steps=256, **ON_GPU)
    assert sum(lengths) == 256 and 0.5 < max(lengths) * seconds_per_step <= 1


@pytest.mark.needs_graphs
def test_replayed_steps_launch_little_and_never_wait(monkeypatch):
    monkeypatch.setattr(eager, "_MOST_CHUNK", 4)
    monkeypatch.setattr(stopwatch.Stopwatch, "_now", lambda _: 0.0)

    def counts(steps):
        with pretend_gpu() as card:
            given = torch.ones(3, steps, 6, device="cuda") / steps
            final(equation(), ts.DFMM(), steps=steps, increments=given, **ON_GPU)
        return np.array([card.launches, card.waits])

    launches, waits = (counts(96) - counts(64)) / 32
    assert launches < 3 and waits < 0.1


class Remembering(ts.Stepper):
    def step(self, state, dW):
        before, self.earlier = getattr(self, "earlier", state.y), state.y
        return state.y + (0.1 * before if len(before) == len(state.y) else 0.0)


def counting():
    calls = itertools.count()
    return equation(drift=ts.PointwiseDrift(lambda u: u * 0 + next(calls)))


def drifting(function):
    return lambda: equation(drift=ts.PointwiseDrift(function))


@pytest.mark.parametrize(
    ("make", "scheme"),
    [
        (drifting(lambda t, u: -u if t > 0.8 else 1 - u), EULER),
        (drifting(lambda u: u * torch.tensor([2.0], device=u.device)), EULER),
        (drifting(lambda u: torch.from_numpy(np.cos(u.cpu().numpy()))), EULER),
        (drifting(lambda u: u + 0 * torch.rand_like(u)), EULER),
        (counting, EULER),
        (drifting(lambda u: u + (random.random() < 1e-9)), EULER),
        (lambda: equation(initial=1.0), Remembering()),
    ],
    ids=["branch", "copy", "numpy", "random", "counter", "rare draw", "memory"],
)
@pytest.mark.few_steps
def test_steps_that_need_python_are_not_captured(make, scheme, card, short_chunks):
    same(final(make(), scheme, **ON_GPU), final(make(), scheme))
    assert card.replays == 0


@pytest.mark.parametrize("fault", ["capture_begin", "replay"])
@pytest.mark.needs_graphs
def test_a_graph_that_fails_is_told_of(fault, card, short_chunks, monkeypatch):
    def refuse(graph, **options):
        raise RuntimeError("CUDA error: no graphs today")

    def spoil(graph):
        graph.kernels[-1][-1][0].zero_()

    monkeypatch.setattr(Graph, fault, spoil if fault == "replay" else refuse)
    with pytest.warns(ts.SPDEWarning, match="no graphs today|other numbers") as caught:
        same(final(equation(), **ON_GPU), final(equation()))
    assert len(caught) == 1


@pytest.mark.parametrize("earlier_variants", [0, 5])
@pytest.mark.needs_graphs
def test_compiled_steps_are_captured(earlier_variants, short_chunks, monkeypatch):
    """Neither compiling nor the check of reused code may wait for the device inside a capture."""
    earlier = iter([earlier_variants])

    def compiler(function, **options):
        calls = itertools.count()

        def compiled(*arguments):
            if next(calls) == 0:
                # The first copy of the function may be nearly full, and give way to a second.
                (record,) = torch_compile._records.values()
                record.variants += next(earlier, 0)
                torch.cuda.synchronize()
                compile_stats.compilations += 1
            return function(*arguments)

        return compiled

    monkeypatch.setattr(torch_compile, "_records", {})
    expected = final(equation())
    with pretend_gpu(compiler=compiler) as card:
        for _ in range(2):
            card.replays = 0
            same(final(equation(), device="cuda", compile=True), expected)
            assert card.replays >= 6
    assert [record.failed for record in torch_compile._records.values()] == [False]


@pytest.mark.needs_graphs
def test_all_solves_share_one_pool_and_one_stream(card, short_chunks):
    for modes in (2, 3, 4):
        same(final(equation(), modes=modes, **ON_GPU), final(equation(), modes=modes))
        gc.collect(1)
    assert card.replays >= 18
    assert len(card.pools) == card.streams == 1


@pytest.fixture
def tf32():
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    yield
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"
    torch.backends.cuda.matmul.fp32_precision = "none"


def test_tf32_does_not_reach_a_solve(tf32):
    options = {"dtype": "float32", "steps": 2, "device": "cuda"}
    values = KINDS["reaction"].solve(steps=2, compile=False).values()
    gradient = KINDS["reaction"].gradient(steps=2, compile=False)
    with pretend_gpu():
        third = torch.full((1, 1), 1 / 3, device="cuda")
        assert abs((third @ third).item() - 1 / 9) > 1e-5
        same(KINDS["reaction"].solve(**options).values(), values.float(), 2e-6)
        for recompute in (False, True):
            found = KINDS["reaction"].gradient(recompute=recompute, **options)
            torch.testing.assert_close(found, gradient, rtol=2e-6, atol=0)


@pytest.mark.few_steps
def test_the_command_compares_and_times(capsys, monkeypatch):
    monkeypatch.setattr(gpu, "kinds", lambda: {n: KINDS[n] for n in ["mesh"]})
    monkeypatch.setattr(gpu, "_STEPS", 1)
    monkeypatch.setattr(gpu, "_GRADIENT_STEPS", 1)
    arguments = "task=gpu", "modes=2", "steps=1", "paths=1", "compile=false"
    with monkeypatch.context() as patch:
        patch.setattr(torch.cuda, "device_count", lambda: 0)
        message = refusal(*arguments)
        assert "sees no GPU" in message and "device=cpu" not in message
    with pretend_gpu():
        assert "is no GPU to compare: give cuda:0" in refusal(*arguments, "device=cpu")
        command(*arguments)
        text = capsys.readouterr().out
        assert "cuda, compile=auto" in text and "mesh" in text and "agrees with the CPU" in text
        chunk = eager.run_chunk
        monkeypatch.setattr(eager, "run_chunk", lambda *a: chunk(*a) + 1e-6 * a[1].is_cuda)
        assert "differ from the CPU" in refusal(*arguments, "task.all_kinds=false")
