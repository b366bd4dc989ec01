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


def test_a_proportional_formula_with_a_scalar_noise_needs_no_grid():
    problem = ts.equation(diffusion="0.5*u", noise="scalar")
    assert problem.diffusion.proportional and not problem.needs_grid()
    assert problem.diffusion.python_functions == ()
    assert not typed("x*u").proportional and not typed("t*u").constant_in_time


# On the circle of length 2π, these are the solution 1 + cos x and the noise cos x·dβ.
WAVE = {"boundary": "periodic", "length": "2*pi", "linear": 0, "initial": "1 + cos(x)"}
WAVE |= {"noise": {"eigenvalues": [0, math.pi]}}


def inverse_of_a_square(x):
    """B = invlap(u²)·cos x, and B′(v) = invlap(2uv)·cos x, by a cosine series on a fine grid."""
    grid = torch.arange(64, dtype=torch.float64) * (2 * math.pi / 64)
    k = torch.arange(1.0, 9, dtype=torch.float64)

    def invlap(values, at):
        amplitudes = (k[:, None] * grid).cos() @ values / 32
        return -(at[:, None] * k).cos() @ (amplitudes / k**2)

    u = 1 + grid.cos()
    return invlap(2 * u * invlap(u**2, grid) * grid.cos(), x) * x.cos()


@pytest.mark.parametrize(
    ("diffusion", "true"),
    [
        # B = 3π cos x, and B′(v) = 2∫uv·cos x.
        ("integral(u^2)*dW", lambda x: 6 * math.pi**2 * x.cos()),
        # B = −cos² x, and B′(v) = invlap(v)·cos x.
        ("invlap(u)*dW", lambda x: (2 * x).cos() * x.cos() / 8),
        ("invlap(u^2)*dW", inverse_of_a_square),
    ],
)
def test_the_second_order_term_of_a_factor_that_reads_the_whole_field(diffusion, true):
    """Without an increment, a step adds ½h·B′B for Stratonovich and takes it off for Milstein."""
    h = 1e-7
    options = {"modes": 17, "steps": 1, "increments": torch.zeros(1, 1, 2), "compile": False}
    for scheme, calculus, sign in [
        (ts.ExponentialEuler(), "stratonovich", 1),
        (ts.Milstein(), "ito", -1),
        (ts.CDFM(), "ito", -1),
    ]:
        problem = ts.equation(diffusion=diffusion, calculus=calculus, t_final=h, **WAVE)
        change = ts.solve(problem, scheme, **options).values(X)[0].diff(dim=0)[0]
        torch.testing.assert_close(change / (sign * h / 2), true(X), rtol=1e-4, atol=1e-6)


@pytest.mark.walls_without_derivative
def test_two_derivatives_of_a_product_that_is_not_zero_at_held_walls():
    """Δ(x² dβ) = 2 dβ, which is lost if both derivatives are moved onto the basis."""
    keys = {"linear": 0, "noise": "scalar"}
    under, plain = (
        ts.solve(ts.equation(diffusion=b, **keys), ts.ExponentialEuler(), modes=32, steps=1)
        for b in ("lap(x^2*dW)", 2)
    )
    assert torch.allclose(under.coefficients[..., :4], plain.coefficients[..., :4], 0.01, 0.01)
