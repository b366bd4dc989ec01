"""A study's seconds. The calls are made, but a made-up clock says how long they took."""

import itertools

import numpy as np
import pytest
import torch

import torchspde as ts
from torchspde._studies import level_times

SECONDS_FOR_A_STEP = {True: 1e-6, False: 1e-4}
SIZES = {"modes": 4, "steps": [2, 1024], "paths": 8, "reference": "exact"}


@pytest.fixture(autouse=True)
def untimed_studies():
    """Takes the place of the fixture that spares all other tests the timing."""


@pytest.fixture(autouse=True)
def calls(monkeypatch):
    """The timed runs. Every other call is interrupted for a while."""
    made = []
    call = level_times._TimedSteps.seconds
    interruptions = itertools.cycle([0.01, 0.0])

    def seconds(timed, paths):
        assert torch.get_num_threads() == 1
        call(timed, paths)
        made.append(timed.integrator.run)
        steady = SECONDS_FOR_A_STEP[timed.integrator.compiled] * paths * timed.steps
        return steady + next(interruptions)

    monkeypatch.setattr(level_times._TimedSteps, "seconds", seconds)
    return made


def assert_steady(study, compiled):
    for row in study.results:
        assert row.compiled == compiled
        assert row.seconds == pytest.approx(SECONDS_FOR_A_STEP[compiled] * row.paths * row.steps)


def test_small_levels_are_timed_as_compiled_code_if_large_ones_are(calls):
    study = ts.convergence_study(ts.problems.heat_exact(), ts.ExponentialEuler(), **SIZES)
    assert calls[0].compile == "auto" and calls[-1].compile is True
    assert_steady(study, compiled=True)
    label = study.figure("seconds").axes[0].get_xlabel()
    assert (
        label == "seconds for 8 paths (warm steps without set-up, all compiled on one CPU thread)"
    )


def test_paths_with_values_and_a_memory_of_their_own_are_timed():
    noise = {"eigenvalues": "j^-3", "correlation_time": 0.1}
    problem = ts.equation(parameters={"a": torch.ones(3, 1)}, drift="-a*u", noise=noise)
    assert_steady(ts.convergence_study(problem, modes=2, steps=[4], compile=True), compiled=True)


class InNumPy(ts.Stepper):
    order = 0.5

    def step(self, state, dW):
        y = self.propagate(state.y + self.B.kick(state, dW))
        return y.new_tensor(np.asarray(y))


def test_the_threads_are_left_as_they_were():
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        ts.convergence_study(ts.problems.heat_exact(), **SIZES | {"steps": [2]})
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(threads)


def test_no_level_is_timed_as_compiled_code_if_one_cannot_be():
    schemes = [ts.ExponentialEuler(), InNumPy()]
    study = ts.convergence_study(ts.problems.heat_exact(), schemes, **SIZES | {"steps": [2, 512]})
    assert_steady(study, compiled=False)
    assert "plain PyTorch" in study.timing


def test_a_folder_keeps_its_times_until_it_grows(tmp_path, calls):
    def study(steps):
        options = SIZES | {"steps": steps, "compile": False, "output_dir": tmp_path}
        return ts.convergence_study(ts.problems.heat_exact(), ts.ExponentialEuler(), **options)

    first = study([2, 4])
    calls.clear()
    assert study([2, 4]).results == first.results and not calls
    assert ts.load(tmp_path).timing == first.timing
    assert_steady(study([2, 4, 8]), compiled=False)
    assert {run.steps for run in calls} == {2, 4, 8}
