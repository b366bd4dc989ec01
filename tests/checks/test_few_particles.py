"""The warning for Dean–Kawasaki's equation on cells with too few particles."""

import re

import pytest
import torch

import torchspde as ts

FEW = "as if a cell held only"


def gas(particles, **changes):
    """So many particles on the unit circle, whose density is scaled to 1."""
    keys = {"boundary": "periodic", "diffusion": "sqrt(2/n)*dx(sqrt(u)*dW)", "initial": 1}
    keys |= {"noise": "white", "t_final": 0.05, "parameters": {"n": particles}}
    return ts.equation(**keys | changes)


def solve(problem, modes=33, **options):
    options = {"steps": 50, "paths": 8, "compile": False} | options
    return ts.solve(problem, modes=modes, **options)


def test_it_comes_before_the_nan_and_its_fix_works():
    with (
        pytest.warns(ts.SPDEWarning, match=FEW) as caught,
        pytest.raises(ts.NonFiniteError, match="fewer modes"),
    ):
        solve(gas(160))
    message = str(caught[0].message)
    # Each of the 32 modes that fluctuate has the variance 1/n.
    assert float(re.search(r"only ([\d.]+)", message)[1]) == pytest.approx(160 / 32, rel=0.15)
    modes = int(re.search(r"modes=(\d+)", message)[1])
    assert solve(gas(160), modes).values().min() > 0


@pytest.mark.parametrize(
    "changes",
    [
        {"diffusion": "dx(sqrt(2*max(u, 0))*dW)", "initial": 160},
        {"diffusion": "dx(sqrt(2e-9*abs(u))*dW)", "initial": 160e-9, "boundary": "neumann"},
        {"boundary": ["periodic"] * 2, "diffusion": "div(sqrt(2*max(u, 0))*dW)", "initial": 4000},
        {
            "diffusion": "dx(sqrt(2*max(u, 0)/n)*dW)",
            "parameters": {"n": torch.tensor([[1e5], [99]])},
        },
    ],
)
def test_clipped_roots_in_any_units(changes):
    with pytest.warns(ts.SPDEWarning, match=FEW):
        solve(gas(1, **changes), steps=2, paths=2)


def test_the_emptiest_cell_counts():
    with pytest.warns(ts.SPDEWarning, match=FEW):
        solve(gas(1e4, initial="1 + 0.99*cos(2*pi*x)"), on_failure="mask", steps=2)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"boundary": {"value": 1}},
        {"linear": 0, "drift": "lap(u^2)/2", "t_final": 1e-3},
        {"diffusion": "dx(u*dW)/3"},
        {"diffusion": "sqrt(2/n)*dx(sqrt(max(u, 0))*dW)", "initial": "1 + 0.97*cos(2*pi*x)"},
    ],
)
def test_it_is_quiet_with_enough_particles_or_no_root(changes):
    solve(gas(2000, **changes), modes=17, paths=2)
