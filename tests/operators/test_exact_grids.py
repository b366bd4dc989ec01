"""Terms take the least grids and transforms that leave their results as they are."""

import math

import pytest
import torch
from random_polynomials import Clipped, RandomPolynomials

import torchspde as ts
from torchspde._bases.delegation import Delegate, delegating
from torchspde._bases.lengths import fast_length
from torchspde._bases.space import Space
from torchspde._operators import drift, exact_grids
from torchspde._operators.state import State
from torchspde._runs.bound_run import BoundRun
from torchspde._runs.settings import Settings
from torchspde._schemes.base import trial_arguments

EULER = ts.ExponentialEuler()
NAVIER_STOKES = "dx(invlap(u))*dy(u) - dy(invlap(u))*dx(u)"


def bound(scheme=EULER, modes=32, noise_modes=None, **keys):
    problem = ts.equation(**{"boundary": "periodic", "linear": "0.01*lap"} | keys)
    return BoundRun(Settings.check(problem, scheme, modes=modes, noise_modes=noise_modes, steps=4))


def stepped(run):
    """One step from a state and with increments that have all modes."""
    y = torch.arange(run.space.size, dtype=torch.float64).square().cos()[None]
    increments = torch.arange(run.run.noise_size, dtype=torch.float64).square().sin()[None]
    state = State(y.new_tensor(0.1), y / math.sqrt(y.numel()))
    return run.scheme.step(state, *trial_arguments(run.scheme, 0.1 * increments))


class Transforms(Delegate):
    """The number of points of each line that a step transforms along the last axis."""

    def __init__(self, run):
        self.points = []
        self._axes = len(run.run.modes)
        run.scheme  # noqa: B018
        with delegating(self):
            stepped(run)

    def series(self, x, series, axis):
        if axis == -1:
            fields = x.shape[1] if x.dim() == self._axes + 2 else 1
            self.points += [series.grid.size] * fields


def test_fast_lengths():
    least = [1, 7, 49, 65, 97, 129, 193, 257, 385, 1024]
    assert list(map(fast_length, least)) == [1, 8, 50, 72, 100, 144, 200, 288, 400, 1024]


@pytest.mark.parametrize(
    "keys, points",
    [
        ({"drift": "-u*u_x"}, [50] * 3),
        ({"drift": "-0.5*u_x^2"}, [50] * 2),
        ({"drift": "u - u^3"}, [72] * 2),
        ({"drift": "u^2", "modes": 33}, [50] * 2),
        ({"drift": "u^2 + sin(2*pi*x)"}, [50] * 2),
        ({"drift": "lap(u^3) - dx(u^2)"}, [72] * 3),
        ({"drift": "u^2 + invlap(u^3)"}, [72, 72, 50, 50, 50]),
        ({"drift": "i*abs(u)^2*u", "complex": True}, [72] * 4),
        ({"drift": "wick(u^3)", "noise": "white"}, [72] * 2),
        ({"drift": NAVIER_STOKES, "boundary": ["periodic"] * 2}, [50] * 5),
        ({"drift": "u^2", "boundary": "neumann"}, [48] * 2),
        ({"drift": "u - u^3", "boundary": "neumann"}, [64] * 2),
        ({"drift": "-u*u_x", "boundary": "dirichlet"}, [51] * 3),
        ({"drift": "u^2", "noise": "white", "diffusion": "u"}, [50] * 4),
        ({"drift": "u^2", "noise": "white", "diffusion": "u", "scheme": ts.Milstein()}, [72] * 4),
        ({"drift": "u^2", "noise": "white", "noise_modes": 100}, [50] * 2),
        ({"drift": "u^2", "noise": "white", "diffusion": "cos(t)"}, [36, 36, 50, 50]),
        (
            {"drift": "u^2", "noise": {"spectrum": "white", "basis": "neumann"}, "diffusion": 0},
            [50] * 2,
        ),
        ({"fields": ["u", "v"], "drift": {"v": "u^2"}, "modes": 128}, [200] * 2),
        ({"fields": ["u", "v"], "drift": {"u": "sin(u_x)", "v": "v_x*u"}, "modes": 99}, [199] * 5),
        # On these, another grid would give another result.
        ({"drift": "u^4"}, [65] * 2),
        ({"drift": "x*u^2"}, [65] * 2),
        ({"drift": "u^2", "boundary": "dirichlet"}, [66] * 2),
        ({"drift": "u*u_x", "boundary": "neumann"}, [96] * 3),
        ({"drift": "u^2", "noise": "white", "diffusion": "u", "scheme": Clipped()}, [65] * 4),
    ],
)
def test_a_step_takes_these_transforms_and_no_others(keys, points):
    assert Transforms(bound(**keys)).points == points


