"""Domains, and conditions for each wall and field, against closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from solving import EULER, integral, last, solved

import torchspde as ts

X = [0.0, 0.2, 0.55, 0.9, 1.0]


def test_a_rod_with_one_end_held_and_one_insulated():
    rod = solved(boundary={"left": {"value": 0}, "right": {"slope": 0}}, drift=1, t_final=10)
    assert integral(rod) == pytest.approx(1 / 3, abs=1e-5)
    assert last(rod, X) == pytest.approx([x - x**2 / 2 for x in X], abs=1e-4)


def test_a_domain_away_from_zero():
    assert integral(solved(domain=[1, 3], drift=1, t_final=10), 1, 3) == pytest.approx(2 / 3, 1e-3)
    keys = {"linear": "0.05*lap", "initial": "exp(-x^2/0.02)", "t_final": 0.2}
    bump = solved(modes=128, steps=1, domain=[-1, 1], **keys)
    assert last(bump, [-0.2, 0, 0.2]) == pytest.approx([0.2964, 0.5774, 0.2964], abs=1e-4)
    assert bump.grid[0][0] == pytest.approx(-1 + 2 / 129)
    with pytest.raises(ts.InputError, match=r"outside the domain \[-1, 1\]"):
        bump.values([1.5])


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic"])
@pytest.mark.parametrize("quadrature", ["galerkin", "collocation"])
def test_moving_the_domain_moves_the_solution(boundary, quadrature):
    def values(start):
        s = f"(x - {start})"
        keys = {"drift": f"cos({s})*integral({s}*u) - dx({s}*u^2)", "diffusion": f"{s} + sin(u)"}
        keys |= {"boundary": boundary, "domain": [start, start + 2], "initial": f"{s}*(2 - {s})"}
        keys |= {"noise": {"eigenvalues": "j^-3", "basis": "neumann"}, "t_final": 0.1}
        solution = solved(ts.DFMM(), 7, 8, quadrature=quadrature, **keys)
        return last(solution, [start + 0.3, start + 1.4])

    assert values(-5) == pytest.approx(values(0), abs=1e-12)


@pytest.mark.parametrize(
    "walls", [{"boundary": {"left": {"value": "t"}}}, {"boundary_values": ["t", 0]}]
)
def test_a_wall_value_that_rises(walls):
    assert integral(solved(t_final=2, **walls)) == pytest.approx(1 - 1 / 24, abs=1e-5)


def test_wall_values_for_each_field():
    ends = {"u": {"left": {"value": 1}}, "v": {"right": {"value": 2}}}
    both = solved(steps=10, fields=["u", "v"], boundary=ends, t_final=10)
    assert integral(both) == pytest.approx([0.5, 1.0], abs=1e-12)


def test_fields_with_walls_of_different_kinds_drive_each_other():
    """u = sin πx·e^{−π²t} feeds v, whose walls are closed: ∫v = (2/π³)(1 − e^{−π²t})."""
    keys = {"fields": ["u", "v"], "boundary": {"u": "dirichlet", "v": "neumann"}, "t_final": 0.3}
    both = solved(ts.ETDRK4(), drift={"v": "u"}, initial={"u": "sin(pi*x)"}, **keys)
    decay = math.exp(-0.3 * math.pi**2)
    assert integral(both) == pytest.approx(
        [2 / math.pi * decay, 2 / math.pi**3 * (1 - decay)], 1e-6
    )


def test_wall_values_on_a_square():
    problem = ts.SPDE(
        ts.Box(ts.Dirichlet(1.0, 1.0, 0.0), ts.Neumann()), ts.Laplacian(), t_final=5.0
    )
    plate = ts.solve(problem, EULER, modes=16, steps=10)
    assert last(plate, [0.25], [0.0, 0.5]) == pytest.approx(0.75, abs=1e-12)
    walls = {"x": {"left": {"value": 1}, "right": {"value": 0}}, "y": "neumann"}
    assert last(solved(boundary=walls, t_final=5), [0.25], [0.5]) == pytest.approx(0.75, abs=1e-12)


def test_one_hot_side_gives_a_quarter_in_the_middle():
    plate = solved(boundary={"x": {"left": {"value": 1}}, "y": "dirichlet"}, t_final=3, steps=3)
    assert last(plate, [0.5], [0.5]) == pytest.approx(0.25, abs=1e-5)


def condition(kind, side, along):
    """Data that the function U meets. Its derivatives are parameters' names."""
    outward = {"left": "-", "right": "+"}[side]
    return {
        "value": {"value": "U"},
        "slope": {"slope": along},
        "robin": {"robin": [2, 0.5, f"2*U {outward} 0.5*{along}"]},
        "feeding": {"robin": [-0.7, 1, f"-0.7*U {outward} {along}"]},
    }[kind]


