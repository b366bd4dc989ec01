"""Derivatives of expressions, against exact integrals and steady states."""

import math

import numpy as np
import pytest
import torch
from helpers import final

import torchspde as ts
from torchspde._bases import transforms

EULER = ts.ExponentialEuler()
BASES = [ts.Dirichlet(1.7), ts.Dirichlet(1.7, 0.4, -0.3), ts.Neumann(1.7), ts.Periodic(1.7)]


def projected(basis, drift, start, **options):
    """P_N F(start), as the change in one step of length 1."""
    problem = ts.SPDE(basis, ts.Laplacian(0.0), drift, initial=ts.Coefficients(start))
    ours = final(problem, ts.LinearImplicitEuler(), modes=start.shape, steps=1, **options)
    return ours[0].numpy() - start


def gauss(axis):
    x, weights = np.polynomial.legendre.leggauss(120)
    return (x + 1) * axis.length / 2, weights * axis.length / 2


def series(axis, start, x):
    """The solution as a function that autograd can differentiate."""
    k, phases = axis.wavenumbers(len(start)), axis.phases(len(start))
    sizes = torch.tensor(start * axis.amplitudes(len(start)))
    u = torch.cos(x[:, None] * torch.tensor(k) - torch.tensor(phases) * math.pi / 2) @ sizes
    left, right = getattr(axis, "left", 0), getattr(axis, "right", 0)
    return u + left + (right - left) * x / axis.length


def slope(values, x):
    return torch.autograd.grad(values.sum(), x, create_graph=True)[0]


@pytest.mark.parametrize(("quadrature", "tolerance"), [("galerkin", 2e-4), ("collocation", 3e-3)])
@pytest.mark.parametrize("outer", ["dx", "lap"])
@pytest.mark.parametrize("basis", BASES, ids=str)
def test_against_exact_integrals(basis, outer, quadrature, tolerance):
    def f(t, x, u, ux):
        return torch.exp(u) + (1 + torch.sin(2 * math.pi * x / 1.7)) * (u + ux / 4)

    start = np.pad([0.5, -0.2, 0.1], (0, 37))
    points, weights = gauss(basis)
    x = torch.tensor(points, requires_grad=True)
    u = series(basis, start, x)
    exact = slope(f(0, x, u, slope(u, x)), x)
    exact = (exact if outer == "dx" else slope(exact, x)).detach().numpy()
    expected = basis.functions(points, 6).T @ (weights * exact)
    drift = ts.PointwiseDrift(f, ["dx"], outer)
    ours = projected(basis, drift, start, quadrature=quadrature)
    assert abs(ours[:6] - expected).max() < tolerance * abs(expected).max()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(transforms, "_DENSE_UP_TO", {"smooth": 0, "awkward": 0})
        by_fft = projected(basis, drift, start, quadrature=quadrature)
    np.testing.assert_allclose(by_fft, ours, atol=1e-9)


@pytest.mark.parametrize("quadrature", ["galerkin", "collocation"])
@pytest.mark.parametrize("outer", ["dx", "dy", "lap"])
@pytest.mark.parametrize("modes", [(5, 4), (1, 2)])
def test_a_constant_has_no_derivative(outer, quadrature, modes):
    box, drift = ts.Box(ts.Dirichlet(2.0), ts.Neumann()), ts.PointwiseDrift(torch.exp, outer=outer)
    assert abs(projected(box, drift, np.zeros(modes), quadrature=quadrature)).max() < 1e-12


@pytest.mark.parametrize("outer", ["dx", "dy", "lap"])
def test_on_a_box(outer):
    box = ts.Box(ts.Neumann(2.0), ts.Dirichlet(1.5))
    drift = ts.PointwiseDrift(lambda t, x, u: torch.exp(x[0] / 2 - x[1]), outer=outer)
    factors = []
    for axis, rate in zip(box.axes, (0.5, -1), strict=True):
        x, weights = gauss(axis)
        factors.append(axis.functions(x, 4).T @ (weights * np.exp(rate * x)))
    expected = np.outer(*factors) * {"dx": 0.5, "dy": -1, "lap": 1.25}[outer]
    np.testing.assert_allclose(
        projected(box, drift, np.zeros((24, 24)))[:4, :4], expected, atol=2e-3
    )


