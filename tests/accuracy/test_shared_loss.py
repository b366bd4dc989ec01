"""Estimates, plans, expectations and studies see a loss that all of their reruns share."""

import math
import warnings

import pytest

import torchspde as ts

pytestmark = pytest.mark.filterwarnings("error::torchspde.SPDEWarning")

# The norm of the steady state 4x(1 − x).
STEADY = math.sqrt(8 / 15)
ADVICE = "leave the scheme out"


def heated(t_final=3600):
    return ts.equation(drift=8, diffusion="0.01*u", noise="scalar", t_final=t_final)


def estimate(problem, scheme, **sizes):
    with pytest.warns(ts.SPDEWarning, match=ADVICE):
        return ts.estimate_errors(problem, scheme, steps=32, paths=8, **sizes)


def test_the_error_of_a_lost_source_is_the_steady_state():
    assert estimate(heated(), ts.DFMM(), modes=8).total == pytest.approx(STEADY, rel=0.05)


def test_the_error_of_a_source_that_taming_loses():
    problem = ts.equation(boundary="neumann", drift=1e9)
    found = estimate(problem, ts.ExponentialEuler(tamed=True), modes=2)
    assert found.steps == pytest.approx(1e9, rel=0.05)


def test_the_error_of_a_lost_variance_is_the_spread():
    """Each mode of the noise but the constant settles at the variance 1e-4."""
    noise = {"eigenvalues": [1.0] * 9}
    diffusion = "sqrt(2e-4)*dx(sqrt(u)*dW)"
    problem = ts.equation(
        boundary="periodic", diffusion=diffusion, noise=noise, initial=1, t_final=1e3
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.SPDEWarning)
        found = ts.estimate_errors(problem, ts.ExponentialEuler(), modes=9, steps=32, paths=16)
    assert found.steps == pytest.approx(math.sqrt(8e-4), rel=0.25)
    assert ADVICE in found.report()


def test_the_default_is_estimated_and_planned_for():
    problem = ts.equation(drift=8, t_final=3600)
    chosen = ts.solve(problem, modes=1, steps=1).scheme
    found = ts.estimate_errors(problem, modes=8, steps=8)
    assert found.total < 2e-3
    plan = ts.plan(problem, error=0.01)
    middle = ts.solve(problem, **plan.sizes).values([0.5])[0, -1].item()
    assert middle == pytest.approx(1, abs=0.04)
    assert found.scheme == plan.scheme == chosen


def test_a_plan_resolves_the_source():
    problem = ts.equation(drift=8, t_final=400)
    plan = ts.plan(problem, ts.DFMM(), error=0.1, paths=1)
    middle = ts.solve(problem, ts.DFMM(), **plan.sizes).values([0.5])[0, -1].item()
    assert middle == pytest.approx(1, abs=0.15)


def test_an_expectation_is_not_sure_of_a_lost_source():
    """The mean of the integral is 2/3."""
    with pytest.warns(ts.SPDEWarning, match=ADVICE):
        found = ts.expectation(heated(1e7), ts.DFMM(), "u", 0.01, modes=4, max_seconds=1)
    assert not found.reached
    assert found.error > 0.5
    assert found.scheme == "DFMM()"


def test_a_study_takes_a_reference_that_keeps_the_source():
    study = ts.convergence_study(heated(), ts.DFMM(), modes=4, steps=[4, 8, 16], paths=8)
    assert [level.error for level in study.results] == pytest.approx([STEADY] * 3, rel=0.05)


def test_a_study_says_that_it_is_the_reference_that_is_spoiled():
    sizes = {"modes": 4, "steps": [4, 8], "paths": 8, "reference": ts.Reference(ts.DFMM())}
    with pytest.warns(ts.SPDEWarning) as caught:
        ts.convergence_study(heated(), ts.DFM(), **sizes)
    assert "DFMM() damps" in str(caught[0].message)
    assert all("reference" in str(each.message) for each in caught)


def test_a_study_sees_a_smaller_loss_under_errors_that_converge():
    """The second mode should settle at 0.2, while the first grows like a geometric motion."""
    problem = ts.equation(
        boundary="neumann",
        linear="1e6*lap(u)",
        drift="0.2e6*pi^2*sqrt(2)*cos(pi*x)",
        diffusion="0.5*u",
        noise="scalar",
        initial=1,
    )
    sizes = {"modes": 2, "steps": [8, 16, 32], "paths": 16, "reference": ts.Reference(ts.DFMM())}
    with pytest.warns(ts.SPDEWarning, match=r"its own error is about 0\.(2|19)"):
        ts.convergence_study(problem, ts.DFMM(), **sizes)
