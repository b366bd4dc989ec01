"""Second derivatives, learned walls and other noise on a mesh, against Bessel functions."""

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.special import j0, j1, jn, jn_zeros
from solving import EULER, last, solved

import torchspde as ts

pytest.importorskip("skfem")
K = jn_zeros(0, 1)[0]


def disc(refine):
    return {"mesh": "disc", "refine": refine}


def drift_at_start(text, refine, **keys):
    keys = {"modes": 6, "steps": 1, "t_final": 1e-7, "linear": "0*lap"} | keys
    y = solved(domain=disc(refine), drift=text, **keys).coefficients[0]
    return (y[1] - y[0]).numpy() / 1e-7


def test_second_derivatives_converge():
    """For the first mode e = J₀(kr)/(√π J₁(k)), Δe/2 has all of ⟨e, eₓₓ⟩, and eₓᵧ² is known."""
    r, weights = np.polynomial.legendre.leggauss(40)
    r = (r + 1) / 2
    scale = 1 / (np.sqrt(np.pi) * j1(K))
    # eₓᵧ is k² J₂(kr) sin(2θ)/2 times the scale.
    square = scale**3 * np.pi / 8 * K**4 * (weights * r) @ (jn(2, K * r) ** 2 * j0(K * r))
    start = {"initial": {"coefficients": [1]}}
    assert drift_at_start("u_xx", 4, **start)[0] == pytest.approx(-(K**2) / 2, rel=2e-3)
    for text in ("u_xy^2", "(u_xx - u_yy)^2/4"):
        errors = [abs(drift_at_start(text, n, **start)[0] / square - 1) for n in (3, 4)]
        assert errors[1] < min(errors[0] / 3, 0.05)


def test_invlap_does_not_commute_with_them():
    """It divides each coefficient of uₓₓ by its eigenvalue."""
    start = {"initial": {"coefficients": [1]}}
    zeros = np.r_[K, [jn_zeros(1, 1)[0]] * 2, [jn_zeros(2, 1)[0]] * 2, jn_zeros(0, 2)[1]]
    exact = -drift_at_start("u_xx", 4, **start) / zeros**2
    for text in ("invlap(u_xx)", "invlap(dx(dx(u)))*exp(0*u)"):
        np.testing.assert_allclose(drift_at_start(text, 4, **start), exact, atol=2e-3)


def test_second_derivatives_of_a_walls_data():
    """The harmonic u = x² − y² + 3xy has uₓₓ + 2uᵧᵧ + uₓᵧ = 1."""
    u = "x^2 - y^2 + 3*x*y"
    ours = drift_at_start("u_xx + 2*u_yy + u_xy", 4, boundary={"value": u}, initial=u, modes=1)
    assert ours[0] == pytest.approx(2 * np.sqrt(np.pi) / K, rel=4e-3)


def test_a_strip_of_single_triangles_has_no_second_derivative():
    points = [(x, y) for x in range(4) for y in range(2)]
    strip = ts.Mesh(points, [(n, n + 1, n + 2) for n in range(6)], ts.Slope())
    with pytest.raises(ts.InputError, match="two triangles wide"):
        solved(domain=strip, modes=1, steps=1, drift="u_yy")


@pytest.mark.parametrize("a", [1.5, 0.01])
def test_gradcheck_of_a_robin_wall(a):
    """The noise tells the two modes of a pair apart, and five modes cut no pair, while four do."""

    def end(a, b):
        solution = solved(
            domain=disc(3),
            parameters={"a": a, "b": b},
            boundary={"robin": ["a", "b", "1 + x"]},
            drift="u_xx/9 - dy(u^2) + u*u_x",
            noise={"eigenvalues": "j^-2"},
            initial="x*y + y",
            modes=4,
            steps=2,
            t_final=0.02,
        )
        return solution.values([0.3], [0.2])[:, -1]

    inputs = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (a, 1.0)]
    assert torch.autograd.gradcheck(end, inputs, eps=1e-5, atol=1e-6, rtol=1e-4)


def test_a_robin_wall_follows_its_parameter():
    """The slowest mode has k J₁(k) = a J₀(k), so that d(k²)/da = 2k²/(k² + a²)."""
    a = torch.nn.Parameter(torch.tensor(1.0, dtype=torch.float64))
    mesh = ts.Mesh.disc(refine=4, wall=ts.Robin(a, 1))
    problem = ts.SPDE(mesh, ts.Laplacian(), initial=ts.Coefficients([1.0]))
    solutions = []
    for value in (1.0, 3.0):
        a.data.fill_(value)
        solutions.append(ts.solve(problem, EULER, modes=1, steps=1))
        rate = -solutions[-1].coefficients[0, -1, 0].log()
        k = brentq(lambda k, value=value: k * j1(k) - value * j0(k), 0.1, K)
        assert rate.item() == pytest.approx(k**2, rel=2e-3)
        slope = torch.autograd.grad(rate, a)[0].item()
        assert slope == pytest.approx(2 * k**2 / (k**2 + value**2), rel=5e-3)
    # An earlier solution keeps its own modes.
    k = brentq(lambda k: k * j1(k) - j0(k), 0.1, K)
    centre, wall = last(solutions[0], [0, 1], [0, 0])
    assert wall / centre == pytest.approx(j0(k), rel=3e-3)


def test_noise_in_the_modes_of_another_wall():
    """The first Neumann mode is 1/√π, whose share of the first Dirichlet mode is 2/k."""
    keys = {"domain": disc(4), "linear": "0*lap", "noise": {"eigenvalues": [1], "basis": "neumann"}}
    ones = torch.ones(1, 1, 1, dtype=torch.float64)
    y = solved(modes=3, steps=1, increments=ones, **keys).coefficients[0, -1]
    np.testing.assert_allclose(y, [2 / K, 0, 0], atol=2e-3)
    assert "in Neumann modes" in str(ts.equation(**keys))
