"""The wavenumbers of a structure factor, and the correlations of a simulation of one path."""

import math

import numpy as np
import pytest
import torch

import torchspde as ts

ROBIN = {"left": "dirichlet", "right": {"robin": [1, 1, 0]}}
# The roots of tan k = −k.
ROOTS = [2.028757838, 4.913180439, 7.978665712]
SIZES = {"modes": 3, "steps": 2, "save_every": 1, "seed": 1, "compile": False}


def test_a_shell_has_the_wavenumber_of_its_modes():
    line = ts.solve(ts.equation(boundary=ROBIN), **SIZES)
    assert line.structure_factor().wavenumbers.tolist() == pytest.approx(ROOTS)
    square = ts.solve(ts.equation(length=[1, 1]), **SIZES)
    lengths = [2**0.5, 5**0.5, (8**0.5 + 2 * 10**0.5) / 3, (2 * 13**0.5 + 18**0.5) / 3]
    assert (square.structure_factor().wavenumbers / math.pi).tolist() == pytest.approx(lengths)
    assert (square.spectrum().wavenumbers / math.pi).tolist() == pytest.approx([1, 2, 3, 4])


def test_fields_with_different_walls_keep_their_own_wavenumbers():
    problem = ts.equation(fields=["u", "v"], boundary={"u": ROBIN, "v": "dirichlet"}, noise="white")
    solution = ts.solve(problem, **SIZES)
    k, values = solution.structure_factor()
    exact = [ROOTS, [math.pi, 2 * math.pi, 3 * math.pi]]
    for own, wavenumbers, y in zip(values, exact, solution.coefficients[0, -1], strict=True):
        assert k[own.isfinite()].tolist() == pytest.approx(wavenumbers)
        torch.testing.assert_close(own[own.isfinite()], y**2)


@pytest.mark.parametrize("keys", [{}, {"complex": True}, {"domain": {"sphere": 1}}])
def test_a_simulation_of_one_path_gives_what_its_solution_gives(keys):
    problem = ts.equation(linear="0.01*lap - 1", noise="white", **keys)
    kinds = {"spatial_correlation": True, "time_correlation": True}
    result = ts.simulate(problem, paths=1, **kinds, **SIZES)
    solution = ts.solve(problem, **SIZES)
    for kind in kinds:
        curve = getattr(result, kind)("all")
        assert len(curve) == 2 and np.isnan(curve.margin).all()
        for part in (0, 1):
            np.testing.assert_allclose(
                curve[part], getattr(solution, kind)("all")[part], atol=1e-12
            )
