"""Expectations to a tolerance, against closed forms."""

import json
import math
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import command, refusal
from processes import started, succeed, torchspde
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchspde as ts
from torchspde._multilevel.family import Family

EULER, EXACT = ts.ExponentialEuler(), ts.ExponentialEuler(exact_variance=True)
J = np.arange(1.0, 2**17)
STORED = Path(__file__).parents[1] / "stored" / "expectation-1"
STORED_RUN = ["task=expectation", "problem=equation", "problem.linear=0.1*lap", "modes=4"]
STORED_RUN += ["problem.noise=white", "scheme=exponential_euler", "task.tolerance=0.005"]


def energy(solution):
    return solution.coefficients[:, -1].flatten(1).square().sum(-1)


def first_mode(solution):
    return solution.coefficients[:, -1, 0]


def heat(nu=0.1, variances=lambda j: j**-2.0, t_final=1.0):
    """With its mean energy."""
    noise, rates = ts.QWiener(variances), 2 * nu * (math.pi * J) ** 2
    problem = ts.SPDE(
        ts.Dirichlet(), ts.Laplacian(nu), None, ts.AdditiveDiffusion(), noise, t_final=t_final
    )
    return problem, (variances(J) * -np.expm1(-rates * t_final) / rates).sum()


def geometric():
    """du = (Δu/100 − u) dt + u dβ/2. Steps lose energy to the drift, and gain none back."""
    problem = ts.SPDE(
        ts.Dirichlet(),
        ts.Laplacian(0.01),
        ts.AffineDrift(0.0, -1.0),
        ts.ProportionalDiffusion(0.5),
        ts.ScalarWiener(),
        ts.Coefficients(lambda j: 1 / j),
    )
    return problem, (J**-2 * np.exp(-0.02 * (math.pi * J) ** 2 - 2 + 0.25)).sum()


def without_noise(drift, initial=0.0):
    return ts.SPDE(ts.Neumann(), ts.Laplacian(), ts.PointwiseDrift(drift), initial=initial)


@pytest.fixture
def solved(monkeypatch):
    """The number of paths in each solve, apart from the pilot's."""
    counts, solve = [], Family.solve

    def counted(family, rung, seed, paths, shared, detailed):
        counts.append(0 if detailed else len(paths) * rung.steps)
        return solve(family, rung, seed, paths, shared, detailed)

    monkeypatch.setattr(Family, "solve", counted)
    return counts


def test_the_tolerance_is_met_over_50_seeds():
    cases = [(*heat(), EULER, 0.02), (*geometric(), ts.DFMM(), 0.005)]
    misses, claims = [], []
    for seed in range(50):
        problem, truth, scheme, tolerance = cases[seed % 2]
        result = ts.expectation(problem, scheme, energy, tolerance, seed)
        assert result.reached and result.error == math.hypot(result.bias, result.sampling_error)
        misses.append((result.value - truth) / tolerance)
        claims.append(result.error / tolerance)
    # Far below the tolerance would be waste.
    assert 0.5 < math.sqrt(np.mean(np.square(misses))) <= 1 and min(claims) > 0.5


def test_the_levels_telescope_and_their_variances_fall():
    problem, truth = geometric()
    result = ts.expectation(problem, ts.DFMM(), "u^2", 3e-4)
    first, *_, last = result.levels
    assert result.value == pytest.approx(truth, abs=3 * 3e-4)
    assert result.value == pytest.approx(sum(level.mean for level in result.levels))
    assert last.variance < first.variance / 100 and last.paths < first.paths / 100
    sampling = math.sqrt(sum(level.variance / level.paths for level in result.levels))
    assert sampling <= result.sampling_error < 1.2 * sampling
    h, j = 1 / last.steps, J[: last.modes]
    moment = ((1 - h) ** 2 + 0.25 * h + (0.25 * h) ** 2 / 2) ** last.steps
    true_bias = abs((j**-2 * np.exp(-0.02 * (math.pi * j) ** 2)).sum() * moment - truth)
    assert true_bias / 1.3 < result.bias < 4 * true_bias


