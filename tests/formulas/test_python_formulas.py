"""`equation`, and the formulas that compare, choose and integrate."""

import dataclasses
import inspect
import math
import pickle

import numpy as np
import pytest
import torch
from torch import nn

import torchspde as ts
from torchspde import equation
from torchspde._formulas.conditions import condition
from torchspde._formulas.keys import Spec
from torchspde._formulas.parser import number
from torchspde._operators.description import field_names

STILL = {"boundary": "neumann", "linear": 0}


def run(problem, modes=8, steps=1, **options):
    options = {"compile": False} | options
    return ts.solve(problem, ts.ExponentialEuler(), modes=modes, steps=steps, **options)


def end(problem, **options):
    return run(problem, **options).coefficients[:, -1]


def test_arguments_are_the_keys_of_a_config_with_their_defaults():
    defaults = {name: p.default for name, p in inspect.signature(equation).parameters.items()}
    assert defaults == dataclasses.asdict(Spec())


def test_tuples_numpy_values_and_python_initial_values():
    problem = equation(
        boundary=("neumann", "periodic"),
        length=np.array([2, 3]),
        parameters={"a": np.float32(0.5)},
        linear="-a",
        initial=lambda x: 2.0,
        t_final=np.int64(2),
    )
    assert run(problem, 3).values()[0, -1].numpy() == pytest.approx(2 / math.e)
    assert end(equation(**STILL, initial=ts.Coefficients([0, 3])))[0, 1] == pytest.approx(3)


@pytest.mark.parametrize(
    ("keys", "start"),
    [
        ({"drift": "uu"}, "drift: 'uu' is not known"),
        ({"diffusion": 1}, "noise is missing"),
        ({"parameters": {"a": torch.ones(3)}}, r"parameters.a has shape \(3,\)"),
        ({"parameters": {"a": torch.ones(())}, "length": "a"}, "length uses the tensor a"),
        ({"initial": np.ones(4)}, "initial is an array"),
        ({"linear": "integral(u^2)"}, "linear is not linear in u"),
        ({"diffusion": "integral(u*dW)", "noise": "white"}, "diffusion has an integral"),
        ({"drift": "u if u > 0 else 0"}, "drift: write a choice as where"),
    ],
)
def test_errors_name_the_argument(keys, start):
    with pytest.raises(ts.InputError, match=f"^{start}"):
        equation(**keys)


@pytest.mark.few_steps
def test_a_pickled_problem_keeps_its_names_and_results():
    problem = equation(fields=("a", "b"), drift={"a": "integral(b)"}, noise="white", initial="x")
    twin = pickle.loads(pickle.dumps(problem))
    assert field_names(twin) == ["a", "b"]
    assert str(twin) == str(problem)
    assert torch.equal(end(twin), end(problem))


@pytest.mark.few_steps
@pytest.mark.parametrize(
    "keys",
    [
        {"linear": "b*lap"},
        {"drift": "b*u"},
        {"initial": "b*x"},
        {"diffusion": "a"},
        {"diffusion": "b"},
        {"noise": {"spectrum": "matern", "length_scale": "b"}},
        {"noise": {"eigenvalues": "b/j"}},
    ],
)
def test_gradients_follow_a_parameter_as_it_changes(keys):
    def made(a):
        return equation(**{"noise": "white", "initial": 1} | keys, parameters={"a": a, "b": "a^2"})

    a = nn.Parameter(torch.tensor(0.9, dtype=torch.float64))
    problem = made(a)
    assert [p is a for p in problem.parameters()] == [True]
    end(problem).sum().backward()
    a.data.fill_(0.5)
    (slope,) = torch.autograd.grad(end(problem).sum(), a)
    difference = (end(made(0.50001)) - end(made(0.49999))).sum() / 2e-5
    assert slope.item() == pytest.approx(difference.item(), rel=1e-6)


def test_one_value_per_path_broadcasts():
    a = torch.tensor([[1.0], [2.0], [3.0]])
    keys = {"fields": ["u", "v"], "length": [1, 1], "parameters": {"a": a}, "noise": "white"}
    problem = equation(**keys, diffusion={"u": "2*a", "v": 5}, drift="a*u")
    assert problem.diffusion.sigma.tolist() == [[2, 5], [4, 5], [6, 5]]
    drift, _ = problem.drift[0].function(0.0, torch.ones(2, 3, 3), torch.ones(2, 3, 3, 3))
    assert drift.mean((1, 2)).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 < 2 <= 2", 1),
        ("3 > 2 > 2", 0),
        ("(1 ≤ 2) + (1 == 1) + (1 != 1)", 2),
        ("not 1 > 2 and (0 or 3)", 1),
        ("heaviside(-1) + 2*heaviside(0) + 4*heaviside(3)", 5),
        ("where(0 > 0, 1/0, 7)", 7),
    ],
)
def test_comparisons_and_choices(text, value):
    assert number("f", text) == value


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ({"drift": "u*u_x + u_xy - u_xx"}, {"drift": "u*dx(u) + dx(dy(u)) - dx(dx(u))"}),
        ({"drift": "Δu + ∇²u + ∇² u + ∆(u^2)"}, {"drift": "3*lap(u) + lap(u^2)"}),
        ({"linear": "2*Δu"}, {"linear": "2*lap"}),
        ({"linear": "u_xx - u_xxxx", "length": 9}, {"linear": "lap - lap^2", "length": 9}),
        ({"drift": "u_x + where", "parameters": {"u_x": 2, "where": 1}}, {"drift": 3}),
    ],
)
@pytest.mark.few_steps
def test_short_derivatives(short, long):
    shared = {"length": [1, 2], "initial": "x", "t_final": 0.01}
    torch.testing.assert_close(*(end(equation(**shared | keys)) for keys in (short, long)))


