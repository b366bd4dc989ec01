"""Linear parts that the basis does not diagonalise, against closed forms."""

import numpy as np
import pytest
import torch
from scipy import linalg, optimize, special

import torchspde as ts
from torchspde._operators import components
from torchspde._operators.matrix_functions import phi_functions

TWO = {"fields": ["u", "v"]}


def final(*points, scheme=None, modes=32, steps=4, **keys):
    solution = ts.solve(ts.equation(**keys), scheme, modes=modes, steps=steps, compile=False)
    return solution.values(*points)[0, -1].detach().numpy()


def centre_and(wall):
    return {"left": "neumann", "right": wall}


@pytest.mark.parametrize("linear", ["dx(x*dx(u))/x", "u_xx + u_x/x"])
def test_a_cylinder_warms_in_air(linear):
    brackets = zip([1e-9, *special.jn_zeros(1, 4)], special.jn_zeros(0, 5), strict=True)
    k = np.array(
        [optimize.brentq(lambda s: s * special.j1(s) - special.j0(s) / 2, *b) for b in brackets]
    )
    amplitudes = np.exp(-(k**2)) / ((k**2 + 0.25) * special.j0(k))
    true = [1 - amplitudes @ special.j0(k * r) for r in (0, 1)]
    found = final([0.0, 1.0], linear=linear, boundary=centre_and({"robin": [0.5, 1, 0.5]}))
    assert found == pytest.approx(true, abs=1e-5)


@pytest.mark.parametrize("wall", [{"slope": 1}, {"flux": -1}])
@pytest.mark.parametrize("linear", ["dx(x^2*dx(u))/x^2", "u_xx + 2*u_x/x"])
def test_a_ball_fills_through_its_surface(linear, wall):
    """Late on, u = 3t + r²/2 − 3/10."""
    found = final([0.0, 1.0], linear=linear, boundary=centre_and(wall))
    assert found == pytest.approx([2.7, 3.2], abs=1e-5)


def test_a_closed_ball_keeps_its_weighted_mass():
    keys = {"linear": "dx(x^2*dx(u))/x^2", "boundary": "neumann", "initial": "cos(pi*x)"}
    assert final([0.3], modes=4, t_final=1e5, **keys) == pytest.approx(-6 / np.pi**2, abs=1e-9)


@pytest.mark.parametrize("capacity", ["1", "(1 + x^2)"])
def test_the_energy_balance_has_no_condition_at_the_poles(capacity):
    """P₂ is an eigenfunction of the diffusion, with −6."""
    x = np.array([0, 0.9, 1])
    found = final(
        x,
        modes=8,
        domain=[-1, 1],
        boundary="neumann",
        linear=f"(0.5*dx((1 - x^2)*dx(u)) - 2*u)/{capacity}",
        drift=f"-10*(3*x^2 - 1)/{capacity}",
        t_final=20,
    )
    assert found == pytest.approx(2 - 6 * x**2, abs=2e-4 if capacity == "1" else 2e-3)


@pytest.mark.parametrize("scheme", [None, ts.DFMM(), ts.LinearImplicitEuler(), ts.Strang()])
def test_advection_between_walls_has_its_boundary_layer_at_long_steps(scheme):
    x = np.array([0.3, 0.8, 0.95])
    keys = {"linear": "0.1*lap(u) - u_x", "boundary_values": [0, 1], "t_final": 1e4}
    assert final(x, scheme=scheme, **keys) == pytest.approx(
        np.expm1(10 * x) / np.expm1(10), abs=2e-4
    )


def test_a_wall_that_gives_the_flux_counts_the_advection():
    keys = {"linear": "lap(u) - 2*u_x", "boundary": {"flux": 0}, "initial": 1, "t_final": 10}
    assert final([0.5], modes=64, **keys) == pytest.approx(2 * np.e / np.expm1(2), rel=1e-3)


def test_black_and_scholes_with_a_wall_that_moves():
    found = final(
        [100.0],
        modes=96,
        domain=[1, 300],
        linear="0.02*x^2*u_xx + 0.05*x*u_x - 0.05*u",
        initial="max(x - 100, 0)",
        boundary={"right": {"value": "300 - 100*exp(-0.05*t)"}},
    )
    assert found == pytest.approx(100 * special.ndtr(0.35) - 95.122942 * special.ndtr(0.15), 1e-4)