def spelled(value, formulas):
    if isinstance(value, dict):
        return {key: spelled(item, formulas) for key, item in value.items()}
    if isinstance(value, list):
        return [spelled(item, formulas) for item in value]
    for name, text in formulas.items() if isinstance(value, str) else ():
        value = value.replace(name, f"({text})")
    return value


KINDS = ["value", "slope", "robin", "feeding"]
WAVE = {"UX": "2*cos(2*x + 3*t)", "UT": "3*cos(2*x + 3*t)", "U": "sin(2*x + 3*t)"}


@pytest.mark.parametrize("left", KINDS)
@pytest.mark.parametrize("right", KINDS)
def test_a_made_up_solution_between_any_two_walls(left, right):
    keys = {
        "boundary": {
            "left": condition(left, "left", "UX"),
            "right": condition(right, "right", "UX"),
        },
        "linear": "0.5*lap - 1",
        "drift": "UT + 3*U + 2*U*UX - dx(u^2) + u*u_x - U*UX",
        "initial": "U",
    }
    solution = solved(ts.ETDRK4(), 24, 60, domain=[-0.5, 1], t_final=0.3, **spelled(keys, WAVE))
    x = np.array([-0.5, -0.1, 0.6, 1.0])
    assert last(solution, x) == pytest.approx(np.sin(2 * x + 0.9), abs=2e-3)


PLATE = {"UX": "cos(x + 2*y - t)", "UY": "2*cos(x + 2*y - t)", "U": "sin(x + 2*y - t)"}


@pytest.mark.parametrize(
    ("kinds", "linear", "source"),
    [
        (["value"] * 4, "lap", 5),
        (["value", "slope", "robin", "value"], "lap", 5),
        (["slope"] * 4, "lap", 5),
        (["value", "robin", "slope", "value"], "u_xx + 0.25*u_yy", 2),
    ],
)
def test_a_made_up_solution_on_a_rectangle(kinds, linear, source):
    sides = iter(kinds)
    walls = {
        axis: {side: condition(next(sides), side, along) for side in ("left", "right")}
        for axis, along in (("x", "UX"), ("y", "UY"))
    }
    keys = {"boundary": walls, "drift": f"{source}*U - UX + U^3 - u^3", "initial": "U"}
    where = {"domain": [[0, 1], [-1, 0.5]], "linear": linear, "t_final": 0.2}
    solution = solved(ts.ETDRK4(), 16, 10, **where, **spelled(keys, PLATE))
    x, y = np.array([0, 0.4, 1]), np.array([-1, -0.3, 0.5])
    assert last(solution, x, y) == pytest.approx(np.sin(x[:, None] + 2 * y - 0.2), abs=6e-3)


def test_data_along_a_channel_are_carried_by_its_flow():
    """u = Re e^{ix − κy} is steady under Δ − 2∂ₓ for κ² = 1 + 2i."""
    kappa = np.sqrt(1 + 2j)
    wall = {"value": f"exp(-{kappa.real}*y)*cos(x - {kappa.imag}*y)"}
    keys = {"domain": [[0, "2*pi"], [0, 1]], "boundary": {"x": "periodic", "y": wall}}
    channel = solved(modes=(5, 32), steps=2, linear="lap(u) - 2*dx(u)", t_final=6, **keys)
    assert last(channel, [1.0], [0.4]) == pytest.approx(np.exp(1j - 0.4 * kappa).real, abs=1e-4)


def test_a_cube_keeps_a_harmonic_function():
    keys = {"domain": [[0, 1]] * 3, "boundary": {"value": "x*y + z^2 - x^2"}, "t_final": 2}
    cube = solved(modes=6, steps=2, **keys)
    assert last(cube, [0.3], [0.6], [0.5]) == pytest.approx(0.18 + 0.25 - 0.09, abs=1e-3)


@pytest.mark.parametrize("steps", [10, 30, 70, 100])
@pytest.mark.parametrize("scheme", [EULER, ts.DFMM(tamed=True)])
def test_a_wall_that_is_switched_on_counts_once(steps, scheme):
    """The jump falls on a step's end, to within rounding."""
    rod = solved(scheme, steps=steps, boundary={"left": {"value": "t > 0.03"}}, t_final=0.1)
    n = np.arange(1, 100)
    exact = 0.5 - (2 / (np.pi * n) * np.exp(-0.07 * (np.pi * n) ** 2) * np.sin(n * np.pi / 2)).sum()
    assert last(rod, [0.5]) == pytest.approx(exact, abs=0.2 / steps)


def test_a_robin_wall_has_the_decay_rate_of_its_equation():
    k = brentq(lambda k: k * math.tan(k) - 3, 0.1, 1.5)
    keys = {
        "boundary": {"left": "neumann", "right": {"robin": [6, 2, 0]}},
        "initial": f"cos({k}*x)",
    }
    assert last(solved(steps=1, **keys), X) == pytest.approx(np.cos(k * np.array(X)) / np.exp(k**2))


