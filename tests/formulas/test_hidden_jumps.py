"""Derivatives of formulas whose jumps, zeros or sums do not show in their spelling."""

import math

import numpy as np
import pytest
import torch

import torchspde as ts


def change(problem, modes, points=([0.1, 0.3, 0.5],)):
    """What one step of Euler's adds at some points."""
    values = ts.solve(problem, ts.ExponentialEuler(), modes=modes, steps=1).values(*points)[0]
    return (values[1] - values[0]).detach()


@pytest.mark.parametrize("drift", ["dx(arg(u))", "dx(im(log(u)))"])
@pytest.mark.few_steps
def test_the_slope_of_a_phase_passes_its_branch_cut(drift):
    keys = {"complex": True, "boundary": "periodic", "linear": 0, "initial": "exp(2*pi*i*x)"}
    np.testing.assert_allclose(change(ts.equation(drift=drift, **keys), 9), 2 * math.pi)


@pytest.mark.parametrize("term", ["dx(u/abs(u))", "dx(-2*abs(u)/u)", "lap(sqrt(u^2))"])
def test_a_jump_is_refused_in_any_spelling(term):
    with pytest.raises(ts.InputError, match="delta function"):
        ts.equation(drift=f"(1 + x)*{term}")


@pytest.mark.parametrize("exponent", [0.0, 1.0])
def test_a_learned_exponent_has_finite_slopes_at_zero(exponent):
    parameters = {"m": torch.nn.Parameter(torch.tensor(exponent))}
    problem = ts.equation(boundary="neumann", drift="1 + u*lap(u^m)", parameters=parameters)
    np.testing.assert_allclose(change(problem, 4), 1)


@pytest.mark.parametrize("drift", ["u/a", "1 + dx(u^2)/a"])
def test_a_term_divided_by_zero_is_refused(drift):
    with pytest.raises(ts.InputError, match="by 0"):
        ts.equation(drift=drift, parameters={"a": 0})


@pytest.mark.parametrize(
    ("drift", "by_hand"),
    [("x*div(u*grad(u))", "x*(u*lap(u) + u_x^2 + u_y^2)"), ("x*div(grad(u))", "x*lap(u)")],
)
def test_a_mesh_takes_a_divergence_within_a_product(drift, by_hand):
    pytest.importorskip("skfem")
    keys = {"domain": {"mesh": "disc", "refine": 3}, "initial": "1 - x^2 - y^2", "t_final": 0.01}
    ours, right = (
        change(ts.equation(drift=d, **keys), 6, ([0.4], [0.1])) for d in (drift, by_hand)
    )
    torch.testing.assert_close(ours, right)


def test_a_part_of_the_noise_is_refused_by_name():
    noise = {"spectrum": "white", "complex": True}
    with pytest.raises(ts.InputError, match="cannot be taken apart"):
        ts.equation(complex=True, noise=noise, diffusion="u*re(dW)")
