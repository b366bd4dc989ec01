"""Networks and parameters that a function uses are the problem's, and train."""

import copy
import functools
import math
import types

import pytest
import torch
from torch import nn

import torchspde as ts

GLOBAL = nn.Linear(1, 1).double()


def line(slope, dtype=torch.float64):
    """The network u ↦ slope·u."""
    network = nn.Linear(1, 1, bias=False, dtype=dtype)
    nn.init.constant_(network.weight, slope)
    return network


def at_points(network, u):
    return network(u[..., None])[..., 0]


def layer_of(drift, **options):
    problem = ts.SPDE(ts.Periodic(), ts.Laplacian(0.1), ts.PointwiseDrift(drift), initial=1.0)
    return ts.Solver(problem, ts.ExponentialEuler(), modes=3, steps=4, **options)


def end_of(solution):
    return solution.values()[0, -1].mean()


class Closure:
    def __init__(self, network):
        self.network = network
        self.unused = line(1.0)

    def inner(self, u):
        return at_points(self.network, u)

    def drift(self, u):
        return self.inner(u)

    __call__ = drift


def in_containers(network):
    held = {"all": [types.SimpleNamespace(network=network)]}
    return lambda u: at_points(held["all"][0].network, u)


WAYS = {
    "bare": lambda network: network,
    "closure": lambda network: lambda u: at_points(network, u),
    "default": lambda network: lambda u, own=network: at_points(own, u),
    "partial": lambda network: functools.partial(at_points, network),
    "method": lambda network: Closure(network).drift,
    "object": Closure,
    "containers": in_containers,
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_network_is_listed_and_gets_its_gradient(way, dtype):
    network = line(0.5, dtype)
    layer = layer_of(WAYS[way](network), compile=way in ("bare", "closure"))
    assert [id(each) for each in layer.parameters()] == [id(network.weight)]
    # Four Euler steps give (1 + w/4)⁴.
    end = end_of(layer())
    end.backward()
    assert end.item() == pytest.approx(1.125**4)
    assert network.weight.grad.item() == pytest.approx(1.125**3)
    assert network.weight.dtype == dtype


def test_globals_and_bare_parameters_are_listed_but_not_stored():
    rate = nn.Parameter(torch.tensor(0.5))
    layer = layer_of(lambda u: rate * at_points(GLOBAL, u))
    names = {name.removeprefix("problem.captured.") for name, _ in layer.named_parameters()}
    assert names == {"rate", "GLOBAL.weight", "GLOBAL.bias"}
    assert list(layer.state_dict()) == list(layer_of(torch.sin).state_dict())
    # A copy shares the function, and so what that uses.
    assert {*map(id, copy.deepcopy(layer).parameters())} == {*map(id, layer.parameters())}


@pytest.mark.few_steps
def test_a_model_may_give_its_own_method_to_its_solver():
    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.network = line(0.5)
            self.solver = layer_of(self.drift, compile=False)

        def drift(self, u):
            return at_points(self.network, u)

        def forward(self):
            return end_of(self.solver())

    model = Model()
    assert [name for name, _ in model.named_parameters()] == ["network.weight"]
    assert len(list(model.solver.parameters())) == 1
    other = {"network.weight": torch.ones(1, 1, dtype=torch.float64)}
    assert torch.func.functional_call(model, other, ()).item() == pytest.approx(1.25**4)


def root_in_linear(a):
    return ts.equation(
        boundary="neumann", linear="-(-a*lap)^0.75", initial="cos(pi*x)", parameters={"a": a}
    )


def test_a_root_of_the_constant_modes_eigenvalue():
    a = nn.Parameter(torch.tensor(0.5, dtype=torch.float64))
    solution = ts.solve(root_in_linear(a), ts.ExponentialEuler(), modes=3, steps=1)
    solution.values([0.0])[0, -1, 0].backward()
    rate = (0.5 * math.pi**2) ** 0.75
    assert a.grad.item() == pytest.approx(-1.5 * rate * math.exp(-rate))


def between_walls(a, drift):
    if isinstance(drift, str):
        return ts.equation(drift=drift, initial="sin(pi*x)", parameters={"a": a}, t_final=0.1)
    term = ts.PointwiseDrift(lambda u: drift(a, u))
    return ts.SPDE(ts.Dirichlet(), ts.Laplacian(), term, initial=ts.Coefficients([1.0]))


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize(
    "drift",
    [
        "sqrt(a*abs(u))",
        "abs(u)^a",
        "div(max(u, 0)^(2 + a)*grad(u))/100",
        lambda a, u: torch.sqrt(a * u.abs()),
        lambda a, u: (a * u.clamp(min=0)) ** 0.75,
    ],
)
def test_a_root_of_the_value_on_a_wall(drift, compile):
    def loss(a):
        options = {"modes": 3, "steps": 3, "compile": compile}
        return end_of(ts.solve(between_walls(a, drift), ts.ExponentialEuler(), **options))

    a = nn.Parameter(torch.tensor(0.5, dtype=torch.float64))
    loss(a).backward()
    difference = (loss(0.50001) - loss(0.49999)).item() / 2e-5
    assert a.grad.item() == pytest.approx(difference, rel=1e-6)


@pytest.mark.parametrize("diffusion", ["a*abs(u)^1.5", "sqrt(a*abs(u))"])
def test_a_root_under_milsteins_derivative(diffusion):
    def loss(a):
        keys = {"noise": "scalar", "initial": "1 + x", "t_final": 0.1, "parameters": {"a": a}}
        problem = ts.equation(diffusion=diffusion, **keys)
        return end_of(ts.solve(problem, ts.Milstein(), modes=3, steps=3, compile=False))

    a = nn.Parameter(torch.tensor(0.5, dtype=torch.float64))
    loss(a).backward()
    difference = (loss(0.50001) - loss(0.49999)).item() / 2e-5
    assert a.grad.item() == pytest.approx(difference, rel=1e-6)


@pytest.mark.few_steps
def test_functional_call_reaches_a_network_and_warns_of_a_bare_parameter():
    network = line(0.5)
    rate = nn.Parameter(torch.tensor(1.0))
    layer = layer_of(lambda u: rate * at_points(network, u), compile=False)
    other = {"problem.captured.network.weight": torch.ones(1, 1, dtype=torch.float64)}
    assert end_of(torch.func.functional_call(layer, other, ())).item() == pytest.approx(1.25**4)
    with pytest.warns(ts.SPDEWarning, match="captured.rate was replaced"):
        torch.func.functional_call(layer, {"problem.captured.rate": torch.tensor(2.0)}, ())
    assert end_of(layer()).item() == pytest.approx(1.125**4)
