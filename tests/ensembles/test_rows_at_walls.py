"""Functionals and estimates where each path has walls of its own."""

import math

import pytest
import torch

import torchspde as ts
from torchspde._bases.mixed import Mixed

ROWS = torch.tensor([[1.0], [2.0]], dtype=torch.float64)
SIZES = {"modes": 3, "steps": 4, "compile": False}


def final_mean(problem, **options):
    found = ts.simulate(
        problem, ts.ExponentialEuler(), functionals={"f": "u^2"}, **SIZES, **options
    )
    return found.functionals["f"].mean[-1]


def test_a_functional_on_a_mesh_reads_each_paths_wall():
    # u = a·x is steady, and its square has the integral a²π/4 on the disc.
    disc = {"mesh": "disc", "refine": 3}
    problem = ts.equation(
        parameters={"a": ROWS}, domain=disc, boundary={"value": "a*x"}, initial="a*x"
    )
    assert final_mean(problem) == pytest.approx(2.5 * math.pi / 4, rel=0.02)


def test_a_functional_keeps_each_stopped_paths_own_wall():
    # u = a·t stops at t = 3/4 for a = 1 and at t = 1/2 for a = 2.
    problem = ts.equation(parameters={"a": ROWS}, boundary={"value": "a*t"}, drift="a")
    assert final_mean(problem, stop="u > 0.7") == pytest.approx((0.75**2 + 1) / 2)


def test_an_estimate_counts_the_cost_of_each_paths_modes(monkeypatch):
    entries, table = [], Mixed.table

    def counted(*arguments):
        result = table(*arguments)
        entries.append(result.numel())
        return result

    monkeypatch.setattr(Mixed, "table", counted)
    problem = ts.equation(
        parameters={"a": ROWS}, boundary={"robin": ["a", 1, 0]}, initial=1, t_final=1e-3
    )
    estimate = ts.estimate_errors(problem, ts.ExponentialEuler(), modes=3, steps=4)
    assert max(entries) < 2**25
    coarse, fine = (
        ts.solve(problem, ts.ExponentialEuler(), modes=n, steps=1, paths=2).coefficients[:, -1]
        for n in (3, 64)
    )
    true = (fine.square().sum() - coarse.square().sum()).div(2).sqrt().item()
    assert estimate.total == pytest.approx(true, rel=0.1)
