"""The reported cost against what instrumented operators count."""

from collections import Counter

import pytest
import torch
from helpers import EULERS, SCHEMES, equation

import torchspde as ts
from torchspde._noise import bridge

pytestmark = pytest.mark.own_noise

N, K, PATHS = 5, 3, 2


def counted(monkeypatch, scheme, pointwise):
    counts = Counter()

    def count(name, result):
        counts[name] += result.numel()
        return result

    if pointwise:
        diffusion = ts.PointwiseDiffusion(
            lambda u: count("diffusion", u.sin()), lambda u: count("derivative", u.cos())
        )
    else:
        diffusion = ts.GeneralDiffusion(
            lambda y, i, j: count("diffusion", y[..., None] / (i + j)),
            lambda y, v, i, j: count("derivative", v[..., None] / (i + j)),
        )
    pair = bridge.normal_pair
    monkeypatch.setattr(bridge, "normal_pair", lambda *a: [count("normals", z) for z in pair(*a)])
    problem = equation(
        drift=ts.PointwiseDrift(lambda u: count("drift", 1 - u)), diffusion=diffusion
    )

    def run(steps):
        counts.clear()
        sizes = {"modes": N, "noise_modes": K, "steps": steps, "paths": PATHS}
        solution = ts.solve(problem, scheme, quadrature="collocation", compile=False, **sizes)
        return solution, Counter(counts)

    # The difference between two runs leaves out the checks before the first step.
    run(1)
    (_, short), (solution, long) = run(16), run(32)
    assert solution.cost == sum(solution.evaluations)
    reported = solution.evaluations._asdict()
    assert reported == {name: 2 * (long[name] - short[name]) // PATHS for name in reported}
    return tuple(value // 32 for value in solution.evaluations)


@pytest.mark.parametrize(
    ("scheme", "table_1"),
    [
        (ts.Milstein(derivative="tensor"), (N, K * N, K * N**2, K)),
        (ts.Milstein(), (N, K * N, 2 * K * N, K)),
        (ts.CDFM(), (N, 3 * K * N, 0, K)),
        *[(scheme, (N, K * N, 0, K)) for scheme in EULERS],
    ],
    ids=str,
)
@pytest.mark.few_steps
def test_general(monkeypatch, scheme, table_1):
    assert counted(monkeypatch, scheme, pointwise=False) == table_1


@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
@pytest.mark.few_steps
def test_pointwise(monkeypatch, scheme):
    of_b = {ts.CDFM: 2 * N + N * K, ts.DFMM: 3 * N, ts.RKS: 2 * N}.get(type(scheme), N)
    of_slope = N * isinstance(scheme, ts.Milstein)
    assert counted(monkeypatch, scheme, pointwise=True) == (N, of_b, of_slope, K)


def test_a_new_scheme_is_one_small_class():
    class Euler(ts.Stepper):
        def step(self, state, dW):
            noise = self.B.times(self.B(state.t, self.B.argument(state)), dW)
            return self.propagate(state.y + self.h * self.F(state) + self.B.project(noise))

    ours, shipped = (
        ts.solve(equation(), scheme, modes=4, steps=8) for scheme in (Euler("implicit"), EULERS[1])
    )
    torch.testing.assert_close(ours.coefficients, shipped.coefficients)
    assert ours.cost == shipped.cost
