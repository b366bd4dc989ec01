"""`ts.assimilate` against the Kalman filter's own formulas."""

import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchspde as ts

STORED = Path(__file__).parents[1] / "stored" / "assimilation-1.npz"
POINTS = [0.25, 0.5, 0.75]
SIZES = {"modes": 4, "dt": 0.05, "paths": 12, "compile": False}


def heat(**changes):
    return ts.equation(**{"noise": "white", **changes})


def kalman_update(mean, covariance, H, y, variances):
    """The mean and the covariance after the observation y, and its log-likelihood."""
    S = H @ covariance @ H.T + np.diag(variances)
    gain = covariance @ H.T @ np.linalg.inv(S)
    d = y - H @ mean
    log_likelihood = -(d @ np.linalg.solve(S, d) + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
    return mean + gain @ d, covariance - gain @ H @ covariance, log_likelihood


def real(tensor):
    """Each path's numbers, with real and imaginary parts side by side."""
    flat = tensor.flatten(1)
    return (torch.cat([flat.real, flat.imag], 1) if flat.is_complex() else flat).numpy()


def test_it_matches_the_exact_filter_of_the_heat_equation():
    times = 0.05 * np.arange(1, 41)
    truth = ts.solve(heat(t_final=2), modes=16, dt=0.05, save_at=times, seed=1)
    observed = truth.values(POINTS)[0].numpy() + np.random.default_rng(0).normal(0, 0.1, (40, 3))
    result = ts.assimilate(
        heat(), times=times, points=POINTS, observations=observed, modes=16, dt=0.05, paths=1000
    )

    rates = (np.pi * np.arange(1, 17)) ** 2
    decay = np.exp(-0.05 * rates)
    H = 2**0.5 * np.sin(np.outer(POINTS, rates**0.5))
    mean = np.zeros(16)
    P = np.zeros((16, 16))
    total = 0
    for y, ensemble in zip(observed, result.coefficients.unbind(1), strict=True):
        P = decay[:, None] * P * decay + np.diag((1 - decay**2) / (2 * rates))
        mean, P, log_likelihood = kalman_update(decay * mean, P, H, y, [0.01] * 3)
        total += log_likelihood
        assert np.linalg.norm(ensemble.mean(0).numpy() - mean) < 0.025
    assert np.trace(P) == pytest.approx(0.0207211, abs=1e-7)
    assert result.coefficients[:, 5:].var(0).sum(-1).mean() == pytest.approx(0.0207211, rel=0.015)
    assert result.log_likelihood.item() == pytest.approx(total, abs=1.0)
    assert result.times.tolist() == pytest.approx(times.tolist())


SCATTERED = np.random.default_rng(1).random((40, 2))


def diagonal(values):
    return values.diagonal(0, -2, -1)


@pytest.mark.parametrize(
    ("changes", "options", "read"),
    [
        ({}, {"points": POINTS, "paths": 101}, lambda s: s.values(POINTS)),
        ({"boundary": {"value": "1 + t"}}, {}, lambda s: s.values()),
        (
            {"boundary": ["periodic", "neumann"]},
            {"points": SCATTERED},
            lambda s: diagonal(s.values(*SCATTERED.T)),
        ),
        (
            {"domain": {"sphere": 1}},
            {"points": SCATTERED[:5]},
            lambda s: s.values(*SCATTERED[:5].T),
        ),
        (
            {"fields": ["u", "v"], "diffusion": {"u": 1e-6, "v": 1}},
            {"points": POINTS, "observe": ["v", "1e6*dx(u)"]},
            lambda s: torch.stack([s.values(POINTS)[:, :, 1], s.evaluate("1e6*dx(u)", POINTS)], 2),
        ),
        (
            {"complex": True, "noise": {"spectrum": "white", "complex": True}},
            {"points": POINTS},
            lambda s: s.values(POINTS),
        ),
        ({}, {"observe": lambda s: s.coefficients[..., :1]}, lambda s: s.coefficients[..., :1]),
    ],
)
def test_an_analysis_is_the_kalman_update_of_the_ensembles_own_moments(changes, options, read):
    problem = heat(**changes)
    sizes = SIZES | {"paths": options.get("paths", 12)}
    forecast = ts.Run(problem, save_at=[0.1], seed=10**18, **sizes).advance(0.1)
    readings = read(forecast)
    observed = readings[0] + 0.05
    error = 0.2 * torch.linspace(1, 2, observed.numel(), dtype=torch.float64).view(observed.shape)
    arguments = {"observations": observed, "error": error, "inflation": 1.1}
    result = ts.assimilate(problem, times=[0.1], **arguments, **sizes | options)

    # The readings join the state, so that they need no matrix of their own.
    states = real(forecast.coefficients)
    units = states.std(0)
    size = len(units)
    both = np.hstack([states / units, real(readings)])
    variances = error.flatten().numpy() ** 2
    if observed.is_complex():
        variances = np.tile(variances / 2, 2)
    H = np.eye(both.shape[1])[size:]
    mean, P, log_likelihood = kalman_update(
        both.mean(0), np.cov(both.T), H, real(observed)[0], variances
    )
    after = real(result.coefficients) / units
    np.testing.assert_allclose(after.mean(0), mean[:size], atol=1e-9)
    np.testing.assert_allclose(np.cov(after.T), 1.1**2 * P[:size, :size], atol=1e-9)
    assert result.log_likelihood.item() == pytest.approx(log_likelihood)
    assert_close(result.innovations, observed - readings.mean(0))
    assert_close(result.innovation_spread, (readings.var(0) + error**2).sqrt())


@pytest.mark.parametrize("paths", [5, 101])
def test_a_rotation_keeps_the_mean_and_the_covariance(paths):
    times = 0.05 * np.arange(1, 7)
    arguments = {"times": times, "observations": np.zeros((6, 3)), "paths": paths}
    plain, rotated, again = (
        small_result(rotate=rotate, **arguments).coefficients[:, -1]
        for rotate in (False, True, True)
    )
    assert_close(rotated.mean(0), plain.mean(0))
    assert_close(rotated.T.cov(), plain.T.cov())
    assert (rotated - plain).std() > plain.std()
    assert torch.equal(rotated, again)


def test_missing_data_and_an_observation_at_the_start():
    problem = heat(initial={"random": "white"})
    observed = [[0.3, math.nan], [math.nan, math.nan], [0.1, math.nan]]
    common = {"error": [0.1, 0.5, 0.2], "times": [0, 0.1, 0.2], **SIZES}
    both = ts.assimilate(problem, points=[0.3, 0.6], observations=observed, **common)
    masked = np.ma.masked_equal([0.3, -999, 0.1], -999)
    first = ts.assimilate(problem, points=[0.3], observations=masked, **common)
    assert_close(both.coefficients, first.coefficients)
    assert both.innovations.isnan().tolist() == np.isnan(observed).tolist()
    assert both.log_likelihoods[1] == 0
    assert both.values([0.3])[:, 0].std() < 0.1


def test_the_memory_of_a_coloured_noise_is_analysed_too():
    # The forcing is constant, so one exact measurement foretells the next.
    noise = {"spectrum": "white", "correlation_time": 1e6}
    problem = heat(boundary="neumann", noise=noise, diffusion="1000")
    sizes = SIZES | {"modes": 1, "dt": 0.5}
    result = ts.assimilate(problem, times=[1, 2], observations=[0.4, math.nan], error=1e-4, **sizes)
    assert result.coefficients[:, 1].flatten().tolist() == pytest.approx([0.8] * 12, abs=5e-3)


def test_an_analysis_stays_within_the_bounds():
    problem = heat(boundary="neumann", linear="0.1*lap", diffusion="sqrt(u)", bounds=[0, None])
    arguments = {"times": [0.1, 0.2], "observations": [[-0.5, 0.9, 1, 1], [math.nan] * 4]}
    result = ts.assimilate(problem, initial=1, error=1e-3, **arguments, **SIZES)
    first = result.values()[:, 0]
    assert first.mean(0).tolist() == pytest.approx([0, 0.9, 1, 1], abs=1e-3)
    assert result.coefficients[:, 0, 0].mean().item() == pytest.approx(2.9 / 4, abs=1e-3)


@pytest.mark.parametrize("sensors", [3, 7])
def test_gradients_with_more_sensors_than_modes(sensors):
    def fit(rate, error):
        problem = heat(drift="g*u", parameters={"g": rate})
        observed = torch.linspace(-0.3, 0.3, 2 * sensors).view(2, -1)
        points = np.linspace(0.1, 0.8, sensors)
        sizes = SIZES | {"modes": 1, "paths": 5}
        result = ts.assimilate(
            problem, times=[0.05, 0.1], points=points, observations=observed, error=error, **sizes
        )
        return result.log_likelihood + result.coefficients[0, -1].sum()

    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (0.7, 0.2)]
    assert torch.autograd.gradcheck(fit, inputs, fast_mode=True)


