import math

import pytest
import torch
from closed_forms import Additive, Geometric, gaussian, matern, power_law, white
from helpers import equation, final

import torchspde as ts
from torchspde._accuracy import estimates, reruns
from torchspde._runs.settings import Settings

EULER, IMPLICIT = ts.ExponentialEuler(), ts.LinearImplicitEuler()
UNDAMPED = ts.ExponentialEuler(exact_variance=True)
FLAT = Additive(matern(0.02), 0.01, "periodic")
LONG = Additive(white, 1, "neumann", 100.0, slope=-1)
PLANE = Additive(matern(0.2), 0.01, "periodic", dimensions=2)
BOTH = "modes noise_modes"
NO_LIMIT = Additive(white, dimensions=2).problem()
# An equation, a scheme, N, K and M, and the sizes to raise.
CASES = {
    "white": (Additive(white), EULER, 32, 32, 256, "steps"),
    "slow heat": (Additive(white, 0.01), IMPLICIT, 17, 17, 255, BOTH),
    "damped away": (Additive(white, 0.05), EULER, 256, 256, 16, "steps"),
    "flat spectrum": (FLAT, EULER, 17, 17, 100, BOTH),
    "few noise modes": (Additive(matern(0.2), 0.01), EULER, 64, 4, 64, "noise_modes"),
    "few modes": (Additive(matern(0.2), 0.01), IMPLICIT, 4, 64, 64, "modes"),
    "smooth": (Additive(gaussian(0.2), 0.1, slope=-2), ts.CDFM(), 32, 32, 15, "steps"),
    "long": (LONG, EULER, 128, 128, 256, BOTH),
    "2D": (PLANE, EULER, (5, 9), (5, 9), 64, BOTH),
    "2D rough": (Additive(power_law(1), 0.1, dimensions=2), UNDAMPED, 8, 8, 96, BOTH),
    "geometric": (Geometric(0.01, 0.7, 2), EULER, 32, 1, 64, "steps"),
    "rough start": (Geometric(1e-4, 0.5, 1), ts.DFMM(), 8, 1, 64, "modes"),
}


def estimate(problem, scheme=EULER, **options):
    options = {"modes": 8, "steps": 16, "paths": 8, "compile": False} | options
    return ts.estimate_errors(problem, scheme, **options)


def assert_near(found, exact, factor):
    figures = [found.steps, found.modes, found.noise_modes, found.total]
    for figure, truth in zip(figures, exact, strict=True):
        assert truth / factor - 1e-12 <= figure <= truth * factor + 1e-12


@pytest.mark.parametrize("name", CASES)
def test_default_estimates_match_closed_forms(name):
    case, scheme, n, k, m, to_raise = CASES[name]
    sizes = {"modes": n, "noise_modes": k, "steps": m}
    found = ts.estimate_errors(case.problem(), scheme, **sizes, compile=False)
    assert_near(found, case.errors(scheme, n, k, m), 1.5)
    assert set(found.to_raise) == set(to_raise.split())


@pytest.mark.parametrize("name", CASES)
def test_plans_meet_closed_forms_without_waste(name, brief):
    case, scheme, *sizes, _ = CASES[name]
    target = 1.2 * case.errors(scheme, *sizes)[3]
    plan = ts.plan(case.problem(), scheme, error=target, paths=16, compile=False)
    assert target / 2 <= case.errors(scheme, *plan.sizes.values())[3] <= target


def test_a_long_run_of_one_path_is_estimated_from_far_shorter_ones(monkeypatch):
    case, spent, solve = Additive(white), [], reruns.Reruns.solve

    def counting(self, run, paths):
        spent.append(paths * run.steps * run.size)
        return solve(self, run, paths)

    monkeypatch.setattr(reruns.Reruns, "solve", counting)
    run = Settings.check(case.problem(), EULER, modes=2048, steps=100_001, compile=False)
    found = estimates.estimate_for_run(run)
    assert_near(found, case.errors(EULER, 2048, 2048, 100_001), 1.5)
    assert sum(spent) < run.steps * run.size / 4
    assert "coarser runs" in found.report()


