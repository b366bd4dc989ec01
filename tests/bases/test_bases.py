import numpy as np
import pytest
import torch
from helpers import equation, final
from hypothesis import given
from hypothesis import strategies as st

import torchspde as ts
from torchspde._bases import transforms

BASES = [ts.Dirichlet(1.7), ts.Neumann(1.7), ts.Periodic(1.7)]


def gauss(length):
    x, weights = np.polynomial.legendre.leggauss(500)
    return (x + 1) * length / 2, weights * length / 2


@pytest.mark.parametrize("basis", BASES, ids=str)
def test_modes_are_orthonormal_eigenfunctions(basis):
    x, weights = gauss(basis.length)
    modes, step = basis.functions(x, 9), 1e-4
    np.testing.assert_allclose(modes.T * weights @ modes, np.eye(9), atol=1e-12)
    second = (basis.functions(x + step, 9) - 2 * modes + basis.functions(x - step, 9)) / step**2
    np.testing.assert_allclose(second, -(basis.wavenumbers(9) ** 2) * modes, atol=1e-3)


@pytest.mark.filterwarnings("ignore:Under collocation")
@given(
    st.sampled_from(BASES),
    st.sampled_from(BASES),
    st.integers(1, 9),
    st.integers(1, 12),
    st.sampled_from(["galerkin", "collocation"]),
)
def test_fft_and_matrices_agree(basis, noise_basis, modes, noise_modes, quadrature):
    problem = equation(
        basis=ts.Box(basis, ts.Periodic()),
        drift=ts.PointwiseDrift(lambda u, ux: 1 - u * ux / 9, derivatives=["dx"]),
        noise=ts.QWiener(lambda i, j: (i + j) ** -4, ts.Box(noise_basis, ts.Neumann())),
    )
    sizes = {
        "modes": (modes, 4),
        "noise_modes": (noise_modes, 3),
        "quadrature": quadrature,
        "steps": 3,
    }
    dense = final(problem, ts.DFMM(), **sizes)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(transforms, "_DENSE_UP_TO", {"smooth": 0, "awkward": 0})
        torch.testing.assert_close(final(problem, ts.DFMM(), **sizes), dense, rtol=0, atol=1e-12)


@pytest.mark.parametrize("modes", [4, 16, 64])
@pytest.mark.parametrize("basis", BASES[:2], ids=str)
@pytest.mark.parametrize(
    "f", [lambda x, u: 1 - u + x**2, lambda x, u: (1 - u) / (1 + u**2) + x / 2]
)
def test_galerkin_quadrature_error_is_under_a_tenth_of_truncation(basis, f, modes):
    start = 0.5 * np.arange(1.0, modes + 1) ** -3
    x, weights = gauss(basis.length)
    functions = basis.functions(x, modes)
    values = f(x, functions @ start)
    exact = functions.T @ (weights * values)
    truncation = np.sqrt(weights @ (values - functions @ exact) ** 2)
    drift = ts.PointwiseDrift(lambda t, x, u: f(x, u))
    problem = ts.SPDE(basis, ts.Laplacian(0.0), drift, initial=ts.Coefficients(start))
    projected = final(problem, ts.LinearImplicitEuler(), modes=modes, steps=1)[0].numpy() - start
    assert np.linalg.norm(projected - exact) < 0.1 * truncation


@pytest.mark.parametrize("basis", BASES, ids=str)
def test_cubic_terms_do_not_alias(basis):
    start, (x, weights) = np.random.default_rng(0).normal(size=8), gauss(basis.length)
    functions = basis.functions(x, 8)
    cube = functions.T @ (weights * (functions @ start) ** 3)
    drift = ts.PointwiseDrift(lambda u: u**3, outer="lap")
    problem = ts.SPDE(basis, ts.Laplacian(0.0), drift, initial=ts.Coefficients(start))
    step = final(problem, ts.LinearImplicitEuler(), modes=8, steps=1)[0].numpy() - start
    np.testing.assert_allclose(step, -(basis.wavenumbers(8) ** 2) * cube, atol=1e-8)


@pytest.mark.parametrize("basis", [ts.Dirichlet(1.7), ts.Periodic(1.7)], ids=str)
def test_the_burgers_term_does_not_alias(basis):
    start, (x, weights) = np.random.default_rng(0).normal(size=8), gauss(basis.length)
    by_parts = -basis.functions(x, 8, 1).T @ (weights * (basis.functions(x, 8) @ start) ** 2)
    drift = ts.PointwiseDrift(lambda u: u**2, outer="dx")
    problem = ts.SPDE(basis, ts.Laplacian(0.0), drift, initial=ts.Coefficients(start))
    step = final(problem, ts.LinearImplicitEuler(), modes=8, steps=1)[0].numpy() - start
    np.testing.assert_allclose(step, by_parts, atol=1e-10)


@pytest.mark.parametrize("modes", [6, 7])
@pytest.mark.parametrize("basis", [*BASES, ts.Dirichlet(2.0, 1.0, -3.0)], ids=str)
def test_grid_values_come_back(basis, modes):
    values = torch.randn(3, modes, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    problem = equation(basis=basis, initial=ts.GridValues(values))
    solution = ts.solve(problem, ts.RKS(), modes=modes, steps=1, paths=3)
    torch.testing.assert_close(solution.values()[:, 0], values)
    torch.testing.assert_close(solution.values(*solution.grid)[:, 0], values)
