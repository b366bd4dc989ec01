"""Initial values that differ by field or by path."""

import math
import pickle

import pytest
import torch

import torchspde as ts

VACUUM = {"f": {"eigenvalues": "0.5/sqrt(k^2 + 1)"}, "p": {"eigenvalues": "0.5*sqrt(k^2 + 1)"}}


def first(problem, modes=3, **options):
    options |= {"modes": modes, "steps": 1, "compile": False}
    return ts.solve(problem, ts.ExponentialEuler(), **options)


def pair(initial, **keys):
    return ts.equation(fields=["f", "p"], boundary="neumann", initial=initial, **keys)


@pytest.mark.parametrize(
    "initial", [{"random": VACUUM}, {field: {"random": own} for field, own in VACUUM.items()}]
)
def test_each_field_has_its_own_spectrum(initial):
    problem = pickle.loads(pickle.dumps(pair(initial)))
    f, p = first(problem, paths=4000).coefficients[:, 0].unbind(1)
    frequencies = (1 + (math.pi * torch.arange(3.0)) ** 2).sqrt()
    assert f.var(0).tolist() == pytest.approx((0.5 / frequencies).tolist(), rel=0.08)
    assert p.var(0).tolist() == pytest.approx((0.5 * frequencies).tolist(), rel=0.08)
    assert abs((f * p).mean()) < 0.02
    assert "p: random" in str(problem)


@pytest.mark.parametrize(
    "other", ["2", {"coefficients": [2]}, {"values": [2, 2, 2]}, {"x": [0, 1], "values": [2, 2]}]
)
def test_one_random_field_beside_any_other(other):
    spread = {"random": {"eigenvalues": "a*j^-2"}, "mean": "5"}
    problem = pair({"f": spread, "p": other}, parameters={"a": [[0.0], [1.0], [0.0]]})
    start = first(problem, paths=3).coefficients[:, 0]
    assert start[:, 1].flatten().tolist() == pytest.approx([2, 0, 0] * 3, abs=1e-9)
    assert start[2, 0].tolist() == pytest.approx([5, 0, 0], abs=1e-9)
    assert start[1, 0].abs().min() > 1e-3


@pytest.mark.parametrize("axes", [2, 3])
def test_as_many_paths_as_axes(axes):
    levels = torch.arange(1.0, axes + 1)
    keys = {"length": [1] * axes, "parameters": {"a": levels[:, None]}, "initial": "a*x"}
    start = first(ts.equation(boundary="neumann", **keys), paths=axes).coefficients[:, 0]
    assert start.flatten(1)[:, 0].tolist() == pytest.approx((levels / 2).tolist())


def test_values_from_wall_to_wall_between_mixed_walls():
    initial = {"values": [0, 1, 2, 3, 4], "ends": True}
    start = first(ts.equation(boundary={"right": "neumann"}, initial=initial)).coefficients[0, 0]
    # The integral of 4x·√2·sin(πx/2).
    assert start[0].item() == pytest.approx(16 * math.sqrt(2) / math.pi**2, rel=1e-3)
