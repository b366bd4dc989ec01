"""One value for each path in A, F, B and Q, against a solve for each value."""

import numpy as np
import pytest
import torch
from helpers import SCHEMES, equation

import torchspde as ts
from torchspde._solver import preparation

SQUARE = {"basis": ts.Box(ts.Periodic(), ts.Neumann()), "noise": ts.QWiener(ts.spectra.Matern(0.3))}
PAIR = {"fields": 2, "drift": None}
PARTS = {
    "Laplacian": lambda a: {"linear": ts.Laplacian(0.05 * a, power=a, shift=-a)},
    "LaplacianFunction": lambda a: {"linear": ts.LaplacianFunction(lambda lap: 0.05 * a * lap)},
    "drift": lambda a: {"drift": ts.PointwiseDrift(lambda t, x, u: a * torch.cos(u + a * x))},
    "flux": lambda a: {"drift": ts.PointwiseDrift(lambda u: 0.1 * a * u**2, outer="dx")},
    "AffineDrift": lambda a: {"drift": ts.AffineDrift(a, -a), "basis": ts.Dirichlet(1.0, 0.5, 0.0)},
    "diffusion": lambda a: {"diffusion": ts.PointwiseDiffusion(lambda u: torch.cos(a * u))},
    "additive": lambda a: {"diffusion": ts.AdditiveDiffusion(a)},
    "sigma(x)": lambda a: {"diffusion": ts.AdditiveDiffusion(lambda x: torch.cos(a * x))},
    "scalar": lambda a: {"diffusion": ts.ProportionalDiffusion(a), "noise": ts.ScalarWiener(a)},
    "eigenvalues": lambda a: {"noise": ts.QWiener(lambda j: j ** (-2 - a))},
    "spectrum": lambda a: {"noise": ts.QWiener(ts.spectra.Matern(0.3 * a, amplitude=a))},
    "initial": lambda a: {"initial": ts.GaussianField(lambda j: j**-4.0, lambda x: a * x)},
    "separable": lambda a: {
        "diffusion": ts.SeparableDiffusion(lambda i, j: 1 / (i + j) ** 2),
        "noise": ts.QWiener(lambda j: a / j**2),
    },
    "general": lambda a: {
        "diffusion": ts.GeneralDiffusion(lambda y, i, j: (a * y)[..., None] / (i + j) ** 2),
        "noise": ts.QWiener(lambda j: a / j**2),
    },
    "system": lambda a: PAIR | {"linear": ts.Laplacian([0.05 * a, 0.01])},
    "two noises": lambda a: PAIR | {"noise": [ts.QWiener(lambda j: a / j**2), ts.ScalarWiener()]},
    "square": lambda a: (
        SQUARE
        | {
            "linear": ts.Laplacian(0.05 * a),
            "diffusion": ts.ProportionalDiffusion(a),
            "noise": ts.QWiener(ts.spectra.Matern(0.3 * a)),
        }
    ),
}


@pytest.mark.parametrize(("index", "name"), list(enumerate(PARTS)))
@pytest.mark.few_steps
def test_values_and_gradients(index, name):
    def make(a):
        return equation(**{"initial": 0.5} | PARTS[name](a))

    values = torch.linspace(0.6, 1, 11, dtype=torch.float64, requires_grad=True)
    schemes = [s for s in SCHEMES if make(values[0]).diffusion.pointwise or not s.needs_pointwise]
    scheme = schemes[index % len(schemes)]
    options = {"modes": 4, "steps": 6, "quadrature": ["galerkin", "collocation"][index % 2]}

    def outcome(coefficients):
        return coefficients, torch.autograd.grad(coefficients.sin().sum(), values)[0]

    apart = [ts.solve(make(values[n]), scheme, paths=range(n, n + 1), **options) for n in (0, 9)]
    expected = outcome(torch.cat([solution.coefficients for solution in apart]))
    for compile in (False, True):
        solution = ts.solve(make(values[:, None]), scheme, paths=11, compile=compile, **options)
        assert solution.compiled == compile
        torch.testing.assert_close(
            outcome(solution.coefficients[[0, 9]]), expected, rtol=0, atol=1e-12
        )


