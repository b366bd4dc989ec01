import math
from fractions import Fraction as F

import pytest
import torch
from helpers import EULERS, PAPER_PROBLEMS, equation

import torchspde as ts

TENSOR = ts.Milstein(derivative="tensor")
POINTWISE = [ts.DFMM(), ts.RKS(), ts.Milstein()]
# Problem, schemes, effective order, and K and M as powers of N.
PAPER = [
    ("heat_exact", POINTWISE, F(2, 3), 0, 2),
    ("heat_exact", EULERS, F(2, 5), 0, 4),
    ("reaction_diffusion", POINTWISE, F(1, 2), 1, 2),
    ("reaction_diffusion", EULERS, F(3, 8), 1, 3),
    ("linear_operator", [ts.CDFM(), ts.Milstein()], F(6, 11), F(2, 3), 2),
    ("linear_operator", [TENSOR], F(3, 7), F(2, 3), 2),
    ("linear_operator", EULERS, F(6, 17), F(2, 3), 4),
]
for name in ("mixed_bases", "nonlinear_operator"):
    PAPER += [(name, [ts.CDFM()], F(3, 7), F(1, 2), 2), (name, [TENSOR], F(1, 3), F(1, 2), 2)]
    PAPER += [(name, EULERS, F(1, 3), F(1, 2), 3)]


@pytest.mark.parametrize(("name", "schemes", "order", "k", "m"), PAPER)
def test_the_papers_orders_and_choices(name, schemes, order, k, m):
    problem, k = getattr(ts.problems, name)(), F(k)
    for scheme in schemes:
        assert ts.theory.effective_order(problem, scheme) == order
        modes, noise_modes, steps = ts.theory.optimal_exponents(problem, scheme)
        assert (noise_modes / modes, steps / modes) == (k, m)
        for n in (2, 4, 8, 16, 32, 64):
            rounded_up = next(c for c in range(1, 99) if c**k.denominator >= n**k.numerator)
            assert ts.theory.resolution(problem, scheme, n) == (n, rounded_up, n**m)


def test_section_4_formulas_for_other_parameters():
    regularity = ts.Regularity(gamma=0.9, beta=0.55, alpha=0.6, rho_a=3, rho_q=2.5)
    s, r, q = F(27, 10), F(3, 2), F(7, 10)
    general = ts.GeneralDiffusion(lambda y, i, j: y[..., None] / (i + j))
    infinite = equation(diffusion=general, regularity=regularity)
    finite = equation(diffusion=general, regularity=regularity, noise=ts.QWiener([1.0, 0.5]))
    order = ts.theory.effective_order
    assert order(infinite, TENSOR) == s * r * q / ((2 * r + s) * q + s * r)
    assert order(infinite, ts.CDFM()) == s * r * q / ((r + s) * q + s * r)
    assert order(equation(regularity=regularity), ts.DFMM()) == r * q / (r + q)
    assert order(finite, TENSOR) == s * q / (s + 2 * q)
    assert order(finite, ts.CDFM()) == s * q / (s + q)


@pytest.mark.parametrize("name", PAPER_PROBLEMS)
def test_the_papers_problems_meet_its_assumptions(name):
    assert all(check.passed for check in ts.check_assumptions(getattr(ts.problems, name)()))


def check(name, **parts):
    return next(c for c in ts.check_assumptions(equation(**parts)) if c.name == name)


def test_commutativity_is_judged_on_the_operator_not_its_truncation():
    def multiplication(y, i, j):
        x = (torch.arange(512, dtype=y.dtype) + 0.5) / 512
        sines = 2**0.5 * torch.sin(math.pi * i * x)
        noise = 2**0.5 * torch.sin(math.pi * j.flatten()[:, None] * x)
        return torch.einsum("px,ix,jx->pij", 1 + y @ sines, sines, noise) / 512

    assert check("commutativity", diffusion=ts.GeneralDiffusion(multiplication)).passed
    skewed = ts.GeneralDiffusion(
        lambda y, i, j: y.roll(1, -1)[..., None] ** 2 / (i + j) + (i == j) * y[:, :1, None]
    )
    assert not check("commutativity", diffusion=skewed).passed


def test_nearly_constant_and_fixed_size_operators_raise_no_false_alarm():
    weights = torch.ones(8, 8, dtype=torch.float64)
    faint = ts.SeparableDiffusion(lambda i, j: weights, lambda y: 1 + 1e-7 * y)
    assert check("commutativity", diffusion=faint).passed


def test_trace():
    assert check("trace").value == pytest.approx(math.pi**2 / 6, rel=1e-6)
    assert check("trace", noise=ts.QWiener([1.0, 0.0, 2.0])).value == 3
    assert not check("trace", noise=ts.QWiener(lambda j: 1 / j)).passed
    box = ts.Box(ts.Periodic(), ts.Periodic())
    assert not check("trace", basis=box, noise=ts.QWiener(ts.spectra.PowerLaw(2))).passed
    assert check("trace", basis=box, noise=ts.QWiener(ts.spectra.PowerLaw(3))).passed


def test_a_users_derivative():
    assert check("derivative", diffusion=ts.PointwiseDiffusion(torch.sin, torch.cos)).passed
    assert not check("derivative", diffusion=ts.PointwiseDiffusion(torch.cos, torch.sin)).passed


def test_a_budget_is_spent_in_balance():
    problem = ts.problems.linear_operator()
    cost = ts.solve(problem, ts.CDFM(), modes=8, noise_modes=4, steps=64).cost
    assert ts.plan(problem, ts.CDFM(), budget=cost).sizes == {
        "modes": 8,
        "noise_modes": 4,
        "steps": 64,
    }
    assert 0.99e9 < ts.plan(problem, ts.CDFM(), budget=1e9).cost <= 1e9


def test_rates_are_estimated_when_the_regularity_is_unknown():
    problem = equation(
        linear=ts.Laplacian(0.0),
        drift=ts.AffineDrift(0, -1),
        diffusion=ts.AdditiveDiffusion(),
        noise=ts.QWiener(lambda j: j**-4.0),
    )
    assert [
        float(r) for r in ts.estimate_rates(problem, EULERS[0], compile=False)
    ] == pytest.approx([1.5, 1.5, 1], abs=0.2)


@pytest.mark.parametrize(
    ("problem", "scheme", "target"),
    [
        (ts.problems.linear_operator(), ts.CDFM(), 2e-3),
        (ts.problems.reaction_diffusion(), ts.DFMM(), 4e-2),
        (equation(), ts.DFMM(), 5e-2),
    ],
)
@pytest.mark.unaudited
def test_the_planner_lands_within_a_factor_of_two_below_the_target(problem, scheme, target):
    plan = ts.plan(problem, scheme, error=target, paths=32)
    reference = ts.Reference(scheme, 6 * plan.modes, 6 * plan.noise_modes, 16 * plan.steps)
    study = ts.convergence_study(
        problem, scheme, **plan.sizes, reference=reference, paths=32, seed=7, compile=True
    )
    assert target / 2 <= study.results[0].error <= target
