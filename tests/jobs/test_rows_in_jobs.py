"""Values for each path in simulations, studies and datasets, against one solve for each value."""

import signal

import numpy as np
import pytest
import torch
import torch.distributed as dist
from processes import started, succeed

import torchspde as ts
from torchspde._ensembles import streaming
from torchspde._jobs.solving import ResumableSolve
from torchspde._runs import footprint

RATES = [0.5, -1.0, 2.0, 0.0, 1.5]
SIZES = {"modes": 4, "steps": 4, "compile": False}
SCHEME = ts.ExponentialEuler()
KINDS = {
    "drift": {"drift": "a*u"},
    "linear and noise": {"linear": "(2 + a)*lap/10", "diffusion": "a"},
    "wall": {"boundary": {"value": "a*(1 + t)"}},
    "initial": {"initial": "a*sin(pi*x)"},
}


def problem(a, kind="drift", **more):
    """With a list, a row for each of its values."""
    if isinstance(a, list):
        a = torch.tensor(a, dtype=torch.float64)[:, None]
    keys = {"linear": "lap/10", "noise": "white", "initial": "sin(pi*x)"} | KINDS[kind] | more
    return ts.equation(parameters={"a": a}, **keys)


def one_by_one(kind="drift", first=0, **options):
    """Path `first + i` by itself, with the i-th rate as a plain number."""
    return [
        ts.solve(problem(a, kind), SCHEME, paths=range(path, path + 1), **SIZES | options)
        for path, a in enumerate(RATES, start=first)
    ]


def close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-12)


def in_groups_of_two(monkeypatch):
    monkeypatch.setattr(streaming.Simulation, "_group_size", lambda simulation, most: 2)


@pytest.fixture
def steps_taken(monkeypatch):
    """The steps, summed over paths, since the last look."""
    done = []
    record = ResumableSolve.record

    def counted(solve, rows, step, y):
        done.append(int((step - solve.state.steps[rows]).sum()))
        record(solve, rows, step, y)

    monkeypatch.setattr(ResumableSolve, "record", counted)
    return lambda: sum(done.pop() for _ in list(done))


@pytest.mark.few_steps
@pytest.mark.parametrize("kind", KINDS)
def test_a_simulation_gives_each_path_its_row_across_groups(monkeypatch, kind):
    in_groups_of_two(monkeypatch)
    result = ts.simulate(problem(RATES, kind), SCHEME, keep_paths=3, **SIZES)
    values = torch.cat([solution.values() for solution in one_by_one(kind)]).numpy()
    assert result.paths == len(RATES)
    close(result.mean, values.mean(0))
    close(result.variance, values.var(0, ddof=1))
    close(result.solution.values(), values[:3])


def test_an_initial_value_for_each_path_counts_the_paths(monkeypatch):
    in_groups_of_two(monkeypatch)
    starts = torch.arange(20, dtype=torch.float64).reshape(5, 4)
    heat = ts.equation(linear="lap/10")
    result = ts.simulate(heat, SCHEME, initial=ts.Coefficients(starts), keep_paths=5, **SIZES)
    decay = np.exp(-((np.pi * np.arange(1, 5)) ** 2) / 10)
    close(result.solution.coefficients[:, -1], starts.numpy() * decay)


@pytest.mark.few_steps
def test_a_formula_reads_the_rows_of_the_paths_that_did_not_fail(monkeypatch):
    in_groups_of_two(monkeypatch)
    rates = [1e200, 2.0, 3.0, 1e200, 5.0]
    options = SIZES | {"on_failure": "mask", "functionals": {"rate": "a + 0*u"}}
    result = ts.simulate(problem(rates), SCHEME, **options)
    assert result.failed.tolist() == [True, False, False, True, False]
    close(result.functionals["rate"].mean, np.mean([2, 3, 5]))
    close(result.functionals["rate"].variance, np.var([2, 3, 5], ddof=1))


