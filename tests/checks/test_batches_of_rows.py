"""The time loop takes any rows of a run with per-path values."""

import numpy as np
import pytest
import torch

import torchspde as ts
from torchspde._runs import footprint
from torchspde._runs.settings import Settings
from torchspde._solver.integrator import Integrator
from torchspde._solver.solve import collect

RATES = torch.linspace(0.5, 2, 7, dtype=torch.float64)[:, None]


def run_of(problem, **options):
    return Settings.check(problem, ts.ExponentialEuler(), modes=1, steps=4, paths=7, **options)


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.few_steps
def test_each_batch_gets_its_own_values_and_increments(compile, monkeypatch):
    """In each step, u ← u·(1 − rate/4) + ΔW."""
    monkeypatch.setitem(footprint._BATCH_NUMBERS, "cpu", 3)
    parts = {"diffusion": ts.AdditiveDiffusion(), "noise": ts.ScalarWiener()}
    drift = ts.AffineDrift(0.0, -RATES)
    problem = ts.SPDE(ts.Neumann(), ts.Laplacian(), drift, initial=ts.Coefficients(RATES), **parts)
    increments = torch.zeros(7, 4, 1, dtype=torch.float64)
    increments[:, -1, 0] = torch.arange(7)
    rows = np.array([6, 0, 3, 2])
    integrator = Integrator(run_of(problem, compile=compile), increments)
    assert len(list(integrator.batches(rows))) == 2
    expected = RATES * (1 - RATES / 4) ** 4 + increments[:, -1]
    torch.testing.assert_close(collect(integrator, rows)[:, -1], expected[rows])


def test_values_inside_a_function_are_not_split_into_batches():
    problem = ts.SPDE(ts.Neumann(), ts.Laplacian(), ts.PointwiseDrift(lambda u: -RATES * u))
    with pytest.raises(ts.InputError, match="seems to hold one value for each path"):
        Integrator(run_of(problem))
