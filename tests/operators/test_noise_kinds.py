"""Correlated, conserved and transport noise, and renormalisation, against closed forms."""

import math

import numpy as np
import pytest
import torch
from solving import last, solved, within_errors

import torchspde as ts

EXACT = ts.ExponentialEuler(exact_variance=True)
CIRCLE = {"boundary": "periodic", "length": "2*pi"}
PAIR = {"fields": ["u", "v"], "boundary": "periodic"}


def brownian(steps, paths=1, modes=1, fields=1):
    drawn = ts.BrownianPath().increments(paths=paths, noise_modes=modes, steps=steps, fields=fields)
    return drawn.sum(1)


def test_noise_on_a_ring_of_wavenumbers():
    keys = {"boundary": ["periodic"] * 2, "length": "2*pi", "linear": 0, "paths": 100}
    ring = solved(modes=31, steps=1, noise={"eigenvalues": "exp(-(k - 6)^2/2)"}, **keys)
    n = np.arange(-15, 16)
    total = np.exp(-((np.hypot(n[:, None], n) - 6) ** 2) / 2).sum()
    assert total == pytest.approx(94.5, abs=0.05)
    assert within_errors(ring.coefficients[:, -1].square().sum((1, 2)), total)


@pytest.mark.parametrize(
    ("formula", "count"), [("k^2 <= 5", 21), ("k^2 < 13", 37), ("k*k == 2", 4), ("2 <= k <= 3", 20)]
)
def test_a_bound_on_the_wavenumber_takes_whole_shells(formula, count):
    keys = {"boundary": ["periodic"] * 2, "length": "2*pi", "noise": {"eigenvalues": formula}}
    assert solved(modes=13, steps=1, linear=0, **keys).coefficients.count_nonzero() == count


@pytest.mark.parametrize(
    "shared", [{"correlation": [[1, 0.9], [0.9, 1]]}, {"diffusion": {"u": "dW", "v": "dW_u"}}]
)
def test_exact_variance_warns_if_fields_that_share_noise_decay_unlike(shared):
    solved(EXACT, 17, 2, noise="white", **shared, **PAIR)
    with pytest.warns(ts.SPDEWarning, match="share a noise"):
        solved(EXACT, 17, 2, noise="white", linear={"u": "lap", "v": "lap/100"}, **shared, **PAIR)


@pytest.mark.parametrize(
    ("calculus", "scheme", "steps", "message"),
    [("stratonovich", ts.CDFM(), 100, "or Strang.$"), ("ito", ts.Strang(), 4000, "ill-posed")],
)
def test_transport_noise_that_would_explode_is_told_of(calculus, scheme, steps, message):
    keys = {"linear": 0, "diffusion": "0.5*u_x*dW", "noise": "scalar", "initial": "exp(cos(x))"}
    with pytest.raises(ts.SPDEWarning, match=message):
        solved(scheme, 65, steps, calculus=calculus, **keys, **CIRCLE)
    stable = solved(ts.Strang(), 33, 100, calculus="stratonovich", **keys, **CIRCLE).coefficients
    assert stable[0, -1].norm() == pytest.approx(stable[0, 0].norm().item(), rel=1e-4)


@pytest.mark.parametrize(
    "keys",
    [
        {"diffusion": "dx(sqrt(u)*dW)", "boundary": "periodic"},
        {"diffusion": {"u": "sqrt(v)", "v": "sqrt(u)"}, **PAIR},
    ],
)
def test_noise_with_a_root_is_seen_not_to_commute(keys):
    with pytest.raises(ts.SPDEWarning, match="does not commute"):
        solved(ts.CDFM(), 5, 1000, noise={"eigenvalues": [1e-3] * 3}, initial=1, **keys)


COMPLEX = {"complex": True, "noise": {"eigenvalues": "exp(-k/9)", "complex": True}}
SHARED = {"fields": ["u", "v"], "noise": {"eigenvalues": "exp(-k/9)"}}


