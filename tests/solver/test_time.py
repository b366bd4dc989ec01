"""dt, saved times, continuing, stopping and failing paths."""

import math

import numpy as np
import pytest
import torch
from helpers import equation

import torchspde as ts
from torchspde._noise.threefry import signed, threefry

EULER = ts.ExponentialEuler()
ENGINES = pytest.mark.parametrize("compile", [False, True])


def brownian(t_final, drift=None, sigma=1.0):
    noise = ts.AdditiveDiffusion(sigma), ts.ScalarWiener()
    return ts.SPDE(ts.Periodic(), ts.Laplacian(), drift, *noise, t_final=t_final)


@ENGINES
def test_dt_and_save_at_are_other_spellings(compile):
    problem, options = equation(t_final=0.7), {"modes": 5, "paths": 3, "compile": compile}
    whole = ts.solve(problem, ts.DFMM(), steps=70, save_every=1, **options)
    some = ts.solve(problem, ts.DFMM(), dt=0.01, save_at=[0.07, 0.25, 0.5], **options)
    assert some.times.tolist() == pytest.approx([0.07, 0.25, 0.5], abs=1e-15)
    torch.testing.assert_close(some.coefficients, whole.coefficients[:, [7, 25, 50]])
    frames = ts.solve(problem, EULER, dt=0.0035, save_at=torch.linspace(0, 0.7, 101), **options)
    assert frames.times.tolist() == pytest.approx(np.linspace(0, 0.7, 101))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either steps or dt"),
        ({"steps": 4, "dt": 0.25}, "either steps or dt"),
        ({"dt": 0.3}, "nearest that does is dt=0.3333333333, which is steps=3"),
        ({"dt": 1e-30}, "at most"),
        ({"dt": 0.1, "save_at": [0.25]}, "between two steps"),
        ({"dt": 0.1, "save_at": [0.5, 2]}, "t = 2, outside"),
        ({"dt": 0.1, "save_at": [0.5, 0.2]}, "rising"),
        ({"dt": 0.1, "save_at": "end"}, "list of times"),
        ({"dt": 0.1, "save_at": [1], "save_every": 2}, "not both"),
        ({"dt": 0.1, "start": 1.0}, "give a Solution"),
        ({"dt": 0.1, "on_failure": "ignore"}, "raise, mask"),
        ({"dt": 0.1, "paths": 4, "stop": lambda u: u.max() > 1}, "True or False for each"),
        ({"dt": 0.1, "paths": 4, "stop": lambda u: u > 1}, "True or False for each"),
        ({"dt": 0.1, "paths": 4, "stop": lambda u: u.amax(-1) - 1}, "True or False for each"),
    ],
)
def test_bad_times(options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.solve(equation(), EULER, modes=4, **options)


@ENGINES
def test_a_continuation_has_its_clock_and_fresh_noise(compile):
    options = {"modes": 1, "dt": 1 / 64, "compile": compile}
    first = ts.solve(brownian(1.0), EULER, paths=4000, seed=7, **options)
    second = ts.solve(brownian(2.0), EULER, start=first, **options)
    third = ts.solve(brownian(3.0), EULER, start=second, **options | {"dt": 1 / 32})
    assert second.times.tolist() == [1, 2]
    legs = torch.cat([s.coefficients.diff(dim=1)[:, 0] for s in (first, second, third)], 1)
    torch.testing.assert_close(legs.T.cov(), torch.eye(3).double(), rtol=0, atol=0.08)
    ramp = ts.PointwiseDrift(lambda t, u: t + 0 * u)
    first = ts.solve(brownian(1.0, ramp, 0.0), EULER, **options)
    end = ts.solve(brownian(2.0, ramp, 0.0), EULER, start=first, **options).coefficients[0, -1]
    assert end.item() == pytest.approx(2 - 1 / 64)


@ENGINES
@pytest.mark.parametrize("dt", [0.01, 0.2])
def test_two_continuations_equal_one(compile, dt):
    def go(t_final, **options):
        problem = equation(t_final=t_final, drift=ts.PointwiseDrift(lambda t, u: t - u))
        return ts.solve(problem, ts.DFMM(), **{"modes": 5, "dt": dt, "compile": compile} | options)

    first = go(0.3, dt=0.1, paths=range(4, 40, 3), seed=5)
    at_once, in_two = go(1.3, start=first), go(1.3, start=go(0.7, start=first, compile=False))
    torch.testing.assert_close(
        in_two.coefficients[:, -1], at_once.coefficients[:, -1], rtol=0, atol=1e-13
    )
    one = go(1.3, start=first, paths=range(10, 11))
    torch.testing.assert_close(one.coefficients[0], at_once.coefficients[2], rtol=0, atol=1e-13)


def test_a_continuations_noise_follows_the_documented_format():
    first = ts.solve(brownian(1.0), EULER, modes=1, steps=1, paths=range(3, 4), seed=9)
    ours = ts.solve(brownian(1.25), EULER, modes=1, steps=1, start=first).coefficients.diff(dim=1)
    key, counter = [9, 0, 0x3E800000, 256 * 3], [3, 0, 0, 1]
    a, _, _, b = map(
        int, threefry(*([torch.tensor(signed(w)).int() for w in ws] for ws in (key, counter)))
    )
    normal = math.sqrt(-2 * math.log((a % 2**31 | 1) / 2**31)) * math.cos(math.pi * b / 2**31)
    assert ours.item() == pytest.approx(0.5 * normal, abs=1e-14)


def test_what_a_continuation_refuses_and_one_path_that_branches():
    one, three = (ts.solve(brownian(1.0), EULER, modes=1, steps=2, paths=n) for n in (1, 3))
    for problem, options, message in (
        (brownian(1.0), {}, "make it later"),
        (equation(t_final=2.0, basis=ts.Dirichlet(2.0)), {}, "another region"),
        (brownian(2.0), {"paths": 5}, "not all of"),
        (brownian(2.0), {"initial": 0.0}, "not both"),
    ):
        with pytest.raises(ts.InputError, match=message):
            ts.solve(problem, EULER, modes=1, steps=2, start=three, **options)
    start, end = (
        ts.solve(brownian(2.0), EULER, modes=3, steps=2, start=one, paths=5).values([0.0]).unbind(1)
    )
    assert start.std() == 0 < end.std()


def test_the_mean_exit_time_of_a_brownian_motion():
    solution = ts.solve(
        brownian(8.0),
        EULER,
        modes=1,
        dt=0.002,
        paths=4000,
        stop=lambda t, x, u: u.abs().amax(-1) >= 1,
    )
    times = solution.stop_times[solution.stop_times.isfinite()]
    # Watching at intervals moves each wall out by 0.5826·√dt.
    assert solution.compiled and len(times) > 3990
    assert times.mean().item() == pytest.approx((1 + 0.5826 * 0.002**0.5) ** 2, abs=0.04)


@ENGINES
@pytest.mark.parametrize("quadrature", ["galerkin", "collocation"])
def test_a_stopped_path_keeps_its_first_value_past_the_condition(compile, quadrature):
    options = {"modes": 5, "steps": 40, "paths": 20, "compile": compile, "quadrature": quadrature}
    free = ts.solve(equation(), ts.DFMM(), save_every=1, **options)
    past = free.values(ts.Dirichlet().grid_for(5, quadrature).points).amax(-1) > 0.8
    step = torch.where(past.any(1), past.double().argmax(1), 40)
    held = ts.solve(equation(), ts.DFMM(), stop=lambda u: u.amax(-1) > 0.8, **options)
    assert 0 < past.any(1).sum() < 20
    torch.testing.assert_close(
        held.stop_times, torch.where(past.any(1), step.double() / 40, math.inf)
    )
    torch.testing.assert_close(held.coefficients[:, -1], free.coefficients[range(20), step])
    early = ts.solve(
        equation(), ts.DFMM(), stop=lambda u: u.amax(-1) > 0.8, save_at=[0.1], **options
    )
    assert early.times.tolist() == [0.1] and torch.equal(early.stop_times, held.stop_times)
    later = ts.solve(equation(t_final=2.0), ts.DFMM(), start=held, **options)
    assert torch.equal(later.stop_times, held.stop_times)
    assert (later.coefficients.diff(dim=1).abs().amax((1, 2)) < 1e-14).tolist() == past.any(
        1
    ).tolist()


def test_a_condition_that_holds_at_the_start_and_a_threshold_for_each_path():
    ramp, levels = brownian(1.0, ts.AffineDrift(1.0), 0.0), torch.tensor([-1, 0.25, 0.55, 2])
    solution = ts.solve(ramp, EULER, modes=1, steps=10, paths=4, stop=lambda u: u[:, 0] > levels)
    assert solution.stop_times.tolist() == pytest.approx([0, 0.3, 0.6, math.inf])


@ENGINES
def test_masking_keeps_the_paths_that_survive(compile):
    problem = brownian(4.0, ts.PointwiseDrift(lambda u: u * u - 2 * u), 0.8)
    options = {"modes": 1, "steps": 400, "compile": compile, "on_failure": "mask"}
    solution = ts.solve(problem, EULER, paths=1000, save_every=100, **options)
    u = np.zeros(1000)
    with np.errstate(all="ignore"):
        for dw in (
            ts.BrownianPath(0).increments(paths=1000, noise_modes=1, steps=400, t_final=4)[..., 0].T
        ):
            u = u + (u * u - 2 * u) * 0.01 + 0.8 * dw.numpy()
    assert (
        2 < solution.failed.sum() < 100 and solution.failed.tolist() == (~np.isfinite(u)).tolist()
    )
    np.testing.assert_allclose(
        solution.coefficients[:, -1, 0], np.where(np.isfinite(u), u, np.nan), rtol=1e-6
    )
    assert solution.coefficients[solution.failed, 0].isfinite().all()
    problem.t_final = 5.0
    assert ts.solve(problem, EULER, start=solution, **options).failed[solution.failed].all()
    with pytest.raises(ts.InputError, match="have failed"):
        ts.solve(problem, EULER, modes=1, steps=4, start=solution)


@ENGINES
def test_gradients_pass_through_a_continuation_and_a_stop(compile):
    rate = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    options = {"modes": 1, "dt": 0.01, "compile": compile}
    first, longer = (brownian(t, ts.AffineDrift(rate), 0.0) for t in (1.0, 3.0))
    end = ts.solve(
        longer,
        EULER,
        start=ts.solve(first, EULER, **options),
        stop=lambda u: u[:, 0] > 0.752,
        **options,
    )
    assert torch.autograd.grad(end.coefficients[0, -1], rate)[0].item() == pytest.approx(1.51)


def test_a_burn_in_drops_the_first_frames():
    sizes = {"samples": 3, "modes": 6, "precision": "float64"}
    whole = ts.ml.SPDEDataset(equation(), ts.DFMM(), steps=80, saves=20, **sizes).batch(range(3))
    late = ts.ml.SPDEDataset(equation(), ts.DFMM(), dt=1 / 80, saves=4, burn_in=0.6, **sizes)
    batch = late.batch(range(3))
    assert late.times.tolist() == pytest.approx([0.6, 0.7, 0.8, 0.9, 1])
    torch.testing.assert_close(batch["solution"], whole["solution"][:, 12::2])
    torch.testing.assert_close(batch["initial"], whole["solution"][:, 12])
    torch.testing.assert_close(batch["noise"], whole["noise"][:, 12::2] - whole["noise"][:, 12:13])
    with pytest.raises(ts.InputError, match="leaves 32 steps, which saves=5 must divide"):
        ts.ml.SPDEDataset(equation(), ts.DFMM(), steps=80, saves=5, burn_in=0.6, **sizes)


def test_a_condition_may_be_a_formula():
    ramp = ts.equation(boundary="neumann", drift=1)
    solution = ts.solve(ramp, EULER, modes=2, steps=10, paths=3, stop="u > 0.45")
    assert solution.stop_times.tolist() == pytest.approx([0.5] * 3)


def test_a_start_with_its_fields_in_another_order_is_refused():
    first = ts.solve(ts.equation(fields=["u", "v"]), EULER, modes=1, steps=1)
    with pytest.raises(ts.InputError, match="same order"):
        ts.solve(ts.equation(fields=["v", "u"], t_final=2), EULER, modes=1, steps=1, start=first)


@pytest.mark.parametrize("compile", [False, True])
def test_a_failed_path_leaves_the_gradient_of_the_others(compile):
    rate = torch.nn.Parameter(torch.tensor(1.0, dtype=torch.float64))
    parameters = {"rate": rate, "c": torch.tensor([[0.1], [50.0], [0.1]], dtype=torch.float64)}
    problem = ts.equation(boundary="periodic", parameters=parameters, drift="rate*u^2", initial="c")
    solution = ts.solve(
        problem, EULER, modes=1, dt=0.002, paths=3, on_failure="mask", compile=compile
    )
    assert solution.failed.tolist() == [False, True, False] and solution.stop_times.isinf().all()
    solution.coefficients[0, -1, 0].backward()
    # u = c/(1 − rate·c·t)
    assert rate.grad.item() == pytest.approx(0.1**2 / 0.9**2, rel=1e-3)


def test_saved_times_are_the_decimals_that_were_asked_for():
    asked = [0.1, 0.3, 0.7, 2.9]
    solution = ts.solve(ts.equation(t_final=3), EULER, modes=1, dt=0.1, save_at=asked)
    assert solution.times.tolist() == asked


@pytest.mark.parametrize("compile", [False, True])
def test_a_stop_formula_takes_derivatives(compile):
    """u = exp(a·t)·sin(2πx), whose slope passes 9 at t = log(9/2π)/a."""
    rates = torch.tensor([[0.1], [1.0], [2.0]])
    problem = ts.equation(
        boundary="periodic", parameters={"a": rates}, linear="a", initial="sin(2*pi*x)"
    )
    options = {"modes": 9, "steps": 100, "paths": 3, "compile": compile}
    solution = ts.solve(problem, ts.ExponentialEuler(), stop="abs(dx(u)) > 9", **options)
    assert solution.compiled == compile
    assert solution.stop_times.tolist() == pytest.approx([torch.inf, 0.36, 0.18])
