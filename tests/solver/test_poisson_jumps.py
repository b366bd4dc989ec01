"""Jumps at the events of Poisson clocks, against closed forms on the same events."""

import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import linalg, stats

import torchspde as ts

HALF = {"rate": 2, "size": "u/2"}
STORED = Path(__file__).parents[1] / "stored" / "events-1.json"


def free(**keys):
    """An equation whose constant mode is the value of u."""
    return ts.equation(**{"boundary": "neumann", "initial": 1} | keys)


def final(problem, modes=1, **options):
    options = {"compile": False} | options
    return ts.solve(problem, modes=modes, **options).coefficients[:, -1]


def summed(events, values, paths):
    """For each path, the sum of some values of its events."""
    values = torch.as_tensor(values, dtype=torch.float64)
    values = values.expand(len(events.path)) if values.dim() == 0 else values
    return values.new_zeros(paths, *values.shape[1:]).index_add(0, events.path, values)


def counts(problem, paths, seed=0):
    return summed(ts.jump_events(problem, paths=paths, seed=seed), 1.0, paths)[:, None]


def close(found, wanted, tolerance=1e-11):
    torch.testing.assert_close(found, wanted, rtol=tolerance, atol=tolerance)


# The events


def test_the_events_of_a_seed_never_change():
    stored = json.loads(STORED.read_text())
    problem = ts.equation(**stored["equation"])
    events = ts.jump_events(problem, paths=range(*stored["paths"]), seed=stored["seed"])
    for name, column in events._asdict().items():
        np.testing.assert_allclose(column, stored["events"][name], rtol=1e-13)


@pytest.mark.parametrize("rate", [3e-9, 1.41, 1.42, 7e8])
def test_events_are_poisson_in_any_units(rate):
    problem = free(jumps={"rate": rate, "size": 1}, t_final=2.5 / rate)
    events = ts.jump_events(problem, paths=8000)
    number = summed(events, 1.0, 8000)
    assert number.mean() == pytest.approx(2.5, abs=0.06)
    assert number.var() == pytest.approx(2.5, abs=0.15)
    uniforms = [events.time * rate / 2.5, events.uniform, stats.norm.cdf(events.normal)]
    uniforms = np.stack([*uniforms, events.point[:, 0]])
    assert min(stats.kstest(each, "uniform").pvalue for each in uniforms) > 1e-3
    assert abs(np.corrcoef(uniforms) - np.eye(4)).max() < 0.03


@pytest.mark.parametrize(
    ("domain", "statistic", "mean"),
    [
        ({"mesh": "disc"}, lambda p: p.square().sum(1), 0.5),
        ({"sphere": 2}, lambda p: p[:, 1].sin() ** 2, 1 / 3),
        ([[-1, 0], [2, 5]], lambda p: p.prod(1), -1.75),
    ],
)
def test_points_are_uniform_in_area(domain, statistic, mean):
    problem = ts.equation(domain=domain, jumps={"rate": 2e4, "size": 1})
    assert statistic(ts.jump_events(problem).point).mean() == pytest.approx(mean, rel=0.02)


# Right values


def test_the_mean_grows_to_e():
    problem = free(jumps=HALF)
    u = final(problem, steps=5, paths=20000)
    close(u, 1.5 ** counts(problem, 20000))
    assert u.mean() == pytest.approx(math.e, abs=0.05)


def test_stationary_cumulants_at_long_steps():
    problem = free(linear=-2, t_final=8, initial=0, jumps={"rate": 3, "size": "-log(uniform)"})
    u = final(problem, steps=2, paths=20000)[:, 0].numpy()
    for n, tolerance in [(1, 0.02), (2, 0.05), (3, 0.12)]:
        assert stats.kstat(u, n) == pytest.approx(3 * math.factorial(n) / (2 * n), rel=tolerance)


@pytest.mark.parametrize(
    "keys",
    [{"linear": -3}, {"drift": "-3*u"}, {"diffusion": "u", "noise": "scalar"}],
)
def test_a_jump_that_commutes_with_the_step_is_exact(keys):
    problem = free(jumps={"rate": 20, "size": "u*normal/4"}, **keys)
    events = ts.jump_events(problem, paths=6)
    factors = summed(events, (1 + events.normal / 4).log(), 6).exp()[:, None]
    close(final(problem, steps=16, paths=6), factors * final(free(**keys), steps=16, paths=6))


