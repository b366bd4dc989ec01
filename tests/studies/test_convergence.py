import math

import numpy as np
import pytest
import torch
from helpers import EULERS, MILSTEIN_TYPES, SCHEMES, equation, final

import torchspde as ts

FIXED = {"quadrature": "collocation", "compile": False}


def test_orders_in_time():
    study = ts.convergence_study(
        ts.problems.reaction_diffusion(),
        [*SCHEMES, ts.CDFM(propagator="implicit")],
        modes=8,
        steps=[16, 32, 64, 128, 256],
        paths=300,
        quadrature="collocation",
    )
    for order, expected in zip(study.orders, [1, 1, 1, 1, 0.5, 0.5, 1], strict=True):
        assert (order.against, order.expected) == ("steps", expected)
        assert order.fitted == pytest.approx(expected, abs=0.15)
        assert order.low < order.fitted < order.high < order.low + 0.4


def test_convergence_to_the_exact_solution():
    problem, options = ts.problems.heat_exact(), {"modes": 4, "paths": 400, **FIXED}
    study = ts.convergence_study(
        problem, [*MILSTEIN_TYPES, EULERS[0]], steps=[32, 128, 512], **options
    )
    assert study.reference == "the exact solution"
    assert [o.fitted for o in study.orders] == pytest.approx([1, 1, 1, 1, 0.5], abs=0.15)
    beta = ts.BrownianPath(0).increments(paths=400, noise_modes=1, steps=1)[:, 0, 0]
    gap = final(problem, ts.DFMM(), steps=512, **options)[:, 0] - torch.exp(beta - math.pi**2 - 0.5)
    assert study.results[5].error == pytest.approx(gap.square().mean().sqrt().item(), rel=1e-9)
    implicit = ts.convergence_study(problem, EULERS[1], steps=[256, 4096], **options).results
    assert implicit[1].error < implicit[0].error / 4


def test_dfmm_does_not_stall_under_galerkin():
    problem = ts.problems.reaction_diffusion()
    gaps = [
        (
            final(problem, ts.DFMM(), steps=m, paths=50)
            - final(problem, ts.Milstein(), steps=m, paths=50)
        ).norm()
        for m in (32, 512)
    ]
    assert gaps[1] < gaps[0] / 3


TWO_DIMENSIONS = equation(
    basis=ts.Box(ts.Dirichlet(1.5), ts.Neumann(0.8)),
    noise=ts.QWiener(lambda i, j: 0.5 * (i * j) ** -2),
)
TWO_FIELDS = equation(
    fields=2,
    linear=ts.Laplacian([0.01, 0.03]),
    drift=ts.PointwiseDrift(lambda u: (1 - u[0] - u[1], u[0] - u[1])),
    diffusion=ts.PointwiseDiffusion(lambda u: (torch.cos(u[0]), (1 - u[1]) / (1 + u[1] ** 2))),
    noise=[ts.QWiener(lambda j: j**-2.0), ts.QWiener(lambda j: j**-3.0)],
)


@pytest.mark.parametrize("problem", [TWO_DIMENSIONS, TWO_FIELDS], ids=["2D", "system"])
def test_dfmm_has_order_one(problem):
    study = ts.convergence_study(
        problem, ts.DFMM(), modes=4, steps=[16, 32, 64, 128], paths=200, quadrature="collocation"
    )
    assert study.orders[0].fitted == pytest.approx(1, abs=0.15)


@pytest.fixture(scope="module")
def references(tmp_path_factory):
    return tmp_path_factory.mktemp("references")


@pytest.mark.parametrize("scheme", MILSTEIN_TYPES, ids=str)
def test_noncommuting_noise_warns_and_has_order_one_half(scheme, references):
    problem = equation(
        fields=2,
        drift=None,
        diffusion=ts.PointwiseDiffusion(lambda u: (torch.cos(u[1]), torch.sin(u[0]) + 0.5)),
        initial=0.5,
    )
    options = {"steps": [16, 32, 64, 128], "reference": ts.Reference(ts.DFMM()), "paths": 200}
    with pytest.warns(ts.SPDEWarning, match="drops to ½"):
        study = ts.convergence_study(
            problem, scheme, modes=3, **options, quadrature="collocation", cache_dir=references
        )
    assert study.orders[0].fitted == pytest.approx(0.5, abs=0.15)
    assert study.orders[0].expected == 0.5


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_refining_modes_leaves_the_closed_form_tail(dimensions):
    """With A = 0 the solution is W, so the error is the part of Q's trace that is cut off."""
    problem = ts.SPDE(
        ts.Box(*[ts.Periodic(2.0)] * dimensions),
        ts.Laplacian(0.0),
        diffusion=ts.AdditiveDiffusion(),
        noise=ts.QWiener(lambda *j: math.prod(j) ** -4),
    )
    reference = ts.Reference(modes=8, noise_modes=8)
    study = ts.convergence_study(
        problem, EULERS[0], modes=[1, 2, 4], steps=2, paths=2000, reference=reference
    )
    traces = [sum(j**-4 for j in range(1, n + 1)) ** dimensions for n in (1, 2, 4, 8)]
    expected = [(traces[-1] - trace) ** 0.5 for trace in traces[:-1]]
    assert [row.error for row in study.results] == pytest.approx(expected, rel=0.05)
    assert study.orders[0].against == "modes"
    # A batch of 50 paths knows the error of one dominant mode to about a tenth.
    assert 0.02 < study.results[0].error_std / study.results[0].error < 0.13


def test_noise_modes_alone():
    study = ts.convergence_study(
        ts.problems.linear_operator(), ts.CDFM(), modes=8, noise_modes=[1, 2, 4], steps=16
    )
    assert (study.orders[0].against, study.orders[0].expected) == ("noise_modes", pytest.approx(3))
    assert study.orders[0].fitted > 3


def test_levels_may_be_arrays_or_ranges():
    listed, other = (
        ts.convergence_study(equation(), ts.DFMM(), modes=n, steps=m, paths=4, **FIXED).results
        for n, m in (([2, 4], [8, 16]), (range(2, 5, 2), 2 ** np.arange(3, 5)))
    )
    assert [(r.modes, r.steps, r.error) for r in other] == [
        (r.modes, r.steps, r.error) for r in listed
    ]


def test_an_exact_scheme_has_no_order():
    problem = ts.SPDE(ts.Dirichlet(), ts.Laplacian(0.01), initial=1.0)
    study = ts.convergence_study(problem, EULERS[0], modes=4, steps=[2, 4], paths=2, **FIXED)
    assert study.results[0].error < 1e-14 and math.isnan(study.orders[0].fitted)


def test_a_coarse_reference_warns():
    with pytest.warns(ts.SPDEWarning, match="too coarse .* steps=32"):
        ts.convergence_study(
            equation(), ts.DFMM(), modes=4, steps=[8, 16], reference=ts.Reference(steps=32)
        )


def test_steps_that_cannot_share_paths_are_refused():
    with pytest.raises(ts.InputError, match="steps=8 and steps=12 cannot share Brownian paths"):
        ts.convergence_study(equation(), ts.DFMM(), modes=4, steps=[8, 12])


def test_a_reference_with_too_many_steps_blames_the_levels():
    with pytest.raises(ts.InputError, match="steps=1073741824 needs a reference"):
        ts.convergence_study(equation(), ts.DFMM(), modes=4, steps=[2**29, 2**30])