@pytest.mark.parametrize("length", [1, [1, 1]])
@pytest.mark.parametrize(
    ("keys", "commutes"),
    [
        ({"diffusion": "i*u^2", **COMPLEX}, True),
        ({"diffusion": "conj(u)", **COMPLEX}, False),
        ({"diffusion": {"u": "v*dW", "v": "cos(u)*dW_u"}, **SHARED}, True),
        ({"diffusion": {"u": "u*dW + dW_v", "v": "dW"}, **SHARED}, False),
    ],
)
def test_complex_and_shared_noise_commute_as_they_do_at_one_point(keys, commutes, length):
    """There, b·dW with a complex W commutes if b is holomorphic, and one real W always does."""
    assert ts.check_assumptions(ts.equation(length=length, **keys), 4)[0].passed == commutes


@pytest.mark.parametrize("robin", [{"robin": [3, 1, 0]}, ["periodic", {"robin": [3, 1, 0]}]])
@pytest.mark.few_steps
def test_the_laplacian_of_a_wick_square_has_no_mean_at_a_robin_wall(robin):
    """Unlike at other walls, the variance has a slope there."""
    keys = {"fields": ["u", "v"], "noise": {"u": "white"}, "linear": {"u": "0.1*lap(u)"}}
    run = solved(EXACT, 3, 3, boundary=robin, drift={"v": "lap(wick(u^2))"}, paths=1000, **keys)
    assert within_errors(run.coefficients[:, -1, 1], 0)


def test_a_parameter_may_be_called_k():
    keys = {"parameters": {"k": 2}, "linear": 0, "modes": 3, "steps": 1}
    named, plain = (solved(noise={"eigenvalues": f"j^-{p}"}, **keys) for p in ("k", 2))
    assert torch.equal(named.coefficients, plain.coefficients)


@pytest.mark.parametrize("rho", [0.7, 1.0, -1.0])
@pytest.mark.parametrize("noise", ["scalar", "white"])
def test_correlated_fields(rho, noise):
    keys = {"linear": "0.01*lap", "noise": noise, "correlation": [[1, rho], [rho, 1]]}
    u = solved(modes=3, steps=8, paths=4000, **keys, **PAIR).values([0.3])[:, -1, :, 0]
    assert torch.corrcoef(u.T)[0, 1] == pytest.approx(rho, abs=0.03 * (1 - rho**2) + 1e-9)


@pytest.mark.parametrize("scheme", [ts.DFMM(), ts.RKS(), ts.CDFM(), ts.Milstein(), ts.Strang()])
def test_one_noise_turns_two_fields(scheme):
    """du = −v∘dβ and dv = u∘dβ, where each Itô term comes from the other field."""
    keys = {"diffusion": {"u": "-v", "v": "u"}, "noise": "scalar", "calculus": "stratonovich"}
    keys["compile"] = "auto"
    turned = solved(scheme, 1, 256, correlation=[[1, 1], [1, 1]], initial={"u": 1}, **keys, **PAIR)
    beta = brownian(256, fields=2)[0, 0, 0]
    assert last(turned, [0.0])[:, 0] == pytest.approx([math.cos(beta), math.sin(beta)], abs=0.01)


def test_the_ito_term_of_partly_shared_noise():
    """du = v∘dW₁ and dv = dW₂, so E u = ρσ₁σ₂t/2."""
    keys = {"diffusion": {"u": "v", "v": 1}, "correlation": [[1, 0.6], [0.6, 1]]}
    keys |= {
        "noise": {"u": {"eigenvalues": [4]}, "v": {"eigenvalues": [9]}},
        "calculus": "stratonovich",
    }
    still = solved(modes=1, steps=1, increments=torch.zeros(1, 1, 2, 1), **keys, **PAIR)
    assert last(still, [0.0])[0] == pytest.approx(0.6 * 2 * 3 / 2)


def test_a_field_may_borrow_anothers_noise():
    keys = {"diffusion": {"u": "2*dW", "v": "dW - 3*dW_u"}, "noise": "scalar"}
    first, second = brownian(4, fields=2)[0, :, 0].tolist()
    both = solved(modes=1, steps=4, **keys, **PAIR)
    assert last(both, [0.0])[:, 0] == pytest.approx([2 * first, second - 3 * first])