@pytest.mark.parametrize("scheme", [None, ts.LinearImplicitEuler(), ts.DFMM()])
def test_shot_noise_is_exact_in_stiff_modes(scheme):
    problem = ts.equation(jumps={"rate": 30, "size": "t*normal*delta(x - x0)"})
    events = ts.jump_events(problem, paths=3)
    k = math.pi * torch.arange(1, 13, dtype=torch.float64)
    left = (-(k**2) * (1 - events.time[:, None])).exp() * 2**0.5 * (k * events.point).sin()
    wanted = summed(events, (events.time * events.normal)[:, None] * left, 3)
    close(final(problem, 12, scheme=scheme, steps=1, paths=3), wanted)


@pytest.mark.parametrize(
    "keys",
    [
        {"boundary": "periodic", "linear": "0.01*lap(u) - dx(u)"},
        {"linear": "0.1*lap(u) - dx(u)"},
        {"boundary": "periodic", "linear": "0.01*lap", "quadrature": "collocation"},
    ],
)
def test_jumps_go_in_turn_under_any_linear_part(keys):
    keys = dict(keys)
    options = {"quadrature": keys.pop("quadrature", "galerkin"), "scheme": ts.ExponentialEuler()}
    start = torch.linspace(1, 0.2, 7, dtype=torch.float64)
    clocks = [{"rate": 4, "size": "-u*uniform"}, {"rate": 3, "size": "t"}]
    problem = ts.equation(**keys, jumps=clocks, initial=ts.Coefficients(start))
    brief = ts.equation(**keys, t_final=0.01, initial=ts.Coefficients(torch.eye(7)))
    A = linalg.logm(final(brief, 7, steps=1, paths=7, **options).numpy().T) / 0.01
    constant = ts.equation(**keys, jumps={"rate": 2e9, "size": "1 + 0*t"}, t_final=1e-9)
    one = (
        final(constant, 7, steps=1, paths=9, **options).sum(0) / counts(constant, 9).sum()
    ).numpy()

    y = start.numpy()
    now = 0.0
    events = ts.jump_events(problem)
    for clock, time, uniform in zip(
        events.clock, events.time.numpy(), events.uniform.numpy(), strict=True
    ):
        y = linalg.expm(A * (time - now)) @ y
        y = y + (time * one if clock else -y * uniform)
        now = time
    assert len(set(events.clock.tolist())) == 2
    wanted = torch.tensor(linalg.expm(A * (1 - now)) @ y)
    close(final(problem, 7, steps=2, **options)[0], wanted, 1e-6)


def test_a_jump_sees_the_walls_and_the_balance_of_a_source():
    keys = {"boundary": {"value": 2}, "linear": "lap(u) - 4000*u", "drift": 8000, "initial": 2}
    problem = ts.equation(**keys, jumps={"rate": 3000, "size": "u - 2"}, t_final=0.05)
    values = ts.solve(problem, modes=8, steps=2, compile=False).values([0.3])
    close(values, torch.full_like(values, 2.0), 1e-9)


@pytest.mark.parametrize(
    ("keys", "size", "order"),
    [
        ({}, "cos(u)", 1.0),
        ({"diffusion": "u/2", "noise": "scalar"}, "-u*uniform", 1.0),
        ({"diffusion": "u/2", "noise": "scalar"}, "normal", 0.5),
    ],
)
def test_the_strong_order_is_the_stated_one(keys, size, order):
    problem = free(drift="0.2*sin(u)", jumps={"rate": 2, "size": size}, **keys)
    scheme = ts.ExponentialMilstein()
    fine, *others = (final(problem, scheme=scheme, steps=m, paths=150) for m in (256, 32, 4))
    small, large = ((each - fine).square().mean().sqrt() for each in others)
    assert scheme.order_on(problem) == order
    assert math.log(large / small, 8) == pytest.approx(order, abs=0.2)


def test_a_narrow_bump_keeps_its_mass_or_is_warned_of():
    def bump(width):
        size = f"exp(-(x - x0)^2/(2*{width}^2))/sqrt(2*pi)/{width}"
        return free(initial=0, jumps={"rate": 3, "size": size})

    close(final(bump(1e-3), 8, steps=1, paths=5)[:, :1], counts(bump(1e-3), 5), 3e-3)
    with pytest.warns(ts.SPDEWarning, match="size of a jump has a feature"):
        final(bump(1e-6), 8, steps=1)