@pytest.mark.few_steps
def test_white_noise_in_two_dimensions_has_no_limit(brief):
    with pytest.warns(ts.SPDEWarning, match="does not converge"):
        found = estimate(NO_LIMIT)
    assert (found.total, found.converges, found.to_raise) == (math.inf, False, ())
    assert "infinite" in found.report() and found.steps < 1
    with pytest.raises(ts.InputError, match="does not converge"):
        ts.plan(NO_LIMIT, EULER, error=0.1, compile=False)
    for options in ({"modes": [2, 4]}, {"modes": [2, 4], "steps": 8}):
        with pytest.warns(ts.SPDEWarning, match="no limit"):
            ts.convergence_study(NO_LIMIT, EULER, paths=4, compile=False, **options)


def test_a_field_without_noise_does_not_count_as_rough(brief):
    parts = {"linear": ts.Laplacian([0.1, 0.0]), "noise": ts.QWiener(ts.spectra.White())}
    problem = equation(fields=2, drift=None, diffusion=ts.AdditiveDiffusion([1.0, 0.0]), **parts)
    assert_near(estimate(problem, steps=64), Additive(white, 0.1).errors(EULER, 8, 8, 64), 1.5)


def test_noise_far_past_any_rerun_leaves_the_solution_unresolved(brief):
    ring = ts.QWiener(lambda j: torch.exp(-((j - 9000) ** 2) / 20000))
    parts = {"linear": ts.Laplacian(0.0), "drift": None, "diffusion": ts.AdditiveDiffusion()}
    with pytest.warns(ts.SPDEWarning, match="unresolved.*modes"):
        found = estimate(equation(noise=ring, **parts))
    assert found.total == pytest.approx((20000 * math.pi) ** 0.25, rel=0.05)


def test_finite_noise_that_is_cut_off(brief):
    parts = {"linear": ts.Laplacian(0.0), "drift": None, "diffusion": ts.AdditiveDiffusion()}
    problem = equation(noise=ts.QWiener([9.0, 4.0, 0.09, 0.16]), **parts)
    assert estimate(problem, noise_modes=2, paths=200).noise_modes == pytest.approx(0.5, rel=0.15)
    assert estimate(problem).total < 1e-13


def test_no_noise_and_nonzero_walls(brief):
    problem = ts.SPDE(ts.Dirichlet(left=3, right=3), ts.Laplacian(0.0))
    found = estimate(problem, initial=ts.Coefficients(lambda j: (j % 2 == 0) / j), paths=1)
    tail = math.sqrt(math.pi**2 / 24 - sum(j**-2 for j in (2, 4, 6, 8)))
    assert_near(found, [0, tail, 0, tail], 1.05)
    assert found.norm == pytest.approx(math.sqrt(9 + math.pi**2 / 24), rel=0.01)


def test_rounding_is_told_from_the_error_of_the_steps(brief):
    start = ts.Coefficients([1.0])
    problem = ts.SPDE(ts.Dirichlet(), ts.Laplacian(0.01), initial=start)
    assert estimate(problem, steps=512).to_raise == ()
    found = estimate(problem, steps=512, dtype="float32")
    value = final(problem, EULER, steps=512, dtype="float32")[0, 0].item()
    assert found.total == pytest.approx(abs(value - math.exp(-0.01 * math.pi**2)), rel=0.1)
    assert "float64" in found.report()


def test_what_cannot_be_estimated_is_said(brief):
    mixing = torch.eye(16, dtype=torch.float64)
    problem = equation(drift=ts.GeneralDrift(lambda y: -y @ mixing))
    with pytest.warns(ts.SPDEWarning, match="from modes could not be estimated"):
        found = estimate(problem, modes=16)
    assert math.isnan(found.modes) and found.steps > 0 and found.noise_modes > 0
    with pytest.raises(ts.InputError, match="cannot be planned"):
        ts.plan(problem, EULER, error=1, paths=2)


def test_initial_values_per_path_and_parameters_that_want_gradients(brief):
    slope = torch.nn.Parameter(torch.tensor(-1.0, dtype=torch.float64))
    start = ts.Coefficients(torch.tensor([[1.0], [2.0], [3.0]]))
    problem = ts.SPDE(ts.Dirichlet(), ts.Laplacian(0.0), ts.AffineDrift(0, slope), initial=start)
    found = estimates.estimate_for_run(
        Settings.check(problem, EULER, modes=4, steps=10, paths=3, compile=False)
    )
    assert found.total == pytest.approx((math.exp(-1) - 0.9**10) * math.sqrt(14 / 3), rel=0.02)


