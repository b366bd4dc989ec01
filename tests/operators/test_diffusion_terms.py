"""A diffusion as a sum of terms: what it tells about itself, and derivatives in every place."""

import math
import pickle

import pytest
import torch

import torchspde as ts
from torchspde._operators.diffusion import SumDiffusion, Term

PROPERTIES = "is_zero additive proportional pointwise differentiates takes_coefficients"


def typed(diffusion, **keys):
    return ts.equation(diffusion=diffusion, noise="white", **keys).diffusion


@pytest.mark.parametrize(
    ("diffusion", "true"),
    [
        (ts.AdditiveDiffusion(0.0), "is_zero additive pointwise"),
        (ts.AdditiveDiffusion(lambda x: x), "additive pointwise"),
        (ts.ProportionalDiffusion(2.0), "proportional pointwise"),
        (ts.PointwiseDiffusion(torch.sin), "pointwise"),
        (ts.DifferentialDiffusion(torch.sin, outer="dx"), "differentiates"),
        (ts.GeneralDiffusion(lambda y: y[..., None]), "takes_coefficients"),
        (ts.SeparableDiffusion(lambda i, j: i / j), "takes_coefficients"),
        (typed("dx(dW)"), "additive differentiates"),
        (typed({"u": "u*dW", "v": "v*dW_u"}, fields=["u", "v"]), ""),
    ],
)
def test_what_a_diffusion_tells_about_itself(diffusion, true):
    assert [name for name in PROPERTIES.split() if getattr(diffusion, name)] == true.split()


def kick(term, basis, noise, initial=0.0, modes=9, **options):
    """B dW, where the last noise mode has the increment 1, and the others have none."""
    problem = ts.SPDE(basis, ts.Laplacian(1e-14), None, SumDiffusion([term]), noise, initial)
    count = problem.finite_noise_modes()[0]
    increments = torch.eye(count, dtype=torch.float64)[-1].reshape(1, 1, count)
    scheme = ts.ExponentialEuler()
    solution = ts.solve(problem, scheme, modes=modes, steps=1, increments=increments, **options)
    return lambda x: solution.values(x)[0].diff(dim=0)[0]


X = torch.tensor([0.3, 1.1, 2.9], dtype=torch.float64)
CIRCLE = ts.Periodic(2 * math.pi)


@pytest.mark.parametrize("quadrature", ["galerkin", "collocation"])
@pytest.mark.parametrize(
    ("outer", "noise_words", "true"),
    [
        ("dx dx", (), lambda x: -2 * (2 * x).sin()),
        ("lap", (), lambda x: -2 * (2 * x).sin()),
        ("dx lap", (), lambda x: -4 * (2 * x).cos()),
        ("lap div", (), lambda x: -4 * (2 * x).cos()),
        ("invlap dx", (), lambda x: -(2 * x).cos() / 4),
        ("dx invlap", (), lambda x: -(2 * x).cos() / 4),
        (None, ("dx",), lambda x: x.cos() ** 2),
        (None, ("lap",), lambda x: -(2 * x).sin() / 2),
        ("dx", ("dx", "lap"), lambda x: (2 * x).sin()),
    ],
)
def test_derivatives_around_the_product_and_of_the_noise(outer, noise_words, true, quadrature):
    """The solution is cos x, and the noise is sin x."""
    term = Term(lambda u: u, ("u",), outer=outer, noise_words=noise_words)
    noise = ts.QWiener([0, 0, math.pi])
    plain = kick(Term(lambda u: 1.0, ("u",)), CIRCLE, noise)
    torch.testing.assert_close(plain(X), X.sin())
    found = kick(term, CIRCLE, noise, torch.cos, quadrature=quadrature)
    torch.testing.assert_close(found(X), true(X))


@pytest.mark.parametrize("keys", [{"outer": "lap"}, {"outer": "dx dx"}, {"noise_words": ("lap",)}])
def test_the_laplacian_of_a_noise_between_held_walls(keys):
    term = Term(lambda u: 1.0, ("u",), **keys)
    found = kick(term, ts.Dirichlet(math.pi), ts.QWiener([0, math.pi / 2]))
    torch.testing.assert_close(found(X), -4 * (2 * X).sin())


def test_a_scalar_noise_has_no_slope():
    term = Term(lambda u: 1.0, ("u",), noise_words=("dx",))
    assert kick(term, ts.Neumann(math.pi), ts.ScalarWiener())(X).abs().max() == 0


def test_a_term_keeps_the_derivative_of_its_noise_in_a_pickle():
    term = Term(torch.sin, ("u",), noise_words=("dx",))
    assert pickle.loads(pickle.dumps(term)) == term


def test_milstein_with_the_whole_tensor_takes_a_diffusion_with_derivatives():
    """There is no matrix to spell out, and the step is the same."""
    problem = ts.equation(diffusion="0.1*dx(u*dW)", noise="scalar", initial="x*(1 - x)")
    whole, forward = (
        ts.solve(problem, ts.Milstein(derivative=kind), modes=4, steps=4).coefficients
        for kind in ("tensor", "forward")
    )
    assert torch.equal(whole, forward)
