"""Coloured and fractional noise have their exact laws, at any step and by address."""

import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import command
from scipy import linalg, special

import torchspde as ts
from torchspde._noise import fractional_past
from torchspde._noise.coloured import Coloured
from torchspde._noise.fractional import Embedding
from torchspde._noise.memory import MEMORY_FORMAT

STORED = Path(__file__).parents[1] / "stored" / "memory-1"
COLOURED = {"correlation_time": 0.3}
FRACTIONAL = {"hurst": 0.75}
both_laws = pytest.mark.parametrize("law", [COLOURED, FRACTIONAL], ids=["coloured", "fractional"])


def final(problem, scheme=None, **options):
    return ts.solve(problem, scheme, **options).coefficients[:, -1]


def integral_of_noise(law, **keys):
    """du = dN in each mode."""
    return ts.equation(boundary="periodic", linear=0, noise={"spectrum": "white", **law}, **keys)


def reaction(law, **keys):
    noise = {"eigenvalues": "j^-2", **law}
    terms = {"linear": "0.1*lap", "drift": "u - u^3", "diffusion": "0.5*cos(u)", "noise": noise}
    return ts.equation(boundary="neumann", **terms | keys)


def variogram(law, r):
    r = np.abs(r)
    if "hurst" in law:
        return r ** (2 * law["hurst"])
    return r + law["correlation_time"] * np.expm1(-r / law["correlation_time"])


def covariances(law, first, second):
    """Those of the increments between two lists of times."""
    return -np.diff(np.diff(variogram(law, first[:, None] - second), axis=0), axis=1) / 2


