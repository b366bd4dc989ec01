"""White noise under a derivative gives every mode its variance, or the run is warned of."""

import re
import warnings

import pytest
import torch

import torchspde as ts

EXACT = ts.ExponentialEuler(exact_variance=True)
MIXED = {"left": "dirichlet", "right": "neumann"}


def shortfall_and_advice(boundary, modes, noise_modes, quadrature="galerkin"):
    """In one short step, Itô's isometry gives the mode with eigenvalue −k² the variance k²h."""
    keys = {"diffusion": "dx(dW)", "noise": "white", "boundary": boundary, "t_final": 1e-9}
    increments = torch.eye(noise_modes, dtype=torch.float64)[:, None]
    options = {"modes": modes, "steps": 1, "increments": increments, "quadrature": quadrature}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = ts.solve(ts.equation(**keys), EXACT, compile=False, **options)
    half_waves = modes
    if boundary == "neumann":
        half_waves = modes - 1
    elif boundary == "periodic":
        half_waves = 2 * (modes // 2)
    elif boundary == MIXED:
        half_waves = modes - 0.5
    variance = solution.coefficients[:, -1, -1].square().sum().item()
    advice = [re.search(r"Set noise_modes=(\d+)", str(each.message))[1] for each in caught]
    return 1 - variance / (half_waves * torch.pi) ** 2, advice


@pytest.mark.parametrize("quadrature", ["galerkin", "collocation"])
@pytest.mark.parametrize("modes", [16, 17, 64])
@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic", MIXED], ids=str)
def test_a_last_mode_that_lacks_variance_is_warned_of(boundary, modes, quadrature):
    shortfall, advice = shortfall_and_advice(boundary, modes, modes, quadrature)
    assert bool(advice) == (abs(shortfall) > 0.04)
    for noise_modes in advice:
        shortfall, advice = shortfall_and_advice(boundary, modes, int(noise_modes))
        assert abs(shortfall) < 0.04
        assert not advice
