"""Bad input, broken runs and fall-backs."""

import math
import re
import subprocess
import sys

import pytest
import torch
from helpers import equation, final

import torchspde as ts


@pytest.mark.parametrize("value", [0, -3, 2.5, "8", True, math.nan])
@pytest.mark.parametrize("name", ["modes", "noise_modes", "steps", "paths", "save_every"])
def test_bad_sizes(name, value):
    with pytest.raises(ts.InputError, match=re.escape(f"{name}={value!r}") + ".*whole number"):
        final(equation(), **{name: value})


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"noise": ts.QWiener(lambda j: 2.5 - j)}, "is -0.5 for mode 3"),
        ({"noise": ts.QWiener(lambda j: j[:2])}, r"shape \(2,\): return shape \(6,\)"),
        ({"noise": ts.QWiener(lambda j: j, ts.Neumann(2.0))}, "lengths"),
        ({"drift": ts.PointwiseDrift(lambda u: u[..., :2])}, "PointwiseDrift.* shape"),
        ({"drift": ts.GeneralDrift(lambda y: y.sum(-1))}, "GeneralDrift.* shape"),
        ({"drift": ts.PointwiseDrift(lambda u, uy: uy, ["dy"])}, "Use only dx"),
        ({"diffusion": ts.PointwiseDiffusion(lambda u: None)}, "returned NoneType"),
        ({"diffusion": ts.GeneralDiffusion(lambda y: y)}, r"\(paths, modes, noise_modes\)"),
        ({"initial": lambda x: x[:2]}, "initial returned shape"),
        ({"initial": ts.Coefficients(torch.ones(2, 6))}, r"\(3, n\) for each"),
        ({"linear": ts.LaplacianFunction(lambda lap: lap**0.5)}, "not finite"),
        ({"linear": ts.Laplacian([1.0, 2.0])}, "2 values"),
        ({"drift": lambda u: u}, "wrap it in ts.PointwiseDrift"),
        ({"noise": None}, "both diffusion and noise"),
        ({"t_final": 0}, "t_final=0"),
    ],
)
def test_bad_equations(parts, message):
    with pytest.raises(ts.InputError, match=message):
        final(equation(**parts))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quadrature": "colocation"}, "Did you mean 'collocation'"),
        ({"device": "cuda:99"}, "Use device=cpu"),
        ({"dtype": torch.float16}, "float16"),
        ({"increments": torch.zeros(3, 7, 6)}, r"= \(3, 8, 6\)"),
        ({"paths": range(0)}, "not empty"),
        ({"seed": -1}, "seed=-1"),
        ({"modes": 10**9}, r"needs about .*B of memory.* Lower modes \(now 1000000000\)"),
        ({"paths": 10**9, "steps": 1000, "save_every": 1}, "Lower paths .* raise save_every"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ts.InputError, match=message):
        final(equation(), **options)


@pytest.mark.parametrize("scheme", [ts.DFMM(), ts.RKS()], ids=str)
def test_a_scheme_that_does_not_apply_names_one_that_does(scheme):
    with pytest.raises(ts.InputError, match="Use .*CDFM"):
        final(ts.problems.linear_operator(), scheme)


@pytest.mark.parametrize("batch_numbers", [30, 2**16])
def test_non_finite_paths_are_counted_at_their_first_step(monkeypatch, batch_numbers):
    monkeypatch.setitem(ts._runs.footprint._BATCH_NUMBERS, "cpu", batch_numbers)
    increments = torch.zeros(7, 40, 6)
    increments[0, 30], increments[[2, 6], 22] = math.nan, math.inf
    with pytest.raises(ts.NonFiniteError, match="2 of 7 paths turned non-finite at step 23 of 40"):
        final(equation(), steps=40, paths=7, increments=increments, save_every=5)


def test_a_study_that_turns_non_finite_reports_no_error(tmp_path):
    problem = equation(drift=ts.PointwiseDrift(lambda u: -(u**3)), initial=8.0)
    for _ in range(2):
        with pytest.raises(ts.NonFiniteError, match=r"of 5 paths .* at step \d+ of 16"):
            ts.convergence_study(
                problem, ts.DFMM(), modes=4, steps=[16, 32], paths=5, output_dir=tmp_path
            )
    assert not (tmp_path / "results.csv").exists()


def test_float32_works_and_warns_where_rounding_takes_over():
    single = final(equation(), steps=64, dtype=torch.float32)
    assert single.dtype == torch.float32
    torch.testing.assert_close(single.double(), final(equation(), steps=64), rtol=0, atol=1e-5)
    with pytest.warns(ts.SPDEWarning) as caught:
        final(equation(t_final=1e-4), dtype="float32")
    assert [
        "1 − λh" in str(caught[0].message),
        "difference quotients" in str(caught[1].message),
    ] == [True, True]


def test_the_core_needs_no_extras_and_a_small_solve_compiles_nothing():
    code = """
import sys, torchspde as ts
problem = ts.problems.reaction_diffusion()
assert not ts.solve(problem, ts.DFMM(), modes=16, steps=64, paths=9).compiled
heavy = {"hydra", "tensorboard", "matplotlib", "scipy", "h5py", "neuralop", "torch._inductor"}
heavy |= {"llvmlite"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