def test_a_bump_wraps_round_a_circle():
    jumps = {"rate": 9, "size": "exp(-(x0 - x)^2/0.01)/sqrt(0.01*pi)"}
    problem = ts.equation(boundary="periodic", jumps=jumps)
    close(final(problem, 15, steps=1, paths=5)[:, :1], counts(problem, 5), 1e-6)


def test_a_drift_that_answers_too_late_is_warned_of():
    with pytest.warns(ts.SPDEWarning, match="answers a jump"):
        final(free(drift="-u^3", initial=0, jumps={"rate": 1, "size": 4}), steps=32, paths=8)


# The same events, however they are solved


def noisy(**keys):
    jumps = [{"rate": 3, "size": "-u*uniform/2"}, {"rate": 2, "size": "delta(x - x0)/9"}]
    return free(linear="0.1*lap", noise="white", diffusion=0.1, jumps=jumps, **keys)


def test_paths_do_not_depend_on_the_batch_the_frames_or_the_engine():
    whole = ts.solve(noisy(), modes=4, steps=12, paths=20, save_every=3, compile=True)
    assert whole.compiled
    some = ts.solve(noisy(), modes=4, steps=12, paths=range(5, 20, 7), save_every=1, compile=False)
    close(some.coefficients[:, ::3], whole.coefficients[5::7])


def test_batches_of_a_fused_run_have_their_own_noise(monkeypatch):
    monkeypatch.setattr("torchspde._engines.jumping._MOST_MOTIONS", 32)
    options = {"modes": 4, "steps": 12, "paths": 20}
    close(final(noisy(), compile=True, **options), final(noisy(), **options))


def test_a_run_goes_on_with_the_later_events():
    early = ts.solve(free(jumps=HALF, t_final=0.4), modes=1, steps=3, paths=500, seed=5)
    close(final(free(jumps=HALF), steps=2, start=early), 1.5 ** counts(free(jumps=HALF), 500, 5))
    for rate in (1, 2.2):
        later = final(free(jumps=HALF | {"rate": rate}), steps=2, start=early)
        first = early.coefficients[:, -1]
        both = torch.cat([first, later / first], 1).log() / math.log(1.5)
        assert both[:, 1].mean() == pytest.approx(0.6 * rate, abs=0.15)
        assert abs(both.T.corrcoef()[0, 1]) < 0.15


def test_each_path_may_have_its_own_rate_and_size():
    rate = torch.tensor([[0.0], [40.0], [3.0]], dtype=torch.float64)
    problem = free(parameters={"r": rate}, linear="-r/10", jumps={"rate": "2*r", "size": "u*r/99"})
    number = counts(problem, 3)
    assert number[0] == 0 and 50 < number[1] < 110
    wanted = (-rate / 10).exp() * (1 + rate / 99) ** number
    close(final(problem, steps=4, paths=3), wanted)


def test_paths_stop_and_fail_at_a_jump():
    problem = free(jumps=HALF)
    solution = ts.solve(problem, modes=1, steps=50, paths=12, stop="u > 1.2", compile=False)
    events = ts.jump_events(problem, paths=12)
    first = torch.full((12,), math.inf).double().scatter_reduce(0, events.path, events.time, "amin")
    close(solution.stop_times, (50 * first).ceil() / 50)
    assert solution.coefficients[:, -1].max() <= 2.25

    broken = free(jumps={"rate": 2, "size": "log(uniform - 0.3)"})
    failed = summed(events, (events.uniform < 0.3).double(), 12) > 0
    assert torch.equal(
        ts.solve(broken, modes=1, steps=4, paths=12, on_failure="mask").failed, failed
    )
    with pytest.raises(ts.NonFiniteError):
        final(broken, steps=4, paths=12)


