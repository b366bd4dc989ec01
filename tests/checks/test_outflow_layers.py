"""A layer at an outflow wall is warned of if the solution has it and the modes miss it."""

import re

import pytest
import torch

import torchspde as ts

pytestmark = pytest.mark.filterwarnings("error::torchspde.SPDEWarning")

FLOW = "0.001*u_xx - u_x"
DIFFUSIVITIES = torch.tensor([[1.0], [0.001]], dtype=torch.float64)


def test_the_modes_that_the_warning_names_resolve_the_layer():
    problem = ts.equation(linear="0.005*u_xx - u_x", drift=1, t_final=10)
    with pytest.warns(ts.SPDEWarning, match="leaves at x = 1") as caught:
        ts.solve(problem, modes=32, steps=1)
    modes = int(re.search(r"about (\d+) modes", str(caught[0].message))[1])
    assert modes == pytest.approx(1 / 0.005, rel=0.1)
    found = ts.solve(problem, modes=modes, steps=1).values([0.1, 0.5, 0.9])[0, -1]
    assert found.tolist() == pytest.approx([0.1, 0.5, 0.9], abs=0.003)


@pytest.mark.parametrize(
    ("keys", "options", "wall"),
    [
        ({"linear": "1e3*u_xx + u_x", "domain": [2e6, 3e6], "t_final": 1e7}, {}, r"x = 2e\+06"),
        ({"linear": "0.001*lap(u) - u_y", "length": [1, 2]}, {"dtype": "float32"}, "y = 2"),
        ({"linear": "a*u_xx - u_x", "parameters": {"a": DIFFUSIVITIES}}, {"paths": 2}, "x = 1"),
        ({"linear": FLOW, "complex": True}, {}, "x = 1"),
    ],
)
def test_the_warning_names_the_wall(keys, options, wall):
    with pytest.warns(ts.SPDEWarning, match=f"leaves at {wall},"):
        ts.solve(ts.equation(drift=1, **keys), modes=9, steps=1, **options)


@pytest.mark.parametrize(
    "keys",
    [
        {"linear": FLOW, "drift": "pi*cos(pi*x)", "t_final": 10},
        {"linear": FLOW, "initial": "exp(-100*(x - 0.3)^2)", "t_final": 0.2},
        {"linear": FLOW, "boundary_values": [1, 1], "initial": 1},
        {"linear": FLOW, "drift": 1, "boundary": {"right": "neumann"}},
        {"linear": "(1 + x)*u_xx - u_x", "noise": "white"},
    ],
)
def test_a_solution_without_a_layer_gets_no_warning(keys):
    ts.solve(ts.equation(**keys), modes=32, steps=1)
