"""Intervals against known laws. scripts/interval_coverage.py does the same through real solves."""

import numpy as np
import pytest
from scipy import stats

from torchspde._ensembles import moments
from torchspde._studies import fitting

TRIALS = 1000


class TwoPeaks:
    def rvs(self, size, random_state):
        return random_state.choice([-1, 1], size) + 0.3 * random_state.normal(size=size)

    def stats(self):
        return 0.0, 1.09


MILD = {
    "gaussian": stats.norm(3, 2),
    "energy": stats.chi2(4),
    "bimodal": TwoPeaks(),
    "bounded": stats.uniform(),
}
HEAVY = {"one mode": stats.chi2(1), "lognormal": stats.lognorm(1), "wild": stats.lognorm(2)}


def draw(law, *shape):
    return law.rvs(size=shape, random_state=np.random.default_rng(0))


def caveats(samples):
    return moments.caveats(moments.accumulate(None, samples), len(samples))


def covered(law, samples):
    summary = moments.summarise(moments.accumulate(None, samples), len(samples))
    mean, variance = law.stats()
    return {
        "mean": abs(summary.mean - mean) <= summary.mean_margin,
        "variance": abs(summary.variance - variance) <= summary.variance_margin,
    }


@pytest.mark.parametrize("paths", [16, 100, 1000])
@pytest.mark.parametrize("name", MILD)
def test_means_and_variances_are_covered(name, paths):
    for hits in covered(MILD[name], draw(MILD[name], paths, 4 * TRIALS)).values():
        assert 0.9 <= hits.mean() <= 0.99


@pytest.mark.parametrize("paths", [4, 16, 100, 1000])
@pytest.mark.parametrize("name", HEAVY)
def test_a_heavy_tail_is_covered_or_admitted(name, paths):
    samples = draw(HEAVY[name], paths, TRIALS)
    for statistic, hits in covered(HEAVY[name], samples).items():
        silent = [statistic not in " ".join(caveats(miss)) for miss in samples.T[~hits]]
        assert sum(silent) <= 0.1 * TRIALS


def test_few_paths_are_doubted_however_mild_they_look():
    (sentence,) = caveats(stats.norm.ppf((np.arange(16) + 0.5) / 16))
    assert "16 paths are too few" in sentence and "at least 100 paths" in sentence


@pytest.mark.parametrize("shape", [(65,), (65, 32), (9, 2, 16, 16)])
@pytest.mark.parametrize("name", ["gaussian", "bimodal", "bounded"])
def test_mild_samples_raise_no_caveat(name, shape):
    samples = draw(MILD[name], 100, *shape)
    samples[:, 0] = 0.1
    assert caveats(samples) == []


def test_a_tail_that_appears_only_at_the_end_is_noticed():
    samples = draw(stats.norm(), 100, 65, 8)
    samples[:, -1] = np.exp(samples[:, -1])
    assert "variance's 95% interval cannot be trusted" in caveats(samples)[-1]


@pytest.mark.parametrize("paths", [2, 16, 100])
def test_constant_samples_are_exact(paths):
    samples = np.tile([0.0, 0.1, -3e7], (paths, 1))
    summary = moments.summarise(moments.accumulate(None, samples), paths)
    np.testing.assert_allclose(summary.mean, samples[0], rtol=1e-15)
    np.testing.assert_allclose([summary.mean_margin, summary.variance_margin], 0, atol=1e-14)
    samples[0] = np.nextafter(samples[0], 1)
    assert caveats(samples) == []


def test_one_path_and_undefined_values_give_no_interval():
    one = np.array([[1.0, 2.0]])
    summary = moments.summarise(moments.accumulate(None, one), 1)
    assert summary.mean.tolist() == [1, 2] and np.isnan(summary[1:]).all()
    assert "One path" in caveats(one)[0]
    assert "NaN" in caveats(np.array([[1.0], [np.nan]]))[0]


def test_batches_give_the_summary_of_the_whole():
    samples = 1e6 + draw(HEAVY["lognormal"], 100, 3)
    sums = moments.accumulate(moments.accumulate(None, samples[:1]), samples[1:])
    whole = moments.summarise(moments.accumulate(None, samples), 100)
    np.testing.assert_allclose(moments.summarise(sums, 100), whole, rtol=1e-9)


STEPS = np.array([16, 32, 64, 128])


def squared_errors(order, spread, paths, trials=400):
    """Errors as for dX = σX dβ: a path's lognormal size, times a normal number on each level."""
    generator = np.random.default_rng(0)
    sizes = np.exp(spread * generator.normal(size=(trials, 1, paths)))
    return (sizes * generator.normal(size=(trials, 4, paths)) * STEPS[:, None] ** -order) ** 2


@pytest.mark.parametrize("paths", [2, 5, 16, 100, 1000])
@pytest.mark.parametrize("spread", [0, 0.5, 1])
def test_an_orders_interval_covers(spread, paths):
    fits = [fitting.fit_order(STEPS, squares) for squares in squared_errors(0.5, spread, paths)]
    assert 0.9 <= np.mean([abs(order - 0.5) <= margin for order, margin in fits]) <= 0.99


@pytest.mark.parametrize("order", [0.5, 1.0])
def test_a_hundred_paths_tell_one_half_from_one(order):
    fits = [fitting.fit_order(STEPS, squares) for squares in squared_errors(order, 0.5, 100)]
    assert np.mean([abs(fitted - (1.5 - order)) > margin for fitted, margin in fits]) > 0.95


def test_an_order_without_chance_is_certain_and_one_path_gives_no_interval():
    squares = np.tile(STEPS[:, None] ** -2.0, 100)
    assert fitting.fit_order(STEPS, squares) == pytest.approx((1, 0))
    assert fitting.fit_order(STEPS, squares[:, :1]) == pytest.approx((1, np.nan), nan_ok=True)


def test_the_spread_between_batches_is_steady_at_a_hundred_paths():
    stds = [fitting.error_and_std(row)[1] for row in draw(stats.chi2(1), 200, 100)]
    truth = stats.chi(50).std() / 50**0.5
    assert np.quantile(stds, [0.05, 0.95]) == pytest.approx([truth, truth], rel=0.3)


def test_the_papers_batches_are_taken_in_order():
    squares = draw(stats.chi2(1), 500)
    batches = np.sqrt(squares.reshape(10, 50).mean(1))
    assert fitting.error_and_std(squares)[1] == pytest.approx(batches.std(ddof=1))