@pytest.mark.parametrize(
    ("keys", "action"),
    [
        ({"linear": "(1 + x)*lap(u)"}, "-(1 + x)*pi^2*sin(pi*x)"),
        (
            {"linear": "r*lap", "parameters": {"r": {"x": [0, 1], "values": [1, 2]}}},
            "-(1 + x)*pi^2*sin(pi*x)",
        ),
        ({"linear": "-x*u - u"}, "-(1 + x)*sin(pi*x)"),
        ({"linear": "x*lap(u) - u"}, "-(1 + x*pi^2)*sin(pi*x)"),
        ({"linear": "lap(u) + i*x*u", "complex": True}, "(i*x - pi^2)*sin(pi*x)"),
        ({"linear": "lap(u) - integral(u)"}, "-pi^2*sin(pi*x) - 2/pi"),
        ({"linear": "-(-lap)^0.5 - x"}, "-(pi + x)*sin(pi*x)"),
        ({"linear": "invlap(u)"}, "-sin(pi*x)/pi^2"),
        ({"linear": "-lap((1 + x)*lap(u))"}, "2*pi^3*cos(pi*x) - (1 + x)*pi^4*sin(pi*x)"),
    ],
)
def test_a_source_that_balances_the_linear_part_leads_to_its_steady_state(keys, action):
    found = final([0.3], modes=8, drift=f"-({action})", boundary={"value": 0}, t_final=1e5, **keys)
    assert found == pytest.approx(np.sin(0.3 * np.pi), abs=2e-3)


def test_a_diffusivity_that_varies_in_a_plane():
    u = "sin(pi*x)*sin(pi*y)"
    found = final(
        [0.3],
        [0.6],
        modes=6,
        length=[1, 1],
        linear="dx((1 + x*y)*u_x) + dy((1 + x*y)*u_y) - x*u",
        drift=f"(2*pi^2*(1 + x*y) + x)*{u} - y*dx({u}) - x*dy({u})",
        t_final=10,
    )
    assert found == pytest.approx(np.sin(0.3 * np.pi) * np.sin(0.6 * np.pi), abs=2e-3)


@pytest.mark.parametrize("unit", [1, 1e12])
def test_coupled_fields_with_different_walls_in_any_units(unit):
    """v stays 1, and u tends to x(1 − x)/2."""
    u, v = final(
        [0.5],
        **TWO,
        boundary={"u": "dirichlet", "v": "neumann"},
        linear={"u": f"lap(u) + {unit}*v", "v": "lap(v)"},
        initial={"v": 1},
        t_final=400,
    )
    assert (u / unit, v) == pytest.approx((0.125, 1), abs=1e-5)


def test_coupled_fields_with_different_layers():
    """v is the steady state of two layers, and u has the flux that balances it."""
    found = final(
        [0.5],
        modes=16,
        **TWO,
        boundary={"u": "neumann", "v": {"right": {"value": 1}}},
        linear={
            "u": "dx((1 + x)*dx(u)) - u + 3*dx(where(x < 0.5, 1, 3)*v_x)",
            "v": "dx(where(x < 0.5, 1, 3)*v_x)",
        },
        t_final=50,
    )
    assert found.ravel() == pytest.approx([0, 0.75], abs=1e-6)


def test_a_wave_reflects_between_fields_with_different_walls():
    keys = {"boundary": {"u": "dirichlet", "v": "neumann"}, "initial": {"u": "sin(pi*x)"}}
    found = final([0.2], modes=4, **TWO, linear={"u": "-v_x", "v": "-u_x"}, t_final=1000.3, **keys)
    true = [np.sin(0.2 * np.pi) * np.cos(0.3 * np.pi), -np.cos(0.2 * np.pi) * np.sin(0.3 * np.pi)]
    assert found.ravel() == pytest.approx(true, abs=1e-9)


