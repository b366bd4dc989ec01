"""Where the paths differ in nothing, one of them is solved."""

import pytest
import torch
from torch import nn

import torchspde as ts
from torchspde._solver.integrator import Integrator

SIZES = {"modes": 4, "steps": 4, "paths": 3}


@pytest.fixture
def solved_rows(monkeypatch):
    """The number of paths in each call of an engine."""
    counts = []
    advance = Integrator._advance

    def counting(integrator, rows, *others):
        counts.append(len(rows))
        return advance(integrator, rows, *others)

    monkeypatch.setattr(Integrator, "_advance", counting)
    return counts


def decay(drift=lambda u: -u, initial=1.0, **parts):
    return ts.SPDE(ts.Neumann(), ts.Laplacian(), ts.PointwiseDrift(drift), initial=initial, **parts)


@pytest.mark.few_steps
def test_one_path_serves_for_all_with_their_gradients(solved_rows):
    rate = nn.Parameter(torch.tensor(1.0, dtype=torch.float64))
    problem = decay(lambda u: -rate * u)
    solution = ts.solve(problem, ts.ExponentialEuler(), **SIZES)
    assert solved_rows == [1]
    means = solution.coefficients[:, -1, 0]
    assert means.tolist() == pytest.approx([0.75**4] * 3)
    (gradient,) = torch.autograd.grad(means @ torch.tensor([1.0, 2.0, 4.0]).double(), rate)
    assert gradient.item() == pytest.approx(-7 * 0.75**3)
    assert solution.paths == range(3)
    assert solution.evaluations == (4 * 4, 4 * 4, 0, 4)
    assert solution.coefficients.is_contiguous()


@pytest.mark.few_steps
def test_a_run_goes_on_from_equal_paths_with_one(solved_rows):
    first = ts.solve(decay(), ts.ExponentialEuler(), **SIZES)
    ts.solve(decay(t_final=2.0), ts.ExponentialEuler(), start=first, **SIZES)
    assert solved_rows == [1, 1]


RATES = torch.tensor([[1.0], [2.0], [3.0]], dtype=torch.float64)


def own_generator(u, state=[1]):  # noqa: B006
    """A draw for each path, from a generator that no library knows."""
    draws = []
    for _ in u:
        state[0] = state[0] * 75 % 65537
        draws.append([state[0] / 65537])
    return u.new_tensor(draws) + 0 * u


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (decay(initial=ts.GaussianField([1.0])), {}),
        (decay(initial=ts.Coefficients(RATES)), {}),
        (decay(initial=lambda x: RATES * x), {}),
        (decay(lambda u: -RATES * u), {}),
        (decay(lambda u: torch.rand_like(u)), {}),
        (decay(own_generator), {}),
        (decay(), {"stop": lambda u: torch.arange(len(u)) == 0}),
        (decay(diffusion=ts.AdditiveDiffusion(), noise=ts.ScalarWiener()), {}),
    ],
)
@pytest.mark.few_steps
def test_paths_that_differ_are_all_solved_in_every_call(problem, options):
    for _ in range(2):
        last = ts.solve(problem, ts.ExponentialEuler(), **SIZES, **options).coefficients[:, -1, 0]
        assert last[0] != last[1]


@pytest.mark.few_steps
def test_a_noise_of_size_zero_still_gives_each_path_its_own_gradient():
    sigma = nn.Parameter(torch.tensor(0.0, dtype=torch.float64))
    problem = decay(diffusion=ts.AdditiveDiffusion(sigma), noise=ts.ScalarWiener())
    last = ts.solve(problem, ts.ExponentialEuler(), **SIZES).coefficients[:, -1, 0]
    assert torch.autograd.grad(last[0] - last[1], sigma)[0] != 0


def test_all_equal_paths_fail():
    problem = decay(lambda u: u**9, initial=9.0)
    with pytest.raises(ts.NonFiniteError, match="3 of 3 paths"):
        ts.solve(problem, ts.ExponentialEuler(), **SIZES)
    masked = ts.solve(problem, ts.ExponentialEuler(), on_failure="mask", **SIZES)
    assert masked.failed.tolist() == [True] * 3
