"""Values are never cast, shifted or extrapolated in silence."""

import math

import numpy as np
import pytest
import torch
from helpers import equation, final

import torchspde as ts


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: final(equation(initial=lambda x: torch.exp(1j * x))),
        lambda: final(equation(initial=lambda x: np.exp(1j * x.numpy()))),
        lambda: final(equation(linear=ts.LaplacianFunction(lambda lap: (1 + 2j) * lap))),
        lambda: final(equation(noise=ts.QWiener(lambda j: 1j / j))),
        lambda: final(equation(), increments=torch.ones(3, 8, 6) * 1j),
        lambda: final(equation(diffusion=ts.GeneralDiffusion(lambda y: 1j * torch.diag_embed(y)))),
        lambda: final(equation(initial=1j)),
        lambda: final(equation(initial=ts.GridValues(np.ones(4) * 1j))),
        lambda: final(equation(initial=ts.Coefficients(torch.ones(4) * 1j))),
        lambda: ts.Laplacian(1j),
    ],
)
def test_complex_values_are_refused(attempt):
    with pytest.raises(ts.InputError, match="complex, and fields are real"):
        attempt()


def start(basis, initial, x, modes=32):
    problem = ts.SPDE(basis, ts.Laplacian(0.0), initial=initial)
    return ts.solve(problem, ts.ExponentialEuler(), modes=modes, steps=1).values(*x)[0, 0]


PROFILES = [
    (ts.Dirichlet(), lambda x: np.sin(np.pi * x)),
    (ts.Dirichlet(1.0, 1.0, 2.0), lambda x: 1 + x + np.sin(2 * np.pi * x)),
    (ts.Neumann(), lambda x: np.cos(np.pi * x) + 0.3 * np.cos(2 * np.pi * x)),
    (ts.Periodic(), lambda x: np.sin(2 * np.pi * x + 1)),
]


@pytest.mark.parametrize(("basis", "f"), PROFILES)
def test_grid_values_that_include_both_ends(basis, f):
    table = f(np.linspace(0, 1, 32))
    assert start(basis, ts.GridValues(table, ends=True), [[0.1]]).item() == pytest.approx(f(0.1))
    with pytest.warns(ts.SPDEWarning, match="ends=True"):
        guessed = start(basis, ts.GridValues(table), [[0.1]])
    assert start(basis, ts.GridValues(table, ends=False), [[0.1]]) == guessed


@pytest.mark.parametrize(("basis", "f"), PROFILES)
def test_values_on_the_collocation_grid_raise_no_alarm(basis, f):
    table = f(basis.grid_for(32, "collocation").points)
    assert start(basis, ts.GridValues(table), [[0.1]]).item() == pytest.approx(f(0.1))


def test_ends_on_a_box():
    x, y = np.meshgrid(np.linspace(0, 2, 9), np.linspace(0, 1, 12), indexing="ij")
    table = ts.GridValues(np.sin(np.pi * x / 2) * np.cos(np.pi * y), ends=True)
    found = start(ts.Box(ts.Dirichlet(2.0), ts.Neumann()), table, [[0.3], [0.2]], 6)
    assert found.item() == pytest.approx(math.sin(0.15 * math.pi) * math.cos(0.2 * math.pi))


def test_points_outside_the_domain():
    for basis, x in ((ts.Dirichlet(2.0), -0.2), (ts.Neumann(), 1.01), (ts.Periodic(), math.nan)):
        with pytest.raises(ts.InputError, match=f"x={x}, outside"):
            start(basis, 1.0, [[0.5, x]])
    wrapped = start(ts.Periodic(), lambda x: torch.sin(2 * math.pi * x), [[-0.75]])
    assert wrapped.item() == pytest.approx(1)
    assert start(ts.Neumann(0.1), 1.0, [torch.linspace(0, 0.1, 3)]).tolist() == pytest.approx(
        [1] * 3
    )


def test_arrays_as_people_make_them():
    table = np.arange(6.0) ** 2 % 7
    backwards, copied = (
        final(equation(initial=ts.GridValues(v))) for v in (table[::-1], table[::-1].tolist())
    )
    assert torch.equal(backwards, copied)
    draws = ts.BrownianPath(0).increments(paths=3, noise_modes=6, steps=8)
    assert torch.equal(*(final(equation(), increments=i) for i in (draws.tolist(), draws)))
    sizes = {"modes": np.int64(6), "steps": np.array(8), "paths": torch.tensor(3)}
    assert torch.equal(final(equation(), **sizes), final(equation()))


def test_a_list_of_tensors_keeps_its_gradients():
    nu = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    start = ts.Coefficients([[1.0], [1.0]])
    problem = ts.SPDE(ts.Dirichlet(), ts.Laplacian([nu, 0.2]), initial=start, fields=2)
    (slope,) = torch.autograd.grad(final(problem, modes=1, paths=1).sum(), nu)
    assert slope.item() == pytest.approx(-(math.pi**2) * math.exp(-0.1 * math.pi**2))


def test_float32_says_when_it_would_freeze():
    def change(steps, dtype):
        drift = ts.PointwiseDrift(lambda u: 0.05 * (301 - u))
        problem = ts.SPDE(ts.Neumann(), ts.Laplacian(), drift, initial=300.0)
        return final(problem, ts.ExponentialEuler(), modes=1, steps=steps, dtype=dtype)[0] - 300

    with pytest.warns(ts.SPDEWarning, match="rounding may take 100%"):
        change(4096, "float32")
    assert change(16, "float32").item() == pytest.approx(-math.expm1(-0.05), rel=0.01)