def test_what_is_ambiguous_or_needs_all_paths_is_refused():
    column = torch.ones(2, 1)
    with pytest.raises(ts.InputError, match="for each path or for each field"):
        ts.solve(
            equation(linear=ts.Laplacian(column), **PAIR), ts.DFMM(), modes=3, steps=2, paths=2
        )
    with pytest.raises(ts.InputError, match=r"shaped \(paths, 1\)"):
        ts.solve(equation(linear=ts.Laplacian(torch.ones(5))), ts.DFMM(), modes=3, steps=2, paths=5)
    closure = ts.LaplacianFunction(lambda lap: column * lap)
    with pytest.raises(ts.InputError, match="works in ts.solve"):
        ts.simulate(equation(linear=closure), ts.DFMM(), modes=3, steps=2, paths=2)


def varied(nu, sigma):
    return equation(
        **SQUARE | {"noise": ts.QWiener(ts.spectra.Matern(0.3, amplitude=sigma))},
        linear=ts.Laplacian(nu),
        drift=ts.PointwiseDrift(lambda u: sigma - u**3),
        initial=ts.GaussianField(ts.spectra.Gaussian(0.3)),
    )


@pytest.mark.parametrize("rows", [[8, 1, 5, 1], [3, 4]])
@pytest.mark.few_steps
def test_a_dataset_solves_its_varied_samples_together(rows, monkeypatch):
    def one_by_one(nu, sigma):
        return varied(float(nu), float(sigma))

    options = {"samples": 9, "modes": 4, "steps": 8, "saves": 2, "split": "test"}
    options |= {"vary": {"nu": (0.01, 0.1), "sigma": (0.2, 0.6)}, "precision": "float64"}
    together, apart = (ts.ml.SPDEDataset(f, ts.DFMM(), **options) for f in (varied, one_by_one))
    assert together.together > 1 == apart.together
    expected, solves, choose = apart.batch(rows), [], preparation.choose
    monkeypatch.setattr(preparation, "choose", lambda *a: solves.append(1) or choose(*a))
    torch.testing.assert_close(together.batch(rows), expected, rtol=0, atol=1e-13)
    assert len(solves) == 1


def test_a_dataset_notices_a_problem_that_misreads_columns():
    def make(nu):
        return equation(linear=ts.Laplacian(nu.max()), initial=1.0)

    dataset = ts.ml.SPDEDataset(
        make, ts.DFMM(), samples=6, modes=4, steps=4, saves=1, vary={"nu": (0.01, 0.1)}
    )
    assert dataset.together == 1
    np.testing.assert_allclose(dataset.batch(range(6))["solution"][2], dataset[2]["solution"])


@pytest.mark.few_steps
@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("boundary", ["periodic", ["periodic", "dirichlet"]])
@pytest.mark.parametrize(
    "terms",
    [
        {"linear": "0.1*a*lap - a"},
        {"drift": "a*u - u^3 + a*integral(u)*x"},
        {"diffusion": "a"},
        {"diffusion": "a*x"},
        {"diffusion": "a*u"},
        {"diffusion": "cos(a*u)"},
        {"initial": "a"},
        {"initial": "cos(a*x)"},
        {"noise": {"spectrum": "matern", "length_scale": "a"}},
    ],
    ids=str,
)
def test_formulas_take_a_column(terms, boundary, compile):
    def solved(a, paths, compile):
        parts = {"initial": "x", "noise": "white", "linear": "0.1*lap"} | terms
        problem = ts.equation(boundary=boundary, parameters={"a": a}, **parts)
        return ts.solve(problem, ts.DFMM(), modes=3, steps=4, paths=paths, compile=compile)

    column = torch.linspace(0.5, 1, 5, dtype=torch.float64)[:, None]
    together = solved(column, 5, compile)
    assert together.compiled == compile
    apart = solved(0.875, range(3, 4), False)
    torch.testing.assert_close(together.coefficients[3], apart.coefficients[0])


def test_a_column_for_other_paths_is_refused_by_name():
    problem = ts.equation(parameters={"r": torch.ones(3, 1)}, drift="r*u")
    with pytest.raises(ts.InputError, match="r has values for 3 paths, and this run has 1"):
        ts.solve(problem, ts.DFMM(), modes=3, steps=3)
