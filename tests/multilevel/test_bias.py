"""For each rule that turns two changes into a bias, an equation with a known bias that needs it."""

import math

import pytest
import torch
from closed_forms import Geometric
from scipy.special import zeta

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


def test_a_mean_is_taken_to_fall_as_fast_as_the_paths_unless_it_surely_does_not():
    """The paths' ratio in `_mean_ratio`. The mean of this functional falls at order 1."""
    problem = ts.equation(
        linear=0, drift="-u", diffusion="0.7*u", noise="scalar", initial=1, boundary="neumann"
    )
    values = [finals(problem, 6400, modes=1, steps=m)[:, 0].split(32) for m in (4, 8, 16)]
    found = [bias("steps", *rungs) for rungs in zip(*values, strict=True)]
    true = math.exp(-1) - (15 / 16) ** 16
    assert sum(each.size > 20 * true for each in found) <= 2