def test_levels_share_their_further_integrals():
    """The exact convolution has no error in time, so only uncoupled runs would differ."""
    problem, truth = heat(1.0, lambda j: 10.0 * (j == 1))
    scheme = ts.ExponentialEuler(exact_convolution=True)
    result = ts.expectation(problem, scheme, energy, 0.02, modes=1)
    assert result.bias < 1e-12 and result.value == pytest.approx(truth, abs=0.05)


def test_a_complex_field_gains_mass_at_the_trace_of_its_noise():
    noise = {"eigenvalues": [0.5, 0.25]}
    problem = ts.equation(boundary="dirichlet", complex=True, linear="0.01*i*lap(u)", noise=noise)
    result = ts.expectation(
        problem, EULER, lambda s: s.coefficients[:, -1].abs().square().sum(-1), 0.02, compile=False
    )
    assert result.value == pytest.approx(0.75, abs=0.05)


HIDDEN = {
    "a fine initial value": (
        ts.SPDE(
            ts.Dirichlet(), ts.Laplacian(1e-5), initial=ts.Coefficients(lambda j: 1.0 * (j == 20))
        ),
        math.exp(-2e-5 * (20 * math.pi) ** 2),
    ),
    "noise in one high mode": heat(0.01, lambda j: 10.0 * (j == 12)),
    "noise that long steps damp": heat(1.0, lambda j: 4.0 * (j == 1), t_final=100.0),
    "a short pulse": (without_noise(lambda t, x, u: 0 * u + 100 * (t > 0.51) * (t < 0.52)), 1.0),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_what_coarse_levels_do_not_see_is_found(name):
    problem, truth = HIDDEN[name]
    result = ts.expectation(problem, EULER, energy, 0.03)
    assert truth > 0.2 and result.reached and result.value == pytest.approx(truth, abs=0.075)


def test_biases_from_modes_and_steps_do_not_cancel():
    """Modes past N hold about 1/N of the energy, and Euler's decay adds about as much at M = N."""
    problem = ts.SPDE(
        ts.Neumann(),
        ts.Laplacian(1e-12),
        ts.AffineDrift(0.0, -0.78),
        initial=ts.Coefficients(lambda j: 1 / j),
    )
    ratio = lambda s: 2 * s.coefficients[:, -1, 0] ** 2 * math.pi**2 / 6 - energy(s)
    result = ts.expectation(problem, EULER, ratio, 5e-3)
    last, decay = result.levels[-1], math.exp(-1.56)
    assert result.value == pytest.approx(math.pi**2 / 6 * decay, abs=5e-3)
    assert result.biases["modes"] == pytest.approx(decay / last.modes, rel=0.15)
    assert result.biases["steps"] == pytest.approx(decay * 0.78**2 * 1.645 / last.steps, rel=0.15)
    assert result.bias == pytest.approx(sum(result.biases.values()))


def test_a_deterministic_equation_has_only_bias():
    result = ts.expectation(without_noise(lambda t, x, u: u * (1 - u), 0.1), EULER, "u", 1e-4)
    assert result.sampling_error < 1e-15 and result.reached
    assert abs(result.value - 1 / (1 + 9 / math.e)) == pytest.approx(result.bias, rel=0.1)


def test_a_conserved_quantity_is_no_rare_event():
    problem = ts.SPDE(
        ts.Neumann(), ts.Laplacian(), None, ts.AdditiveDiffusion(), ts.QWiener([0.0, 1.0])
    )
    result = ts.expectation(problem, EULER, first_mode, 1e-6)
    assert result.reached and result.value == 0


def test_a_probability_and_a_rare_event():
    problem, spread = heat()[0], math.sqrt(heat(variances=lambda j: 1.0 * (j == 1))[1])
    result = ts.expectation(problem, EULER, lambda s: first_mode(s) > 0.5, 0.01)
    assert result.value == pytest.approx(stats.norm.sf(0.5 / spread), abs=0.025)
    with pytest.warns(ts.SPDEWarning, match="same on all .* rare event"):
        assert not ts.expectation(problem, EULER, lambda s: first_mode(s) > 4, 0.01).reached


def test_heavy_tails_are_named():
    with pytest.warns(ts.SPDEWarning, match="heavy tails"):
        tail = lambda s: (8 * first_mode(s)).exp()
        assert not ts.expectation(heat()[0], EULER, tail, 2e4, modes=2, steps=8).reached


def test_white_noise_in_2d_has_no_limit_unless_the_modes_are_held():
    problem = ts.equation(boundary=["dirichlet"] * 2, diffusion="1", noise="white")
    with pytest.warns(ts.SPDEWarning, match="no limit as the modes grow"):
        result = ts.expectation(problem, EULER, energy, 0.1, compile=False)
    assert result.error == math.inf and "NOT within" in repr(result)
    held = ts.expectation(problem, EXACT, energy, 5e-3, modes=2, steps=4, compile=False)
    assert held.value == pytest.approx((1 / 2 + 2 / 5 + 1 / 8) / (2 * math.pi**2), abs=0.012)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"tolerance": 1e-9}, "would take about .* max_seconds is 0.2"),
        ({"tolerance": 1e-4, "modes": 4, "steps": 16}, "would take about"),
        ({"tolerance": 1e-7, "dtype": "float32", "compile": False}, "rounding .* float64"),
    ],
)
def test_a_tolerance_out_of_reach_gives_a_rough_value(options, reason):
    problem, truth = heat()
    with pytest.warns(ts.SPDEWarning, match=f"was not reached: .*{reason}"):
        result = ts.expectation(problem, EULER, energy, max_seconds=0.2, **options)
    assert not result.reached and result.value == pytest.approx(truth, rel=0.3)


