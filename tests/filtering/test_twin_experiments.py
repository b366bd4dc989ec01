"""A filter whose data come from a solve, whose walls differ by path, or that seeks a constant."""

import math
import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchspde as ts

SIZES = {"modes": 8, "dt": 0.1, "compile": False}


def unobserved(problem, t, **options):
    return ts.assimilate(problem, times=[t], points=[0.5], observations=[math.nan], **options)


@pytest.mark.parametrize("seed", [None, 5])
@pytest.mark.parametrize(
    "keys",
    [
        {"noise": "white"},
        {"initial": {"random": "white"}},
        {"drift": "g", "parameters": {"g": {"random": "white", "modes": 5}}},
    ],
)
def test_no_path_of_the_filter_is_one_of_a_solve(keys, seed):
    problem = ts.equation(linear="0.01*lap", **keys)
    options = SIZES | {"paths": 3, "seed": seed}
    hidden = ts.solve(problem, **options).coefficients[:, -1]
    result = unobserved(problem, 1, **options)
    assert torch.cdist(hidden, result.coefficients[:, -1]).min() > 0.1
    # A filter that goes on keeps its seed, and so its media.
    assert unobserved(problem, 1.1, start=result, **options).seed == result.seed


def test_nor_is_it_after_a_shared_start():
    start = ts.solve(ts.equation(noise="white"), **SIZES)
    later = ts.equation(noise="white", t_final=2)
    hidden = ts.solve(later, start=start, **SIZES).coefficients[:, -1]
    result = unobserved(later, 2, start=start, paths=3, **SIZES)
    assert torch.cdist(hidden, result.coefficients[:, -1]).min() > 0.01


@pytest.mark.parametrize("bounds", [None, [-9, 9]])
def test_an_analysis_moves_the_field_between_walls_that_differ_by_path(bounds):
    a = torch.linspace(-1, 1, 20, dtype=torch.float64)[:, None]
    a = a / a.std()
    keys = {"boundary_values": ["a", "a"], "initial": "a", "linear": "1e-3*lap", "bounds": bounds}
    problem = ts.equation(parameters={"a": a}, **keys)
    data = {"times": [0.1, 0.2], "points": [0.5], "observations": [1.0, math.nan]}
    result = ts.assimilate(problem, paths=20, **data, **SIZES | {"modes": 64})
    analysed, later = result.values([0.5])[..., 0].T
    assert analysed.mean().item() == pytest.approx(1 / 1.01)
    assert analysed.std().item() == pytest.approx(0.1 / math.sqrt(1.01))
    assert_close(later, analysed, atol=0.01, rtol=0)
    assert_close(result.values([0.0])[:, 1], a)


def test_a_short_record_that_is_far_off_and_an_inflation_below_1():
    problem = ts.equation(noise="white")
    options = {"times": [0.2, 0.4], "points": [0.5], "paths": 20, **SIZES}
    with pytest.warns(ts.SPDEWarning, match="lost the signal"):
        ts.assimilate(problem, observations=[50, 50], **options)
    with pytest.raises(ts.InputError, match=r"give 1\.03"):
        ts.assimilate(problem, observations=[0, 0], inflation=0.03, **options)


@pytest.mark.parametrize("points", [[0.0], [1.0], np.linspace(0.1, 0.9, 9)])
def test_values_that_cannot_be_set_are_warned_of(points):
    run = ts.Run(ts.equation(), **SIZES | {"modes": 4})
    with pytest.warns(ts.SPDEWarning, match="misses a value"):
        run.set_values(1.0, points)


@pytest.mark.parametrize(
    "keys",
    [
        {"boundary": "neumann", "length": 3},
        {"boundary": ["periodic", "neumann"], "length": [2, 3]},
        {"domain": {"sphere": 2}},
        {"boundary": "neumann", "bounds": [-9, 9]},
        {"boundary": "periodic", "complex": True},
    ],
)
def test_a_scalar_initial_value_is_one_normal_number(keys):
    initial = {"random": {"spectrum": "scalar", "amplitude": 0.5}, "mean": 2}
    problem = pickle.loads(pickle.dumps(ts.equation(initial=initial, **keys)))
    values = ts.Run(problem, paths=2000, **SIZES | {"modes": 3}).values().flatten(1)
    assert_close(values, values[:, :1].expand_as(values))
    assert abs(values[:, 0].mean() - 2) < 0.04
    assert values[:, 0].std().item() == pytest.approx(0.5, rel=0.05)
    assert "one number for all points" in str(problem)


def test_a_scalar_initial_value_takes_the_lift_off_once():
    def first(initial):
        problem = ts.equation(boundary={"value": 3}, initial=initial)
        return ts.Run(problem, **SIZES).coefficients[0]

    ratios = ((first({"random": "scalar"}) - first(0)) / (first(1) - first(0)))[::2]
    assert_close(ratios, ratios[:1].expand(4))


def test_the_filter_estimates_a_constant():
    problem = ts.equation(
        fields=["u", "c"],
        boundary={"u": "dirichlet", "c": "neumann"},
        linear={"u": "lap", "c": 0},
        drift={"u": "c*sin(pi*x)"},
        initial={"c": {"random": "scalar", "mean": 1}},
    )
    response = -math.expm1(-(math.pi**2)) / math.pi**2
    data = {"times": [1], "points": [0.5], "observations": [2 * response], "error": 0.01}
    result = ts.assimilate(problem, observe="u", paths=200, **data, **SIZES)
    c = result.evaluate("c", [0.2, 0.9])[:, 0]
    variance = 1 / (1 + (response / 0.01) ** 2)
    assert_close(c[:, 0], c[:, 1])
    assert c.mean().item() == pytest.approx(2 - variance, abs=0.005)
    assert c.std().item() == pytest.approx(math.sqrt(variance), rel=0.01)