def test_convection_grows_at_rayleighs_rate():
    problem = ts.equation(
        fields=["w", "T"],
        length=[2, 1],
        boundary={"x": "periodic", "y": "dirichlet"},
        linear={"w": "lap(w) + 1000*T_x", "T": "lap(T) + dx(invlap(w))"},
        initial={"T": "sin(pi*y)*cos(pi*x)"},
    )
    w = ts.solve(problem, modes=3, steps=2, save_every=1).values([0.5], [0.5])[0, :, 0].flatten()
    assert 2 * (w[2] / w[1]).log() == pytest.approx(500**0.5 - 2 * np.pi**2)


def test_a_rossby_wave_goes_west():
    keys = {"boundary": ["periodic"] * 2, "length": "2*pi", "initial": "1 + cos(x + y)"}
    found = final([0.0], [0.3], modes=3, linear="-3*dx(invlap(u))", **keys)
    assert found == pytest.approx(1 + np.cos(0.3 + 1.5))


def test_phi_functions_of_a_stiff_matrix_that_has_no_eigenbasis():
    z = np.array([[-1e-3, 1e9, 0], [0, -1e-3, 0], [1, 0, -1e6]])
    phis = phi_functions(torch.tensor(z), 3).whole
    assert phis[0][0, :2].tolist() == pytest.approx(np.exp(-1e-3) * np.array([1, 1e9]), 1e-14)
    z = np.array([[-3.0, 5, 1], [-4, -1, 0], [1, 0, -20]])
    augmented = np.pad(z, (0, 9)) + np.eye(12, k=3)
    found = torch.cat(phi_functions(torch.tensor(z), 3).whole, 1).numpy()
    assert found == pytest.approx(linalg.expm(augmented)[:3], abs=1e-14)


def covariance_after_steps(problem, modes, steps):
    """That of the final coefficients, from the response to each increment alone."""
    count = steps * modes
    h = problem.t_final / steps
    increments = torch.eye(count, dtype=torch.float64).reshape(count, steps, modes) * h**0.5
    solution = ts.solve(problem, modes=modes, steps=steps, paths=count, increments=increments)
    responses = solution.coefficients[:, -1].numpy()
    return responses.T @ responses


@pytest.mark.parametrize("t_final", [3, 3e4])
def test_additive_noise_has_the_covariance_of_lyapunovs_equation_at_long_steps(t_final):
    i, j = np.mgrid[1:7, 1:7]
    slopes = np.where((i + j) % 2, 4 * i * j / np.where(i == j, 1, i**2 - j**2), 0)
    A = np.diag(-((np.pi * j[0]) ** 2)) - 8 * slopes
    true = linalg.solve_continuous_lyapunov(A, -np.diag(1.0 / j[0] ** 2))
    problem = ts.equation(linear="lap(u) - 8*u_x", noise={"eigenvalues": "j^-2"}, t_final=t_final)
    assert covariance_after_steps(problem, 6, 3) == pytest.approx(true, abs=1e-9)


@pytest.mark.parametrize(
    "keys",
    [
        {"linear": "(1 + a*x)*lap(u) - a*u_x", "boundary": {"value": "1 + t"}},
        {"linear": "dx((1 + a*sin(2*pi*x))*u_x)", "boundary": "periodic", "diffusion": "u"},
        {"linear": "dx(u_x)/(1 + a*x)", "boundary": {"slope": 1}},
    ],
)
def test_gradients_of_a_coefficient(keys):
    def solved(a):
        noise = {"eigenvalues": "j^-2"}
        problem = ts.equation(parameters={"a": a}, noise=noise, initial=1, t_final=0.01, **keys)
        return ts.solve(problem, modes=5, steps=12, compile=False).values([0.3])[0, -1]

    assert torch.autograd.gradcheck(solved, torch.tensor(0.4, dtype=torch.float64).requires_grad_())


def test_each_path_may_have_its_own_matrix():
    speeds = torch.tensor([[0.0], [1.0], [3.0]], dtype=torch.float64)
    keys = {"linear": "lap(u) - a*u_x", "boundary_values": [0, 1], "t_final": 10}
    solution = ts.solve(ts.equation(parameters={"a": speeds}, **keys), modes=32, steps=2, paths=3)
    true = 1 / (1 + (speeds / 2).exp())
    assert solution.values([0.5])[:, -1] == pytest.approx(true, abs=1e-4)