@pytest.mark.few_steps
def test_a_simulation_resumes_and_takes_more_rows(tmp_path, monkeypatch, steps_taken):
    in_groups_of_two(monkeypatch)

    def run(rates, **more):
        options = SIZES | {"output_dir": tmp_path, "functionals": {"f": "a*u^2"}}
        return ts.simulate(problem(rates), SCHEME, **options, **more)

    def stop_after_first_group(share, label):
        if share > 0.6:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(ts.Interrupted):
        run(RATES[:3], progress=stop_after_first_group)
    run(RATES[:3])
    grown = run(RATES)
    assert steps_taken() == len(RATES) * SIZES["steps"]
    squares = [solution.coefficients[0, -1].square().sum() for solution in one_by_one()]
    close(grown.functionals["f"].mean[-1], np.mean(np.multiply(RATES, squares)))
    with pytest.raises(ts.InputError, match="different experiment"):
        run([7.0, *RATES[1:], 1.0])


def study(rates, **options):
    reference = ts.Reference(SCHEME, modes=4, noise_modes=4, steps=64)
    sizes = SIZES | {"noise_modes": 4, "steps": [2, 4], "reference": reference}
    return ts.convergence_study(problem(rates), SCHEME, **sizes, **options)


def ends(steps):
    return torch.cat([each.coefficients[:, -1] for each in one_by_one(steps=steps)])


def true_errors():
    return [(ends(steps) - ends(64)).square().sum(1).mean().sqrt().item() for steps in (2, 4)]


@pytest.mark.few_steps
def test_a_study_gives_each_path_its_row_across_batches(monkeypatch):
    expected = true_errors()
    monkeypatch.setattr(footprint, "batch", lambda *arguments, **options: 2)
    found = study(RATES, functional="a*u^2")
    close([row.error for row in found.results], expected)
    means = [np.mean(RATES * ends(steps).square().sum(1).numpy()) for steps in (2, 4)]
    close([row.mean for row in found.weak_errors], means)


@pytest.mark.few_steps
def test_a_study_grows_by_rows_and_caches_a_reference_for_just_those(tmp_path, steps_taken):
    places = {"output_dir": tmp_path / "out", "cache_dir": tmp_path / "cache"}
    study(RATES[:3], **places)
    grown = study(RATES, **places)
    assert steps_taken() == 5 * (64 + 2 + 4)
    cached = study(RATES, cache_dir=places["cache_dir"])
    assert steps_taken() == 5 * (2 + 4)
    # The first row is the same, so the first steps of the first path cannot tell them apart.
    study([*RATES[:4], 1.0], cache_dir=places["cache_dir"])
    assert steps_taken() == 5 * (64 + 2 + 4)
    for found in (grown, cached):
        close([row.error for row in found.results], true_errors())


def on_two_ranks(mean, errors):
    dist.init_process_group("gloo")
    close(ts.simulate(problem(RATES), SCHEME, distributed=True, **SIZES).mean, mean)
    close([row.error for row in study(RATES, distributed=True).results], errors)
    dist.destroy_process_group()


@pytest.mark.few_steps
def test_two_ranks_share_the_rows():
    mean = torch.cat([solution.values() for solution in one_by_one()]).mean(0).numpy()
    with started(2, on_two_ranks, mean, true_errors()) as processes:
        succeed(processes)


@pytest.mark.few_steps
@pytest.mark.parametrize("kind", KINDS)
def test_a_datasets_sample_takes_its_row_in_any_batch(kind):
    options = SIZES | {"samples": 5, "saves": 1, "split": "valid", "precision": "float64"}
    dataset = ts.ml.SPDEDataset(problem(RATES, kind), SCHEME, **options)
    values = torch.cat([solution.values() for solution in one_by_one(kind, first=2**29)])
    for rows in ([3], [4, 0, 4, 2]):
        close(dataset.batch(rows)["solution"], values[rows])


def test_a_fresh_seed_is_refused_where_runs_must_share_their_noise():
    with pytest.raises(ts.InputError, match="seed='fresh'"):
        study(1.0, seed="fresh")
    with pytest.raises(ts.InputError, match="seed='fresh'"):
        ts.simulate(problem(1.0), SCHEME, seed="fresh", **SIZES)
