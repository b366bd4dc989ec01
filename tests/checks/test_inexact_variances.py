"""The warning that `exact_variance` misses covariances says how far off a variance truly is."""

import math
import re
import warnings

import numpy as np
import pytest
import torch
from scipy import integrate, linalg, special

import torchspde as ts
from torchspde._checks import covariances

pytestmark = pytest.mark.filterwarnings("error::torchspde.SPDEWarning")


def said(problem, **options):
    """The solution, and the error that its run is warned of, or 0."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = ts.solve(problem, compile=False, **options)
    figures = [re.search(r"off by up to (\d+)%", str(each.message)) for each in caught]
    assert all(figures), [str(each.message) for each in caught]
    assert len(figures) <= 1
    return solution, int(figures[0][1]) / 100 if figures else 0.0


def impulses(steps, count):
    """Increments over a unit of time, whose second moments over the paths are exact."""
    rows = steps * count
    half = torch.eye(rows, dtype=torch.float64) * math.sqrt(rows / steps)
    return torch.cat([half, -half]).reshape(2 * rows, steps, count)


@pytest.mark.parametrize("unit", [1.0, 1e18])
@pytest.mark.parametrize("A", [[[0, 1], [-900, -0.5]], [[0, 1], [0, 0]], [[-40, 7], [0, -40]]])
def test_the_covariances_of_coupled_modes(A, unit):
    A = np.array(A, dtype=float)
    source = np.array([[0.3, 0.2], [0.2, 1.0]])
    h = 0.1

    def aged(age):
        return linalg.expm(A * age) @ source @ linalg.expm(A * age).T

    units = np.array([1.0, unit])
    squares = np.outer(units, units)
    scaled = torch.tensor(source * squares)
    in_units = torch.tensor(A * np.outer(units, 1 / units))
    found = covariances.of_coupled_modes(
        in_units, 40, covariances.Covariances(scaled, scaled), h, 5
    )
    true = integrate.quad_vec(aged, 0, 5 * h)[0]
    assert found.true.numpy() / squares == pytest.approx(true, rel=1e-3, abs=1e-5)
    by_scheme = h * sum(aged(n * h) for n in range(5))
    assert found.by_scheme.numpy() / squares == pytest.approx(by_scheme, rel=1e-3)


@pytest.mark.parametrize("diffusion", ["0.01*(1 + 3*cos(3*pi*x))", "0.01*u*(1 + 3*cos(3*pi*x))"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_one_noise_in_two_modes(diffusion, dtype):
    """About u = 1, the two amplitudes have the covariances σᵢσⱼ/(λᵢ + λⱼ)."""
    keys = {"linear": "lap(u) - 9*u", "drift": 9, "initial": 1, "boundary": "neumann"}
    problem = ts.equation(diffusion=diffusion, noise="scalar", **keys)
    solution, error = said(problem, modes=5, steps=8, increments=impulses(8, 1), dtype=dtype)
    x = np.linspace(0, 1, 31)
    shapes = 0.01 * np.stack([np.ones_like(x), 3 * np.cos(3 * np.pi * x)])
    rates = np.array([9, 9 + 9 * np.pi**2])
    true = np.einsum("ix,ij,jx->x", shapes, 1 / np.add.outer(rates, rates), shapes)
    found = solution.values(x)[:, -1].var(0, correction=0).numpy()
    assert error == pytest.approx(abs(found - true).max() / true.max(), abs=0.01)
    assert error > 0.1
    assert said(problem, modes=5, steps=128, dtype=dtype)[1] == 0


def test_a_complex_mode_under_real_noise():
    """For du = λu dt + dβ, E|u|² = −1/(2 Re λ) and E u² = −1/(2λ)."""
    keys = {"complex": True, "boundary": "neumann", "noise": "scalar", "diffusion": 1}
    problem = ts.equation(linear="(-60 + 80*i)*u", **keys)
    solution, error = said(problem, modes=1, steps=4, increments=impulses(4, 1))
    u = solution.coefficients[:, -1, 0]
    assert u.abs().square().mean().item() == pytest.approx(1 / 120)
    assert error == pytest.approx(120 * abs(u.square().mean().item() - 1 / (120 - 160j)), abs=0.01)


def test_covariances_that_hardly_show_in_the_values_get_no_warning():
    """The constant mode, which nothing damps, holds nearly all of the variance."""
    keys = {"complex": True, "boundary": "neumann", "noise": "white"}
    assert said(ts.equation(linear="(6 + 8*i)*lap(u)", **keys), modes=7, steps=8)[1] == 0


@pytest.mark.parametrize(("level", "is_warned"), [(1, False), (0, True)])
def test_noise_is_judged_where_the_run_ends(level, is_warned):
    """The solution goes from 0 to 1. Noise that has died out by then leaves nothing to be off."""
    keys = {"linear": "lap(u) - 9*u", "drift": 9, "boundary": "neumann", "noise": "scalar"}
    problem = ts.equation(diffusion=f"0.01*(u - {level})*(1 + 3*cos(3*pi*x))", **keys)
    assert (said(problem, modes=5, steps=8)[1] > 0) == is_warned


@pytest.mark.parametrize("rate", [3, 30, 3000])
def test_noise_that_turns_with_a_free_mode_gets_no_warning(rate):
    keys = {"complex": True, "boundary": "neumann", "noise": "scalar", "initial": 1}
    problem = ts.equation(linear=f"{rate}*i*u", diffusion="0.3*u", **keys)
    assert said(problem, modes=1, steps=16)[1] == 0


def test_fast_modes_are_judged_in_a_run_that_has_many():
    """Two fields share a noise in just those modes, and have the correlation 2√r/(1 + r) there."""
    keys = {"fields": ["u", "v"], "linear": {"u": "lap", "v": "lap/100"}, "boundary": "periodic"}
    keys |= {"diffusion": {"u": "dW", "v": "dW_u"}, "noise": {"eigenvalues": "k > 1000"}}
    correlation = 0.2 / 1.01
    error = said(ts.equation(**keys), modes=1025, steps=2)[1]
    assert error == pytest.approx((1 - correlation) / (1 + correlation), abs=0.01)


def test_a_run_in_several_batches_is_warned_once():
    keys = {"linear": "lap(u) - 9*u", "drift": 9, "boundary": "neumann", "noise": "scalar"}
    problem = ts.equation(diffusion="0.01*u*(1 + 3*cos(3*pi*x))", **keys)
    assert said(problem, modes=5, steps=2, paths=20000, stop="u > 5")[1] > 0


def test_a_dense_linear_part_is_judged_with_all_of_its_modes():
    """With one degree fewer, the gain is another, and 16% off."""
    keys = {"domain": {"sphere": 1}, "noise": {"eigenvalues": [0, 1]}}
    problem = ts.equation(linear="-20*u - 60*z*dlon(u)", **keys)
    increments = impulses(2, 36).unflatten(-1, (6, 6))
    solution, error = said(problem, modes=6, steps=2, increments=increments)
    lat = np.linspace(-np.pi / 2, np.pi / 2, 61)
    found = solution.values(0 * lat, lat)[:, -1].var(0, correction=0).numpy()

    # In the order 1, z·∂/∂lon turns the degrees l − 1 and l into each other.
    true = 3 / (4 * np.pi) / 40 * np.sin(lat) ** 2
    degrees = np.arange(1, 6)
    couplings = np.sqrt((degrees[1:] ** 2 - 1) / (4 * degrees[1:] ** 2 - 1))
    A = -20 * np.eye(5) - 60j * (np.diag(couplings, 1) + np.diag(couplings, -1))
    covariance = linalg.solve_continuous_lyapunov(A, -np.diag(degrees == 1).astype(complex))
    norms = np.sqrt((2 * degrees + 1) / (2 * np.pi * degrees * (degrees + 1)))
    shapes = norms * special.lpmv(1, degrees, np.sin(lat)[:, None])
    true += np.einsum("xi,ij,xj->x", shapes, covariance.real, shapes)
    assert abs(found - true).max() < 0.03 * true.max()
    assert error == 0
