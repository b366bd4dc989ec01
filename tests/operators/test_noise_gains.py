"""Noise on one of two coupled fields, at steps that are far longer than their oscillations."""

import numpy as np
import pytest
import torch

import torchspde as ts

pytestmark = pytest.mark.filterwarnings("ignore:.* misses the covariances")


def responses(problem, modes, steps):
    """A solution with a path for each increment alone, so that its squares sum to variances."""
    shape = (steps, 2, *modes)
    count = int(np.prod(shape))
    increments = torch.eye(count, dtype=torch.float64) * (problem.t_final / steps) ** 0.5
    options = {"modes": modes, "steps": steps, "paths": count, "compile": False}
    return ts.solve(problem, increments=increments.reshape(count, *shape), **options)


def variances(problem, modes, steps):
    return responses(problem, modes, steps).coefficients[:, -1].square().sum(0).numpy()


def sound(noise, damping=0, unit=1):
    return ts.equation(
        fields=["p", "v"],
        linear={"p": f"-v_x/{unit} - {damping}*p", "v": f"-{unit}*p_x - {damping}*v"},
        boundary={"p": "neumann", "v": "dirichlet"},
        noise={"p": noise},
        t_final=20,
    )


@pytest.mark.parametrize("unit", [1, 2.0**30])
@pytest.mark.parametrize("steps", [1, 20])
@pytest.mark.parametrize(("noise", "driven"), [({"eigenvalues": [0, 1]}, 1), ("white", 6)])
@pytest.mark.parametrize(("damping", "energy"), [(0, 20), (1, 0.5)])
def test_sound_gains_the_energy_of_its_noise(damping, energy, noise, driven, steps, unit):
    """Each driven mode adds 1 to E(p² + v²) per unit time. That decays at twice the damping."""
    p, v = variances(sound(noise, damping, unit), (6,), steps).sum(-1)
    assert p + v / unit**2 == pytest.approx(driven * energy, rel=1e-6)


def test_sound_has_its_variances_once_the_steps_resolve_it():
    p, v = variances(sound({"eigenvalues": [0, 1]}, damping=1), (3,), 100).sum(-1)
    true = np.pi**2 / (4 + 4 * np.pi**2)
    assert (p, v) == pytest.approx((0.5 - true, true), rel=0.01)


@pytest.mark.parametrize("unit", [1, 1e9])
@pytest.mark.parametrize(
    ("t_final", "steps", "error"), [(100, 2, 1e-9), (20, 2, 1e-3), (20, 8, 0.1)]
)
@pytest.mark.parametrize(
    ("keys", "modes", "rates"),
    [
        ({"domain": {"sphere": 1}, "noise": {"v": {"eigenvalues": [0, 1]}}}, (2, 2), [2] * 3),
        ({"noise": {"v": "white"}}, (4,), (np.pi * np.arange(1, 5)) ** 2),
    ],
)
def test_a_damped_wave_has_its_variances(keys, modes, rates, t_final, steps, error, unit):
    """In a mode with the rate k², Var v = ½ and Var u = 1/(2k²)."""
    linear = {"u": f"{unit}*v", "v": f"lap(u)/{unit} - v"}
    problem = ts.equation(fields=["u", "v"], linear=linear, t_final=t_final, **keys)
    u, v = variances(problem, modes, steps).reshape(2, -1).sum(-1)
    assert u / unit**2 == pytest.approx(np.sum(0.5 / np.array(rates)), rel=error)
    assert v == pytest.approx(len(rates) / 2, rel=error)


def test_the_variance_of_a_damped_wave_has_its_gradient():
    """Var u = 1/(2γπ²)."""
    damping = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    keys = {"fields": ["u", "v"], "noise": {"v": "white"}, "parameters": {"g": damping}}
    problem = ts.equation(linear={"u": "v", "v": "lap(u) - g*v"}, t_final=40, **keys)
    responses(problem, (1,), 2).coefficients[:, -1, 0].square().sum().backward()
    assert damping.grad.item() == pytest.approx(-1 / (8 * np.pi**2))