@pytest.mark.parametrize("quadrature", ["galerkin", "collocation"])
def test_two_layers_carry_the_same_flux(quadrature):
    flux = ts.PointwiseDrift(lambda t, x, u, ux: -0.45 * (1 + (x - 0.5).sign()) * ux, ["dx"], "dx")
    problem = ts.SPDE(
        ts.Dirichlet(1.0, 1.0, 0.0), ts.Laplacian(), flux, initial=lambda x: 1 - x, t_final=4.0
    )
    solution = ts.solve(problem, EULER, modes=64, steps=400, quadrature=quadrature, compile=False)
    assert solution.values([0.5])[0, -1, 0].item() == pytest.approx(1 / 1.1, abs=6e-3)


@pytest.mark.parametrize("quadrature", ["galerkin", "collocation"])
def test_a_velocity_that_jumps_keeps_the_mass(quadrature):
    flux = ts.PointwiseDrift(lambda t, x, u: (x - 0.5).sign() * (x > 0) * u, outer="dx")
    problem = ts.SPDE(ts.Periodic(), ts.Laplacian(0.1), flux, initial=1.0, t_final=2.0)
    solution = ts.solve(problem, EULER, modes=65, steps=400, quadrature=quadrature, compile=False)
    assert solution.coefficients[0, -1, 0].item() == pytest.approx(1, abs=1e-12)
    exact = 5 / -math.expm1(-5) * math.exp(-1)
    assert solution.values([0.4])[0, -1, 0].item() == pytest.approx(exact, rel=0.02)


@pytest.mark.filterwarnings("ignore:__array_wrap__")
@pytest.mark.parametrize("basis", BASES, ids=str)
def test_a_flux_in_numpy(basis):
    start = np.pad([0.5, -0.2], (0, 30))
    ours, twin = (
        projected(basis, ts.PointwiseDrift(f, outer="dx"), start) for f in (np.sin, torch.sin)
    )
    np.testing.assert_allclose(ours[:4], twin[:4], atol=2e-3)


@pytest.mark.parametrize("quadrature", ["galerkin", "collocation"])
def test_a_root_is_defined_at_the_walls(quadrature):
    for outer in ("dx", "lap"):
        drift = ts.PointwiseDrift(torch.sqrt, outer=outer)
        assert np.isfinite(
            projected(ts.Dirichlet(), drift, np.eye(8)[0], quadrature=quadrature)
        ).all()


@pytest.mark.parametrize(
    ("basis", "words", "u", "expected"),
    [
        (ts.Dirichlet(), "invlap dx", torch.sin, (0.8 - math.cos(0.1 * math.pi)) / math.pi),
        (ts.Dirichlet(), "dx invlap", torch.sin, -math.cos(0.1 * math.pi) / math.pi),
        (ts.Neumann(), "invlap lap", lambda x: 2 + x.cos(), math.cos(0.1 * math.pi)),
        # w″ = 2 − π sin πx with w′ = 0 at both ends, and no mean.
        (
            ts.Neumann(),
            "invlap dx",
            torch.cos,
            math.sin(0.1 * math.pi) / math.pi - 0.09 + 1 / 6 - 2 / math.pi**2,
        ),
    ],
)
def test_derivatives_act_in_their_written_order(basis, words, u, expected):
    drift = ts.PointwiseDrift(lambda u, w: w, [words])
    problem = ts.SPDE(basis, ts.Laplacian(0.0), drift, initial=lambda x: u(math.pi * x))
    before, after = ts.solve(problem, EULER, modes=64, steps=1).values([0.1])[0, :, 0]
    assert (after - before).item() == pytest.approx(expected, abs=1e-3)
