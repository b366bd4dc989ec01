"""Errors at a wall that reads the solution, whose last mode differs from run to run."""

import numpy as np
import pytest
from scipy import integrate

import torchspde as ts

X = np.linspace(0, 1, 801)
# Its start is a steady state.
STEADY = ts.equation(
    boundary={"left": {"value": "2*at(u, 1) - 2"}, "right": {"value": 2}},
    drift="pi^2/4*cos(pi*x/2) - 2",
    initial="1 + cos(pi*x/2) + x^2",
    t_final=0.2,
)


def true_error(modes):
    values = ts.solve(STEADY, modes=modes, steps=16).values(X)[0, -1].numpy()
    return integrate.simpson((values - 1 - np.cos(np.pi * X / 2) - X**2) ** 2, x=X) ** 0.5


def test_an_estimate_is_near_the_true_error(brief):
    estimate = ts.estimate_errors(STEADY, modes=8, steps=16)
    assert estimate.modes == pytest.approx(true_error(8), rel=0.3)


def test_a_study_measures_the_true_error():
    reference = ts.Reference(modes=48, steps=16)
    study = ts.convergence_study(STEADY, modes=[8, 12], steps=16, paths=2, reference=reference)
    errors = [row.error for row in study.results]
    assert errors == pytest.approx([true_error(8), true_error(12)], rel=0.05)