def doubles(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize("ratio", [1e-3, 0.09, 0.11, 1, 30])
def test_coloured_increments_have_their_exact_covariances(ratio):
    h = 0.5
    step = Coloured(doubles([h / ratio])).filter(h)
    z, *normals = torch.eye(6, dtype=torch.float64)
    increments = []
    for normal in normals:
        increments.append(step.increments(z, h**0.5 * normal))
        z = step.advanced(z, h**0.5 * normal)
    weights = torch.stack(increments).numpy()
    times = h * np.arange(6)
    true = covariances({"correlation_time": h / ratio}, times, times)
    np.testing.assert_allclose(weights @ weights.T, true, rtol=1e-7, atol=1e-14)


@pytest.mark.parametrize("hurst", [0.05, 0.35, 0.5, 0.75, 0.98])
@pytest.mark.parametrize("steps", [1, 5, 24])
def test_fractional_increments_have_their_exact_covariances(hurst, steps):
    brownian, extra = ((7 / steps) ** 0.5 * torch.eye(2 * steps).double()).chunk(2, -1)
    weights = Embedding(doubles(hurst), steps, 7.0)(brownian, extra).numpy()
    times = np.linspace(0, 7, steps + 1)
    true = covariances({"hurst": hurst}, times, times)
    np.testing.assert_allclose(weights.T @ weights, true, atol=1e-12)


@pytest.mark.parametrize("hurst", [0.2, 0.8])
def test_a_fractional_motion_goes_on_with_the_right_covariances(hurst):
    """Each row is what one normal adds to the past and to the future."""
    law = {"hurst": hurst}
    before = np.linspace(-1, 0, 101)
    after = np.linspace(0, 1.5, 51)
    roots = [linalg.cholesky(covariances(law, times, times)) for times in (before, after)]
    past, fresh = doubles(linalg.block_diag(*roots)).split([100, 50], -1)
    coarse, edges = fractional_past.coarsened(past, doubles(before))
    future = fresh + fractional_past.change_by_past(fresh, 0.03, coarse, edges, doubles(hurst))
    motion = torch.cat([past, future], -1).cumsum(-1).numpy()
    times = np.concatenate([before[1:], after[1:]]) + 1
    true = (variogram(law, times[:, None]) + variogram(law, times)) / 2
    true -= variogram(law, times[:, None] - times) / 2
    assert coarse.shape[-1] < 16
    np.testing.assert_allclose(future.T @ future, covariances(law, after, after), atol=1e-12)
    kept = np.round(100 * edges[1:].numpy()).astype(int) + 99
    np.testing.assert_allclose((motion.T @ motion)[kept, -1], true[kept, -1], atol=1e-12)
    # Between the kept times, the covariances across the restart are approximate.
    np.testing.assert_allclose(motion.T @ motion, true, atol=0.03)


@pytest.mark.parametrize("tau", [100, 1, 0.01])
@pytest.mark.parametrize("rate", [0.3, 100])
def test_coloured_noise_gives_each_mode_its_stationary_variance(tau, rate):
    noise = {"spectrum": "white", "correlation_time": tau}
    problem = ts.equation(boundary="periodic", linear=f"-{rate}*u", noise=noise, t_final=32)
    variance = final(problem, modes=101, steps=32, paths=300).square().mean().item()
    assert variance == pytest.approx(1 / (2 * rate * (1 + rate * tau)), rel=0.03)


@pytest.mark.parametrize("hurst", [0.35, 0.75])
@pytest.mark.parametrize("rate", [0.3, 100])
def test_fractional_noise_gives_each_mode_its_stationary_variance(hurst, rate):
    noise = {"spectrum": "white", "hurst": hurst}
    problem = ts.equation(boundary="periodic", linear=f"-{rate}*u", noise=noise, t_final=32)
    variance = final(problem, modes=101, steps=32, paths=300).square().mean().item()
    assert variance == pytest.approx(hurst * special.gamma(2 * hurst) * rate ** (-2 * hurst), 0.03)


def test_coloured_forcing_of_rossby_waves_at_steps_longer_than_its_memory():
    tau = 0.02
    problem = ts.equation(
        fields="w",
        boundary=["periodic"] * 2,
        length="2*pi",
        linear="-w - 3*dx(invlap(w))",
        diffusion=(2 * tau) ** 0.5,
        noise={"eigenvalues": "0.9 < k < 1.1", "correlation_time": tau},
        t_final=4,
    )
    rate = 1 + 1 / tau
    total = final(problem, modes=3, dt=0.25, paths=8000).square().sum((1, 2)).mean().item()
    assert total == pytest.approx(2 * rate / (rate**2 + 9) + 2 / rate, rel=0.025)


@pytest.mark.parametrize("scheme", [None, ts.Strang()])
def test_a_coloured_product_is_stratonovichs(scheme):
    noise = {"spectrum": "scalar", "correlation_time": 0.1}
    problem = ts.equation(boundary="neumann", diffusion="u", noise=noise, initial=1)
    ends = final(problem, scheme, modes=1, steps=16, paths=100_000)
    assert ends.mean().item() == pytest.approx(1.568316, abs=0.018)


@pytest.mark.parametrize("hurst", [0.35, 0.75])
def test_a_fractional_product_is_the_exponential_of_the_motion(hurst):
    keys = {"boundary": "neumann", "noise": {"spectrum": "scalar", "hurst": hurst}}
    motion = final(ts.equation(**keys), modes=1, steps=4, paths=16)
    product = final(ts.equation(**keys, diffusion="u", initial=1), modes=1, steps=512, paths=16)
    torch.testing.assert_close(product, motion.exp(), rtol=2e-3, atol=0)


@pytest.mark.parametrize("tau", [0.0, 1e-3, 0.1])
def test_long_steps_give_a_rough_product_its_mean(tau):
    """To second order in σ, the mean logarithm is σ² Σ ∫∫ e^{λ(s − r)} C(s − r) over λ < 0."""
    noise = {"spectrum": "white", "correlation_time": tau}
    problem = ts.equation(boundary="periodic", diffusion="0.1*u", noise=noise, initial=1, t_final=4)
    rates = (2 * np.pi * ((np.arange(1, 9) + 1) // 2)) ** 2
    decay = (rates + 1 / max(tau, 1e-12)) * 4
    true = 0.01 * np.sum(2 / (1 + rates * tau) * (1 + np.expm1(-decay) / decay))
    normals = torch.randn(2000, 64, 9, generator=torch.Generator().manual_seed(0)).double()
    increments = torch.cat([normals, -normals]) / 4
    logs = final(problem, modes=9, steps=64, increments=increments)[:, 0].log()
    assert logs.mean().item() == pytest.approx(true, rel=0.1)


def test_the_white_limits_are_the_seeds_brownian_motions():
    white = final(integral_of_noise({}), modes=5, steps=12, paths=3)
    for law in ({"correlation_time": 0}, {"hurst": 0.5}):
        torch.testing.assert_close(final(integral_of_noise(law), modes=5, steps=12, paths=3), white)


@both_laws
def test_a_path_is_the_same_in_any_batch_with_any_engine_and_any_noise_modes(law):
    problem = reaction(law)
    whole = ts.solve(problem, modes=8, steps=24, paths=5, compile=True)
    alone = final(problem, modes=8, steps=24, paths=range(3, 4), compile=False)
    assert whole.compiled
    torch.testing.assert_close(alone[0], whole.coefficients[3, -1])
    few, many = (final(integral_of_noise(law), modes=n, steps=6) for n in (3, 7))
    torch.testing.assert_close(many[:, :3], few)


def test_one_coloured_field_fuses():
    noise = {"spectrum": "white", **COLOURED}
    problem = ts.equation(boundary=["periodic"] * 2, drift="-u^3", noise=noise, t_final=0.1)
    fused = ts.solve(problem, modes=32, steps=8, compile=True)
    assert fused.compiled
    eager = final(problem, modes=32, steps=8, compile=False)
    torch.testing.assert_close(fused.coefficients[:, -1], eager)


@both_laws
def test_the_levels_of_a_study_share_their_noise(law):
    study = ts.convergence_study(reaction(law), modes=4, steps=[16, 32, 64], paths=64)
    errors = [row.error for row in study.results]
    assert math.log2(errors[0] / errors[2]) / 2 == pytest.approx(1, abs=0.2)


@both_laws
def test_a_saved_solution_goes_on_with_the_memory_of_its_noise(law, tmp_path):
    sizes = {"modes": 51, "paths": 400}
    ts.solve(integral_of_noise(law, t_final=0.5), steps=8, **sizes).save(tmp_path / "first.npz")
    first = ts.load(tmp_path / "first.npz")
    second = ts.solve(integral_of_noise(law, t_final=0.7), steps=3, start=first, seed=1, **sizes)
    second = pickle.loads(pickle.dumps(second))
    third = ts.solve(integral_of_noise(law), steps=5, start=second, **sizes)
    # With fresh noise in each run, these would be 30% too small.
    variance = third.coefficients[:, -1].square().mean().item()
    assert variance == pytest.approx(variogram(law, 1.0), rel=0.03)


@both_laws
def test_a_run_that_stops_some_paths_goes_on_from_its_last_saved_time(law):
    plain = ts.solve(integral_of_noise(law), modes=3, steps=8, paths=4, save_at=[0.5])
    watched = ts.solve(
        integral_of_noise(law), modes=3, steps=8, paths=4, save_at=[0.5], stop="u > 99"
    )
    ends = [final(integral_of_noise(law), modes=3, steps=4, start=s) for s in (plain, watched)]
    torch.testing.assert_close(*ends)


@both_laws
def test_a_dataset_stores_the_integral_of_the_noise(law):
    data = ts.ml.SPDEDataset(integral_of_noise(law), samples=2, modes=5, steps=12, saves=3)
    batch = data.batch([0, 1])
    torch.testing.assert_close(batch["noise"], batch["solution"])


@both_laws
def test_an_estimate_is_near_the_true_error(law):
    problem = ts.equation(noise={"spectrum": "white", **law})
    rates = (np.pi * np.arange(9, 10**5)) ** 2
    tail = 1 / (2 * rates * (1 + 0.3 * rates))
    if "hurst" in law:
        tail = 0.75 * special.gamma(1.5) * rates**-1.5
    found = ts.estimate_errors(problem, modes=8, steps=64, paths=16)
    assert found.modes == pytest.approx(tail.sum() ** 0.5, rel=0.15)


@pytest.mark.parametrize("key", ["correlation_time", "hurst"])
@pytest.mark.parametrize("compile", [False, True])
def test_gradients_reach_the_memorys_parameter(key, compile):
    def ends(value):
        problem = reaction({key: "1.5*a"}, parameters={"a": value})
        return final(problem, modes=3, steps=8, paths=2, compile=compile)

    assert torch.autograd.gradcheck(ends, doubles(0.4).requires_grad_(), fast_mode=True)


@pytest.mark.few_steps
def test_gradients_reach_a_linear_part_that_couples_fields():
    def ends(speed):
        problem = ts.equation(
            fields=["u", "v"],
            parameters={"c": speed},
            linear={"u": "v", "v": "c*lap(u) - v"},
            diffusion={"v": 1},
            noise={"eigenvalues": "j^-4", **COLOURED},
        )
        return final(problem, modes=3, steps=16, compile=False)

    assert torch.autograd.gradcheck(ends, doubles(0.7).requires_grad_(), fast_mode=True)


@both_laws
def test_each_path_and_each_field_may_have_its_own_parameter(law):
    ((key, value),) = law.items()
    column = doubles([[value], [0.6], [0.9]])
    noises = {"u": {"spectrum": "white", key: "a"}, "v": "white"}
    keys = {"fields": ["u", "v"], "linear": {"u": "lap(u)", "v": "lap(v)"}, "noise": noises}
    together = final(ts.equation(**keys, parameters={"a": column}), modes=3, steps=8, paths=3)
    alone = final(ts.equation(**keys, parameters={"a": 0.6}), modes=3, steps=8, paths=range(1, 2))
    white = final(ts.equation(**keys | {"noise": "white"}), modes=3, steps=8, paths=3)
    torch.testing.assert_close(together[1], alone[0])
    torch.testing.assert_close(together[:, 1], white[:, 1])


def test_variances_that_long_steps_miss_in_coupled_fields_are_warned_of():
    problem = ts.equation(
        fields=["u", "v"],
        boundary="neumann",
        linear={"u": "v", "v": "-900*u - 6*v"},
        diffusion={"v": 1},
        noise={"spectrum": "scalar", "correlation_time": 1},
        t_final=4,
    )
    with pytest.warns(ts.SPDEWarning, match="misses the covariances"):
        ts.solve(problem, modes=1, dt=0.1)
    ts.solve(problem, modes=1, dt=0.005)


@pytest.mark.parametrize(
    ("keys", "scheme", "message"),
    [
        ({"noise": {"spectrum": "white", "hurst": 1}}, None, "hurst=1 is not valid"),
        ({"noise": {"spectrum": "white", "correlation_time": -1}}, None, "at least 0"),
        ({"noise": {"spectrum": "white", **COLOURED, **FRACTIONAL}}, None, "Leave one of them out"),
        ({"noise": COLOURED}, None, "add spectrum: white"),
        ({}, ts.DFMM(), "follows Itô's calculus"),
        ({}, ts.ExponentialEuler(), "use WongZakai or Strang"),
        ({"diffusion": 1}, ts.ExponentialEuler(exact_convolution=True), "integrals of white noise"),
        ({"noise": "white"}, ts.WongZakai(), "white in time"),
        ({"noise": {"spectrum": "scalar", "hurst": 0.2}}, None, "too rough"),
        ({"diffusion": 1, "drift": "-wick(u^3)"}, None, "wick needs noise that is white in time"),
        (
            {"fields": ["u", "v"], "noise": {"u": {"spectrum": "white", **COLOURED}, "v": "white"}},
            None,
            "Set calculus: stratonovich",
        ),
    ],
)
def test_what_would_be_wrong_is_refused(keys, scheme, message):
    with pytest.raises(ts.InputError, match=message):
        ts.solve(reaction(COLOURED, **keys), scheme, modes=4, steps=8)


@both_laws
def test_the_command_takes_the_default_scheme_and_goes_on_as_start_does(law, tmp_path):
    keys = {"boundary": "neumann", "diffusion": "u/4", "initial": 1}
    keys["noise"] = {"spectrum": "scalar", **law}
    sizes = {"modes": 2, "dt": 0.125, "paths": 2}
    task = {"name": "simulate", "estimate_errors": False, "saves": 1}
    config = tmp_path / "memory.yaml"
    config.write_text(json.dumps({"problem": keys, "task": task, **sizes}))
    later = ts.equation(**keys, t_final=2)
    expected = final(later, **sizes, start=ts.solve(ts.equation(**keys), **sizes))

    command(f"config={config}", f"output_dir={tmp_path / 'out'}")
    kept = ts.load(tmp_path / "out").solution
    assert kept.scheme == "WongZakai()"
    torch.testing.assert_close(final(later, **sizes, start=kept), expected)
    command(f"config={config}", f"output_dir={tmp_path / 'out'}", "problem.t_final=2")
    torch.testing.assert_close(ts.load(tmp_path / "out").solution.coefficients[:, -1], expected)


@pytest.mark.own_noise
@both_laws
def test_the_noise_of_a_seed_and_a_stored_solution_stay_as_they_were(law):
    (key,) = law
    pinned = json.loads((STORED / "noise.json").read_text())
    assert pinned["format"] == MEMORY_FORMAT
    first = ts.solve(integral_of_noise(law), modes=3, steps=6, paths=2, seed=7, save_every=1)
    torch.testing.assert_close(
        first.coefficients, doubles(pinned[key]["first"]), rtol=0, atol=1e-12
    )
    stored = ts.load(STORED / f"{key}.npz")
    later = final(integral_of_noise(law, t_final=2), modes=3, steps=4, start=stored)
    torch.testing.assert_close(later, doubles(pinned[key]["later"]), rtol=0, atol=1e-12)