@pytest.mark.parametrize("boundary", ["periodic", "neumann", {"flux": 0}])
def test_conserved_noise_keeps_each_paths_mass(boundary):
    keys = {"diffusion": "0.1*dx(sqrt(u)*dW)", "noise": "white", "initial": 1, "t_final": 0.1}
    keys |= {"boundary": boundary, "noise_modes": 34}
    with pytest.warns(ts.SPDEWarning, match="a cell held only 12 particles"):
        y = solved(modes=17, steps=200, paths=20, **keys).coefficients[:, -1]
    assert y[:, 0].tolist() == pytest.approx([1] * 20, abs=1e-13)
    assert y[:, 1].std() > 0.03


@pytest.mark.parametrize(
    "random",
    [
        {"diffusion": "sqrt(2*D)*div(dW)", "noise": "white"},
        {"noise": {"eigenvalues": "2*D*k^2"}},
    ],
)
@pytest.mark.parametrize("axes", [1, 2])
def test_the_structure_factor_of_model_b(random, axes):
    keys = {"parameters": {"D": 0.3, "a": 2, "kappa": 0.5}, "linear": "lap*(a - kappa*lap)"}
    keys |= {"boundary": ["periodic"] * axes, "length": "2*pi", "t_final": 4, "paths": 3000}
    y = solved(EXACT, 5, 2, **keys, **random).coefficients[:, -1].flatten(1)
    k2 = np.array([0, 1, 1, 4, 4])
    k2 = k2 if axes == 1 else np.add.outer(k2, k2).ravel()
    assert within_errors(y**2, 0.3 / (2 + 0.5 * k2) * (k2 > 0))


@pytest.mark.walls_without_derivative
def test_conserved_noise_between_held_walls():
    """∂ₓ(x² dβ) = 2x dβ."""
    keys = {"linear": 0, "noise": "scalar", "modes": 32, "steps": 1}
    under, plain = (solved(diffusion=b, **keys).coefficients for b in ("dx(x^2*dW)", "2*x"))
    assert torch.allclose(under[..., :4], plain[..., :4], rtol=0.01)


@pytest.mark.parametrize(
    ("scheme", "slack"), [(ts.CDFM(), 4e-3), (ts.Milstein(), 4e-3), (ts.Strang(), 1e-6)]
)
def test_transport_noise_shifts_the_solution(scheme, slack):
    keys = {"diffusion": "0.3*dx(u)*dW", "noise": "scalar", "calculus": "stratonovich"}
    moved = solved(scheme, 5, 128, linear="0.1*lap", initial="sin(2*x)", paths=3, **keys, **CIRCLE)
    exact = math.exp(-0.4) * torch.sin(2 * (1 + 0.3 * brownian(128, 3)))
    assert torch.allclose(moved.values([1.0])[:, -1], exact, atol=slack)


@pytest.mark.few_steps
def test_the_parts_are_their_formulas():
    diffusion = ts.DifferentialDiffusion(lambda u, ux: u.cos() + 0.1 * ux, ["dx"], outer="dx")
    problem = ts.SPDE(ts.Periodic(), ts.Laplacian(), None, diffusion, ts.QWiener([0.1, 0.2]))
    keys = {"diffusion": "dx((cos(u) + 0.1*u_x)*dW)", "noise": {"eigenvalues": [0.1, 0.2]}}
    typed = solved(modes=5, steps=20, boundary="periodic", compile=True, paths=2, **keys)
    by_hand = ts.solve(problem, ts.ExponentialEuler(), modes=5, steps=20, paths=2, compile=False)
    assert typed.compiled and torch.allclose(typed.coefficients, by_hand.coefficients)


@pytest.mark.few_steps
def test_a_written_noise_without_a_derivative_is_pointwise():
    keys = {"noise": "white", "modes": 4, "steps": 4, "scheme": ts.DFMM()}
    written, plain = (solved(diffusion=b, **keys) for b in ("cos(u)*dW/2", "cos(u)/2"))
    assert torch.equal(written.coefficients, plain.coefficients)


def counterterm(formula, modes, **keys):
    problem = ts.equation(noise="white", **keys)
    options = {
        "modes": modes,
        "steps": 1,
        "paths": 2,
        "functionals": {"plain": formula, "wick": f"wick({formula})"},
    }
    found = ts.simulate(problem, EXACT, **options).functionals
    return (found["plain"].mean - found["wick"].mean)[-1]