def test_steps_that_blow_up(brief):
    problem = equation(drift=ts.PointwiseDrift(lambda u: -200 * u**3), initial=1.0)
    with pytest.warns(ts.SPDEWarning, match="blow up at steps=16"):
        assert estimate(problem).steps == math.inf
    plan = ts.plan(problem, EULER, error=0.1, paths=8, compile=False)
    assert final(problem, EULER, **plan.sizes).isfinite().all()


def test_chaotic_paths_are_said_to_part(brief):
    def lorenz(u):
        return 10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]

    parts = {"drift": ts.PointwiseDrift(lorenz), "noise": ts.ScalarWiener(), "fields": 3}
    problem = equation(
        basis=ts.Neumann(), diffusion=ts.AdditiveDiffusion(), initial=1.0, t_final=20, **parts
    )
    run = Settings.check(problem, EULER, modes=1, steps=2048)
    found = estimates.estimate_within(run, 0.5)
    assert not found.resolved and "chaotic" in found.report()


def test_a_plan_finds_a_pattern_that_few_modes_cannot_see(brief):
    problem = ts.SPDE(
        ts.Periodic(100 * math.pi),
        ts.LaplacianFunction(lambda lap: 0.3 - (1 + lap) ** 2),
        ts.PointwiseDrift(lambda u: -(u**3)),
        ts.AdditiveDiffusion(0.05),
        ts.QWiener(ts.spectra.White()),
        t_final=20,
    )
    plan = ts.plan(problem, EULER, error=0.5, paths=16, compile=False)
    coarse = final(problem, EULER, **plan.sizes, paths=8, seed=3)
    gap = final(problem, EULER, modes=512, steps=16 * plan.steps, paths=8, seed=3)
    gap[:, : plan.modes] -= coarse
    assert 0.2 < gap.square().sum(1).mean().sqrt() < 0.5


def test_a_plan_for_an_excitable_medium_whose_coarse_runs_blow_up(brief):
    problem = ts.SPDE(
        ts.Neumann(100.0),
        ts.Laplacian([1.0, 0.1]),
        ts.PointwiseDrift(
            lambda u: (u[0] - u[0] ** 3 / 3 - u[1], 0.04 * (u[0] + 0.7 - 0.8 * u[1]))
        ),
        ts.AdditiveDiffusion([0.05, 0.0]),
        ts.QWiener(ts.spectra.Matern(2.0)),
        lambda x: (-1.2 + 3 * torch.exp(-(x**2) / 10), -0.62 + 0 * x),
        t_final=50,
        fields=2,
    )
    with pytest.raises(ts.NonFiniteError):
        final(problem, EULER, modes=64, steps=16)
    plan = ts.plan(problem, EULER, error=1.0, paths=4)
    paths = {"seed": 3, "paths": 8, "compile": True}
    gap = final(problem, EULER, modes=2 * plan.modes, steps=4 * plan.steps, **paths)
    gap[..., : plan.modes] -= final(problem, EULER, **plan.sizes, **paths)
    assert 0.3 < gap.square().sum((1, 2)).mean().sqrt() < 1.0


def test_a_study_warns_when_its_errors_show_a_coarse_reference():
    case = Additive(matern(0.002), 1e-5)
    assert case.errors(EULER, 32, 32, 8)[3] > 0.8 * case.errors(EULER, 8, 8, 8)[3]
    with pytest.warns(ts.SPDEWarning, match="too coarse .* own error"):
        ts.convergence_study(case.problem(), EULER, modes=[4, 8], steps=8, paths=8, compile=False)


def test_a_datasets_error_counts_the_noise_that_is_cut_off(brief):
    options = {"samples": 8, "modes": 17, "steps": 64, "saves": 4, "compile": False}
    whole = FLAT.errors(EULER, 17, 0, 64)[3]
    found = ts.ml.SPDEDataset(FLAT.problem(), EULER, **options).discretization_error()
    assert found == pytest.approx(FLAT.errors(EULER, 17, 17, 64)[3] / whole, rel=0.2)

    def scaled(sigma):
        return Additive(FLAT.spectrum, 0.01, "periodic", sigma=sigma).problem()

    varied = ts.ml.SPDEDataset(scaled, EULER, vary={"sigma": (0, 3)}, **options)
    assert_near(varied.estimate_errors(4), math.sqrt(3) * FLAT.errors(EULER, 17, 17, 64), 1.4)
