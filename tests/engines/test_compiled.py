"""The engine for GPUs. It runs on the CPU here, with graphs that are captured but not optimised."""

import numpy as np
import pytest
import torch
from helpers import SCHEMES, equation, final

import torchspde as ts
from torchspde._core import torch_compile
from torchspde._core.compile_time import compile_stats
from torchspde._engines.compiled import CompiledEngine
from torchspde._noise import bridge
from torchspde._noise.address import Address
from torchspde._solver import preparation

WEIGHT = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)


@pytest.fixture
def graphs(monkeypatch):
    """Makes `compile=True` choose this engine, and lists each graph as it is run."""
    run, choose = [], preparation.choose

    def backend(graph, inputs):
        compile_stats.compilations += 1
        return lambda *arguments: run.append(graph) or graph(*arguments)

    def on_any_device(work, *rest):
        return CompiledEngine(work, [WEIGHT], "test") if work.run.compile else choose(work, *rest)

    monkeypatch.setattr(torch_compile, "_backend", backend)
    monkeypatch.setattr(torch_compile, "_records", {})
    monkeypatch.setattr(preparation, "choose", on_any_device)
    return run


@pytest.mark.parametrize("scheme", SCHEMES[1::2], ids=str)
def test_values_and_gradients_with_a_short_last_batch(scheme, graphs, monkeypatch):
    def outcome(compile):
        drift = ts.PointwiseDrift(lambda u: WEIGHT * u.cos())
        end = final(
            equation(drift=drift), scheme, steps=4, save_every=2, recompute=True, compile=compile
        )
        return end, torch.autograd.grad(end.square().sum(), WEIGHT)

    monkeypatch.setitem(ts._runs.footprint._BATCH_NUMBERS, "cpu", 30)
    torch.testing.assert_close(outcome(True), outcome(False), rtol=1e-12, atol=1e-13)
    assert graphs


def test_a_function_that_will_not_compile_is_said_once(graphs):
    problem = equation(drift=ts.PointwiseDrift(lambda t, u: -u if t > 0.5 else 1 - u))
    with pytest.warns(ts.SPDEWarning, match="did not compile") as caught:
        results = [final(problem, compile=True) for _ in range(2)]
    assert sum(issubclass(w.category, ts.SPDEWarning) for w in caught) == 1
    torch.testing.assert_close(results[0], final(problem))


def test_many_variants_of_one_kernel_all_compile(graphs):
    """PyTorch stops compiling a function after eight variants."""
    for scale in np.linspace(1, 2, 10).tolist():
        problem = equation(drift=ts.PointwiseDrift(lambda u, scale=scale: scale - u))
        ours, eager = (final(problem, SCHEMES[-1], steps=1, compile=c) for c in (True, False))
        torch.testing.assert_close(ours, eager)
    assert len(set(graphs)) == 10


def test_code_is_reused_unless_the_compiler_has_missed_a_change(graphs):
    rate = [1.0]
    unguarded = torch.compiler.assume_constant_result(lambda: rate[0])
    problem = equation(drift=ts.PointwiseDrift(lambda u: unguarded() - u))
    for value, count in ((1.0, 1), (1.0, 1), (2.0, 2)):
        rate[0] = value
        ours, eager = (final(problem, SCHEMES[-1], steps=1, compile=c) for c in (True, False))
        torch.testing.assert_close(ours, eager)
        assert len(set(graphs)) == count


def test_the_noise_compiles_once_for_all_sizes(graphs):
    cpu = torch.device("cpu")
    kernel = torch_compile.Kernel(bridge.split, "noise", "noise", lambda: bridge.split_example(cpu))
    for paths, steps in ((1, 1), (37, 96)):
        address = Address(3, 1, (1,), steps, 1.0)
        words = address.words(np.arange(paths)).reshape(3, -1)
        ours, eager = (bridge.Bridge(address, words, 16, cpu, f) for f in (kernel, bridge.split))
        torch.testing.assert_close(ours.take(0, steps), eager.take(0, steps), rtol=0, atol=1e-15)
    assert len(set(graphs)) == 1


def test_auto_compiles_once_the_eager_runs_have_cost_as_much():
    assert [torch_compile.worth_compiling("a key", "auto", 3.0, 4.0) for _ in range(2)] == [
        False,
        True,
    ]