def test_the_fused_step_is_the_eager_one():
    problem = ts.equation(
        linear="lap(u) - 3*u_x",
        drift="-u^3",
        diffusion="u",
        noise={"eigenvalues": "j^-3"},
        initial="sin(pi*x)",
        t_final=0.05,
    )
    fused, eager = (ts.solve(problem, modes=8, steps=16, compile=c) for c in (True, False))
    assert fused.compiled
    assert torch.allclose(fused.coefficients, eager.coefficients, atol=1e-12)


def test_past_the_size_limit_the_error_shows_how_to_split_the_term():
    with pytest.raises(ts.InputError, match=r"at most 4096 .* have 16384.* drift: dx\(\(D - D0\)"):
        final(modes=128, length=[1, 1], linear="lap(u) - u_x")


def test_the_time_is_still_refused():
    with pytest.raises(ts.InputError, match="drift"):
        ts.equation(linear="lap(u) - t*u_x")


# With the short τ, the covariance of w with s is 6% off, which one increment a step cannot mend.
@pytest.mark.filterwarnings("ignore:At long steps.*off by up to 6%")
@pytest.mark.parametrize("tau", [1, 0.02])
def test_stirring_on_a_beta_plane(tau):
    """Var w = g/(g² + ω²) in each forced mode, where g = 1 + 1/τ, and ω is 3 or 0."""
    problem = ts.equation(
        fields=["w", "s"],
        boundary=["periodic"] * 2,
        length="2*pi",
        linear={"w": "-w - 3*dx(invlap(w)) + s", "s": f"-s/{tau}"},
        diffusion={"s": (2 / tau) ** 0.5},
        noise={"eigenvalues": "0.9 < k < 1.1"},
        t_final=5,
    )
    # Each path takes one increment alone, so that their squares add up to the variance.
    increments = torch.zeros(100, 4, 100, 2, 9, dtype=torch.float64)
    for number, mode in enumerate([1, 2, 3, 6]):
        increments[:, number, :, 1, mode] = torch.eye(100) * 0.05**0.5
    increments = increments.reshape(400, 100, 2, 3, 3)
    solution = ts.solve(problem, modes=3, dt=0.05, paths=400, increments=increments, compile=False)
    w, s = solution.coefficients[:, -1].square().sum((0, 2, 3)).tolist()
    g = 1 + 1 / tau
    assert (w, s) == pytest.approx((2 * g / (g**2 + 9) + 2 / g, 4), rel=0.01)


def test_a_pulse_leaves_through_a_matched_layer():
    damping = "max(abs(x) - 5, 0)^2/2"
    found = final(
        np.linspace(-5, 5, 21),
        modes=81,
        **TWO,
        domain=[-10, 10],
        boundary="periodic",
        linear={"u": f"-v_x - {damping}*u", "v": f"-u_x - {damping}*v"},
        initial={"u": "exp(-x^2)"},
        t_final=15,
    )
    assert abs(found).max() < 1e-4


def test_a_flow_without_diffusion_leaves_through_a_free_wall():
    walls = {"left": {"value": 1}, "right": "neumann"}
    found = final([0.5, 1.0], linear="-u_x - u", boundary=walls, t_final=20)
    assert found == pytest.approx(np.exp([-0.5, -1]), abs=1e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"linear": "dx(x*u_x)/x"}, "cannot hold u at a value at x = 0:"),
        ({"linear": "-u_y", "length": [1, 2]}, "cannot hold u at a value at y = 2:"),
        ({"linear": "u_xx - u_y", "boundary": ["dirichlet", "neumann"]}, "carries u in at y = 0"),
    ],
)
def test_a_wall_that_does_not_suit_the_equation_is_warned_of(keys, message):
    with pytest.warns(ts.SPDEWarning, match=message):
        ts.equation(**keys)


def test_an_odd_highest_order_between_walls_is_refused():
    with pytest.raises(ts.InputError, match="order 3 in x.*periodic"):
        ts.equation(linear="-u_xxx")


def test_the_papers_scheme_says_that_it_loses_a_source_under_strong_advection():
    with pytest.warns(ts.SPDEWarning, match="damps away the drift"):
        final([0.5], scheme=ts.DFMM(), linear="0.02*lap(u) - u_x", drift=1, t_final=100)