def test_the_square_of_the_last_cosine_does_not_alias():
    # cos² has the harmonic N, which 3N/2 points would fold onto N/2.
    run = bound(drift="u^2", modes=32)
    y = torch.zeros(1, 32, dtype=torch.float64)
    y[0, -1] = 1
    expected = torch.zeros_like(y)
    expected[0, 0] = 1
    assert torch.allclose(run.equation.F(State(y.new_zeros(()), y)), expected, atol=1e-14)


def test_random_equations_step_as_on_the_quadratures_own_grid(monkeypatch):
    monkeypatch.setattr("torchspde._bases.space_maps._LEAST_POINTS_APART", 0)
    changed = 0
    for seed in range(60):
        case = RandomPolynomials(seed)
        problem = ts.equation(**case.keys)
        try:
            run = Settings.check(problem, case.scheme, **case.sizes)
        except ts.InputError:
            continue
        result = stepped(BoundRun(run))
        with monkeypatch.context() as patch:
            for module in (exact_grids, drift):
                patch.setattr(module, "may_change_grid", lambda space: False)
            patch.setattr(Space, "reading", lambda space, fields: space)
            expected = stepped(BoundRun(run))
        assert (result - expected).abs().max() <= 1e-12 * expected.abs().max(), seed
        changed += not torch.equal(result, expected)
    assert changed > 18


def test_a_condition_and_a_users_scheme_see_what_they_saw():
    seen = set()

    def stop(t, x, u):
        seen.add(u.shape[-1])
        return u.abs().amax(-1) > 10

    class Watching(ts.ExponentialEuler):
        def step(self, state, dW):
            seen.add(round(self.B.argument(state).detach().mean().item(), 6))
            return super().step(state, dW)

    problem = ts.equation(boundary="periodic", linear="lap", drift="-u*u_x", initial=2)
    ts.solve(problem, EULER, modes=8, steps=2, stop=stop, compile=False)
    assert seen == {17}
    run = bound(Watching(), noise="white", diffusion="cos(t)")
    y = torch.eye(32, dtype=torch.float64)[:1]
    run.scheme.step(State(y.new_zeros(()), y), run.scheme.B.noise(0 * y))
    assert seen == {17, 1.0}


def test_no_coordinates_are_made_for_formulas_without_them(monkeypatch):
    monkeypatch.setattr(Space, "x", property(lambda space: pytest.fail("x was made")))
    keys = {"drift": "dx(sin(u)) + integral(u^2)", "noise": "white", "diffusion": "cos(u)"}
    stepped(bound(boundary=["periodic", "dirichlet"], modes=4, **keys))
    stepped(bound(drift="1 - u"))


def test_a_noise_of_zero_keeps_its_gradients():
    sigma = torch.zeros((), dtype=torch.float64, requires_grad=True)
    increments = torch.ones(1, 1, 1, dtype=torch.float64, requires_grad=True)

    def mean(sigma):
        parts = ts.AdditiveDiffusion(sigma), ts.ScalarWiener()
        problem = ts.SPDE(ts.Periodic(), ts.Laplacian(), None, *parts)
        solution = ts.solve(problem, EULER, modes=3, steps=1, increments=increments)
        return solution.coefficients[0, -1, 0]

    assert torch.autograd.grad(mean(sigma), sigma)[0].item() == pytest.approx(1.0)
    assert torch.autograd.grad(mean(0.0), increments)[0].item() == 0
