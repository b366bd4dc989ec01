"""Formulas that a simulation evaluates in many frames: compiled, batched, or one at a time."""

import math

import numpy as np
import pytest
import torch

import torchspde as ts
from torchspde._engines import frame_function
from torchspde._ensembles import sums

RATE = 0.01 * 4 * math.pi**2


@pytest.fixture
def eager_calls(monkeypatch):
    """Short histories are compiled, in blocks. This lists the lengths of those that are not."""
    lengths = []
    eager = frame_function.FrameFunction._eager

    def noted(self, times, history):
        lengths.append(len(times))
        return eager(self, times, history)

    monkeypatch.setattr(frame_function.FrameFunction, "_eager", noted)
    monkeypatch.setattr(frame_function, "_FEWEST_FUSED_CALLS", 0)
    monkeypatch.setattr(frame_function, "_FEWEST_TRACED_CALLS", 0)
    monkeypatch.setattr(frame_function, "_FUSED_BLOCK_NUMBERS", 200)
    monkeypatch.setattr(sums, "_BLOCK_NUMBERS", 200)
    return lengths


@pytest.mark.parametrize("compile", ["auto", False])
@pytest.mark.parametrize(("axes", "paths"), [(1, 5), (2, 1), (2, 3)])
def test_a_decaying_wave_has_its_energy_in_every_frame(eager_calls, compile, axes, paths):
    heights = torch.linspace(1, 2, paths, dtype=torch.float64)
    problem = ts.equation(
        boundary=["periodic"] * axes,
        linear="0.01*lap",
        initial="a*sin(2*pi*x)",
        parameters={"a": heights[:, None] if paths > 1 else 1.0},
    )
    formulas = {"plain": "dx(u)^2", "timed": "(t >= 0.3)*u^2", "own": "sqrt(integral(a*u^2))"}
    found = ts.simulate(
        problem, modes=7, steps=10, paths=paths, save_every=1, functionals=formulas, compile=compile
    )
    t = np.arange(11) / 10
    a = heights.numpy()[:, None]
    squares = a**2 * np.exp(-2 * RATE * t) / 2
    exact = {"plain": 4 * math.pi**2 * squares, "timed": (t >= 0.3) * squares}
    exact["own"] = np.sqrt(a * squares)
    for name, values in exact.items():
        np.testing.assert_allclose(found.functionals[name].mean, values.mean(0), atol=1e-11)
    assert (11 in eager_calls) == (compile is False)


@pytest.mark.parametrize("compile", ["auto", False])
def test_frames_in_blocks_have_the_statistics_of_the_solution(eager_calls, compile):
    problem = ts.equation(boundary="periodic", linear="0.01*lap", diffusion=0.3, noise="white")
    sizes = {"modes": 7, "steps": 67, "paths": 6, "save_every": 2, "seed": 0}
    found = ts.simulate(problem, functionals={"norm": "u^2"}, compile=compile, **sizes)
    solution = ts.solve(problem, **sizes)
    norms = solution.coefficients.square().sum(-1)
    np.testing.assert_allclose(found.functionals["norm"].variance, norms.var(0), atol=1e-12)
    np.testing.assert_allclose(found.field.variance, solution.values().var(0), atol=1e-12)
    np.testing.assert_allclose(found.solution.coefficients, solution.coefficients[:4], atol=1e-12)
