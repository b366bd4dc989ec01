"""Initial values from complex tables, from columns, and from functions that draw."""

import numpy as np
import pytest
import torch
from solving import EULER, last, solved

import torchspde as ts

X = np.arange(256) / 256
WAVE = np.exp(2j * np.pi * X)
TURNING = {"complex": True, "boundary": "periodic", "linear": "i*lap", "t_final": 0.1}
EXACT = 1j * np.exp(-0.4j * np.pi**2)


def test_a_complex_table_or_file(tmp_path):
    np.save(tmp_path / "z.npy", WAVE)
    file = {"file": str(tmp_path / "z.npy")}
    for initial in (ts.Table(X, WAVE), file, {"u": file}):
        found = last(solved(modes=3, steps=1, initial=initial, **TURNING), [0.25])
        assert found == pytest.approx(EXACT, abs=1e-4)


def test_each_path_has_its_row_of_a_complex_table():
    factors = np.array([1, 1j, -2])
    problem = ts.equation(initial=ts.Table(X, np.outer(factors, WAVE)), **TURNING)
    sizes = {"modes": 3, "steps": 1, "paths": 3, "compile": False}
    found = ts.simulate(problem, EULER, **sizes).solution.values([0.25])
    np.testing.assert_allclose(found[:, -1, 0], factors * EXACT, atol=2e-4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"initial": ts.Table(X, WAVE), "boundary": "periodic"}, "real by default"),
        (TURNING | {"parameters": {"V": ts.Table(X, WAVE)}}, "two parts"),
    ],
)
def test_other_complex_tables_are_refused(keys, message):
    with pytest.raises(ts.InputError, match=message):
        solved(modes=3, steps=1, **keys)


def test_an_array_of_columns_is_read_as_a_text_file_is(tmp_path):
    x = np.linspace(0, 1, 50)
    np.save(tmp_path / "u.npy", np.c_[x, np.cos(np.pi * x)])
    keys = {"boundary": "neumann", "t_final": 0.1, "modes": 2, "steps": 1}
    file = {"file": str(tmp_path / "u.npy")}
    exact = np.exp(-0.1 * np.pi**2) * np.cos(0.2 * np.pi)
    assert last(solved(initial=file, **keys), [0.2]) == pytest.approx(exact, abs=2e-4)
    lines = solved(initial=file | {"ends": True}, paths=50, **keys)
    np.testing.assert_allclose(lines.coefficients[:, 0, 0], (x + np.cos(np.pi * x)) / 2, atol=1e-9)


def test_a_function_that_draws_at_each_point_is_warned_of():
    torch.manual_seed(0)
    with pytest.warns(ts.SPDEWarning, match="random number at each point"):
        solved(modes=8, steps=1, initial=lambda x: x * (1 - x) + 1e-6 * torch.randn_like(x))
    solved(modes=8, steps=1, initial=lambda x: torch.rand(()) * torch.sin(np.pi * x))