@pytest.mark.parametrize("drift", ["-dx(0.5*u)", "-0.5*dx(u)", "-u_x/2"])
@pytest.mark.parametrize("initial", [1, "2*x"])
def test_sediment_settles_in_a_closed_tube(drift, initial):
    keys = {"boundary": {"flux": 0}, "linear": "0.2*lap", "t_final": 5}
    tube = solved(modes=64, steps=250, drift=drift, initial=initial, **keys)
    assert tube.coefficients[0, -1, 0].item() == pytest.approx(1, abs=1e-12)
    steady = 2.5 * np.exp(2.5 * np.array([0.5, 1])) / np.expm1(2.5)
    assert (abs(last(tube, [0.5, 1]) - steady) < [1e-3, 0.025]).all()


@pytest.mark.parametrize("linear", ["lap", "dx((1 + 0*x)*u_x)"])
def test_robin_walls_that_a_line_meets_without_data(linear):
    """With these walls, x − ½ is a mode. The solution is (x − ½)³ + 6t(x − ½)."""
    walls = {"left": {"robin": [-2, 1, -0.5]}, "right": {"robin": [-2, 1, 0.5]}}
    rod = solved(
        modes=8, steps=4, boundary=walls, linear=linear, initial="(x - 0.5)^3", t_final=0.1
    )
    assert last(rod, [0.0, 0.8]) == pytest.approx([-0.425, 0.207])


def test_a_narrow_inlet_lets_in_what_it_says_or_warns():
    def mass(width):
        inlet = {"left": {"flux": f"-(abs(y - 0.4) < {width}/2)/{width}"}, "right": "neumann"}
        plate = solved(modes=4, steps=1, boundary={"x": inlet, "y": "neumann"})
        return plate.coefficients[0, -1, 0, 0].item()

    assert mass(0.03) == pytest.approx(1, abs=0.015)
    with pytest.warns(ts.SPDEWarning, match="so narrow"):
        mass(0.0007)


@pytest.mark.few_steps
def test_a_walls_function_gets_what_its_names_say():
    rod = ts.SPDE(
        ts.Segment(right=ts.Value(lambda t, omega=3.0: (omega * t).sin())), ts.Laplacian()
    )
    assert last(ts.solve(rod, EULER, modes=2, steps=1), [1.0]) == pytest.approx(np.sin(3))
    for unclear in (torch.sin, lambda s: s, ts.Table([0, 1], [2, 3])):
        with pytest.raises(ts.InputError, match="the time or the position"):
            ts.Value(unclear)


def test_a_measured_series_at_a_wall():
    table = ts.Table([0, 0.5, 1], [0, 2, 1])
    rod = ts.SPDE(ts.Segment(left=ts.Value(lambda t: table(t))), ts.Laplacian())
    values = ts.solve(rod, EULER, modes=2, steps=4, save_every=1).values([0.0])
    assert values.flatten().tolist() == pytest.approx([0, 1, 2, 1.5, 1])


def test_a_flux_changes_the_mass_by_what_it_says():
    walls = {"left": {"flux": "-2*t"}, "right": {"flux": 0.25}}
    assert integral(solved(ts.ETDRK4(), boundary=walls, drift="-dx(u^2)")) == pytest.approx(0.75)
    plate = solved(modes=5, domain=[[0, 1], [0, 2]], boundary={"flux": "-x*y"})
    assert plate.coefficients[0, -1, 0, 0] * 2**0.5 == pytest.approx(3)


def test_a_contact_angle_keeps_the_mass_of_a_fourth_order_equation():
    rod = solved(boundary={"right": {"slope": 1}, "left": "neumann"}, linear="-lap^2", steps=5)
    assert last(rod, X) == pytest.approx([x**2 / 2 - 1 / 6 for x in X], abs=1e-6)


def test_gradients_of_a_robin_coefficient_and_a_wall_value():
    def values(a, g):
        walls = {"left": {"value": "g*(1 + t)"}, "right": {"robin": ["a", 1, "g"]}}
        keys = {
            "parameters": {"a": a, "g": g},
            "drift": "-u^3",
            "noise": {"eigenvalues": "exp(-k)"},
        }
        return solved(modes=4, steps=3, boundary=walls, t_final=0.1, **keys).values([0.3, 1.0])

    for a in (1.5, 0.0, -0.4):
        inputs = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (a, 0.7)]
        assert torch.autograd.gradcheck(values, inputs, atol=1e-6, fast_mode=True)


