"""Estimates, plans, audits and expectations for values that differ from path to path."""

import math

import numpy as np
import pytest
import torch
from closed_forms import Additive, matern, white

import torchspde as ts
from torchspde._accuracy import estimates, search
from torchspde._multilevel.family import VALUE, Family, Rung
from torchspde._runs.settings import Settings

EULER = ts.ExponentialEuler()


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(estimates, "_LEAST_SECONDS", 0.3)
    monkeypatch.setattr(search, "_MOST_SECONDS", 0.3)


def column(values):
    return torch.tensor(np.array(values), dtype=torch.float64)[:, None]


def root_mean_square(errors):
    return np.sqrt(np.mean(np.square(errors), axis=0))


def figures(found):
    return [found.steps, found.modes, found.noise_modes, found.total]


def test_an_estimate_is_the_root_mean_square_over_the_diffusivities():
    rows = [1.0, 0.1, 0.003]
    problem = Additive(white, column(rows)).problem()
    found = ts.estimate_errors(problem, EULER, modes=16, steps=32, compile=False)
    true = root_mean_square([Additive(white, nu).errors(EULER, 16, 16, 32) for nu in rows])
    assert figures(found) == pytest.approx(true, rel=0.12)


def test_one_noisy_row_among_many_quiet_ones_is_not_missed():
    """It needs `_weighted_rows`, since the reruns end far below these modes."""
    sigma = np.full(100, 1e-3)
    sigma[83] = 1.0
    problem = Additive(white, 0.1, sigma=column(sigma)).problem()
    run = Settings.check(problem, EULER, modes=1024, steps=4, paths=100, compile=False)
    true = Additive(white, 0.1).errors(EULER, 1024, 1024, 4)[1] * root_mean_square(sigma)
    assert estimates.estimate_within(run, 0.1).modes == pytest.approx(true, rel=0.2)


def test_the_solutions_size_counts_each_paths_walls():
    problem = ts.equation(parameters={"g": column([1, 3])}, boundary={"value": "g"}, initial="g")
    found = ts.estimate_errors(problem, EULER, modes=4, steps=4, compile=False)
    assert found.norm == pytest.approx(math.sqrt(5))


def test_values_that_a_function_holds_are_rerun_on_its_own_paths():
    rates = column([1, 2, 3])
    drift = ts.PointwiseDrift(lambda u: -rates * u)
    problem = ts.SPDE(ts.Neumann(), ts.Laplacian(), drift, initial=1.0)
    found = ts.estimate_errors(problem, EULER, modes=2, steps=32, paths=3, compile=False)
    true = root_mean_square([math.exp(-r) - (1 - r / 32) ** 32 for r in (1, 2, 3)])
    assert found.total == pytest.approx(true, rel=0.02)


def test_a_plan_meets_its_target_over_all_rows():
    rows = [0.1, 0.1, 3.0]
    problem = Additive(matern(0.2), 0.01, sigma=column(rows)).problem()
    plan = ts.plan(problem, EULER, error=0.1, paths=16, compile=False)
    true = Additive(matern(0.2), 0.01).errors(EULER, *plan.sizes.values())[3]
    assert 0.05 < true * root_mean_square(rows) < 0.1


@pytest.mark.few_steps
def test_an_audit_sees_a_reference_that_is_too_coarse_for_the_last_row():
    problem = Additive(matern(0.002), column([1.0] * 7 + [1e-5])).problem()
    with pytest.warns(ts.SPDEWarning, match="too coarse .* own error"):
        ts.convergence_study(problem, EULER, modes=[4, 8], steps=8, paths=8, compile=False)


def decay(rates):
    """du = −a·u dt from 1, whose mean is e^−a."""
    parameters = {"a": column(rates)}
    return ts.equation(parameters=parameters, boundary="neumann", drift="-a*u", initial=1)


def test_weak_errors_and_expected_orders_take_each_row():
    sizes = {"modes": 1, "steps": [8, 16], "paths": 2, "compile": False}
    study = ts.convergence_study(decay([1, 2]), EULER, functional="a*u", **sizes)
    assert study.weak_errors[0].mean == pytest.approx(((7 / 8) ** 8 + 2 * (6 / 8) ** 8) / 2)
    assert study.orders[0].expected == 1


def test_an_expectation_is_over_the_noise_and_the_rows():
    rows = np.array([0.5, 1.0, 2.0])
    parameters = {"s": column(rows)}
    problem = ts.equation(
        parameters=parameters, linear=0, diffusion="s", noise={"eigenvalues": [1]}
    )
    result = ts.expectation(problem, EULER, "u^2/s", 0.04, modes=1, steps=4, compile=False)
    assert result.reached and result.value == pytest.approx(rows.mean(), abs=0.1)


def test_an_expectation_does_not_miss_a_rare_row():
    rates = np.zeros(200)
    rates[137] = -4.0
    result = ts.expectation(decay(rates), EULER, "u", 0.1, modes=1, steps=4, compile=False)
    assert result.value == pytest.approx((199 + 2**4) / 200, abs=0.02)


def test_a_levels_first_paths_take_every_row_equally_often():
    family = Family(decay([0, 2, 4]), EULER, "u", modes=1, steps=4, compile=False)
    firsts = [family._rows(seed, range(2)) for seed in range(3000)]
    assert np.bincount(np.concatenate(firsts)) == pytest.approx([2000] * 3, rel=0.05)
    whole = family.solve(Rung(1, 4), 5, range(6), 0, False)[:, VALUE]
    assert np.sort(whole) == pytest.approx([0, 0, 1 / 16, 1 / 16, 1, 1])
    assert family.solve(Rung(1, 4), 5, range(4, 6), 0, False)[:, VALUE] == pytest.approx(whole[4:])