def test_the_wick_constant_of_phi42():
    keys = {"boundary": ["periodic"] * 2, "diffusion": 0.1, "t_final": 0.025}
    assert counterterm("u^2", 17, **keys) == pytest.approx(0.00229339, abs=1e-8)


@pytest.mark.parametrize("boundary", ["dirichlet", "periodic", {"left": "neumann"}])
@pytest.mark.parametrize("modes", [6, 7])
def test_wick_powers_of_the_linear_solution_have_mean_zero(boundary, modes):
    functionals = {str(n): f"x*wick({p})" for n, p in enumerate(["u^2", "u^4 - u*u", "u_x^2/2"])}
    problem = ts.equation(boundary=boundary, noise={"eigenvalues": "1/(1 + k)"}, t_final=0.05)
    found = ts.simulate(problem, EXACT, modes=modes, steps=2, paths=4000, functionals=functionals)
    for summary in found.functionals.values():
        assert abs(summary.mean[-1]) < 2 * summary.mean_margin[-1]


def test_kpz_grows_at_its_rate_unless_renormalised():
    """λnσ²/(νL) with n = 8 harmonics."""
    keys = {"boundary": "periodic", "length": 2, "linear": "1.5*lap", "diffusion": 0.8}
    keys |= {"noise": "white", "t_final": 1, "paths": 64, "compile": True, "save_every": 2048}
    beta = 0.8 * brownian(4096, 64, 17)[:, 0] / 2**0.5
    rate = 0.5 * 8 * 0.64 / (1.5 * 2)
    for drift, expected in (("0.5*u_x^2", rate), ("0.5*wick(u_x^2)", 0)):
        mean = solved(EXACT, 17, 4096, drift=drift, **keys).coefficients[:, -1, 0] / 2**0.5
        assert (mean - beta).mean() == pytest.approx(expected, abs=0.02 * rate)


def test_the_mean_of_phi42_settles_only_with_the_wick_cube():
    keys = {"boundary": ["periodic"] * 2, "noise": "white", "diffusion": 2, "initial": 1}
    keys |= {"t_final": 0.05, "paths": 16, "quadrature": "collocation", "compile": "auto"}

    def changes(drift):
        means = [
            solved(EXACT, n, 25, drift=drift, **keys).coefficients[:, -1, 0, 0]
            for n in (9, 17, 33, 65)
        ]
        return torch.stack(means).mean(1).diff().numpy()

    # Each doubling adds σ² ln 2/(4π) to the variance, and three times that to the decay rate.
    step = 3 * 4 * math.log(2) / (4 * math.pi) * 0.05
    assert changes("-u^3") == pytest.approx([-0.8 * step] * 3, rel=0.35)
    assert np.abs(changes("-wick(u^3)")).max() < 0.12 * step


def test_a_scheme_that_damps_the_variance_is_told_of():
    with pytest.warns(ts.SPDEWarning, match="variance that wick subtracts"):
        solved(steps=10, boundary="periodic", noise="white", drift="wick(u_x^2)", t_final=0.1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"diffusion": "0.1*dx(sqrt(u))"}, "write dW where it belongs"),
        ({"diffusion": "dW^2"}, "not linear in the noise"),
        ({"diffusion": "u + dW"}, "not linear in the noise"),
        ({"drift": "wick(sin(u))"}, "whole powers"),
        ({"drift": "wick(u^3)", "diffusion": "u"}, "additive noise"),
        ({"correlation": [[1, 0.5], [0.4, 1]], **PAIR}, "symmetric"),
        ({"correlation": [[1, 1.5], [1.5, 1]], **PAIR}, "negative eigenvalue"),
        ({"correlation": [[1]], **PAIR}, "a row of 2"),
        ({"noise": {"eigenvalues": "k/j"}}, "both the wavenumber"),
        (
            {"correlation": [[1, 1], [1, 1]], "fields": ["u", "v"], "boundary": {"v": "neumann"}},
            "one basis",
        ),
    ],
)
def test_bad_noises_are_refused(keys, message):
    with pytest.raises(ts.InputError, match=message):
        solved(modes=4, steps=1, **{"noise": "white"} | keys)