def test_a_result_keeps_the_walls_that_it_was_solved_with():
    a, g = (torch.nn.Parameter(torch.tensor(v, dtype=torch.float64)) for v in (2.0, 1.0))
    problem = ts.SPDE(ts.Segment(0, 1, ts.Value(g), ts.Robin(a, 1.0)), ts.Laplacian(), t_final=9.0)
    assert {id(p) for p in problem.parameters()} == {id(a), id(g)}
    before = ts.solve(problem, EULER, modes=4, steps=1)
    with torch.no_grad():
        a.fill_(4.0), g.fill_(3.0)
    after = ts.solve(problem, EULER, modes=4, steps=1)
    assert [last(s, [1.0])[0] for s in (before, after)] == pytest.approx([1 / 3, 3 / 5])


def test_a_wall_value_for_each_path():
    values = torch.tensor([[1.0], [2.0], [-3.0]], dtype=torch.float64)
    problem = ts.equation(parameters={"g": values}, boundary={"value": "g*t*x"}, drift="g*x")
    solution = ts.solve(problem, EULER, modes=4, steps=5, paths=3)
    assert torch.allclose(solution.values([0.5])[:, -1], values / 2)


MOVING = {"boundary": {"left": {"value": "sin(3*t)"}, "right": {"robin": [1, 1, "t"]}}}
MOVING |= {"drift": "-u*u_x", "diffusion": "0.2*u", "noise": {"eigenvalues": "j^-3"}}


@pytest.mark.parametrize("scheme", [ts.DFMM(), ts.Strang()])
def test_moving_walls_run_fused(scheme):
    fused, eager = (solved(scheme, 6, 20, compile=each, **MOVING) for each in (True, False))
    assert fused.compiled and torch.allclose(fused.values(), eager.values(), atol=1e-12)


@pytest.mark.parametrize("wall", [{"value": "x*sin(t)"}, {"robin": [1, 2, "y*t"]}])
def test_moving_walls_of_a_rectangle_run_fused(wall):
    keys = {"length": [1, 2], "boundary": wall, "drift": "-u^2", "modes": 3, "steps": 4}
    fused, eager = (solved(compile=choice, **keys) for choice in (True, False))
    assert fused.compiled and torch.allclose(fused.coefficients, eager.coefficients, atol=1e-13)


def test_a_run_goes_on_with_other_data_at_the_walls(tmp_path):
    first = solved(modes=32, boundary={"left": {"value": 1}}, t_final=5)
    first.save(tmp_path / "first.npz")
    cooling = ts.equation(t_final=5.1)
    later = ts.solve(cooling, EULER, modes=32, steps=4, start=ts.load(tmp_path / "first.npz"))
    n = np.arange(1, 20)
    exact = (2 / (np.pi * n) * np.exp(-0.1 * (np.pi * n) ** 2) * np.sin(n * np.pi / 2)).sum()
    assert last(later, [0.5]) == pytest.approx(exact)


def test_a_stopped_path_keeps_its_wall_value():
    problem = ts.equation(boundary={"value": "t"}, drift=1)
    options = {"modes": 4, "steps": 10, "stop": "u > 0.35"}
    assert last(ts.solve(problem, EULER, **options), X) == pytest.approx(0.4)
    masses = ts.simulate(problem, EULER, paths=2, functionals={"mass": "u"}, **options)
    assert masses.functionals["mass"].mean[-1] == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"domain": [1, 1]}, "end above"),
        ({"domain": [0, 2], "length": 3}, "not both"),
        ({"domain": [0, 2], "boundary": ["dirichlet", "neumann"]}, "left: ..., right"),
        ({"boundary": {"lft": "neumann"}}, "Did you mean 'left'"),
        ({"boundary": {"left": 1}}, "value: 1"),
        ({"boundary": {"left": {"neumann": 1}}}, "slope: "),
        (
            {"boundary": {"value": {"t": [0, 1], "values": [0, 1]}}},
            "series in time, under parameters",
        ),
        ({"boundary": {"left": "periodic"}}, "one side"),
        ({"boundary": {"value": 1, "slope": 0}}, "one of value"),
        ({"boundary": {"robin": [1, 2]}}, r"\[a, b, g\]"),
        ({"boundary": {"robin": [0, 0, 1]}}, "b other than 0"),
        ({"boundary": {"robin": ["t", 1, 1]}}, "'t' is not known"),
        ({"boundary": {"left": "neumann"}, "length": [1, 1]}, "Nest it by axis"),
        ({"boundary": {"value": "1/x"}}, "not finite"),
    ],
)
def test_bad_walls_are_refused_with_the_fix(keys, message):
    with pytest.raises(ts.InputError, match=message):
        solved(**keys)


def test_a_flux_wall_warns_of_a_term_that_it_cannot_count():
    with pytest.warns(ts.SPDEWarning, match="not around a whole term"):
        ts.equation(boundary={"flux": 0}, drift="-u*dx(u)")