def test_parts_agree_with_formulas_and_survive_a_pickle():
    def size(x0, u, t, x, normal):
        return u * normal * t * torch.cos(x - x0)

    clocks = [ts.Jumps(3, size), ts.Jumps(1, 0.5)]
    parts = ts.SPDE(ts.Neumann(), ts.Laplacian(), initial=1.0, jumps=clocks)
    typed = [{"rate": 3, "size": "u*normal*t*wave"}, {"rate": 1, "size": 0.5}]
    formulas = pickle.loads(pickle.dumps(free(define={"wave": "cos(x - x0)"}, jumps=typed)))
    close(final(parts, 6, steps=3, paths=4), final(formulas, 6, steps=3, paths=4), 1e-9)
    assert "rate 3, size u*normal*t*wave" in str(formulas)
    assert "rate 1, size 0.5" in str(parts)


def test_the_users_own_names_keep_their_meaning():
    keys = {
        "fields": ["normal", "v"],
        "parameters": {"uniform": 2, "x0": 3},
        "initial": {"normal": 5},
    }
    problem = free(**keys, jumps={"rate": 2, "size": {"v": "normal*uniform*x0"}})
    close(final(problem, steps=1, paths=4)[:, 1], 30 * counts(problem, 4))


def test_jumps_keep_to_the_bounds_or_say_so():
    keys = {"bounds": [0, 1], "initial": "x < 0.5", "linear": "0.01*lap"}
    problem = free(**keys, jumps={"rate": 9, "size": "(1 - u)*uniform"})
    events = ts.jump_events(problem, paths=3)
    values = ts.solve(problem, modes=8, steps=4, paths=3, compile=False).values()
    assert values.min() >= 0 and values.max() <= 1
    close(1 - values[:, -1].mean(1), summed(events, (1 - events.uniform).log(), 3).exp() / 2)
    with pytest.raises(ts.InputError, match="After a jump.*outside the bounds"):
        final(free(**keys, jumps={"rate": 9, "size": "normal"}), 8, steps=4)
    with pytest.warns(ts.SPDEWarning, match="at the nearer end of its step"):
        final(free(bounds=[0, None], linear=-2, jumps={"rate": 9, "size": 1}), 2, steps=1)


# Gradients and refusals


@pytest.mark.parametrize("compile", [False, True])
def test_gradcheck_of_the_size(compile):
    def solved(a):
        jumps = {"rate": 4, "size": "a*sin(u)*uniform + a^2*delta(x - x0)"}
        problem = free(parameters={"a": a}, drift="-0.1*u^2", jumps=jumps)
        return final(problem, 2, scheme=ts.ExponentialEuler(), steps=4, paths=2, compile=compile)

    assert torch.autograd.gradcheck(solved, torch.tensor(0.3, dtype=torch.float64).requires_grad_())


def test_a_gradient_to_the_rate_is_refused():
    problem = free(
        parameters={"r": torch.nn.Parameter(torch.tensor(1.0))}, jumps=HALF | {"rate": "2*r"}
    )
    with pytest.raises(ts.InputError, match="rate of jumps needs a gradient"):
        final(problem, steps=1)
    with torch.no_grad():
        close(final(problem, steps=1, paths=3), 1.5 ** counts(free(jumps=HALF), 3))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"jumps": HALF | {"rate": "1 + t"}}, "uniform < rate/R"),
        ({"jumps": HALF | {"rate": "u"}}, "uniform < rate/R"),
        ({"jumps": HALF | {"rate": -1}}, "at least 0"),
        ({"jumps": [HALF, {"rate": 1}]}, r"jumps\[1\].size is missing"),
        ({"noise": {"spectrum": "poisson", "rate": 2}}, "give the key jumps"),
        ({"diffusion": "u*dN", "noise": "scalar"}, "size of jumps"),
    ],
)
def test_refusals_name_the_fix(keys, message):
    with pytest.raises(ts.InputError, match=message):
        free(**keys)


@pytest.mark.parametrize("size", [lambda u: -u.mean() / 2, lambda x, x0: torch.cos(x - x0[0])])
def test_a_function_that_mixes_events_is_refused(size):
    problem = ts.SPDE(ts.Neumann(), ts.Laplacian(), initial=1.0, jumps=ts.Jumps(2, size))
    with pytest.raises(ts.InputError, match="mixes events"):
        final(problem, 3, steps=2, paths=2)


def test_counts_as_increments_point_to_jumps():
    numbers = torch.tensor(np.random.default_rng(0).poisson(0.2, (20, 10, 1)), dtype=torch.float64)
    with pytest.warns(ts.SPDEWarning, match="holds counts"):
        final(free(diffusion="u/2", noise="scalar"), steps=10, increments=numbers)