def test_levels_whose_variance_does_not_decay_are_named():
    erratic = lambda s: (1e6 * first_mode(s)).sin()
    with pytest.warns(ts.SPDEWarning, match="do not settle as the steps double"):
        assert not ts.expectation(heat()[0], EULER, erratic, 1e-3, modes=4, max_seconds=0.2).reached


def test_a_size_that_cannot_be_solved_ends_the_search():
    def few_modes(solution):
        assert solution.coefficients.shape[-1] <= 8, "too many modes"
        return energy(solution)

    with pytest.warns(ts.SPDEWarning, match="finer sizes cannot be solved.*too many modes"):
        assert ts.expectation(heat(0.01, lambda j: 1 / j)[0], EULER, few_modes, 0.03).error > 0.03


def test_unstable_sizes_are_passed_over_and_a_true_blow_up_is_named():
    result = ts.expectation(without_noise(lambda t, x, u: -(u**3), 10.0), EULER, "u", 1e-2)
    assert result.value == pytest.approx(2.01**-0.5, abs=1e-2)
    with pytest.raises(ts.NonFiniteError, match="may blow up"):
        ts.expectation(without_noise(lambda t, x, u: u**2, 2.0), EULER, "u", modes=2)


def test_a_level_that_fails_among_many_paths_gives_way():
    def fragile(solution):
        fails = (solution.cost < 200) & (first_mode(solution) > 2.2)
        return torch.where(fails, torch.nan, first_mode(solution))

    result = ts.expectation(heat()[0], EULER, fragile, 3e-3, modes=2)
    assert result.levels[0].cost >= 200 and abs(result.value) < 0.008


def test_a_functional_may_read_a_high_mode_and_many_times():
    problem = ts.SPDE(
        ts.Dirichlet(), ts.Laplacian(0.01), initial=ts.Coefficients(lambda j: 1 + 0 * j)
    )
    result = ts.expectation(problem, EULER, lambda s: s.coefficients[:, :, 2].mean(1), saves=3)
    assert result.value == pytest.approx(np.exp(-0.09 * math.pi**2 * np.arange(4) / 3).mean())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"functional": lambda s: energy(s).mean()}, "returned shape \\(\\)"),
        ({"functional": lambda s: s.coefficients[:, -1]}, "one number for each path"),
        ({"functional": lambda s: energy(s) - energy(s).mean()}, "mixes paths"),
        ({"functional": 3}, "functional=3 is not valid"),
        ({"functional": "v^2"}, "functional"),
        ({"tolerance": 0}, "tolerance=0 is not valid"),
        ({"steps": 10, "saves": 4}, "saves=4 does not divide"),
    ],
)
def test_bad_input_is_refused_before_any_work(options, message, solved):
    with pytest.raises(ts.InputError, match=message):
        ts.expectation(heat()[0], EULER, **{"functional": energy} | options)
    assert not solved


