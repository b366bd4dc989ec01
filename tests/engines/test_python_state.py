"""A function that draws, counts or reads the clock is called in every step."""

import datetime
import functools
import itertools
import os
import random
import time

import numpy as np
import pytest
import scipy.stats
import torch
from torch import nn

import torchspde as ts
from torchspde._engines import choice

pytestmark = pytest.mark.needs_fusing


@pytest.fixture(autouse=True)
def nothing_told_yet(monkeypatch):
    monkeypatch.setattr(choice, "_told", set())


def solve(drift, scheme=None, basis=None, steps=8, **options):
    drift = ts.PointwiseDrift(drift)
    problem = ts.SPDE(basis or ts.Periodic(), ts.Laplacian(0.01), drift, initial=0.0)
    scheme = scheme or ts.ExponentialEuler()
    return ts.solve(problem, scheme, modes=3, steps=steps, compile=True, **options)


class Counter:
    def __init__(self):
        self.calls = 0

    def __call__(self):
        self.calls += 1
        return self.calls


class CountingModule(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))

    def forward(self):
        self.calls += 1
        return float(self.calls)


def counting_closure():
    calls = 0

    def count():
        nonlocal calls
        calls += 1
        return calls

    return count


def counting_list():
    calls = []
    return lambda: calls.append(1) or len(calls)


OWN = np.random.default_rng(0)
FROZEN = scipy.stats.uniform()
FROZEN.random_state = 0
SOURCES = {
    "random": lambda: random.random(),
    "own Random": random.Random(0).random,
    "SystemRandom": random.SystemRandom().random,
    "numpy": lambda: np.random.rand(),
    "Generator": lambda: OWN.random(),
    "method of a Generator": np.random.default_rng(0).random,
    "partial": functools.partial(np.random.RandomState(0).uniform, 0, 1),
    "fresh Generator": lambda: np.random.default_rng().random(),
    "scipy": lambda: scipy.stats.uniform.rvs(),
    "seeded scipy": lambda: FROZEN.rvs(),
    "torch.Generator": lambda g=torch.Generator(): torch.rand((), generator=g).item(),  # noqa: B008
    "urandom": lambda: os.urandom(1)[0],
    "clock": lambda: time.time(),
    "date": lambda: datetime.datetime.now().second,
    "iterator": functools.partial(next, itertools.count()),
    "object": Counter(),
    "module": CountingModule(),
    "closure": counting_closure(),
    "list": counting_list(),
}


@pytest.mark.parametrize("source", SOURCES)
def test_a_draw_is_seen_even_if_no_trial_call_shows_it(source):
    draw = SOURCES[source]
    with pytest.warns(ts.SPDEWarning, match="did not compile"):
        assert not solve(lambda u: 0 * u + float(draw() < 0)).compiled


def test_a_draw_in_a_wall_or_in_a_stepper_is_seen():
    class Kicked(ts.Stepper):
        def step(self, state, dW):
            return state.y + float(self.generator.random() < 0)

    kicked = Kicked()
    kicked.generator = np.random.default_rng(0)
    wall = ts.Segment(left=ts.Value(lambda t: t + float(OWN.random() < 0)))
    for options in ({"scheme": kicked}, {"basis": wall}):
        with pytest.warns(ts.SPDEWarning, match="each call changes"):
            assert not solve(torch.sin, **options).compiled


def test_a_kick_in_every_tenth_call_comes_in_every_tenth_step():
    count = Counter()
    with pytest.warns(ts.SPDEWarning, match="each call changes calls"):
        solution = solve(lambda u: 0 * u + 10.0 * (count() % 10 == 0), steps=50)
    assert solution.coefficients[0, -1, 0].item() == pytest.approx(1.0)


def test_a_draw_out_of_sight_shows_in_the_result_however_small():
    hidden = {"random": OWN}
    with pytest.warns(ts.SPDEWarning, match="another result"):
        solve(eval("lambda u: 1 + 1e-5 * globals()['random'].random()", hidden), dtype="float32")


def test_caches_tallies_and_a_random_start_do_not_stop_compiling():
    cache = {}
    shapes = []
    tally = [0]

    def drift(u):
        shapes.append(u.shape)
        tally[0] += 1
        return cache.setdefault(u.shape, 1.0) + 0 * u

    problem = ts.SPDE(
        ts.Periodic(),
        ts.Laplacian(0.01),
        ts.PointwiseDrift(drift),
        initial=lambda x: 0 * x + 0 * np.random.default_rng().random(),
    )
    solution = ts.solve(problem, ts.ExponentialEuler(), modes=3, steps=64, compile=True)
    assert solution.compiled and tally[0] < 16
    assert solution.coefficients[0, -1, 0].item() == pytest.approx(1.0)
