"""Streamed statistics from Python, and the command's control of time."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import command, equation, refusal, rows

import torchspde as ts
from torchspde._app.tasks import simulate as task
from torchspde._ensembles import streaming
from torchspde._ensembles.simulation import simulate

# One constant mode, so that du = drift dt + dW.
BROWNIAN = """\
task: {name: simulate, saves: 2}
modes: 1
dt: 0.01
compile: false
output_dir: out
problem: {boundary: periodic, diffusion: 1, noise: {eigenvalues: [1]}}
"""
FILE = "config=brownian.yaml"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("brownian.yaml").write_text(BROWNIAN)


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(task, "_draw", lambda *arguments: None)


def said(capsys):
    return " ".join(capsys.readouterr().out.split())


def test_the_statistics_are_those_of_solves_paths_in_any_groups(monkeypatch):
    monkeypatch.setattr(streaming, "_GROUP_BYTES", 1000)
    options = {"modes": 4, "dt": 0.1, "initial": 0.5, "compile": False}
    functionals = {"energy": "u^2", "first": lambda s: s.coefficients[..., 0]}
    result = simulate(
        equation(), ts.DFMM(), **options, burn_in=0.3, save_every=4, functionals=functionals
    )
    whole = ts.solve(equation(), ts.DFMM(), **options, paths=100, save_at=[0.3, 0.7, 1])
    y = whole.coefficients
    np.testing.assert_allclose(result.times, [0.3, 0.7, 1])
    np.testing.assert_allclose(result.mean, whole.values().mean(0))
    np.testing.assert_allclose(result.variance, whole.values().var(0))
    np.testing.assert_allclose(result.functionals["energy"].mean, y.square().sum(-1).mean(0))
    np.testing.assert_allclose(result.functionals["first"].variance, y[..., 0].var(0))
    torch.testing.assert_close(result.solution.coefficients, y[:4])
    assert repr(result) == (
        "<Statistics u: 100 paths, 3 times from 0.3 to 1, functionals: energy, first>"
    )


@pytest.mark.few_steps
def test_failed_paths_are_left_out_even_after_the_last_frame():
    parts = (ts.PointwiseDrift(lambda u: u * u - 2 * u), ts.AdditiveDiffusion(1.5))
    problem = ts.SPDE(ts.Periodic(), ts.Laplacian(), *parts, ts.ScalarWiener(), t_final=2)
    options = {"modes": 1, "steps": 50, "paths": 60, "on_failure": "mask", "compile": False}
    result = simulate(problem, ts.ExponentialEuler(), **options, save_at=[0.2])
    whole = ts.solve(problem, ts.ExponentialEuler(), **options, save_at=[0.2])
    assert 0 < result.left_out == whole.failed.sum() < 60
    np.testing.assert_allclose(result.variance, whole.values()[~whole.failed].var(0))
    with pytest.raises(ts.NonFiniteError, match="All 60 paths"):
        simulate(problem, ts.ExponentialEuler(), **options, initial=50.0)


def test_a_study_takes_dt():
    options = {"modes": 2, "noise_modes": 2, "paths": 2, "compile": False}
    study = ts.convergence_study(equation(), ts.DFMM(), dt=[0.5, 0.25], **options)
    assert [result.steps for result in study.results] == [2, 4]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["steps=64"], "M=64"),
        (["dt=1/8"], "M=8"),
        (["task=convergence", "dt=[0.5,0.25]"], "M=4"),
        (
            [
                "task=train",
                "task.saves=2",
                "task.burn_in=0.5",
                "~task.model",
                "+task.model={_target_:torch.nn.Conv2d,kernel_size:1}",
            ],
            "3 frames from t = 0.5",
        ),
    ],
)
def test_the_last_word_on_the_step_wins(arguments, expected, capsys):
    command(FILE, *arguments, "dry_run=true")
    assert expected in said(capsys)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["dt=0.1", "steps=10"], "either steps or dt"),
        (["dt=0.3"], "does not divide"),
        (["dt=-1"], "above 0"),
        (["task.save_at=[0.5]", "task.burn_in=0.2"], "either save_at or task.burn_in"),
        (["task.burn_in=2"], "outside the run's time"),
        (["task.start=."], "no finished simulation"),
        (["task.stop=u"], "not a condition"),
    ],
)
def test_unclear_times_are_refused(arguments, expected):
    assert expected in refusal(FILE, *arguments) and not Path("out").exists()


def test_the_mean_exit_time_of_a_brownian_motion(no_pictures, capsys):
    arguments = [FILE, "problem.t_final=12", "dt=0.02", "paths=400"]
    command(*arguments, "task.stop=abs(u) >= 1")
    times = np.load("out/statistics.npz")["stop_times"]
    # Watching only at steps moves each wall out by 0.5826 √dt.
    assert times.mean() == pytest.approx((1 + 0.5826 * math.sqrt(0.02)) ** 2, abs=0.15)
    text = said(capsys)
    assert f"100% of the paths stopped by t = 12, at a mean time of {times.mean():.4g} ±" in text
    assert "not estimated, since paths stopped" in text
    assert "different experiment" in refusal(*arguments, "task.stop=abs(u) >= 2")


def test_the_command_counts_and_draws_around_failures(capsys):
    explosive = ["problem.drift=u^2", "problem.t_final=2", "dt=0.04", "paths=30"]
    arguments = [FILE, *explosive, "+task.functionals.mass=u", "task.save_at=[2]"]
    command(*arguments, "task.on_failure=mask", polished=True)
    file = np.load("out/statistics.npz")
    count = file["failed"].sum()
    assert 0 < count == json.loads(str(file["header"]))["left_out"]
    assert rows("out/functionals.csv")[0]["left_out"] == str(count)
    text = said(capsys)
    assert f"{count} of 30 paths" in text and f"over {30 - count} paths" in text
    assert Path("out/figures/statistics.png").exists() and np.isfinite(file["mean"]).all()
    assert "on_failure was mask" in refusal(*arguments)


def test_two_continuations_equal_one(no_pictures):
    def go(end, folder, *more):
        arguments = [FILE, "dt=0.1", "paths=6", "task.keep_paths=6", "task.estimate_errors=false"]
        command(*arguments, f"problem.t_final={end}", f"output_dir={folder}", *more)
        return np.load(f"{folder}/paths.npz")["values"]

    first = go(1, "first")
    second = go(2, "second", "task.start=first")
    np.testing.assert_array_equal(second[:, 0], first[:, -1])
    assert not np.allclose(second[:, -1], 2 * first[:, -1])
    twice, once = go(3, "third", "task.start=second"), go(3, "once", "task.start=first/paths.npz")
    np.testing.assert_allclose(twice[:, -1], once[:, -1], rtol=1e-12)
    go(1, "other", "seed=1")
    with pytest.raises(SystemExit, match="start was"):
        go(2, "second", "task.start=other")
    with pytest.raises(SystemExit, match="Set paths=6"):
        go(2, "more", "task.start=first", "paths=7")