@pytest.mark.parametrize("linear", ["lap(u) - 3*u_x", "lap(u) - x*y*u"])
def test_the_shortcuts_for_large_matrices_change_nothing(linear, monkeypatch):
    def solved():
        problem = ts.equation(linear=linear, length=[1, 1], drift=1, noise="white")
        return ts.solve(problem, modes=4, steps=2, compile=False).coefficients

    plain = solved()
    monkeypatch.setattr(components, "_SMALL_SIZE", 0)
    assert torch.allclose(solved(), plain, rtol=0, atol=1e-10)


DISC = {"domain": {"mesh": "disc", "refine": 4}, "modes": 24}
ON_DISC = np.array([[0, 0.5, 0], [0, 0, 0.5]])


@pytest.mark.parametrize(
    ("keys", "true"),
    [
        ({"linear": "u_xx + 2*u_yy", "drift": 6, "t_final": 10}, [1, 0.75, 0.75]),
        (
            {
                "linear": "(2 + x)*dx((2 + y)*u_x) + 2*u_yy + u_xy",
                "boundary": {"robin": [2, 1, "2*(t + x + y^2) + x + 2*y^2"]},
                "drift": -3,
                "initial": "x + y^2",
            },
            [1, 1.5, 1.25],
        ),
        (
            {
                "linear": "dx((2 + y)*u_x) + u_yy",
                "boundary": {"flux": 0},
                "initial": "x^2",
                "t_final": 9,
            },
            [0.25] * 3,
        ),
    ],
)
def test_anisotropy_on_a_mesh(keys, true):
    pytest.importorskip("skfem")
    assert final(*ON_DISC, **DISC, **keys) == pytest.approx(true, rel=0.02)


def test_fields_with_different_walls_on_a_mesh():
    pytest.importorskip("skfem")
    keys = {"boundary": {"u": "dirichlet", "v": "neumann"}, "initial": {"v": 4}, "t_final": 10}
    found = final(*ON_DISC, **DISC, **TWO, linear={"u": "lap(u) + v", "v": "lap(v)"}, **keys)
    assert found.ravel() == pytest.approx([1, 0.75, 0.75, 4, 4, 4], rel=0.02)


def test_a_drift_feels_the_whole_variance_of_stiff_modes():
    """v adds up u², whose mean is Σ 1/(2π²j²) for a u that is all but free of its advection."""
    problem = ts.equation(
        **TWO,
        boundary={"u": "dirichlet", "v": "neumann"},
        linear={"u": "lap(u) - 0.01*u_x", "v": "lap(v)"},
        drift={"v": "u^2"},
        diffusion={"u": 1},
        noise="white",
        t_final=100,
    )
    v = ts.solve(problem, modes=3, steps=32, paths=64, compile=False).coefficients[:, -1, 1, 0]
    assert v.mean() / 100 == pytest.approx((1 + 1 / 4 + 1 / 9) / (2 * np.pi**2), rel=0.06)


def test_a_learned_absorption_has_its_gradient_at_0():
    a = torch.nn.Parameter(torch.tensor(0.0, dtype=torch.float64))
    keys = {"complex": True, "parameters": {"a": a}, "initial": "sin(pi*x)"}
    problem = ts.equation(linear="i*lap(u) - a*x*u", **keys)
    ts.solve(problem, modes=4, steps=1).coefficients[0, -1].abs().square().sum().backward()
    assert a.grad.item() == pytest.approx(-0.5)


def test_a_ball_radiates_what_is_made_in_it():
    keys = {"linear": "dx(x^2*u_x)/x^2", "boundary": centre_and({"flux": "u^4"}), "drift": 3}
    found = final([0.0, 1.0], modes=8, steps=100, initial="1.5 - x^2/2", **keys)
    assert found == pytest.approx([1.5, 1], abs=1e-5)


def test_a_closed_wall_holds_back_a_flux_that_has_a_factor_outside():
    keys = {"linear": "(1 + x)*dx(u_x - 2*u)", "boundary": {"flux": 0}, "initial": 1, "t_final": 9}
    first, second = final([0.25, 0.75], **keys)
    assert second / first == pytest.approx(np.e, rel=1e-3)