@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
def test_a_top_hat_has_its_mass(boundary):
    mass = end(equation(boundary=boundary, initial="x < 0.5"), modes=32)[0, 0]
    assert mass.item() == pytest.approx(0.5, abs=1e-12 if boundary == "neumann" else 1e-3)


def test_a_nonlocal_sink_decays_exponentially():
    problem = equation(boundary="neumann", drift="-integral(u)", initial=1)
    assert end(problem, steps=200)[0, 0].item() == pytest.approx((1 - 1 / 200) ** 200)


@pytest.mark.walls_without_derivative
@pytest.mark.parametrize("quadrature", ["galerkin", "collocation"])
@pytest.mark.parametrize(
    ("keys", "integrand", "exact"),
    [
        ({"initial": "sin(pi*x/2)"}, "u", 4 / math.pi),
        ({"initial": "sin(pi*x/2)"}, "u_x^2", math.pi**2 / 4),
        ({"initial": "1 + x", "boundary_values": [1, 3]}, "u^2", 26 / 3),
        ({"initial": "cos(pi*x/2)", "boundary": "neumann"}, "x*u", -8 / math.pi**2),
        ({"initial": "1 + cos(pi*x)", "boundary": "periodic"}, "x*u", 2),
        ({"initial": "sin(pi*x/2)", "boundary": ["dirichlet", "periodic"]}, "u*y", 8 / math.pi),
        ({"boundary": ["dirichlet", "neumann", "periodic"]}, "integral(1)", 64),
    ],
)
@pytest.mark.few_steps
@pytest.mark.walls_without_derivative
def test_an_integral_is_the_true_one(keys, integrand, exact, quadrature):
    ours, theirs = (
        end(equation(length=2, linear=0, drift=drift, **keys), modes=12, quadrature=quadrature)
        for drift in (f"integral({integrand})", exact)
    )
    torch.testing.assert_close(ours, theirs, rtol=5e-4, atol=1e-4)


@pytest.mark.parametrize("quadrature", ["galerkin", "collocation"])
@pytest.mark.parametrize(("boundary", "start"), [("dirichlet", "sin"), ("neumann", "cos")])
@pytest.mark.few_steps
def test_the_walls_do_not_disturb_an_integral(boundary, start, quadrature):
    keys = {"boundary": boundary, "initial": f"{start}(pi*x)", "linear": 0}
    drift = "dx(x*u*{0}) + lap(x*u*{0}) + {0}*dx(u^2)"
    ours, theirs = (
        end(equation(**keys, drift=drift.format(factor)), modes=24, quadrature=quadrature)
        for factor in ("integral(u^2)", 0.5)
    )
    torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=1e-4)


@pytest.mark.few_steps
def test_an_integral_takes_each_path_with_its_own_parameter():
    a = torch.tensor([[1.0], [2.0], [3.0]])
    problem = equation(**STILL, parameters={"a": a}, drift="integral(a*u)", initial=1)
    assert end(problem, paths=3)[:, 0].tolist() == pytest.approx([2, 3, 4])


def test_an_integral_normalises_an_initial_value():
    problem = equation(**STILL, initial="exp(x)/integral(exp(x))")
    assert end(problem)[0, 0].item() == pytest.approx(1)


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.few_steps
def test_the_branch_not_taken_spoils_nothing(compile):
    a = nn.Parameter(torch.tensor(-4.0, dtype=torch.float64))
    drift = "where(u > 0, sqrt(a*u) + log(a), a*u)"
    solution = run(
        equation(**STILL, parameters={"a": a}, drift=drift, initial="a"), compile=compile
    )
    mean = solution.coefficients[0, -1, 0]
    assert solution.compiled == compile
    assert mean.item() == pytest.approx(-4 + 16)
    assert torch.autograd.grad(mean, a)[0].item() == pytest.approx(1 - 8)


@pytest.mark.parametrize(
    ("boundary", "dtype"), [("dirichlet", torch.float64), ("periodic", torch.float32)]
)
@pytest.mark.few_steps
def test_all_of_it_runs_fused(boundary, dtype):
    problem = equation(
        boundary=boundary,
        parameters={"r": {"x": [0, 0.3, 1], "values": [1, 2, 1]}},
        drift="r*(0.1 < u < 0.8 or not t > 0.05) - heaviside(u) + dx(r*u*integral(r*u^2))",
        diffusion="where(u > 0, sqrt(u), 0)/integral(r)",
        noise="scalar",
        initial="sin(2*pi*x + 0.1)",
        t_final=0.1,
    )
    fused, eager = (run(problem, steps=3, paths=3, compile=c, dtype=dtype) for c in (True, False))
    assert fused.compiled
    assert eager.coefficients.dtype == dtype
    torch.testing.assert_close(fused.coefficients, eager.coefficients)


@pytest.mark.parametrize("x", [np.linspace(0, 1, 41), np.linspace(0, 1, 41)[1:-1]])
def test_a_condition_holds_for_a_path_if_it_holds_anywhere(x):
    problem, x = equation(fields=["v", "w"], parameters={"top": 1.5}), torch.tensor(x)
    w = torch.tensor([[1.0], [1.499], [1.501]]) * torch.ones_like(x)
    u, t = torch.stack([-2 * x * w, w]), torch.tensor(0.5)
    assert condition("integral(w) > top", problem)(t, x, u).tolist() == [False, False, True]
    assert condition("abs(v) > 2.5", problem)(t, x, u).tolist() == [False, True, True]
    assert condition("t > 0.1", problem)(t, x, u).tolist() == [True] * 3
    with pytest.raises(ts.InputError, match="not a condition"):
        condition("v", problem)
