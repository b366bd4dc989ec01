"""Jumps that read the solution at long steps, and the figures of the warnings about jumps."""

import re

import pytest
import torch

import torchspde as ts

RESETS = {"rate": 5, "size": "-u"}
BROWNIAN = {"diffusion": 1, "noise": "scalar"}


def equation(**keys):
    return ts.equation(**{"boundary": "neumann", "jumps": RESETS, "t_final": 2} | keys)


def final(problem, steps, paths, modes=1):
    solution = ts.solve(problem, modes=modes, steps=steps, paths=paths, compile=False)
    return solution.values([0.5])[:, -1, 0]


def ages(problem, paths):
    """The time since each path's last reset."""
    events = ts.jump_events(problem, paths=paths)
    last = torch.zeros(paths).double().scatter_reduce(0, events.path, events.time, "amax")
    return problem.t_final - last


@pytest.mark.parametrize(
    ("keys", "of_age", "tolerance"),
    [
        ({"drift": 1}, lambda s: s, 1e-12),
        ({"drift": 2, "linear": "-u"}, lambda s: -2 * (-s).expm1(), 1e-12),
        (
            {"drift": 2, "linear": "-u - dx(u)", "boundary": "periodic"},
            lambda s: -2 * (-s).expm1(),
            2e-3,
        ),
    ],
)
def test_a_source_fills_up_again_after_a_reset(keys, of_age, tolerance):
    problem = equation(**keys)
    wanted = of_age(ages(problem, 20))
    torch.testing.assert_close(final(problem, 4, 20, 3), wanted, rtol=0, atol=tolerance)


@pytest.mark.parametrize("decay", [1e-9, 3])
def test_noise_has_the_variance_of_the_time_since_a_reset(decay):
    problem = equation(**BROWNIAN, linear=-decay)
    variances = -(-2 * decay * ages(problem, 8000)).expm1() / (2 * decay)
    assert (final(problem, 2, 8000) ** 2 / variances).mean() == pytest.approx(1, abs=0.05)


def test_the_noise_within_a_step_does_not_depend_on_the_batch():
    problem = equation(**BROWNIAN)
    torch.testing.assert_close(final(problem, 2, 9)[5:], final(problem, 2, range(5, 9)))


@pytest.mark.filterwarnings("ignore::torchspde.SPDEWarning")
def test_a_state_that_absorbs_holds_a_path(monkeypatch):
    monkeypatch.setattr("torchspde._checks.long_steps.warn_of_long_steps", lambda *_: None)
    problem = equation(drift="u*(1 - u)", diffusion="u/2", noise="scalar", initial=0.5)
    assert final(problem, 4, 8).abs().max() < 1e-14


def test_with_bounds_a_reset_goes_to_the_nearer_end_of_its_step():
    problem = equation(drift=1, bounds=[0, None], t_final=1, jumps=RESETS | {"rate": 2})
    wanted = (8 * ages(problem, 20)).round() / 8
    torch.testing.assert_close(final(problem, 8, 20), wanted)


@pytest.mark.parametrize(
    ("keys", "power", "true"),
    [
        ({"drift": "-u", "t_final": 5, "jumps": {"rate": 4, "size": 1}}, 1, 3.97),
        ({"linear": -5, "bounds": [0, None], "jumps": {"rate": 4, "size": 1}}, 1, 0.8),
        ({"drift": 1, "bounds": [0, None]}, 1, 0.2),
        # The mean of age^{2H} is Γ(1 + 2H)/rate^{2H}.
        ({"diffusion": 1, "noise": {"spectrum": "scalar", "hurst": 0.3}}, 2, 0.34),
    ],
)
def test_a_warning_gives_the_size_of_the_error(keys, power, true):
    with pytest.warns(ts.SPDEWarning, match="is off by about") as warnings:
        found = (final(equation(**keys), 2, 2000) ** power).mean().item()
    stated = int(re.search(r"about (\d+)%", str(warnings[0].message))[1]) / 100
    assert stated == pytest.approx(abs(found / true - 1), rel=0.2)
