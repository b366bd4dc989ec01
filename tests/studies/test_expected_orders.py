"""What a study expects, against what its coupled paths show, under the default quadrature."""

import math
from fractions import Fraction as F

import numpy as np
import pytest
import torch
from helpers import EULERS, MILSTEIN_TYPES, equation

import torchspde as ts
from torchspde._accuracy import time_order
from torchspde._operators.linear_equation import IndependentModes
from torchspde._runs.settings import Settings
from torchspde._studies import levels

EULER, DFMM = ts.ExponentialEuler(), ts.DFMM()
ADDITIVE = {"diffusion": ts.AdditiveDiffusion()}
NONCOMMUTING = {
    "fields": 2,
    "drift": None,
    "diffusion": ts.PointwiseDiffusion(lambda u: (torch.cos(u[1]), torch.sin(u[0]) + 0.5)),
    "initial": 0.5,
}
PER_PATH = ts.Coefficients(torch.ones(5, 4))
SMOOTH = ts.Regularity(gamma=1, alpha=1, rho_q=2)


def orders(problem, schemes, **options):
    options = {"modes": 8, "steps": [8, 16, 32, 64]} | options
    return ts.convergence_study(problem, schemes, **options).orders


def assert_order(order, wanted):
    assert order.expected == wanted
    assert order.fitted == pytest.approx(wanted, abs=0.17)
    assert not order.low <= 1.5 - wanted <= order.high


def test_orders_in_time_under_galerkin():
    found = orders(
        ts.problems.reaction_diffusion(),
        [*MILSTEIN_TYPES, *EULERS],
        steps=[16, 32, 64, 128],
        paths=300,
    )
    for order, wanted in zip(found, [1, 1, 1, 1, 0.5, 0.5], strict=True):
        assert_order(order, wanted)


@pytest.mark.parametrize(
    "parts",
    [
        {"diffusion": None, "noise": None},
        {"diffusion": ts.AdditiveDiffusion(lambda t, x: torch.cos(3 * t) + x)},
        {"diffusion": ts.PointwiseDiffusion(lambda t, x, u: (1 + t) * torch.sin(3 * x) + 0 * u)},
        {"diffusion": ts.PointwiseDiffusion(lambda u: 0.02 * u)},
    ],
    ids=["no noise", "additive in time", "b without u", "weak"],
)
def test_euler_has_order_one_when_it_drops_nothing_that_shows(parts):
    assert_order(*orders(equation(**parts), EULER), 1)


def test_stratonovich_noise_has_the_same_orders():
    problem = equation(calculus="stratonovich", basis=ts.Neumann(), drift=None)
    milstein, euler = orders(problem, [DFMM, EULER], paths=300)
    assert_order(milstein, 1)
    assert_order(euler, 0.5)


def test_noise_that_does_not_commute_has_order_one_half():
    with pytest.warns(ts.SPDEWarning, match="drops to ½"):
        (order,) = orders(equation(**NONCOMMUTING), DFMM, modes=3)
    assert_order(order, 0.5)


def test_projection_alone_brings_the_order_down_to_one_half():
    problem = equation(drift=None, diffusion=ts.ProportionalDiffusion(0.3), initial=1.0)
    sizes = {"modes": 2, "noise_modes": 4, "steps": [32, 64, 128, 256]}
    assert_order(*orders(problem, DFMM, **sizes), 0.5)
    assert_order(*orders(problem, DFMM, quadrature="collocation", **sizes), 1)


def test_the_expected_order_falls_as_the_levy_areas_take_over():
    problem = ts.problems.reaction_diffusion()

    def expected(*steps):
        return levels.expected_order(
            [Settings.check(problem, DFMM, modes=8, noise_modes=8, steps=m) for m in steps], False
        )

    assert math.isnan(expected(1024, 2048))
    assert expected(2**13, 2**14) == 0.5


