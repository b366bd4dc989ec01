"""Checks call a user's functions only a few times."""

import pytest
import torch

import torchspde as ts
from torchspde._checks.trial import Trial


def test_a_one_step_solve_calls_a_python_drift_a_few_times():
    calls = []

    def cosine(u):
        calls.append(len(u))
        return torch.cos(u)

    problem = ts.SPDE(ts.Neumann(), ts.Laplacian(), ts.PointwiseDrift(cosine))
    ts.solve(problem, ts.ExponentialEuler(), modes=8, steps=1, paths=3, compile=False)
    assert len(calls) <= 8


@pytest.fixture
def stepped_numbers(monkeypatch):
    """The numbers in the states of each trial step."""
    counts = []
    step = Trial.step

    def counting(trial, t, y, *others):
        counts.append(y.numel())
        return step(trial, t, y, *others)

    monkeypatch.setattr(Trial, "step", counting)
    return counts


def large_airy(drift):
    keys = {"boundary": "periodic", "linear": "-u_xxx", "initial": "cos(4*pi*x)"}
    problem = ts.equation(drift=drift, **keys)
    ts.solve(problem, ts.ExponentialEuler(), modes=2**15 + 1, steps=1, compile=False)


def test_a_large_run_of_one_step_takes_few_trial_steps(stepped_numbers):
    large_airy("1e-6*u^3")
    assert sum(stepped_numbers) <= 4 * 2**15


def test_a_large_run_still_gets_its_warning():
    with pytest.warns(ts.SPDEWarning, match="averages away"):
        large_airy("-u")


def damped_transport(sigma):
    keys = {"boundary": "periodic", "linear": "0.1*lap", "initial": "cos(2*pi*x)", "t_final": 1e-6}
    problem = ts.equation(diffusion=f"{sigma}*dx(u)*dW", noise="scalar", **keys)
    ts.solve(problem, modes=2**13 + 1, steps=40, compile=False)


def test_transport_noise_that_the_damping_outweighs_takes_no_steps_to_judge(stepped_numbers):
    damped_transport(0.1)
    assert sum(stepped_numbers) <= 3 * 2**13


def test_large_transport_noise_that_is_ill_posed_is_still_warned_of():
    with pytest.warns(ts.SPDEWarning) as found:
        damped_transport(1.0)
    assert any("fastest modes grow" in str(warning.message) for warning in found)


def test_only_a_function_that_names_x_is_tried_for_a_first_point_in_place_of_x():
    def calls_of(function):
        calls.clear()
        problem = ts.SPDE(ts.Neumann(), ts.Laplacian(), ts.PointwiseDrift(function), initial=1.0)
        ts.solve(problem, ts.ExponentialEuler(), modes=6, steps=1, compile=False)
        return len(calls)

    calls = []
    without_x = calls_of(lambda u: calls.append(1) or u)
    assert calls_of(lambda t, x, u: calls.append(1) or u) == without_x
    assert calls_of(lambda t, x, u: calls.append(1) or x * u) > without_x
    with pytest.raises(ts.InputError, match=r"x\[0\]"):
        calls_of(lambda t, x, u: (lambda: x[0] * u)())


def test_the_checks_of_a_large_system_call_its_functions_only_a_few_times_at_full_size():
    sizes = []

    def sines(u):
        sizes.append(u[0].shape[-1])
        return 0.1 * u[0].sin(), 0.1 * u[1].sin()

    problem = ts.SPDE(
        ts.Periodic(),
        ts.Laplacian(1e-12),
        diffusion=ts.PointwiseDiffusion(sines),
        noise=ts.QWiener(lambda j: j**-4.0),
        initial=1.0,
        t_final=1e-3,
        fields=2,
    )

    def calls_in(steps):
        sizes.clear()
        ts.solve(problem, ts.Milstein(), modes=2**14, steps=steps, compile=False)
        return sizes.count(max(sizes))

    one = calls_in(1)
    per_step = calls_in(2) - one
    # One is the run's own step, and one finds what needs gradients.
    assert one <= 3 * per_step


def large_transport(strength):
    keys = {"boundary": "periodic", "linear": 0, "noise": "scalar", "initial": "cos(2*pi*x)"}
    problem = ts.equation(diffusion=f"{strength}*dx(u)*dW", **keys)
    ts.solve(problem, ts.ExponentialEuler(), modes=2**14 + 1, steps=4, compile=False)


def test_a_large_run_is_tried_for_unstable_noise_only_if_that_is_strong(stepped_numbers):
    large_transport(1e-6)
    assert sum(stepped_numbers) <= 2 * 2**14
    with pytest.warns(ts.SPDEWarning, match="fastest modes grow"):
        large_transport(1e-3)