def test_a_stopped_run_resumes_and_a_tighter_one_reuses_it(tmp_path, solved):
    def run(tolerance, **options):
        solved.clear()
        return ts.expectation(heat()[0], EULER, energy, tolerance, modes=4, **options), sum(solved)

    def stop(share, text):
        if share > 0:
            os.kill(os.getpid(), signal.SIGTERM)

    whole, work = run(3e-3)
    with pytest.raises(ts.Interrupted):
        run(3e-3, output_dir=tmp_path, progress=stop)
    with pytest.raises(ts.InputError, match="has not finished"):
        ts.load(tmp_path)
    resumed, rest = run(3e-3, output_dir=tmp_path)
    assert resumed == whole == ts.load(tmp_path) and 0 < rest < work
    assert run(3e-3, output_dir=tmp_path) == (whole, 0) and not solved
    (tighter, more), (_, afresh) = run(2.5e-3, output_dir=tmp_path), run(2.5e-3)
    assert tighter.reached and more < 0.6 * afresh
    with pytest.raises(ts.InputError, match="different experiment \\(the functional"):
        ts.expectation(heat()[0], EULER, first_mode, modes=4, output_dir=tmp_path)


def test_the_command_logs_each_level_and_resumes_a_stored_run(tmp_path, solved, capsys):
    stored = ts.load(STORED)
    assert stored.value == json.loads((STORED / "expectation.json").read_text())["value"]
    folder = shutil.copytree(STORED, tmp_path / "out")
    command(*STORED_RUN, f"output_dir={folder}")
    found = ts.load(folder)
    # A later cost model may ask for a few more paths.
    assert sum(solved) < sum(level.paths * level.steps for level in stored.levels) / 4
    assert found.value == pytest.approx(stored.value, abs=0.005)
    assert "within the tolerance 0.005" in capsys.readouterr().out
    events = EventAccumulator(str(folder / "tensorboard")).Reload()
    for name in ("mean", "variance", "cost"):
        logged = [event.value for event in events.Scalars(f"by_level/{name}")]
        assert logged == pytest.approx([getattr(level, name) for level in found.levels])
    assert "task.tolerance" in refusal("task=expectation", "task.tolerance=-1")


def test_two_ranks_give_the_same_answer(tmp_path):
    with started(2, torchspde, *STORED_RUN, f"output_dir={tmp_path / 'two'}") as processes:
        command(*STORED_RUN, f"output_dir={tmp_path / 'one'}")
        succeed(processes)
    one, two = ts.load(tmp_path / "one"), ts.load(tmp_path / "two")
    assert [level.paths for level in two.levels] == [level.paths for level in one.levels]
    assert two.value == pytest.approx(one.value, rel=1e-12)


def test_the_equation_is_advised_on_but_not_the_trials_few_modes():
    hidden = ts.SPDE(
        ts.Neumann(),
        ts.Laplacian(),
        diffusion=ts.PointwiseDiffusion(lambda u: 0.5 * u.detach()),
        noise=ts.ScalarWiener(),
        initial=1.0,
        calculus="stratonovich",
    )
    with pytest.raises(ts.SPDEWarning, match="does not match its difference"):
        ts.expectation(hidden, ts.ExponentialEuler(), "u", tolerance=0.02, modes=1)
    layers = ts.equation(linear="dx(where(x < 0.5, 1, 0.01)*u_x)", initial=1)
    assert Family(layers, ts.ExponentialEuler(), "u", compile=False).coarsest.modes == 2
