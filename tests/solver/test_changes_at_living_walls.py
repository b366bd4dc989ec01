"""A wall that reads the solution keeps its condition through `set_values` and an analysis."""

import pytest
import torch
from torch.testing import assert_close

import torchspde as ts

SIZES = {"modes": 12, "dt": 0.002, "paths": 3, "compile": False}


def rod(right, **keys):
    boundary = {"left": {"value": 1}, "right": right}
    return ts.equation(boundary=boundary, noise="white", initial=1, t_final=0.02, **keys)


def at(solution, formula, x):
    return solution.evaluate(formula, [x])[:, -1, 0]


@pytest.mark.parametrize(
    ("problem", "zero"),
    [
        (rod({"flux": "u^3"}, linear="D*lap", parameters={"D": 0.5}), "u_x/2 + u^3"),
        (rod({"slope": "-u*abs(u)"}, complex=True), "u_x + u*abs(u)"),
        (rod({"robin": [2, 1, "sin(u)"]}), "2*u + u_x - sin(u)"),
    ],
)
def test_set_values_keeps_the_condition(problem, zero):
    run = ts.Run(problem, **SIZES)
    run.advance(0.01)
    before = run.coefficients.clone()
    run.set_values(run.values())
    assert torch.equal(run.coefficients, before)
    run.set_values(0.2, [1.0])
    assert (run.values([1.0]) - 0.2).abs().max() < 1e-10
    assert at(run.solution, zero, 1.0).abs().max() < 1e-8
    # These values do not suit the left wall.
    run.set_values(0.2)
    assert at(run.solution, zero, 1.0).abs().max() < 1e-8
    assert (run.values([1.0]) - 0.2).abs().max() < 0.1


def test_an_analysis_keeps_the_condition():
    data = {"times": [0.02], "points": [1.0], "observations": [0.2], "error": 0.05}
    result = ts.assimilate(rod({"flux": "u^3"}), **data, **SIZES | {"paths": 50})
    assert_close(at(result, "-u_x", 1.0), at(result, "u^3", 1.0))
    assert at(result, "u", 1.0).mean().item() == pytest.approx(0.2, abs=0.04)


def test_a_wall_follows_the_field_that_is_its_value():
    problem = ts.equation(
        fields=["u", "c"],
        boundary={"u": {"left": {"value": "c"}}, "c": "neumann"},
        linear={"u": "lap", "c": 0},
    )
    run = ts.Run(problem, **SIZES)
    run.set_values(torch.stack([2 - 2 * run.solution.grid[0], torch.full((12,), 2.0)]))
    assert (run.values([0.0]) - 2).abs().max() < 1e-5


def test_gradients_pass_through_the_condition():
    def slope(value):
        run = ts.Run(rod({"flux": "u^3"}), **SIZES)
        run.set_values(value, [1.0])
        return at(run.solution, "u_x", 1.0)[0]

    value = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.grad(slope(value), value)[0].item() == pytest.approx(-0.75, rel=1e-5)
