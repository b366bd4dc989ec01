"""Set-up that never holds the whole grid gives what the whole grid would."""

import math

import numpy as np
import pytest
import torch
from scipy.special import hyp1f1

import torchspde as ts
from torchspde._bases import separable
from torchspde._bases.space import Space
from torchspde._engines.noise_source import NoiseSource
from torchspde._operators.bound_linear import phi_combination
from torchspde._operators.state import State
from torchspde._runs.bound_run import BoundRun
from torchspde._runs.settings import Settings

EULER = ts.ExponentialEuler()
ROBIN = {"robin": [1, 1, 0]}
BOX = ["periodic", "dirichlet", "neumann"]
TABLE = {"x": [0, 0.4, 1], "y": [0, 1], "values": [[0, 1], [2, 0], [0, 1]]}


def start_and_source(quadrature="galerkin", **keys):
    """The first coefficients of two paths, and the drift there."""
    problem = ts.equation(**{"boundary": BOX[:2], "linear": "0.01*lap"} | keys)
    modes = (5, 4, 3)[: problem.domain.mode_axes]
    run = Settings.check(problem, EULER, modes=modes, steps=1, paths=2, quadrature=quadrature)
    bound = BoundRun(run)
    start = bound.start(np.arange(2))
    return torch.stack([start, bound.equation.F(State(run.place(0.0), start))])


@pytest.mark.parametrize(
    "keys",
    [
        {"initial": 2.0},
        {"initial": "1 + cos(2*pi*x) - y^2 + exp(-1/t)"},
        {"initial": "-(sin(x) - z)*(y + x*z)/3", "boundary": BOX},
        {"initial": "tanh(x*y - z) + cos(x + y)*z + 2*exp(x*y*z)", "boundary": BOX},
        {"initial": "(x < 0.31)*y + ((x - 0.5)^2 + (y - 0.5)^2 < 0.1)"},
        {"initial": "x*cos(y)", "boundary": [ROBIN, "periodic"]},
        {"initial": "exp(i*x)*(y + i) + (x < 0.31)*i", "complex": True},
        {"initial": {"u": "x*y", "v": 3}, "fields": ["u", "v"], "drift": {"v": "1 + x - v"}},
        {"initial": "a*x + y/a", "parameters": {"a": torch.tensor([[1.0], [2.0]])}, "drift": "a*y"},
        {"initial": "x*w + y", "parameters": {"w": TABLE}},
        {"initial": "x", "drift": "sin(x)*y - u^3"},
        {"initial": "x", "drift": "(y > 0.31)*(1 + x) - 2*u", "quadrature": "collocation"},
    ],
)
def test_factors_and_slabs_give_the_whole_grids_coefficients(keys, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(separable, "_SLAB_POINTS", 40)
        patch.setattr(Space, "x", property(lambda space: pytest.fail("x was made")))
        result = start_and_source(**keys)
    monkeypatch.setattr(Space, "by_factors", lambda *arguments: None)
    assert torch.allclose(result, start_and_source(**keys), rtol=0, atol=1e-13)


def test_a_product_of_modes_has_one_coefficient_and_its_gradient():
    a = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    start = start_and_source(initial="a^2*sin(2*pi*x)*sin(2*pi*y)", parameters={"a": a})[0, 0]
    expected = torch.zeros(5, 4, dtype=torch.float64)
    expected[2, 1] = 9 / 2
    assert torch.allclose(start, expected.flatten(), atol=1e-14)
    assert torch.autograd.grad(start.sum(), a)[0].item() == pytest.approx(3.0)


@pytest.mark.parametrize("weights", [{0: 1.0}, {1: 2.0}, {3: 1.0}, {0: 1, 1: 1, 2: -3, 3: 4}])
def test_phi_functions_in_pieces(weights, monkeypatch):
    monkeypatch.setattr("torchspde._operators.bound_linear._PIECE", 4)
    z = np.array([[0, 1e-9, -1e-3, 0.3, -0.999], [1, -1.001, -7, 4, -300]])
    expected = sum(w * hyp1f1(1, k + 1, z) / math.factorial(k) for k, w in weights.items())
    assert phi_combination(weights, torch.tensor(z)).numpy() == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("compile", [False, True])
def test_a_noise_of_zero_is_not_drawn(compile, monkeypatch):
    monkeypatch.setattr(NoiseSource, "drawn", lambda *arguments: pytest.fail("noise was drawn"))
    keys = {"linear": "-1", "boundary": "periodic", "initial": 1, "noise": "white", "diffusion": 0}
    solution = ts.solve(ts.equation(**keys), EULER, modes=8, steps=4, compile=compile)
    assert solution.compiled == compile
    assert solution.coefficients[0, -1].tolist() == pytest.approx([math.exp(-1)] + [0] * 7)