def test_the_dropped_term_has_its_closed_form():
    """Euler's mean-square error for dX = σX dβ is σ⁴ e^{σ²} h/2 at T = 1."""
    problem = ts.SPDE(
        ts.Neumann(),
        ts.Laplacian(0.0),
        diffusion=ts.ProportionalDiffusion(0.3),
        noise=ts.ScalarWiener(),
        initial=1.0,
    )
    terms = time_order.error_terms(
        Settings.check(problem, EULER, modes=1, noise_modes=1, steps=32), [32, 64]
    )
    assert terms.dropped.error(-1) ** 2 * terms.steps == pytest.approx(
        0.3**4 * math.exp(0.3**2) / 2, rel=0.25
    )


@pytest.mark.parametrize("scheme", [*EULERS, ts.ExponentialEuler(exact_variance=True)], ids=str)
def test_stiff_white_noise_has_no_single_order(scheme):
    white = ts.QWiener(torch.ones_like)
    problem = equation(linear=ts.Laplacian(1.0), drift=None, noise=white, **ADDITIVE)
    study = ts.convergence_study(problem, scheme, modes=16, steps=[8, 16, 32], compile=False)
    assert math.isnan(study.orders[0].expected) and study.orders[0].high < 0.45
    eigenvalues = -((math.pi * torch.arange(1, 17, dtype=torch.float64)) ** 2)
    convolution = IndependentModes(eigenvalues, torch.ones(16))
    assert [row.error for row in study.results] == pytest.approx(
        [
            convolution.squared_error(scheme, 1.0, steps, 512).sum().item() ** 0.5
            for steps in (8, 16, 32)
        ],
        rel=0.1,
    )


@pytest.mark.parametrize(
    "parts",
    [
        {"drift": ts.PointwiseDrift(lambda u: 100 * (u - u**3)), **ADDITIVE},
        {"diffusion": ts.PointwiseDiffusion(lambda u: 1 + 0 * u), "initial": PER_PATH},
    ],
    ids=["unstable with fewer steps", "a start per path"],
)
def test_the_pilot_falls_back_on_the_studys_own_run(parts):
    runs = [
        Settings.check(equation(**parts), EULER, modes=4, noise_modes=4, steps=m, paths=5)
        for m in (256, 512)
    ]
    assert levels.expected_order(runs, balanced=False) == 1


def test_an_exact_scheme_has_no_order():
    exact, implicit = orders(equation(drift=None, diffusion=None, noise=None, initial=1.0), EULERS)
    assert math.isnan(exact.expected)
    assert_order(implicit, 1)


@pytest.mark.parametrize("scheme", EULERS, ids=str)
def test_eulers_rates_for_additive_noise(scheme):
    problem = equation(regularity=SMOOTH, **ADDITIVE)
    assert ts.theory.rates(problem, scheme) == (2, 2, 1)
    assert ts.theory.resolution(problem, scheme, 8) == (8, 8, 64)
    assert ts.theory.effective_order(problem, scheme) == F(2, 3)
    rough = equation(regularity=ts.Regularity(gamma=0.75, alpha=1, rho_q=2), **ADDITIVE)
    assert ts.theory.rates(rough, scheme).time == F(3, 4)


def test_rates_for_noise_that_does_not_commute():
    assert ts.theory.rates(equation(regularity=SMOOTH, **NONCOMMUTING), DFMM).time == F(1, 2)


@pytest.mark.parametrize(
    ("parts", "scheme", "power", "expected"),
    [(ADDITIVE, EULER, 4, 2 / 5), (NONCOMMUTING, DFMM, 2, 1 / 3)],
    ids=["additive", "not commuting"],
)
def test_balanced_levels_follow_the_nominal_order(parts, scheme, power, expected):
    """The cost is N^(1 + power), and the error N⁻² for the first and M^−½ = 1/N for the second."""
    problem = equation(regularity=SMOOTH, **parts)
    chosen = levels.resolutions(problem, scheme, [2, 4], None, None)
    assert chosen == [(n, n, n**power) for n in (2, 4)]
    runs = [Settings.check(problem, scheme, **level._asdict()) for level in chosen]
    assert levels.expected_order(runs, balanced=True) == pytest.approx(expected)


def test_levels_may_be_arrays_and_ranges():
    chosen = levels.resolutions(equation(), DFMM, range(2, 5), None, 2 ** np.arange(2, 5))
    assert chosen == [(2, 2, 4), (3, 3, 8), (4, 4, 16)]