def test_it_warns_of_a_lost_signal_and_not_of_a_poor_first_guess():
    times = 0.05 * np.arange(1, 31)
    common = {"times": times, "points": POINTS, **SIZES}
    with pytest.warns(ts.SPDEWarning, match="lost the signal"):
        ts.assimilate(heat(diffusion=0.01), observations=np.ones((30, 3)), **common)
    ts.assimilate(heat(initial="90*sin(pi*x)"), observations=np.zeros((30, 3)), **common)
    with pytest.warns(ts.SPDEWarning, match="no spread"):
        ts.assimilate(heat(diffusion=0, initial="x"), observations=np.ones((30, 3)), **common)


def small_result(**options):
    arguments = {"times": [0.1, 0.2], "points": POINTS, "observations": np.full((2, 3), 0.2)}
    return ts.assimilate(heat(), **SIZES | arguments | options)


def test_the_result_repeats_saves_and_goes_on(tmp_path):
    state = torch.get_rng_state()
    # The stored ensemble has the seed 0.
    result = small_result(seed=2**64 - 10**18)
    assert torch.equal(state, torch.get_rng_state())
    result.save(tmp_path / "result.npz")
    for other in (ts.load(tmp_path / "result.npz"), pickle.loads(pickle.dumps(result))):
        assert isinstance(other, ts.Assimilation)
        assert torch.equal(other.innovations, result.innovations)
    assert_close(ts.load(STORED).log_likelihoods, result.log_likelihoods)
    assert_close(ts.load(STORED).coefficients, result.coefficients)
    assert small_result(start=result, times=[0.3, 0.4]).times.tolist() == [0.3, 0.4]
    assert small_result(dtype=torch.float32).coefficients.dtype == torch.float32


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"paths": 1}, "at least 2 paths"),
        ({"times": [0.1, 0.22]}, "between two steps"),
        ({"observations": np.zeros((3, 2))}, r"the shape \(2, 3\)"),
        ({"error": 0}, "above 0"),
        ({"error": [0.1] * 4}, "broadcasts"),
        ({"points": [[0.1, 0.2, 0.3]]}, r"a row \[x\]"),
        ({"observe": "log(u)"}, "NaN or infinity"),
        ({"stop": "u > 1"}, "none can stop"),
        ({"path": 3}, "Did you mean 'paths'"),
        ({"inflation": 0}, "above 0"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(ts.InputError, match=message):
        small_result(**mistake)
