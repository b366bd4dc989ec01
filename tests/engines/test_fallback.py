"""What a trace could miss, and what surrounds a solve: threads, inference mode, torch.func."""

import pytest
import torch
from fresh_python import run_program
from helpers import equation, final

import torchspde as ts
from torchspde._core.compile_time import compile_stats
from torchspde._engines import choice


@pytest.fixture(autouse=True)
def nothing_told_yet(monkeypatch):
    monkeypatch.setattr(choice, "_told", set())


class AdamsBashforth(ts.Stepper):
    earlier = None

    def step(self, state, dW):
        now, before = self.F(state), self.earlier
        self.earlier = now
        before = before if before is not None and len(before) == len(now) else now
        return state.y + self.h * (1.5 * now - 0.5 * before)


@pytest.mark.needs_fusing
def test_a_stepper_with_a_memory_is_not_frozen_in_its_first_step():
    growth = equation(basis=ts.Neumann(), drift=ts.PointwiseDrift(lambda u: 5 * u), initial=1.0)
    with pytest.warns(ts.SPDEWarning, match="keeps a tensor from one step to the next"):
        end = final(growth, AdamsBashforth(), steps=200, paths=1, compile=True)
    # Euler's method gives 139.6.
    assert end[0, 0].item() == pytest.approx(148.4, abs=0.3)


def gradient(drift, compile, initial=1.0):
    a = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    problem = equation(
        basis=ts.Periodic(),
        drift=ts.PointwiseDrift(lambda u: drift(a, u)),
        initial=lambda x: 0 * x + (a - 0.7) + initial,
    )
    return torch.autograd.grad(final(problem, ts.DFMM(), compile=compile).square().sum(), a)


@pytest.mark.parametrize("unseen", [lambda v: v.data, torch.Tensor.detach])
@pytest.mark.needs_fusing
def test_a_write_that_autograd_does_not_see_keeps_the_gradient(unseen):
    def drift(a, u):
        v = 2 * a * u
        unseen(v).clamp_(-0.5, 0.5)
        return v

    with pytest.warns(ts.SPDEWarning, match="through detach"):
        torch.testing.assert_close(gradient(drift, True), gradient(drift, False))


@pytest.mark.parametrize(
    "drift", [lambda a, u: a * u.std(-1, keepdim=True), lambda a, u: a * torch.atan2(u, u)]
)
def test_gradients_at_a_kink_are_pytorchs(drift):
    if not (eager := gradient(drift, False, 0.0))[0].isfinite():
        pytest.skip("this PyTorch has no gradient there")
    torch.testing.assert_close(gradient(drift, True, 0.0), eager)


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.jacfwd, torch.func.jacrev])
def test_function_transforms_pass_through_a_solve(transform):
    def total(a):
        return final(equation(drift=ts.PointwiseDrift(lambda u: a * u)), compile="auto").sum()

    a = torch.tensor(0.5, dtype=torch.float64)
    torch.testing.assert_close(transform(total)(a), (total(a + 1e-6) - total(a - 1e-6)) / 2e-6)


@pytest.mark.parametrize("scheme", [ts.DFMM(), ts.Milstein()], ids=repr)
@pytest.mark.needs_fusing
def test_inference_mode_is_fused(scheme):
    with torch.inference_mode():
        solution = ts.solve(equation(), scheme, modes=6, steps=8, paths=3, compile=True)
        eager = final(equation(), scheme)
    assert solution.compiled
    torch.testing.assert_close(solution.coefficients[:, -1], final(equation(), scheme))
    torch.testing.assert_close(eager, final(equation(), scheme))


def test_a_new_exponent_needs_no_new_code():
    def run(p, compile=True):
        return final(equation(drift=ts.PointwiseDrift(lambda u: u.abs() ** p)), compile=compile)

    run(1.3)
    before = compile_stats.compilations
    torch.testing.assert_close(run(1.7), run(1.7, False))
    assert compile_stats.compilations == before


def test_a_process_may_start_its_first_solves_in_several_threads():
    program = """
from concurrent.futures import ThreadPoolExecutor
import torchspde as ts
def run(_):
    s = ts.solve(ts.problems.reaction_diffusion(), ts.DFMM(), modes=16, steps=400, paths=40)
    return s.compiled, s.coefficients.sum().item()
assert set(ThreadPoolExecutor(3).map(run, range(3))) == {(True, run(0)[1])}
"""
    run_program(program)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.needs_fusing
def test_a_clipped_root_is_zero_at_its_bound(dtype):
    """From above K there is no noise, since K·K − K·K is 0. So u′ = 1."""
    bounds = torch.linspace(0.3, 0.9, 8)[:, None]
    problem = ts.equation(
        boundary="periodic",
        parameters={"K": bounds},
        drift=1,
        diffusion="sqrt(K^2 - min(u, K)^2)",
        noise="scalar",
        initial=1.0,
    )
    options = {"modes": 3, "steps": 4, "paths": 8, "dtype": dtype, "compile": True}
    with pytest.warns(ts.SPDEWarning, match="root in the diffusion is clipped"):
        solution = ts.solve(problem, ts.ExponentialEuler(), **options)
    assert solution.compiled
    assert solution.coefficients[:, -1, 0].tolist() == pytest.approx([2.0] * 8)


@pytest.mark.needs_fusing
def test_a_switch_in_time_falls_on_the_step_that_plain_arithmetic_gives():
    """The steps 0 to 29 count."""
    problem = ts.equation(boundary="periodic", drift="10*t - 3 < 0")
    solution = ts.solve(problem, ts.ExponentialEuler(), modes=3, steps=100, compile=True)
    assert solution.compiled
    assert solution.coefficients[0, -1, 0].item() == pytest.approx(0.30)
