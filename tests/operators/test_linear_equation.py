"""The linear equation's closed forms, against sums over every step and SciPy's integrals."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, linalg

import torchspde as ts
from torchspde._operators.linear_equation import IndependentModes
from torchspde._runs.settings import Settings

T, STEPS = 0.7, 5
H = T / STEPS
EXACT = ts.ExponentialEuler(exact_variance=True)
# Each scheme, with its decay and gain for the matrix z = hA.
SCHEMES = [
    (ts.ExponentialEuler(), linalg.expm, linalg.expm),
    (ts.Strang(), linalg.expm, lambda z: linalg.expm(z / 2)),
    (ts.LinearImplicitEuler(), *[lambda z: np.linalg.inv(np.eye(len(z)) - z)] * 2),
]


def tensor(values):
    return torch.tensor(np.array(values), dtype=torch.float64)


def kernel(a, decay, gain, steps):
    """What the scheme multiplies dW(T − age) by."""
    z = a * T / steps
    return lambda age: np.linalg.matrix_power(decay(z), int(age * steps / T)) @ gain(z)


def moment(response, source, pieces=STEPS):
    def integrand(age):
        return response(age) @ source @ response(age).T

    edges = np.linspace(0, T, pieces + 1)
    return sum(integrate.quad_vec(integrand, *edges[i : i + 2])[0] for i in range(pieces))


@pytest.mark.parametrize(("scheme", "decay", "gain"), SCHEMES)
def test_independent_modes_with_a_row_for_each_path(scheme, decay, gain):
    rates, intensities = [[0.0, -40.0], [1.0, -3.0]], [2.0, 0.5]
    model = IndependentModes(tensor(rates), tensor(intensities))
    for path, row in enumerate(rates):
        a, source = np.diag(row), np.diag(intensities)
        true, own = (lambda age, a=a: linalg.expm(a * age)), kernel(a, decay, gain, STEPS)
        finer = kernel(a, decay, gain, 2 * STEPS)
        pairs = [
            (model.variance(T), true),
            (model.scheme_variance(scheme, T, STEPS), own),
            (model.squared_error(scheme, T, STEPS), lambda s, a=true, b=own: a(s) - b(s)),
            (model.squared_error(scheme, T, STEPS, 10), lambda s, a=finer, b=own: a(s) - b(s)),
        ]
        for found, response in pairs:
            assert found[path].numpy() == pytest.approx(np.diag(moment(response, source, 10)))


def test_exact_variance_is_exact_but_leaves_an_error():
    model = IndependentModes(tensor([-200.0]), tensor([3.0]))
    assert model.scheme_variance(EXACT, T, STEPS).item() == pytest.approx(3 / 400)
    overlap = math.sqrt(2 / (200 * H))
    assert model.squared_error(EXACT, T, STEPS).item() == pytest.approx(3 / 200 * (1 - overlap))


def test_the_free_field_has_a_covariance_between_correlated_fields():
    def free_field(**noise):
        problem = ts.SPDE(
            ts.Dirichlet(),
            ts.Laplacian([1.0, 3.0]),
            diffusion=ts.AdditiveDiffusion([2.0, -1.0]),
            noise=ts.QWiener([1.0, 0.25]),
            fields=2,
            **noise,
        )
        return (
            Settings.check(problem, EXACT, modes=3, noise_modes=2, steps=1)
            .discretization()
            .space.free_field
        )

    assert free_field().covariances(0, 1) is None
    rates = 4 * (math.pi * np.arange(1, 4)) ** 2
    expected = -2 * 0.6 * np.array([1, 0.25, 0]) * -np.expm1(-rates * T) / rates
    found = free_field(correlation=[[1, 0.6], [0.6, 1]]).covariances(0, 1)
    assert found(tensor(T)).numpy() == pytest.approx(expected)
