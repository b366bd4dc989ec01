"""For each rule of an expectation's bias, an equation with a known answer that needs it."""

import math

import pytest
import torch
from closed_forms import Geometric
from scipy.special import ndtr, zeta

import torchspde as ts
from torchspde._accuracy.ladder import Change
from torchspde._multilevel.bias import Bias

EULER = ts.ExponentialEuler()


def finals(problem, paths=2, **sizes):
    return ts.solve(problem, EULER, paths=paths, **sizes).coefficients[:, -1]


def bias(name, coarse, middle, fine):
    return Bias.after(name, Change((middle - coarse)[:, None]), Change((fine - middle)[:, None]))


def biases_of_small_samples(functional, steps):
    """From each of 200 samples of 32 paths of du = u dβ/2."""
    problem = Geometric(0.0, 0.5, 1).problem()
    values = [functional(finals(problem, 6400, modes=1, steps=m)[:, 0]).split(32) for m in steps]
    return [bias("steps", *rungs) for rungs in zip(*values, strict=True)]


def test_a_last_change_that_vanishes_by_chance_is_not_believed():
    """`_LEAST_RATIO` and `_LEAST_LAST_RATIO`. Euler's error is h/2 − 8h²/3, at h = 1/8 and 1/16."""
    problem = ts.equation(linear=0, drift="16*t*(1 - t) - t", boundary="neumann")
    values = [finals(problem, modes=1, steps=m)[:, 0] for m in (4, 8, 16)]
    true = abs(values[-1][0].item() - (16 / 6 - 1 / 2))
    assert true <= bias("steps", *values).size < 2 * true


def test_changes_that_barely_fall_count_many_times():
    """`_STALLED_DOUBLINGS`."""
    start = ts.Coefficients(lambda j: j**-0.525)
    problem = ts.SPDE(ts.Dirichlet(), ts.Laplacian(0.0), initial=start)
    energies = [finals(problem, modes=n, steps=1).square().sum(1) for n in (16, 32, 64)]
    assert bias("modes", *energies).size == pytest.approx(zeta(1.05, 65), rel=0.2)


def test_means_that_noise_hides_are_not_taken_to_stall():
    """`_HIDDEN_RATIO`. This functional's mean is 0 at any step, though its paths never settle."""
    found = biases_of_small_samples(lambda u: torch.sin(1e6 * u), (4, 8, 16))
    assert sum(not each.falls for each in found) <= 2


@pytest.mark.few_steps
def test_a_mean_is_taken_to_fall_as_fast_as_the_paths_unless_it_surely_does_not():
    """The paths' ratio in `_mean_ratio`. The mean of this functional falls at order 1."""
    problem = ts.equation(
        linear=0, drift="-u", diffusion="0.7*u", noise="scalar", initial=1, boundary="neumann"
    )
    values = [finals(problem, 6400, modes=1, steps=m)[:, 0].split(32) for m in (4, 8, 16)]
    found = [bias("steps", *rungs) for rungs in zip(*values, strict=True)]
    true = math.exp(-1) - (15 / 16) ** 16
    assert sum(each.size > 20 * true for each in found) <= 2


def one_noisy_mode(mode, nu, t_final=1.0):
    """With that mode's variance."""
    noise = ts.AdditiveDiffusion(), ts.QWiener(lambda j: 1.0 * (j == mode))
    rate = 2 * nu * (math.pi * mode) ** 2
    problem = ts.SPDE(ts.Dirichlet(), ts.Laplacian(nu), None, *noise, t_final=t_final)
    return problem, -math.expm1(-rate * t_final) / rate


def test_noise_that_all_affordable_steps_damp_away_is_a_bias():
    """`_damped_noise`. Every rung gives a mean of 0."""
    problem, variance = one_noisy_mode(1, 1.0, t_final=1e7)
    with pytest.warns(ts.SPDEWarning, match="was not reached"):
        result = ts.expectation(problem, EULER, "u^2", 0.01, modes=1, max_seconds=0.05)
    assert abs(result.value - variance) < 2 * result.error


def test_far_modes_count_though_few_paths_cannot_tell_their_mean():
    """The paths' change in `proven_bias`."""
    problem, variance = one_noisy_mode(40, 1e-9)

    def skewed(solution):
        total = solution.coefficients[:, -1].sum(-1)
        return total**2 + 5 * total

    result = ts.expectation(problem, EULER, skewed, 0.2, steps=4)
    assert result.value == pytest.approx(variance, abs=0.5)


def test_a_pilot_that_meets_no_event_does_not_prove_a_small_bias():
    """A change's `unseen`. Long steps damp the noise, and make this event far rarer."""
    problem, variance = one_noisy_mode(1, 1.0)
    level = 2.5 * math.sqrt(variance)
    result = ts.expectation(
        problem, EULER, lambda s: s.coefficients[:, -1, 0] > level, 1e-3, modes=1
    )
    assert result.value == pytest.approx(ndtr(-2.5), abs=3e-3)


def test_a_drift_that_every_rung_averages_away_is_a_bias():
    """`_shared_loss`. The true mean is e⁻², and even the far runs give 1."""
    keys = {"linear": "1e12*i*u", "drift": "-u", "initial": 1}
    problem = ts.equation(complex=True, boundary="neumann", **keys)
    with pytest.warns(ts.SPDEWarning, match="was not reached|averages away"):
        result = ts.expectation(problem, EULER, "abs(u)^2", 0.01, modes=1, max_seconds=0.05)
    assert abs(result.value - math.exp(-2)) < 2 * result.error
