"""A random potential keeps ∫|u|², but the modes hold only a part of what it scatters."""

import pytest

import torchspde as ts


def in_potential(noise):
    keys = {"boundary": "periodic", "complex": True, "calculus": "stratonovich", "initial": 1}
    return ts.equation(**keys, linear="i*0.01*lap", diffusion="i*u", noise=noise)


def squared_norm(solution):
    return solution.coefficients[:, -1].abs().square().sum(-1).mean().item()


def test_a_norm_that_white_noise_scatters_away_is_warned_of():
    with pytest.warns(ts.SPDEWarning, match="scatters it past the last mode"):
        solution = ts.solve(in_potential("white"), modes=9, steps=128, paths=4)
    assert squared_norm(solution) < 0.5


def test_more_modes_than_the_noise_has_keep_the_norm():
    solution = ts.solve(in_potential("white"), modes=33, noise_modes=3, steps=128, paths=4)
    assert squared_norm(solution) == pytest.approx(1, abs=0.01)


def test_a_norm_that_the_user_lowers_is_no_loss():
    run = ts.Run(in_potential("scalar"), modes=3, dt=0.02, paths=2)
    run.coefficients = 0.5 * run.coefficients
    assert squared_norm(run.advance(1.0)) == pytest.approx(0.25, rel=1e-3)
