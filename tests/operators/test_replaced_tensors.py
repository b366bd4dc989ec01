"""Parameters that are replaced and not changed in place, and functions that change meanwhile."""

import math

import pytest
import torch
from torch import nn
from torch.func import functional_call

import torchspde as ts

EULER = ts.ExponentialEuler()
AGAIN = {"modes": 1, "steps": 4, "compile": False, "recompute": True}


def number(value):
    return nn.Parameter(torch.tensor(value, dtype=torch.float64))


def middle(solution):
    return solution.values([0.5])[0, -1, 0]


def steady(**keys):
    return {"t_final": 100, "boundary": {"left": {"value": 1}}} | keys


# u(1/2) at the end and its derivative, for a = 2.
FORMULAS = {
    "linear": (
        {"linear": "lap - b", "boundary": "neumann", "initial": 1},
        (math.exp(-4), -2 * math.exp(-4)),
    ),
    "drift": ({"drift": "a^2*t", "boundary": "neumann"}, (1.5, 1.5)),
    "value": (steady(boundary={"left": {"value": "a"}}), (1, 0.5)),
    "robin": (
        steady(boundary={"left": {"value": 1}, "right": {"robin": ["a", 1, 0]}}),
        (2 / 3, -1 / 18),
    ),
}


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.few_steps
def test_formulas_follow_replaced_parameters(name):
    keys, wanted = FORMULAS[name]
    problem = ts.equation(parameters={"a": number(1.0), "b": "2*a"}, **keys)
    layer, a = ts.Solver(problem, EULER, **AGAIN | {"modes": 4}), number(2.0)
    before = middle(layer())
    value = middle(functional_call(layer, {"problem.learned.a": a}))
    assert [value.item(), *torch.autograd.grad(value, a)] == pytest.approx(wanted, abs=1e-7)
    assert middle(layer()) == before
    layer.load_state_dict(layer.state_dict() | {"problem.learned.a": a}, assign=True)
    assert middle(layer()) == middle(ts.solve(problem, EULER, **layer.options)) == value


def test_what_is_made_from_a_frozen_parameter_follows_it():
    keys = {"drift": "b", "boundary": "neumann"}
    a = number(1.0)
    early = ts.equation(parameters={"a": a, "b": "2*a"}, **keys).requires_grad_(False)
    late = ts.equation(parameters={"a": a, "b": "2*a"}, **keys)
    assert middle(ts.solve(late, EULER, **AGAIN)).item() == pytest.approx(2)
    early.load_state_dict(early.state_dict() | {"learned.a": number(3.0)})
    assert middle(ts.solve(early, EULER, **AGAIN)).item() == pytest.approx(6)
    assert middle(ts.solve(late, EULER, **AGAIN)).item() == pytest.approx(6)
    value = middle(ts.solve(late.requires_grad_(), EULER, **AGAIN))
    assert torch.autograd.grad(value, a)[0].item() == pytest.approx(2)


@pytest.mark.parametrize("given", [1.0, [[1.0], [2.0]]])
@pytest.mark.parametrize(
    "keys",
    [
        {"drift": "c"},
        {"linear": "dx((b + x)*dx(u))", "initial": "b*x"},
        {"noise": "white", "diffusion": "a"},
        {"noise": "white", "diffusion": "b + i*a", "complex": True},
        {"noise": {"spectrum": "matern", "length_scale": "b", "amplitude": "c/10"}},
    ],
)
def test_what_is_made_from_a_plain_tensor_follows_it(given, keys):
    a = torch.tensor(given, dtype=torch.float64)

    def problem():
        return ts.equation(parameters={"a": a, "b": "2*a", "c": "b + 1"}, **keys)

    def solved(problem):
        return ts.solve(problem, modes=2, steps=2, paths=2).coefficients

    old = problem()
    before = solved(old)
    a.mul_(3)
    torch.testing.assert_close(solved(old), solved(problem()))
    assert not torch.allclose(solved(old), before)


def test_a_table_follows_its_replaced_values():
    table = ts.Table([0, 1], number([1.0, 1.0]))
    problem = ts.equation(parameters={"a": table}, drift="a", boundary="neumann")
    layer, values = ts.Solver(problem, EULER, **AGAIN), number([3.0, 3.0])
    value = middle(functional_call(layer, {"problem.learned.a": values}))
    assert value.item() == pytest.approx(3)
    assert torch.autograd.grad(value, values)[0].tolist() == pytest.approx([0.5, 0.5])


def growing(drift, initial=1.0):
    problem = ts.SPDE(ts.Neumann(), ts.Laplacian(), ts.GeneralDrift(drift), initial=initial)
    return ts.Solver(problem, EULER, **AGAIN)


@pytest.mark.few_steps
def test_recomputation_keeps_the_weights_of_a_functional_call():
    network, weight = nn.Linear(1, 1, bias=False).double(), number([[2.0]])
    own = network.weight
    value = middle(functional_call(growing(network), {"problem.drift.function.weight": weight}))
    value.backward()
    # Four Euler steps give (1 + w/4)^4.
    assert [value.item(), weight.grad.item()] == pytest.approx([1.5**4, 1.5**3])
    assert network.weight is own and own.grad is None


@pytest.mark.few_steps
def test_recomputation_notices_functions_that_have_changed():
    rate = number(2.0)
    value = middle(growing(lambda y: rate * y)())
    rate = number(2.0)
    with pytest.raises(ts.InputError, match="no longer read a tensor"):
        value.backward()
    rate = 2.0
    value = middle(growing(lambda y: rate * y, number(1.0))())
    rate = 3.0
    with pytest.warns(ts.SPDEWarning, match="now give other values"):
        value.backward()
