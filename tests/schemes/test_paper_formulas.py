"""Every scheme against the paper's formula."""

import literal
import numpy as np
import pytest
import torch

import torchspde as ts

POINTWISE = ["heat_exact", "reaction_diffusion"]
GENERAL = ["linear_operator", "mixed_bases", "nonlinear_operator"]
ANY = [ts.CDFM(), ts.Milstein(), ts.ExponentialEuler(), ts.LinearImplicitEuler()]
CASES = [(name, scheme) for name in POINTWISE for scheme in [*ANY, ts.DFMM(), ts.RKS()]]
CASES += [(name, scheme) for name in GENERAL for scheme in [*ANY, ts.Milstein(derivative="tensor")]]
IMPLICIT = [(name, type(s)(propagator="implicit")) for name, s in CASES if s.order == 1]


def assert_literal(problem, name, scheme, modes=7, noise_modes=4, save_every=2, **options):
    sizes = {"paths": 2, "steps": 8, "noise_modes": 1 if name == "heat_exact" else noise_modes}
    solution = ts.solve(
        problem,
        scheme,
        modes=modes,
        seed=3,
        quadrature="collocation",
        save_every=save_every,
        **sizes,
        **options,
    )
    increments = ts.BrownianPath(3).increments(**sizes).numpy()
    implicit = scheme.propagator == "implicit"
    expected = literal.solve(name, type(scheme).__name__, modes, increments, implicit)
    np.testing.assert_allclose(solution.coefficients, expected[:, ::save_every], rtol=0, atol=1e-11)
    return solution


@pytest.mark.parametrize(("name", "scheme"), CASES + IMPLICIT, ids=str)
def test_eager(name, scheme):
    assert not assert_literal(getattr(ts.problems, name)(), name, scheme, compile=False).compiled


@pytest.mark.parametrize(("name", "scheme"), CASES, ids=str)
def test_compiled(name, scheme):
    assert assert_literal(getattr(ts.problems, name)(), name, scheme, compile=True).compiled


@pytest.mark.parametrize(("modes", "noise_modes"), [(96, 96), (5, 9), (800, 790), (1, 1)])
@pytest.mark.parametrize("scheme", [ts.DFMM(), ts.ExponentialEuler()], ids=str)
def test_folded_aliased_and_fft_transforms(scheme, modes, noise_modes):
    name = "reaction_diffusion"
    assert_literal(ts.problems.reaction_diffusion(), name, scheme, modes, noise_modes)


def plain_linear_operator(diffusion):
    return ts.SPDE(
        basis=ts.Dirichlet(),
        linear=ts.Laplacian(0.01),
        drift=ts.PointwiseDrift(lambda t, x, u: 1 - u),
        diffusion=diffusion,
        noise=ts.QWiener(lambda j: j**-3.0),
        initial=lambda x: 0 * x,
    )


class MatrixModule(torch.nn.Module):
    def __init__(self):
        super().__init__()
        i = torch.arange(1.0, 8.0, dtype=torch.float64)
        self.register_buffer("weights", 1 / (i[:, None] ** 4 + i**4))

    def forward(self, y):
        return y[:, :, None] * self.weights


def entries(y, i, j):
    return y[..., None] / (i**4 + j**4)


FORMS = {
    "module": ts.GeneralDiffusion(MatrixModule()),
    "entries": ts.GeneralDiffusion(entries),
    "derivative": ts.GeneralDiffusion(entries, lambda y, v, i, j: entries(v, i, j)),
    "separable": ts.SeparableDiffusion(lambda i, j: 1 / (i**4 + j**4), lambda y: y),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("scheme", [*ANY, ts.Milstein(derivative="tensor")], ids=str)
def test_general_diffusion_as_users_write_it(scheme, form):
    assert_literal(plain_linear_operator(FORMS[form]), "linear_operator", scheme)


@pytest.mark.parametrize(("form", "scheme"), [("module", ts.CDFM()), ("entries", ts.Milstein())])
def test_general_diffusion_compiles(form, scheme):
    problem = plain_linear_operator(FORMS[form])
    assert assert_literal(problem, "linear_operator", scheme, compile=True).compiled
